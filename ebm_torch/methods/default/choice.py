"""Which route a run takes. The choice never depends on the clock, so a seed fixes it."""

from typing import Any

from ebm_torch.methods.default import tuning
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
    free = context.options.emulator == "auto" and context.problem.dim <= tuning.MOST_EMULATED_INPUTS
    if route_name != "direct" or not free or len(state.search.archive.batches) != 2:
        return None
    model = state.search.bulk.model
    return "emulated" if model is not None and model.error > tuning.NONLINEAR_ERROR else None
