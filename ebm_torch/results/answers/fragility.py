"""P(event | one input's value), by Bayes' rule from that input's density given the event.

Without data it is p·f(x | event) / f(x), with the prior's own f. With data, or where f is not
known, the odds are those of the event times f(x | event) / f(x | no event).

Densities come from a local log-quadratic fit with a Gaussian kernel, which is exact for a normal
shape however wide the kernel (Hjort and Jones, 1996). Lepski's rule narrows the kernel wherever a
narrower one disagrees, as at a step.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ebm_torch.model.inputs.quantiles import quiet
from ebm_torch.results.answers.marginals import log_masses
from ebm_torch.results.answers.sample import FEWEST_EFFECTIVE, DrawGroup, Sample
from ebm_torch.results.exceedance import Z_95
from ebm_torch.results.failures import effective, normalised

UNKNOWN = np.array([[np.nan], [0], [np.inf]])  # a density, and the ends of its band
POINTS = 41
WIDTHS = 0.5 ** np.arange(9)  # of the kernel, in standard deviations of the draws
DISAGREEMENT = 2.0  # standard errors
FURTHEST = 2.5  # standard deviations of the draws under a kernel; beyond is extrapolation
NEARLY_CERTAIN, FEWEST_TRIALS = 0.9, 30  # with fewer, a sampler may just have avoided safe points
CLEARANCE = 1.5  # kernel widths to the outermost draws, where the density may drop to zero
EDGE_DRAWS = 3  # the outermost ones, which have too few neighbours


class Fragility(NamedTuple):
    """The event's probability if one input had the values `x`, with a 95 % band for each.

    Where the draws say nothing the probability is NaN, and the band runs from 0 to 1.

    Example:
        >>> from scipy import stats
        >>> from ebm_torch import Problem, estimate
        >>> problem = Problem([stats.norm()] * 2, lambda x: x.sum(1), threshold=2)
        >>> curve = estimate(problem, 50_000, method="monte_carlo").fragility("x0", at=[0, 2])
        >>> curve.probability.round(1)
        array([0. , 0.5])
    """

    x: np.ndarray
    probability: np.ndarray
    low: np.ndarray
    high: np.ndarray


def fragility(
    sample: Sample, name: str, at: np.ndarray | None, probability: float, cov: float
) -> Fragility:
    """At the values `at`, or else across those at which draws failed."""
    column = sample.column(name)
    marginal, discrete = sample.marginal(column), bool(sample.discrete[column])
    drawn = sample.z[:, column].astype(float)
    failing = np.sort(drawn[sample.in_event])
    if marginal is None:  # the draws hold x itself
        knots = values = np.unique(drawn if at is None else np.append(drawn, at.astype(np.float32)))
    else:
        knots, values = marginal.fine_knots()
        if marginal.coarse:
            discrete = False
            knots, values = knots[np.isfinite(knots)], values[np.isfinite(knots)]

    if discrete:
        drawn = np.searchsorted(knots, drawn)
        x = values[drawn.min() : drawn.max() + 1] if at is None else at
        points = abs(values - x[:, None]).argmin(1)
        points[~np.isclose(values[points], x, rtol=1e-6, atol=0)] = -1
        prior = np.exp(log_masses(np.append(-np.inf, knots)))[points]
    else:
        edge = min(max(EDGE_DRAWS, len(failing) // 200), (len(failing) - 1) // 2)
        across = np.linspace(failing[edge], failing[-1 - edge], POINTS)
        x = np.interp(across, knots, values) if at is None else at
        points = np.interp(x, values, knots, left=np.nan, right=np.nan)
        prior = np.exp(-(points**2) / 2) / np.sqrt(2 * np.pi)

    def side(in_event: bool, total: float, error: float) -> np.ndarray:
        """(3, k) the joint density of the input and this side, and the ends of its band."""
        group, own = sample.group(in_event), drawn[sample.in_event == in_event]
        if len(own) == 0:
            return UNKNOWN * np.ones(len(x))
        return total * (_masses if discrete else _densities)(group, own, points, error)

    with quiet():
        event = side(True, probability, cov)
        if marginal is None or sample.has_data:
            rest = side(False, 1 - probability, cov * probability / max(1 - probability, 1e-16))
            found = 1 / (1 + rest[[0, 2, 1]] / event)
            for k in np.flatnonzero(np.isnan(found[0]) & np.isfinite(event[0])):
                found[:, k] = _nearly_certain(sample, (drawn - points[k]) / failing.std())
        else:
            found = np.minimum(event / prior, 1)
    shown = np.isfinite(found[0]) | (at is not None)
    value, low, high = found[:, shown]
    return Fragility(x[shown], value, np.nan_to_num(low), np.nan_to_num(high, nan=1.0))


def _nearly_certain(sample: Sample, distance: np.ndarray) -> tuple[float, float, float]:
    """Where too few safe draws are near to give their density, count the draws that are."""
    weight = normalised(sample.log_weight - (2 * distance) ** 2 / 2)
    share, trials = min(weight @ sample.in_event, 1), effective(weight) / sample.variance_factor
    if not (share > NEARLY_CERTAIN and trials >= FEWEST_TRIALS):
        return np.nan, 0.0, 1.0
    return share, special.betaincinv(trials * share, trials * (1 - share) + 1, 0.025), 1.0


def _masses(group: DrawGroup, drawn: np.ndarray, cells: np.ndarray, cov: float) -> np.ndarray:
    """The group's share in each cell, with a Clopper-Pearson band for its effective count."""
    count = max(drawn.max(), cells.max(initial=0)) + 1
    share, squares = (np.bincount(drawn, group.weight**k, count)[cells] for k in (1, 2))
    total = group.weight @ group.weight
    variance = squares * (1 - share) ** 2 + (total - squares) * share**2
    # A heavy draw may have gone unseen, so a cell has at most the group's trials.
    trials = np.fmin(share * (1 - share) / variance, group.size) / group.variance_factor
    hits, misses = trials * share, trials * (1 - share).clip(min=0)
    low = np.where(hits > 0, special.betaincinv(hits, misses + 1, 0.025), 0)
    high = np.where(misses > 0, special.betaincinv(hits + 1, misses, 0.975), 1)
    band = np.stack([share, low / np.exp(Z_95 * cov), high * np.exp(Z_95 * cov)])
    return np.where(cells < 0, UNKNOWN, band)


def _densities(group: DrawGroup, drawn: np.ndarray, points: np.ndarray, cov: float) -> np.ndarray:
    """The group's density at the points, and a band that also holds a narrower kernel's."""
    spread = np.sqrt(np.cov(drawn, aweights=group.weight, ddof=0))
    fits = np.array(
        [[_local_fit(group, drawn, at, width) for at in points] for width in spread * WIDTHS]
    ).reshape(len(WIDTHS), len(points), 2)
    value, error = fits[..., 0], fits[..., 1]
    # A narrow kernel in a chance gap gives a log that is far too low, so a fall counts as a share.
    change, order = value - value[:, None], np.arange(len(WIDTHS))[:, None]
    differs = np.where(change < 0, -np.expm1(change), change) > DISAGREEMENT * error
    refuted = (differs & (order > order[:, None])).any(1)
    widest = np.argmax(~refuted & np.isfinite(value), axis=0)
    best, reach = value[widest, np.arange(len(points))], Z_95 * np.hypot(error, cov)
    # The gap may be a real valley all the same, as it may if no narrower kernel has draws enough.
    falls = (value + error < best) & (order == widest + 1)
    held = (order <= widest + 1 + falls.any(0)) | (value + reach < best)
    held &= order >= widest
    low = np.where(held, np.nan_to_num(value - reach, nan=-np.inf), np.inf).min(0)
    band = np.exp([best, low, np.fmax.reduce(np.where(held, value + reach, -np.inf))])
    return np.where(np.isnan(best), UNKNOWN, band)


def _local_fit(group: DrawGroup, drawn: np.ndarray, at: float, width: float) -> tuple[float, float]:
    """The log density at one point and its standard error; NaN if too few draws are near."""
    t = (drawn - at) / width
    if not min(-t.min(), t.max()) > CLEARANCE:
        return np.nan, np.nan
    kernel = group.weight * np.exp(-(t**2) / 2)
    total = kernel.sum()
    kernel = kernel / total
    mean, size = kernel @ t, 1 / (kernel @ kernel)
    variance = kernel @ (t - mean) ** 2
    if not (size >= FEWEST_EFFECTIVE and mean**2 < FURTHEST**2 * variance):
        return np.nan, np.nan
    value = np.log(total / width) - (np.log(2 * np.pi * variance) + mean**2 / variance) / 2
    by_variance = (mean**2 / variance - 1) / 2 * ((t - mean) ** 2 / variance - 1)
    influence = kernel * (1 - mean * (t - mean) / variance + by_variance) - group.weight
    return value, group.error(influence, size)
