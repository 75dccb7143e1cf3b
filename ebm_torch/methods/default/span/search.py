"""Looks for a subspace before the first round, and revises it as the calls move to the event."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ebm_torch.emulators.surrogate import Surrogate
from ebm_torch.errors import Doubt
from ebm_torch.evaluation.gradient_check import CHECK_CALLS, check_gradients
from ebm_torch.evaluation.values import Calls, Gradients
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.choice import first_route
from ebm_torch.methods.default.route import Context, Handover
from ebm_torch.methods.default.span.from_calls import ranked_outputs, slopes, unexplained_outputs
from ebm_torch.methods.default.span.from_gradients import Moments, left_out, scaled
from ebm_torch.methods.default.span.subspace import Subspace
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.moves import standard_normal

MOST_AXES = 32  # from gradients; in more, an emulator needs more calls than gradient moves do
_BATCH_SHARE, _BATCH = 0.03, (4, 12)  # of the budget, and in calls, for each look at the gradients
_BATCHES = 6  # enough to show `MOST_AXES` directions, and to test them on new calls
_WIDE = 2.5  # the spread of a scout: one in 25 crosses a given plane at a typical level
_WIDE_EVERY, _WIDE_WEIGHT = 3, 0.5  # far out, a gradient may show a mode, or only what is absurd
_LEAST_LOCAL = 500  # calls; with fewer, a poor subspace does better than chains on the model
_WATCHED = 48  # gradients of a round that test the subspace
_REVISED_UNTIL = 0.55  # of the budget, so that new calls can measure the new emulator's error
_FAR_TOO_SMALL = 5.0  # times what may be left out, at which gradient moves serve better
_CALLS_PER_MODE, _MODES = 60, (8, 100)  # of a field; the slopes stand for the rest
_FIELD_DECAY = 0.9  # over the last quarter of the leading modes; independent inputs have none
_CALLS_PER_SLOPE = 1.35  # for each input, to fit a plane and to judge it
_LARGEST_DESIGN = 0.45  # of the budget; more would leave too few calls to follow what it shows
_REFIT_GROWTH = 1.3  # of the calls, after which the slopes of what is unexplained are fitted again
_WORTH_AN_AXIS = 0.2  # of an output's variance; for less, it does not pay to start emulators afresh
_LINEAR = 0.8  # of the quantity's variance; a plane that explains less is no use as a subspace
_SCOUTS = 100  # they miss a second way of failing one time in 60
_NEW_AXIS = 0.01  # of a unit slope; with less outside the other axes, it needs none of its own


@dataclass(frozen=True)
class Span:
    """What the search has found.

    Attributes:
        moments: Of the gradients, if the model has any and they are right.
        modes, shares: Otherwise a field's leading modes, and their variances.
        fitted_to: The calls that there were when the slopes were last fitted.
        doubt: The text and the code of a warning that the gradients are wrong.
    """

    moments: Moments | None = None
    modes: Tensor | None = None
    shares: Tensor | None = None
    fitted_to: int = 0
    doubt: tuple[str, str] | None = None


def search(context: Context) -> tuple[Span, Handover]:
    """Sets the ledger's subspace, if there is a useful one, and names the route to take."""
    span, options, dim = Span(), context.options, context.problem.dim
    may_reduce = options.emulator is not None and sum(context.problem.prior.discrete) <= MOST_AXES
    if context.problem.gradient and context.evaluator.remaining > 2 * CHECK_CALLS:
        span, is_closed = _gradient_survey(context)
        if span.moments is not None:
            return span, _with_gradients(context, span.moments, is_closed, may_reduce)

    # A user's own choice of emulator stands as long as it can cope with the inputs.
    is_wide = dim > (tuning.MOST_DENSE_INPUTS if options.emulator == "auto" else tuning.MOST_INPUTS)
    route = first_route(context)
    slow = options.emulator == "auto" and (context.problem.has_data or route == "emulated")
    if may_reduce and (is_wide or (slow and dim > tuning.WELL_EMULATED_INPUTS)):
        modes, shares = _field_modes(context)
        if is_wide or len(shares):
            handover = _along_slopes(context, modes, shares)
            return replace(
                span, modes=modes, shares=shares, fitted_to=len(context.ledger)
            ), handover
    return span, Handover("local" if is_wide else route)


def revised(
    context: Context, span: Span, surrogate: Surrogate
) -> tuple[Span, Subspace | Handover | None]:
    """After a round in the subspace: a better one, or a route that needs none, if either is due."""
    evaluator, ledger = context.evaluator, context.ledger
    assert ledger.subspace is not None
    in_time = evaluator.calls < _REVISED_UNTIL * evaluator.stage_budget
    if span.moments is not None and ledger.latest is not None:
        rows = _scaled(context, *ledger.latest)
        rows, ledger.latest = rows[:: len(rows) // _WATCHED + 1], None
        lost, moments = left_out(rows, ledger.subspace.axes), span.moments.added(rows)
        span, axes = replace(span, moments=moments), moments.axes()
        if lost > _FAR_TOO_SMALL and axes.shape[1] > MOST_AXES and _may_move_locally(context):
            return span, Handover("local")
        return span, _subspace(context, axes[:, :MOST_AXES]) if lost > 1 and in_time else None
    if span.modes is None or span.shares is None or not in_time:
        return span, None
    if len(ledger) < _REFIT_GROWTH * span.fitted_to:
        return span, None
    misses = unexplained_outputs(surrogate, ledger.calls)
    found, explained = slopes(ledger.whole.u, misses, span.modes, span.shares)
    span, found = replace(span, fitted_to=len(ledger)), found[:, explained > _WORTH_AN_AXIS]
    return span, _subspace(context, ledger.subspace.axes, found) if found.shape[1] else None


def _gradient_survey(context: Context) -> tuple[Span, bool]:
    """Batches of gradients, until one lies in the span of those before. Says whether one did."""
    problem, evaluator, generator = context.problem, context.evaluator, context.generator
    size = min(max(round(_BATCH_SHARE * evaluator.stages[0]), _BATCH[0]), _BATCH[1])
    moments = Moments(context.ledger.whole.u[:0], 0)
    if evaluator.reused_gradients is not None:
        score = evaluator.reused_gradients[1].score
        moments = moments.added(scaled(context.ledger.whole, Gradients(score), score[:0]))
    for batch in range(_BATCHES):
        u = standard_normal(generator, (size, problem.dim), context.device)
        is_scout = torch.arange(1, size + 1, device=u.device) % _WIDE_EVERY == 0
        is_scout &= not problem.has_data  # with data, the posterior comes first
        u[is_scout] *= _WIDE
        calls, gradients = context.ledger.with_gradients(u, outputs=True)
        if not batch and (
            doubt := check_gradients(problem, context.ledger, calls, gradients, generator)
        ):
            return Span(doubt=(str(doubt), Doubt(doubt).code)), False
        rows = _scaled(context, calls, gradients)
        rows[is_scout] *= _WIDE_WEIGHT
        is_closed = left_out(rows[~is_scout], moments.axes()[:, :MOST_AXES]) <= 1
        moments = moments.added(rows)
        rank = moments.axes().shape[1]
        # Scouts need a few batches to come upon another way of failing.
        is_due = 2 * batch >= _BATCHES or problem.has_data or size < _BATCH[1]
        if (
            (is_closed and rank and is_due)
            or 2 * rank > problem.dim
            or (rank > MOST_AXES and not is_closed)
        ):
            break
        if evaluator.remaining < evaluator.stage_budget / 2 + size:
            break
    return Span(moments), is_closed


def _with_gradients(
    context: Context, moments: Moments, is_closed: bool, may_reduce: bool
) -> Handover:
    axes, dim = moments.axes()[:, :MOST_AXES], context.problem.dim
    if not axes.shape[1] and dim <= tuning.MOST_DENSE_INPUTS:  # all was flat
        return Handover(first_route(context))
    if dim <= 2 * MOST_AXES and not (may_reduce and is_closed and 2 * axes.shape[1] <= dim):
        return Handover(first_route(context))
    if not (may_reduce and axes.shape[1]) or (not is_closed and _may_move_locally(context)):
        return Handover("local")
    context.ledger.work_in(_subspace(context, axes))
    return Handover("emulated")


def _field_modes(context: Context) -> tuple[Tensor, Tensor]:
    """The leading modes and their variances, with all scalar inputs. None if there is no field."""
    modes, shares = context.problem.prior.leading_modes(_MODES[1])
    count = max(context.evaluator.stages[0] // _CALLS_PER_MODE, _MODES[0]) + int(
        (shares == 1).sum()
    )
    count *= bool(shares[-1] < _FIELD_DECAY * shares[-len(shares) // 4])
    return modes[:, :count].to(context.device), shares[:count].to(context.device)


def _along_slopes(context: Context, modes: Tensor, shares: Tensor) -> Handover:
    """Adds a first design's slopes to the modes. With no modes, the model must be nearly linear."""
    ledger, generator, dim = context.ledger, context.generator, context.problem.dim
    remaining, is_field, first = context.evaluator.remaining, len(shares) > 0, len(ledger)
    count = math.ceil(_CALLS_PER_SLOPE * dim)
    if count + _SCOUTS > _LARGEST_DESIGN * remaining:
        if not is_field:
            return Handover("local")
        count = max(math.ceil(tuning.FIRST_DESIGN_SHARE * remaining), 2)
    calls = ledger(standard_normal(generator, (count, dim), context.device))
    found, explained = slopes(calls.u, ranked_outputs(calls), modes, shares)
    subspace = _subspace(context, modes, found[:, explained > _WORTH_AN_AXIS])
    if is_field or (explained[0] > _LINEAR and not _fails_across(context, subspace)):
        ledger.work_in(subspace)
        return Handover("emulated")
    prior = Proposal.of(Mixture.spherical(dim, 1.0, context.device))
    return Handover("local", first_draws=(prior, first + torch.arange(count, device=found.device)))


def _fails_across(context: Context, subspace: Subspace) -> bool:
    """Whether scouts find the event far outside the subspace. Data might rule out what they find."""
    if context.problem.has_data:
        return False
    across = subspace.lift(
        subspace.axes.new_zeros(_SCOUTS, subspace.axes.shape[1]), context.generator
    )
    return bool(context.ledger(_WIDE * across).score.max() >= context.problem.level)


def _subspace(context: Context, *blocks: Tensor) -> Subspace:
    """An axis for each discrete input, which has no slope, and then for each new direction."""
    discrete = torch.tensor(context.problem.prior.discrete, device=context.device).nonzero().T
    axes = blocks[0].new_zeros(len(blocks[0]), discrete.shape[1]).scatter_(0, discrete, 1.0)
    for direction in normalize(torch.cat(blocks, 1), dim=0, eps=1e-300).T:
        if (rest := direction - axes @ (direction @ axes)).norm() > _NEW_AXIS:
            rest = rest - axes @ (rest @ axes)  # once more, against rounding
            axes = torch.cat([axes, normalize(rest, dim=0)[:, None]], 1)
    return Subspace(axes)


def _scaled(context: Context, calls: Calls, gradients: Gradients) -> Tensor:
    return scaled(calls, gradients, context.ledger.calls.log_likelihood.max())


def _may_move_locally(context: Context) -> bool:
    options = context.options
    chosen = options.emulator in (None, "auto") and options.local_move != "none"
    return chosen and context.evaluator.remaining >= _LEAST_LOCAL
