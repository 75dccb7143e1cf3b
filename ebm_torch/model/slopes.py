"""Giving autograd the derivatives of what is not computed in torch."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]

STEP = 1e-5  # in standard deviations; a quantile from a root finder has about twelve digits


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, parts: tuple[Tensor, Map]) -> Tensor:
        value, ctx.pull_back = parts
        ctx.shape, ctx.device = x.shape, x.device
        return value.detach()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        return ctx.pull_back(weights.to(ctx.device)).reshape(ctx.shape), None


def attached(value: Tensor, x: Tensor, pull_back: Map) -> Tensor:
    """`value` as a function of x. `pull_back(w)` is the gradient of the sum of w × value."""
    return _Attached.apply(x, (value, pull_back))


def through(jacobian: Tensor) -> Map:
    """The pull-back (n, k) -> (n, d) of a Jacobian (n, k, d), whose unused rows may be NaN."""
    unknown = ~jacobian.isfinite()
    if not unknown.any():
        return lambda weights: (weights.reshape(len(jacobian), 1, -1) @ jacobian)[:, 0]
    known, holes = through(jacobian.masked_fill(unknown, 0)), through(unknown.to(jacobian.dtype))
    return lambda weights: known(weights).masked_fill(holes(weights.abs()) > 0, torch.nan)


def elementwise(function: Map, z: Tensor) -> Tensor:
    """A cheap function of each standard normal value, with slopes from differences."""
    at = z.detach()
    value = function(at)
    if not (z.requires_grad and torch.is_grad_enabled()):
        return value
    slope = _quotient(function(at - STEP), value, function(at + STEP), STEP)
    return attached(value, z, lambda weights: (weights * slope).masked_fill_(slope == 0, 0))


def rowwise(function: Map, x: Tensor, steps: Tensor | float = STEP) -> Tensor:
    """A cheap function (n, d) -> (n, k) of each row, with slopes from differences.

    A column has no slope if the function refuses a step in it, as it may for a whole number.
    """
    at = x.detach()
    value, sizes = function(at), torch.zeros_like(at) + steps
    jacobian = value.new_zeros(*value.shape, at.shape[1])
    for column in range(at.shape[1]):
        step = torch.zeros_like(at)
        step[:, column] = sizes[:, column]
        try:
            below, above = function(at - step), function(at + step)
        except (ValueError, ArithmeticError):
            continue
        jacobian[:, :, column] = _quotient(below, value, above, sizes[:, column, None])
    return attached(value, x, through(jacobian))


def relative_steps(x: Tensor) -> Tensor:
    """Steps for values in unknown units, which keep their signs."""
    return 1e-6 * x.detach().abs().masked_fill(x == 0, 1)


def _quotient(below: Tensor, value: Tensor, above: Tensor, step: Tensor | float) -> Tensor:
    """The central quotient, but beside a jump that of the other side."""
    left, right = (
        ((b - a) / step).nan_to_num(torch.inf) for a, b in ((below, value), (value, above))
    )
    gentler = left.where(left.abs() < right.abs(), right)
    slope = ((left + right) / 2).where((left - right).abs() <= gentler.abs(), gentler)
    return slope.where(value.isfinite() & (slope.abs() < 1e300), 0.0)
