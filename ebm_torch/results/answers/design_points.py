"""The most likely point of each way of failing, from draws and without new calls.

The draws in the event are clustered. Around each cluster a quadratic is fitted to the score, and
the Hasofer-Lind-Rackwitz-Fiessler iteration finds the point of its limit state that is nearest to
the origin. With data, the space is first whitened by the posterior's mean and covariance, and the
point is the one nearest to the cluster's own mean, which needs no Gaussian posterior.

The search gives its best guess. Whether that counts as located is decided afterwards, in one place:
`_Search.confirmed`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special
from torch import Tensor

from ebm_torch.model.problem import Problem
from ebm_torch.results.answers.clusters import cluster_labels, join_slices, squares
from ebm_torch.results.failures import effective, thin
from ebm_torch.results.names import by_column

SMALLEST_SHARE = 0.005  # a smaller cluster is as likely to be a few stray draws
CLUSTERED_DRAWS = 1000
SAME_POINT = 1.0  # a ridge's design point is uncertain by about this much
LARGEST_MISFIT = 0.1  # of the fitted limit state, as a distance in standard normal space
PLANE_TOLERANCE = 0.3  # for the error in a point's direction
MOST_FITS = 4
MOST_TERMS = 250  # in a fit with squares; the cost grows with the cube of this
MOST_FITTED_INPUTS = 600
DRAWS_PER_TERM = 4
MANY_INPUTS = 30  # with more, a draw's distance from the origin is mostly the idle inputs' noise
ON_SURFACE = 0.05  # how far from the limit state a located point may be, in standard normal space
LARGEST_UNEXPLAINED = 0.2  # of the values' spread; a quadratic leaves about half of a step's
NEAREST_CALLS = 20  # the calls nearest to a point, which must bear the fit out
DENYING_SHARE = 0.1  # of the calls may deny a point, as some solvers fail at random


@dataclass(frozen=True)
class DesignPoint:
    """The most likely point of one way of failing.

    Attributes:
        x: The inputs by name, in physical units. The name of a field gives all its cells.
        reliability_index: Its distance from the origin in standard normal space. With data, or if
            it is not located among many inputs, it is −Φ⁻¹ of the probability of this way of
            failing.
        share: The share of the event's probability that this way of failing has.
        located: Whether the calls around `x` show that the model works there and passes through
            the threshold. If not, `x` and its distance are only a rough place for these failures.
    """

    x: dict[str, float]
    reliability_index: float
    share: float
    located: bool = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "x", by_column(self.x))


@dataclass
class _Mode:
    """Some of the clustered draws, and their peak. Without one, `point` is the likeliest draw."""

    members: np.ndarray
    point: np.ndarray
    peaked: bool


@dataclass
class _Surface:
    """A quadratic for score − level, fitted to the draws in `rows` and on a scale of its own."""

    centre: np.ndarray
    value: float
    slope: np.ndarray
    curvature: np.ndarray
    rows: np.ndarray
    error: float  # the standard error of `value`
    unexplained: float  # the residuals' spread over that of the values

    def __call__(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """The value and the gradient."""
        offset = point - self.centre
        bend = offset @ self.curvature
        return self.value + (self.slope + bend / 2) @ offset, self.slope + bend


def design_points(
    problem: Problem,
    u: Tensor,
    score: np.ndarray,
    log_weight: np.ndarray,
    variance_factor: float,
    hidden_failures: bool = False,
) -> list[DesignPoint]:
    """The ways of failing, likeliest first. Draws of zero weight still show the limit state.

    `hidden_failures` says that calls failed in places which the draws do not show.
    """
    event = np.flatnonzero((score >= problem.level) & np.isfinite(log_weight))
    if len(event) == 0:
        return []
    probability = min(float(np.exp(log_weight[event]).sum()), 1.0)
    kept, weights = thin(log_weight[event], CLUSTERED_DRAWS)
    kept, weights = kept[weights > 1e-12], weights[weights > 1e-12]  # their squares would underflow
    v, discrete = u.numpy(force=True), np.array(problem.prior.discrete)
    failing = v[np.ix_(event[kept], discrete)]
    centre, root = np.zeros(v.shape[1]), None
    if problem.has_data:
        centre, root = _posterior_shape(v, log_weight)
        v = v - centre if root is None else (v - centre) @ np.linalg.inv(root).T
    searches = [
        _Search(v, margin, event[kept], weights, problem.has_data, variance_factor)
        for margin in _margins(score, problem.level)
    ]
    search, reach = searches[0], 2 * ON_SURFACE if hidden_failures else np.inf
    likely = probability >= 0.5 and score[search.squares.argmin()] >= problem.level
    modes = [_Mode(weights > 0, 0 * v[0], False)] if likely else search.modes()

    def restored(point: np.ndarray) -> np.ndarray:
        point = centre + (point if root is None else root @ point)
        return point.round(6) + 0.0  # or an input that plays no part would show as 2e-10

    def states(points: Tensor) -> np.ndarray:
        return problem.to_physical(points).numpy(force=True)[:, columns]

    columns = np.flatnonzero(np.isin(problem.names, np.array(problem.random_names)[discrete]))
    called = states(u) if len(columns) else np.empty((len(v), 0))
    found = []
    for mode in modes:
        share, index = float(weights[mode.members].sum()), float(np.linalg.norm(mode.point))
        point = restored(mode.point)
        # A step's exact place is in doubt, so discrete inputs take values that did fail.
        choices = failing[mode.members]
        point[discrete] = choices[np.argmin(squares(choices - point[discrete]))]
        # Only among calls with the same discrete values is the model smooth.
        state = states(u.new_tensor(point[None]))
        start = point - centre if root is None else np.linalg.solve(root, point - centre)
        alike = (called == state).all(1)
        ends = (one.confirmed(start, alike, ~discrete, reach) for one in searches if mode.peaked)
        end, located = next((end for end in ends if end is not None), None), False
        if end is not None and (states(u.new_tensor(restored(end)[None])) == state).all():
            point, located = restored(end), True
            index += float(np.linalg.norm(end) - np.linalg.norm(start))
        rough = not (located or likely) and len(point) > MANY_INPUTS
        if problem.has_data or likely or rough:
            index = float(-special.ndtri(min(probability * share, 1.0)))
        if rough and (middle := search.middle(mode.members, index)) is not None:
            point = np.where(discrete, point, restored(middle))
        index = round(index, 6)  # so that symmetric points tie, and go by their shares
        x = problem.to_physical(u.new_tensor(point[None]))[0].tolist()
        found.append(DesignPoint(dict(zip(problem.names, x, strict=True)), index, share, located))
    return sorted(found, key=lambda point: (point.reliability_index, -point.share))


def _margins(score: np.ndarray, level: float) -> list[np.ndarray]:
    """score − level and, as a quantity of one sign is often skewed, the same in logarithms."""
    if not level or not (np.sign(level) * score[np.isfinite(score)] > 0).all():
        return [score - level]
    logs = np.sign(level) * (np.log(abs(score)) - np.log(abs(level)))
    return [score - level, np.where(np.isfinite(score), logs, score)]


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

    def confirmed(
        self, point: np.ndarray, alike: np.ndarray, smooth: np.ndarray, reach: float
    ) -> np.ndarray | None:
        """The place on the limit state next to `point`, if the calls there show the model on it.

        A fit alone does not: it also has zeros across a jump, past a kink and where calls fail.

        Args:
            alike: Which calls may be asked.
            smooth: Which inputs are continuous.
            reach: How far away the nearest call may be.
        """
        for _ in range(MOST_FITS):
            # Where calls are few, the wider fit may reach into another way of failing.
            if (surface := self._fit(point, alike) or self._fit(point, alike, 0)) is None:
                return None
            steepness = float(np.linalg.norm(surface.slope))
            normal, gap = surface.slope / steepness, surface.value / steepness
            if abs(gap) > SAME_POINT / 2:
                return None
            point = point - gap * normal
            if abs(gap) < ON_SURFACE:
                break
        else:
            return None
        if surface.unexplained > LARGEST_UNEXPLAINED or surface.error > ON_SURFACE * steepness / 2:
            return None

        # There are values on both sides. Those at the threshold itself may be capped there.
        margin, offset = self.margin[surface.rows], self.v[surface.rows] - point
        if not margin.min() < 0 < margin.max() or squares(offset * smooth).min() > reach**2:
            return None
        # The calls in the event lie around the point, and not to one side of it.
        sideways = ((offset - np.outer(offset @ normal, normal)) * smooth)[margin > 0].round(6)
        sideways = np.unique(sideways, axis=0)  # chains repeat states
        along = sideways @ sideways.mean(0) - squares(sideways) / len(sideways)  # less its own part
        if along.mean() > along.std():
            return None

        # Calls near the limit state worked, and the nearest lie on the side that the fit gives
        # them, which does not depend on the quantity's scale.
        rows = self._nearest(point, np.flatnonzero(alike))[: len(surface.rows)]
        rows = rows[np.sort(np.unique(self.squares[rows], return_index=True)[1])]
        failed = ~np.isfinite(self.margin[rows])
        level = abs((self.v[rows] - point) @ normal) < PLANE_TOLERANCE
        if level.sum() < NEAREST_CALLS and failed[:NEAREST_CALLS].any():
            return None  # too few to tell a failing region from chance
        rows = rows[:NEAREST_CALLS]
        beyond = np.array([surface(call)[0] for call in self.v[rows]]) / steepness
        wrong = np.where(self.margin[rows] >= 0, -beyond, beyond) > ON_SURFACE
        denials = failed[level], wrong & ~failed[:NEAREST_CALLS], failed[:1]
        return None if any(d.sum() > DENYING_SHARE * len(d) for d in denials) else point

    def middle(self, members: np.ndarray, index: float) -> np.ndarray | None:
        """The design point if these draws lie beyond a plane; None if they have no direction."""
        weights = self.weights[members] / self.weights[members].sum()
        mean = weights @ self.points[members]
        if index <= 0 or squares(mean) - len(mean) / effective(weights) < index**2 / 4:
            return None
        depth = np.exp(-(index**2) / 2 - special.log_ndtr(-index)) / np.sqrt(2 * np.pi)
        return mean * index / depth

    def _lies_beyond(self, members: np.ndarray, mode: _Mode) -> bool:
        """Whether most of these draws lie beyond the plane through the mode's point."""
        index, weights = np.linalg.norm(mode.point), self.weights[members]
        beyond = self.points[members] @ mode.point >= index * (index - PLANE_TOLERANCE)
        return mode.peaked and weights @ beyond > 0.75 * weights.sum()

    def _same(self, first: _Mode, second: _Mode) -> bool:
        if first.peaked and second.peaked:
            near = np.linalg.norm(first.point - second.point) < SAME_POINT
            return bool(near or self._lies_beyond(first.members, second))
        return first.peaked == second.peaked  # all that has no peak is reported once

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

    def _nearest(self, centre: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """These rows, nearest to `centre` first."""
        index = max(float(np.linalg.norm(centre)), 1e-12)
        height = self.v @ centre / index
        # Among many inputs all draws are about equally far, so the one way that counts weighs more.
        distance = self.squares - 2 * index * height + len(centre) / 4 * (height - index) ** 2
        return rows[np.argsort(distance[rows])]

    def _fit(
        self, centre: np.ndarray, among: np.ndarray | bool = True, ample: int = 100
    ) -> _Surface | None:
        """A quadratic through the draws nearest to `centre`, or None if it does not fit them.

        It has all products of two inputs if the draws allow that, or else their squares, or else
        only the squares of the way outward and of the distance. It takes `ample` draws if there
        are plenty, and otherwise as few as its terms need.
        """
        dim, usable = len(centre), np.flatnonzero(np.isfinite(self.margin) & among)
        if dim > MOST_FITTED_INPUTS or len(usable) < 1.5 * dim + 5:
            return None
        room = min(MOST_TERMS, len(usable) / DRAWS_PER_TERM) - dim - 2
        full = dim * (dim + 1) / 2 <= room
        first, second = np.triu_indices(dim) if full else np.diag_indices(dim if dim <= room else 0)
        count = max(DRAWS_PER_TERM * (dim + 2 + len(first)), min(ample, len(usable) // 4))
        outward = centre / max(float(np.linalg.norm(centre)), 1e-12)
        rows = self._nearest(centre, usable)[: min(count, max(2 * dim, 1000))]
        offset, values = self.v[rows] - centre, self.margin[rows]
        if not 0 < (scale := abs(values).max()) < 1e150 or np.ptp(values) == 0:
            return None
        products = offset[:, first] * offset[:, second]
        if not len(first):  # all draws lie far to the side, where slight bends add up
            products = squares(offset)[:, None]
        terms = np.column_stack([np.ones(len(rows)), (offset @ outward) ** 2, offset, products])
        gram = terms.T @ terms
        gram += np.diag(1e-10 * gram.diagonal() + 1e-100)  # the squares may repeat each other
        sides = np.column_stack([terms.T @ values / scale, np.arange(len(gram)) == 0])
        fitted, (leverage, *_) = np.linalg.solve(gram, sides).T
        slope, curvature = fitted[2 : dim + 2], fitted[1] * np.outer(outward, outward)
        curvature[(first, second) if len(first) else np.diag_indices(dim)] += fitted[dim + 2 :]
        curvature += curvature.T
        freedom = len(np.unique(values)) - len(fitted)  # chains repeat states, and steps values
        misfit = squares(terms @ fitted - values / scale)
        if not misfit < freedom * LARGEST_MISFIT**2 * squares(slope):
            return None
        spread = np.sqrt(misfit / freedom)
        error, unexplained = spread * np.sqrt(abs(leverage)), spread / np.std(values / scale)
        return _Surface(centre, fitted[0], slope, curvature, rows, error, unexplained)


def _posterior_shape(u: np.ndarray, log_weight: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The mean, and a root of the covariance. Few draws leave it at the prior's, which is None."""
    kept, weights = thin(log_weight, CLUSTERED_DRAWS)
    centre, dim = weights @ u[kept], u.shape[1]
    if (shrinkage := (2 * dim / effective(weights)) ** 2) >= 1:
        return centre, None
    spread = (u[kept] - centre) * np.sqrt(weights)[:, None]
    covariance = (1 - shrinkage) * spread.T @ spread + shrinkage * np.eye(dim)
    variances, axes = np.linalg.eigh(covariance)
    # A posterior that is wider than the prior may have several peaks, so they are not drawn closer.
    return centre, (axes * np.sqrt(variances.clip(max=1))) @ axes.T


def _nearest_on(surface: _Surface, point: np.ndarray, anchor: np.ndarray) -> np.ndarray | None:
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
