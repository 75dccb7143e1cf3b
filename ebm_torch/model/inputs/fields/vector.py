"""An input of several columns, with its place among the inputs."""

from dataclasses import dataclass

import numpy as np

from ebm_torch.model.inputs.fields.modes import Modes
from ebm_torch.model.inputs.fields.normal import NormalVector
from ebm_torch.model.inputs.fields.random_field import RandomField

FEWEST_CELLS = 20  # from which a multivariate normal is reported as one field


@dataclass(frozen=True)
class Vector:
    """Its `coordinates` are in u, and its `scores` among the normal scores."""

    name: str
    coordinates: slice
    scores: slice
    root: np.ndarray | None
    law: NormalVector | RandomField | None

    @property
    def is_field(self) -> bool:
        if self.law is None or self.root is None:
            return False
        return isinstance(self.law, RandomField) or self.root.shape[1] >= FEWEST_CELLS

    def leading_modes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` rows of directions in its coordinates, and their shares of its variance."""
        dim = self.coordinates.stop - self.coordinates.start
        count = min(count, dim)
        if self.root is None:
            return np.eye(count, dim), np.full(count, 1 / dim)
        std = None if self.law is None else self.law.drawn.std
        factor = self.root if std is None else self.root * std[std > 0]
        if isinstance(self.law, RandomField):  # its coordinates are its modes
            directions = np.eye(count, dim)
            variances = np.minimum.accumulate((factor**2).sum(1))  # rounding must not swap equals
        else:
            modes = Modes(factor @ factor.T)
            directions, variances = modes.directions(count), modes.variances.clip(min=0)
        return directions, variances[:count] / variances.sum()
