"""What every bias potential has in common."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ebm_torch.checks import finite_number, flag

Density = Callable[[Tensor], Tensor]

# The built-in potentials divide their range into this many units and size their features in
# them, so that a learning rate means the same whatever the units of the quantity.
UNITS_PER_RANGE = 20.0
MAX_EXPONENT = 100.0  # exp is many times slower where its result underflows
_RANGE_BEFORE_PREPARE = (-5.0, 15.0)


class Weighted(NamedTuple):
    """A distribution as points (n,) with detached weights (n,) that sum to one."""

    points: Tensor
    weights: Tensor


class BiasPotential(nn.Module):
    """A trainable function V of one variable. Sampling is tilted by exp(−V).

    A subclass needs only ``forward``, from (n,) to (n,), and should start at V = 0.
    It must be a fixed function of one point, so dropout and batch normalisation are refused. Layers
    such as `nn.Linear` draw their first weights from torch's global generator: seed that if a run
    is to be resumed. The command line does so.

    Args:
        support: (low, high) in the quantity's own units; V then receives the quantity itself.
            With None the method chooses V's argument and tells its range to ``prepare``.

    Example:
        >>> class Quadratic(BiasPotential):
        ...     def __init__(self):
        ...         super().__init__()
        ...         self.weights = nn.Parameter(torch.zeros(2, dtype=torch.float64))
        ...
        ...     def forward(self, x):
        ...         return self.weights[0] * x + self.weights[1] * x**2
        >>> Quadratic()(torch.tensor([1.0, 2.0])).tolist()
        [0.0, 0.0]
    """

    support: tuple[float, float] | None = None

    def __init__(self, support: Sequence[float] | None = None) -> None:
        super().__init__()
        if support is not None:
            self.support = _checked_range(support, "support")

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x), (n,) -> (n,)")

    def prepare(self, low: float, high: float) -> None:
        """Learn the range of V's argument. Called once, before the optimiser is built."""

    def loss(self, reference: Weighted, sample: Weighted, density: Density | None = None) -> Tensor:
        """A scalar with the gradient of KL(p_ref ‖ p_V), which is E_ref[∇V] − E_V[∇V].

        Args:
            reference: Points that stand for p_ref.
            sample: Points that stand for p_V.
            density: p_ref as a function, for potentials that can use it.
        """
        points = torch.cat([reference.points, sample.points])
        values = self(points)
        if values.shape != points.shape:
            raise ValueError(
                f"{type(self).__name__}.forward must return one value for each point: "
                f"expected shape {tuple(points.shape)}, got {tuple(values.shape)}"
            )
        return values @ torch.cat([reference.weights, -sample.weights]).to(values.dtype)


class RangedPotential(BiasPotential):
    """A potential whose features are spread over a range: its support, or the method's choice."""

    def __init__(self, support: Sequence[float] | None, trend: bool | None) -> None:
        super().__init__(support)
        self._trend_was_chosen = trend is not None
        self.trend = support is None if trend is None else flag("trend", trend)
        self.low, self.high = self.support or _RANGE_BEFORE_PREPARE

    @property
    def span(self) -> float:
        return self.high - self.low

    def prepare(self, low: float, high: float) -> None:
        """Start again from V = 0 on a new range. A given support, or the same range, is kept."""
        if self.support is not None or (low, high) == (self.low, self.high):
            return
        self.low, self.high = _checked_range((low, high), "the potential's range")
        self._rebuild()

    def drop_trend(self) -> None:
        """Start again from V = 0 without the linear term, unless it was asked for or is absent."""
        if self.trend and not self._trend_was_chosen:
            self.trend = False
            self._rebuild()

    def _rebuild(self) -> None:
        device = next(self.parameters()).device
        self._build()
        self.to(device)

    def _build(self) -> None:
        """Create the parameters and buffers for the current range, with V = 0."""
        raise NotImplementedError

    def _bounded(self, x: Tensor) -> Tensor:
        """Level V off far outside the range: it stays finite at ±inf, and p_V stays proper."""
        return x.clamp(self.low - self.span, self.high + self.span)

    def _in_units(self, x: Tensor) -> Tensor:
        """The distance from the middle of the range, in twentieths of the range."""
        return (self._bounded(x) - (self.low + self.high) / 2) * (UNITS_PER_RANGE / self.span)

    def extra_repr(self) -> str:
        return f"range=({self.low:g}, {self.high:g})"


def positive_or_none(name: str, value: float | None) -> float | None:
    return None if value is None else finite_number(name, value, positive=True)


def _checked_range(bounds: Sequence[float], name: str) -> tuple[float, float]:
    try:
        low, high = map(float, bounds)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be two numbers (low, high), got {bounds!r}") from None
    if not -math.inf < low < high < math.inf:
        raise ValueError(f"{name} must be finite with low < high, got {bounds!r}")
    return low, high
