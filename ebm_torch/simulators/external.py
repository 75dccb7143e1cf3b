"""What models outside this process have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import torch

from ebm_torch.model.outputs import as_numbers


class ExternalModel(ABC):
    """Maps (n, d) to (n, k), or (d,) to (k,), a point at a time, as tensors or as arrays."""

    batch_size = 1  # tells a Problem that each point is worth a worker and a record of its own

    @abstractmethod
    def evaluate(self, point: list[float]) -> Any:
        """Return the outputs at one point."""

    @abstractmethod
    def identity(self) -> dict[str, object]:
        """What decides the outputs, for a run folder to notice that the model has changed."""

    def __call__(self, x: Any) -> Any:
        points = torch.as_tensor(x, dtype=torch.float64)
        rows = [
            as_numbers(self.evaluate(point), repr(self), points.device).reshape(-1)
            for point in torch.atleast_2d(points).tolist()
        ]
        outputs = torch.stack(rows) if points.ndim == 2 else rows[0]
        return outputs if isinstance(x, torch.Tensor) else outputs.numpy()
