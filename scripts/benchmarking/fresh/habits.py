"""Ways in which real solvers report a result. None of them changes the event."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize

from benchmarking.fresh.families import Model, governing
from benchmarking.fresh.parts import Function


class Habit(NamedTuple):
    """`report` maps the utilisation, which is 1 at the limit, to what the solver returns."""

    report: Function
    threshold: float = 1.0
    event: str = ">="
    on_failure: str = "raise"


def limit_at(model: Model, probability: float) -> float:
    """The limit that the response reaches with this probability."""

    def excess(log_limit: float) -> float:
        return np.log(max(model.exceedance(np.exp(log_limit)), 1e-300) / probability)

    return float(np.exp(optimize.brentq(excess, -30, 30, xtol=1e-7)))


def plain(rng: Generator, model: Model, limit: float) -> Habit:
    unit = 10 ** rng.uniform(-3, 6)  # from metres of settlement to pascals
    return Habit(lambda used: unit * used, unit)


def safety_factor(rng: Generator, model: Model, limit: float) -> Habit:
    return Habit(lambda used: 1 / used, event="<=")


def exponential(rng: Generator, model: Model, limit: float) -> Habit:
    rate = rng.uniform(3, 12)
    return Habit(lambda used: np.exp(np.minimum(rate * (used - 1), 700)))  # short of overflow


def rounded(rng: Generator, model: Model, limit: float) -> Habit:
    """Two or three significant digits. The limit is where they turn to the threshold's."""
    digits = int(rng.integers(2, 4))
    threshold = float(rng.integers(10 ** (digits - 1) + 1, 10**digits))

    def report(used: np.ndarray) -> np.ndarray:
        value = np.maximum(used * (threshold - 0.5), 1e-300)
        last = 10 ** (np.floor(np.log10(value)) - digits + 1)
        return np.floor(value / last + 0.5) * last

    return Habit(report, threshold)


def clipped(rng: Generator, model: Model, limit: float) -> Habit:
    """Nothing is reported below a floor, which hides 20 to 90 % of the outcomes."""
    floor = min(limit_at(model, rng.uniform(0.1, 0.8)) / limit, 0.99)
    return Habit(lambda used: np.maximum(used, floor))


def saturating(rng: Generator, model: Model, limit: float) -> Habit:
    return Habit(lambda used: np.minimum(used, 1))


def flag(rng: Generator, model: Model, limit: float) -> Habit:
    end, value = rng.uniform(1.01, 1.1), rng.choice([9999, 1e30])
    return Habit(lambda used: np.where(used > end, value, used))


def failing(rng: Generator, model: Model, limit: float) -> Habit:
    end = rng.uniform(1.01, 1.1)

    def report(used: np.ndarray) -> np.ndarray:
        # One NaN fails a whole call, so a system's solver may give up only once the system has.
        return np.where(governing(used, model.system) > end, np.nan, used.T).T

    return Habit(report, on_failure="event")


HABITS: dict[str, Callable[[Generator, Model, float], Habit]] = {
    habit.__name__: habit
    for habit in (plain, safety_factor, exponential, rounded, clipped, saturating, flag, failing)
}
