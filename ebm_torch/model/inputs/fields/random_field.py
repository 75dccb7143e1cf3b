"""A Gaussian or lognormal random field at given points, drawn from its leading modes."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg
from scipy.spatial import distance

from ebm_torch.checks import flag, real_number
from ebm_torch.model.arrays import digest, finite_array
from ebm_torch.model.inputs.correlation import check_correlated_count
from ebm_torch.model.inputs.fields.modes import Modes
from ebm_torch.model.inputs.fields.normal import NormalVector

# The correlation at a distance of r lengths. All are Matérn kernels, of smoothness ½, 3/2, 5/2, ∞.
KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "exponential": lambda r: np.exp(-r),
    "matern32": lambda r: (1 + 3**0.5 * r) * np.exp(-(3**0.5) * r),
    "matern52": lambda r: (1 + 5**0.5 * r + 5 / 3 * r**2) * np.exp(-(5**0.5) * r),
    "squared_exponential": lambda r: np.exp(-(r**2) / 2),
}
KNOWN = 1e-10  # a value with less than this share of its variance left is fixed by measurements
NEARLY_KNOWN = 1e-4  # of the largest variance; what a cell leaves out is a share of at least this
NEARLY_ALL = 0.9  # of the modes; to leave out fewer than the rest would save nothing
SAME_PLACE = 1e-6  # in lengths
MOST_AXES = 4  # space and time; more is a transposed array


@dataclass(frozen=True, eq=False, repr=False)
class RandomField:
    """What `distributions.random_field` returns. Its arguments are kept, as arrays."""

    points: Any
    mean: Any
    std: Any
    length: Any
    kernel: str
    _: KW_ONLY
    lognormal: bool
    measured_at: Any
    measured: Any
    noise: Any
    tolerance: float

    def __post_init__(self) -> None:
        if not (isinstance(self.kernel, str) and self.kernel in KERNELS):
            raise ValueError(f"kernel must be one of {', '.join(KERNELS)}; got {self.kernel!r:.80}")
        if (self.measured_at is None) != (self.measured is None):
            raise ValueError("measured_at and measured go together: give the places and the values")
        log = flag("lognormal", self.lognormal)
        points = _places(self.points, "points")
        if len(points) == 0:
            raise ValueError("points is empty")
        axes = points.shape[1]
        at = points[:0] if self.measured_at is None else _places(self.measured_at, "measured_at")
        if at.shape[1] != axes:
            raise ValueError(f"measured_at must have shape (n, {axes}) like points, got {at.shape}")
        measured = np.atleast_1d(
            finite_array([] if self.measured is None else self.measured, "measured")
        )
        if len(measured) != len(at):
            raise ValueError(f"measured has {len(measured)} values for {len(at)} places")
        vars(self).update(
            points=points,
            mean=_one_or_each(self.mean, "mean", len(points), "point", positive=log),
            std=_one_or_each(self.std, "std", len(points), "point", positive=True),
            length=_one_or_each(self.length, "length", axes, "axis", positive=True),
            measured_at=at,
            measured=_one_or_each(measured, "measured", len(at), "place", positive=log),
            noise=_one_or_each(self.noise, "noise", len(at), "measurement"),
            tolerance=real_number("tolerance", self.tolerance, 0, 1, ends="[)"),
        )
        if (self.noise < 0).any():
            raise ValueError(f"noise must not be negative, got {self.noise.min():g}")

    @property
    def modes(self) -> int:
        """How many modes are kept, which is the field's number of coordinates."""
        return self._truncated[1]

    @property
    def left_out(self) -> float:
        """The share of a cell's variance that the other modes have, where it is largest."""
        return self._truncated[2]

    @property
    def drawn(self) -> NormalVector:
        """The field as it is drawn, without the modes that are left out."""
        return self._truncated[0]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of the field, or of its logarithm, given the measurements."""
        count, mean, std, measured = len(self.points), self.mean, self.std, self.measured
        if self.lognormal:
            variance = np.log1p((std / mean) ** 2)
            mean, std, measured = np.log(mean) - variance / 2, np.sqrt(variance), np.log(measured)
        places = np.concatenate([self.points, self.measured_at]) / self.length
        distances = distance.cdist(places, places)
        to_cells = distances[count:, :count]
        if (mean.ndim or std.ndim) and (to_cells.min(1) > SAME_PLACE).any():
            raise ValueError(
                "with a mean or std for each point, measured_at must be among the points, and "
                f"measured_at[{to_cells.min(1).argmax()}] is not"
            )
        cells = np.append(np.arange(count), to_cells.argmin(1))
        mean, std = (np.broadcast_to(value, count)[cells] for value in (mean, std))
        whole = KERNELS[self.kernel](distances) * std * std[:, None]
        if len(measured) == 0:
            return mean, whole

        among = whole[count:, count:] + np.eye(len(measured)) * self.noise**2
        lower, failed = linalg.lapack.dpotrf(among, lower=True)
        if failed or (lower.diagonal() ** 2 < KNOWN * among.diagonal()).any():
            raise ValueError(
                "some measurements lie so close together that the others fix them: give them "
                "some noise, or leave them out"
            )
        gain = linalg.solve_triangular(lower, whole[count:, :count], lower=True)
        surprise = linalg.solve_triangular(lower, measured - mean[count:], lower=True)
        covariance = whole[:count, :count] - gain.T @ gain
        known = covariance.diagonal() < KNOWN * std[:count] ** 2
        covariance[known] = covariance[:, known] = 0
        return mean[:count] + surprise @ gain, covariance

    def describe(self) -> str:
        given = self.points, self.mean, self.std, self.length, self.tolerance
        numbers = digest(*given, self.measured_at, self.measured, self.noise)
        return f"random_field({self.kernel}{', lognormal' * self.lognormal}, {numbers})"

    def __repr__(self) -> str:
        return (
            f"RandomField({len(self.points):,} cells, {self.kernel}, {self.modes:,} modes, "
            f"left_out={self.left_out:.2g})"
        )

    @cached_property
    def _truncated(self) -> tuple[NormalVector, int, float]:
        mean, covariance = self.moments()
        variance = covariance.diagonal()
        if not (random := variance > 0).any():
            raise ValueError("the measurements fix the field at all its points; give constants")
        modes = Modes(covariance[np.ix_(random, random)])
        scale = variance[random].clip(min=NEARLY_KNOWN * variance.max())
        parts = modes.vectors**2 * modes.variances.clip(min=0)[:, None] / scale
        beyond = np.append(parts[::-1].cumsum(0).max(1)[::-1], 0)  # by the number of modes kept
        count = int(modes.ends[beyond[modes.ends] <= self.tolerance][0])
        count = modes.rank if count > NEARLY_ALL * modes.rank else count
        factor = modes.factor(count)
        std = np.zeros(len(mean))
        std[random] = spread = np.linalg.norm(factor, axis=0)
        root = factor[:, spread > 0] / spread[spread > 0]
        return NormalVector(mean, std, root, self.lognormal), count, float(beyond[count])


def _places(value: Any, name: str) -> np.ndarray:
    places = finite_array(value, name)
    places = places[:, None] if places.ndim == 1 else places
    if places.ndim != 2 or not 1 <= places.shape[1] <= MOST_AXES:
        raise ValueError(
            f"{name} must have a row for each place, with 1 to {MOST_AXES} coordinates, but has "
            f"shape {places.shape}"
        )
    check_correlated_count(len(places))
    return places


def _one_or_each(value: Any, name: str, size: int, each: str, positive: bool = False) -> np.ndarray:
    array = finite_array(value, name)
    if array.shape not in ((), (size,)):
        raise ValueError(
            f"{name} must be one number or {size:,}, one for each {each}, but has shape "
            f"{array.shape}"
        )
    if positive and (array <= 0).any():
        raise ValueError(f"{name} must be positive, got {array.min():g}")
    return array
