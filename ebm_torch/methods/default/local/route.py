"""The local route's rounds: raise the level, train V for it, and move a generation of chains.

It is subset simulation (Au and Beck, 2001) with V in place of hard levels. V's argument here is
−log P(score or more), counted from the level. On that scale the prior is a unit exponential, and a
normal p_ref makes V a soft wall that keeps its shape as the level rises.

With the model's gradients V is a ramp instead (ramps.py). Without data, a short climb then comes
first and collects tangent planes, which give the estimate if they promise more (planes.py).
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ebm_torch.methods.base import Round
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.cache import pack, unpack
from ebm_torch.methods.default.descent import train
from ebm_torch.methods.default.local import planes, ramps
from ebm_torch.methods.default.local.conclusion import conclude, conclude_batches, pooled
from ebm_torch.methods.default.local.generations import (
    Generation,
    Tilt,
    Weights,
    extended,
    offspring,
)
from ebm_torch.methods.default.local.planes import Fan, Planes
from ebm_torch.methods.default.local.ramps import Ramp
from ebm_torch.methods.default.local.switches import find_switches
from ebm_torch.methods.default.route import Context, Finding, Handover, Moves, Witnesses
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.references import Normal
from ebm_torch.results import diagnostics
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.langevin import Sloped
from ebm_torch.sampling.moves import log_prior
from ebm_torch.sampling.normal_scores import NormalScores
from ebm_torch.sampling.preconditioner import Preconditioner
from ebm_torch.sampling.sums import sum_by
from ebm_torch.sampling.tempering import largest_rise
from ebm_torch.sampling.weights import effective_count

# With gradients
_CHECKS = 9  # points at which they are tried first; a few may lie on a kink
_KEPT = 0.5  # of the effective size, as the likelihood's power rises; only tips are seeds
_RISE = 0.65  # in s; shorter steps save little variance, and each fit of V adds a little bias
_CLIMB_SHARE = 0.02  # of the calls, for each of the climb's eight or so generations
_CLIMB_CALLS = (48, 500)  # limits on that: 16 chains, and about as many as there is room for planes
_PLANES_CALLS = 20  # times target_cov⁻², the calls that the climb takes its share of
_TRIAL = 1.5  # times a generation of the climb, in a batch of the trial; one in 100 may count
_LEAST_LEFT = 5  # such batches: for the trial, and for an estimate that is worth it
_LONGEST_CLIMB = 25  # generations, enough for a probability of 1e-60
_LAST = 4  # generations' calls go to the last, of whose states about one in five counts


@dataclass(frozen=True)
class State:
    """A pass of generations, from the first draws up.

    Attributes:
        source: The density of the first draws.
        origin: The tilt that they are meant for.
        witnesses: The direct route's calls in the event.
        level: −log P at p_ref's centre.
        steered: Whether the moves follow the model's gradients.
        climb: The calls of a generation, if the pass is a short climb in search of planes.
        planes: Those that it has found.
        fan: Their mixture, once that has passed its trial.
    """

    source: Proposal
    origin: Tilt
    witnesses: Witnesses | None = None
    generations: tuple[Generation, ...] = ()
    bias: Bias | None = None
    level: float = 0.0
    steered: bool = False
    climb: int = 0
    planes: Planes | None = None
    fan: Fan | None = None

    @property
    def arrived(self) -> bool:
        return self.bias is not None and self.bias.arrived


def start(context: Context, handover: Handover) -> State:
    """Begins at the posterior if an earlier route has fitted that well, and else at the prior."""
    origin, steered = Tilt(0.0 if context.problem.has_data else 1.0), context.ledger.has_gradients
    if handover.posterior is not None and handover.frame is not None:
        spreads, axes = torch.linalg.eigh(handover.frame.root)
        origin = Tilt(1.0, preconditioner=Preconditioner(handover.frame.centre, axes, spreads))
        return State(handover.posterior, origin, handover.witnesses, steered=steered)
    prior = Proposal.of(Mixture.spherical(context.problem.dim, 1.0, context.device))
    if steered:  # earlier draws have no gradients
        climb = 0 if context.problem.has_data else _climb_calls(context)
        return State(prior, origin, handover.witnesses, steered=True, climb=climb)
    if handover.first_draws is None:
        return State(prior, origin)
    law, calls = handover.first_draws
    return State(law, origin, handover.witnesses, (_first(context, origin, law, calls),))


def exhausted(context: Context, state: State) -> bool:
    hopeless = state.level > tuning.HIGHEST_LEVEL**2 / 2
    return context.evaluator.remaining == 0 or state.arrived or hopeless


def successor(context: Context, state: State) -> Handover | None:
    return None


def move(context: Context, state: State) -> Moves[State]:
    if state.steered and not state.generations:
        enough = context.evaluator.remaining > _CLIMB_CALLS[0]
        if not (
            enough and ramps.can_steer(context, state.source.draw(_CHECKS, context.generator)[0])
        ):
            state = replace(state, steered=False, climb=0)
    if state.steered:
        return (yield from _steered(context, state))
    if not state.generations:
        calls = min(
            tuning.FIRST_DRAWS * context.evaluator.remaining,
            _most_calls(context, tuning.LEVELS_AHEAD[0]),
        )
        state = replace(state, generations=(_drawn(context, state, math.ceil(calls)),))
        return state, _untrained(state.generations[0])
    parent = state.generations[-1]
    power, preconditioner = _next_power(context, state)
    if power < 1:
        ahead = tuning.LEVELS_AHEAD[0] - math.log(power)  # a step multiplies it by about e
        tilt = Tilt(power, preconditioner=preconditioner)
        child = offspring(context, parent, tilt, _calls(context, state, ahead))
        return replace(state, generations=(*state.generations, child)), _untrained(child)

    scale = _scale(context, state)
    bias, level = _raised(context, state, scale)
    kl = yield from train(bias, context.options.sgd_steps)
    tilt = replace(_frozen(bias), preconditioner=preconditioner)
    ahead = 1 if bias.arrived else 1 + _levels_ahead(scale, level, bias.threshold)
    child = offspring(context, parent, tilt, _calls(context, state, ahead))

    # Thinning the chains by what the flat top adds to V leaves a sample of p_V itself.
    assert child.tips is not None
    states = context.ledger.calls.score[child.tips]
    chance = (-bias.energy(states) - tilt.of_score(states)).exp()
    kept = torch.rand(len(states), generator=context.generator, device=states.device) < chance
    states = bias.coordinate(states[kept] if kept.any() else states)
    state = replace(state, generations=(*state.generations, child), bias=bias, level=level)
    estimate = bias.tail_estimate()
    return state, Round(kl, child.acceptance, estimate, states, bias.reference, bias.arrived)


def _steered(context: Context, state: State) -> Moves[State]:
    """A round with gradients. A climb ends in a trial, and if that fails a full pass begins."""
    bias, kl, distance = state.bias, math.nan, ramps.USUAL_DISTANCE
    seen: list[Chains] = []
    if not state.generations:
        ahead = distance / _RISE * (2 if state.origin.power < 1 else 1)
        child = _drawn(context, state, _steered_calls(context, state, ahead))
        if not child.values(context)[1].isfinite().any():
            raise diagnostics.zero_likelihood(len(child))
        seen += filter(None, [child.held])
    else:
        parent = state.generations[-1]
        assert parent.held is not None
        if (power := _raised_power(context, parent)) == 1:
            bias, distance = ramps.raised(context, _scale(context, state), bias, _RISE)
            kl = yield from train(bias, context.options.sgd_steps)
        calls = _steered_calls(context, state, distance / _RISE - math.log(power))
        ramp = Ramp.of(parent.held, power, bias)
        child = offspring(context, parent, ramp, calls, seen if state.climb else None)
    older = (replace(generation, held=None) for generation in state.generations)
    level = bias.level**2 / 2 if bias else 0.0
    state = replace(state, generations=(*older, child), bias=bias, level=level)
    if state.climb:
        state = _climbed(context, state, Sloped.concatenate(seen))
    if bias is None:
        return state, _untrained(child)
    states, estimate = bias.coordinate(context.ledger.calls.score[child.tips]), bias.tail_estimate()
    return state, Round(kl, child.acceptance, estimate, states, bias.reference, state.arrived)


def _climbed(context: Context, state: State, seen: Sloped) -> State:
    """Adds a generation's planes, and at the event chooses between planes and chains.

    Neither estimate uses the calls that the choice rests on. A climb that goes on for too long, or
    leaves too few calls, becomes the first pass, and no choice is made.
    """
    found, size = Planes.latest(context, seen, torch.ones_like(seen.score)), _trial_calls(state)
    found = found if state.planes is None else state.planes.faded() + found
    if context.evaluator.remaining < _LEAST_LEFT * size or len(state.generations) > _LONGEST_CLIMB:
        return replace(state, climb=0, planes=None)
    if not (state.arrived and isinstance(ramp := state.generations[-1].tilt, Ramp)):
        return replace(state, planes=found)
    rows = torch.cat([generation.calls for generation in state.generations])
    hit = context.ledger.calls.score[rows] >= context.problem.level
    log_weight = Weights.of(context, state.generations).shared.log_softmax(0)
    if fan := planes.tried(context, found, ramp, size, Witnesses(rows[hit], log_weight[hit])):
        return replace(state, planes=None, fan=fan)
    return State(state.source, state.origin, state.witnesses, steered=True)


def finish(
    context: Context, state: State, history: dict[str, list[float]], stopped_by: str
) -> Finding:
    """Spends what is left on longer chains at the last level, or on more passes under V."""
    evaluator, target_cov, passes = context.evaluator, context.target_cov, [state.generations]
    if state.bias is None:
        last = state.generations[-1].tilt if state.generations else state.origin
        warning = diagnostics.posterior_not_reached(last.power)
        if last.power == 1:
            warning = diagnostics.reached_too_late(0)
        return Finding(0.0, math.inf, (0.0, 1.0), [warning])

    switches, so_far = [], pooled(context, passes)
    if state.arrived and (rough := state.fan.probability if state.fan else so_far.probability):
        weights = so_far.weights[0]
        rows = torch.cat([generation.calls for generation in state.generations[weights.first :]])
        states = context.ledger.points[rows]
        switches = find_switches(context, states, weights.shared, rough, state.steered)
    tips, ramp = state.generations[-1].tips, state.generations[-1].tilt
    trace = state.bias.trace(history, stopped_by, context.ledger.calls.score[tips])
    if state.fan is not None and isinstance(ramp, Ramp) and evaluator.remaining:
        batches = planes.sample(context, state.fan, ramp, 2 * _trial_calls(state))
        return conclude_batches(
            context, batches, state.generations[0].calls, switches, rough, trace
        )
    longer = _LAST if state.steered else 1
    while state.arrived and (calls := evaluator.remaining):
        least = tuning.LEAST_PASS * len(state.generations)
        if target_cov is not None:
            cov, spent = pooled(context, passes).cov, sum(len(g) for done in passes for g in done)
            if cov <= min(target_cov, diagnostics.LARGEST_RELIABLE_COV):
                break
            calls = min(calls, max(int(context.growth(cov) * spent), least))
        if calls < least or (longer > 1 and calls < sum(map(len, passes[-1])) / 2):
            passes[-1] = (*passes[-1][:-1], extended(context, passes[-1][-1], calls))
            continue
        each = calls // (len(state.generations) + longer - 1)
        generations = [_drawn(context, state, each)]
        for old in state.generations[1:]:
            alive = generations[-1].log_gain(context, old.tilt).isfinite().any()
            if alive and evaluator.remaining:
                size = each * (longer if old is state.generations[-1] else 1)
                child = offspring(context, generations[-1], old.tilt, size)
                generations[-1:] = replace(generations[-1], held=None), child
        passes.append(tuple(generations))
    return conclude(context, passes, state.witnesses, switches, trace)


def _first(context: Context, origin: Tilt, law: Proposal, calls: Tensor) -> Generation:
    u = context.ledger.calls.u[calls]
    chain = torch.arange(len(calls), device=calls.device)
    return Generation(origin, calls, law.log_prob(u) - log_prior(u), chain)


def _drawn(context: Context, state: State, count: int) -> Generation:
    first_call = len(context.ledger)
    u = state.source.draw(count, context.generator)[0]
    found = ramps.sloped(context, u) if state.steered else context.ledger(u)
    calls = first_call + torch.arange(count, device=context.device)
    first = _first(context, state.origin, state.source, calls)
    return replace(first, held=found) if isinstance(found, Sloped) else first


def _untrained(generation: Generation) -> Round:
    states = torch.zeros_like(generation.log_density[: generation.chains])
    return Round(math.nan, generation.acceptance, 0.0, states, Normal(0.0, 1.0), testable=False)


def _scale(context: Context, state: State) -> NormalScores:
    weights = Weights.of(context, state.generations)
    score = torch.cat([g.values(context)[0] for g in state.generations[weights.first :]])
    return NormalScores.fit(score, weights.shared)


def _raised_power(context: Context, parent: Generation) -> float:
    if (power := parent.tilt.power) == 1:
        return 1.0
    log_weight = parent.log_gain(context, parent.tilt)
    rise_for = largest_rise if parent.held is None else partial(largest_rise, kept=_KEPT)
    rise = rise_for(parent.values(context)[1], 1 - power, log_weight)
    return 1.0 if rise == 1 - power else power + rise


def _next_power(context: Context, state: State) -> tuple[float, Preconditioner | None]:
    """The likelihood's next power, and coordinates for moves that suit it."""
    parent = state.generations[-1]
    if isinstance(parent.tilt, Tilt) and parent.tilt.power == 1:
        return 1.0, parent.tilt.preconditioner
    power = _raised_power(context, parent)
    weight = parent.log_gain(context, Tilt(power)).softmax(0)
    chains = float(effective_count(sum_by(parent.chain, weight, parent.chains)))
    return power, Preconditioner.fitted(context.ledger.calls.u[parent.calls], weight, chains)


def _raised(context: Context, state: State, scale: NormalScores) -> tuple[Bias, float]:
    """V and p_ref at the next level, and that level. It is rounded up past a plateau."""
    nats, top = -scale.log_tail, len(scale.score) - 1
    wanted = tuning.FIRST_LEVEL if state.bias is None else state.level + tuning.LEVEL_STEP
    step, goal = (min(int((nats < wanted).sum()), top), int(scale.step(context.problem.level)))
    last = int((nats < nats[min(goal, top)] - tuning.LAST_LEVEL).sum())
    arrived = goal <= top and bool(nats[last] <= nats[step] + tuning.LEVEL_STEP / 2)
    level = float(nats[last if arrived else step])
    middle = nats - (-0.5 * (scale.log_mass + nats).exp()).log1p()
    lower, middle = ((x - level) / tuning.WALL for x in (nats, middle))
    foot = max(int((lower <= -tuning.DEPTH).sum()) - 1, 0)
    if state.bias is not None:  # each target must lie within the last
        foot = min(max(foot, int(scale.step(state.bias.scale.score[0]))), top)
    lower, middle = (x.clamp(min=-tuning.DEPTH) + tuning.CENTRE for x in (lower, middle))
    columns = (scale.score, scale.log_mass, scale.log_tail, scale.tail_size, lower, middle)
    return context.bias(NormalScores(*(x[foot:] for x in columns)), tuning.CENTRE, arrived), level


def _frozen(bias: Bias) -> Tilt:
    """V as a staircase that never rises, since tilting down the best chains doubles the error.

    For a normal p_ref its least value lies at `tuning.WALL` past the level.
    """
    scale, width = bias.scale, tuning.BIN_WIDTH / 2
    grid = torch.arange(
        -tuning.DEPTH - width, tuning.WALL + width, width, device=scale.score.device
    )
    knots = scale.score_at(bias.level + grid.to(scale.score)).unique()
    energy = bias.energy(knots).cummin(0).values
    is_cut = scale.log_tail[0] < -tuning.NEGLIGIBLE
    knots[0] = min(float(knots[0]), bias.threshold) if is_cut else -math.inf
    return Tilt(1.0, knots, energy - energy[-1])


def _levels_ahead(scale: NormalScores, level: float, threshold: float) -> float:
    """Takes the score to go on rising in a straight line with its reliability index."""
    nats = scale.score.new_tensor([level - tuning.SLOPE_FROM, level + tuning.SLOPE_FROM])
    ends = (torch.searchsorted(-scale.log_tail, nats, right=True) - 1).clamp(min=0)
    score, index = scale.score[ends], scale.lower[ends]
    goal = index[1] + (threshold - score[1]) * index.diff() / score.diff()
    ahead = float(-torch.special.log_ndtr(-goal) - level - tuning.LAST_LEVEL) / tuning.LEVEL_STEP
    unknown, most = tuning.LEVELS_AHEAD
    return min(max(ahead, 1), most) if math.isfinite(ahead) else unknown


def _calls(context: Context, state: State, ahead: float) -> int:
    """The next generation's calls, if that many generations share what is left."""
    remaining, parent = context.evaluator.remaining, state.generations[-1]
    calls = min(
        remaining / (ahead + tuning.RESERVE), _most_calls(context, len(state.generations) + ahead)
    )
    if parent.seeds is not None:
        calls = min(calls, tuning.MOST_SPURT * len(parent))
    return min(max(int(calls), tuning.LEAST_GENERATION), remaining)


def _climb_calls(context: Context) -> int:
    calls, (least, most) = float(context.evaluator.remaining), _CLIMB_CALLS
    if context.target_cov is not None:
        calls = min(calls, _PLANES_CALLS / context.target_cov**2)
    return min(max(int(_CLIMB_SHARE * calls), least), most)


def _trial_calls(state: State) -> int:
    return int(_TRIAL * state.climb)


def _steered_calls(context: Context, state: State, ahead: float) -> int:
    """The next generation's calls, if so many generations come before the last."""
    remaining = context.evaluator.remaining
    most = _most_calls(context, len(state.generations) + ahead) / _LAST
    calls = min(remaining / (ahead + _LAST + tuning.RESERVE), most) * (1 if ahead else _LAST)
    return min(state.climb or max(int(calls), _CLIMB_CALLS[0]), remaining)


def _most_calls(context: Context, levels: float) -> float:
    """What a generation needs for `target_cov`, in a pass of so many levels."""
    if context.target_cov is None:
        return math.inf
    calls = tuning.CALLS_PER_NAT * tuning.LEVEL_STEP**2 * levels / context.target_cov**2
    return max(calls, tuning.LEAST_PASS)


def save(context: Context, state: State) -> dict[str, Any]:
    return pack(state)


def load(context: Context, saved: dict[str, Any]) -> State:
    return unpack(context, State, saved)
