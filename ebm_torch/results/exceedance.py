"""Build the exceedance curve and its 95 % band from weighted draws.

The curve is pinned to the method's estimate p at the threshold. Above the threshold it is p times
a weighted share of the draws in the event; below, p plus (1 − p) times a weighted share of the
others. Its variance is that of p, which only the method knows, plus that of the share.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ebm_torch.results.curve import Curve, density_from_steps

Z_95 = 1.959964
ENOUGH_DRAWS = 10  # effective draws beyond a point, below which their variance says little
MAX_KNOTS = 20_000


class _Sums(NamedTuple):
    """Log sums of the weights, and of their squares, at or above each knot and below it."""

    above: np.ndarray
    below: np.ndarray
    squares_above: np.ndarray
    squares_below: np.ndarray

    @classmethod
    def of(cls, log_weight: np.ndarray, log_square: np.ndarray) -> "_Sums":
        def from_top(terms: np.ndarray) -> np.ndarray:
            return np.logaddexp.accumulate(terms[::-1])[::-1]

        def from_bottom(terms: np.ndarray) -> np.ndarray:
            return np.append(-np.inf, np.logaddexp.accumulate(terms))[:-1]

        return cls(
            from_top(log_weight),
            from_bottom(log_weight),
            from_top(log_square),
            from_bottom(log_square),
        )

    def draws_above(self) -> np.ndarray:
        """Kish's effective number of draws at or above each knot."""
        return np.exp(2 * self.above - self.squares_above)

    def draws_below(self) -> np.ndarray:
        return np.append(0, np.exp(2 * self.below[1:] - self.squares_below[1:]))

    def share_cov2(self) -> np.ndarray:
        """The squared COV of the share of the weight at or above each knot (delta method)."""
        total = self.above[:1]
        from_above = np.exp(2 * (self.below - total)) / self.draws_above()
        return from_above + np.exp(self.squares_below - 2 * total)


def curve_from_draws(
    score: np.ndarray,
    log_weight: np.ndarray,
    level: float,
    cov: float | None,
    interval: tuple[float, float] | None,
    variance_factor: float,
) -> Curve:
    """The curve of draws with finite log weights; `cov` and `interval` are the method's own."""
    knots, log_mass, log_square = _merge_ties(score, log_weight)
    log_square += np.log(variance_factor)
    sums = _Sums.of(log_mass, log_square)
    split = int(np.searchsorted(knots, level))
    error = _logit_error(sums, log_mass, log_square, split, cov)

    logit = sums.above - sums.below
    probability = np.append(expit(logit), 0.0)
    low = np.append(expit(logit - Z_95 * error), 0.0)
    high = np.append(expit(logit + Z_95 * error), 0.0)

    # Past the last well supported knot, all that is known is that the curve does not rise.
    last = np.flatnonzero(sums.draws_above() >= ENOUGH_DRAWS).max(initial=0)
    first = np.flatnonzero(sums.draws_below() >= ENOUGH_DRAWS).min(initial=len(knots))
    high[last:] = high[last:].max()
    low[0] = 0.025 ** (1 / sums.draws_above()[0])  # Clopper–Pearson, when every draw is a hit
    if first < len(knots):
        low[1:first] = low[first]
    if interval is not None and split < len(knots):
        low[:split] = np.maximum(low[:split], np.minimum(interval[0], probability[:split]))
        high[split:] = np.minimum(high[split:], np.maximum(interval[1], probability[split:]))
        low[split], high[split] = interval
    elif interval is not None:  # the event was not reached, and lies beyond the last knot
        high[-1] = max(high[-1], interval[1])

    kept = _thin(logit, error, always=[0, split, last])
    steps = np.append(kept, len(knots))
    supported = slice(first, last + 1)
    density = density_from_steps(knots[supported], probability[supported], len(score))
    return Curve(
        score=knots[kept],
        probability=probability[steps],
        low=low[steps],
        high=high[steps],
        smallest=float(probability[last]),
        smooth=False,
        density_score=density[0],
        log_density=density[1],
    )


def _merge_ties(
    score: np.ndarray, log_weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct scores, with the log sums of their weights and of their squared weights."""
    order = np.argsort(score)
    score, log_weight = score[order], log_weight[order]
    starts = np.flatnonzero(np.append(True, score[1:] != score[:-1]))
    return (
        score[starts],
        np.logaddexp.reduceat(log_weight, starts),
        np.logaddexp.reduceat(2 * log_weight, starts),
    )


def _logit_error(
    sums: _Sums, log_mass: np.ndarray, log_square: np.ndarray, split: int, cov: float | None
) -> np.ndarray:
    """The standard error of logit P(score ≥ knot); the event starts at knot number `split`."""
    log_tail, log_rest = sums.above - sums.above[0], sums.below - sums.above[0]
    cov2 = sums.share_cov2()
    if 0 < split < len(log_mass) and cov is not None and np.isfinite(cov):
        inside = _Sums.of(log_mass[split:], log_square[split:])
        outside = _Sums.of(log_mass[:split], log_square[:split])
        # What the weights do not explain of the method's error was gathered on the way out, as
        # subset simulation gathers some at each level. It is spread evenly over log P.
        explained = min(cov**2, cov2[split])
        way_out = log_tail[:split] / min(log_tail[split], -np.finfo(float).tiny)
        log_carried = (log_tail[split] + log_rest - log_rest[split] - log_tail)[:split]
        cov2[:split] = (
            explained * np.exp(2 * log_carried)
            + outside.share_cov2() * np.exp(2 * (outside.above - sums.above[:split]))
            + (cov**2 - explained) * way_out
        )
        cov2[split:] = cov**2 + inside.share_cov2()
    return np.sqrt(cov2) / np.maximum(np.exp(log_rest), np.finfo(float).eps)


def _thin(logit: np.ndarray, error: np.ndarray, always: list[int]) -> np.ndarray:
    """Choose about MAX_KNOTS knots, evenly spaced when measured in standard errors.

    Each kept knot is the highest of a run of nearly equal probabilities, so atoms stay exact.
    """
    if len(logit) <= MAX_KNOTS:
        return np.arange(len(logit))
    drops = -np.diff(logit[1:]) / np.maximum(error[1:-1], 1e-9)
    distance = np.append([0, 0], np.cumsum(np.minimum(drops, 10)))
    run = np.floor(distance * MAX_KNOTS / max(distance[-1], 1))
    ends = np.flatnonzero(np.append(np.diff(run) > 0, True))
    return np.union1d(ends, np.minimum(always, len(logit) - 1))
