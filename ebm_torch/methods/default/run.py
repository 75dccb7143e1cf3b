"""One run of the default method: rounds of moves and training, then the estimate."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.base import Round
from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.conclusion import conclude
from ebm_torch.methods.default.descent import descend
from ebm_torch.methods.default.estimation import sample_event
from ebm_torch.methods.default.search import Search
from ebm_torch.potentials import BiasPotential
from ebm_torch.proposals.archive import tempered
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.references import Normal, Reference
from ebm_torch.results.result import Result
from ebm_torch.sampling.adaptation import adapt_step
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import LOCAL_MOVES, independence
from ebm_torch.sampling.weights import effective_size

if TYPE_CHECKING:
    from ebm_torch.methods.default.options import Default

_MOST_INPUTS = 3000  # a fit's memory grows with their square, and its time with their cube
_S_RANGE = (-5.0, 15.0)
_ROUND_SHARE = 0.04  # of the budget; the first round is twice that
_LATE_SHARE = 0.8  # a run that has not arrived by then makes the best of the event points it has
_CLIMBER_SHARE = 0.1
_POOR_ACCEPTANCE = 0.1
_BLIND_ROUNDS = 3  # tries at finding any point with a likelihood


class DefaultRun:
    """The state of one run. See `ebm_torch.methods.base.Run` for the interface."""

    def __init__(
        self,
        options: Default,
        evaluator: Evaluator,
        potential: BiasPotential,
        reference: Reference,
        seed: int,
        device: torch.device,
        target_cov: float | None,
    ) -> None:
        if evaluator.problem.dim > _MOST_INPUTS:
            raise ValueError(
                f"the default method takes at most {_MOST_INPUTS:,} random inputs, and this "
                f"problem has {evaluator.problem.dim:,}: use method='subset', or fewer inputs"
            )
        potential.prepare(*_S_RANGE)
        self.options, self.evaluator, self.seed = options, evaluator, seed
        self.target_cov = target_cov
        self.round_size = _round_size(evaluator, target_cov)
        self.chain_count = options.chains or min(max(self.round_size // 6, 16), 128)
        if 4 * self.chain_count > evaluator.stages[0]:
            raise ValueError(
                f"{self.chain_count} chains need a budget of at least {4 * self.chain_count}"
            )
        self.round_size = max(self.round_size, self.chain_count)
        self.generator = torch.Generator(device).manual_seed(seed)
        least_size = _least_size(self.round_size)
        self.search = Search(evaluator, potential, reference, self.generator, least_size)
        self.chains: Chains | None = None
        self.step = options.step or 0.5
        self.kl = math.nan

    @property
    def exhausted(self) -> bool:
        evaluator, search = self.evaluator, self.search
        if evaluator.remaining == 0 or search.hopeless:
            return True
        share = self.options.training_share
        if not search.arrived:
            share = max(share, _LATE_SHARE) if search.found_event else 1.0
        planned = evaluator.stage_budget
        if self.target_cov is not None and search.arrived:
            planned = min(planned, round(self.round_size / _ROUND_SHARE))
        return evaluator.calls >= share * planned

    def round(self, optimizer: torch.optim.Optimizer) -> Round:
        search = self.search
        moved_under, testable = search.bias, search.arrived
        acceptance, moved_locally = self._move()
        assert self.chains is not None
        held = self._log_tilt(self.chains.score, self.chains.log_likelihood)

        bias = search.advance()
        if bias is None:
            self._check_likelihood()
            states = torch.zeros_like(self.chains.score)
            return Round(math.nan, acceptance, 0.0, states, Normal(0.0, 1.0), testable=False)
        self.kl = descend(bias.potential, optimizer, *bias.histogram(), self.options.sgd_steps)
        self._refit(held if moved_locally else None)

        # The chains are tested against the p_ref that they moved under, which was set before
        # this round's points were seen.
        tested = moved_under or bias
        return Round(
            kl=self.kl,
            acceptance=acceptance,
            estimate=bias.tail_estimate(),
            states=tested.coordinate(self.chains.score),
            reference=tested.reference,
            testable=testable and search.arrived,
        )

    def finish(self, history: dict[str, list[float]], stopped_by: str) -> Result:
        bias = self.search.bias
        if self.chains is None:
            raise RuntimeError("There is no result before training: call trainer.fit first.")
        if bias is None:
            raise ValueError(self._no_likelihood())
        training_calls = self.evaluator.calls
        batches = sample_event(self.search, self.round_size, self.target_cov)
        trace = bias.trace(history, stopped_by, self.chains.score)
        return conclude(self.search, batches, trace, self.seed, training_calls, self.target_cov)

    def _proposal(self) -> Proposal:
        search = self.search
        scouts = 0.25 if search.bias is None else 0.1
        if search.stalls:
            scouts = 0.6
        bulk = 0.0
        if self.evaluator.problem.has_data and search.bias is not None:
            bulk = 0.55 if search.bulk.power < 1 else 0.2
        return Proposal.blend(
            ((1 - scouts) * (1 - bulk), search.biased),
            ((1 - scouts) * bulk, search.bulk.proposal),
            (scouts, search.scouts()),
            (_CLIMBER_SHARE, search.climbers()),
        )

    def _log_tilt(self, score: Tensor, log_likelihood: Tensor) -> Tensor:
        log_likelihood = tempered(log_likelihood, self.search.bulk.power)
        bias: Bias | None = self.search.bias
        return log_likelihood if bias is None else bias.log_tilt(score, log_likelihood)

    def _move(self) -> tuple[float, bool]:
        """Global moves, and a local one if few were accepted. Returns their acceptance rate."""
        size = self.round_size * (2 if self.chains is None else 1)
        size = min(size - size % self.chain_count, self.evaluator.remaining)
        proposal = self._proposal()
        u, found, _, _ = self.search.sample(proposal, size)
        # Stratified draws come in order, and a chain must be offered them in none.
        order = torch.randperm(size, generator=self.generator, device=u.device)
        offered = Chains(u, found.score, found.log_likelihood)[order]
        chains = offered[: self.chain_count] if self.chains is None else self.chains
        self.chains = chains
        if size < len(chains):
            return 0.0, False
        offered = offered[: size - size % len(chains)]
        self.chains, info = independence(
            self.generator, chains, offered, self._log_tilt, proposal.log_prob
        )
        acceptance = float(info.accepted.double().mean())
        move = LOCAL_MOVES.get(self.options.local_move)
        if move is None or acceptance >= _POOR_ACCEPTANCE or self.evaluator.remaining < 4 * size:
            return acceptance, False
        self.chains, info = move(
            self.generator, self.chains, self.evaluator, self._log_tilt, self.step
        )
        self.step = adapt_step(self.step, float(info.accepted.double().mean()), move)
        return acceptance, True

    def _refit(self, held: Tensor | None) -> None:
        """Fits the proposal to the new p_V. `held` is the chains' log tilt, if they are to count.

        Locally moved states have no proposal density, so they cannot join the archive. They are
        a second sample of p_V, and the two count by their effective sizes.
        """
        guide = self.search.guide()
        u, log_weight = guide.u, guide.log_weight
        if held is not None and self.chains is not None and held.isfinite().all():
            change = self._log_tilt(self.chains.score, self.chains.log_likelihood) - held
            distinct = len(self.chains.u[:, 0].unique()) / len(self.chains)
            u = torch.cat([u, self.chains.u])
            log_weight = torch.cat(
                [
                    log_weight.log_softmax(0) + effective_size(log_weight).log(),
                    change.log_softmax(0) + (0.5 * distinct * effective_size(change)).log(),
                ]
            )
        self.search.biased = self.search.fit(u, log_weight, guide)

    def _check_likelihood(self) -> None:
        if self.search.stalls >= _BLIND_ROUNDS:
            raise ValueError(self._no_likelihood())

    def _no_likelihood(self) -> str:
        return (
            f"The likelihood is zero (log_likelihood is -inf, or could not be computed) at all "
            f"{self.evaluator.calls:,} points tried, which include some far out in the prior's "
            "tails. Check the data's units and the noise, and compute the logarithm directly, "
            "not as the log of a density that underflows."
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "generator": self.generator.get_state(),
            "search": self.search.state_dict(),
            "chains": None if self.chains is None else asdict(self.chains),
            "step": self.step,
            "kl": self.kl,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.generator.set_state(state["generator"].cpu())
        self.search.load_state_dict(state["search"])
        self.chains = state["chains"] and Chains(**state["chains"])
        self.step, self.kl = state["step"], state["kl"]


def _round_size(evaluator: Evaluator, target_cov: float | None) -> int:
    """A share of the budget, up to the size beyond which a round learns little more."""
    dim, budget = evaluator.problem.dim, evaluator.stages[0]
    most = max(5000, 10 * dim)
    if target_cov is not None:  # the budget is then only a cap, and says nothing of the need
        most = min(most, max(200, 3 * dim, round(0.1 / target_cov**2)))
    return min(max(round(_ROUND_SHARE * budget), min(100, budget // 12)), most)


def _least_size(round_size: int) -> float:
    """The effective points that a level must rest on. Small rounds would stall if it were 12."""
    return min(max(0.1 * round_size, min(0.12 * round_size, 12), 3), 200)
