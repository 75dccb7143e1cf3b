"""The paper's estimate: the tail of the density that a trained potential implies."""

from __future__ import annotations

import math

import torch
from torch import Tensor


def implied_log_density(grid: Tensor, log_reference: Tensor, potential: Tensor) -> Tensor:
    """log(p_ref · exp(V)) on an ascending grid, normalised over the whole grid."""
    log_density = log_reference + potential
    return log_density - _log_cell_masses(grid, log_density).logsumexp(0)


def tail_probability(grid: Tensor, log_density: Tensor, level: float) -> float:
    """The share of a density at or above `level`, by the trapezoid rule.

    The work is done in logarithms, so a tail of 1e-300 is as accurate as one of 0.1.
    """
    if level <= grid[0]:
        return 1.0
    if level >= grid[-1]:
        return 0.0
    masses = _log_cell_masses(grid, log_density)
    above = int(torch.searchsorted(grid, grid.new_tensor(level), right=True))
    # The level cuts one cell. Counting all of that cell or none would shift a steep tail by
    # several per cent, so the trapezoid is cut as well.
    left, right = grid[above - 1], grid[above]
    share = (right - level) / (right - left)
    weights = torch.stack([share, 2 - share]) * (right - level) / 2
    cut_cell = (log_density[above - 1 : above + 1] + weights.log()).logsumexp(0, keepdim=True)
    log_tail = torch.cat([cut_cell, masses[above:]]).logsumexp(0)
    return float((log_tail - masses.logsumexp(0)).exp().clamp(max=1.0))


def _log_cell_masses(grid: Tensor, log_density: Tensor) -> Tensor:
    return torch.logaddexp(log_density[:-1], log_density[1:]) + grid.diff().log() - math.log(2)
