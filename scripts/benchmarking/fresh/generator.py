"""From a family and a number to one problem, its budget and its answer."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from benchmarking.fresh import frame
from benchmarking.fresh.families import FAMILIES
from benchmarking.fresh.habits import HABITS, limit_at
from ebm_torch import Problem

DIMENSIONS = {100: (3, 6), 300: (5, 15), 1000: (10, 40), 3000: (20, 80)}  # for each budget
NAMES = [*FAMILIES, "frame"]


@dataclass(frozen=True)
class Fresh:
    problem: Problem
    truth: float
    budget: int
    habit: str
    on_failure: str
    doubt: float = 0.0  # the relative standard error of `truth`


def family_of(number: int, families: Sequence[str]) -> str:
    """Families take turns, and skip one now and then so that each meets every budget."""
    return families[(number + number // math.lcm(len(families), len(DIMENSIONS))) % len(families)]


def generate(
    family: str, number: int, probability: float | None = None, habit: str | None = None
) -> Fresh:
    """The same problem every time. A probability or a habit replaces the one that is drawn."""
    rng = np.random.default_rng([number, zlib.crc32(family.encode())])
    if family == "frame":
        wind = float(rng.choice(list(frame.TRUTHS)))
        truth, doubt = frame.TRUTHS[wind]
        return Fresh(frame.problem(wind), truth, frame.BUDGET, "failing", "event", doubt)

    budget = list(DIMENSIONS)[number % len(DIMENSIONS)]
    drawn = 10 ** rng.uniform(-7, -3), str(rng.choice(list(HABITS)))
    probability, habit = probability or drawn[0], habit or drawn[1]
    model = FAMILIES[family](rng, int(rng.integers(*DIMENSIONS[budget], endpoint=True)))
    limit = limit_at(model, probability)
    report, threshold, event, on_failure = HABITS[habit](rng, model, limit)

    def quantity(x: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):  # far out, a strength rounds to zero
            return report(np.minimum(model.response(x) / limit, 1e100))

    # Whole batches, or a model that can fail would be called one point at a time.
    options = {"backend": "numpy", "batch_size": 100_000, "system": model.system}
    problem = Problem(model.inputs, quantity, threshold, event, model.likelihood, **options)
    return Fresh(problem, float(model.exceedance(limit)), budget, habit, on_failure)
