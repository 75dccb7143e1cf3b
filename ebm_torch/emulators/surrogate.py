"""The problem as a run's emulators have it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.emulators.bounds import read
from ebm_torch.emulators.data import Data
from ebm_torch.emulators.fit import LEAST_ERROR, Fit, Points
from ebm_torch.emulators.states import States
from ebm_torch.model.problem import Problem

CONTRADICTED = 3.0  # standard errors by which an emulator rules out a side of the threshold
_FAR_OFF = 0.5  # of the spread of the calls' margins: about one standard deviation of the inputs
BLOCK = 2048  # points in one pass through the emulators, which bounds the memory


class Prediction(NamedTuple):
    """What the emulators say of n points. The event is `margin` ≥ 0, give or take `error`."""

    margin: Tensor
    error: Tensor
    log_likelihood: Tensor

    @classmethod
    def joined(cls, parts: Iterable["Prediction"]) -> "Prediction":
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    @property
    def confidence(self) -> Tensor:
        """Φ of this is the chance of the event."""
        return self.margin / self.error

    @property
    def is_far_off(self) -> Tensor:
        """Where the event is out of the question, even if the error was misjudged."""
        return self.margin < -(CONTRADICTED * self.error).clamp(min=_FAR_OFF)


class Values(NamedTuple):
    """What a move needs of n points."""

    score: Tensor
    log_likelihood: Tensor


@dataclass(frozen=True)
class Surrogate:
    """The emulated quantity and likelihood.

    Attributes:
        quantity: Emulates how far each margin lies beyond `edge` (k,), where the event begins.
        data: None without data, or while no call has fitted them.
        scattered: (s, d) failed calls that count as the event, but lie far from it and apart.
        failures_cluster: Whether such calls lie together, and so were learned as part of it.
        failures_foreseen: Whether the other calls alone put the failed ones in the event.
    """

    problem: Problem
    states: States
    quantity: Fit
    edge: Tensor
    data: Data | None
    scattered: Tensor
    failures_cluster: bool = False
    failures_foreseen: bool = False

    def points(self, u: Tensor) -> Points:
        return Points(u, self.states.features(u))

    def predict(self, u: Tensor) -> Prediction:
        if len(u) > BLOCK:
            return Prediction.joined(map(self.predict, u.split(BLOCK)))
        mean, error = self.quantity.pieces(self.points(u))
        margin = self._decisive(mean)
        # The side of the threshold changes where the piece that is fewest errors from it says so.
        error = (margin / self._decisive(mean / error)).detach().nan_to_num(1.0, 1.0, 1.0)
        error = error.clamp(min=LEAST_ERROR**2)
        return Prediction(margin, error, self.log_likelihood(u))

    def evaluate(self, states: Tensor) -> Values:
        """The margin at u plus ξ standard errors, where a chain's state is (u, ξ).

        ξ is standard normal like the other coordinates. So the chains go wherever the event could
        be, in proportion to the chance that it is there, and not only where the emulator has it.
        """
        u, xi = states[:, :-1], states[:, -1:]
        mean, error = self.quantity.pieces(self.points(u))
        return Values(self._decisive(mean + xi * error), self.log_likelihood(u))

    def _decisive(self, pieces: Tensor) -> Tensor:
        return worst(self.problem, self.quantity.joined(pieces))

    @property
    def has_units(self) -> bool:
        """Whether `score` is in the quantity's units. Several margins have none in common."""
        return len(self.edge) == 1

    def score(self, margin: Tensor) -> Tensor:
        if self.has_units:
            margin = self.quantity.scale.invert(margin[:, None])[:, 0]
        return self.problem.level + margin

    def margin(self, score: Tensor) -> Tensor:
        """The inverse of `score`."""
        excess = score - self.problem.level
        return self.quantity.scale(excess[:, None])[:, 0] if self.has_units else excess

    def true_margin(self, excess: Tensor, guess: Tensor) -> Tensor:
        """The nearest margin to `guess` that calls with this `excess` (n, k) allow."""
        x, side, _ = read(excess, has_threshold=True)
        y = self.quantity.scale(x - self.edge)
        low = worst(self.problem, y.masked_fill(side < 0, -math.inf))
        return guess.clamp(low, worst(self.problem, y.masked_fill(side > 0, math.inf)))

    def log_likelihood(self, u: Tensor) -> Tensor:
        if self.data is None:
            return torch.zeros_like(u[:, 0])
        return self.data.log_likelihood(self.problem, self.points(u))

    @property
    def power(self) -> float:
        return 1.0 if self.data is None else self.data.power

    @property
    def likelihood_variance(self) -> float:
        return 0.0 if self.data is None else self.data.variance


def worst(problem: Problem, margins: Tensor) -> Tensor:
    """The margin that decides the event."""
    return margins[:, 0] if problem.system is None else problem.combine(margins)
