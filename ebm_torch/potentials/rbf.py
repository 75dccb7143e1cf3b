"""A sum of Gaussian radial basis functions."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ebm_torch.checks import flag, whole_number
from ebm_torch.potentials.base import (
    MAX_EXPONENT,
    UNITS_PER_RANGE,
    RangedPotential,
    positive_or_none,
)

_DEFAULT_CENTRES = 51
_MAX_CENTRES = 10_000
_WIDTH_IN_SPACINGS = 1.75  # neighbours overlap enough for their sum to be smooth


class RBFPotential(RangedPotential):
    """V(x) = Σⱼ wⱼ exp(−κⱼ² (x − bⱼ)²), with evenly spaced centres bⱼ and all wⱼ = 0 at first.

    Args:
        support: The range of the centres, in the quantity's own units. None: found by the run.
        centres: How many there are; 51 by default.
        kappa: The inverse width κ, in the units of `support`; without one the range is 20 long.
            By default 1/κ is 1.75 times the centres' spacing.
        train_centres: Train the centres as well as the weights.
        train_widths: Train each κⱼ as well, on a log scale so that it stays positive.
        trend: Add a linear term with a trainable slope, which carries V beyond the points seen
            so far. By default only the default method uses it, and only without a support.

    Example:
        >>> potential = RBFPotential(support=(0, 2), centres=3, kappa=1)
        >>> _ = nn.init.ones_(potential.weights)
        >>> round(potential(torch.tensor([1.0])).item(), 4)  # 1 + 2 exp(−1)
        1.7358
    """

    positions: Tensor
    log_sharpness: Tensor

    def __init__(
        self,
        support: Sequence[float] | None = None,
        centres: int | None = None,
        kappa: float | None = None,
        train_centres: bool = False,
        train_widths: bool = False,
        trend: bool | None = None,
    ) -> None:
        super().__init__(support, trend)
        count = _DEFAULT_CENTRES if centres is None else centres
        self.count: int = whole_number("centres", count, 2, _MAX_CENTRES)
        self.kappa: float | None = positive_or_none("kappa", kappa)
        self.train_centres: bool = flag("train_centres", train_centres)
        self.train_widths: bool = flag("train_widths", train_widths)
        self._build()

    def _build(self) -> None:
        spacing = self.span / (self.count - 1)
        self._width = 1 / self.kappa if self.kappa else _WIDTH_IN_SPACINGS * spacing
        # Centres are stored in widths from `low` and κ relative to its first value, so that
        # their gradients do not depend on the quantity's units.
        positions = torch.arange(self.count, dtype=torch.float64) * (spacing / self._width)
        self._register("positions", positions, self.train_centres)
        self._register("log_sharpness", torch.zeros_like(positions), self.train_widths)
        # The slope is the last weight: one parameter tensor makes an optimiser step cheapest.
        self.weights = nn.Parameter(torch.zeros(self.count + self.trend, dtype=torch.float64))

    def _register(self, name: str, value: Tensor, trainable: bool) -> None:
        if trainable:
            self.register_parameter(name, nn.Parameter(value))
        else:
            self.register_buffer(name, value)

    def forward(self, x: Tensor) -> Tensor:
        offset = self._bounded(x.to(self.weights.dtype)) - self.low
        distance = (offset / self._width).unsqueeze(-1) - self.positions
        if self.train_widths:
            distance = distance * self.log_sharpness.exp()
        # In place: with thousands of chains, allocating these arrays costs more than filling them.
        features = distance.square_().clamp_(max=MAX_EXPONENT).neg_().exp_()
        if not self.trend:
            return features @ self.weights
        weights, slope = self.weights.split([self.count, 1])
        return torch.addcmul(features @ weights, offset, slope, value=UNITS_PER_RANGE / self.span)
