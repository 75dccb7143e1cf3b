"""The derivatives of log p by each input's mean and standard deviation: the score function method.

If a parameter θ moves the input's quantiles at the speed ζ(z), measured in normal scores, then
s = ζ·(C⁻¹z) − ζ′ is the derivative of the log prior by θ, for a Gaussian copula with correlation C.
Then d log p / dθ = E[s | event] − E[s]. Without data E[s] is zero; with data it is the posterior's
mean (Rubinstein, 1986; Wu, 1994).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline, PPoly

from ebm_torch.results.answers.marginals import REACH, StoredMarginal
from ebm_torch.results.answers.sample import FEWEST_EFFECTIVE, Sample
from ebm_torch.results.names import ByColumn

TAIL = 6.0  # an integral over z exists if its integrand has died away by here,
DIED_AWAY = 0.01  # to this share of its peak
# Chains share out the modes with the whole variance of the run, and not the half that suits other
# means. The modes' slopes differ, often in sign.
CHAINS_VARIANCE = 2.0
NUDGE = 1e-4  # of a shape parameter
MOMENTS = ("mean", "std")
_TOO_FEW = "the run has too few draws"
_OTHER_MODES = "the input would vary in ways that it did not in the run"


class Sensitivity(float):
    """A derivative of log p. It is NaN where there is none to give, and `reason` then says why.

    Example:
        >>> slope = Sensitivity(2.5, 0.1)
        >>> slope, 2 * slope, slope.standard_error
        (2.5 ± 0.1, 5.0, 0.1)
    """

    standard_error: float
    reason: str | None

    def __new__(
        cls, value: float = np.nan, standard_error: float = np.nan, reason: str | None = None
    ) -> "Sensitivity":
        self = super().__new__(cls, value)
        self.standard_error, self.reason = float(standard_error), reason
        return self

    def __repr__(self) -> str:
        return f"nan ({self.reason})" if self.reason else f"{self:.4g} ± {self.standard_error:.2g}"


def sensitivities(sample: Sample, probability: float) -> dict[str, dict[str, Sensitivity]]:
    """For each random input, the derivatives by "mean" and by "std", each with the other fixed."""
    sides = [(sample.group(True), sample.in_event, 1 - probability if sample.has_data else 1.0)]
    if sample.has_data:  # E[s | event] − E[s] = (1 − p)·(E[s | event] − E[s | no event])
        sides.append((sample.group(False), ~sample.in_event, probability - 1))
    too_few = min(group.size for group, _, _ in sides) < FEWEST_EFFECTIVE

    def estimate(names: Sequence[str], scores: np.ndarray | str) -> dict[str, Sensitivity]:
        """From the (parameters, n) scores of the draws, or the reason why there are none."""
        if isinstance(scores, str) or too_few:
            reason = scores if isinstance(scores, str) else _TOO_FEW
            return dict.fromkeys(names, Sensitivity(reason=reason))
        value, variance = np.zeros((2, len(names)))
        for group, rows, factor in sides:
            mean = (score := scores[:, rows]) @ group.weight
            value += factor * mean
            variance += (factor * group.error(group.weight * (score - mean[:, None]))) ** 2
        variance *= CHAINS_VARIANCE if sample.variance_factor > 1 else 1
        return dict(zip(names, map(Sensitivity, value, np.sqrt(variance)), strict=True))

    found, wholes = {}, {}
    scores = list(_scores(sample))
    for name, score in zip(sample.names, scores, strict=True):
        found[name] = estimate(MOMENTS, score)
    for vector in sample.vectors.values():
        if vector.u is None:  # its columns move together
            reasons = [score for score in scores[vector.columns] if isinstance(score, str)]
            total = reasons[0] if reasons else np.array(scores[vector.columns]).sum(0)
            wholes[vector.name] = estimate(MOMENTS, total)
            continue
        wholes[vector.name] = {}
        for label, own in vector.scores():
            wholes[vector.name] |= estimate([label], _OTHER_MODES if own is None else own[None])
    return ByColumn(found, wholes=wholes) if wholes else found


def _scores(sample: Sample) -> Iterator[np.ndarray | str]:
    """For each column, s (2, n) for its mean and its std, or the reason why there is none."""
    pull, tied = sample.pull(sample.z), sample.tied.copy()
    for vector in sample.vectors.values():
        full_rank = vector.u is not None and vector.u.shape[1] == vector.stop - vector.start
        if full_rank and tied[vector.columns].any():
            pull[:, vector.columns], tied[vector.columns] = vector.pull(), False
    reach = max(REACH, min(float(abs(sample.z).max()) + 2, 37))
    speeds = [_speeds(marginal, reach) for marginal in sample.marginals]
    for column, kind in enumerate(sample.kind):
        if sample.discrete[column]:
            yield "the input is discrete; use what_if"
        elif tied[column]:
            yield "the input is tied to others, or has no tabulated marginal"
        elif isinstance(speed := speeds[kind], str):
            yield speed
        else:
            z = sample.z[:, column].astype(float)
            yield speed(z).T * pull[:, column] - speed(z, 1).T


def _speeds(marginal: StoredMarginal, reach: float) -> PPoly | str:
    """ζ(z) for the mean and for the standard deviation, or the reason why there is none."""
    if marginal.discrete:
        return ""
    if marginal.family == "norm":  # (1, z) / std, without a table for each of thousands of cells
        return PPoly(np.array([[[0, 1]], [[1, 0]]]) / marginal.parameters["scale"], [0, 1])
    try:
        z, x = marginal.knots(reach)
        moves = _moves(marginal, z, x, reach)
    except ValueError as error:
        return f"its distribution cannot be tabulated: {error}"
    mass = np.exp(-(z**2) / 2) * np.gradient(z)
    mass /= mass.sum()
    centred = x - mass @ x
    if not _converges(z, mass * centred**2):
        return "its tails are too heavy for a standard deviation; use what_if"
    slope = CubicSpline(z, centred)(z, 1)
    z, mass, centred, moves, slope = (a[slope > 0] for a in (z, mass, centred, moves, slope))
    # Mix the two moves so that each changes one of the moments only.
    changes = np.stack([mass, mass * centred / np.sqrt(mass @ centred**2)]) @ moves
    speed = moves @ np.linalg.inv(changes) / slope[:, None]
    if not _converges(z, mass * (speed**2).sum(1)):
        return "the end of its range would move, where no draw can show the effect; use what_if"
    return CubicSpline(z, speed)


def _moves(marginal: StoredMarginal, z: np.ndarray, x: np.ndarray, reach: float) -> np.ndarray:
    """(k, 2) how two parameters move the quantiles.

    A family that begins at its location, such as the lognormal, Weibull or gamma, changes its
    shape and scale. The beta changes its two shapes. Any other is shifted and stretched.
    """
    given = marginal.parameters
    shapes = [name for name in given if name not in ("loc", "scale")]
    anchored = len(shapes) == 1 and 0 in marginal.scipy_family.support(given[shapes[0]])
    if not (anchored or marginal.family == "beta"):
        return np.column_stack([np.ones_like(x), x - np.median(x)])

    def move(name: str) -> np.ndarray:
        step = NUDGE * (abs(given[name]) or 1.0)
        ends = (
            replace(marginal, parameters=given | {name: given[name] + s}) for s in (step, -step)
        )
        up, down = (np.interp(z, *end.knots(reach)) for end in ends)
        return (up - down) / (2 * step)

    return np.column_stack([*map(move, shapes), x - given["loc"]][:2])


def _converges(z: np.ndarray, integrand: np.ndarray) -> bool:
    edges = np.interp([-TAIL, TAIL], z, integrand)
    return bool(edges.max() < DIED_AWAY * integrand[abs(z) < TAIL].max())
