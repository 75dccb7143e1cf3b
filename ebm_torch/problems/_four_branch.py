"""A series system with four separate failure regions."""

import math

import torch
from scipy import integrate, special, stats
from torch import Tensor

from ebm_torch.model.problem import Problem

ROOT_2 = math.sqrt(2)


def four_branch(threshold: float = 2.0) -> Problem:
    """Two standard normal inputs; the quantity is minus the least of four safety margins.

    Example:
        >>> four_branch(threshold=0)
        Problem(quantity(x1, x2) >= 0)
    """
    return Problem(
        {"x1": stats.norm(), "x2": stats.norm()}, _overload, threshold, batch_size=100_000
    )


def _overload(x: Tensor) -> Tensor:
    first, second = x.unbind(1)
    along, across = (first + second).abs(), (first - second).abs()
    return torch.maximum(along / ROOT_2 - 0.1 * across.square() - 3, across - 6 / ROOT_2)


def probability(threshold: float = 2.0) -> float:
    """In axes turned by 45°, the event is |b| >= 3 + T / √2 or |a| >= 3 + T + b² / 5."""
    edge = max(3 + threshold / ROOT_2, 0.0)

    def curved_branches(b: float) -> float:
        density = math.exp(-(b**2) / 2) / math.sqrt(2 * math.pi)
        return density * min(2 * special.ndtr(-(3 + threshold + b**2 / 5)), 1.0)

    inside = integrate.quad(curved_branches, 0, edge, epsabs=0, epsrel=1e-9)[0]
    return float(2 * (inside + special.ndtr(-edge)))
