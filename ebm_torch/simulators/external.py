"""What models outside this process have in common."""

from __future__ import annotations

import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ebm_torch.errors import ModelUnavailable
from ebm_torch.model.outputs import ModelOutputError, as_numbers

# Seconds before a retry, doubling each time. A scheduler signals a job's processes one by one,
# and the first pause lets its signal reach this one too.
FIRST_PAUSE, LONGEST_PAUSE = 0.5, 60.0


PullBack = Callable[[np.ndarray], np.ndarray]
"""From a weight for each output (k,) to the gradient (d,) of the outputs' weighted sum."""


class Outage(ModelUnavailable):
    """The call was cut off by something that may pass, and that is no fault of the input."""


class ExternalModel(ABC):
    """Maps (n, d) to (n, k), or (d,) to (k,), a point at a time, as tensors or as arrays."""

    batch_size = 1  # tells a Problem that each point is worth a worker and a record of its own
    retries = 0  # after an `Outage`

    @abstractmethod
    def evaluate(self, point: list[float]) -> Any:
        """Return the outputs at one point."""

    def differentiate(self, point: list[float]) -> tuple[Any, PullBack]:
        """Return the outputs at one point, and the way to their gradients."""
        raise ModelOutputError(f"gradient=True, but {self!r} gives no gradient")

    @abstractmethod
    def identity(self) -> dict[str, object]:
        """What decides the outputs, for a run folder to notice that the model has changed."""

    def __call__(self, x: Any) -> Any:
        return self._like(x, [self._patiently(self.evaluate, point) for point in _points(x)])

    def with_jacobian(self, x: Any) -> tuple[Any, Callable[[Any], np.ndarray]]:
        """The outputs, and a function from their weights to the gradient of the weighted sum."""
        found = [self._patiently(self.differentiate, point) for point in _points(x)]

        def pull_back(weights: Any) -> np.ndarray:
            pairs = zip(found, np.array(_points(weights)), strict=True)
            return np.stack([self._patiently(pull, row) for (_, pull), row in pairs])

        return self._like(x, [values for values, _ in found]), pull_back

    def _like(self, x: Any, values: list[Any]) -> Any:
        """The outputs at each point, in the form that x has."""
        on_device = isinstance(x, torch.Tensor) and not x.is_mps
        device = x.device if on_device else torch.device("cpu")
        rows = [as_numbers(row, repr(self), device).reshape(-1) for row in values]
        outputs = torch.stack(rows) if np.ndim(x) == 2 else rows[0]
        return outputs if isinstance(x, torch.Tensor) else outputs.numpy()

    def _patiently(self, function: Callable[[Any], Any], argument: Any) -> Any:
        pause = FIRST_PAUSE
        for _ in range(self.retries):
            try:
                return function(argument)
            except Outage:
                time.sleep(pause)
                pause = min(2 * pause, LONGEST_PAUSE)
        try:
            return function(argument)
        except Outage as outage:
            raise ModelUnavailable(f"{outage} (gave up after retries={self.retries})") from outage


def _points(x: Any) -> list[list[float]]:
    points = torch.as_tensor(x.cpu() if getattr(x, "is_mps", False) else x, dtype=torch.float64)
    return torch.atleast_2d(points).tolist()
