"""The estimate from one pass up the ladder, and the mean of several.

With tilts h₀, h₁, … of the prior, each one's mass follows from the last:

    Zₖ₊₁ = Zₖ · mean(b / hₖ) over population k ÷ mean(b / hₖ₊₁) over population k + 1.

The bridge b is hₖ₊₁ itself for a staircase, which may bar part of the level below. Ramps overlap
both ways, so theirs is √(hₖ hₖ₊₁), and a population serves two steps (Meng and Wong, 1996).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate, pairwise
from operator import add
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ebm_torch.sampling.ladder.genealogy import Spread, spread_of
from ebm_torch.sampling.ladder.populations import Population, WeightedRows
from ebm_torch.sampling.ladder.tilts import Ramp, Staircase


class PassEstimate(NamedTuple):
    """A probability with its spread, and the calls behind it."""

    probability: float
    spread: Spread
    calls: int

    @property
    def cov(self) -> float:
        return math.sqrt(self.spread.variance)


@dataclass(frozen=True)
class Pass:
    """Populations from the first draws up, each resampled from the one before."""

    populations: Sequence[Population]

    @property
    def size(self) -> int:
        return sum(map(len, self.populations))

    @cached_property
    def first(self) -> int:
        """The population that stands for the posterior. Later ones are tilted by V."""
        return sum(population.tilt.knots is None for population in self.populations) - 1

    @cached_property
    def log_masses(self) -> list[float]:
        """Of each population's tilt."""
        steps = (_log_mean(up) - _log_mean(down) for up, down in self._bridges)
        return list(accumulate(steps, initial=0.0))

    @cached_property
    def log_evidence(self) -> float:
        return float(self._exact_posterior.logsumexp(0))

    @cached_property
    def scores(self) -> Tensor:
        """Of all states from the posterior on."""
        return torch.cat([population.score for population in self.populations[self.first :]])

    @cached_property
    def log_weight(self) -> Tensor:
        """Of those states, with each score shared out between populations by their density there.

        That is the balance heuristic (Veach and Guibas, 1995).
        """
        later, log_total = self.populations[self.first :], float(self.own[0].logsumexp(0))
        log_masses = [log_total, *self.log_masses[self.first + 1 :]]
        shifts = [math.log(len(one)) - z for one, z in zip(later, log_masses, strict=True)]
        pairs = list(zip(later, shifts, strict=True))
        own = torch.cat([one.tilt.of_score(one.score) + shift for one, shift in pairs])
        densities = (one.tilt.of_score(self.scores) + shift for one, shift in pairs)
        return torch.cat(self.own) - log_total + own - reduce(torch.logaddexp, densities)

    @cached_property
    def own(self) -> list[Tensor]:
        """Each such population's log weights for prior × likelihood, were it alone."""
        later = list(zip(self.populations, self.log_masses, strict=True))[self.first :]
        return [one.log_weight(Staircase()) + z - math.log(len(one)) for one, z in later]

    @property
    def exact(self) -> WeightedRows:
        """The calls that stand for those states, and what they add to the states' log weights."""
        return reduce(add, (population.exact for population in self.populations[self.first :]))

    def estimate(self, in_event: Tensor, calls: int) -> PassEstimate:
        """`in_event` marks rows of the log."""
        last = self.populations[-1].exact
        hits = (self.own[-1] + last.log_weight).masked_fill(~in_event[last.calls], -math.inf)
        probability = float((hits.logsumexp(0) - self.log_evidence).exp())
        if not 0 < probability < math.inf:
            return PassEstimate(0.0, Spread(math.inf, 0.0, 0.0), calls)
        return PassEstimate(min(probability, 1.0), self.spread(hits), calls)

    def spread(self, hits: Tensor) -> Spread:
        """Of an estimate to which the last population's states add these log weights."""
        bridges = self._bridges[self.first :]
        ups = [*(up for up, _ in bridges), hits]
        downs = [self._exact_posterior, *(down for _, down in bridges)]
        influences = [torch.zeros_like(one.score) for one in self.populations[: self.first]]
        influences += (up.softmax(0) - down.softmax(0) for up, down in zip(ups, downs, strict=True))
        return spread_of(self.populations, influences, hits.softmax(0))

    @cached_property
    def _bridges(self) -> list[tuple[Tensor, Tensor]]:
        """For each step, the log weights for its bridge of the states below and of those above."""
        bridges = []
        for below, above in pairwise(self.populations):
            assert above.log_gain is not None
            up, down = above.log_gain, torch.zeros_like(above.score)
            if isinstance(above.tilt, Ramp) and above.tilt.knots is not None:
                up, down = (up + below.log_weight(below.tilt)) / 2, above.log_weight(below.tilt) / 2
            bridges.append((up, down))
        return bridges

    @property
    def _exact_posterior(self) -> Tensor:
        return self.own[0] + self.populations[self.first].exact.log_weight


def _log_mean(log_values: Tensor) -> float:
    return float(log_values.logsumexp(0)) - math.log(len(log_values))


def pooled(passes: Sequence[PassEstimate]) -> PassEstimate:
    """The mean of independent passes, each weighted by its calls."""
    calls, reached = sum(one.calls for one in passes), [one for one in passes if one.probability]
    if not reached:
        return PassEstimate(0.0, Spread(math.inf, 0.0, 0.0), calls)
    terms = np.array([one.probability * one.calls / calls for one in reached])
    spreads = [one.spread for one in reached]
    ancestors = sum(spread.ancestors for spread in spreads)
    spread = Spread(*combined(spreads, terms / terms.sum()), ancestors)
    return PassEstimate(min(float(terms.sum()), 1.0), spread, calls)


def combined(spreads: Sequence[Spread], factors: np.ndarray | float = 1.0) -> tuple[float, float]:
    """The variance of a weighted sum of independent terms, and Satterthwaite's freedom for it."""
    variance, freedom, _ = np.array(spreads).T
    variance = factors**2 * variance
    freedom = variance.sum() ** 2 / max((variance**2 / freedom).sum(), 1e-300)
    return float(variance.sum()), float(freedom)
