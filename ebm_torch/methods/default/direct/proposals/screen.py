"""Draws many candidates, which are free, and keeps those that most deserve a model call.

A candidate is kept with a known chance, and the weights allow for that chance. So a poor forecast
can waste calls, but cannot bias the estimate.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ebm_torch.emulators.forecast import Forecast
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.inclusion import log_bar
from ebm_torch.sampling.moves import log_prior
from ebm_torch.sampling.weights import resample

_LOGISTIC_SLOPE = 1.7  # makes the logistic curve close to the normal one, with heavier tails
_DEPTH = 30  # in nats: no priority is lower, so that every chance stays positive


@dataclass(frozen=True)
class Screen:
    """Rates a candidate by its importance weight times the root of its chance to be in the event.

    Attributes:
        forecast: Of how far beyond the threshold a point lies and, with data, of the log of
            prior × likelihood.
        heaviest: A cap on log weights. Larger ones belong to safe points, as far as is known.
    """

    candidates: Proposal
    forecast: Forecast
    heaviest: float

    def rate(self, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's log density as a candidate, its log priority and the log odds of a hit."""
        guess, error = self.forecast.predict(u)
        log_odds = _LOGISTIC_SLOPE * guess[:, 0] / error[:, 0]
        log_density = self.candidates.log_prob(u)
        log_target = guess[:, 1] if guess.shape[1] > 1 else log_prior(u)
        log_weight = (log_target - log_density).clamp(self.heaviest - _DEPTH, self.heaviest)
        return log_density, log_weight + 0.5 * logsigmoid(log_odds).clamp(min=-_DEPTH), log_odds


@dataclass(frozen=True)
class Selection:
    """The law of the kept candidates: one is kept with chance min(1, priority / bar)."""

    screen: Screen
    log_bar: float
    log_surplus: float  # of candidates over kept points

    def log_prob(self, u: Tensor) -> Tensor:
        log_density, log_priority, _ = self.screen.rate(u)
        return log_density + (log_priority - self.log_bar).clamp(max=0) + self.log_surplus


def select(
    screen: Screen, candidates: int, size: int, replicates: int, generator: torch.Generator
) -> tuple[Tensor, Tensor, Selection]:
    """Keeps `size` of `candidates` draws. Returns them, their replicates and their law."""
    u, replicate = screen.candidates.draw(candidates, generator, replicates)
    _, log_priority, log_odds = screen.rate(u)
    bar = log_bar(log_priority, size)
    # Systematic sampling in this order stratifies each replicate by the forecast.
    order = log_odds.argsort()
    order = order[replicate[order].argsort(stable=True)]
    kept = order[resample((log_priority[order] - bar).clamp(max=0), size, generator)]
    return u[kept], replicate[kept], Selection(screen, bar, math.log(candidates / size))
