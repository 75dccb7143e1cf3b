"""Marginals of discrete distributions, as tables of the z at which each step is taken."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import integrate, special

from ebm_torch.model.inputs.quantiles import Curve, NumpyMarginal, normal_score, quiet

MAX_TABLE = 2**17  # values that are listed, on each side of the table's centre


class DiscreteTable(NumpyMarginal):
    """A discrete distribution given by its sorted values and their probabilities."""

    discrete = True

    def __init__(
        self, values: np.ndarray, masses: np.ndarray, below: float = 0.0, above: float = 0.0
    ) -> None:
        lower = np.cumsum(np.append(below, masses))
        upper = np.cumsum(np.append(masses, above)[::-1])[::-1]
        total = lower[-1] + above
        with quiet():
            self.steps = normal_score(lower / total, upper / total)
        self.values, self.masses = np.asarray(values, dtype=np.float64), masses

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        return self.values[np.searchsorted(self.steps[1:-1], z)]


class Lattice(NumpyMarginal):
    """A distribution on whole numbers, with SciPy's pmf, cdf, sf, median and support.

    `shift` is added afterwards, as SciPy's pmf is zero wherever x - loc fails to round to a whole
    number. Beyond the table, a quantile is searched for in cdf or sf.
    """

    discrete = True

    def __init__(self, distribution: Any, shift: float = 0.0) -> None:
        self.distribution, self.shift = distribution, shift

    @cached_property
    def table(self) -> DiscreteTable:
        centre = float(np.round(self.distribution.median()))  # a root finder ends just beside it
        if not abs(centre) < 2**53:
            raise ValueError(f"its median comes out as {centre:g}; use a continuous distribution")
        (low, below), (high, above) = self._edge(centre, -1), self._edge(centre, 1)
        values = np.arange(low, high + 1)
        masses = self.distribution.pmf(values)
        if not abs((total := below + masses.sum() + above) - 1) < 1e-4:
            raise ValueError(f"its probabilities add up to {total:.6g}, not to 1")
        return DiscreteTable(values, masses, below, above)

    def _edge(self, centre: float, side: int) -> tuple[float, float]:
        """The table's last value on one side, and the probability beyond it."""
        end = float(self.distribution.support()[side > 0])
        if abs(end - centre) <= MAX_TABLE:
            return end, 0.0

        def beyond(edge: float) -> float:
            mass = self.distribution.sf(edge) if side > 0 else self.distribution.cdf(edge - 1)
            return max(float(mass), 0.0)

        edges = centre + side * 2.0 ** np.arange(6, MAX_TABLE.bit_length())
        for edge in edges[self.distribution.pmf(edges) < 1e-305]:
            if beyond(edge) < 1e-12:  # or else this is a gap between two modes
                return edge, 0.0
        return edges[-1], beyond(edges[-1])

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        table = self.table
        x = table.quantiles(z)
        if (low := z < table.steps[0]).any():
            q, first = special.ndtr(z[low]), table.values[0]
            x[low] = first - _first_true(lambda k: self.distribution.cdf(first - k - 1) < q, len(q))
        if (high := z > table.steps[-1]).any():
            q, last = special.ndtr(-z[high]), table.values[-1]
            x[high] = last + _first_true(lambda k: self.distribution.sf(last + k) <= q, len(q))
        return x + self.shift


class SummedTail:
    """An upper tail for a distribution such as zipf, where SciPy adds up all the terms below.

    That loses small probabilities, and runs out of memory in a heavy tail. Far out, the pmf
    changes so little from one value to the next that its sum is an integral.
    """

    def __init__(self, distribution: Any, centre: float) -> None:
        self.pmf, self.cdf, self.support = distribution.pmf, distribution.cdf, distribution.support
        self.centre = centre

    def median(self) -> float:
        return self.centre  # any value will do for the table's centre

    @cached_property
    def _log_tail(self) -> tuple[np.ndarray, np.ndarray]:
        """The logarithm of the mass beyond each of a grid of t = log(1 + k - centre)."""

        def density(t: np.ndarray) -> np.ndarray:
            return np.nan_to_num(self.pmf(np.ceil(self.centre + np.expm1(t)))) * np.exp(t)

        scan = np.arange(0, 200, 0.1)
        t = np.arange(0, scan[density(scan) > 0].max(initial=0) + 0.1, 0.001)
        mass = integrate.cumulative_trapezoid(density(t)[::-1], dx=t[1], initial=0)[::-1]
        return t, np.log(mass.clip(min=1e-320))

    def sf(self, k: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(np.log1p(k - self.centre), *self._log_tail))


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
