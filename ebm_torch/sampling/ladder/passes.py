"""The estimate from one pass up the ladder, and the mean of several.

With tilts h₀, h₁, … of the prior, each one's mass follows from the last:

    Zₖ₊₁ = Zₖ · mean(hₖ₊₁ / hₖ) over population k.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate
from operator import add
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ebm_torch.sampling.ladder.genealogy import Spread, spread_of
from ebm_torch.sampling.ladder.populations import Population, WeightedRows
from ebm_torch.sampling.ladder.tilts import Staircase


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

    @cached_property
    def first(self) -> int:
        """The population that stands for the posterior. Later ones are tilted by V."""
        return sum(population.tilt.knots is None for population in self.populations) - 1

    @cached_property
    def log_masses(self) -> list[float]:
        """Of each population's tilt."""
        means = (float(gain.logsumexp(0)) - math.log(len(gain)) for gain in self._log_gains)
        return list(accumulate(means, initial=0.0))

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
        log_gains, posterior = [*self._log_gains, hits], self._exact_posterior.softmax(0)
        spread = spread_of(self.populations, log_gains, self.first, posterior)
        return PassEstimate(min(probability, 1.0), spread, calls)

    @property
    def _log_gains(self) -> list[Tensor]:
        return [one.log_gain for one in self.populations if one.log_gain is not None]

    @property
    def _exact_posterior(self) -> Tensor:
        return self.own[0] + self.populations[self.first].exact.log_weight


def pooled(passes: Sequence[PassEstimate]) -> PassEstimate:
    """The mean of independent passes, each weighted by its calls, with Satterthwaite's freedom."""
    calls, reached = sum(one.calls for one in passes), [one for one in passes if one.probability]
    if not reached:
        return PassEstimate(0.0, Spread(math.inf, 0.0, 0.0), calls)
    terms = np.array([one.probability * one.calls / calls for one in reached])
    variance, freedom, ancestors = np.array([one.spread for one in reached]).T
    variance = (terms / terms.sum()) ** 2 * variance
    freedom = variance.sum() ** 2 / max((variance**2 / freedom).sum(), 1e-300)
    spread = Spread(float(variance.sum()), float(freedom), float(ancestors.sum()))
    return PassEstimate(min(float(terms.sum()), 1.0), spread, calls)
