"""Whether the emulated route's intervals hold, over many seeds."""

import numpy as np
import pytest
from scipy import stats

from ebm_torch import GaussianLikelihood, Problem, estimate, problems

NORMALS = [stats.norm()] * 2
tail = stats.norm.sf


def parabola():
    problem = Problem(NORMALS, lambda x: x[:, 0] - 0.3 * x[:, 1] ** 2, 3)
    return problem, stats.norm.expect(lambda z: tail(3 + 0.3 * z**2))


def ripples():
    """Too fine for the emulator to learn, so that the correcting calls decide the answer."""
    problem = Problem(NORMALS, lambda x: x[:, 0] + 0.1 * (40 * x[:, 1]).sin(), 3)
    # The phase is uniform, to within exp(−40² / 2).
    return problem, tail(3 - 0.1 * np.sin(np.linspace(0, 2 * np.pi, 100, endpoint=False))).mean()


def four_modes():
    return problems.four_branch(), problems.exact_probability("four_branch")


def with_data():
    # Seeing x₀ + noise = 1, with noise of variance 0.25, leaves x₀ ~ N(0.8, 0.2).
    data = GaussianLikelihood(lambda x: x[:, :1], [1.0], 0.5)
    return Problem(NORMALS, lambda x: x.sum(1), 4.5, ">=", data), tail(4.5, 0.8, 1.2**0.5)


@pytest.mark.parametrize(
    ("case", "budget", "seeds", "largest_cov"),
    [
        (ripples, 60, 10, 0.15),
        pytest.param(ripples, 60, 60, 0.15, marks=pytest.mark.study),
        pytest.param(parabola, 40, 30, 0.1, marks=pytest.mark.study),
        pytest.param(four_modes, 120, 30, 0.1, marks=pytest.mark.study),
        pytest.param(with_data, 80, 30, 0.15, marks=pytest.mark.study),
    ],
)
def test_the_intervals_hold(case, budget, seeds, largest_cov):
    problem, truth = case()
    runs = [estimate(problem, budget, seed) for seed in range(seeds)]
    assert {run.route for run in runs} == {"emulated"}
    covered = sum(run.interval[0] <= truth <= run.interval[1] for run in runs)
    assert covered >= stats.binom.ppf(1e-3, seeds, 0.95)
    # Neither wide intervals nor warnings may buy that coverage.
    assert np.median([run.cov for run in runs]) < largest_cov
    assert sum(run.reliable for run in runs) >= stats.binom.ppf(1e-3, seeds, 0.9)
    # The route may overstate its error, so the spread is bounded from above only.
    errors = np.array([np.log(run.probability / truth) / run.cov for run in runs])
    assert abs(errors.mean()) < 4 / seeds**0.5
    assert errors.std() < 1 + 4 / (2 * seeds) ** 0.5
