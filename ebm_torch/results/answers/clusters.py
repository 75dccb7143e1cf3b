"""Groups of weighted draws, one for each peak of their density."""

from itertools import combinations

import numpy as np
from scipy import special

MOST_MODES = 12
EM_STEPS = 12
SEPARATION = 2.0  # two unit normals that are nearer than this have one peak
CLEAR_VALLEY = 2.0  # standard errors; a shallower dip between two clusters may be chance


def cluster_labels(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Labels from EM for unit normals, which is a failure mode's spread along its limit state.

    It starts from too many parts, far apart, and merges those that end up near each other.
    """
    seeds, distance = [int(weights.argmax())], np.inf
    while len(seeds) < MOST_MODES:
        distance = np.minimum(distance, squares(points - points[seeds[-1]]))
        seeds.append(int(np.argmax(distance)))
    means, shares = points[seeds], np.ones(len(seeds))
    for step in range(EM_STEPS):
        logits = means @ points.T + (np.log(shares) - squares(means) / 2)[:, None]
        mass = special.softmax(logits, axis=0) * weights
        mass = mass[mass.sum(1) > 1e-3 * weights.min()]
        if step >= EM_STEPS // 2:
            mass = _merged(mass, points)
        shares = mass.sum(1)
        means = mass @ points / shares[:, None]
    return mass.argmax(0)


def join_slices(
    points: np.ndarray, weights: np.ndarray, label: np.ndarray, variance_factor: float
) -> np.ndarray:
    """Join clusters with no valley between them, as EM cuts a wide or bent peak into slices."""
    depths: dict[tuple[int, int], float] = {}
    while pairs := list(combinations(np.unique(label), 2)):
        for one, other in set(pairs) - set(depths):
            depths[one, other] = _valley(points, weights, label == one, label == other)
        first, second = min(pairs, key=lambda pair: depths[pair])
        if depths[first, second] > CLEAR_VALLEY * np.sqrt(variance_factor):
            break
        label = np.where(label == second, first, label)
        depths = {pair: depth for pair, depth in depths.items() if first not in pair}
    return label


def _valley(points: np.ndarray, weights: np.ndarray, one: np.ndarray, other: np.ndarray) -> float:
    """How far the density between two clusters falls below the lower end, in standard errors."""
    small, large = sorted([one, other], key=lambda members: weights[members].sum())
    both = one | other
    points, weights = points[both], weights[both]
    start, end = (_means_of_others(points, weights * members[both]) for members in (small, large))
    along = ((points - start) * (end - start)).sum(1) / (squares(end - start) + 1e-100)
    # A valley lies halfway between equal peaks, and otherwise nearer to the smaller.
    windows = abs(along - np.array([0, 1, 1 / 2, 1 / 3])[:, None]) < 1 / 6
    mass, variance = windows @ weights, windows @ weights**2
    peak, floor = mass[:2].argmin(), 2 + mass[2:].argmin()
    return float((mass[peak] - mass[floor]) / np.sqrt(variance[peak] + variance[floor] + 1e-100))


def _means_of_others(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean without each point in turn: among many inputs, its own pull would open a gap."""
    rest = (weights.sum() - weights).clip(min=1e-100)
    return (weights @ points - weights[:, None] * points) / rest[:, None]


def _merged(mass: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Join parts whose means differ by less than SEPARATION, apart from sampling noise."""
    sums = mass @ points
    while len(mass) > 1:
        shares = mass.sum(1)
        means = sums / shares[:, None]
        # Clustering seeks out noise, so it has twice the effect that it has on a plain mean.
        noise = 2 * (points.shape[1] - 1) * squares(mass) / shares**2
        gaps = squares(means[:, None] - means) / (SEPARATION**2 + noise[:, None] + noise)
        np.fill_diagonal(gaps, np.inf)
        first, second = np.unravel_index(gaps.argmin(), gaps.shape)
        if gaps[first, second] > 1:
            break
        mass[first] += mass[second]
        sums[first] += sums[second]
        mass, sums = np.delete(mass, second, 0), np.delete(sums, second, 0)
    return mass


def squares(vectors: np.ndarray) -> np.ndarray:
    """The squared length of each vector along the last axis."""
    return np.einsum("...i,...i->...", vectors, vectors)
