"""Looks for ways of failing outside a subspace, such as a jump or a crash that has no slope."""

from torch import Tensor

from ebm_torch.methods.default.route import Context
from ebm_torch.methods.default.span.subspace import SCOUT_SPREAD, Subspace

_MOST_SCOUTS = 100  # they miss such a way of failing one time in 60
_SHARE = 0.08  # of the calls left; it costs 4 % in error


def hits_outside(context: Context, subspace: Subspace) -> Tensor:
    """Points in the event that have the subspace's coordinates at zero, and the rest far out.

    With data nothing is tried, since they might rule out what is found. Nor is it for a common
    event, to which a rare way of failing adds nothing.
    """
    count = min(_MOST_SCOUTS, int(_SHARE * context.evaluator.remaining))
    is_common = context.ledger.calls.score.median() >= context.problem.level
    if context.problem.has_data or is_common or not count:
        return subspace.axes.T[:0]
    origin = subspace.axes.new_zeros(count, subspace.axes.shape[1])
    scouts = context.ledger(SCOUT_SPREAD * subspace.lift(origin, context.generator))
    return scouts.u[scouts.score >= context.problem.level]
