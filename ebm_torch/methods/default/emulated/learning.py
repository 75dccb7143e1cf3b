"""Fits the emulators to the calls so far, after measuring them on the newest of those."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.emulators import Emulator
from ebm_torch.emulators.scales import Scale, choose_bend
from ebm_torch.evaluation.evaluator import Evaluations
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.emulated.surrogate import Fit, Surrogate, worst
from ebm_torch.methods.default.ledger import joined
from ebm_torch.methods.default.route import Context
from ebm_torch.model.problem import Problem

_LARGEST = 1e100  # its square is still a number


class Calls(NamedTuple):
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

    def take(self, rows: Tensor) -> "Calls":
        return Calls(*(column[rows] for column in self))

    def hits(self, problem: Problem) -> Tensor:
        """The points in the event that may fit the data."""
        return self.u[(worst(problem, self.excess) >= 0) & ~self.impossible]


def known_calls(context: Context, fresh: int = 0) -> Calls:
    """Reused calls and then the run's own, of which the last `fresh` are new."""
    u, values = context.ledger.u, context.ledger.values
    known = torch.ones_like(values.failed)
    if (reused := context.evaluator.reused) is not None:
        values = joined([reused.values, values]) if len(u) else reused.values
        u, known = torch.cat([reused.u, u]), torch.cat([reused.has_likelihood, known])
    data = values.log_likelihood[:, None] if values.residuals is None else values.residuals
    possible = values.log_likelihood > -_LARGEST
    is_fresh = torch.arange(len(u), device=u.device) >= len(u) - fresh
    return Calls(u, excess(context, values), data, known & possible, ~possible, is_fresh)


def excess(context: Context, values: Evaluations) -> Tensor:
    """(n, k): how far each call lies beyond each threshold."""
    return (
        (values.score - context.problem.level)[:, None]
        if values.margins is None
        else values.margins
    )


def learn(
    context: Context, template: Emulator, old: Surrogate | None, calls: Calls, level: float
) -> Surrogate:
    """A new surrogate, which takes over the emulators of `old`. The event is near s = `level`."""
    if old is None:
        rank = torch.arange(1, len(calls.u) + 1, device=context.device)
        calls = calls._replace(fresh=rank % tuning.HELD_OUT_EVERY == 0)
        old = _refit(context, template, None, calls.take(~calls.fresh), level)
    return _refit(context, template, old, calls, level)


def relevance(context: Context, data: Fit | None, calls: Calls, level: float) -> Tensor:
    """At most 1: how much it matters that the quantity is right at each call."""
    if data is None:  # scouts far beyond the event's mass need only show which way it lies
        beyond = calls.u.norm(dim=1) - math.sqrt(calls.u.shape[1] + level**2) - 1
        return 1 / (1 + beyond.clamp(min=0).square())
    misfit = calls.data[calls.possible] - data.origin
    weight = _data_weight(context, misfit) ** tuning.RELEVANCE_POWER
    unknown = torch.full_like(calls.u[:, 0], tuning.UNKNOWN_RELEVANCE)
    return unknown.masked_scatter(calls.possible, weight.clamp(min=tuning.LEAST_RELEVANCE))


def built(template: Emulator, inputs: int, outputs: int, generator: torch.Generator) -> Emulator:
    """A copy of the emulator, with parameters that are drawn from the run's seed."""
    seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    return template.prepared(inputs, outputs, seed).to(generator.device, torch.float64)


def _refit(
    context: Context, template: Emulator, old: Surrogate | None, calls: Calls, level: float
) -> Surrogate:
    problem, data, ceiling = context.problem, None, None

    def emulator(fit: Fit | None, outputs: Tensor) -> Emulator:
        return (
            fit.emulator
            if fit
            else built(template, problem.dim, outputs.shape[1], context.generator)
        )

    if problem.has_data and calls.possible.sum() > 1:
        # A likelihood of zero has no residuals, but it is the lowest of bare values.
        bare, before = problem.residual_size is None, old.data if old else None
        told = calls.take(calls.possible | (calls.impossible & bare))
        data = _fit_data(context, emulator(before, told.data), before, told)
        if bare:  # as far above the best call as the typical one is below it
            ceiling = 1 + float(data.origin - calls.data[calls.possible].median())
    before, weight = old.quantity if old else None, relevance(context, data, calls, level)
    quantity = _fit_quantity(context, emulator(before, calls.excess), before, calls, weight)
    return Surrogate(problem, quantity, data, ceiling)


def _fit_quantity(
    context: Context, emulator: Emulator, old: Fit | None, calls: Calls, weight: Tensor
) -> Fit:
    x, fresh = _finite(calls.excess), calls.fresh
    # A plateau at the threshold is in the event, so the edge lies halfway to the next value.
    below = x.masked_fill(x >= 0, -math.inf).amax(0)
    origin = torch.where(((x == 0).sum(0) > 1) & below.isfinite(), below / 2, 0.0)
    bend = _bend(calls.u, x - origin, weight)
    bent = Scale(bend, torch.ones_like(bend))(x - origin)
    scale = Scale(bend, _size(bent - weight @ bent / weight.sum(), weight))
    y = scale(x - origin)
    margin = worst(context.problem, y)
    near = tuning.NEAR_MARGIN * _size(margin[:, None], weight)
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
    fit = Fit(emulator, scale, origin, origin, error.clamp(min=tuning.LEAST_ERROR))
    return _trained(context, fit, calls.u, y, weight)


def _fit_data(context: Context, emulator: Emulator, old: Fit | None, calls: Calls) -> Fit:
    origin, fresh = calls.data.amax(0) * (context.problem.residual_size is None), calls.fresh
    x = _finite(calls.data - origin)
    if calls.impossible.any():  # low enough to count as ruled out, and no lower
        lowest = x[calls.possible].min() - tuning.TAIL_MISFIT
        x = torch.where(calls.impossible[:, None], lowest, x)
    bend = _bend(calls.u, x, _data_weight(context, x).sqrt())
    bent = Scale(bend, torch.ones_like(bend))(x)
    # On a logarithmic scale alone, calls far from the data would take most of the fit's effort.
    weight = (_data_weight(context, bent) * _data_weight(context, x)).sqrt()
    # One unit for all, since each residual is in units of its noise already.
    scale = Scale(bend, _size(bent, weight).square().mean().sqrt().expand_as(bend))
    error = old.error if old else torch.ones_like(origin)
    if old is not None and fresh.any():
        error = _typical(old.origin - origin + old.offset(calls.u[fresh]) - x[fresh], weight[fresh])
    return _trained(context, Fit(emulator, scale, origin, origin, error), calls.u, scale(x), weight)


def _data_weight(context: Context, x: Tensor) -> Tensor:
    """The error that can be borne grows with the misfit: far points need only stay far."""
    bare = context.problem.residual_size is None
    misfit = -2 * x[:, 0] if bare else x.square().sum(1)
    near = misfit.sort().values[len(x) // tuning.BEST_FITTING]
    tolerance = misfit + near + tuning.TAIL_MISFIT + (context.problem.dim if bare else x.shape[1])
    return (tolerance.min() / tolerance).square().clamp(min=1e-30)


def _trained(context: Context, fit: Fit, u: Tensor, y: Tensor, weight: Tensor) -> Fit:
    centre = weight @ y / weight.sum()
    with torch.enable_grad():
        fit.emulator.fit(u, y - centre, weight / weight.max(), context.generator)
    fit.emulator.check(u[: tuning.CHECKED_POINTS], y.shape[1])
    return replace(fit, centre=centre)


def _bend(u: Tensor, x: Tensor, weight: Tensor) -> Tensor:
    return choose_bend(u, x, weight) if x.shape[1] <= tuning.MOST_BENT else torch.zeros_like(x[0])


def _size(x: Tensor, weight: Tensor) -> Tensor:
    """Each column's weighted root mean square, or 1 if that is 0."""
    peak = x.abs().amax(0).clamp(min=1e-300)
    size = (weight @ (x / peak).square() / weight.sum()).sqrt() * peak
    return torch.where(size > 0, size, 1.0)


def _typical(missed: Tensor, weight: Tensor) -> Tensor:
    """Each column's standard error, from a weighted quantile that a wild point cannot move."""
    size, order = missed.abs().nan_to_num(tuning.ABSURD).clamp(max=tuning.ABSURD).sort(0)
    share = (weight[order] / weight.sum()).log().logcumsumexp(0)
    row = (share < math.log(tuning.ERROR_QUANTILE)).sum(0, keepdim=True)
    return size.gather(0, row)[0] / tuning.ERROR_SCORE


def _finite(x: Tensor) -> Tensor:
    """Puts infinities, and numbers that stand for them, a quarter of the range beyond the others.

    The lower quartile is the typical size, so that even most values may be such numbers.
    """
    size = x.abs().masked_fill((x == 0) | (x.abs() > _LARGEST), math.inf)
    typical = size.sort(0).values.gather(0, size.isfinite().sum(0, keepdim=True) // 4)
    sane = x.abs() <= (tuning.ABSURD * typical).clamp(max=_LARGEST)
    known = x.masked_fill(~sane, 0.0)
    low, high = known.amin(0), known.amax(0)
    gap = torch.where(high > low, (high - low) / 4, 1.0)
    return torch.where(sane, x, torch.where(x > 0, high + gap, low - gap))
