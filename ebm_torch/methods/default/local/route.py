"""The local route: raise the level, train V for it, and move a generation of chains on the model.

It follows subset simulation (Au and Beck, 2001). The rounds are in walls.py, or with the model's
gradients in steered.py.
"""

import math
from dataclasses import replace
from typing import Any

import torch

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.cache import pack, unpack
from ebm_torch.methods.default.local import blur, planes, steered, walls
from ebm_torch.methods.default.local.conclusion import conclude, conclude_batches, pooled
from ebm_torch.methods.default.local.generations import Tilt, extended, offspring
from ebm_torch.methods.default.local.passes import State, drawn, first_generation
from ebm_torch.methods.default.local.ramps import Ramp
from ebm_torch.methods.default.local.switches import find_switches
from ebm_torch.methods.default.route import Context, Finding, Handover, Moves
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.results import diagnostics
from ebm_torch.sampling.preconditioner import Preconditioner


def start(context: Context, handover: Handover) -> State:
    """Begins at the posterior if an earlier route has fitted that well, and else at the prior."""
    origin, sloped = Tilt(0.0 if context.problem.has_data else 1.0), context.ledger.has_gradients
    if handover.posterior is not None and handover.frame is not None:
        spreads, axes = torch.linalg.eigh(handover.frame.root)
        origin = Tilt(1.0, preconditioner=Preconditioner(handover.frame.centre, axes, spreads))
        return State(handover.posterior, origin, handover.witnesses, steered=sloped)
    prior = Proposal.of(Mixture.spherical(context.problem.dim, 1.0, context.device))
    if sloped:  # earlier draws have no gradients
        climb = 0 if context.problem.has_data else steered.climb_calls(context)
        return State(prior, origin, handover.witnesses, steered=True, climb=climb)
    if handover.first_draws is None:
        return State(prior, origin)
    law, calls = handover.first_draws
    return State(law, origin, handover.witnesses, (first_generation(context, origin, law, calls),))


def exhausted(context: Context, state: State) -> bool:
    hopeless = state.level > tuning.HIGHEST_LEVEL**2 / 2
    return context.evaluator.remaining == 0 or state.arrived or hopeless


def successor(context: Context, state: State) -> Handover | None:
    return None


def move(context: Context, state: State) -> Moves[State]:
    if state.steered and not state.generations:
        state = steered.checked(context, state)
    return (yield from (steered.move if state.steered else walls.move)(context, state))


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
        batches = planes.sample(context, state.fan, ramp, 2 * steered.trial_calls(state))
        return conclude_batches(
            context, batches, state.generations[0].calls, switches, rough, trace
        )
    longer = steered.LAST if state.steered else 1
    spare = blur.CALLS_PER_DRAW if state.blur else 0
    while state.arrived and (calls := evaluator.remaining) > spare:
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
        generations = [drawn(context, state, each)]
        for old in state.generations[1:]:
            alive = generations[-1].log_gain(context, old.tilt).isfinite().any()
            if alive and evaluator.remaining:
                size = each * (longer if old is state.generations[-1] else 1)
                child = offspring(context, generations[-1], old.tilt, size)
                generations[-1:] = replace(generations[-1], held=None), child
        passes.append(tuple(generations))
    return conclude(context, passes, state.witnesses, switches, trace)


def save(context: Context, state: State) -> dict[str, Any]:
    return pack(state)


def load(context: Context, saved: dict[str, Any]) -> State:
    return unpack(context, State, saved)
