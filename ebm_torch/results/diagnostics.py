"""The catalogue of warnings. Each names a cause and what to do about it.

A function's name is its warning's code. Programs rely on codes, so none may be renamed.
"""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import ParamSpec

from ebm_torch.errors import CodedWarning

LARGEST_RELIABLE_COV = 0.5  # of chains; beyond it, error bars from the run are themselves noise

# Every code, with how its text begins in stored results that have no codes (formats 1 and 2).
CODES: dict[str, tuple[str, ...]] = {
    "unknown": (),
    "other_forward_model": ("The calls in ",),  # worded in evaluation/, which cannot import this
    "wrong_gradient": (),  # likewise
}

_P = ParamSpec("_P")
_MOST_LISTED = 8
_CHECK_FIT = "Raise the budget, and check that the model can fit the data within the stated noise."
_SMOOTHER = "Raise the budget, or use a quantity that changes smoothly."
_ONE_BY_ONE = "Raise the budget, or estimate each way of failing by itself."
_RUN_AGAIN = "Run again with these inputs; reuse= saves calls."


def _entry(*openings: str) -> Callable[[Callable[_P, str]], Callable[_P, str]]:
    def register(text: Callable[_P, str]) -> Callable[_P, str]:
        CODES[text.__name__] = openings
        return wraps(text)(lambda *args, **named: CodedWarning(text(*args, **named), text.__name__))

    return register


def stored_code(text: str) -> str:
    """The code of a warning that was stored without one."""
    return next((code for code, openings in CODES.items() if text.startswith(openings)), "unknown")


def with_advice(warning: str, advice: str) -> str:
    """The warning, followed by what holds for one method only."""
    return CodedWarning(f"{warning} {advice}", CodedWarning(warning).code)


def zero_likelihood(calls: int, possible: int = 0) -> ValueError:
    return ValueError(
        f"The likelihood is zero at all{f' but {possible} of the' * bool(possible)} {calls:,} "
        "points tried: log_likelihood is -inf, or could not be computed. Check the data's units "
        "and noise, and that the inputs' distributions allow them. Compute the logarithm "
        "directly, not as the log of a density that underflows."
    )


def _listed(values: Sequence[float]) -> str:
    shown = ", ".join(f"{value:.10g}" for value in values[:_MOST_LISTED])
    return shown + f" and {len(values) - _MOST_LISTED:,} more" * (len(values) > _MOST_LISTED)


# Reaching the event and the posterior


@_entry("The event was never", "No sample reached", "The chains never reached")
def never_reached(nearest: float, threshold: float, calls: int, cut_short: bool = False) -> str:
    advice = (
        "Training was stopped early: let it run for longer."
        if cut_short
        else "Check the threshold, its units and the direction of the event. If the event can "
        "happen, raise the budget, and use a quantity that grows steadily toward it."
    )
    return (
        f"The event was never reached in {calls:,} model calls: the threshold is {threshold:.6g}, "
        f"and the nearest value was {nearest:.6g}. {advice}"
    )


@_entry("The event was reached too late")
def reached_too_late(event_points: int) -> str:
    return (
        f"The event was reached too late, or at too few points ({event_points:,}), for an estimate "
        "from fresh draws. The probability is a rough one from the training points: raise the "
        "budget."
    )


@_entry("No model calls were left")
def no_calls_left() -> str:
    return "No model calls were left for an estimate. Raise the budget."


@_entry("The posterior was not reached:", "The budget ran out before the posterior")
def posterior_not_reached(power: float | None = None) -> str:
    how_far = "" if power is None else f" (the likelihood's power rose only to {power:.2g})"
    return (
        f"The run ended before the posterior was reached{how_far}, so the estimate does not "
        f"account for the data in full. {_CHECK_FIT}"
    )


@_entry("The posterior was not reached well", "A few draws carry most")
def few_posterior_draws(size: float) -> str:
    return (
        "The posterior was not reached well: a few draws carry most of its weight, and all count "
        f"as only {size:.0f} equal ones, so the interval may not hold. {_CHECK_FIT}"
    )


@_entry("The data or the event lie")
def out_of_reach(distance: float) -> str:
    return (
        f"The data or the event lie more than {distance:g} standard deviations from the inputs' "
        "medians, where the model is never called, so the estimate does not hold. Check the units, "
        "and widen the inputs' distributions."
    )


@_entry()
def potential_not_trained(name: str, divergence: float, without: float) -> str:
    return (
        f"The potential did not train: {name} ended at a KL divergence of {divergence:.2g} from "
        f"p_ref, and V = 0 gives {without:.2g}, so nothing drew the chains toward the event. Check "
        "that its parameters have gradients, that it can fall steadily with its argument, and that "
        "the optimiser's rate and sgd_steps are not tiny."
    )


# Precision


@_entry("The budget ended at a COV")
def target_missed(cov: float, target_cov: float) -> str:
    return (
        f"The budget ended at a COV of {cov:.2g}, above target_cov={target_cov:g}. About "
        f"{(cov / target_cov) ** 2:.2g} times the calls would reach it."
    )


@_entry("The estimate's COV is")
def large_cov(cov: float) -> str:
    return (
        f"The estimate's COV is {cov:.2g}, too large for its interval to be trusted. Raise the "
        "budget."
    )


@_entry("The weights are degenerate")
def degenerate_weights(size: float) -> str:
    return (
        f"The weights are degenerate: the draws in the event count as only {size:.0f} equal ones, "
        "so the interval may be too narrow. Raise the budget, fix inputs that do not matter, or "
        "use a quantity that changes smoothly."
    )


@_entry("The chains that reached the event", "Nearly all samples in the event")
def few_families(ancestors: float) -> str:
    return (
        f"The chains that reached the event go back to few first draws (about {ancestors:.1f}). "
        "Part of the event, or with data of the posterior, may have been missed, and the interval "
        "may not hold. Raise the budget."
    )


@_entry("The model has randomness")
def noise_assumed(sigmas: float, probability: float, cov: float) -> str:
    return (
        f"The model has randomness of its own, of which a typical failure takes {sigmas:.1f} "
        "standard deviations. The estimate and its interval assume that it is normal that far "
        f"out, which the calls do not contradict. Counting failures alone gives {probability:.2g} "
        f"with a COV of {cov:.2g}. To assume nothing, make that randomness an input."
    )


@_entry("method='paper' gives no", "FORM has no interval")
def no_error_bar(method: str) -> str:
    return f'method="{method}" gives no error bar, and so no interval.'


# Ways of failing that may be left out


@_entry("Failure modes were still")
def new_modes(share: float) -> str:
    return (
        "Failure modes were still turning up at the end: places that the sampler did not know "
        f"hold about {share:.0%} of the probability, and perhaps far more. {_ONE_BY_ONE}"
    )


@_entry("The potential's tail estimate")
def estimates_disagree(earlier: float, probability: float) -> str:
    return (
        f"The estimates from training ({earlier:.3g}) and from the final draws ({probability:.3g}) "
        "disagree by far more than is usual, so one of them missed part of the event. Raise the "
        "budget; if you chose the potential or p_ref, check that they cover the threshold."
    )


@_entry("An early model call showed")
def failure_dropped() -> str:
    return (
        "An early model call showed a way of failing that the chains did not keep, so the estimate "
        f"may be far too low. {_ONE_BY_ONE}"
    )


@_entry("A rare value of the input")
def switch_missed(name: str, share: float) -> str:
    return (
        f"A rare value of the input {name} is a way of failing that the chains did not keep. It "
        f"adds about {share:.0%} to the estimate, and perhaps far more. Estimate the event with "
        "and without that value, and weight the two answers by its probability."
    )


@_entry()
def flat_margin(columns: Sequence[int]) -> str:
    which, them = ("margins", "them") if len(columns) > 1 else ("margin", "it")
    return (
        f"The system's {which} {_listed(columns)} (counted from 0) had the same value in every "
        f"call, so a way of failing behind {them} may be left out. Return a margin that changes "
        "steadily toward failure, not a flag or a clipped value."
    )


@_entry()
def states_not_called(name: str, values: Sequence[float], chance: float) -> str:
    return (
        f"The model was never called with the input {name} at {_listed(values)}. That has a chance "
        f"of {chance:.2g} in all, enough to matter if the event is likely there. Raise the budget, "
        "or estimate the event with the input fixed at each value, and weight the answers by "
        "their probabilities."
    )


# The emulator


@_entry("The emulator is too rough")
def emulator_too_rough(size: float, cov: float) -> str:
    return (
        f"The emulator is too rough: the calls that correct it count as {size:.0f} equal ones in "
        f"the event, and leave a COV of {cov:.2g}, so the interval may be too narrow. {_SMOOTHER}"
    )


@_entry("The emulator missed part")
def emulator_missed_event(share: float) -> str:
    return (
        f"The emulator missed part of the event: {share:.0%} of the estimate comes from calls that "
        f"it held to be safe, and there may be more. {_SMOOTHER}"
    )


@_entry("The emulator cannot explain")
def unexplained_calls(count: int) -> str:
    return (
        f"The emulator cannot explain {count} of the calls that it was fitted to: they lie in or "
        "near the event, where it sees none. That way of failing may be left out. Raise the "
        "budget, or pass method=Default(emulator=None)."
    )


@_entry("The emulator has not learned")
def modes_not_learned() -> str:
    return (
        "The emulator has not learned every way of failing: some calls in the event lie apart from "
        f"all that the chains found, so the estimate may be far too low. {_ONE_BY_ONE}"
    )


# The model and the data


@_entry("Every model call failed")
def all_calls_failed(on_failure: str, cause: str | None) -> str:
    return (
        f"Every model call failed, so the estimate only repeats on_failure={on_failure!r}. Mend "
        f"the model. The first cause: {cause}"
    )


@_entry("Calls that count as failed may")
def failed_or_infinite(on_failure: str, cause: str) -> str:
    return (
        f"Calls that count as failed may have had infinite values, which on_failure={on_failure!r} "
        f"can put on the wrong side of the threshold: {cause}"
    )


@_entry("Failed calls carry")
def failed_calls_dominate(counted: float, probability: float, cause: str | None) -> str:
    return (
        f"Failed calls carry {min(counted / probability, 1):.0%} of the estimate, which is right "
        "only if a failed call truly means the event. If it does not, mend the model or pass "
        f'on_failure="safe". Without them the estimate is {max(probability - counted, 0):.3g}. '
        f"The first cause: {cause}"
    )


@_entry()
def scattered_failures(failed: int, calls: int) -> str:
    return (
        f"{failed:,} of {calls:,} model calls failed away from the event, with no pattern. "
        'on_failure="event" counts them, so the estimate and its interval include their rate. '
        'Retry failed calls, mend the solver, or pass on_failure="safe".'
    )


@_entry("The likelihood could not be")
def likelihood_failed(calls: int) -> str:
    return (
        f"The likelihood could not be computed in {calls:,} failed model calls, so those inputs "
        "were left out of the posterior. If they could fit the data, the estimate is biased: make "
        "the model work there."
    )


@_entry("The model cannot fit")
def data_misfit(misfit: float, count: int) -> str:
    return (
        f"The model cannot fit the data: at best χ² = {misfit:.4g} for {count:,} observations, "
        f"where the noise explains about {count:,}. Check the observations, their units and the "
        "noise. If they are right, the model lacks something, or the run has not found the inputs "
        "that fit."
    )


@_entry()
def modes_left_out(name: str, share: float) -> str:
    return (
        f"The field {name!r} was drawn without up to {100 * share:.2g} % of a cell's variance, "
        "which may make so rare an event seem rarer. Lower the field's tolerance."
    )


# what_if


@_entry("The draws cannot support")
def what_if_few_draws(place: str, size: float, before: float) -> str:
    return (
        f"The draws cannot support the new inputs: a few of those {place} carry much of the weight "
        f"(they count as {size:.0f} equal ones, and did as {before:.0f}), so the interval may not "
        f"hold. {_RUN_AGAIN}"
    )


@_entry("The new distribution of")
def what_if_unexplored(name: str, mass: float) -> str:
    return (
        f"The new distribution of {name!r} gives probability {mass:.2g} to values that the run has "
        f"not explored, and the estimate leaves them out. {_RUN_AGAIN}"
    )


@_entry()
def what_if_other_modes(name: str) -> str:
    return (
        f"The new distribution of {name!r} varies in ways that the run's did not, and the estimate "
        f"leaves them out. {_RUN_AGAIN}"
    )


@_entry("The draws give no usable")
def what_if_large_cov() -> str:
    return f"The draws give no usable error bar for the new inputs. {_RUN_AGAIN}"


@_entry("The new inputs make")
def what_if_not_rare() -> str:
    return f"The new inputs make the event likely, far from the draws. {_RUN_AGAIN}"


# Design


@_entry()
def no_feasible_design(excess: float) -> str:
    return (
        "No design that meets the target was found within the bounds and the constraints. This is "
        f"the safest that was found, and its risk is {excess:.3g} times the target. Widen the "
        "bounds, or loosen the target."
    )


@_entry()
def design_misses_target(excess: float) -> str:
    return (
        f"The model's own calls put this design's risk at {excess:.3g} times the target, where the "
        "search's emulator had it met. Run again with reuse= this run's folder, or a larger budget."
    )


# FORM


@_entry("FORM did not find")
def no_design_point(trouble: str) -> str:
    return f"FORM did not find the design point: {trouble}"


@_entry("The second-order correction is")
def no_second_order(cause_and_remedy: str) -> str:
    return f'The second-order correction is missing: {cause_and_remedy}, or use method="default".'


@_entry("The limit state ")
def curved_limit_state(second_order: float | None) -> str:
    how = (
        "it bends around the origin so much that there is no second-order correction, and nearer "
        "design points may exist"
        if second_order is None
        else f"to second order the probability is {second_order:.3g}"
    )
    return f'The limit state is far from flat: {how}. FORM may be far off: use method="default".'


# The paper's method


@_entry("The tail integral leans")
def tail_extrapolated(visited: float) -> str:
    return (
        "The tail integral leans on values that the chains never visited, where V was not "
        f"learned: without them it gives {visited:.3g}. Train for longer, or widen p_ref."
    )


@_entry("Training ended after")
def not_converged(rounds: int) -> str:
    return (
        f"Training ended after {rounds} rounds without passing the Stein test, so the potential "
        "may not have converged. Train for longer, or choose a p_ref that covers only values the "
        "quantity can take."
    )


@_entry("p_ref has next to no mass")
def reference_misses_bulk(median: float) -> str:
    return (
        f"p_ref has next to no mass on the quantity's usual values, around {median:.3g}, so the "
        "tail is normalised by a part of V that was not learned. Choose a p_ref that covers them "
        "as well as the threshold."
    )


@_entry("The potential gives a")
def potential_overshot(above: float, median: float) -> str:
    return (
        f"The potential gives a probability of {above:.3g} to passing {median:.3g}, which half of "
        "the first round's unbiased states passed. It has probably overshot: lower the learning "
        "rate or the momentum."
    )


@_entry()
def outside_support(share: float) -> str:
    return (
        f"{share:.0%} of the last states lie outside the potential's range, which the tail "
        "integral does not see. Give the potential a wider support."
    )


@_entry()
def failed_calls_ignored(failed: int, on_failure: str) -> str:
    return (
        f"{failed:,} model calls failed. They have no value for the tail integral to cover, so "
        f"on_failure={on_failure!r} is not reflected in the probability. Use the default method, "
        "which counts them."
    )
