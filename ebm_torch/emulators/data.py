"""The likelihood, from an emulator of residuals, of predictions or of its own logarithm."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ebm_torch.emulators.fit import Fit, Points
from ebm_torch.model.problem import Problem

_NODE, _OUTER_WEIGHT = math.sqrt(3), 1 / 3  # of Gauss and Hermite's three-point rule
_IMPOSSIBLE = 1e30  # a log density below minus this stands for −inf
_MOST_VALUES = 2**21  # handed to the user's density at once


@dataclass(frozen=True)
class Data:
    """The emulated likelihood. The emulator's error tempers it.

    Attributes:
        fit: Emulates the model's outputs less `origin`.
        dim: The number of coordinates of a point.
        variance: Of the true log-likelihood about the emulated one, in the posterior.
        limits: What stands for a log-likelihood of −inf, and the highest that is believed.
            None for whitened residuals, which need neither.
        steps: (r, m) standard errors of predictions, along r directions. None for other outputs.
    """

    fit: Fit
    origin: Tensor
    dim: int
    variance: float
    limits: tuple[float, float] | None = None
    steps: Tensor | None = None

    def log_likelihood(self, problem: Problem, points: Points) -> Tensor:
        """Up to a constant."""
        x = self.fit.values(points) + self.origin
        if self.limits is None:
            return -0.5 * x.square() @ (1 + self.fit.miss.square()).reciprocal()
        if self.steps is None:
            return (x[:, 0].clamp(max=self.limits[1]) - self.limits[1]) * self.power
        return _Averaged.apply(x, self, problem)

    @property
    def power(self) -> float:
        """About the power of the true likelihood that the emulated one amounts to.

        Without residuals, it counts as one residual for each input, with equal errors.
        """
        if self.limits is None:
            return float((1 + self.fit.miss.square()).reciprocal().mean())
        return (1 + 2 * self.variance / self.dim) ** -0.5


class _Averaged(torch.autograd.Function):
    """The user's density, averaged over the emulator's error. The same nodes give its slope."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, data: Data, problem: Problem) -> Tensor:
        assert data.steps is not None and data.limits is not None
        steps, (lowest, highest) = _NODE * data.steps, data.limits
        nodes = torch.cat([steps, -steps, 0 * steps[:1]])
        parts = x.split(max(_MOST_VALUES // nodes.numel(), 1))
        values = torch.cat(
            [problem.log_density((part[:, None] + nodes).flatten(0, 1)) for part in parts]
        )
        values = values.view(len(x), -1).nan_to_num(lowest, highest, lowest)
        values = values.masked_fill(values < -_IMPOSSIBLE, lowest).clamp(max=highest)
        values = (values - highest) * data.power
        if ctx.needs_input_grad[0]:
            up, down = values[:, :-1].chunk(2, dim=1)
            ctx.slope = (up - down) / 2 @ torch.linalg.pinv(steps).T
        weight = x.new_full(nodes.shape[:1], _OUTER_WEIGHT / (len(nodes) - 1))
        weight[-1] = 1 - _OUTER_WEIGHT
        return (values + weight.log()).logsumexp(1)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return gradients[0][:, None] * ctx.slope, None, None
