"""Marginals from SciPy's quantile functions, mended where those give out in a tail.

Many of SciPy's distributions find an upper quantile as ppf(1 - q), which is lost below q = 1e-16.
Their densities stay accurate, so such a tail is rebuilt from the density.
"""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import interpolate, special
from torch import Tensor

from ebm_torch.model.marginals import MAX_Z

Curve = Callable[[np.ndarray], np.ndarray]

TAIL_Z = 5.0  # up to here, 1 - q keeps nine digits of q
PROMISED_Z = 9.3  # q = 1e-20
PROBES = np.array([6.0, 7.5, PROMISED_Z, 12.0, 20.0, MAX_Z])
LOG_FLOORS = (-720.0, -120.0, -60.0)  # how deep to tabulate; a density may turn noisy far out
MAX_TABLE = 2**17  # values of a discrete distribution that are listed, on each side of its median


class ScipyMarginal:
    """Shared by the continuous and the discrete case: the passage through NumPy."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    def __call__(self, z: Tensor) -> Tensor:
        scores = z.numpy(force=True).clip(-MAX_Z, MAX_Z)
        with _quiet():
            x = self.quantiles(scores.ravel()).reshape(scores.shape)
        return torch.from_numpy(x).to(z.device)

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError


class Continuous(ScipyMarginal):
    """A distribution with SciPy's ppf, isf, cdf, sf, logpdf and support."""

    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution)
        self._halves = _Half(distribution, -1), _Half(distribution, 1)

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        x = np.empty_like(z)
        for half, where in zip(self._halves, (z <= 0, ~(z <= 0)), strict=True):
            if where.any():
                x[where] = half(np.abs(z[where]))
        return x


class _Half:
    """The quantiles on one side of the median, as a function of |z|."""

    def __init__(self, distribution: Any, side: int) -> None:
        self.distribution, self.side = distribution, side

    def __call__(self, z: np.ndarray) -> np.ndarray:
        far = z > TAIL_Z
        if not far.any():
            x = self._direct(z)
        else:
            x = np.empty_like(z)
            x[~far], x[far] = self._direct(z[~far]), self._far(z[far])
        if np.isnan(x).any():
            raise ValueError(
                f"the quantile function of an input gives NaN at a tail probability of "
                f"{special.ndtr(-z[np.isnan(x)].min()):.1e}"
            )
        return x

    def _direct(self, z: np.ndarray) -> np.ndarray:
        quantile = self.distribution.isf if self.side > 0 else self.distribution.ppf
        return np.asarray(quantile(special.ndtr(-z)), dtype=np.float64)

    def _is_accurate(self, z: float) -> bool:
        mass = self.distribution.sf if self.side > 0 else self.distribution.cdf
        try:
            return bool(abs(mass(self._direct(np.array([z])))[0] / special.ndtr(-z) - 1) < 1e-7)
        except (ArithmeticError, RuntimeError, ValueError):  # SciPy's root finder gave up
            return False

    @cached_property
    def _far(self) -> Curve:
        """SciPy's own tail if it passes a round trip, else one rebuilt from the density."""
        if all(self._is_accurate(z) for z in PROBES):
            return self._direct
        start = float(self._direct(np.array([TAIL_Z]))[0])
        tail = _IntegratedTail(self.distribution, self.side, start)
        return tail if any(tail.fit(floor) for floor in LOG_FLOORS) else self._direct


class _IntegratedTail:
    """Quantiles beyond `start`, by integrating the density inward from far out.

    The coordinate t is the logarithm of the distance from `start`, or to the end of the support
    if there is one, so that exponential and power tails are both smooth in it.
    """

    def __init__(self, distribution: Any, side: int, start: float) -> None:
        self.distribution, self.side, self.start = distribution, side, start
        self.end = float(distribution.support()[side > 0])
        self.log_mass = float(special.log_ndtr(-TAIL_Z))
        self.width = abs(self.end - start)
        if np.isinf(self.end):
            self.width = float(np.exp(self.log_mass - distribution.logpdf(start)))

    def _position(self, t: np.ndarray) -> np.ndarray:
        if np.isinf(self.end):
            return self.start + self.side * self.width * np.expm1(t)
        return self.end - self.side * self.width * np.exp(-t)

    def _log_density(self, t: np.ndarray) -> np.ndarray:
        log_slope = np.log(self.width) + (t if np.isinf(self.end) else -t)
        return self.distribution.logpdf(self._position(t)) + log_slope

    def fit(self, log_floor: float, cells: int = 2000) -> bool:
        """Tabulate the tail. False if the density does not account for the tail's mass."""
        scan = np.geomspace(1e-9, 700, 600)
        log_density = self._log_density(scan)
        resolved = np.abs(self._position(scan) - self.end) >= 1e-14 * abs(self.end)
        usable = np.isfinite(log_density) & (log_density > log_floor) & resolved
        count = int(np.cumprod(usable).sum())
        if count < 2:
            return False
        t = scan[count - 1] * np.linspace(0, 1, cells + 1) ** 2
        nodes, weights = np.polynomial.legendre.leggauss(4)
        half = np.diff(t)[:, None] / 2
        inside = self._log_density(t[:-1, None] + half * (1 + nodes))
        pieces = special.logsumexp(inside, b=half * weights, axis=1)
        log_density = self._log_density(t)
        back = cells // 50  # far enough to average out rounding next to the end of the support
        decay = (log_density[-back] - log_density[-1]) / (t[-1] - t[-back])
        rest = log_density[-1] - np.log(decay)
        depth = -np.logaddexp.accumulate(np.append(pieces, rest)[::-1])[::-1]
        smooth = np.isfinite(log_density + depth).all() and (np.diff(depth) > 0).all()
        if not (smooth and abs(depth[0] + self.log_mass) < 1e-3):
            return False
        depth -= depth[0] + self.log_mass  # meet SciPy's quantile exactly at the start
        self._spline = interpolate.CubicHermiteSpline(depth, t, np.exp(-depth - log_density))
        self._last_depth, self._decay = depth[-1], decay
        return True

    def __call__(self, z: np.ndarray) -> np.ndarray:
        depth = -special.log_ndtr(-z)
        beyond = np.maximum(depth - self._last_depth, 0)
        return self._position(self._spline(depth - beyond) + beyond / self._decay)


class Table(ScipyMarginal):
    """A discrete distribution given by its sorted values and their probabilities."""

    def __init__(
        self, values: np.ndarray, masses: np.ndarray, below: float = 0.0, above: float = 0.0
    ) -> None:
        # Each step's z comes from the sum on its nearer side, which does not round to one.
        lower = np.cumsum(np.append(below, masses))
        upper = np.cumsum(np.append(masses, above)[::-1])[::-1]
        total = lower[-1] + above
        with _quiet():
            self.steps = np.where(
                lower < upper, special.ndtri(lower / total), -special.ndtri(upper / total)
            )
        self.values = np.asarray(values, dtype=np.float64)

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.steps[1:-1], z)]


class Lattice(ScipyMarginal):
    """A discrete distribution in steps of one, with SciPy's pmf, cdf, sf, median and support."""

    @cached_property
    def _table(self) -> Table:
        median = float(self.distribution.median())
        (low, below), (high, above) = self._edge(median, -1), self._edge(median, 1)
        values = median + np.arange(round(low - median), round(high - median) + 1)
        return Table(values, self.distribution.pmf(values), below, above)

    def _edge(self, median: float, side: int) -> tuple[float, float]:
        """The table's last value on one side, and the probability beyond it."""
        end = float(self.distribution.support()[side > 0])
        if abs(end - median) <= MAX_TABLE:
            return end, 0.0
        for reach in 2 ** np.arange(6, MAX_TABLE.bit_length()):
            edge = median + side * int(reach)
            mass = self.distribution.sf(edge) if side > 0 else self.distribution.cdf(edge - 1)
            if mass < 1e-12 and self.distribution.pmf(edge) < 1e-305:
                return edge, 0.0
        return edge, max(float(mass), 0.0)

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        table = self._table
        x = table.quantiles(z)
        if (low := z < table.steps[0]).any():
            q, first = special.ndtr(z[low]), table.values[0]
            x[low] = first - _first_true(lambda k: self.distribution.cdf(first - k - 1) < q, len(q))
        if (high := z > table.steps[-1]).any():
            q, last = special.ndtr(-z[high]), table.values[-1]
            x[high] = last + _first_true(lambda k: self.distribution.sf(last + k) <= q, len(q))
        return x


def _first_true(test: Curve, n: int) -> np.ndarray:
    """For n monotone tests at once, the least whole k >= 1 that passes, by doubling and halving."""
    low, high = np.zeros(n), np.ones(n)
    while (short := ~test(high) & (high < 1e300)).any():
        low, high = np.where(short, high, low), np.where(short, 16 * high, high)
    for _ in range(57):
        if (high - low <= 1).all():
            break
        middle = np.ceil((low + high) / 2)
        passed = test(middle)
        low, high = np.where(passed, low, middle), np.where(passed, middle, high)
    return high


@contextmanager
def _quiet() -> Iterator[None]:
    """Probing a tail overflows on purpose; the values are checked instead."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield
