"""Problems from structures, dynamics, networks, insurance and classifiers, in physical units.

A reference value with a `doubt` is a numerical estimate, and that is its relative standard
error. The others are exact.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise, product

import numpy as np
from scipy import linalg, stats

from benchmarking.cases import Φ, Case, Margin, faces, failure_of, normal_mean, numpy_problem
from benchmarking.inverse import field
from ebm_torch import Problem
from ebm_torch.distributions import gumbel, lognormal

_NORMAL = stats.norm()
_SAMPLING = 0.05  # seconds for which each value of a white noise holds


def _above(inputs: list, quantity: Margin, threshold: float, system: str | None = None) -> Problem:
    return numpy_problem(inputs, quantity, threshold, ">=", system=system)


def _below(inputs: list, quantity: Margin, threshold: float, system: str | None = None) -> Problem:
    return numpy_problem(inputs, quantity, threshold, "<=", system=system)


def rp8() -> Case:
    """A plastic mechanism of a frame. It is from TNO's repository."""
    inputs = [*[lognormal(120, 12)] * 4, lognormal(50, 10), lognormal(40, 8)]
    problem = _below(inputs, lambda x: (x * [1, 2, 2, 1, -5, -5]).sum(1), 0)
    return Case(problem, 7.8979e-4, doubt=0.001)


def rp14() -> Case:
    """A shaft under bending and torsion. It is from TNO's repository."""

    def margin(x: np.ndarray) -> np.ndarray:
        moment = np.sqrt((x[:, 2] * x[:, 3] / 4) ** 2 + x[:, 4] ** 2)
        return x[:, 0] - moment / (np.pi * x[:, 1] ** 3 / 32)

    inputs = [stats.uniform(70, 10), stats.norm(39, 0.1), gumbel(1500, 350)]
    inputs += [stats.norm(400, 0.1), stats.norm(250_000, 35_000)]
    return Case(_below(inputs, margin, 0), 7.7285e-4, doubt=0.001)


def truss() -> Case:
    """The sag in metres of the 23-bar truss of Sudret (2007), by virtual work."""
    joints = np.arange(13) * 2.0  # they alternate between the lower chord and the upper, 2 m above

    def moments(load: float) -> np.ndarray:
        return np.interp(joints, [0, load, 24], [0, load * (24 - load) / 24, 0])

    real, virtual = np.array([moments(load) for load in joints[1::2]]), moments(12)
    # A chord of 4 m carries moment / 2, and a diagonal of √8 m carries √2 times the shear.
    chords, diagonals = real @ virtual, 2**0.5 * np.diff(real) @ np.diff(virtual)

    def sag(x: np.ndarray) -> np.ndarray:
        stiffness = x[:, :2] * x[:, 2:4]
        return (x[:, 4:] @ np.column_stack([chords, diagonals]) / stiffness).sum(1)

    inputs = [*[lognormal(2.1e11, cov=0.1)] * 2, lognormal(2e-3, cov=0.1), lognormal(1e-3, cov=0.1)]
    return Case(_above(inputs + [gumbel(5e4, 7.5e3)] * 6, sag, 0.14), 3.327e-5, doubt=0.0019)


def diffusion() -> Case:
    """v(1) for -(a v')' = 1, v(0) = v'(1) = 0 and a log-normal a, after Wagner et al. (2020)."""
    cells, variance = 512, np.log(1.01)
    modes, flux = variance**0.5 * field(cells, 0.01, 150), np.arange(cells - 0.5, 0, -1) / cells
    problem = _above(
        [_NORMAL] * 150, lambda u: (flux / np.exp(u @ modes - variance / 2)).mean(1), 0.54
    )
    return Case(problem, 1.572e-5, doubt=0.0023)


def oscillator(system: bool) -> Case:
    """First passage in 15 s of the linear oscillator of Au and Beck (2001), in coarser steps."""
    steps, damping = 300, 0.02
    pole = 2 * np.pi * complex(-damping, (1 - damping**2) ** 0.5)
    impulse = np.exp(pole * _SAMPLING * np.arange(1, steps + 1)).imag / pole.imag
    response = (2 * np.pi * _SAMPLING) ** 0.5 * linalg.toeplitz(impulse, np.zeros(steps)).T
    if system:
        problem = _above([_NORMAL] * steps, lambda u: _two_sided(u @ response), 2.7, "any")
    else:
        problem = _above([_NORMAL] * steps, lambda u: np.abs(u @ response).max(1), 2.7)
    return Case(problem, 4.057e-5, 3000 if system else 10_000, 0.0018)


def _two_sided(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values, -values], axis=1)


def duffing() -> Case:
    """First passage in 10 s of v'' + 0.1 w v' + w² (v + v³) = white noise, with w = 2π.

    Central differences. For stability, v³ is v² times the mean of the last v and the next.
    """
    step = _SAMPLING / 2
    angle = 2 * np.pi * step

    def peak(u: np.ndarray) -> np.ndarray:
        forces = (2 * np.pi / _SAMPLING) ** 0.5 * step**2 * u.T.repeat(2, axis=0)
        path = np.zeros((len(forces) + 2, len(u)))
        for now, force in enumerate(forces, 1):
            cubic = (angle * path[now]) ** 2 / 2
            pushed = force + (2 - angle**2) * path[now] - (1 + cubic - angle / 20) * path[now - 1]
            path[now + 1] = pushed / (1 + cubic + angle / 20)
        return np.abs(path).max(0)

    return Case(_above([_NORMAL] * 200, peak, 1.3), 4.321e-5, doubt=0.011)


def quadratic() -> Case:
    """A thin parabolic sheet in 100 inputs, from Papakonstantinou, Nikbakht and Eshra (2023)."""

    def margin(u: np.ndarray) -> np.ndarray:
        return 2.5 * (u[:, 1:10].sum(1) - u[:, 0]) ** 2 + 4 - 0.1 * u.sum(1)

    shared = 0.8 / 10**0.5  # the correlation of the two sums
    truth = normal_mean(lambda a: Φ((shared * a - 4 - 25 * a**2) / (1 - shared**2) ** 0.5))
    return failure_of(margin, 100, truth)


def network_flow() -> Case:
    """The most that flows through 3 rows of 5 nodes, joined by bundles of lines that can fail.

    The edges come in fives: three that lead along the rows, then two across them, which
    the sink lacks. The flow equals the least cut. The reference is from an exact recursion.
    """
    sides = np.array(list(product([0.0, 1.0], repeat=3)))  # of a cut, for one column's nodes
    along, across = np.abs(sides[:, None] - sides), np.abs(np.diff(sides))

    def flow(x: np.ndarray) -> np.ndarray:
        least = x[:, :3] @ sides.T
        for edge in range(3, 28, 5):
            least = least + x[:, edge : edge + 2] @ across.T
            least = (least[:, :, None] + np.inner(x[:, edge + 2 : edge + 5], along)).min(1)
        return least[:, -1]

    inputs = [
        stats.binom(4, 0.88 + 3 * edge % 7 / 100) if edge % 5 < 3 else stats.binom(2, 0.8)
        for edge in range(28)
    ]
    return Case(_below(inputs, flow, 4), 1.39998e-5)


def lognormal_sum() -> Case:
    """Thirty heavy-tailed claims, of which one alone can exhaust the reserve."""
    return Case(_above([stats.lognorm(1.25)] * 30, lambda x: x.sum(1), 550), 1.145e-5, doubt=0.0002)


def classifier(system: bool) -> Case:
    """Noise on 100 features changes the class that a random ReLU network chooses."""
    generator = np.random.default_rng(7)  # part of the problem: it fixes the network and the image
    *hidden, output = (
        (2 / shape[0]) ** 0.5 * generator.standard_normal(shape)
        for shape in pairwise([100, 64, 32, 10])
    )
    image = generator.standard_normal(100)

    def scores(x: np.ndarray) -> np.ndarray:
        for weights in hidden:
            x = (x @ weights).clip(0)
        return x @ output

    chosen = np.arange(10) == scores(image).argmax()

    def leads(x: np.ndarray) -> np.ndarray:
        values = scores(x)
        return values[:, chosen] - values[:, ~chosen]

    inputs = [stats.norm(feature, 0.1) for feature in image]
    problem = (
        _below(inputs, leads, 0, "any") if system else _below(inputs, lambda x: leads(x).min(1), 0)
    )
    return Case(problem, 4.043e-5, 4000 if system else 10_000, 0.0076)


def rare_switch() -> Case:
    """Eight ordinary loads, and an accidental one that is almost never there."""
    chance, weights = 1e-5, np.array([5, *[8**-0.5] * 8])
    problem = _above([stats.bernoulli(chance), *[_NORMAL] * 8], lambda x: x @ weights, 5)
    return Case(problem, chance / 2 + (1 - chance) * Φ(-5), 3000)


def ten_margins() -> Case:
    """`ten_modes`, with a margin for each mode."""
    problem = _above([_NORMAL] * 7, lambda u: _two_sided(u[:, :5]), 4.5, "any")
    return replace(faces(7, 5, 4.5), problem=problem, budget=300)


def outcrossing() -> Case:
    """A load is below a strength now, and above it a thousandth of its correlation time later."""

    def margins(x: np.ndarray) -> np.ndarray:
        reserve = x[:, 0] - x[:, 1]
        return np.column_stack([-reserve, reserve - x[:, 2] / 1000])

    reserve = stats.norm(3, 1.09**0.5)
    truth = normal_mean(lambda slope: reserve.cdf(slope.clip(0) / 1000) - reserve.cdf(0))
    return Case(_below([stats.norm(3, 0.3), _NORMAL, _NORMAL], margins, 0, "all"), truth, 1000)


STRUCTURES: dict[str, Callable[[], Case]] = {"rp8": rp8, "rp14": rp14}
ENGINEERING: dict[str, Callable[[], Case]] = {
    "truss": truss,
    "diffusion": diffusion,
    "linear_sdof": partial(oscillator, system=False),
    "duffing": duffing,
    "quadratic_100": quadratic,
    "network_flow": network_flow,
    "lognormal_sum": lognormal_sum,
    "dense_network": partial(classifier, system=False),
    "rare_switch": rare_switch,
}
SYSTEMS: dict[str, Callable[[], Case]] = {
    "sdof_history": partial(oscillator, system=True),
    "network_classes": partial(classifier, system=True),
    "ten_margins": ten_margins,
    "outcrossing": outcrossing,
}
