"""Sizes beyond which a run is refused at once instead of running out of memory later."""

from numbers import Real

MIN_BUDGET = 100
MAX_BUDGET = 10_000_000
MAX_INPUTS = 10_000
MAX_VALUES = 250_000_000  # budget × inputs; one float64 copy of that many is 2 GB
MAX_WORKERS = 1024


def whole_number(name: str, value: object) -> int:
    """Return `value` as an int. Floats such as 1e4 are fine, since that is how people write it."""
    if isinstance(value, bool) or not isinstance(value, Real) or not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    return int(float(value))


def check_budget(budget: object, inputs: int) -> int:
    """Return the budget as an int, or say why it cannot be used with this many inputs."""
    calls = whole_number("budget", budget)
    if calls < MIN_BUDGET:
        raise ValueError(
            f"budget={calls} is too small to estimate anything: give at least {MIN_BUDGET} model "
            "calls, and a few thousand for a rare event"
        )
    if calls > MAX_BUDGET:
        raise ValueError(f"budget={calls:,} is above the limit of {MAX_BUDGET:,} model calls")
    if calls * inputs > MAX_VALUES:
        raise ValueError(
            f"budget={calls:,} with {inputs:,} inputs is above the limit of {MAX_VALUES:,} for "
            f"budget × inputs, as the points are kept in memory: use at most "
            f"{MAX_VALUES // inputs:,} calls"
        )
    return calls
