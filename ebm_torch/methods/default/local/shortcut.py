"""A shortcut from the posterior to the event, for a model with gradients and a few readings.

A short pass teaches a network (likeness.py). The way from one end to the other is then free, and
the calls go to the two ends: each bridges from the network to the model. So the network's faults
cost precision and cause no bias.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.local.blur import Blur, blurred
from ebm_torch.methods.default.local.conclusion import estimate_of
from ebm_torch.methods.default.local.lessons import Lessons
from ebm_torch.methods.default.local.likeness import Likeness
from ebm_torch.methods.default.local.moves import LEAST_CHAINS, extended
from ebm_torch.methods.default.route import Context
from ebm_torch.results import diagnostics
from ebm_torch.sampling.annealing import Stage
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.ladder.bridge import Bridge, BridgedPass
from ebm_torch.sampling.ladder.passes import Pass
from ebm_torch.sampling.ladder.populations import Population
from ebm_torch.sampling.ladder.tilts import Ramp
from ebm_torch.sampling.langevin import Sloped
from ebm_torch.sampling.weights import effective_size, flatten, resample

_POPULATION_SHARE = 0.012  # of the calls, for each of the short pass's dozen populations
_FEWEST_CALLS, _MOST_CALLS = 2000, 30_000  # of one shortcut: for its chains, and for memory
_CALL_VARIANCE = 100  # to plan for a target_cov: from 30 for mild data to 300 for the aquifer
_TRIALS, _TRIAL_SHARE = 3, 0.06  # rounds of draws that teach the network, each with so many calls
_LEAST_OVERLAP = 0.02  # (mean √w)² / mean w of the draws; with less, a pass of chains does as well
# Of a shortcut's calls, for the draws and for the chains: in the posterior, and in the event.
_SHARES = ((0.17, 0.18), (0.23, 0.42))
_DRAWN = _SHARES[0][0] + _SHARES[1][0]
_SCOUT_MOVES = 14  # about half a swing, in which a chain gets from the bulk to the event
_NEAR = 1.0  # in u, below the event
_UNFORESEEN = 1.25  # in u; the aquifer's misses are less, and those of an unknown mode about 2
_MOST_UNFORESEEN = 0.15  # of the scouts that come near; so much of the event may be lacking
_CALLS_PER_CHAIN = 80  # so that each leaves its seed well behind
_LEAST_FREE_CHAINS = 4000  # on the network, where they then add an error of 3 %
_MOST_VALUES = 2**23  # gradients' entries in one batch


def population_calls(context: Context) -> float:
    """For each population of the short pass."""
    return _POPULATION_SHARE * _planned(context, _wanted(context))


def passes(context: Context, first: Pass, lessons: Lessons, blur: float) -> list[Pass]:
    """Spends the calls on shortcuts, and gives none if a trial shows that the network is too poor.

    The trial's calls have no part in any estimate.
    """
    if context.evaluator.remaining < _FEWEST_CALLS or len(lessons.calls) < LEAST_CHAINS:
        return []
    likeness, found = Likeness(context, lessons, blur), list[Pass]()
    calls = _planned(context, _wanted(context))
    if not _passes_trial(context, likeness, first.populations[-1].step, int(_TRIAL_SHARE * calls)):
        return []
    likeness.fit()
    while (calls := _planned(context, calls)) > _FEWEST_CALLS / 2:
        if (one := _shortcut(context, likeness, first, calls)) is None:
            break
        found.append(one)
        if context.target_cov is not None:
            cov = estimate_of(context, found).cov
            if cov <= min(context.target_cov, diagnostics.LARGEST_RELIABLE_COV):
                break
            calls = int(context.growth(cov) * calls * len(found))
    return found


def _wanted(context: Context) -> float:
    if context.target_cov is None:
        return math.inf
    return max(_CALL_VARIANCE / context.target_cov**2, tuning.LEAST_SHORTCUT_CALLS)


def _planned(context: Context, wanted: float) -> int:
    """The calls for a shortcut: all that are left, unless enough remain for another."""
    calls, remaining = min(max(wanted, _FEWEST_CALLS), _MOST_CALLS), context.evaluator.remaining
    return int(calls) if calls + _FEWEST_CALLS <= remaining else remaining


def _passes_trial(context: Context, likeness: Likeness, step: float, calls: int) -> bool:
    """Teaches the network by its own draws, which must overlap with the model in the end."""
    is_complete, overlap = False, 0.0
    for trial in range(_TRIALS):
        likeness.fit()
        *stages, _ = likeness.ends(calls)
        ends = zip(stages, likeness.ramps(), _SHARES, strict=True)
        drawn = [
            _draws(context, likeness, stage, ramp, int(calls * share / _DRAWN), teach=True)
            for stage, ramp, (share, _) in ends
        ]
        overlap = min(float(effective_size(d.log_weight(d.tilt) / 2)) / len(d) for d in drawn)
        if trial and overlap and not is_complete:
            uphill = likeness.uphill(*stages)
            is_complete = _foresees_scouts(context, likeness, drawn[0], uphill, step, calls // 2)
    return is_complete and overlap >= _LEAST_OVERLAP


def _foresees_scouts(
    context: Context,
    likeness: Likeness,
    posterior: Population,
    uphill: Ramp,
    step: float,
    calls: int,
) -> bool:
    """Whether the network knows the places where chains that climb alone meet the event.

    Neither its draws nor chains that start from them can show a separate way of failing that it
    lacks. These scouts owe it nothing, and each finds its own way. They too become lessons.
    """
    count = max(calls // _SCOUT_MOVES, LEAST_CHAINS)
    seeds = resample(flatten(posterior.log_weight(posterior.tilt), count), count, context.generator)
    chains = _seeded(context, likeness, posterior, uphill, seeds, step)
    near, missed = (torch.zeros_like(seeds, dtype=torch.float64) for _ in range(2))

    def watch(found: Sloped) -> None:
        likeness.add(Lessons.latest(context, likeness.blur, found))
        distance, miss = likeness.misses(found)
        is_near = (distance > -_NEAR) & found.log_likelihood.isfinite()
        near[: len(found)] += is_near
        missed[: len(found)] += miss.where(is_near, 0.0)

    extended(context, chains, count * _SCOUT_MOVES, Blur(likeness.blur, False), watch)
    misses = (missed / near)[near > 0]
    return bool((misses > _UNFORESEEN).sum() < _MOST_UNFORESEEN * len(misses))


def _seeded(
    context: Context,
    likeness: Likeness,
    draws: Population,
    tilt: Ramp,
    seeds: Tensor,
    step: float,
) -> Population:
    """Chains at these draws, which are called again: all their gradients were too many to keep."""
    held = blurred(context, likeness.blur, context.ledger.calls.u[draws.calls[seeds]])
    return replace(draws.seeded(tilt, seeds), step=step, held=held)


def _shortcut(context: Context, likeness: Likeness, first: Pass, calls: int) -> Pass | None:
    """None if no draw at one of the ends can fit the data."""
    left, blur = context.evaluator.remaining - calls, likeness.blur
    *stages, variance = likeness.ends(max(int(_SHARES[1][0] * calls), _LEAST_FREE_CHAINS))
    ends = []
    for stage, ramp, (drawn, moved) in zip(stages, likeness.ramps(), _SHARES, strict=True):
        draws = _draws(context, likeness, stage, ramp, int(drawn * calls))
        if not (log_weight := draws.log_weight(ramp)).isfinite().any():
            return None
        is_event, size = ramp.knots is not None, int(moved * calls)
        seeds = resample(log_weight, max(size // _CALLS_PER_CHAIN, LEAST_CHAINS), context.generator)
        chains = _seeded(context, likeness, draws, ramp, seeds, first.populations[-1].step)
        size = context.evaluator.remaining - left if is_event else size - len(seeds)
        chains = extended(context, chains, size, Blur(blur, is_event))
        values = likeness(likeness.subspace.project(context.ledger.calls.u[chains.calls]))
        ends.append(Bridge(draws, chains, stage.log_tilt(*values) - stage.log_mass))
    return BridgedPass.of(first, ends[0], ends[1], variance)


def _draws(
    context: Context,
    likeness: Likeness,
    stage: Stage,
    ramp: Ramp,
    count: int,
    teach: bool = False,
) -> Population:
    """Calls the model at so many of the network's chains, with the rest of u from the prior."""
    rows = torch.randperm(len(stage.chains), generator=context.generator, device=context.device)
    free, start, called = stage.chains[rows[:count]], len(context.ledger), []
    entries = context.problem.dim * (1 + (context.problem.residual_size or 0))
    for z in free.u.split(max(_MOST_VALUES // entries, LEAST_CHAINS)):
        found = blurred(context, likeness.blur, likeness.subspace.lift(z, context.generator))
        called.append(Chains(z, found.score, found.log_likelihood))
        if teach:
            likeness.add(Lessons.latest(context, likeness.blur, found))
    calls = start + torch.arange(count, device=context.device)
    log_density = stage.log_tilt(free.score, free.log_likelihood) - stage.log_mass
    return Population.of_draws(ramp, calls, Chains.concatenate(called), log_density, stage.step)
