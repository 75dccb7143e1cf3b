"""A small neural network."""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from ebm_torch.checks import checked_seed, whole_number
from ebm_torch.potentials.base import UNITS_PER_RANGE, RangedPotential

_MAX_WIDTH = 4096
_MAX_LAYERS = 16


class MLPPotential(RangedPotential):
    """A tanh network whose last layer starts at zero, so that V = 0.

    Each layer's output is divided by the square root of its width. That keeps the loss's
    curvature near one, so the learning rate that suits the RBF potential suits this one too.

    Args:
        support: The range to resolve, in the quantity's own units. None: found by the run.
        hidden: The width of each hidden layer.
        seed: Seeds the hidden weights; torch's global generator is not used.
        trend: Add a linear term with a trainable slope, which carries V beyond the points seen
            so far. By default only the default method uses it, and only without a support.

    Example:
        >>> MLPPotential(hidden=[32, 32])(torch.tensor([-1.0, 4.0])).tolist()
        [0.0, 0.0]
    """

    def __init__(
        self,
        support: Sequence[float] | None = None,
        hidden: Sequence[int] = (64,),
        seed: int = 0,
        trend: bool | None = None,
    ) -> None:
        super().__init__(support, trend)
        if not isinstance(hidden, Sequence) or not 1 <= len(hidden) <= _MAX_LAYERS:
            raise ValueError(
                f"hidden must list 1 to {_MAX_LAYERS} layer widths, such as [64], got {hidden!r}"
            )
        self.hidden = tuple(whole_number("hidden", width, 1, _MAX_WIDTH) for width in hidden)
        self.seed: int = checked_seed(seed)
        self._build()

    def _build(self) -> None:
        generator = torch.Generator().manual_seed(self.seed)

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=torch.float64)

        # First-layer units switch at evenly spaced points, each over about one unit of the range.
        first = self.hidden[0]
        steepness = UNITS_PER_RANGE / 2 * (0.3 * normal(1, first)).exp()
        switches = torch.linspace(-1, 1, first, dtype=torch.float64)
        deeper = list(pairwise(self.hidden))
        self.weights = nn.ParameterList([steepness, *(normal(*shape) for shape in deeper)])
        self.biases = nn.ParameterList(
            [-steepness[0] * switches, *(0.5 * normal(width) for _, width in deeper)]
        )
        self.output = nn.Parameter(torch.zeros(self.hidden[-1], dtype=torch.float64))
        self.slope = nn.Parameter(self.output.new_zeros(())) if self.trend else None

    def forward(self, x: Tensor) -> Tensor:
        units = self._in_units(x.to(self.output.dtype))
        features = units.unsqueeze(-1) * (2 / UNITS_PER_RANGE)
        for weight, bias in zip(self.weights, self.biases, strict=True):
            features = torch.tanh(features @ weight + bias) / math.sqrt(len(bias))
        values = features @ self.output
        return values if self.slope is None else values + self.slope * units
