"""What real solvers do: flags, safety factors, regulators, kinks, crashes and odd data."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

from ebm_torch import Likelihood, Problem, estimate

tail = stats.norm.sf
GRID = np.linspace(-9, 9, 3601)
MASS = special.softmax(-(GRID**2) / 2)


def of_normals(dim, quantity, *arguments, **options):
    return Problem([stats.norm()] * dim, quantity, *arguments, backend="numpy", **options)


def curved(x):
    return x[:, 0] + 0.1 * x[:, 1] ** 2


def curved_tail(level):
    return MASS @ tail(level - 0.1 * GRID**2)


@pytest.mark.parametrize("flag", [-999.0, -1e30])
def test_a_flag_just_past_the_threshold(assert_right, flag):
    lean = np.array([-0.5, 0.3, 0.15])

    def head(x):
        level = np.sqrt(100 + 60 * np.exp(x @ lean))
        return np.where(level < 10.28, flag, level)

    truth = stats.norm.cdf(np.log((10.3**2 - 100) / 60) / np.linalg.norm(lean))
    assert_right(estimate(of_normals(3, head, 10.3, "<="), 100), truth, largest_cov=0.03)


@pytest.mark.slow
def test_sixty_safety_factors(assert_right):
    def factors(x):
        return np.exp(1.5 + 0.3 * (0.6 * x[:, :1] + 0.8 * x[:, 1:]))

    truth = MASS @ -np.expm1(60 * np.log1p(-tail((5 + 0.6 * GRID) / 0.8)))
    result = estimate(of_normals(61, factors, 1.0, "<=", system="any"), 1000)
    assert_right(result, truth, largest_cov=0.03)


def voltages(headroom):
    def model(x):
        first, second = x[:, :3].sum(1) / 3**0.5, x[:, 3:].sum(1) / 3**0.5
        return np.stack([1 - 0.025 * first, 1.02 - 0.3 * np.maximum(second - headroom, 0)], 1)

    return of_normals(6, model, 0.9, "<=", system="any")


def test_a_margin_that_is_flat_until_just_before_it_fails(assert_right):
    truth = 1 - stats.norm.cdf(4) * stats.norm.cdf(3.6)
    assert_right(estimate(voltages(3.2), 300), truth, largest_cov=0.05)


def test_a_margin_that_never_moves_is_named():
    result = estimate(voltages(50), 100)
    assert [warning.code for warning in result.warnings] == ["flat_margin"]
    assert "margin 1 " in result.warnings[0] and result.cov < 0.05
    assert result.probability == pytest.approx(tail(4), rel=5 * result.cov)


def test_a_margin_that_enough_scouts_could_not_move_is_left_out(assert_right):
    assert_right(estimate(voltages(50), 400), tail(4), largest_cov=0.03)


def test_a_margin_that_gives_way_only_near_its_limit_is_tried_there(assert_right):
    second = []

    def margins(x):
        second.extend(x[:, 1])
        return np.stack([x[:, 0] - 4.5, np.maximum(x[:, 1] - 4.5, 0.05 * (x[:, 1] - 4) - 0.5)], 1)

    result = estimate(of_normals(6, margins, 0.0, system="any"), 200)
    assert_right(result, 2 * tail(4.5), largest_cov=0.1)
    assert max(second[:55]) > 4.5  # scouts alone mostly take longer


def test_the_least_of_three_margins_as_one_number(assert_right):
    problem = of_normals(5, lambda x: ((x[:, :3] - 2) * [1, 2, 3]).min(1), 0.0)
    assert_right(estimate(problem, 150), tail(2) ** 3, largest_cov=0.03)


def test_a_solver_that_stops_converging_just_past_the_limit(assert_right):
    problem = of_normals(4, lambda x: np.where(curved(x) > 4.05, np.nan, curved(x)), 4.0)
    result = estimate(problem, 120, on_failure="event")
    assert_right(result, curved_tail(4), largest_cov=0.03)
    assert result.failed_probability == pytest.approx(curved_tail(4.05), rel=0.3)


@pytest.mark.parametrize("seed", range(4))
def test_a_solver_that_stops_converging_before_the_limit_is_named(seed):
    problem = of_normals(4, lambda x: np.where(curved(x) > 3.3, np.nan, curved(x)), 4.0)
    result = estimate(problem, 200, seed, on_failure="event")
    assert "failed_calls_dominate" in [warning.code for warning in result.warnings]
    assert result.cov < 0.3 and abs(np.log(result.probability / curved_tail(3.3))) < 4 * result.cov


def crashing(rate):
    """Whether a call fails hangs on far digits of its inputs."""
    return of_normals(3, lambda x: np.where(1e6 * x.sum(1) % 1 < rate, np.nan, curved(x)), 4.0)


def test_scattered_failures_that_are_safe_do_not_spoil_the_fit(assert_right):
    result = estimate(crashing(0.1), 300, on_failure="safe")
    assert_right(result, 0.9 * curved_tail(4), largest_cov=0.08)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.1, 0.02])
def test_scattered_failures_that_count_add_their_rate(rate):
    result = estimate(crashing(rate), 1000, on_failure="event")
    assert result.warnings[0].code == "scattered_failures" and result.cov < 0.6
    assert abs(np.log(result.probability / rate)) < 4 * result.cov
    assert result.failed_probability == pytest.approx(result.probability, rel=0.02)


def test_a_factorial_of_old_calls_does_no_harm(assert_right, tmp_path):
    def usage(x):
        return np.exp(0.3 * x.sum(1) / 2)

    x = np.array(list(itertools.product([-1.0, 0.0, 1.0], repeat=4)))
    table, header = np.column_stack([x, usage(x)]), "x0,x1,x2,x3,quantity"
    np.savetxt(tmp_path / "old.csv", table, delimiter=",", header=header, comments="")
    result = estimate(of_normals(4, usage, np.exp(1.35)), 60, reuse=tmp_path / "old.csv")
    assert_right(result, tail(4.5), largest_cov=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "log_density",
    [
        lambda p: stats.t.logpdf((p[:, 0] - 1.5) / 0.2, 4),
        lambda p: stats.poisson.logpmf(7, 5 * p[:, 0].clip(min=1e-9)),
        lambda p: np.where(p[:, 0] < 1.2, 0.0, -np.inf),
    ],
    ids=["student", "count", "non-detect"],
)
def test_any_density_of_the_predictions(assert_right, log_density):
    data = Likelihood(lambda x: np.exp(x[:, :1] / 2), log_density)
    problem = of_normals(3, lambda x: 0.6 * x[:, 0] + 0.8 * x[:, 1], 3.5, ">=", data)
    posterior = special.softmax(log_density(np.exp(GRID[:, None] / 2)) - GRID**2 / 2)
    assert_right(
        estimate(problem, 150), posterior @ tail((3.5 - 0.6 * GRID) / 0.8), largest_cov=0.05
    )


@pytest.mark.slow
def test_a_steep_mode_behind_a_cap_among_many_inputs_is_not_lost_silently(assert_warned):
    axes = stats.ortho_group.rvs(100, random_state=0)[:, :3]

    def capped(x):
        return np.minimum(((x @ axes - 4.1) * [1.0, 2.5, 3.0]).max(1), 0.0)

    result = estimate(of_normals(100, capped, 0.0), 3000)
    if not result.interval[0] <= 3 * tail(4.1) <= result.interval[1]:
        assert_warned(result, "has not learned every way")
