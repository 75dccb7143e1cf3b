"""The default method's warnings. Each names a cause and what to do about it."""

LARGEST_RELIABLE_COV = 0.5  # of chains; beyond it, error bars from the run are themselves noise


def never_reached(nearest: float, threshold: float, calls: int, cut_short: bool) -> str:
    advice = (
        "Training was stopped early: let it run for longer."
        if cut_short
        else "Check the threshold, its units and the direction of the event. If the event can "
        "happen, raise the budget, and use a quantity that grows steadily toward it."
    )
    return (
        f"The event was never reached in {calls:,} model calls: the nearest value was "
        f"{nearest:.6g}, against a threshold of {threshold:.6g}. {advice}"
    )


def reached_too_late(event_points: int) -> str:
    return (
        f"The event was reached too late, or at too few points ({event_points:,}), for an estimate "
        "from fresh draws. The probability is a rough one from the training points: raise the "
        "budget."
    )


def no_calls_left() -> str:
    return "No model calls were left for an estimate. Raise the budget."


def zero_likelihood(calls: int, possible: int = 0) -> ValueError:
    return ValueError(
        f"The likelihood is zero at all{f' but {possible} of the' * bool(possible)} {calls:,} "
        "points tried: log_likelihood is -inf, or could not be computed. Check the data's units "
        "and noise, and that the inputs' distributions allow them. Compute the logarithm "
        "directly, not as the log of a density that underflows."
    )


def posterior_not_reached(power: float) -> str:
    return (
        f"The posterior was not reached: the likelihood could be raised only to the power "
        f"{power:.2g}. Raise the budget, and check that the model can fit the data within the "
        "stated noise."
    )


def target_missed(cov: float, target_cov: float) -> str:
    return (
        f"The budget ended at a COV of {cov:.2g}, above target_cov={target_cov:g}. About "
        f"{(cov / target_cov) ** 2:.2g} times the calls would reach it."
    )


def few_families(founders: float, cov: float) -> str:
    return (
        f"The chains that reached the event go back to few first draws (about {founders:.1f}), and "
        f"the COV is {cov:.2g}. Part of the event may have been missed, and the interval may not "
        "hold. Raise the budget."
    )


def failure_dropped() -> str:
    return (
        "An early model call showed a way of failing that the chains did not keep, so the estimate "
        "may be far too low. Raise the budget, or estimate each way of failing by itself."
    )


def switch_missed(name: str, share: float) -> str:
    return (
        f"A rare value of the input {name} is a way of failing that the chains did not keep. It "
        f"adds about {share:.0%} to the estimate, and perhaps far more. Estimate the event with "
        "and without that value, and weight the two answers by its probability."
    )


def out_of_reach(distance: float) -> str:
    return (
        f"The data or the event lie more than {distance:g} standard deviations from the inputs' "
        "medians, where the model is never called, so the estimate does not hold. Check the units, "
        "and widen the inputs' distributions."
    )


def noise_assumed(sigmas: float, probability: float, cov: float) -> str:
    return (
        f"The model has randomness of its own, of which a typical failure takes {sigmas:.1f} "
        "standard deviations. The estimate and its interval assume that it is normal that far "
        f"out, which the calls do not contradict. Counting failures alone gives {probability:.2g} "
        f"with a COV of {cov:.2g}. To assume nothing, make that randomness an input."
    )
