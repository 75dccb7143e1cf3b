"""Every model call of a run, in order, whichever route made it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.values import Calls, Gradients
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.span.subspace import SCOUT_SPREAD, Subspace
from ebm_torch.sampling.chains import Chains

_LOWEST_LOG_LIKELIHOOD = -1e30  # lower stands for −inf: above float32's lowest, below any misfit


class Ledger:
    """The routes' one way to the model: call it with points (n, d), as you would an Evaluator.

    No call lies farther than `tuning.FARTHEST` + √d from the origin, or with hundreds of inputs
    than a scout does. A point beyond takes the model's values where its ray meets that sphere. The
    prior has no mass to speak of out there, so no estimate changes unless the data lead there, and
    then the run warns.

    Attributes:
        subspace: The coordinates of the points that go in and come out, if they are not u.
        has_gradients: Whether the model gives gradients, and a check has not found them wrong.
        is_watched: Whether every batch is to come with its gradients, and be left in `latest`.
    """

    def __init__(self, evaluator: Evaluator, generator: torch.Generator) -> None:
        self._evaluator, self._generator = evaluator, generator
        u = torch.empty(0, evaluator.problem.dim, dtype=torch.float64, device=generator.device)
        self.subspace: Subspace | None = None
        self._projected: list[Calls] = []
        self._earlier: Calls | None = None  # what `known` keeps of the calls before the subspace
        self._set_at = 0
        self.has_gradients = self.is_watched = False
        self.latest: tuple[Calls, Gradients] | None = None
        self.whole = Calls(u, u[:, 0], u[:, 0], u[:, 0].bool())

    def __call__(self, u: Tensor) -> Calls:
        if self.is_watched:
            self.latest = self.with_gradients(u)
            return self.latest[0]
        u = self._lifted(u)
        return self._record(u, self._evaluator(_within_reach(u)))

    def with_gradients(self, u: Tensor, outputs: bool = False) -> tuple[Calls, Gradients]:
        """The calls and their gradients, as from the Evaluator. Only the calls are kept."""
        u = self._lifted(u)
        found, gradients = self._evaluator.with_gradients(_within_reach(u), outputs)
        return self._record(u, found), gradients

    def work_in(self, subspace: Subspace | None) -> None:
        """From now on, takes and shows every point in these coordinates."""
        calls, reused, self.subspace = self.whole, self._evaluator.reused, subspace
        self._projected, self._earlier, self.latest = [], None, None
        if subspace is not None:
            earlier = calls[subspace.fitted_to :].after(reused)
            self._projected, self._set_at = [self._shown(calls)], len(calls)
            self._earlier = self._shown(earlier)[subspace.holds(earlier.u)]

    def __len__(self) -> int:
        return sum(map(len, self._batches))

    @property
    def calls(self) -> Calls:
        """The run's own calls. A call's row never changes, so routes keep rows and not copies."""
        return _joined(self._batches if self.subspace is None else self._projected)

    @property
    def whole(self) -> Calls:
        """The same with all of u, whatever the subspace."""
        return _joined(self._batches)

    @whole.setter
    def whole(self, calls: Calls) -> None:
        self._batches = [calls]

    @property
    def known(self) -> Calls:
        """Reused calls, and then the run's own. In a subspace, none that lie far outside it."""
        if self.subspace is None:
            return self.calls.after(self._evaluator.reused)
        return self.calls[self._set_at :].after(self._earlier)

    @property
    def points(self) -> Chains:
        """The calls, with only the columns that a move needs."""
        return Chains(self.calls.u, self.calls.score, self.calls.log_likelihood)

    def _lifted(self, u: Tensor) -> Tensor:
        return u if self.subspace is None else self.subspace.lift(u.detach(), self._generator)

    def _shown(self, calls: Calls) -> Calls:
        return replace(calls, u=self.subspace.project(calls.u)) if self.subspace else calls

    def _record(self, u: Tensor, found: Calls) -> Calls:
        impossible = found.log_likelihood < _LOWEST_LOG_LIKELIHOOD
        log_likelihood = found.log_likelihood.masked_fill(impossible, -math.inf)
        found = replace(found, u=u.detach(), log_likelihood=log_likelihood)
        self._batches = [*filter(len, self._batches), found]
        if self.subspace is not None:
            found = self._shown(found)
            self._projected = [*filter(len, self._projected), found]
        return found


def _joined(batches: list[Calls]) -> Calls:
    """Makes the batches one, in place."""
    if len(batches) > 1:
        batches[:] = [Calls.concatenate(batches)]
    return batches[0]


def _within_reach(u: Tensor) -> Tensor:
    excess = reach(u).clamp(min=1)
    return u / excess[:, None] if (excess > 1).any() else u


def reach(u: Tensor) -> Tensor:
    """Each point's distance from the origin, as a share of the farthest that a call may lie."""
    typical = math.sqrt(u.shape[1])
    farthest = max(tuning.FARTHEST + typical, SCOUT_SPREAD * typical)
    return torch.linalg.vector_norm(u, dim=1) / farthest
