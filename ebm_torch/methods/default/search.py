"""What the run knows of where the probability lies, and the proposals that follow from it."""

import math
from dataclasses import asdict, replace
from typing import Any

import torch
from torch import Tensor

from ebm_torch.evaluation.evaluator import Evaluations, Evaluator
from ebm_torch.methods.default.bias import Bias
from ebm_torch.potentials import BiasPotential
from ebm_torch.proposals.archive import Archive
from ebm_torch.proposals.fit import Guide, fit_mixture
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.posterior import Bulk, approach_posterior
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.references import Reference
from ebm_torch.sampling.warp import Warp

_LEAST_CLIMB = 0.25  # in s, each round
_FIRST_REACH = 4.0  # how far out the scouts look before anything is known
_FARTHEST_REACH = 12.0
_UNEXPECTED = 4.0  # in log density
_CLIMB_SPREADS = (0.3, 0.1)
_HIGHEST_LEVEL = 37.0  # a tail beyond it is too small for float64


class Search:
    """Climbs from the prior toward the event and, with data, toward the posterior at once.

    Doing both together lets a mode of the posterior that is light, but carries the risk, be
    followed from the start.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        potential: BiasPotential,
        reference: Reference,
        generator: torch.Generator,
        least_size: float,
    ) -> None:
        problem = evaluator.problem
        self.evaluator, self.generator, self.least_size = evaluator, generator, least_size
        self.potential, self.family = potential, reference.on_score(problem.sign)
        self.archive = Archive(problem.dim, generator.device)
        self.bulk = Bulk.prior(problem.dim, generator.device, 0.0 if problem.has_data else 1.0)
        self.biased = self.bulk.proposal  # follows p_V
        self.bias: Bias | None = None  # none until a point has a likelihood
        self.stalls = 0  # rounds in a row in which nothing lay above the level

    @property
    def found_event(self) -> bool:
        return self.bias is not None and bool(self.bias.warp.score[-1] >= self.bias.threshold)

    @property
    def arrived(self) -> bool:
        return self.bias is not None and self.bias.arrived and self.bulk.power == 1

    @property
    def tail_estimate(self) -> float | None:
        """The potential's estimate of the probability, once it has been trained at the event."""
        return self.bias.tail_estimate() if self.bias is not None and self.arrived else None

    @property
    def hopeless(self) -> bool:
        return self.bias is not None and self.bias.level > _HIGHEST_LEVEL and self.bulk.power == 1

    def sample(
        self, proposal: Proposal, size: int, replicates: int = 1
    ) -> tuple[Tensor, Evaluations, Tensor, Tensor]:
        """Draws, evaluates and archives points; also gives their log density and replicate."""
        u, replicate = proposal.draw(size, self.generator, replicates)
        found = self.evaluator(u)
        return u, found, self.archive.add(u, found, proposal), replicate

    def advance(self) -> Bias | None:
        """Takes the power of the likelihood and the level as far as the archive supports."""
        if not self.archive.log_likelihood.isfinite().any():
            self.stalls += 1
            return None
        was_settled = self.bulk.power == 1
        self.refit_bulk()
        warp = Warp.fit(self.archive.score, self.archive.log_weight(self.bulk.power))
        top = len(warp.score) - 1
        supported = (warp.tail_size >= self.least_size).nonzero()
        # One step past the last that has enough points: that is the far edge of a plateau.
        step = int(supported[-1]) + 1 if len(supported) else 0
        level = float(warp.lower[min(step, top)])
        if self.bias is not None and was_settled:
            level = max(level, min(self.bias.level + _LEAST_CLIMB, float(warp.lower[top])))
        goal = int(warp.step(self.evaluator.problem.level))
        arrived = goal <= top and level >= float(warp.lower[goal])
        if arrived:
            level = float(warp.lower[goal])
        self.stalls = self.stalls + 1 if step > top and not arrived else 0
        self.bias = self._bias(warp, max(level, 0.0), arrived)
        return self.bias

    def refit_bulk(self) -> None:
        if self.evaluator.problem.has_data:
            self.bulk = approach_posterior(self.bulk, self.archive, self.least_size, self.generator)

    def event_weight(self) -> Tensor:
        """The archive's log weights, with none left outside the event."""
        outside = self.archive.score < self.evaluator.problem.level
        return self.archive.log_weight(self.bulk.power).masked_fill(outside, -math.inf)

    def guide(self) -> Guide:
        """The archive, weighted to follow p_V, with s as the value to climb."""
        assert self.bias is not None
        score = self.archive.score
        log_weight = self.archive.log_weight(self.bulk.power) - self.bias.energy(score)
        return Guide(self.archive.u, self.bias.warp(score), log_weight)

    def fit(self, u: Tensor, log_weight: Tensor, guide: Guide) -> Proposal:
        return Proposal.guarded(fit_mixture(u, log_weight, guide, self.generator, self.bulk.frame))

    def scouts(self) -> Proposal:
        """A widened prior. It finds modes that the climb does not lead to, and ends plateaus."""
        dim = self.evaluator.problem.dim
        reach = _FIRST_REACH if self.bias is None else self.bias.level
        if not self.arrived:
            reach = max(reach + 1, _FIRST_REACH) + 1.5 * self.stalls
        spread = math.sqrt(1 + min(reach, _FARTHEST_REACH) ** 2 / (dim + 2))
        return Proposal.of(Mixture.spherical(dim, spread, self.generator.device))

    def far_scouts(self) -> Proposal:
        """So wide that about one draw in 25 crosses any plane as far out as the event.

        With many inputs their weights are of no use, but they can give leads.
        """
        assert self.bias is not None
        dim, spread = self.evaluator.problem.dim, max(self.bias.level / 2 + 0.25, 1.0)
        return Proposal.of(Mixture.spherical(dim, spread, self.generator.device, self.bulk.frame))

    def climbers(self) -> Proposal | None:
        """Draws around points that fit the data far better than the bulk's proposal expects.

        Such a point may lie on the flank of a narrow mode of the posterior, with no weight yet.
        """
        archive, bulk = self.archive, self.bulk
        if bulk.frame is None:
            return None
        log_weight = archive.log_weight(bulk.power)
        log_target = log_weight + archive.log_intensity - log_weight.logsumexp(0)
        gap = log_target - bulk.proposal.log_prob(archive.u)
        if not (unexpected := gap > _UNEXPECTED).any():
            return None
        best = torch.stack([gap.argmax(), log_target.masked_fill(~unexpected, -math.inf).argmax()])
        around = Mixture.around(archive.u[best].repeat(len(_CLIMB_SPREADS), 1), None)
        spreads = gap.new_tensor(_CLIMB_SPREADS).repeat_interleave(len(best))
        return Proposal.of(replace(around, scale=around.scale * spreads[:, None]))

    def _bias(self, warp: Warp, level: float, arrived: bool) -> Bias:
        problem = self.evaluator.problem
        return Bias(self.potential, self.family, problem.sign, problem.level, warp, level, arrived)

    def state_dict(self) -> dict[str, Any]:
        bias = self.bias
        return {
            "archive": self.archive.state_dict(),
            "bulk": self.bulk.state_dict(),
            "biased": self.biased.state_dict(),
            "bias": bias and [asdict(bias.warp), bias.level, bias.arrived],
            "stalls": self.stalls,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.archive.load_state_dict(state["archive"])
        self.bulk = Bulk.from_state_dict(state["bulk"])
        self.biased = Proposal.from_state_dict(state["biased"])
        self.bias = state["bias"] and self._bias(Warp(**state["bias"][0]), *state["bias"][1:])
        self.stalls = state["stalls"]
