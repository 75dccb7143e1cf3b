"""Whole runs on the emulated route, against closed forms and quadrature."""

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import (
    Default,
    Emulator,
    GaussianLikelihood,
    GPEmulator,
    Problem,
    estimate,
    problems,
)
from ebm_torch.methods.default.emulated import route

tail = stats.norm.sf
EMULATOR_DOUBTS = ("too rough", "missed part of the event", "cannot explain", "has not learned")


def diagonal(x):
    return x.sum(1) / x.shape[1] ** 0.5


def parabola(x):
    return x[:, 1:2] - x[:, :1] ** 2 / 2


def test_four_modes_from_200_calls(assert_right):
    result = estimate(problems.four_branch(), 200)
    assert_right(result, problems.exact_probability("four_branch"), largest_cov=0.06)
    assert (result.route, result.calls, result.emulator_check.kind) == ("emulated", 200, "gp")
    assert len(result.emulator_check.actual) == 200 - result.details["training_calls"]
    assert len(result.trace.states) == route._FINAL_CHAINS


@pytest.mark.parametrize(("budget", "largest_cov"), [(30, 0.1), (80, 0.05)])
@pytest.mark.parametrize("seed", range(2))
def test_a_plane_from_very_few_calls(normals, assert_right, budget, largest_cov, seed):
    assert_right(estimate(normals(3, diagonal, 5), budget, seed), tail(5), largest_cov)


def test_the_stein_test_ends_training(normals):
    # A small budget first goes to the search for other modes, and leaves the test few chances.
    runs = (estimate(normals(2, lambda x: np.exp(x[:, 0]), np.exp(4)), 1000, s) for s in range(3))
    assert any(run.trace.stopped_by == "ksd" for run in runs)


def test_all_that_follows_from_the_calls(normals):
    result = estimate(normals(2, lambda x: np.exp(x[:, 0]), np.exp(4)), 100)
    for s in (0.0, 1.5, 3.0):
        curve = result.exceedance(np.exp(s))
        assert curve.high < 2 * curve.low
        assert abs(curve.probability - tail(s)) < 1.25 * (curve.high - curve.low)  # 5 errors
    samples = result.failure_samples
    assert np.allclose(samples.quantity, np.exp(samples["x0"])) and (samples["x0"] >= 4).all()
    assert result.importance["x0"] > 0.9


@pytest.mark.slow
def test_curved_data_take_a_large_budget_over_to_the_emulator(normals, assert_right):
    grid = np.linspace(-9, 9, 20_001)  # x₁ given x₀ is normal, so one dimension is left
    centre, variance = (grid**2 / 2 - 0.5) / 1.0025, 0.0025 / 1.0025
    weight = stats.norm.pdf(grid) * stats.norm.pdf(grid**2 / 2 - 0.5, scale=1.0025**0.5)
    truth = weight @ tail(3.6, grid + 0.3 * centre, 0.3 * variance**0.5) / weight.sum()
    batches = []

    def quantity(x):
        batches.append(len(x))
        return x[:, 0] + 0.3 * x[:, 1]

    data = GaussianLikelihood(parabola, [-0.5], 0.05)
    problem = Problem([stats.norm()] * 2, quantity, 3.6, ">=", data, "numpy", batch_size=10**6)
    result = estimate(problem, 2500)
    assert_right(result, truth)
    assert result.route == "emulated" and len(batches) <= 25 and sum(batches) == 2500
    evidence = weight.sum() * (grid[1] - grid[0])
    assert result.log_evidence == pytest.approx(np.log(evidence), abs=5 * result.cov)


def test_a_bare_log_likelihood_with_the_lowest_float_in_it(normals, assert_right):
    def log_likelihood(x):
        return np.nan_to_num(np.where(x[:, 0] > -1, -2 * (x[:, 1] - 0.5) ** 2, -np.inf))

    result = estimate(normals(2, lambda x: x[:, 1], 2.2, log_likelihood), 300)
    assert_right(result, tail(2.2, 0.4, 0.2**0.5), largest_cov=0.1)


@pytest.mark.parametrize(
    ("system", "truth"),
    [("any", 1 - (1 - tail(3)) ** 4), ([[0, 1], [2, 3]], 1 - (1 - tail(3) ** 2) ** 2)],
)
def test_margins_in_different_units(assert_right, system, truth):
    units = np.array([1e-3, 1.0, 50.0, 1e6])
    problem = Problem(
        [stats.norm()] * 4, lambda x: x * units, 3 * units, backend="numpy", system=system
    )
    result = estimate(problem, 150)
    assert_right(result, truth, largest_cov=0.05)
    share = 0.25 if system == "any" else 0.5
    assert result.margin_shares == pytest.approx(
        share, abs=5 * 0.5 / result.details["effective_size"] ** 0.5
    )


@pytest.mark.parametrize(
    ("policy", "truth", "largest_cov"),
    [("event", tail(2), 0.02), ("safe", tail(2) - tail(3), 0.15)],
)
def test_failed_calls(normals, assert_right, policy, truth, largest_cov):
    problem = normals(1, lambda x: np.where(x > 3, np.nan, x), 2)
    result = estimate(problem, 150, on_failure=policy)
    assert_right(result, truth, largest_cov)


class Shifted(GPEmulator):
    def fit(self, u, values, weight, generator):
        super().fit(u, values - 0.3, weight, generator)


class OneEyed(GPEmulator):
    def fit(self, u, values, weight, generator):
        seen = u[:, 0] > 0
        super().fit(u[seen], values[seen], weight[seen], generator)

    def forward(self, u):  # or its trend would guess the other side by symmetry
        return super().forward(torch.stack([u[:, 0].clamp(min=0), u[:, 1]], 1))

    def predict(self, u):
        return self(u), None


class Constant(Emulator):
    def forward(self, u):
        return u.new_zeros(len(u), 1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Shifted, OneEyed, Constant])
def test_a_wrong_emulator_never_gives_a_tight_wrong_answer(normals, assert_warned, kind):
    problem = normals(2, lambda x: abs(x[:, 0]), 4)
    result = estimate(problem, 150, method=Default(emulator=kind()))
    if result.warnings:
        assert_warned(result, *EMULATOR_DOUBTS, "reached too late")
    else:
        assert result.cov < 0.15
        assert result.probability == pytest.approx(2 * tail(4), rel=4 * result.cov)
    if kind is OneEyed:
        assert "cannot explain" in " ".join(result.warnings) or result.cov > 0.1


@pytest.mark.slow
def test_an_event_out_of_reach(normals):
    result = estimate(normals(1, np.tanh, 2), 60)
    assert result.probability == 0 and "never reached" in result.warnings[0]


def test_an_emulator_of_the_wrong_shape_is_named(normals):
    class Flat(Emulator):
        def forward(self, u):
            return u[:, 0]

    with pytest.raises(ValueError, match=r"Flat must map \(n, d\) to \(n, k\)"):
        estimate(normals(2, diagonal, 4), 100, method=Default(emulator=Flat()))


@pytest.mark.slow
def test_a_mode_that_only_scouts_reach_is_in_the_estimate_or_a_warning(
    normals, assert_right, assert_warned
):
    def quantity(x):
        return np.maximum(x[:, 0], np.minimum(20 * (x[:, 1] - 4) + 4, 6))

    results = [estimate(normals(2, quantity, 4), 200, seed) for seed in range(3)]
    assert any(result.reliable for result in results)
    for result in results:
        if result.reliable:
            assert_right(result, 2 * tail(4), largest_cov=0.15)
        else:
            assert_warned(result, *EMULATOR_DOUBTS)


def test_scouts_get_off_a_plateau(normals, assert_right, assert_warned):
    result = estimate(normals(2, lambda x: np.maximum(x[:, 0], 3.5), 4.5), 100)
    assert not any("never reached" in warning for warning in result.warnings)
    if result.reliable:
        assert_right(result, tail(4.5), largest_cov=0.1)
    else:
        assert_warned(result, *EMULATOR_DOUBTS)
