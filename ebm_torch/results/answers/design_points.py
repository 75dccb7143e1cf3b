"""The most likely point of each way of failing, from draws and without new calls.

The draws in the event are clustered. Around each cluster a quadratic is fitted to the score, and
the Hasofer-Lind-Rackwitz-Fiessler iteration finds the point of its limit state that is nearest to
the origin. With data, the space is first whitened by the posterior's mean and covariance, and the
point is the one nearest to the cluster's own mean, which needs no Gaussian posterior.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from torch import Tensor

from ebm_torch.model.problem import Problem
from ebm_torch.results.answers.clusters import cluster_labels, join_slices, squares
from ebm_torch.results.failures import effective, thin

SMALLEST_SHARE = 0.005  # a smaller cluster is as likely to be a few stray draws
CLUSTERED_DRAWS = 1000
SAME_POINT = 1.0  # a ridge's design point is uncertain by about this much
LARGEST_MISFIT = 0.1  # of the fitted limit state, as a distance in standard normal space
PLANE_TOLERANCE = 0.3  # for the error in a point's direction
MOST_FITS = 4
MOST_TERMS = 250  # in a fit with squares; the cost grows with the cube of this
MOST_FITTED_INPUTS = 600
DRAWS_PER_TERM = 4

Surface = Callable[[np.ndarray], tuple[float, np.ndarray]]  # score − level, and its gradient


@dataclass(frozen=True)
class DesignPoint:
    """The most likely point of one way of failing.

    Attributes:
        x: The inputs by name, in physical units.
        reliability_index: Its distance from the origin in standard normal space. With data, it is
            −Φ⁻¹ of the probability of this way of failing.
        share: The share of the event's probability that this way of failing has.
        located: False if the draws showed no single peak. `x` is then the likeliest of them, and
            without data the index is only an upper bound.
    """

    x: dict[str, float]
    reliability_index: float
    share: float
    located: bool = True


@dataclass
class _Mode:
    """Some of the clustered draws, and their design point."""

    members: np.ndarray
    point: np.ndarray
    located: bool


def design_points(
    problem: Problem, u: Tensor, score: np.ndarray, log_weight: np.ndarray, variance_factor: float
) -> list[DesignPoint]:
    """The ways of failing, likeliest first. Draws of zero weight still show the limit state."""
    event = np.flatnonzero((score >= problem.level) & np.isfinite(log_weight))
    if len(event) == 0:
        return []
    probability = min(float(np.exp(log_weight[event]).sum()), 1.0)
    kept, weights = thin(log_weight[event], CLUSTERED_DRAWS)
    kept, weights = kept[weights > 1e-12], weights[weights > 1e-12]  # their squares would underflow
    v, discrete = u.numpy(force=True), np.array(problem.prior.discrete)
    failing = v[event[kept]]
    centre, root = np.zeros(v.shape[1]), None
    if problem.has_data:
        centre, root = _posterior_shape(v, log_weight)
        v = v - centre if root is None else (v - centre) @ np.linalg.inv(root).T
    search = _Search(
        v, score - problem.level, event[kept], weights, problem.has_data, variance_factor
    )
    likely = probability >= 0.5 and score[search.squares.argmin()] >= problem.level
    modes = [_Mode(weights > 0, 0 * v[0], True)] if likely else search.modes()

    found = []
    for mode in modes:
        share, index = float(weights[mode.members].sum()), float(np.linalg.norm(mode.point))
        if problem.has_data or likely:
            index = float(-special.ndtri(min(probability * share, 1.0)))
        index = round(index, 6)  # so that symmetric points tie, and go by their shares
        point = centre + (mode.point if root is None else root @ mode.point)
        point = point.round(6) + 0.0  # or an input that plays no part would show as 2e-10
        # A step's exact place is in doubt, so discrete inputs take values that did fail.
        states = failing[mode.members][:, discrete]
        point[discrete] = states[np.argmin(squares(states - point[discrete]))]
        x = problem.to_physical(u.new_tensor(point[None]))[0].tolist()
        found.append(
            DesignPoint(dict(zip(problem.names, x, strict=True)), index, share, mode.located)
        )
    return sorted(found, key=lambda point: (point.reliability_index, -point.share))


class _Search:
    """Points `v` with their `margin`, score − level. The weighted `rows` stand for the event."""

    def __init__(
        self,
        v: np.ndarray,
        margin: np.ndarray,
        rows: np.ndarray,
        weights: np.ndarray,
        has_data: bool,
        variance_factor: float,
    ) -> None:
        self.v, self.margin, self.squares = v, margin, squares(v)
        self.points, self.weights = v[rows], weights
        self.has_data, self.variance_factor = has_data, variance_factor

    def modes(self) -> list[_Mode]:
        """Locate the clusters, largest first. One that an earlier point accounts for joins it."""
        label = cluster_labels(self.points, self.weights)
        if self.has_data:  # each point stays with its cluster, so slices of one peak never meet
            label = join_slices(self.points, self.weights, label, self.variance_factor)
        modes: list[_Mode] = []
        for cluster in sorted(set(label), key=lambda k: -self.weights[label == k].sum()):
            members = label == cluster
            home = next((mode for mode in modes if self._lies_beyond(members, mode)), None)
            if home is None:
                new = self._locate(members)
                home = next((mode for mode in modes if self._same(mode, new)), None)
            if home is None:
                modes.append(new)
            else:
                home.members = home.members | members
        # Joined clusters know their point better, and may then prove to be one.
        joined: list[_Mode] = []
        for mode in modes:
            mode = self._locate(mode.members) if np.ptp(label[mode.members]) else mode
            if home := next((other for other in joined if self._same(other, mode)), None):
                home.members = home.members | mode.members
            else:
                joined.append(mode)
        return [mode for mode in joined if self.weights[mode.members].sum() >= SMALLEST_SHARE]

    def _lies_beyond(self, members: np.ndarray, mode: _Mode) -> bool:
        """Whether most of these draws lie beyond the plane through the mode's point."""
        index, weights = np.linalg.norm(mode.point), self.weights[members]
        beyond = self.points[members] @ mode.point >= index * (index - PLANE_TOLERANCE)
        return mode.located and weights @ beyond > 0.75 * weights.sum()

    def _same(self, first: _Mode, second: _Mode) -> bool:
        if first.located and second.located:
            near = np.linalg.norm(first.point - second.point) < SAME_POINT
            return bool(near or self._lies_beyond(first.members, second))
        return first.located == second.located  # all that has no peak is reported once

    def _locate(self, members: np.ndarray) -> _Mode:
        points, weights = self.points[members], self.weights[members] / self.weights[members].sum()
        mean, likeliest = weights @ points, points[np.argmin(squares(points))]
        bound = float(np.linalg.norm(likeliest))  # no design point lies further out than a failure
        noise = self.variance_factor / effective(weights)  # the variance of each entry of the mean
        clear = mean * (mean**2 > 2 * np.log(len(mean)) * noise)
        if squares(clear) > 0.9 * (squares(mean) - len(mean) * noise) > 0:
            mean = clear  # a few inputs matter, and the others only add noise
        length = max(float(np.linalg.norm(mean)), 1e-12)
        # Beyond a plane at β, the mean lies at about β + 1 / (that mean).
        plane, nearest = length - 1 / max(length, 1.0), float((points @ mean).min()) / length
        point = mean / length * float(min(max(plane, nearest), bound))
        is_clear = noise * max(int(np.count_nonzero(mean)), 10) < 2 and nearest > max(plane - 1, 0)
        mode = _Mode(members, point if is_clear else likeliest, bool(is_clear))

        limit = np.inf if self.has_data else bound + LARGEST_MISFIT
        for fits in range(MOST_FITS):  # each is centred on the answer of the one before
            if (surface := self._fit(point)) is None:
                break
            if fits:
                value, gradient = surface(point)
                if abs(value) > SAME_POINT / 2 * np.linalg.norm(gradient):
                    break  # the draws there deny that answer, as it lay across a step
                mode = _Mode(members, point, True)
            found = _nearest_on(surface, point, mean * self.has_data)
            if found is None or np.linalg.norm(found) > limit:
                break
            if np.linalg.norm(found - point) < LARGEST_MISFIT:
                return _Mode(members, found, True)
            point = found
        return mode

    def _fit(self, centre: np.ndarray) -> Surface | None:
        """A quadratic through the draws nearest to `centre`, or None if it does not fit them.

        It has all products of two inputs if the draws allow that, or else their squares, or else
        only the square of the way outward.
        """
        dim, usable = len(centre), np.flatnonzero(np.isfinite(self.margin))
        if dim > MOST_FITTED_INPUTS or len(usable) < 1.5 * dim + 5:
            return None
        room = min(MOST_TERMS, len(usable) / DRAWS_PER_TERM) - dim - 2
        full = dim * (dim + 1) / 2 <= room
        first, second = np.triu_indices(dim) if full else np.diag_indices(dim if dim <= room else 0)
        count = max(DRAWS_PER_TERM * (dim + 2 + len(first)), min(100, len(usable) // 4))
        index = max(float(np.linalg.norm(centre)), 1e-12)
        outward, height = centre / index, self.v @ centre / index
        # Among many inputs all draws are about equally far, so the one way that counts weighs more.
        distance = self.squares - 2 * index * height + dim / 4 * (height - index) ** 2
        rows = usable[np.argsort(distance[usable])[: min(count, max(2 * dim, 1000))]]
        offset, values = self.v[rows] - centre, self.margin[rows]
        if not 0 < (scale := abs(values).max()) < 1e150 or np.ptp(values) == 0:
            return None
        products = offset[:, first] * offset[:, second]
        terms = np.column_stack([np.ones(len(rows)), (offset @ outward) ** 2, offset, products])
        gram = terms.T @ terms
        ridge = np.diag(
            1e-10 * gram.diagonal() + 1e-100
        )  # the squares' terms may repeat each other
        fitted = np.linalg.solve(gram + ridge, terms.T @ values / scale)
        slope, curvature = fitted[2 : dim + 2], fitted[1] * np.outer(outward, outward)
        curvature[first, second] += fitted[dim + 2 :]
        curvature += curvature.T
        freedom = len(np.unique(values)) - len(fitted)  # chains repeat states, and steps values
        misfit = squares(terms @ fitted - values / scale)
        if not misfit < freedom * LARGEST_MISFIT**2 * squares(slope):
            return None

        def surface(point: np.ndarray) -> tuple[float, np.ndarray]:
            bend = (point - centre) @ curvature
            return fitted[0] + (slope + bend / 2) @ (point - centre), slope + bend

        return surface


def _posterior_shape(u: np.ndarray, log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The mean, and a root of the covariance. Few draws leave it at the prior's, which is None."""
    kept, weights = thin(log_weight, CLUSTERED_DRAWS)
    centre, dim = weights @ u[kept], u.shape[1]
    spread = (u[kept] - centre) * np.sqrt(weights)[:, None]
    if (doubt := (2 * dim / effective(weights)) ** 2) >= 1:
        return centre, None
    covariance = (1 - doubt) * spread.T @ spread + doubt * np.eye(dim)
    variances, axes = np.linalg.eigh(covariance)
    # A posterior that is wider than the prior may have several peaks, so they are not drawn closer.
    return centre, (axes * np.sqrt(variances.clip(max=1))) @ axes.T


def _nearest_on(surface: Surface, point: np.ndarray, anchor: np.ndarray) -> np.ndarray | None:
    """The surface's zero nearest to `anchor`, by damped steps that follow strong curvature too."""
    for step in range(60):
        value, gradient = surface(point)
        if not 1e-100 < (steepness := squares(gradient)) < 1e100:
            return None
        sideways = anchor - point - gradient * (gradient @ (anchor - point)) / steepness
        move = sideways / (1 + step / 5) - gradient * value / steepness
        point = point + move
        if squares(move) < 1e-8:
            break
    return point if squares(move) < 1e-3 else None
