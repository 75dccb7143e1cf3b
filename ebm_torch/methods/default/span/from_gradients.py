"""A subspace from the model's gradients, found at the start and tested after each round."""

import torch

from ebm_torch.evaluation.gradient_check import CHECK_CALLS, check_gradients
from ebm_torch.evaluation.values import Gradients
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.route import Context, Handover
from ebm_torch.methods.default.span.moments import Moments, left_out, scaled
from ebm_torch.methods.default.span.scouts import hits_outside
from ebm_torch.methods.default.span.subspace import (
    MOST_AXES,
    MOST_EMULATED_AXES,
    SCOUT_SPREAD,
    Subspace,
    allows_subspace,
)
from ebm_torch.sampling.moves import standard_normal

_BATCH_SHARE, _BATCH = 0.03, (4, 12)  # of the budget, and in calls, for each look at the gradients
_BATCHES = 6  # enough to show `MOST_AXES` directions, and to test them on new calls
_SCOUT_EVERY, _SCOUT_WEIGHT = 3, 0.5  # far out, a gradient may show a mode, or only what is absurd
_SURVEYS = 2  # by scouts; the second tests what the first added
_FOLLOWED = 3  # of the scouts in the event, which are called again for their gradients
# Directions. In more, tangent planes beat an emulator of a kinked model. A span that is not exact
# must be smaller, since the tail tends to bring further directions.
_MOST_WITHOUT_DATA, _EXACT = (8, 16), 0.01
# About the log-likelihood's variance outside the span. Then 1 call in 50 counts, as with chains.
_LOST_WITH_DATA = 4.0
_LEAST_LOCAL = 500  # calls; with fewer, a poor subspace does better than chains on the model
_TESTED = 48  # gradients of a round that test the subspace
_REVISED_UNTIL = 0.5  # of the budget, so that new calls can measure the new emulator's error


def search(context: Context, route: str) -> tuple[Moments, Handover] | str | None:
    """Sets the ledger's subspace, if a small one will do, and names `route` or a better one.

    Returns:
        A warning instead if the gradients are wrong, and None if there are none to use.
    """
    if not context.problem.gradient or context.evaluator.remaining < 2 * CHECK_CALLS:
        return None
    if isinstance(found := _survey(context), str):
        return found
    (moments, lost), dim = found, context.problem.dim
    rank, made = moments.axes().shape[1], len(context.ledger)
    may_reduce = rank > 0 and allows_subspace(context.problem, context.options)
    tolerated = _LOST_WITH_DATA if context.problem.has_data else 1
    is_small = may_reduce and lost <= tolerated and rank <= _small_rank(context, lost)
    if not is_small and (_has_few_inputs(context) if rank else dim <= tuning.MOST_DENSE_INPUTS):
        return moments, Handover(route, first_design=made)
    if not is_small and (_may_move_locally(context) or not may_reduce):
        return moments, Handover("local")
    if (scouted := _scouted(context, moments)) is None:
        return moments, Handover(route if dim <= tuning.MOST_DENSE_INPUTS else "local")
    context.ledger.work_in(_subspace(context, scouted))
    return scouted, Handover("emulated", first_design=made)


def revised(
    context: Context, moments: Moments, is_rough: bool
) -> tuple[Moments, Subspace | Handover | None]:
    """After a round in the subspace: a better one, or a route that needs none, if either is due.

    Args:
        is_rough: Whether the emulator in the subspace is.
    """
    evaluator, ledger = context.evaluator, context.ledger
    assert ledger.latest is not None and ledger.subspace is not None
    rows = scaled(*ledger.latest, ledger.calls.log_likelihood.max())
    rows, ledger.latest = rows[:: len(rows) // _TESTED + 1], None
    lost, moments = left_out(rows, ledger.subspace.axes), moments.added(rows)
    if evaluator.calls >= _REVISED_UNTIL * evaluator.stage_budget:
        return moments, None
    is_poor = lost > 1 or is_rough
    is_large = moments.axes().shape[1] > _small_rank(context, 1.0)
    if is_poor and is_large and not _has_few_inputs(context) and _may_move_locally(context):
        return moments, Handover("local")
    return moments, None if lost <= 1 else _subspace(context, moments)


def _survey(context: Context) -> tuple[Moments, float] | str:
    """Batches of gradients, until one lies in the span of those before, and what it left out."""
    problem, evaluator, ledger = context.problem, context.evaluator, context.ledger
    size = min(max(round(_BATCH_SHARE * evaluator.stages[0]), _BATCH[0]), _BATCH[1])
    size, moments = min(size, evaluator.remaining - CHECK_CALLS), _reused(context)
    is_scout = torch.arange(1, size + 1, device=context.device) % _SCOUT_EVERY == 0
    is_scout &= not problem.has_data  # with data, the posterior comes first
    # Scouts need a few batches to come upon another way of failing, if the budget allows.
    fewest = _BATCHES // 2 if size == _BATCH[1] and not problem.has_data else 0
    for batch in range(_BATCHES):
        u = standard_normal(context.generator, (size, problem.dim), context.device)
        u[is_scout] *= SCOUT_SPREAD
        calls, gradients = ledger.with_gradients(u, outputs=True)
        if not batch and (
            warning := check_gradients(problem, ledger, calls, gradients, context.generator)
        ):
            return warning
        rows = scaled(calls, gradients, ledger.calls.log_likelihood.max())
        rows[is_scout] *= _SCOUT_WEIGHT
        lost = left_out(rows[~is_scout], moments.axes()[:, : _most_axes(context)])
        moments = moments.added(rows)
        rank = moments.axes().shape[1]
        is_known = lost <= 1 and rank > 0 and batch >= fewest
        is_costly = evaluator.calls + size > tuning.LARGEST_FIRST_DESIGN * evaluator.stage_budget
        if is_known or is_costly or rank > _small_rank(context, 0.0):
            break
    return moments, lost


def _small_rank(context: Context, lost: float) -> int:
    """The most directions that are worth a subspace, if it leaves out so much."""
    most = MOST_EMULATED_AXES if context.problem.has_data else _MOST_WITHOUT_DATA[lost < _EXACT]
    return min(most, context.problem.dim // 2) if _has_few_inputs(context) else most


def _most_axes(context: Context) -> int:
    """Chains spend thousands of calls on precise data, so an emulator then wins in more."""
    return MOST_EMULATED_AXES if context.problem.has_data else MOST_AXES


def _has_few_inputs(context: Context) -> bool:
    """Whether the usual route, in all inputs, does better than gradient moves."""
    problem = context.problem
    return problem.dim <= (tuning.WELL_EMULATED_INPUTS if problem.has_data else 2 * MOST_AXES)


def _scouted(context: Context, moments: Moments) -> Moments | None:
    """With the gradients of scouts in the event, or None if a way of failing stays outside."""
    for _ in range(_SURVEYS):
        if not len(hits := hits_outside(context, _subspace(context, moments))[:_FOLLOWED]):
            return moments
        rank, found = moments.axes().shape[1], context.ledger.with_gradients(hits)
        moments = moments.added(scaled(*found, found[0].log_likelihood.max()))
        if not rank < moments.axes().shape[1] <= MOST_AXES:
            break
    return None


def _subspace(context: Context, moments: Moments) -> Subspace:
    return Subspace.of(context.problem, moments.axes()[:, : _most_axes(context)])


def _reused(context: Context) -> Moments:
    """Of the quantity's gradients in earlier runs. Those of the data may be for other data."""
    none = context.ledger.whole[:0]
    if (reused := context.evaluator.reused_gradients) is None:
        return Moments(none.u, 0)
    return Moments(none.u, 0).added(scaled(none, Gradients(reused[1].score), none.score))


def _may_move_locally(context: Context) -> bool:
    options = context.options
    chosen = options.emulator in (None, "auto") and options.local_move != "none"
    return chosen and context.evaluator.remaining >= _LEAST_LOCAL
