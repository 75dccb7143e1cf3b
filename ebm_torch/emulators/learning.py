"""Fits the emulators to the calls so far, after measuring them on the newest of those."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.emulators import Emulator
from ebm_torch.emulators.scales import Scale, choose_bend
from ebm_torch.emulators.surrogate import LEAST_ERROR, Fit, Surrogate, worst
from ebm_torch.evaluation.values import Calls
from ebm_torch.model.problem import Problem

HELD_OUT_EVERY = 5  # one point in so many measures the very first fit
ERROR_QUANTILE, ERROR_SCORE = 0.85, 1.44  # of absolute errors, and its value for a normal one
MOST_BENT = 32  # outputs that get a scale of their own; more are left straight
ABSURD = 1e12  # times a typical value: a number that stands for infinity
CHECKED_POINTS = 16  # at which an emulator's output is checked; a fault shows at any point
NEAR_MARGIN = 0.5  # of the margins' spread: a call that far from the threshold counts half
BEST_FITTING = 10  # the best tenth of the calls shows what misfit the data allow
RELEVANCE_POWER = 0.25  # of the data's weight, for the quantity: the event lies in their tail
UNKNOWN_RELEVANCE = 0.1  # of a call with no known likelihood, like one well outside the posterior
LEAST_RELEVANCE = 1e-4  # so that even the farthest call keeps the emulator from running wild
TAIL_MISFIT = 20.0  # a rare event may lie this far above the posterior's sum of squared residuals
_LARGEST = 1e100  # its square is still a number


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
        possible = calls.log_likelihood > -_LARGEST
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
    template: Emulator,
    generator: torch.Generator,
    fresh: int = 0,
    level: float = 2.0,
) -> Surrogate:
    """A new surrogate, which takes over the emulators of `previous`.

    Args:
        template: The kind of emulator, if there is none to take over.
        fresh: How many of the last calls `previous` has not seen. They measure its error.
        level: The reliability index near which the event lies.
    """
    examples, setting = Examples.of(problem, calls, fresh), (problem, generator, template)
    if previous is None:
        rank = torch.arange(1, len(calls) + 1, device=calls.u.device)
        examples = examples._replace(fresh=rank % HELD_OUT_EVERY == 0)
        previous = _refit(*setting, None, examples.take(~examples.fresh), level)
    return _refit(*setting, previous, examples, level)


def relevance(problem: Problem, data: Fit | None, calls: Examples, level: float) -> Tensor:
    """At most 1: how much it matters that the quantity is right at each call."""
    if data is None:  # scouts far beyond the event's mass need only show which way it lies
        beyond = calls.u.norm(dim=1) - math.sqrt(calls.u.shape[1] + level**2) - 1
        return 1 / (1 + beyond.clamp(min=0).square())
    misfit = calls.data[calls.possible] - data.origin
    weight = _data_weight(problem, misfit) ** RELEVANCE_POWER
    unknown = torch.full_like(calls.u[:, 0], UNKNOWN_RELEVANCE)
    return unknown.masked_scatter(calls.possible, weight.clamp(min=LEAST_RELEVANCE))


def built(template: Emulator, inputs: int, outputs: int, generator: torch.Generator) -> Emulator:
    """A copy of the emulator, with parameters that are drawn from the run's seed."""
    seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    return template.prepared(inputs, outputs, seed).to(generator.device, torch.float64)


def _refit(
    problem: Problem,
    generator: torch.Generator,
    template: Emulator,
    old: Surrogate | None,
    calls: Examples,
    level: float,
) -> Surrogate:
    data, ceiling = None, None

    def emulator(fit: Fit | None, outputs: Tensor) -> Emulator:
        return fit.emulator if fit else built(template, problem.dim, outputs.shape[1], generator)

    if problem.has_data and calls.possible.sum() > 1:
        # A likelihood of zero has no residuals, but it is the lowest of bare values.
        bare, before = problem.residual_size is None, old.data if old else None
        told = calls.take(calls.possible | (calls.impossible & bare))
        data = _fit_data(problem, generator, emulator(before, told.data), before, told)
        if bare:  # as far above the best call as the typical one is below it
            ceiling = 1 + float(data.origin - calls.data[calls.possible].median())
    before, weight = old.quantity if old else None, relevance(problem, data, calls, level)
    quantity = _fit_quantity(
        problem, generator, emulator(before, calls.excess), before, calls, weight
    )
    return Surrogate(problem, quantity, data, ceiling)


def _fit_quantity(
    problem: Problem,
    generator: torch.Generator,
    emulator: Emulator,
    old: Fit | None,
    calls: Examples,
    weight: Tensor,
) -> Fit:
    x, fresh = _finite(calls.excess), calls.fresh
    # A plateau at the threshold is in the event, so the edge lies halfway to the next value.
    below = x.masked_fill(x >= 0, -math.inf).amax(0)
    origin = torch.where(((x == 0).sum(0) > 1) & below.isfinite(), below / 2, 0.0)
    bend = _bend(calls.u, x - origin, weight)
    bent = Scale(bend, torch.ones_like(bend))(x - origin)
    scale = Scale(bend, _size(bent - weight @ bent / weight.sum(), weight))
    y = scale(x - origin)
    margin = worst(problem, y)
    near = NEAR_MARGIN * _size(margin[:, None], weight)
    weight = weight / (1 + (margin / near).square())

    error = old.error if old else torch.ones_like(origin)
    if old is not None and fresh.any():
        mean, spread = old.emulator.predict(calls.u[fresh])
        if spread is None:
            guess = (old.origin + old.scale.invert(mean + old.centre)).clamp(x.amin(0), x.amax(0))
            error = _typical(scale(guess - origin) - y[fresh], weight[fresh])
        else:
            missed = old.scale(x[fresh] - old.origin) - old.centre - mean
            error = _typical(missed / spread, weight[fresh]).clamp(min=1)
    fit = Fit(emulator, scale, origin, origin, error.clamp(min=LEAST_ERROR))
    return _trained(generator, fit, calls.u, y, weight)


def _fit_data(
    problem: Problem,
    generator: torch.Generator,
    emulator: Emulator,
    old: Fit | None,
    calls: Examples,
) -> Fit:
    origin, fresh = calls.data.amax(0) * (problem.residual_size is None), calls.fresh
    x = _finite(calls.data - origin)
    if calls.impossible.any():  # low enough to count as ruled out, and no lower
        lowest = x[calls.possible].min() - TAIL_MISFIT
        x = torch.where(calls.impossible[:, None], lowest, x)
    bend = _bend(calls.u, x, _data_weight(problem, x).sqrt())
    bent = Scale(bend, torch.ones_like(bend))(x)
    # On a logarithmic scale alone, calls far from the data would take most of the fit's effort.
    weight = (_data_weight(problem, bent) * _data_weight(problem, x)).sqrt()
    # One unit for all, since each residual is in units of its noise already.
    scale = Scale(bend, _size(bent, weight).square().mean().sqrt().expand_as(bend))
    error = old.error if old else torch.ones_like(origin)
    if old is not None and fresh.any():
        error = _typical(old.origin - origin + old.offset(calls.u[fresh]) - x[fresh], weight[fresh])
    return _trained(
        generator, Fit(emulator, scale, origin, origin, error), calls.u, scale(x), weight
    )


def _data_weight(problem: Problem, x: Tensor) -> Tensor:
    """The error that can be borne grows with the misfit: far points need only stay far."""
    bare = problem.residual_size is None
    misfit = -2 * x[:, 0] if bare else x.square().sum(1)
    near = misfit.sort().values[len(x) // BEST_FITTING]
    tolerance = misfit + near + TAIL_MISFIT + (problem.dim if bare else x.shape[1])
    return (tolerance.min() / tolerance).square().clamp(min=1e-30)


def _trained(generator: torch.Generator, fit: Fit, u: Tensor, y: Tensor, weight: Tensor) -> Fit:
    centre = weight @ y / weight.sum()
    with torch.enable_grad():
        fit.emulator.fit(u, y - centre, weight / weight.max(), generator)
    fit.emulator.check(u[:CHECKED_POINTS], y.shape[1])
    return replace(fit, centre=centre)


def _bend(u: Tensor, x: Tensor, weight: Tensor) -> Tensor:
    return choose_bend(u, x, weight) if x.shape[1] <= MOST_BENT else torch.zeros_like(x[0])


def _size(x: Tensor, weight: Tensor) -> Tensor:
    """Each column's weighted root mean square, or 1 if that is 0."""
    peak = x.abs().amax(0).clamp(min=1e-300)
    size = (weight @ (x / peak).square() / weight.sum()).sqrt() * peak
    return torch.where(size > 0, size, 1.0)


def _typical(missed: Tensor, weight: Tensor) -> Tensor:
    """Each column's standard error, from a weighted quantile that a wild point cannot move."""
    size, order = missed.abs().nan_to_num(ABSURD).clamp(max=ABSURD).sort(0)
    share = (weight[order] / weight.sum()).log().logcumsumexp(0)
    row = (share < math.log(ERROR_QUANTILE)).sum(0, keepdim=True)
    return size.gather(0, row)[0] / ERROR_SCORE


def _finite(x: Tensor) -> Tensor:
    """Puts infinities, and numbers that stand for them, a quarter of the range beyond the others.

    The lower quartile is the typical size, so that even most values may be such numbers.
    """
    size = x.abs().masked_fill((x == 0) | (x.abs() > _LARGEST), math.inf)
    typical = size.sort(0).values.gather(0, size.isfinite().sum(0, keepdim=True) // 4)
    sane = x.abs() <= (ABSURD * typical).clamp(max=_LARGEST)
    known = x.masked_fill(~sane, 0.0)
    low, high = known.amin(0), known.amax(0)
    gap = torch.where(high > low, (high - low) / 4, 1.0)
    return torch.where(sane, x, torch.where(x > 0, high + gap, low - gap))
