"""What the run knows of where the probability lies, and the proposals that follow from it."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.archive import Archive, tempered
from ebm_torch.proposals.fit import Guide, fit_mixture
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.posterior import Bulk, approach_posterior
from ebm_torch.proposals.proposal import Law, Proposal
from ebm_torch.sampling.warp import Warp

_ROUND_SHARE = 0.04  # of the budget; the first round is twice that
_LEAST_CLIMB = 0.25  # in s, each round
_FIRST_REACH = 4.0  # how far out the scouts look before anything is known
_FARTHEST_REACH = 12.0
_UNEXPECTED = 4.0  # in log density
_CLIMB_SPREADS = (0.3, 0.1)
_HIGHEST_LEVEL = 37.0  # a tail beyond it is too small for float64


@dataclass(frozen=True)
class Search:
    """Climbs from the prior toward the event and, with data, toward the posterior at once.

    Doing both together lets a mode of the posterior that is light, but carries the risk, be
    followed from the start.
    """

    archive: Archive
    bulk: Bulk
    biased: Proposal  # follows p_V
    bias: Bias | None = None  # none until a point has a likelihood
    stalls: int = 0  # rounds in a row in which nothing lay above the level

    @classmethod
    def start(cls, context: Context) -> "Search":
        problem = context.problem
        bulk = Bulk.prior(problem.dim, context.device, 0.0 if problem.has_data else 1.0)
        return cls(Archive.empty(problem.dim, context.device), bulk, bulk.proposal)

    @property
    def dim(self) -> int:
        return self.archive.u.shape[1]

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

    def log_tilt(self, score: Tensor, log_likelihood: Tensor) -> Tensor:
        """The log of the chains' target over the prior."""
        log_likelihood = tempered(log_likelihood, self.bulk.power)
        return log_likelihood if self.bias is None else self.bias.log_tilt(score, log_likelihood)

    def sampled(self, context: Context, proposal: Proposal, size: int) -> "Search":
        """Draws, evaluates and archives points."""
        return self.evaluated(context, proposal.draw(size, context.generator)[0], proposal)[0]

    def evaluated(self, context: Context, u: Tensor, law: Law) -> tuple["Search", Tensor]:
        """Evaluates and archives draws from `law`. Also gives their log density."""
        first_call = len(context.ledger)
        archive, log_density = self.archive.extended(u, context.ledger(u), law, first_call)
        return replace(self, archive=archive), log_density

    def advanced(self, context: Context) -> "Search":
        """Takes the power of the likelihood and the level as far as the archive supports."""
        if not self.archive.log_likelihood.isfinite().any():
            return replace(self, stalls=self.stalls + 1)
        search = self.with_bulk_refitted(context)
        warp = Warp.fit(self.archive.score, self.archive.log_weight(search.bulk.power))
        top = len(warp.score) - 1
        supported = (warp.tail_size >= least_size(context)).nonzero()
        # One step past the last that has enough points: that is the far edge of a plateau.
        step = int(supported[-1]) + 1 if len(supported) else 0
        level = float(warp.lower[min(step, top)])
        if self.bias is not None and self.bulk.power == 1:
            level = max(level, min(self.bias.level + _LEAST_CLIMB, float(warp.lower[top])))
        goal = int(warp.step(context.problem.level))
        arrived = goal <= top and level >= float(warp.lower[goal])
        if arrived:
            level = float(warp.lower[goal])
        stalls = self.stalls + 1 if step > top and not arrived else 0
        return replace(search, bias=context.bias(warp, max(level, 0.0), arrived), stalls=stalls)

    def with_bulk_refitted(self, context: Context) -> "Search":
        if not context.problem.has_data:
            return self
        bulk = approach_posterior(self.bulk, self.archive, least_size(context), context.generator)
        return replace(self, bulk=bulk)

    def event_weight(self) -> Tensor:
        """The archive's log weights, with none left outside the event."""
        assert self.bias is not None
        outside = self.archive.score < self.bias.threshold
        return self.archive.log_weight(self.bulk.power).masked_fill(outside, -math.inf)

    def guide(self) -> Guide:
        """The archive, weighted to follow p_V, with s as the value to climb."""
        assert self.bias is not None
        score = self.archive.score
        log_weight = self.archive.log_weight(self.bulk.power) - self.bias.energy(score)
        return Guide(self.archive.u, self.bias.warp(score), log_weight)

    def fit(self, context: Context, u: Tensor, log_weight: Tensor, guide: Guide) -> Proposal:
        return Proposal.guarded(
            fit_mixture(u, log_weight, guide, context.generator, self.bulk.frame)
        )

    def scouts(self) -> Proposal:
        """A widened prior. It finds modes that the climb does not lead to, and ends plateaus."""
        dim = self.dim
        reach = _FIRST_REACH if self.bias is None else self.bias.level
        if not self.arrived:
            reach = max(reach + 1, _FIRST_REACH) + 1.5 * self.stalls
        spread = math.sqrt(1 + min(reach, _FARTHEST_REACH) ** 2 / (dim + 2))
        return Proposal.of(Mixture.spherical(dim, spread, self.archive.u.device))

    def far_scouts(self) -> Proposal:
        """So wide that about one draw in 25 crosses any plane as far out as the event.

        With many inputs their weights are of no use, but they can give leads.
        """
        assert self.bias is not None
        dim, spread = self.dim, max(self.bias.level / 2 + 0.25, 1.0)
        return Proposal.of(Mixture.spherical(dim, spread, self.archive.u.device, self.bulk.frame))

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


def round_size(context: Context) -> tuple[int, int]:
    """A round's calls, up to the size beyond which it learns little more, and the chains."""
    dim, budget, target_cov = context.problem.dim, context.evaluator.stages[0], context.target_cov
    most = max(5000, 10 * dim)
    if target_cov is not None:  # the budget is then only a cap, and says nothing of the need
        most = min(most, max(200, 3 * dim, round(0.1 / target_cov**2)))
    size = min(max(round(_ROUND_SHARE * budget), min(100, budget // 12)), most)
    chains = context.options.chains or min(max(size // 6, 16), 128, budget // 4)
    return max(size, chains), chains


def least_size(context: Context) -> float:
    """The effective points that a level must rest on. Small rounds would stall if it were 12."""
    size, _ = round_size(context)
    return min(max(0.1 * size, min(0.12 * size, 12), 3), 200)
