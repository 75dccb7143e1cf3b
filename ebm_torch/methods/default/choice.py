"""Which route a run takes. The choice never depends on the clock, so a seed fixes it."""

from ebm_torch.emulators.states import MOST_DISCRETE, MOST_UNORDERED
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.route import Context
from ebm_torch.model.problem import Problem

_DIRECT_PER_INPUT = 80  # calls; with fewer, a mixture cannot learn a curved event or several modes
_DISCRETE_EMULATED_BELOW = 1000  # with many discrete inputs, as in a network, tables win sooner
_MOST_RESIDUALS = 16  # each has a gradient of its own, to be computed in every call


def first_route(context: Context) -> str:
    """Emulated for few calls, classes or several margins; else direct, or as the user chose."""
    problem, calls = context.problem, context.evaluator.stages[0]
    if not may_emulate(context):
        return "direct" if context.options.emulator in (None, "auto") else "emulated"
    if sum(problem.prior.discrete) > MOST_DISCRETE:
        return "emulated" if calls < _DISCRETE_EMULATED_BELOW else "direct"
    classes = any(len(values) > 2 for _, values in problem.prior.states(MOST_UNORDERED).values())
    if classes and not all(problem.prior.discrete):  # each class may fail in a way of its own
        return "emulated"
    few = max(tuning.EMULATED_BELOW, _DIRECT_PER_INPUT * problem.dim)
    few = few if problem.dim <= tuning.WELL_EMULATED_INPUTS else tuning.EMULATED_BELOW
    return "emulated" if calls < few or problem.system is not None else "direct"


def may_emulate(context: Context) -> bool:
    """Whether the run is free to take an emulator, and one can cope with the inputs."""
    return context.options.emulator == "auto" and context.problem.dim <= tuning.MOST_DENSE_INPUTS


def has_few_residuals(problem: Problem) -> bool:
    return 0 < (problem.residual_size or 0) <= _MOST_RESIDUALS and problem.system is None


def may_take_shortcut(context: Context) -> bool:
    """Whether the local route has what a network needs to take it from posterior to event."""
    enough = context.evaluator.remaining >= tuning.LEAST_SHORTCUT_CALLS
    return enough and context.ledger.has_gradients and has_few_residuals(context.problem)
