"""Discrete inputs, switches, counts, heavy tails and noise, against exact answers."""

import numpy as np
import pytest
from scipy import stats

from ebm_torch import Default, Problem, estimate

tail, head = stats.norm.sf, stats.norm.cdf
ON_THE_MODEL = Default(emulator=None)


def test_seven_of_twelve(assert_right):
    result = estimate(Problem([stats.bernoulli(0.05)] * 12, lambda x: x.sum(1), 7))
    assert_right(result, stats.binom.sf(6, 12, 0.05), largest_cov=0.06)


def test_a_series_of_unequal_parallel_stages(assert_right):
    chances = np.linspace(0.02, 0.1, 20)
    inputs = [stats.bernoulli(chance) for chance in chances]
    problem = Problem(inputs, lambda x: x.reshape(-1, 5, 4).sum(2).amax(1), 4)
    truth = 1 - np.prod(1 - chances.reshape(5, 4).prod(1))
    assert_right(estimate(problem, 6000), truth, largest_cov=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("quantity", "threshold", "truth"),
    [
        (lambda x: (x >= 1.3).sum(1) * 1.0, 13, stats.binom.sf(12, 30, tail(1.3))),
        (lambda x: x.min(1), -0.3, head(0.3) ** 30),
    ],
    ids=["a count", "a corner"],
)
def test_a_sharp_edge_in_each_of_30_inputs(normals, assert_right, quantity, threshold, truth):
    assert_right(estimate(normals(30, quantity, threshold)), truth, largest_cov=0.1)


def test_a_sum_that_any_heavy_tail_can_carry(assert_right):
    # Lévy variables are stable: the sum of n has the same law at n² times the scale.
    problem = Problem([stats.levy()] * 15, lambda x: x.sum(1), 1e12)
    assert_right(estimate(problem), stats.levy(scale=15**2).sf(1e12), largest_cov=0.1)


@pytest.mark.slow
def test_modes_that_are_negligible_alone_but_not_together_are_not_dropped(assert_warned):
    axes = stats.ortho_group.rvs(100, random_state=0)
    problem = Problem(
        [stats.norm()] * 100 + [stats.bernoulli(1e-4)],
        lambda x: abs(x[:, :100] @ axes).max(1) + 6 * x[:, 100],
        5.07,
        backend="numpy",
    )
    result = estimate(problem, 5000, method=Default(emulator=None))
    truth = 1e-4 + 200 * tail(5.07)
    if result.reliable:
        assert result.cov < 0.15
        assert result.probability == pytest.approx(truth, rel=4 * result.cov)
    else:
        assert_warned(result, "modes were still turning up", "weights are degenerate")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("declared", [True, False], ids=["Bernoulli", "a step in a normal"])
def test_a_rare_switch_is_in_the_estimate(declared, seed):
    switch, step = (
        (stats.bernoulli(1e-5), 0.5) if declared else (stats.norm(), -stats.norm.ppf(1e-5))
    )
    problem = Problem(
        [switch] + [stats.norm()] * 8, lambda x: 5 * (x[:, 0] > step) + x[:, 1:].sum(1) / 8**0.5, 5
    )
    result = estimate(problem, 3000, seed)
    assert result.cov < 0.15
    assert result.probability == pytest.approx(0.5e-5 + tail(5), rel=5 * result.cov)


def test_two_steps_that_only_act_together(normals):
    def quantity(x):
        return 6 * ((x[:, 0] > 2.8) & (x[:, 1] < -2.8)) + x[:, 2:].sum(1) / 18**0.5

    result = estimate(normals(20, quantity, 5))
    assert result.probability == pytest.approx(tail(2.8) ** 2 * head(1) + tail(5), rel=0.2)


def test_a_thin_sheet_in_many_inputs_is_fitted_in_the_span_of_its_slopes(normals, assert_right):
    along, across = stats.ortho_group.rvs(80, random_state=0)[:2]
    result = estimate(normals(80, lambda x: x @ along - 25 * (x @ across) ** 2, 4))
    truth = stats.norm.expect(lambda q: tail(4 + 25 * q**2), lb=-1, ub=1)
    assert result.route == "direct"
    assert_right(result, truth, largest_cov=0.07)


def test_normal_noise_in_the_model_is_integrated_out_and_named(normals):
    random = np.random.default_rng(0)
    problem = normals(2, lambda x: 0.505 * x.sum(1) + 0.7 * random.normal(size=len(x)), 4)
    result = estimate(problem, 5000)
    assert "randomness of its own" in result.warnings[0] and result.cov < 0.2
    assert (
        abs(np.log(result.probability / tail(4 / np.hypot(0.505 * 2**0.5, 0.7)))) < 4 * result.cov
    )


def test_noise_with_a_heavy_tail_is_not_taken_for_normal(normals, assert_warned):
    random = np.random.default_rng(0)
    result = estimate(normals(2, lambda x: x.sum(1) + random.standard_t(4, len(x)), 12), 5000)
    assert_warned(result, "weights are degenerate")
    assert not any("assume that it is normal" in warning for warning in result.warnings)


def test_reused_calls_speed_the_climb_and_leave_the_estimate_right(normals, assert_right, tmp_path):
    estimate(normals(5, lambda x: x.sum(1) / 5**0.5, 5), 2000, run_dir=tmp_path)
    problem = normals(5, lambda x: x.sum(1) / 5**0.5, 5.2)
    fresh, helped = (
        estimate(problem, 2000, 1, method=ON_THE_MODEL, reuse=old) for old in (None, tmp_path)
    )
    assert_right(helped, tail(5.2), largest_cov=0.05)
    assert helped.details["training_calls"] < fresh.details["training_calls"]
