"""How a population leads to the next tilt: toward the posterior, then toward the event.

Each function returns None if the population points nowhere yet and has to be enlarged first.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.sampling.ladder.populations import Population
from ebm_torch.sampling.ladder.tilts import Staircase
from ebm_torch.sampling.tempering import largest_rise


class Transition(NamedTuple):
    """The next tilt, and each sample's log weight for it."""

    tilt: Staircase
    log_gain: Tensor


def temper(population: Population) -> Transition | None:
    """Raise the likelihood's power as far as the sample allows (transitional MCMC)."""
    log_likelihood, power = population.log_likelihood, population.tilt.power
    if not (log_likelihood > -math.inf).any():
        return None
    rise = largest_rise(log_likelihood, 1 - power)
    tilt = Staircase(1.0 if rise == 1 - power else min(power + rise, 1.0))
    return Transition(tilt, rise * log_likelihood)


def reject(
    population: Population, survival: float, generator: torch.Generator
) -> Transition | None:
    """One level of BUS: keep the samples with likelihood / π ≥ e^cap, where π is uniform.

    The cap rises until it is the largest likelihood seen, which is the adaptive constant of Betz,
    Papaioannou, Beck and Straub (2018). π is drawn afresh here and integrated out of the moves.
    """
    log_likelihood, tilt = population.log_likelihood, population.tilt
    assert isinstance(tilt, Staircase)
    possible = log_likelihood[log_likelihood > -math.inf]
    if len(possible) == 0:
        return None
    # Given survival so far, π is uniform below min(1, likelihood / e^cap).
    held_cap = tilt.cap if tilt.power else -math.inf
    uniform = torch.empty_like(log_likelihood).uniform_(generator=generator)
    margin = log_likelihood.clamp(min=held_cap) - uniform.log()
    cap = max(_upper_quantile(margin, survival), float(possible.min()))
    ceiling = max(float(possible.max()), held_cap)
    next_tilt = Staircase() if cap >= ceiling else Staircase(cap=cap)
    cap = min(cap, ceiling)
    scale = cap - held_cap if tilt.power else cap
    return Transition(next_tilt, (margin >= cap).double().log() + scale)


def raise_floor(population: Population, survival: float) -> Transition | None:
    """Cut at the score that a share ``survival`` of the samples exceeds, minding ties."""
    score = population.score
    cut = _upper_quantile(score, survival)
    above, reaching = (float(kept.double().mean()) for kept in (score > cut, score >= cut))
    # Where few samples lie above a plateau, stepping onto it first gives more of them, unless
    # most samples are on it already.
    if above < survival / 4 and reaching <= (1 + survival) / 2:
        return cut_at(population, cut)
    return cut_at(population, math.nextafter(cut, math.inf))


def cut_at(population: Population, floor: float) -> Transition | None:
    knots, survivors = population.score.new_tensor([floor]), population.score >= floor
    tilt = Staircase(1.0, knots, torch.zeros_like(knots))
    return Transition(tilt, survivors.double().log()) if survivors.any() else None


def _upper_quantile(values: Tensor, share: float) -> float:
    """The largest value that is not among the top ``share``."""
    top = max(round(share * len(values)), 1)
    return float(values.sort().values[max(len(values) - top, 1) - 1])
