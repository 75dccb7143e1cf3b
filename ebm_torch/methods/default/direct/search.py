"""What the direct route knows of where the probability lies, and how that knowledge grows."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.direct.proposals.archive import Archive
from ebm_torch.methods.default.direct.proposals.fit import Responses
from ebm_torch.methods.default.direct.proposals.posterior import Bulk, approach_posterior
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.proposal import Law, Proposal
from ebm_torch.sampling.moves import log_prior
from ebm_torch.sampling.normal_scores import NormalScores
from ebm_torch.sampling.tempering import tempered

_LEAST_ROUND, _FEWEST_ROUNDS = 100, 12  # a fit needs that many points, unless rounds get too few
_LARGEST_ROUND, _ROUND_PER_INPUT = 5000, 10  # beyond the larger of these a round learns little more
_TARGET_ROUND = 0.1  # times target_cov⁻² calls: training then costs about as much as the estimate
_LEAST_TARGET_ROUND, _TARGET_ROUND_PER_INPUT = 200, 3  # what a regression on the inputs needs
_CHAINS = (16, 128)  # the Stein test needs 11, and gains little from more than 128
_MOVES_PER_ROUND = 6  # for each chain: enough to forget the last round at 50 % acceptance
_LEAST_CLIMB = 0.25  # each round, so that a poor fit cannot hold the level for ever


@dataclass(frozen=True)
class Fitness:
    """How well the latest proposal did on draws that it was not fitted to.

    Attributes:
        misfit: The Kullback-Leibler divergence of the proposal from its target.
        bulk_misfit: The same for the proposal that follows the posterior.
        gain: The share of the bulk's divergence from that target which the proposal removes.
        sizes: The effective share of the draws, in the last two batches.
        table_share: What tables get of the next proposal.
        table_bar: The Gaussian parts' misfit at which tables without a share are tried.
    """

    misfit: float = 0.0
    bulk_misfit: float = 0.0
    gain: float = 1.0
    sizes: tuple[float, float] = (1.0, 1.0)
    table_share: float = 0.0
    table_bar: float = tuning.POOR_FIT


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
    fitness: Fitness = Fitness()
    edges: Tensor | None = None  # of the tables' cells
    slopes: Tensor | None = None  # (k, d), orthonormal: where the score was seen to change

    @property
    def dim(self) -> int:
        return self.archive.u.shape[1]

    @property
    def found_event(self) -> bool:
        return self.bias is not None and bool(self.bias.scale.score[-1] >= self.bias.threshold)

    @property
    def arrived(self) -> bool:
        return self.bias is not None and self.bias.arrived and self.bulk.power == 1

    @property
    def training_estimate(self) -> float | None:
        """The probability as the training rounds' draws had it, once they reached the event."""
        if self.bias is None or not self.arrived:
            return None
        return float(self.bias.scale.log_tail[self.bias.scale.step(self.bias.threshold)].exp())

    @property
    def hopeless(self) -> bool:
        return bool(self.bias and self.bias.level > tuning.HIGHEST_LEVEL and self.bulk.power == 1)

    def log_target(self, u: Tensor, log_likelihood: Tensor) -> Tensor:
        """The log of prior × likelihood, at the power that the likelihood has reached."""
        return log_prior(u) + tempered(log_likelihood, self.bulk.power)

    def log_tilt(self, score: Tensor, log_likelihood: Tensor) -> Tensor:
        """The log of the chains' target over the prior."""
        log_likelihood = tempered(log_likelihood, self.bulk.power)
        return log_likelihood if self.bias is None else self.bias.log_tilt(score, log_likelihood)

    def log_weight(self) -> Tensor:
        """The archive's log weights, at the power that the likelihood has reached."""
        return self.archive.log_weight(self.bulk.power)

    def event_weight(self) -> Tensor:
        """Those weights, with none left outside the event."""
        assert self.bias is not None
        return self.log_weight().masked_fill(self.archive.score < self.bias.threshold, -math.inf)

    def responses(self) -> Responses:
        """The archive, weighted to follow p_V, with s as the value to climb."""
        assert self.bias is not None
        u, score = self.archive.u, self.archive.score
        return Responses(u, self.bias.scale(score), self.log_weight() - self.bias.energy(score))

    def evaluated(self, context: Context, u: Tensor, law: Law) -> tuple["Search", Tensor]:
        """Evaluates and archives draws from `law`. Also gives their log density."""
        first_call = len(context.ledger)
        archive, log_density = self.archive.extended(context.ledger(u), law, first_call)
        return replace(self, archive=archive), log_density

    def advanced(self, context: Context, highest: float) -> "Search":
        """Takes the power of the likelihood and the level as far as the archive supports.

        The level goes at most one step past the `highest` score that a chain has had this round.
        """
        if not self.archive.log_likelihood.isfinite().any():
            return replace(self, stalls=self.stalls + 1)
        search = self.with_bulk_refitted(context)
        scale = NormalScores.fit(self.archive.score, search.log_weight())
        top = len(scale.score) - 1
        supported = (scale.tail_size >= elite_size(context)).nonzero()
        # One step past the last that has enough points: that is the far edge of a plateau.
        step = int(supported[-1]) + 1 if len(supported) else 0
        level = float(scale.lower[min(step, top)])
        reached = float(scale.lower[min(int((scale.score <= highest).sum()), top)])
        if self.bias is not None and self.bulk.power == 1:
            level = max(level, min(self.bias.level + _LEAST_CLIMB, float(scale.lower[top])))
            reached = max(reached, self.bias.level)
        level = min(level, reached)
        goal = int(scale.step(context.problem.level))
        arrived = goal <= top and level >= float(scale.lower[goal])
        if arrived:
            level = float(scale.lower[goal])
        stalls = self.stalls + 1 if step > top and not arrived else 0
        return replace(search, bias=context.bias(scale, max(level, 0.0), arrived), stalls=stalls)

    def with_slopes(self, slopes: Tensor) -> "Search":
        """Adds to the span of the slopes, and gives that up once it is no longer small."""
        slopes = torch.nn.functional.normalize(slopes, dim=1)
        known = slopes if self.slopes is None else torch.cat([self.slopes, slopes])
        _, strength, directions = torch.linalg.svd(known, full_matrices=False)
        span = directions[strength > tuning.IN_SPAN]
        small = 0 < len(span) <= min(tuning.MOST_SLOPES, self.dim / 2)
        return replace(self, slopes=span if small else None)

    def with_bulk_refitted(self, context: Context) -> "Search":
        if not context.problem.has_data:
            return self
        bulk = approach_posterior(self.bulk, self.archive, elite_size(context), context.generator)
        return replace(self, bulk=bulk)


def round_size(context: Context) -> int:
    """A share of the budget, up to the size beyond which a round learns little more."""
    dim, budget = context.problem.dim, context.evaluator.stages[0]
    most = max(_LARGEST_ROUND, _ROUND_PER_INPUT * dim)
    if context.target_cov is not None:  # the budget is only a cap, and says nothing of the need
        least = max(_LEAST_TARGET_ROUND, _TARGET_ROUND_PER_INPUT * dim)
        most = min(most, max(least, round(_TARGET_ROUND / context.target_cov**2)))
    least = min(_LEAST_ROUND, budget // _FEWEST_ROUNDS)
    size = min(max(round(tuning.ROUND_SHARE * budget), least), most)
    return max(size, context.options.chains or min(_CHAINS[0], budget // tuning.LEAST_ROUNDS))


def chain_count(context: Context) -> int:
    size, (fewest, most) = round_size(context), _CHAINS
    return context.options.chains or min(max(size // _MOVES_PER_ROUND, fewest), most, size)


def elite_size(context: Context) -> float:
    """The effective points that a level must rest on."""
    fewest, most = tuning.ELITE
    return min(max(tuning.ELITE_SHARE * round_size(context), fewest), most)
