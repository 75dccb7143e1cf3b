"""An emulator with its scale and its measured error, and what it learns from."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.emulators.base import Emulator
from ebm_torch.emulators.bounds import Readings
from ebm_torch.emulators.scales import Scale
from ebm_torch.sampling.sums import running_sum

LEAST_ERROR = 1e-6  # of values of order one; below that lies rounding
PRECISE = 0.005  # in the reliability index: an error that no rival could usefully beat
LARGEST_FACTOR = 4.0  # on a process's own error; a refit has learned from any worse surprise
GROWTH = 1.4  # of the calls, after which a fit that has lost may compete again
_NATS = 20.0  # of error in the log-likelihood weigh as much as one unit of that index
_ERROR_QUANTILE, _ERROR_SCORE = 0.85, 1.44  # of absolute errors, and its value for a normal one
_ABSURD = 1e12  # a miss that stands for infinity


class Points(NamedTuple):
    """Points u, and the same with each discrete input's state in place of its coordinate."""

    u: Tensor
    features: Tensor

    def seen_by(self, emulator: Emulator) -> Tensor:
        return self.features if emulator.sees_states else self.u

    def take(self, rows: Tensor | slice) -> "Points":
        return Points(self.u[rows], self.features[rows])


class FitTask(NamedTuple):
    """What a fit learns from.

    Attributes:
        weight: (n,) at most 1, and smaller where the fit need only be roughly right.
        fresh: (n,) the calls that no earlier fit has seen.
        template: The kind of emulator to use, or None for whichever errs least.
        may_kink: Whether the one output may be the largest or least of several.
        unit: The size of y beside which errors count. None if they count in x, as nats.
    """

    points: Points
    readings: Readings
    weight: Tensor
    fresh: Tensor
    template: Emulator | None
    generator: torch.Generator
    may_kink: bool = True
    unit: float | None = 1.0

    @property
    def exact_calls(self) -> int:
        """The calls that gave a value, and not only bounds."""
        return int((self.readings.side == 0).any(1).sum())

    def size(self, error: Tensor, miss: Tensor) -> float:
        """One figure for a fit's errors (k,) in y and in x."""
        if self.unit is None:
            return float(miss.norm()) / _NATS
        return float(error.square().mean().sqrt()) / self.unit


@dataclass(frozen=True)
class Fit:
    """An emulator of y − centre, where y = scale(x) for k outputs x of the model.

    Attributes:
        error: (k,) in y, or a factor on the emulator's own standard deviation; `miss` is in x.
            Both are measured at calls that the emulator had not seen.
        sign: 1 or −1 if y is the largest or least of the emulator's outputs, and else 0.
        seen: The number of calls that it has learned from.
        role: "process", "pieces", or "other" for a network or the user's emulator.
        rivals: The fits in the other roles, the better first.
    """

    emulator: Emulator
    scale: Scale
    centre: Tensor
    error: Tensor
    miss: Tensor
    sign: int = 0
    seen: int = 0
    role: str = "process"
    rivals: tuple["Fit", ...] = ()

    def pieces(self, points: Points) -> tuple[Tensor, Tensor]:
        """The emulator's outputs, and their standard errors."""
        mean, spread = self.emulator.predict(points.seen_by(self.emulator))
        return mean + self.centre, self.error if spread is None else self.error * spread

    def joined(self, pieces: Tensor) -> Tensor:
        return self.sign * (self.sign * pieces).amax(1, keepdim=True) if self.sign else pieces

    def latent(self, points: Points) -> Tensor:
        return self.joined(self.emulator(points.seen_by(self.emulator)) + self.centre)

    def values(self, points: Points) -> Tensor:
        return self.scale.invert(self.latent(points))


class Tested(NamedTuple):
    """A fit with its errors at fresh calls, their `FitTask.size`, and the worst seen or feared."""

    fit: Fit
    error: float
    worst: float


def tested(fit: Fit, task: FitTask) -> Tested:
    if not (fresh := task.fresh).any():
        return Tested(fit, 1.0, math.inf)
    points, weight = task.points.take(fresh), task.weight[fresh]
    x, side, _ = task.readings.take(fresh)
    pieces, spread = fit.emulator.predict(points.seen_by(fit.emulator))
    mean = fit.joined(pieces + fit.centre)
    missed = allowed(mean, fit.scale(x), side) - mean
    error = size = typical(missed, weight, side).clamp(min=LEAST_ERROR)
    if spread is not None:
        # A piece that decides nothing at its mean may still be so unsure that it could.
        feared = (fit.joined(pieces + fit.centre + LARGEST_FACTOR * spread) - mean) * (side == 0)
        spread = (fit.joined(pieces + fit.centre + spread) - mean).clamp(min=LEAST_ERROR**2)
        error = typical(missed / spread, weight, side).clamp(1, LARGEST_FACTOR)
        missed = missed.abs().maximum(feared)
    values = fit.scale.invert(mean)
    miss = typical(allowed(values, x, side) - values, weight, side)
    worst = float((missed.abs() * weight[:, None].sqrt()).max()) / (task.unit or 1)
    return Tested(replace(fit, error=error, miss=miss), task.size(size, miss), worst)


def allowed(guess: Tensor, value: Tensor, side: Tensor) -> Tensor:
    """The value where it is exact, and else the nearest to the guess that is allowed."""
    return value.where((side == 0) | (side * (value - guess) > 0), guess)


def spread_of(x: Tensor, weight: Tensor) -> Tensor:
    """Each column's weighted standard deviation, or 1 if that is 0."""
    x = x - weight @ x / weight.sum()
    size = (weight @ x.square() / weight.sum()).sqrt()
    return torch.where(size > 1e-9, size, 1.0)


def typical(missed: Tensor, weight: Tensor, side: Tensor) -> Tensor:
    """Each column's standard error, from a weighted quantile that a wild point cannot move.

    A bound that is kept says nothing of the error's size.
    """
    weight = weight[:, None] * ((side == 0) | (missed != 0)) + 1e-300
    size, order = missed.abs().nan_to_num(_ABSURD).clamp(max=_ABSURD).sort(0)
    share = running_sum(weight.gather(0, order) / weight.sum(0))
    row = (share < _ERROR_QUANTILE).sum(0, keepdim=True)
    return size.gather(0, row)[0] / _ERROR_SCORE
