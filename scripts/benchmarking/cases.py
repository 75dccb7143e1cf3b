"""Test problems with exact answers.

The `rp` problems carry their numbers in TNO's repository of reliability problems. The built-in
ones are from Friedli, Ginsbourger, Doucet and Linde (arXiv 2310.04082). Without data, a problem is
one NumPy function of standard normal inputs, so every contender pays the same for a call.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special, stats

from ebm_torch import Problem, problems

Margin = Callable[[np.ndarray], np.ndarray]
Φ = special.ndtr
# Whole batches, like the built-in problems: a model that loops over time pays for each piece.
numpy_problem = partial(Problem, backend="numpy", batch_size=100_000)


@dataclass(frozen=True)
class Case:
    problem: Problem
    truth: float
    budget: int = 10_000
    doubt: float = 0.0  # the relative standard error of `truth`


def failure_of(margin: Margin, dim: int, truth: float) -> Case:
    """The event that a safety margin is zero or less."""
    return Case(Problem([stats.norm()] * dim, margin, 0.0, "<=", backend="numpy"), truth)


def normal_mean(function: Margin) -> float:
    """The mean of a function of one standard normal variable, by the midpoint rule."""
    width = 1e-3
    u = np.arange(-12, 12, width) + width / 2
    return float(width * stats.norm.pdf(u) @ function(u))


def four_branch(threshold: float) -> Case:
    def margin(u: np.ndarray) -> np.ndarray:
        along, across = np.abs(u[:, 0] + u[:, 1]), np.abs(u[:, 0] - u[:, 1])
        return threshold + np.minimum(3 + across**2 / 10 - along / 2**0.5, 18**0.5 - across)

    return failure_of(margin, 2, problems.exact_probability("four_branch", threshold=threshold))


def rp25() -> Case:
    """A parallel system: failure lies in a wedge between a parabola and a line."""
    truth = normal_mean(lambda a: np.maximum(Φ(-2 - a**2 / 8) - Φ(32 - 16 * a), 0))
    return failure_of(
        lambda u: np.maximum(16 + u[:, 0] ** 2 - 8 * u[:, 1], 32 - 16 * u[:, 0] + u[:, 1]), 2, truth
    )


def rp28() -> Case:
    """A product of two normal variables, with two design points."""
    means, deviations, least = np.array([78_064, 0.0104]), np.array([11_710, 0.00156]), 146.14

    def given_first(a: np.ndarray) -> np.ndarray:
        first = means[0] + deviations[0] * a
        return Φ(np.sign(first) * (least / first - means[1]) / deviations[1])

    return failure_of(
        lambda u: (means + deviations * u).prod(1) - least, 2, normal_mean(given_first)
    )


def rp35() -> Case:
    """A series system with three design points."""

    def ceiling(a: np.ndarray) -> np.ndarray:
        return 2 + np.exp(-(a**2) / 10) + (a / 5) ** 4

    def given_first(a: np.ndarray) -> np.ndarray:
        above, beyond = Φ(-ceiling(a)), Φ(-4.5 / np.abs(a))
        return np.where(a > 0, np.maximum(above, beyond), above + beyond)

    return failure_of(
        lambda u: np.minimum(ceiling(u[:, 0]) - u[:, 1], 4.5 - u.prod(1)),
        2,
        normal_mean(given_first),
    )


def rp53() -> Case:
    """A wavy boundary, and an event that is hardly rare."""

    def margin(u: np.ndarray) -> np.ndarray:
        a, b = (u + np.array([1.5, 2.5])).T
        return 2 + np.sin(2.5 * a) - (a**2 + 4) * (b - 1) / 20

    def given_first(u: np.ndarray) -> np.ndarray:
        return Φ(1.5 - 20 * (2 + np.sin(2.5 * (u + 1.5))) / ((u + 1.5) ** 2 + 4))

    return failure_of(margin, 2, normal_mean(given_first))


def rp54() -> Case:
    """A sum of 20 exponential variables."""
    return failure_of(
        lambda u: -special.log_ndtr(-u).sum(1) - 8.951, 20, stats.gamma.cdf(8.951, 20)
    )


def rp63() -> Case:
    """A paraboloid in 100 inputs."""
    truth = normal_mean(lambda a: stats.chi2.cdf(10 * (a + 4.5), 99))
    return failure_of(lambda u: (u[:, 1:] ** 2).sum(1) / 10 - u[:, 0] - 4.5, 100, truth)


def rp77() -> Case:
    """A margin with a jump."""

    def margin(u: np.ndarray) -> np.ndarray:
        a, b, c = 10 + u[:, 0] / 2, u[:, 1], 4 + u[:, 2]
        return np.where(c > 5, c - b, a - b - c)

    truth = normal_mean(lambda u: np.where(u > 1, Φ(-4 - u), Φ((u - 6) / 1.25**0.5)))
    return failure_of(margin, 3, truth)


def rp111() -> Case:
    """Four failure regions, one in each quadrant."""
    truth = normal_mean(lambda a: 2 * Φ(-12.5 / np.abs(a)))
    return failure_of(lambda u: 12.5 - np.abs(u[:, 0] * u[:, 1]), 2, truth)


def linear(dim: int, distance: float) -> Case:
    """A half space at a given distance from the origin."""
    return failure_of(lambda u: distance - u.sum(1) / dim**0.5, dim, Φ(-distance))


def shell(dim: int, radius: float) -> Case:
    """Failure on all sides."""
    return failure_of(lambda u: radius - np.linalg.norm(u, axis=1), dim, stats.chi.sf(radius, dim))


def faces(dim: int, used: int, distance: float) -> Case:
    """Two failure modes for each input that is used."""
    truth = 1 - (1 - 2 * Φ(-distance)) ** used
    return failure_of(lambda u: distance - np.abs(u[:, :used]).max(1), dim, truth)


def ring(radius: float, width: float) -> Case:
    """A thin, curved band in two inputs."""
    truth = stats.chi.sf(radius - width / 2, 2) - stats.chi.sf(radius + width / 2, 2)
    return failure_of(lambda u: np.abs(np.linalg.norm(u, axis=1) - radius) - width / 2, 2, truth)


def corner(dim: int, distance: float) -> Case:
    """A parallel system: every input must pass the same distance."""
    return failure_of(lambda u: distance - u.min(1), dim, Φ(-distance) ** dim)


def count(dim: int, least: int, distance: float) -> Case:
    """At least so many components fail. The margin is a staircase, flat almost everywhere."""
    truth = stats.binom.sf(least - 1, dim, Φ(-distance))
    return failure_of(lambda u: least - (u >= distance).sum(1).astype(float), dim, truth)


def late_mode(dim: int) -> Case:
    """Two modes, of which the likelier has a steep margin that shows only close to it."""
    truth = 1 - Φ(4.5) * Φ(4.0)
    return failure_of(lambda u: np.minimum(4.5 - u[:, 0], 5 * (4 - u[:, 1])), dim, truth)


def with_data(name: str, budget: int, **arguments: int) -> Case:
    """A built-in problem, at the paper's budget."""
    problem = getattr(problems, name)(**arguments)
    return Case(problem, problems.exact_probability(name, **arguments), budget)


STANDARD: dict[str, Callable[[], Case]] = {
    "four_branch_0": partial(four_branch, 0.0),
    "four_branch_2": partial(four_branch, 2.0),
    "rp25": rp25,
    "rp28": rp28,
    "rp53": rp53,
    "rp54": rp54,
    "rp63": rp63,
    "rp77": rp77,
    "rp107": partial(linear, 10, 5.0),
    "rp111": rp111,
    "shell_30": partial(shell, 30, 9.0),
    "ten_modes": partial(faces, 7, 5, 4.5),
    "contamination": partial(with_data, "contamination", 72_000),
    "load_capacity_10": partial(with_data, "load_capacity", 7_700, components=10),
    "load_capacity_100": partial(with_data, "load_capacity", 8_400, components=100),
}

# Many modes, thin events and sharp edges, which a mixture of Gaussians fits badly.
HARD: dict[str, Callable[[], Case]] = {
    "late_mode": partial(late_mode, 20),
    "forty_modes": partial(faces, 20, 20, 4.5),
    "hundred_modes": partial(faces, 50, 50, 4.5),
    "thin_ring": partial(ring, 4.0, 0.02),
    "count_30": partial(count, 30, 13, 1.3),
    "corner_30": partial(corner, 30, -0.3),
}
CASES = STANDARD | HARD | {"rp35": rp35, "six_modes": partial(faces, 6, 3, 4.5)}
