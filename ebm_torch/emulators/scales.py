"""Monotone changes of scale that make a model's outputs easier to emulate."""

from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.emulators.polynomial import regress, terms

_POLES = (1e-3, 1e-2, 0.03, 0.1, 0.3, 1.0, 3.0)  # beyond the extreme, over its gap to the median
_LEAST_GAIN = 0.25  # in log error: a logarithm must do this much better than no change
_MOST_POINTS = 1500  # for choosing among the scales
_LARGEST_EXPONENT = 200.0


class Scale(NamedTuple):
    """y = log(1 + bend · x) / (bend · unit) for each of k outputs, which keeps 0 and its sides.

    This is Box and Cox's (1964) shifted logarithm. A bend of 0 leaves y = x / unit.
    """

    bend: Tensor  # (k,)
    unit: Tensor  # (k,)

    def __call__(self, x: Tensor) -> Tensor:
        return _bent(x, self.bend) / self.unit

    def invert(self, y: Tensor) -> Tensor:
        y = y * self.unit
        if not self.bend.any():
            return y
        bend = torch.where(self.bend == 0, 1.0, self.bend)
        grown = (bend * y).clamp(max=_LARGEST_EXPONENT).expm1() / bend
        return torch.where(self.bend == 0, y, grown)


def _bent(x: Tensor, bend: Tensor) -> Tensor:
    safe = torch.where(bend == 0, 1.0, bend)
    return torch.where(bend == 0, x, (safe * x).clamp(min=-1 + 1e-15).log1p() / safe)


def choose_bend(u: Tensor, x: Tensor, weight: Tensor) -> Tensor:
    """For each column of x, the bend under which a polynomial in u is the likeliest fit."""
    low, high = x.amin(0).clamp(max=0), x.amax(0).clamp(min=0)
    # A pole beside tied values would make them infinitely likely, and the plateau a cliff.
    tied = [(x == end).all(1) for end in (x.amin(0), x.amax(0))]
    kept = ~torch.stack([rows & (rows.sum() > 1) for rows in tied]).any(0)
    u, x, weight = u[kept], x[kept], weight[kept]
    if len(u) < u.shape[1] + 6:  # any scale would fit
        return torch.zeros_like(low)
    middle = x.sort(0).values[len(x) // 2]
    poles = [end + (end - middle) * share for end in (low, high) for share in _POLES]
    bends = torch.stack([torch.zeros_like(low), *(-1 / pole for pole in poles)])
    bends = bends.nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
    rows = slice(None, None, -(-len(u) // max(_MOST_POINTS, 3 * u.shape[1])))
    u, x, weight = u[rows], x[rows, None, :], weight[rows]
    _, errors = regress(*terms(u, products=x.shape[2] == 1), _bent(x, bends).flatten(1), weight)
    log_slope = -(bends * x).clamp(min=-1 + 1e-15).log1p()
    cost = errors.amin(0).view_as(bends).log() / 2 - torch.tensordot(
        weight / weight.sum(), log_slope, 1
    )
    cost[0] -= _LEAST_GAIN
    return bends.gather(0, cost.nan_to_num(nan=torch.inf).argmin(0, keepdim=True))[0]
