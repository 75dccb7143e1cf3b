"""The emulated route's rounds: call the model, refit the emulators, move the chains, train V."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ebm_torch.emulators import Emulator, GPEmulator, make_emulator, storage
from ebm_torch.emulators.learning import excess, learn
from ebm_torch.emulators.surrogate import Surrogate
from ebm_torch.methods.base import Round
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.cache import pack, unpack
from ebm_torch.methods.default.choice import may_take_shortcut
from ebm_torch.methods.default.emulated import design
from ebm_torch.methods.default.emulated.ascent import Ascent, climb
from ebm_torch.methods.default.emulated.conclusion import conclude
from ebm_torch.methods.default.emulated.leads import credited, followed_leads
from ebm_torch.methods.default.route import Context, Finding, Handover, Moves
from ebm_torch.methods.default.span.subspace import Subspace
from ebm_torch.results import diagnostics

# Errors by which the event lies beyond the emulator's: 1 call in 100 would hit it.
_USELESS_ERROR = 2.3
_USELESS_POWER = 0.15  # of the likelihood; the correcting calls could not make up the rest
_ROUGH = 0.3  # of the event; an emulator that is unsure of more ends no better than the planes
# A variance of the log-likelihood's error, after so many rounds, at which the shortcut does better.
_ROUGH_LIKELIHOOD, _ROUNDS_TO_SETTLE = 2.0, 3
_USELESS_ROUNDS = 2  # in a row for each emulator; in one, the calls may only mend a false mode
_TRIED_SHARE = 0.4  # of the training calls, before an emulator is given up
_EMULATOR_SHARE = 0.65  # of the calls at most; the rest is enough to correct it to a few per cent
_LEAST_PLANNED, _PLANNED_PER_INPUT = 200, 100  # calls with target_cov, for each emulator to settle
_PLANE_PER_INPUT, _PLANE_SPARE = 1.5, 6  # calls for a linear fit, with some left to judge it by
# After the first; each lets the calls follow what the last one showed. There are fewer where the
# calls will fill a Gaussian process, since each fit is then slow and each round large.
_EMULATOR_ROUNDS = (9, 7)
_MOST_ROUNDS = 20  # with the correcting batches, workers then wait for one another about 25 times
_LEAST_EMULATED_ROUND = 3  # calls: one each for the threshold, the uncertain and the rest
_EMULATED_CHAINS = (256, 384)  # they start afresh each round, so a mode that they lose comes back
_CHAINS_PER_CALL = 0.1  # of the budget: a few states in each stage for each call of a round
_FINAL_CHAINS = 768  # for the estimate: a mode with 1 % of the probability holds about eight
_FIRST_DESIGN_LEVEL = 2.0  # in s, before anything is known: the first design reaches about this far
_TRUSTED_CLIMB = 3.5  # in s, each round; farther out an emulator is only a guess
_HOPELESS_ERROR = 2 * _USELESS_ERROR  # errors; a level that needs so many is not raised further
_STEIN_STATES = 64  # more would be relatives, and reject a V that is good enough to sample under
_SETTLED_VARIANCE = 0.1  # of the log-likelihood's error; it adds this to each call's variance
_NEGLIGIBLE_ERROR = 0.03  # of both together; further training would gain less than its calls do
# Calls, of which a dozen far ones would show any mode as near as the event.
_ENOUGH_TO_EXPLORE = 300
_AT_THRESHOLD = 3  # at least one call in so many lies on the threshold, and those come first
_ENOUGH_SOUGHT = 130  # calls, of which 100 are scouts: they miss a mode at the level one time in 60
_SOUGHT_BY = 0.5  # of the calls; from there the Stein test may end a search that is unfinished
_USUALLY_SOUGHT = 0.25  # what a call of an ordinary round counts for in that


@dataclass(frozen=True)
class EmulatedState:
    """What is known after a round.

    Attributes:
        planned: The calls that this route plans with, and `first_call` the count when it began.
        points: Where the next round calls the model.
        needed_error, unit, misclassified: Those of the last `Ascent`.
        useless_rounds: Rounds in a row after which the emulator was of no use.
        stalls: Rounds in a row in which the level did not rise, though short of the event.
        sought: Calls that looked for other ways of failing. `seeking` if most of `points` do.
        credit: How well the emulator has foreseen which scouts fail: see `leads.credited`.
    """

    planned: int
    first_call: int
    points: Tensor
    rounds: int = 0
    surrogate: Surrogate | None = None
    bias: Bias | None = None
    needed_error: float = 0.0
    unit: float = 1.0
    misclassified: float = 1.0
    useless_rounds: int = 0
    stalls: int = 0
    sought: float = 0.0
    seeking: bool = False
    credit: int = 0


def start(context: Context, handover: Handover) -> EmulatedState:
    evaluator, problem = context.evaluator, context.problem
    capacity = (_template(context) or Emulator).capacity
    most = int(capacity / _EMULATOR_SHARE)
    if context.target_cov is not None:  # the budget is then only a cap, and says little of the need
        needed = _PLANNED_PER_INPUT * context.dim * (1 + problem.has_data)
        most = min(most, max(_LEAST_PLANNED, needed))
    # Where calls are plenty, earlier ones need not shorten the training.
    made = handover.first_design * (evaluator.remaining + handover.first_design <= most)
    planned = min(evaluator.remaining + made, most)
    for_a_plane = _PLANE_PER_INPUT * context.dim + _PLANE_SPARE
    for_a_plane = min(for_a_plane, tuning.LARGEST_FIRST_DESIGN * planned)
    size = math.ceil(max(tuning.FIRST_DESIGN_SHARE * planned, for_a_plane))
    known = context.known_calls()
    size -= int((known.possible | known.impossible).sum())
    return EmulatedState(
        planned, evaluator.calls - made, design.first_points(context, max(size, 0))
    )


def exhausted(context: Context, state: EmulatedState) -> bool:
    if state.bias is None:
        return False
    if (
        not len(state.points)
        or not context.evaluator.remaining
        or state.bias.level > tuning.HIGHEST_LEVEL
    ):
        return True
    share = max(_EMULATOR_SHARE, context.options.training_share)
    return (
        _found_event(context, state)
        and _spent(context, state) + len(state.points) / 2 / state.planned >= share
    )


def successor(context: Context, state: EmulatedState) -> Handover | None:
    """Gives up an emulator that learns too little, if the run chose it and calls are left."""
    useless = state.useless_rounds >= _USELESS_ROUNDS * (1 + context.problem.has_data)
    tried = _spent(context, state) >= _TRIED_SHARE * _EMULATOR_SHARE
    allowed = context.options.emulator == "auto" and context.options.local_move != "none"
    enough = context.evaluator.remaining >= tuning.EMULATED_BELOW
    rough = state.surrogate and state.surrogate.likelihood_variance > _ROUGH_LIKELIHOOD
    beaten = rough and state.rounds >= _ROUNDS_TO_SETTLE and may_take_shortcut(context)
    return Handover("local") if allowed and (beaten or (useless and tried and enough)) else None


def is_rough(context: Context, state: EmulatedState) -> bool:
    """Whether tangent planes would do as well. With data there are none."""
    return state.misclassified > _ROUGH and not context.problem.has_data


@torch.no_grad()
def move(context: Context, state: EmulatedState) -> Moves[EmulatedState]:
    points, before = state.points[: context.evaluator.remaining], state.bias
    is_tested = state.surrogate is not None
    errors = _call(context, state.surrogate, points)
    level = before.level if before else _FIRST_DESIGN_LEVEL
    if state.surrogate is not None and state.rounds > 1:  # the first scouts surprise any emulator
        credit = credited(context, state.surrogate, state.credit, len(points), level, state.unit)
        state = replace(state, credit=credit)
    calls = context.ledger.known
    surrogate = learn(
        calls,
        state.surrogate,
        problem=context.problem,
        states=context.states(),
        template=_template(context),
        generator=context.generator,
        fresh=len(points),
        is_noisy=context.ledger.subspace is not None,
        level=level,
        unit=state.unit,
    )

    ascent = Ascent.start(context, surrogate, _chain_count(context, state))
    ascent = ascent.under(context, before) if before else ascent
    # Levels that only a wrong emulator reaches are not worth the climb.
    highest = level + _TRUSTED_CLIMB * (state.needed_error < _HOPELESS_ERROR)
    ascent, bias, kl = yield from climb(context, ascent, highest)
    last = ascent.stages[-1]
    stalled = not bias.arrived and bias.level < level + tuning.SETTLED_CHANGE
    useless = ascent.needed_error > _USELESS_ERROR or surrogate.power < _USELESS_POWER
    state = replace(
        state,
        rounds=state.rounds + 1,
        surrogate=surrogate,
        bias=bias,
        sought=state.sought + len(points) * (1 if state.seeking else _USUALLY_SOUGHT),
        needed_error=ascent.needed_error,
        unit=ascent.unit,
        misclassified=ascent.misclassified,
        useless_rounds=(state.useless_rounds + 1) * useless,
        stalls=(state.stalls + 1) * stalled,
    )
    size, leads = _round_size(context, state), followed_leads(context, ascent)
    # Once the known event is settled, calls are better spent on looking for another part of it.
    seeking = not context.problem.has_data and state.sought < _ENOUGH_SOUGHT
    settled = ascent.misclassified < tuning.SETTLED_SHARE and _found_event(context, state)
    seeking &= settled or bool(_unsought(context, state))
    precise = ascent.misclassified + surrogate.likelihood_variance < _NEGLIGIBLE_ERROR
    if precise and settled and not len(leads):  # the next calls only check it, in whatever order
        size = max(size, min(2 * size, _still_to_check(context, state, seeking)))
    points = design.next_points(context, ascent, bias.level, state.stalls, leads, size, seeking)

    # The Stein test gets the emulator's values plus the errors that the model has just shown, so
    # it passes only if V fits and the emulator does too.
    tested = last.chains.u[:: len(last.chains) // _STEIN_STATES, :-1]
    margin, error, _ = surrogate.predict(tested)
    errors = errors[torch.arange(len(tested), device=context.device) % len(errors)]
    states = bias.coordinate(surrogate.score(margin + error * errors))
    precise &= len(calls) >= _ENOUGH_TO_EXPLORE
    testable = (
        before is not None
        and is_tested
        and abs(bias.level - before.level) < tuning.SETTLED_CHANGE
        and settled
        and (precise or len(calls) >= context.options.training_share * state.planned)
        and surrogate.likelihood_variance < _SETTLED_VARIANCE
        and not len(leads)
        and not (seeking and context.target_cov is None and _spent(context, state) < _SOUGHT_BY)
    )
    done = Round(kl, last.acceptance, bias.tail_estimate(), states, bias.reference, testable)
    return replace(state, points=points, seeking=seeking), done


@torch.no_grad()
def finish(
    context: Context, state: EmulatedState, history: dict[str, list[float]], stopped_by: str
) -> Finding:
    if state.surrogate is None:  # stopped just after a hand-over, or a change of subspace
        state = _without_training(move(context, state))
    assert state.surrogate is not None and state.bias is not None
    if context.problem.has_data and state.surrogate.data is None:
        possible = int(context.known_calls().possible.sum())
        raise diagnostics.zero_likelihood(context.evaluator.calls, possible)
    chains = max(_FINAL_CHAINS, _chain_count(context, state))
    ascent = Ascent.start(context, state.surrogate, chains)
    ascent = ascent.under(context, state.bias)
    trace = state.bias.trace(
        history, stopped_by, state.surrogate.score(ascent.stages[-1].chains.score)
    )
    finding = conclude(context, ascent, state.bias.arrived, state.credit, trace)
    if (flat := _unsought(context, state)) and finding.probability:
        return replace(finding, warnings=[*finding.warnings, diagnostics.flat_margin(flat)])
    return finding


def turned(context: Context, state: EmulatedState, subspace: Subspace) -> EmulatedState:
    """Goes over to another subspace, in which the emulators start afresh. V stays."""
    assert context.ledger.subspace is not None
    points = subspace.project(context.ledger.subspace.lift(state.points, context.generator))
    context.ledger.work_in(subspace)
    return replace(state, points=points, surrogate=None)


def _unsought(context: Context, state: EmulatedState) -> list[int]:
    """Margins that never moved, unless enough scouts have shown that they do not matter."""
    if state.sought >= _ENOUGH_SOUGHT:
        return []
    return context.known_calls().flat_margins(context.problem)


def _without_training(moves: Moves[EmulatedState]) -> EmulatedState:
    try:
        while True:
            next(moves)
    except StopIteration as end:
        return end.value[0]


def _template(context: Context) -> Emulator | None:
    choice = context.options.emulator
    return None if choice == "auto" else make_emulator(choice)


def _chain_count(context: Context, state: EmulatedState) -> int:
    least, most = _EMULATED_CHAINS
    wanted = round(_CHAINS_PER_CALL * state.planned)
    return max(context.options.chains or 0, min(max(wanted, least), most))


def _spent(context: Context, state: EmulatedState) -> float:
    return (context.evaluator.calls - state.first_call) / state.planned


def _found_event(context: Context, state: EmulatedState) -> bool:
    """Whether both the chains and a call that can fit the data have got there."""
    arrived = state.bias is not None and state.bias.arrived
    return arrived and len(context.known_calls().hits(context.problem)) > 0


def _round_size(context: Context, state: EmulatedState) -> int:
    """Even rounds. A search that outlasts them shares out the rest of the budget."""
    rounds = _EMULATOR_ROUNDS[state.planned > GPEmulator.capacity]
    share = (_EMULATOR_SHARE - tuning.FIRST_DESIGN_SHARE) / rounds
    size = max(share * state.planned, _LEAST_EMULATED_ROUND)
    remaining = context.evaluator.remaining
    if state.rounds > rounds:
        size = max(size, remaining / max(_MOST_ROUNDS - state.rounds, 1))
    return min(round(size), remaining)


def _still_to_check(context: Context, state: EmulatedState, seeking: bool) -> int:
    """The calls after which the Stein test may end the training of a precise emulator."""
    least = min(_ENOUGH_TO_EXPLORE, context.options.training_share * state.planned)
    calls = least - len(context.ledger.known)
    if seeking:
        by_share = (_SOUGHT_BY - _spent(context, state)) * state.planned
        calls = max(calls, min(by_share, _ENOUGH_SOUGHT - state.sought))
    return min(math.ceil(calls), context.evaluator.remaining)


def _call(context: Context, surrogate: Surrogate | None, points: Tensor) -> Tensor:
    """Calls the model. Returns the emulator's misses at the threshold, in its standard errors."""
    values = context.ledger(points) if len(points) else None
    if surrogate is None or values is None:
        return points.new_zeros(1)
    near = -(-len(points) // _AT_THRESHOLD)
    margin, error, _ = surrogate.predict(points[:near])
    known = excess(context.problem, context.ledger.known)
    guess = torch.zeros_like(known[:, 0])
    guess[-len(points) :][:near] = margin
    true = surrogate.true_margin(known, guess)[-len(points) :][:near]
    return ((true - margin) / error).nan_to_num()


def save(context: Context, state: EmulatedState) -> dict[str, Any]:
    surrogate = state.surrogate and storage.saved(state.surrogate)
    return pack(replace(state, surrogate=None)) | {"surrogate": surrogate}


def load(context: Context, saved: dict[str, Any]) -> EmulatedState:
    state = unpack(context, EmulatedState, saved | {"surrogate": None})
    arguments = (
        context.problem,
        context.states(),
        context.dim,
        _template(context),
        context.generator,
    )
    return replace(
        state, surrogate=saved["surrogate"] and storage.restored(saved["surrogate"], *arguments)
    )
