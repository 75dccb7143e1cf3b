"""An input of several columns in a kept sample, and how its density changes as a whole.

A normal vector is y = mean + u F, where u is standard normal. Any other normal law is compared with
it in u, through the pseudo-inverse W of F: there it has mean Δmean W and covariance Wᵀ C W.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import linalg

from ebm_torch.model.arrays import finite_array
from ebm_torch.model.inputs.fields.normal import NormalVector
from ebm_torch.model.inputs.fields.random_field import RandomField
from ebm_torch.model.inputs.inversion import inverse_root

Law = NormalVector | RandomField

NUDGE = 1e-3  # of a parameter's scale
LARGEST_OUTSIDE = 0.02  # of a cell's spread or variance, which a change may move out of the modes
LEAST_VARIANCE = 1e-9  # along a mode, so that a law without it has a density, though a useless one


@dataclass(frozen=True, eq=False)
class StoredVector:
    """The sample's columns from `start` to `stop`.

    Attributes:
        law: Its distribution, if it is normal as a whole.
        u: (n, r) the draws' coordinates, if its columns depend on each other.
    """

    name: str
    start: int
    stop: int
    law: Any = None
    u: np.ndarray | None = None

    def __post_init__(self) -> None:
        if isinstance(self.law, dict):  # from a stored file
            kind = RandomField if "kernel" in self.law else NormalVector
            object.__setattr__(self, "law", kind(**self.law))

    @property
    def columns(self) -> slice:
        return slice(self.start, self.stop)

    def pull(self) -> np.ndarray:
        """(n, columns) minus the gradient of the log density by the normal scores."""
        return self.u @ self._inverse.T

    def changed(self, changes: Mapping[str, Any]) -> Law:
        """Its law with another mean, std or length."""
        law = self.law
        known = ["mean", "std", "length"][: 2 + isinstance(law, RandomField)]
        if unknown := [key for key in changes if key not in known]:
            raise ValueError(f"it has no {unknown[0]!r} to change, only {', '.join(known)}")
        if isinstance(law, RandomField):
            return replace(law, **changes)
        given = {key: finite_array(value, key) for key, value in changes.items()}
        for key, value in given.items():
            if value.shape not in ((), law.mean.shape):
                raise ValueError(f"{key} must be one number or {len(law.mean):,}, one a column")
            given[key] = np.where(law.std > 0, value, getattr(law, key))  # constants stay
        if (given.get("std", law.std)[law.std > 0] <= 0).any():
            raise ValueError("std must be positive")
        return replace(law, **given)

    def log_ratio(self, new: Law, z: np.ndarray) -> tuple[np.ndarray, bool]:
        """The log of the new density over the run's at each draw, whose normal scores are `z`.

        Also whether the new law stays within the modes that were drawn.
        """
        old = self.law.drawn
        if np.size(new.points if isinstance(new, RandomField) else new.mean, 0) != len(old.mean):
            raise ValueError(f"the new distribution must have {len(old.mean):,} columns too")
        if new.lognormal != old.lognormal:
            raise ValueError(f"it was {'log' * old.lognormal}normal in the run, and must stay so")
        if self.u is None:
            if isinstance(new, RandomField) or new.root is not None or not new.std.all():
                raise ValueError("its columns were independent in the run, and must stay so")
            moved = (old.mean - new.mean + old.std * z) / new.std
            return (z**2 - moved**2).sum(1) / 2 + np.log(old.std / new.std).sum(), True
        (mean, covariance), (old_mean, old_covariance) = new.moments(), self.law.moments()
        shift, change, inside = self._in_modes(mean - old_mean, covariance - old_covariance)
        values, axes = linalg.eigh(change + np.eye(len(change)), driver="evd")
        values, u = values.clip(min=LEAST_VARIANCE), self.u.astype(float)
        moved = ((u - shift) @ axes) ** 2 @ (1 / values)
        return ((u**2).sum(1) - moved - np.log(values).sum()) / 2, inside

    def scores(self) -> Iterator[tuple[str, np.ndarray | None]]:
        """The derivative of the log density at each draw, by each parameter.

        An array of means or spreads moves by the same amount everywhere. There is none where that
        would leave the modes that were drawn.
        """
        law, u = self.law, np.asarray(self.u, dtype=float)
        least = law.std[law.std > 0].min()
        sizes = {"mean": min(least, law.mean.min()) if law.lognormal else least, "std": least}
        moves: list[tuple[str, str, float, Any]] = [
            (key, key, size, 1.0) for key, size in sizes.items()
        ]
        if isinstance(law, RandomField):
            lengths = np.atleast_1d(law.length)
            for axis, row in enumerate(np.eye(len(lengths))):
                label = f"length[{axis}]" if law.length.ndim else "length"
                moves.append((label, "length", lengths[axis], row.reshape(law.length.shape)))
        for label, key, size, way in moves:
            ends = (getattr(law, key) + step * size * way for step in (NUDGE, -NUDGE))
            up, down = (self.changed({key: end}).moments() for end in ends)
            # That of a change by a quarter, for which the test of the modes is made.
            slopes = ((high - low) / (8 * NUDGE) for high, low in zip(up, down, strict=True))
            shift, change, inside = self._in_modes(*slopes)
            score = u @ shift + (((u @ change) * u).sum(1) - change.trace()) / 2
            yield label, 4 * score / size if inside else None

    def _in_modes(
        self, mean: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """A change of the mean and of the covariance in u, and whether that is nearly all of it."""
        std, root = self.law.drawn.std, self.law.drawn.root
        random = std > 0
        back, factor = self._inverse / std[random, None], root * std[random]
        shift, lost_mean, lost_variance = mean[random] @ back, mean.copy(), np.diag(covariance) + 0
        lost_mean[random] -= shift @ factor
        change = np.zeros((len(root), len(root)))
        if covariance.any():
            change = back.T @ covariance[np.ix_(random, random)] @ back
            square = root.shape == root.T.shape
            kept = lost_variance[random] if square else ((change @ factor) * factor).sum(0)
            lost_variance[random] -= kept
        scale = std.clip(min=LARGEST_OUTSIDE * std.max())
        lost = max(abs(lost_mean / scale).max(), abs(lost_variance / scale**2).max())
        return shift, change, bool(lost < LARGEST_OUTSIDE)

    @cached_property
    def _inverse(self) -> np.ndarray:
        return inverse_root(torch.from_numpy(self.law.drawn.root)).numpy()
