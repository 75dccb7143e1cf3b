"""The local route's rounds with the model's gradients, in which V is a ramp (ramps.py).

Without data, a short climb comes first and collects tangent planes, which give the estimate if they
promise more than the chains do (planes.py). With a few readings, a short pass collects lessons for
a network (shortcut/).
"""

import math
from dataclasses import replace

import torch

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.choice import has_few_residuals, may_take_shortcut
from ebm_torch.methods.default.descent import train
from ebm_torch.methods.default.local import blur, planes, ramps
from ebm_torch.methods.default.local.moves import extended, seeded
from ebm_torch.methods.default.local.passes import (
    LocalState,
    drawn,
    first_part,
    most_calls,
    raised_power,
    report,
    scale_of,
)
from ebm_torch.methods.default.local.planes import PlaneMixture, Planes
from ebm_torch.methods.default.local.shortcut.estimate import population_calls
from ebm_torch.methods.default.local.shortcut.lessons import Lessons
from ebm_torch.methods.default.route import Context, Moves
from ebm_torch.results import diagnostics
from ebm_torch.sampling.ladder.passes import Pass
from ebm_torch.sampling.ladder.populations import WeightedRows
from ebm_torch.sampling.ladder.tilts import Ramp
from ebm_torch.sampling.langevin import Sloped

_CHECKS = 9  # points at which the gradients are tried first; a few may lie on a kink
_RISE = 0.65  # in s; shorter steps save little variance, and each fit of V adds a little bias
_CLIMB_RISE = 1.0  # the climb only has to get there
_CLIMB_SHARE = 0.01  # of the calls, for each of its six or so populations
_CLIMB_CALLS = (48, 500)  # limits on that: 16 chains, and about as many as there is room for planes
_PLANES_CALLS = 20  # times target_cov⁻², the calls that the climb takes its share of
_TRIAL = 1.5  # times a population of the climb, in a batch of the trial; one in 100 may count
_LEAST_LEFT = 5  # such batches: for the trial, and for an estimate that is worth it
_LONGEST_CLIMB = 25  # populations, enough for a probability of 1e-60
TEMPERING = 0.25  # of a population's calls; the error of those steps cancels from the estimate
LAST = 3  # populations' calls go to the last, as only about one in five of its states counts


def checked(context: Context, state: LocalState) -> LocalState:
    """The first state, which is not steered if the gradients are of no use or the calls too few."""
    enough = context.evaluator.remaining > _CLIMB_CALLS[0]
    u = state.source.draw(_CHECKS, context.generator)[0]
    if not (enough and ramps.can_steer(context, u)):
        return replace(state, steered=False, climb=0)
    if state.origin.power == 1 or not has_few_residuals(context.problem):
        return state
    can_teach = may_take_shortcut(context)
    if (width := blur.width_for(context, u, is_wanted=can_teach)) and can_teach:
        found = blur.blurred(context, width, u)
        state = replace(state, lessons=Lessons.latest(context, width, found))
    return replace(state, blur=width)


def move(context: Context, state: LocalState) -> Moves[LocalState]:
    """A climb ends in a trial, and if that fails a full pass begins."""
    bias, kl, distance = state.bias, math.nan, ramps.USUAL_DISTANCE
    seen, taught = list[Sloped](), list(filter(None, [state.lessons]))

    def watch(found: Sloped) -> None:
        if state.climb:
            seen.append(found)
        if taught:
            taught.append(Lessons.latest(context, state.blur, found))

    rise = _CLIMB_RISE if state.climb else _RISE
    if not state.populations:
        calls = _steered_calls(context, state, distance / rise, state.origin.power)
        child = drawn(context, state, calls)
        if not child.log_likelihood.isfinite().any():
            raise diagnostics.zero_likelihood(len(child))
        assert child.held is not None
        watch(child.held)
    else:
        parent = state.populations[-1]
        assert parent.held is not None
        power = raised_power(parent)
        if parent.tilt.power == 1:
            bias, distance = ramps.raised(context, scale_of(state), bias, rise)
            kl = yield from train(bias, context.options.sgd_steps)
        calls = _steered_calls(context, state, distance / rise, power)
        ramp = ramps.ramp_for(parent.held, parent.tilt, power, bias)
        child = seeded(context, parent, ramp, calls)
        state, calls = first_part(state, bias, child.chains, calls)
        blurring = state.blurring(bias is not None and bias.arrived)
        child = extended(context, child, calls, blurring, watch)
    older = (replace(population, held=None) for population in state.populations)
    level = bias.level**2 / 2 if bias else 0.0
    state = replace(state, populations=(*older, child), bias=bias, level=level)
    if taught:
        state = replace(state, lessons=Lessons.together(taught))
    if state.climb:
        state = _climbed(context, state, Sloped.concatenate(seen))
    done = report(context, child, bias, kl)
    return state, replace(done, testable=done.testable and state.arrived)


def _climbed(context: Context, state: LocalState, seen: Sloped) -> LocalState:
    """Adds a population's planes, and at the event chooses between planes and chains.

    Neither estimate uses the calls that the choice rests on. A climb that goes on for too long, or
    leaves too few calls, becomes the first pass, and no choice is made.
    """
    found, size = Planes.latest(context, seen, torch.ones_like(seen.score)), trial_calls(state)
    if (known := state.mixture) is not None:  # the Stein test has asked for another round
        more = PlaneMixture.of(context, known.planes + found.faded(), known.probability)
        return replace(state, mixture=replace(more, share=known.share), tests=state.tests + 1)
    found = found if state.planes is None else state.planes.faded() + found
    if context.evaluator.remaining < _LEAST_LEFT * size or len(state.populations) > _LONGEST_CLIMB:
        return replace(state, climb=0, planes=None)
    if not (state.arrived and isinstance(ramp := state.populations[-1].tilt, Ramp)):
        return replace(state, planes=found)
    rows = torch.cat([population.calls for population in state.populations])
    hit = context.ledger.calls.score[rows] >= context.problem.level
    log_weight = Pass(state.populations).log_weight.log_softmax(0)
    if mixture := planes.tried(
        context, found, ramp, size, WeightedRows(rows[hit], log_weight[hit])
    ):
        return replace(state, planes=None, mixture=mixture, tests=1)
    return LocalState(state.source, state.origin, state.hits, steered=True)


def climb_calls(context: Context) -> int:
    calls, (least, most) = float(context.evaluator.remaining), _CLIMB_CALLS
    if context.target_cov is not None:
        calls = min(calls, _PLANES_CALLS / context.target_cov**2)
    return min(max(int(_CLIMB_SHARE * calls), least), most)


def trial_calls(state: LocalState) -> int:
    return int(_TRIAL * state.climb)


def _steered_calls(context: Context, state: LocalState, ahead: float, power: float) -> int:
    """The next population's calls, if so many populations come before the last."""
    remaining = context.evaluator.remaining
    most = most_calls(context, len(state.populations) + ahead) / LAST
    calls = min(remaining / (ahead + LAST + tuning.RESERVE), most) * (1 if ahead else LAST)
    calls *= 1 if power == 1 else TEMPERING
    if state.lessons is not None:
        calls = population_calls(context) / (1 if power == 1 else 2)
    return min(state.climb or max(int(calls), _CLIMB_CALLS[0]), remaining)
