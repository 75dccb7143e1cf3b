"""Every model call of a run, in order, whichever route made it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.values import Calls, Gradients
from ebm_torch.methods.default import tuning
from ebm_torch.sampling.chains import Chains


class Ledger:
    """The routes' one way to the model: call it with points (n, d), as you would an Evaluator.

    No call lies farther than `tuning.FARTHEST` + √d from the origin. A point beyond takes the
    model's values where its ray meets that sphere. The prior has no mass to speak of out there, so
    no estimate changes unless the data lead there, and then the run warns.
    """

    def __init__(self, evaluator: Evaluator, device: torch.device) -> None:
        self._evaluator = evaluator
        u = torch.empty(0, evaluator.problem.dim, dtype=torch.float64, device=device)
        self._batches = [Calls(u, u[:, 0], u[:, 0], u[:, 0].bool())]

    def __call__(self, u: Tensor) -> Calls:
        return self._record(u, self._evaluator(_within_reach(u)))

    def with_gradients(self, u: Tensor, outputs: bool = False) -> tuple[Calls, Gradients]:
        """The calls and their gradients, as from the Evaluator. Only the calls are kept."""
        found, gradients = self._evaluator.with_gradients(_within_reach(u), outputs)
        return self._record(u, found), gradients

    def _record(self, u: Tensor, found: Calls) -> Calls:
        impossible = found.log_likelihood < tuning.LOWEST_LOG_LIKELIHOOD
        log_likelihood = found.log_likelihood.masked_fill(impossible, -math.inf)
        found = replace(found, u=u.detach(), log_likelihood=log_likelihood)
        self._batches = [*filter(len, self._batches), found]
        return found

    def __len__(self) -> int:
        return sum(map(len, self._batches))

    @property
    def calls(self) -> Calls:
        """The run's own calls. A call's row never changes, so routes keep rows and not copies."""
        if len(self._batches) > 1:
            self._batches = [Calls.concatenate(self._batches)]
        return self._batches[0]

    @calls.setter
    def calls(self, calls: Calls) -> None:
        self._batches = [calls]

    @property
    def known(self) -> Calls:
        """Reused calls, and then the run's own."""
        return self.calls.after(self._evaluator.reused)

    @property
    def points(self) -> Chains:
        """The calls, with only the columns that a move needs."""
        return Chains(self.calls.u, self.calls.score, self.calls.log_likelihood)


def _within_reach(u: Tensor) -> Tensor:
    return u / reach(u).clamp(min=1)[:, None]


def reach(u: Tensor) -> Tensor:
    """Each point's distance from the origin, as a share of the farthest that a call may lie."""
    return torch.linalg.vector_norm(u, dim=1) / (tuning.FARTHEST + math.sqrt(u.shape[1]))
