"""How a population leads to the next target: toward the posterior, then toward the event.

Each function returns None if the population gives no lead yet and has to be enlarged first.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.baselines.populations import Population, Sampler, Target
from ebm_torch.sampling.tempering import largest_rise


class Transition(NamedTuple):
    """The next target, and its log density over the present one's at each sample."""

    target: Target
    log_gain: Tensor


def temper(population: Population) -> Transition | None:
    """Raise the likelihood's power as far as the sample allows (transitional MCMC)."""
    log_likelihood, power = population.points.log_likelihood, population.target.power
    if not (log_likelihood > -math.inf).any():
        return None
    rise = largest_rise(log_likelihood, 1 - power)
    target = Target() if rise == 1 - power else Target(power=min(power + rise, 1.0))
    return Transition(target, rise * log_likelihood)


def reject(population: Population, survival: float, sampler: Sampler) -> Transition | None:
    """One level of BUS: keep the samples with likelihood / π ≥ e^cap, where π is uniform.

    The cap rises until it is the largest likelihood seen, which is the adaptive constant of Betz,
    Papaioannou, Beck and Straub (2018). π is drawn afresh here and integrated out of the moves.
    """
    log_likelihood, target = population.points.log_likelihood, population.target
    possible = log_likelihood[log_likelihood > -math.inf]
    if len(possible) == 0:
        return None
    # Given survival so far, π is uniform below min(1, likelihood / e^cap).
    held_cap = target.cap if target.power else -math.inf
    margin = log_likelihood.clamp(min=held_cap) - sampler.uniform(len(population)).log()
    cap = max(_upper_quantile(margin, survival), float(possible.min()))
    ceiling = max(float(possible.max()), held_cap)
    next_target = Target() if cap >= ceiling else Target(cap=cap)
    cap = min(cap, ceiling)
    scale = cap - held_cap if target.power else cap
    return Transition(next_target, log_indicator(margin >= cap) + scale)


def raise_floor(population: Population, survival: float) -> Transition | None:
    """Cut at the score that a share ``survival`` of the samples exceeds, minding ties."""
    score = population.points.score
    cut = _upper_quantile(score, survival)
    above, reaching = (float(kept.double().mean()) for kept in (score > cut, score >= cut))
    # Where few samples lie above a plateau, stepping onto it first gives more of them, unless
    # most samples are on it already.
    if above < survival / 4 and reaching <= (1 + survival) / 2:
        return cut_at(population, cut)
    return cut_at(population, math.nextafter(cut, math.inf))


def cut_at(population: Population, floor: float) -> Transition | None:
    survivors = population.points.score >= floor
    return Transition(Target(floor=floor), log_indicator(survivors)) if survivors.any() else None


def log_indicator(mask: Tensor) -> Tensor:
    return mask.to(torch.float64).log()


def _upper_quantile(values: Tensor, share: float) -> float:
    """The largest value that is not among the top ``share``."""
    top = max(round(share * len(values)), 1)
    return float(values.sort().values[max(len(values) - top, 1) - 1])
