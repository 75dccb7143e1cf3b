"""Sizes beyond which a run is refused at once instead of running out of memory later."""

from ebm_torch.checks import whole_number

MIN_BUDGET = 30
MAX_BUDGET = 10_000_000
MAX_INPUTS = 100_000
MAX_MARGINS = 5_000
MAX_PREDICTIONS = 50_000  # with the margins, they are counted in 16 bits of a journal's record
MAX_VALUES = 250_000_000  # budget × values a call; one float64 copy of that many is 2 GB
MAX_WORKERS = 1024


def check_budget(
    budget: object, inputs: int, residuals: int = 0, margins: int = 0, predictions: int = 0
) -> int:
    """Return the budget as an int, or say why it cannot be used with this many inputs."""
    calls = whole_number("budget", budget, 1)
    if calls < MIN_BUDGET:
        raise ValueError(
            f"budget={calls} is too small to estimate anything: give at least {MIN_BUDGET} model "
            "calls, and a few thousand for a rare event"
        )
    if calls > MAX_BUDGET:
        raise ValueError(f"budget={calls:,} is above the limit of {MAX_BUDGET:,} model calls")
    values = inputs + residuals + predictions + margins
    if calls * values > MAX_VALUES:
        sizes = {
            "inputs": inputs,
            "observations": residuals,
            "predictions": predictions,
            "margins": margins,
        }
        kept = " and ".join(f"{size:,} {name}" for name, size in sizes.items() if size)
        raise ValueError(
            f"budget={calls:,} with {kept} is above the limit of {MAX_VALUES:,} values kept in "
            f"memory: use at most {MAX_VALUES // values:,} calls"
        )
    return calls
