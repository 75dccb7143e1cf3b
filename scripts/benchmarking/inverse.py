"""Rare events given data that depend on the inputs through a nonlinear model.

None has an exact answer. Each reference value is from quadrature, millions of importance draws or
large tempered particle runs, checked by a second of these; `doubt` is its relative standard error.
The data are synthetic.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, stats

from benchmarking.cases import Case, Margin, numpy_problem
from ebm_torch import GaussianLikelihood, Problem, problems
from ebm_torch.distributions import lognormal

# fmt: off
_HEADS = [
    0.034407358, 0.054560514, 0.063567982, 0.057646463, 0.038974784, 0.038778724,
    0.031183198, 0.0260787, 0.017475655, 0.018440666, 0.015739786, 0.017782284,
]
_LOG_CASES = [
    -7.72355019, -7.25347113, -6.70522132, -6.18019616,
    -5.65750214, -5.22947075, -4.79536661, -4.35886631,
]
_BATCH_MEANS = [
    32.7049632, 31.6384524, 25.6553238, 30.6958767, 31.6114155, 31.5735997,
    31.938698, 33.4462997, 30.4893547, 29.1112885, 30.976181, 28.82525,
    28.4770704, 29.5230176, 28.4794557, 31.4453122, 31.3738921,
]
# fmt: on
_SQUARES_WITHIN_BATCHES = 179.8904046


def field(cells: int, length: float, terms: int) -> np.ndarray:
    """Karhunen-Loève modes (terms, cells) of a unit field on [0, 1], correlated exponentially."""
    variances, shapes = linalg.eigh(linalg.toeplitz(np.exp(-np.arange(cells) / cells / length)))
    leading = shapes[:, : -terms - 1 : -1]
    return (leading * np.sign(leading[0]) * variances[: -terms - 1 : -1] ** 0.5).T


def _given(inputs: list, quantity: Margin, threshold: float, *data: object) -> Problem:
    return numpy_problem(inputs, quantity, threshold, ">=", GaussianLikelihood(*data))


def pumping(threshold: float, truth: float, doubt: float) -> Case:
    """The pumping test of Friedli and Linde (arXiv 2401.13572)."""
    return Case(problems.pumping(threshold), truth, doubt=doubt)


def aquifer() -> Case:
    """Twelve heads under even recharge. Is the middle third of the aquifer a fast path?"""
    cells = 128
    modes = field(cells, 0.2, 100)

    def heads(u: np.ndarray) -> np.ndarray:
        # The Green's function, from each cell's resistances to the two ends, where the head is 0.
        own = np.exp(-u @ modes) / cells
        left = own.cumsum(1) - own / 2
        right = own[:, ::-1].cumsum(1)[:, ::-1] - own / 2
        upto, beyond = left.cumsum(1), right.sum(1, keepdims=True) - right.cumsum(1)
        return ((right * upto + left * beyond) / (left + right))[:, 8::10] / cells

    def conductivity(u: np.ndarray) -> np.ndarray:
        return np.exp(-u @ modes[:, 43:85]).mean(1) ** -1

    problem = _given([stats.norm()] * 100, conductivity, 5.4, heads, _HEADS, 0.003)
    return Case(problem, 2.629e-5, doubt=0.006)


def crack() -> Case:
    """A crack grows by Paris's law and is inspected three times. How deep is it later, in mm?"""
    through = 1000.0

    def depths(millions: list[float], x: np.ndarray) -> np.ndarray:
        first, stress, log_constant, exponent = x.T[:, :, None]
        rate = np.exp(log_constant) * (np.pi * stress**2) ** (exponent / 2)
        power = 1 - exponent.clip(2.05) / 2  # depth**power changes evenly with the cycles
        reached = first**power + power * rate * 1e6 * np.array(millions)
        return reached.clip(through**power) ** (1 / power)

    inputs = [stats.expon(), stats.norm(60, 10), stats.norm(-31, 0.47), stats.norm(3.5, 0.1)]
    inspections = partial(depths, [0.3, 0.6, 0.9]), [1.31, 1.62, 2.02], 0.05
    problem = _given(inputs, lambda x: depths([1.6], x)[:, 0], 10.5, *inspections)
    return Case(problem, 1.3594e-5, doubt=0.002)


def epidemic() -> Case:
    """An SIR model in daily steps, with reports on 8 of the first 16 days. How high is the peak?"""

    def course(x: np.ndarray, days: int) -> np.ndarray:
        infected, susceptible = np.empty((days + 1, len(x))), x[:, 4]
        infected[0], staying = x[:, 2], np.exp(-x[:, 1])
        for day in range(days):
            caught = -susceptible * np.expm1(-x[:, 0] * infected[day])
            infected[day + 1], susceptible = staying * infected[day] + caught, susceptible - caught
        return infected[1:].T

    def log_reports(x: np.ndarray) -> np.ndarray:
        return np.log((x[:, [3]] * course(x, 16)[:, 1::2]).clip(1e-300))

    # The rates of contact and recovery, and the shares first infected, reported and susceptible.
    inputs = [lognormal(0.5, 0.2), lognormal(0.2, 0.06), lognormal(1e-3, 1e-3)]
    inputs += [stats.beta(4, 6), stats.beta(16, 4)]
    problem = _given(inputs, lambda x: course(x, 60).max(1), 0.46, log_reports, _LOG_CASES, 0.05)
    return Case(problem, 2.0367e-5, doubt=0.002)


def batches() -> Case:
    """Four strength tests of each of 17 batches, with unknown spreads. How weak is the weakest?"""
    count, tests = len(_BATCH_MEANS), 4

    def means(x: np.ndarray) -> np.ndarray:
        return x[:, [0]] + x[:, [1]] * x[:, 3:]

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        squares = _SQUARES_WITHIN_BATCHES + tests * np.square(means(x) - _BATCH_MEANS).sum(1)
        return -squares / (2 * x[:, 2] ** 2) - count * tests * np.log(x[:, 2])

    # The overall mean, the spreads between and within batches, and each batch's deviation.
    inputs = [stats.norm(28, 5), lognormal(2, 1.5), lognormal(2, 1), *[stats.norm()] * count]
    problem = numpy_problem(inputs, lambda x: means(x).min(1), 22.9, "<=", log_likelihood)
    return Case(problem, 1.3995e-5, doubt=0.002)


INVERSE: dict[str, Callable[[], Case]] = {
    "pumping": partial(pumping, 9e-6, 2.51e-3, 0.02),
    "pumping_rare": partial(pumping, 9.5e-6, 4.8e-9, 0.04),
    "aquifer_100": aquifer,
    "crack": crack,
    "epidemic": epidemic,
    "batches_20": batches,
}
