"""The distribution of the score (sign × quantity) as one run saw it, and look-ups in it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri


@dataclass(frozen=True, eq=False)
class Curve:
    """P(score ≥ s) with its 95 % band, and the score's density.

    Attributes:
        score: (k,) ascending knots.
        probability, low, high: (k + 1,) values for s in (score[i − 1], score[i]]. The last entry
            is for s above every knot. The band is NaN if the method has no error bar.
        smallest: The smallest probability that enough draws support.
        smooth: Whether the knots sample a smooth curve, to be interpolated, rather than steps.
        density_score, log_density: (m,) a table of the density; NaN where it is not known.
    """

    score: np.ndarray
    probability: np.ndarray
    low: np.ndarray
    high: np.ndarray
    smallest: float
    smooth: bool
    density_score: np.ndarray
    log_density: np.ndarray

    def exceedance(self, score: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """P(score ≥ s) and the two ends of its interval."""
        step = np.searchsorted(self.score, score)
        if not self.smooth:
            return self.probability[step], self.low[step], self.high[step]
        logs = np.log(self.probability[:-1])
        log_probability = np.interp(score, self.score, logs, left=np.nan, right=np.nan)
        return np.exp(log_probability), self.low[step], self.high[step]

    def quantile(self, probability: np.ndarray) -> np.ndarray:
        """The highest score that is reached with at least this probability."""
        if self.smooth:
            return np.interp(-np.log(probability), -np.log(self.probability[:-1]), self.score)
        # The slack keeps rounding in the summed weights from moving the answer by a whole step.
        reached = np.searchsorted(-self.probability, -probability * (1 - 1e-12), side="right")
        return self.score[reached - 1]

    def quantile_interval(self, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outermost scores at which the band holds this probability."""
        if self.smooth:
            return np.full_like(probability, np.nan), np.full_like(probability, np.nan)
        edges = np.concatenate([[-np.inf], self.score, [np.inf]])
        low = np.minimum.accumulate(self.low)
        high = np.maximum.accumulate(self.high[::-1])[::-1]
        first, last = (np.searchsorted(-end, -probability, side="right") for end in (low, high))
        return edges[first], edges[last]

    def log_density_at(self, score: np.ndarray) -> np.ndarray:
        if len(self.density_score) == 0:
            return np.full_like(score, np.nan)
        return np.interp(score, self.density_score, self.log_density, left=np.nan, right=np.nan)


def curve_from_density(
    score: np.ndarray, log_density: np.ndarray, level: float, probability: float
) -> Curve:
    """Integrate a tabulated density, which need not be normalised, from the top down.

    The mass on either side of `level` is scaled to the method's own `probability`, so that the two
    agree whatever quadrature the method used.
    """
    knots = np.union1d(score, np.clip(level, score[0], score[-1]))
    logs = np.interp(knots, score, np.maximum(log_density, np.finfo(float).min / 2))
    log_cell = np.logaddexp(logs[1:], logs[:-1]) + np.log(np.diff(knots) / 2)
    log_total = np.logaddexp.reduce(log_cell)
    log_cell -= log_total
    inside = knots[:-1] >= level
    if 0 < probability < 1 and inside.any() and not inside.all():
        log_cell[inside] += np.log(probability) - np.logaddexp.reduce(log_cell[inside])
        log_cell[~inside] += np.log1p(-probability) - np.logaddexp.reduce(log_cell[~inside])
    tail = np.exp(np.logaddexp.accumulate(log_cell[::-1])[::-1]).clip(max=1)
    known = tail > 0
    unknown = np.full(known.sum() + 1, np.nan)
    return Curve(
        score=knots[:-1][known],
        probability=np.append(tail[known], np.nan),
        low=unknown,
        high=unknown,
        smallest=float(tail[known][-1]),
        smooth=True,
        density_score=score,
        log_density=log_density - log_total,
    )


def density_from_steps(
    score: np.ndarray, probability: np.ndarray, draws: int
) -> tuple[np.ndarray, np.ndarray]:
    """Tabulate the log density of a score from the steps of its exceedance curve.

    With z = −Φ⁻¹(P(score ≥ s)), the density is φ(z) / s′(z). The slope s′ is fitted over a window
    in z. Unlike a kernel in s, such a window suits the bulk and the far tail alike, in any units.
    """
    z = -ndtri(probability)
    finite = np.isfinite(z) & np.isfinite(score)
    z, score = z[finite], score[finite]
    half_width = 0.3 * (draws / 10_000) ** -0.2  # the usual rate for a density's bandwidth
    if len(z) < 2 or z[-1] - z[0] < half_width:
        return np.empty(0), np.empty(0)

    nodes = np.linspace(z[0], z[-1], int(6 * (z[-1] - z[0]) / half_width))
    start, end = np.maximum(nodes - half_width, z[0]), np.minimum(nodes + half_width, z[-1])
    offsets = np.linspace(-0.5, 0.5, 25)
    window = (start + end)[:, None] / 2 + (end - start)[:, None] * offsets
    centres = np.interp(nodes, z, score)
    rise = np.interp(window, z, score) - centres[:, None]
    slope = rise @ offsets / (offsets @ offsets) / (end - start)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_density = -(nodes**2 + np.log(2 * np.pi)) / 2 - np.log(slope)

    # A step as high as the window is an atom, or one draw that outweighs its neighbours.
    jumps = np.append(0, np.cumsum(np.diff(z) > half_width))
    first, last = np.searchsorted(z, start, side="right") - 1, np.searchsorted(z, end)
    log_density[(jumps[last] > jumps[first]) | ~np.isfinite(log_density)] = np.nan
    return centres, log_density
