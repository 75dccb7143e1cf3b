"""From a table of calls to a surrogate: what each emulator is to learn, and how well where."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.emulators import Emulator
from ebm_torch.emulators.bounds import LARGEST, edge, read
from ebm_torch.emulators.fitting import Fit, Lesson, Points, best_fit
from ebm_torch.emulators.states import States
from ebm_torch.emulators.surrogate import Surrogate, worst
from ebm_torch.evaluation.values import Calls
from ebm_torch.model.problem import Problem

NEAR_MARGIN = 0.5  # of the margins' spread: a call that far from the threshold counts half
BEST_FITTING = 10  # the best tenth of the calls shows what misfit the data allow
RELEVANCE_POWER = 0.25  # of the data's weight, for the quantity: the event lies in their tail
UNKNOWN_RELEVANCE = 0.1  # of a call with no known likelihood, like one well outside the posterior
LEAST_RELEVANCE = 1e-4  # so that even the farthest call keeps the emulator from running wild
TAIL_MISFIT = 20.0  # a rare event may lie this far above the posterior's sum of squared residuals
CONTRADICTED = 3.0  # standard errors by which the other calls put a flagged one on the other side


class Examples(NamedTuple):
    """Points at which the model is known.

    Attributes:
        excess: (n, k) how far each margin lies beyond its threshold.
        data: (n, m) the whitened residuals or, if there are none, (n, 1) the log-likelihood.
        possible, impossible: Whether the likelihood is known to be above zero, or to be zero.
        fresh: Whether no fit has seen the point.
    """

    u: Tensor
    excess: Tensor
    data: Tensor
    possible: Tensor
    impossible: Tensor
    fresh: Tensor

    @classmethod
    def of(cls, problem: Problem, calls: Calls, fresh: int = 0) -> "Examples":
        """The calls, of which the last `fresh` are new."""
        data = calls.log_likelihood[:, None] if calls.residuals is None else calls.residuals
        possible = calls.log_likelihood > -LARGEST
        is_fresh = torch.arange(len(calls), device=calls.u.device) >= len(calls) - fresh
        measured = calls.has_likelihood & possible
        return cls(calls.u, excess(problem, calls), data, measured, ~possible, is_fresh)

    def take(self, rows: Tensor) -> "Examples":
        return Examples(*(column[rows] for column in self))

    def hits(self, problem: Problem) -> Tensor:
        """The points in the event that may fit the data."""
        return self.u[(worst(problem, self.excess) >= 0) & ~self.impossible]


def excess(problem: Problem, calls: Calls) -> Tensor:
    """(n, k): how far each call lies beyond each threshold."""
    return (calls.score - problem.level)[:, None] if calls.margins is None else calls.margins


def learn(
    calls: Calls,
    previous: Surrogate | None,
    *,
    problem: Problem,
    generator: torch.Generator,
    template: Emulator | None = None,
    fresh: int = 0,
    level: float = 2.0,
) -> Surrogate:
    """A new surrogate, whose fits start from those of `previous`.

    Args:
        template: The kind of emulator, or None for whichever errs least.
        fresh: How many of the last calls `previous` has not seen. They measure its error.
        level: The reliability index near which the event lies.
    """
    examples = Examples.of(problem, calls, fresh)
    states = previous.states if previous else States.of(problem, calls.u.device)
    points = Points(calls.u, states.features(calls.u))
    weight = relevance(problem, examples, level)

    readings = read(examples.excess, has_threshold=True)
    origin = edge(readings)
    readings = readings._replace(x=readings.x - origin)
    lesson = Lesson(points, readings, weight, examples.fresh, template, generator)
    quantity = _fit_quantity(problem, lesson, previous.quantity if previous else None)

    data, peak, ceiling = None, 0.0, None
    if problem.has_data and examples.possible.sum() > 1:
        # A likelihood of zero has no residuals, but it is the lowest of bare values.
        bare = problem.residual_size is None
        rows = examples.possible | (examples.impossible & bare)
        x = examples.data[rows]
        if bare:  # the ceiling is as far above the best call as the typical one is below it
            peak = previous.peak if previous and previous.data else float(x.max())
            ceiling = 1 + float(2 * x.max() - examples.data[examples.possible].median()) - peak
        weight = _data_weight(problem, x).sqrt().clamp(min=LEAST_RELEVANCE)
        readings = read(x - peak, has_threshold=False)
        lesson = Lesson(
            points.take(rows), readings, weight, examples.fresh[rows], template, generator
        )
        data = best_fit(lesson, previous.data if previous else None)
    return Surrogate(problem, states, quantity, origin, data, peak, ceiling)


def relevance(problem: Problem, calls: Examples, level: float) -> Tensor:
    """At most 1: how much it matters that the quantity is right at each call."""
    if not problem.has_data or calls.possible.sum() < 2:
        # Scouts far beyond the event's mass need only show which way it lies.
        beyond = calls.u.norm(dim=1) - math.sqrt(calls.u.shape[1] + level**2) - 1
        return 1 / (1 + beyond.clamp(min=0).square())
    weight = _data_weight(problem, calls.data[calls.possible]) ** RELEVANCE_POWER
    unknown = torch.full_like(calls.u[:, 0], UNKNOWN_RELEVANCE)
    return unknown.masked_scatter(calls.possible, weight.clamp(min=LEAST_RELEVANCE))


def _fit_quantity(problem: Problem, lesson: Lesson, old: Fit | None) -> Fit:
    x, weight = lesson.readings.x, lesson.weight
    y = old.scale(x).clamp(-10, 10) if old else x / x.abs().median(0)[0].clamp(min=1e-300)
    margin = worst(problem, y).clamp(-10, 10)
    near = NEAR_MARGIN * (weight @ margin.square() / weight.sum()).sqrt().clamp(min=1e-9)
    weight = weight / (1 + (margin / near).square())
    return best_fit(lesson._replace(weight=weight / weight.max()), old)


def _data_weight(problem: Problem, x: Tensor) -> Tensor:
    """The error that can be borne grows with the misfit: far points need only stay far."""
    bare = problem.residual_size is None
    misfit = (2 * (x.max() - x[:, 0]) if bare else x.square().sum(1)).clamp(max=LARGEST)
    near = misfit.sort().values[len(x) // BEST_FITTING]
    tolerance = misfit + near + TAIL_MISFIT + (problem.dim if bare else x.shape[1])
    return (tolerance.min() / tolerance).square().clamp(min=1e-30)
