"""The slopes of a model's outputs, by a regression on all the inputs at once."""

import torch
from torch import Tensor

from ebm_torch.evaluation.values import Calls

_HELD_OUT = 8  # one call in so many judges the regression
_MOST_STEPS, _PATIENCE = 150, 10  # in all, and in a row that gain nothing on those calls
_GAIN = 0.98  # a step must bring their squared error below this share of the least so far
_MOST_OUTPUTS = 32  # that get a slope; many more are alike, as at neighbouring times or places


def slopes(u: Tensor, y: Tensor, modes: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The slope (d, k) of each column of y, and the share (k,) of its variance that is left.

    The regression is by conjugate gradients, which form no d × d matrix, and stopping them early
    does the work of a ridge (Hansen, 1998, chapter 6).

    Args:
        modes, shares: A field's leading modes (d, r), and their variances. Slopes are expected to
            be in proportion, and as for the last mode along all other directions.
    """
    u, y = u - u.mean(0), y - y.mean(0)
    held = torch.arange(len(u), device=u.device) % _HELD_OUT == 0
    u, y, u_held, y_held = u[~held], y[~held], u[held], y[held]
    emphasis = (shares / shares[-1:] - 1)[:, None]

    best = slope = direction = u.new_zeros(u.shape[1], y.shape[1])
    least = total = y_held.square().sum(0)
    size, idle = torch.ones_like(total), 0
    for _ in range(_MOST_STEPS):
        gradient = u.T @ y
        steered = gradient + modes @ (emphasis * (modes.T @ gradient))
        size, before = (gradient * steered).sum(0).clamp(min=1e-150), size
        direction = steered + size / before * direction
        change = u @ direction
        step = size / change.square().sum(0).clamp(min=1e-150)
        slope, y = slope + step * direction, y - step * change
        error = (y_held - u_held @ slope).square().sum(0)
        idle = 0 if (error < _GAIN * least).any() else idle + 1
        best, least = slope.where(error < least, best), least.minimum(error)
        if idle == _PATIENCE:
            break
    return best, (least / total).nan_to_num(0.0)


def ranked_outputs(calls: Calls) -> Tensor:
    """Normal scores (n, k) of the quantity and then the rest, so that no skew or flag counts."""
    data = calls.predictions if calls.residuals is None else calls.residuals
    blocks = calls.margins, calls.log_likelihood[:, None] if data is None else data
    rest = torch.cat([block for block in blocks if block is not None], 1)
    columns = torch.cat([calls.score[None], rest.T[:: rest.shape[1] // _MOST_OUTPUTS + 1]])
    ordered = (columns := columns.nan_to_num(0.0)).sort(1).values
    ends = [torch.searchsorted(ordered, columns, right=right) for right in (False, True)]
    return torch.special.ndtri((ends[0] + ends[1]).T.to(columns) / (2 * len(calls)))
