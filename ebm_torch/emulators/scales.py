"""The learned scale: a rising function that makes a model's values smooth in its inputs.

It is Σ cⱼ bⱼ(x) with c ≥ 0, as in a warped Gaussian process (Snelson, Rasmussen and Ghahramani,
2004). The bⱼ all rise: x itself, logarithms and reciprocals with poles beyond either end,
and ramps between quantiles.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.emulators.bounds import Readings, distinct

_POLES = 6  # at each end, from the nearest value's distance to three times the median's
_SPARE_VALUES = 8  # beyond one for each input; with fewer, any scale would fit, so it is straight
_MOST_RAMPS, _VALUES_PER_RAMP = 12, 6
_BARRIER, _TYPICAL = 0.03, 10.0  # a weak Gamma prior on each c: its weight in points, and its mean
_NEWTON_STEPS, _SOLVED = 30, 0.02  # the most, and the gain in nats that is worth another
_KNOTS, _BETWEEN = 160, 3  # of the table: values of the calls, and steps from one to the next


class Scale(NamedTuple):
    """k rising functions through 0, as tables (k, knots) that go on straight beyond their ends."""

    x: Tensor
    y: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return _interpolated(x, self.x, self.y)

    def invert(self, y: Tensor) -> Tensor:
        return _interpolated(y, self.y, self.x)


def _interpolated(at: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    at = at.T.contiguous()
    right = torch.searchsorted(knots, at.detach(), right=True).clamp(1, knots.shape[1] - 1)
    start, base = knots.gather(1, right - 1), values.gather(1, right - 1)
    slope = (values.gather(1, right) - base) / (knots.gather(1, right) - start).clamp(min=1e-300)
    return torch.addcmul(base, slope.clamp(min=1e-300), at - start).T


class Basis:
    """The rising functions of each column, from which its scale is made. Each spans one unit."""

    def __init__(self, readings: Readings, inputs: int | None) -> None:
        """With `inputs` None the scale is straight."""
        x = readings.x
        values, count = distinct(x, readings.side == 0)
        self._ordered = torch.cat([x, torch.zeros_like(x[:1])]).sort(0).values.T
        self._low, self._high = self._ordered[:, :1], self._ordered[:, -1:]
        self._high = self._high.where(self._high > self._low, self._low + 1)
        spare = count - (inputs or 0) - _SPARE_VALUES
        self._bent = ((spare >= 0) & (inputs is not None))[:, None, None]
        self._unit: Tensor | float = 1.0
        if self._bent.any():

            def quantile(share: Tensor) -> Tensor:
                rank = (share * (count - 1)).round().long().clamp(min=0)
                return values.gather(0, rank).T.clamp(self._low, self._high)

            def gaps(end: Tensor, second: float) -> Tensor:
                near = quantile((second - 1 / count).abs()[None].clamp(max=1))
                far = 3 * (quantile(x.new_full((1, 1), 0.5)) - end).abs().clamp(min=1e-150)
                near = (near - end).abs().clamp(1e-12 * far, 0.03 * far)
                return near * (far / near) ** torch.linspace(0, 1, _POLES, device=x.device).double()

            self._gaps = gaps(self._low, 0.0)[:, None], gaps(self._high, 1.0)[:, None]
            ramps = (spare // _VALUES_PER_RAMP).clamp(1, _MOST_RAMPS)
            share = torch.arange(1, int(ramps.max()), device=x.device)[:, None] / ramps
            inner = quantile(share.clamp(max=1)).where(share.T < 1, self._high)
            self._knots = torch.cat([self._low, inner, self._high], 1)[:, None]
        ends = self._functions(torch.cat([self._low, self._high], 1))[0]
        self._unit = ends.diff(dim=1).clamp(min=1e-300)
        self._zero = self._functions(torch.zeros_like(self._low))[0]

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The functions (k, n, J) at values (n, k), and their slopes."""
        values, slopes = self._functions(x.T)
        return values - self._zero, slopes

    def _functions(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x = x[:, :, None]
        if not self._bent.any():
            return x / self._unit, torch.ones_like(x) / self._unit
        above = x - self._low[:, None] + self._gaps[0]
        below = self._high[:, None] - x + self._gaps[1]
        left, right = self._knots[:, :, :-1], self._knots[:, :, 1:]
        # At a knot the slope is the mean of both sides'.
        ramp = ((x - left).sign() + (right - x).sign()).to(x) / 2
        near, far = self._gaps[0] / above, self._gaps[1] / below
        values = [above.log(), -near, -below.log(), far, x.clamp(left, right) - left]
        slopes = [1 / above, near / above, 1 / below, far / below, ramp]
        return (
            torch.cat([x, torch.cat(values, 2) * self._bent], 2) / self._unit,
            torch.cat([torch.ones_like(x), torch.cat(slopes, 2) * self._bent], 2) / self._unit,
        )

    def scale(self, c: Tensor) -> Scale:
        """The table for coefficients (k, J). Its knots are dense where values are sparse."""
        turn = torch.linspace(0, math.pi, _KNOTS, device=c.device).double()
        x = self._ordered[:, ((1 - turn.cos()) / 2 * (self._ordered.shape[1] - 1)).round().long()]
        steps = torch.arange(_BETWEEN, device=c.device).double() / _BETWEEN
        x = (x[:, :-1, None] + x.diff()[:, :, None] * steps).flatten(1)
        x = torch.cat([x, torch.zeros_like(self._low), self._high], 1).sort(1).values
        y, slope = ((part * c[:, None]).sum(2) for part in self(x.T))
        reach = self._high - self._low
        return Scale(
            torch.cat([self._low - reach, x, self._high + reach], 1),
            torch.cat(
                [y[:, :1] - reach * slope[:, :1], y, y[:, -1:] + reach * slope[:, -1:]], 1
            ).cummax(1)[0],
        )


def likeliest(moments: Tensor, slopes: Tensor, exact: Tensor, c: Tensor) -> tuple[Tensor, float]:
    """The c (k, J) that minimises ½ (c, 1)ᵀ moments (c, 1) − Σ log(slopes · c), from a guess.

    That is convex. Newton's steps are scaled as by Coleman and Li (1996), so that a c which is
    not needed falls at once. Also returns the minimum, without its first term.

    Args:
        slopes: (k, n, J) of the basis, which count where `exact` (k, n, 1) is 1.
    """
    square, linear = moments[:, :-1, :-1], moments[:, :-1, -1:] + _BARRIER / _TYPICAL
    c, count = c[:, :, None], exact.sum(1, keepdim=True) + _BARRIER * c.shape[1]
    for _ in range(_NEWTON_STEPS):
        curve, tilt = (c.mT @ square @ c).clamp(min=0), linear.mT @ c
        c = c * 2 * count / (tilt + (tilt.square() + 4 * curve * count).sqrt())  # its best size
        shares = slopes * (exact / (slopes @ c))
        gradient, barrier = square @ c + linear - shares.sum(1)[:, :, None], _BARRIER / c
        hessian = torch.baddbmm(square, shares.mT, shares)
        hessian.diagonal(dim1=1, dim2=2).add_((gradient.maximum(barrier) / c)[:, :, 0])
        step = torch.linalg.solve_ex(hessian, barrier - gradient)[0].nan_to_num(0.0, 0.0, 0.0)
        if not ((barrier - gradient).mT @ step).max() > _SOLVED:
            break
        c = c + step / ((step / c).amin(1, keepdim=True) / -0.99).clamp(min=1)
    prior = _BARRIER * (c / _TYPICAL - c.log()).sum()
    return c[:, :, 0], float(prior - (exact * (slopes @ c).log()).sum())
