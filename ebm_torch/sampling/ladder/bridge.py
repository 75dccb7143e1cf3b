"""A density's mass, from chains under it and independent draws from a rough likeness of it.

The draws' mean weight would do, but that a few heavy ones decide it. Chains come upon such places
at their true rate, so with both no term need be above 1 (Bennett, 1976; Meng and Wong, 1996).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ebm_torch.sampling.ladder.genealogy import Spread, spread_of
from ebm_torch.sampling.ladder.passes import Pass, combined
from ebm_torch.sampling.ladder.populations import Population

_STATES_PER_DRAW = 8  # are worth as much here; from 3 to 20 all do about as well
_ITERATIONS = 50  # each about halves the distance to the solution


@dataclass(frozen=True)
class Bridge:
    """The draws, and the chains that began at some of them, which were chosen by weight.

    Attributes:
        log_likeness: At each of the chains' states, the log of the draws' density over the prior's.
    """

    draws: Population
    chains: Population
    log_likeness: Tensor

    @cached_property
    def log_mass(self) -> float:
        """Of the chains' tilt."""
        log_mass = float(self.draws.log_weight(self.chains.tilt).logsumexp(0))
        log_mass -= math.log(len(self.draws))
        for _ in range(_ITERATIONS):
            up, down = self._terms(log_mass)
            log_mass += float(up.logsumexp(0) - down.logsumexp(0)) + math.log(_STATES_PER_DRAW)
        return log_mass

    def spread(self, log_gain: Tensor) -> Spread:
        """Of the mass times the mean of exp(`log_gain`) over the chains' states."""
        (up, down), outcome = self._terms(self.log_mass), log_gain.softmax(0)
        influences = [up.softmax(0) - 1 / len(up), outcome - down.softmax(0)]
        return spread_of([self.draws, self.chains], influences, outcome)

    def _terms(self, log_mass: float) -> tuple[Tensor, Tensor]:
        """The log chance that a draw would pass for a state, and a state for a draw."""
        even = log_mass + math.log(_STATES_PER_DRAW * len(self.draws) / len(self.chains))
        up = self.draws.log_weight(self.chains.tilt) - even
        return logsigmoid(up), logsigmoid(even + self.log_likeness - self.chains.log_density)


@dataclass(frozen=True)
class BridgedPass(Pass):
    """A pass whose estimate rests on its first and last populations, each with a bridge.

    Attributes:
        variance: Of the log ratio of the two likenesses' masses.
    """

    ends: tuple[Bridge, Bridge]
    masses: list[float]
    variance: float

    @classmethod
    def of(cls, rough: Pass, first: Bridge, last: Bridge, variance: float) -> "BridgedPass":
        """The `rough` pass fills in the curve between the ends, and is stretched to meet both."""
        start, *between = rough.log_masses[rough.first :]
        rise = float((rough.log_weight + last.chains.tilt.of_score(rough.scores)).logsumexp(0))
        stretch = (last.log_mass - first.log_mass - rise) / len(between)
        between = [first.log_mass + z - start + stretch * (at + 1) for at, z in enumerate(between)]
        populations = first.chains, *rough.populations[rough.first + 1 :], last.chains
        return cls(populations, (first, last), [first.log_mass, *between, last.log_mass], variance)

    @cached_property
    def log_masses(self) -> list[float]:
        return self.masses

    def spread(self, hits: Tensor) -> Spread:
        first, last = self.ends
        spreads = [first.spread(first.chains.exact.log_weight), last.spread(hits)]
        variance, freedom = combined([*spreads, Spread(self.variance, torch.inf, 0.0)])
        return Spread(variance, freedom, min(spread.ancestors for spread in spreads))
