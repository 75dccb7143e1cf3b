"""The local route: raise the level, train V for it, and move a population of chains on the model.

It follows subset simulation (Au and Beck, 2001). The rounds are in pcn_rounds.py, or with the
model's gradients in gradient_rounds.py.
"""

import math
from dataclasses import replace
from typing import Any

import torch

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.cache import pack, unpack
from ebm_torch.methods.default.local import gradient_rounds, pcn_rounds, planes
from ebm_torch.methods.default.local.conclusion import conclude, conclude_batches, estimate_of
from ebm_torch.methods.default.local.moves import extended, seeded
from ebm_torch.methods.default.local.passes import LocalState, drawn, first_population
from ebm_torch.methods.default.local.shortcut.estimate import shortcuts
from ebm_torch.methods.default.local.switches import find_switches
from ebm_torch.methods.default.route import Context, Finding, Handover, Moves
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.results import diagnostics
from ebm_torch.sampling.ladder.passes import Pass
from ebm_torch.sampling.ladder.tilts import Ramp, Staircase
from ebm_torch.sampling.preconditioner import Preconditioner

_MOST_TESTS = 2  # each failed one drops calls at the threshold from the estimate's last factor


def start(context: Context, handover: Handover) -> LocalState:
    """Begins at the posterior if an earlier route has fitted that well, and else at the prior."""
    origin = Staircase(0.0 if context.problem.has_data else 1.0)
    sloped = context.ledger.has_gradients
    if handover.posterior is not None and handover.frame is not None:
        spreads, axes = torch.linalg.eigh(handover.frame.root)
        origin = Staircase(1.0, preconditioner=Preconditioner(handover.frame.centre, axes, spreads))
        return LocalState(handover.posterior, origin, handover.hits, steered=sloped)
    prior = Proposal.of(Mixture.spherical(context.problem.dim, 1.0, context.device))
    if sloped:  # earlier draws have no gradients
        climb = 0 if context.problem.has_data else gradient_rounds.climb_calls(context)
        return LocalState(prior, origin, handover.hits, steered=True, climb=climb)
    if handover.first_draws is None:
        return LocalState(prior, origin)
    law, calls = handover.first_draws
    first = first_population(context, origin, law, calls, context.ledger.points[calls])
    return LocalState(law, origin, handover.hits, (first,))


def exhausted(context: Context, state: LocalState) -> bool:
    hopeless = state.level > tuning.HIGHEST_LEVEL**2 / 2
    spent = context.evaluator.remaining < state.move_calls
    return spent or state.tests >= _MOST_TESTS or hopeless


def successor(context: Context, state: LocalState) -> Handover | None:
    return None


def move(context: Context, state: LocalState) -> Moves[LocalState]:
    if state.steered and not state.populations:
        state = gradient_rounds.checked(context, state)
    return (yield from (gradient_rounds if state.steered else pcn_rounds).move(context, state))


def finish(
    context: Context, state: LocalState, history: dict[str, list[float]], stopped_by: str
) -> Finding:
    """Spends what is left on draws from the planes, on shortcuts, or on more passes under V."""
    if state.owed:
        last_one = extended(context, state.populations[-1], state.owed, state.blurring(True))
        state = replace(state, populations=(*state.populations[:-1], last_one))
    if state.bias is None:
        last = state.populations[-1].tilt if state.populations else state.origin
        warning = diagnostics.posterior_not_reached(last.power)
        if last.power == 1:
            warning = diagnostics.reached_too_late(0)
        return Finding(0.0, math.inf, (0.0, 1.0), [warning])

    first_pass, switches = Pass(state.populations), []
    so_far = estimate_of(context, [first_pass])
    if state.arrived and (
        rough := state.mixture.probability if state.mixture else so_far.probability
    ):
        rows = torch.cat([population.calls for population in state.populations[first_pass.first :]])
        states = context.ledger.points[rows]
        switches = find_switches(context, states, first_pass.log_weight, rough, state.steered)
    tips, ramp = state.populations[-1].tips, state.populations[-1].tilt
    trace = state.bias.trace(history, stopped_by, context.ledger.calls.score[tips])
    if state.mixture is not None and isinstance(ramp, Ramp) and context.evaluator.remaining:
        batches = planes.sample(
            context, state.mixture, ramp, 2 * gradient_rounds.trial_calls(state)
        )
        return conclude_batches(
            context, batches, state.populations[0].calls, switches, rough, trace
        )
    passes = []
    if state.arrived and state.lessons is not None:
        passes = shortcuts(context, first_pass, state.lessons, state.blur)
    return conclude(context, passes or _further_passes(context, state), state.hits, switches, trace)


def _further_passes(context: Context, state: LocalState) -> list[Pass]:
    """The first pass and more under the same V, or the last of them with longer chains."""
    evaluator, target_cov, passes = context.evaluator, context.target_cov, [Pass(state.populations)]
    brief, longer = (gradient_rounds.TEMPERING, gradient_rounds.LAST) if state.steered else (1, 1)
    while state.arrived and (calls := evaluator.remaining) >= state.move_calls:
        least = tuning.LEAST_PASS * len(state.populations)
        if target_cov is not None:
            so_far = estimate_of(context, passes)
            if so_far.cov <= min(target_cov, diagnostics.LARGEST_RELIABLE_COV):
                break
            calls = min(calls, max(int(context.growth(so_far.cov) * so_far.calls), least))
        if calls < least or (longer > 1 and calls < passes[-1].size / 2):
            *lower, last = passes[-1].populations
            passes[-1] = Pass((*lower, extended(context, last, calls, state.blurring(True))))
            continue
        shares = [brief if old.tilt.power < 1 else 1 for old in state.populations[:-1]] + [longer]
        first, *sizes = (int(calls * share // sum(shares)) for share in shares)
        populations = [drawn(context, state, first)]
        for old, size in zip(state.populations[1:], sizes, strict=True):
            alive = populations[-1].log_weight(old.tilt).isfinite().any()
            if alive and evaluator.remaining >= state.move_calls:
                child = seeded(context, populations[-1], old.tilt, size)
                child = extended(context, child, size, state.blurring(old is state.populations[-1]))
                populations[-1:] = replace(populations[-1], held=None), child
        if state.lessons is not None:  # the short pass is too rough to count
            passes, state = [], replace(state, lessons=None)
        passes.append(Pass(populations))
    return passes


def save(context: Context, state: LocalState) -> dict[str, Any]:
    return pack(state)


def load(context: Context, saved: dict[str, Any]) -> LocalState:
    return unpack(context, LocalState, saved)
