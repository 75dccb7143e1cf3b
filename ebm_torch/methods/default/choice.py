"""Which route a run takes. The choice never depends on the clock, so a seed fixes it."""

from typing import Any

from ebm_torch.methods.default.emulated import tuning
from ebm_torch.methods.default.route import Context


def first_route(context: Context) -> str:
    """Emulated for few calls or several margins, and else direct, unless the user has chosen."""
    emulator, problem, calls = (
        context.options.emulator,
        context.problem,
        context.evaluator.stages[0],
    )
    if emulator != "auto":
        return "direct" if emulator is None else "emulated"
    if problem.dim > tuning.MOST_EMULATED_INPUTS:
        return "direct"
    if any(problem.prior.discrete):
        return "emulated" if calls < tuning.DISCRETE_EMULATED_BELOW else "direct"
    return "emulated" if calls < tuning.EMULATED_BELOW or problem.system is not None else "direct"


def handover(context: Context, route_name: str, state: Any) -> str | None:
    """Emulated, if the direct route's second round finds that the data are far from linear.

    None leaves the matter to the route's own `successor`.
    """
    if (
        route_name != "direct"
        or context.options.emulator != "auto"
        or first_route(context) != "direct"
    ):
        return None
    search = state.search
    if len(search.archive.batches) != 2 or context.problem.dim > tuning.MOST_EMULATED_INPUTS:
        return None
    if len(context.ledger) > context.evaluator.stages[0] / 4:  # the emulated route has had its turn
        return None
    model = search.bulk.model
    return "emulated" if model is not None and model.error > tuning.NONLINEAR_ERROR else None
