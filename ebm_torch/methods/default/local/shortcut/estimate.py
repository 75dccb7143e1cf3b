"""Shares out the calls, and bridges from the network to the model at both ends."""

import math

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.local.blur import Blur
from ebm_torch.methods.default.local.conclusion import estimate_of
from ebm_torch.methods.default.local.moves import LEAST_CHAINS, extended
from ebm_torch.methods.default.local.shortcut.calls import DRAW_SHARES, chains_at, draws_of
from ebm_torch.methods.default.local.shortcut.lessons import Lessons
from ebm_torch.methods.default.local.shortcut.likeness import Likeness
from ebm_torch.methods.default.local.shortcut.trial import passes_trial
from ebm_torch.methods.default.route import Context
from ebm_torch.results import diagnostics
from ebm_torch.sampling.ladder.bridge import Bridge, BridgedPass
from ebm_torch.sampling.ladder.passes import Pass
from ebm_torch.sampling.weights import resample

_POPULATION_SHARE = 0.012  # of the calls, for each of the short pass's dozen populations
_FEWEST_CALLS, _MOST_CALLS = 2000, 30_000  # of one shortcut: for its chains, and for memory
_CALL_VARIANCE = 100  # to plan for a target_cov: from 30 for mild data to 300 for hard ones
_TRIAL_SHARE = 0.06  # of the calls, for each round of the trial
_CHAIN_SHARES = (0.18, 0.42)  # of a shortcut's calls, in the posterior and in the event
_CALLS_PER_CHAIN = 80  # so that each leaves its seed well behind
_LEAST_FREE_CHAINS = 4000  # on the network, where they then add an error of 3 %


def population_calls(context: Context) -> float:
    """For each population of the short pass."""
    return _POPULATION_SHARE * _planned(context, _wanted(context))


def shortcuts(context: Context, first: Pass, lessons: Lessons, blur: float) -> list[Pass]:
    """Spends the calls on shortcuts, and gives none if a trial shows that the network is too poor.

    The trial's calls have no part in any estimate.
    """
    if context.evaluator.remaining < _FEWEST_CALLS or len(lessons.calls) < LEAST_CHAINS:
        return []
    likeness, found = Likeness(context, lessons, blur), list[Pass]()
    calls = _planned(context, _wanted(context))
    if not passes_trial(context, likeness, first.populations[-1].step, int(_TRIAL_SHARE * calls)):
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


def _shortcut(context: Context, likeness: Likeness, first: Pass, calls: int) -> Pass | None:
    """None if no draw at one of the ends can fit the data."""
    left, blur = context.evaluator.remaining - calls, likeness.blur
    *stages, variance = likeness.ends(max(int(DRAW_SHARES[1] * calls), _LEAST_FREE_CHAINS))
    ends = []
    plans = zip(stages, likeness.ramps(), DRAW_SHARES, _CHAIN_SHARES, strict=True)
    for stage, ramp, drawn, moved in plans:
        draws = draws_of(context, likeness, stage, ramp, int(drawn * calls))
        if not (log_weight := draws.log_weight(ramp)).isfinite().any():
            return None
        is_event, size = ramp.knots is not None, int(moved * calls)
        seeds = resample(log_weight, max(size // _CALLS_PER_CHAIN, LEAST_CHAINS), context.generator)
        chains = chains_at(context, likeness, draws, ramp, seeds, first.populations[-1].step)
        size = context.evaluator.remaining - left if is_event else size - len(seeds)
        chains = extended(context, chains, size, Blur(blur, is_event, likeness.jump))
        values = likeness(likeness.subspace.project(context.ledger.calls.u[chains.calls]))
        ends.append(Bridge(draws, chains, stage.log_tilt(*values) - stage.log_mass))
    return BridgedPass.of(first, ends[0], ends[1], variance)
