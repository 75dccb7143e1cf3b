"""The local route's rounds without gradients: subset simulation with V in place of hard levels.

V's argument here is −log P(score or more), counted from the level. On that scale the prior is a
unit exponential, and a normal p_ref makes V a soft step that keeps its shape as the level rises.
"""

import math
from dataclasses import replace

import torch

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.descent import train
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
from ebm_torch.methods.default.route import Context, Moves
from ebm_torch.sampling.ladder.tilts import Staircase
from ebm_torch.sampling.normal_scores import NormalScores
from ebm_torch.sampling.preconditioner import Preconditioner

# A level is in nats of −log P here.
_FIRST_LEVEL = 2.0  # the first draws are independent, and so can bear a longer step
_LAST_LEVEL = 0.7  # below the threshold; half of the states are then in the event
_WIDTH = 0.5  # p_ref's scale; on a union of planes, 1 gave 10 % more error and 1.4 gave 25 %
_CENTRE = 5.0  # V's argument at the level: inside V's range, with room on both sides
_DEPTH = 5.0  # scales below the level, where V's training ends and so chains may not go
_SLOPE_FROM = 1.5  # on each side of the level, for the line that forecasts the levels to come
_LEVELS_AHEAD = (7, 20)  # assumed when nothing is known, and the most that calls are shared among
_MOST_GROWTH = 1.5  # times the last population's calls; more are better spent on a second pass
_LEAST_POPULATION = 96  # calls: 16 chains
_FIRST_DRAWS = 0.08  # of the calls left, for a first population with data, as in a first round

_SUPPORT = 0.1  # of the chains' states lie past a new level, as in subset simulation


def move(context: Context, state: LocalState) -> Moves[LocalState]:
    if not state.populations:
        calls = min(
            _FIRST_DRAWS * context.evaluator.remaining,
            most_calls(context, _LEVELS_AHEAD[0]),
        )
        state = replace(state, populations=(drawn(context, state, math.ceil(calls)),))
        return state, report(context, state.populations[0])
    power, preconditioner = _next_power(context, state)
    if power < 1:
        ahead = _LEVELS_AHEAD[0] - math.log(power)  # a step multiplies it by about e
        tilt = Staircase(power, preconditioner=preconditioner)
        size = _calls(context, state, ahead)
        child = extended(context, seeded(context, state.populations[-1], tilt, size), size)
        return replace(state, populations=(*state.populations, child)), report(context, child)

    scale = scale_of(state)
    bias, level = _raised(context, state, scale)
    kl = yield from train(bias, context.options.sgd_steps)
    tilt = replace(_frozen(bias), preconditioner=preconditioner)
    ahead = 1 if bias.arrived else 1 + _levels_ahead(scale, level, bias.threshold)
    size = _calls(context, state, ahead)
    child = seeded(context, state.populations[-1], tilt, size)
    state, now = first_part(state, bias, child.chains, size)
    child = extended(context, child, now)
    state = replace(state, populations=(*state.populations, child), bias=bias, level=level)
    return state, report(context, child, bias, kl)


def _next_power(context: Context, state: LocalState) -> tuple[float, Preconditioner | None]:
    """The likelihood's next power, and coordinates for moves that suit it."""
    parent = state.populations[-1]
    if isinstance(parent.tilt, Staircase) and parent.tilt.power == 1:
        return 1.0, parent.tilt.preconditioner
    power = raised_power(parent)
    return power, parent.preconditioner(context.ledger, parent.log_weight(Staircase(power)))


def _raised(context: Context, state: LocalState, scale: NormalScores) -> tuple[Bias, float]:
    """V and p_ref at the next level, and that level. It is rounded up past a plateau."""
    nats, top = -scale.log_tail, len(scale.score) - 1
    wanted = _FIRST_LEVEL
    if state.bias is not None:
        high = state.populations[-1].score.quantile(1 - _SUPPORT, interpolation="lower")
        reached = float(nats[min(int((scale.score <= high).sum()), top)])
        wanted = min(state.level + tuning.LEVEL_STEP, max(reached, state.level))
    step, goal = (min(int((nats < wanted).sum()), top), int(scale.step(context.problem.level)))
    last = int((nats < nats[min(goal, top)] - _LAST_LEVEL).sum())
    arrived = goal <= top and bool(nats[last] <= nats[step] + tuning.LEVEL_STEP / 2)
    level = float(nats[last if arrived else step])
    middle = nats - (-0.5 * (scale.log_mass + nats).exp()).log1p()
    lower, middle = ((x - level) / _WIDTH for x in (nats, middle))
    foot = max(int((lower <= -_DEPTH).sum()) - 1, 0)
    if state.bias is not None:  # each target must lie within the last
        foot = min(max(foot, int(scale.step(state.bias.scale.score[0]))), top)
    lower, middle = (x.clamp(min=-_DEPTH) + _CENTRE for x in (lower, middle))
    columns = (scale.score, scale.log_mass, scale.log_tail, scale.tail_size, lower, middle)
    return context.bias(NormalScores(*(x[foot:] for x in columns)), _CENTRE, arrived), level


def _frozen(bias: Bias) -> Staircase:
    """V as a staircase that never rises, since tilting down the best chains doubles the error.

    For a normal p_ref its least value lies at `_WIDTH` past the level.
    """
    scale, width = bias.scale, tuning.BIN_WIDTH / 2
    grid = torch.arange(-_DEPTH - width, _WIDTH + width, width, device=scale.score.device)
    knots = scale.score_at(bias.level + grid.to(scale.score)).unique()
    energy = bias.energy(knots).cummin(0).values
    is_cut = scale.log_tail[0] < -tuning.NEGLIGIBLE
    knots[0] = min(float(knots[0]), bias.threshold) if is_cut else -math.inf
    return Staircase(1.0, knots, energy - energy[-1])


def _levels_ahead(scale: NormalScores, level: float, threshold: float) -> float:
    """Takes the score to go on rising in a straight line with its reliability index."""
    nats = scale.score.new_tensor([level - _SLOPE_FROM, level + _SLOPE_FROM])
    ends = (torch.searchsorted(-scale.log_tail, nats, right=True) - 1).clamp(min=0)
    score, index = scale.score[ends], scale.lower[ends]
    goal = index[1] + (threshold - score[1]) * index.diff() / score.diff()
    ahead = float(-torch.special.log_ndtr(-goal) - level - _LAST_LEVEL) / tuning.LEVEL_STEP
    unknown, most = _LEVELS_AHEAD
    return min(max(ahead, 1), most) if math.isfinite(ahead) else unknown


def _calls(context: Context, state: LocalState, ahead: float) -> int:
    """The next population's calls, if that many populations share what is left."""
    remaining, parent = context.evaluator.remaining, state.populations[-1]
    calls = min(
        remaining / (ahead + tuning.RESERVE), most_calls(context, len(state.populations) + ahead)
    )
    if parent.seeds is not None:
        calls = min(calls, _MOST_GROWTH * (len(parent) + state.owed))
    return min(max(int(calls), _LEAST_POPULATION), remaining)
