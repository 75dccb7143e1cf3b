"""Problems that are simple to state and that trip samplers up."""

import numpy as np
import pytest
from scipy import stats

from ebm_torch import Problem, estimate

tail = stats.norm.sf


def first(x):
    return x[:, 0]


@pytest.mark.parametrize(
    ("quantity", "threshold", "truth"),
    [
        pytest.param(lambda x: np.maximum(x, 2), 4, tail(4), id="flat over most of the prior"),
        pytest.param(np.floor, 4, tail(4), id="ties"),
        pytest.param(lambda x: -abs(x - 3.51), -0.01, tail(3.5) - tail(3.52), id="thin band"),
        pytest.param(abs, 3.5, 2 * tail(3.5), id="two modes"),
        pytest.param(lambda x: 1.0 * (x >= 2), 1, tail(2), id="0/1"),
        pytest.param(lambda x: np.where(x >= 4, np.inf, x), 9, tail(4), id="infinite in the event"),
        pytest.param(lambda x: np.where(x < 1, -np.inf, x), 4, tail(4), id="infinite in the bulk"),
    ],
)
def test_shapes_of_the_quantity(normals, assert_right, quantity, threshold, truth):
    assert_right(estimate(normals(1, quantity, threshold)), truth)


def test_a_rare_0_1_output_is_right_or_flagged(normals, assert_right, assert_warned):
    result = estimate(normals(1, lambda x: 1.0 * (x >= 5), 1))
    if result.warnings:
        assert_warned(result, "never reached", "reached too late", "weights are degenerate")
    else:
        assert_right(result, tail(5), largest_cov=0.1)


def test_a_certain_event(normals):
    result = estimate(normals(1, first, -5000))
    assert result.reliable and result.probability == result.interval[1] == 1
    assert result.interval[0] > 0.99


@pytest.mark.parametrize(("event", "truth"), [(">=", 0.95), ("<=", 0.05)])
def test_events_that_are_not_rare(assert_right, event, truth):
    assert_right(estimate(Problem([stats.uniform()], first, 0.05, event)), truth)


@pytest.mark.parametrize(
    ("quantity", "nearest"), [(np.tanh, "1"), (lambda x: np.full(len(x), 0.75), "0.75")]
)
def test_an_event_out_of_reach(normals, quantity, nearest):
    result = estimate(normals(1, quantity, 2), budget=3000)
    assert result.probability == 0 and not result.reliable and result.calls <= 3000
    assert f"the nearest value was {nearest}. " in result.warnings[0]


def test_inputs_that_are_not_used(normals, assert_right):
    result = estimate(normals(31, first, 4))
    assert_right(result, tail(4))
    assert result.importance["x0"] > 0.95


@pytest.mark.parametrize(
    "rewrite", [lambda x: 1e-12 * x, lambda x: 1e9 + x, lambda x: np.exp(5 * x)]
)
def test_the_quantitys_units_and_skew_do_not_matter(normals, assert_right, rewrite):
    result = estimate(normals(1, rewrite, rewrite(4.0)), budget=3000)
    assert_right(result, tail(4))
    assert result.cov < 2 * estimate(normals(1, first, 4), budget=3000).cov


@pytest.mark.parametrize(
    ("distribution", "threshold"),
    [(stats.norm(), 10), (stats.gumbel_r(), stats.gumbel_r.isf(1e-20)), (stats.poisson(3), 15)],
    ids=["normal", "Gumbel", "Poisson"],
)
def test_far_tails(assert_right, distribution, threshold):
    result = estimate(Problem([distribution], first, threshold), budget=20_000)
    assert_right(result, distribution.sf(threshold - 1e-9))


@pytest.mark.slow
def test_a_shift_of_the_log_likelihood_changes_only_the_evidence(normals, assert_right):
    def runs(shift):
        problem = normals(1, first, 3, lambda x: shift - (first(x) - 1) ** 2 / 2)
        return [estimate(problem, 3000, seed) for seed in range(5)]

    gaps = []
    for plain, shifted in zip(runs(0), runs(-1e6), strict=True):
        assert_right(shifted, tail(3, 0.5, 0.5**0.5))
        ratio = shifted.probability / plain.probability
        gaps.append([ratio - 1, shifted.log_evidence + 1e6 - plain.log_evidence])
        assert np.abs(gaps[-1]).max() < 0.25 * plain.cov  # a swapped draw is a small part of that
    # The shift rounds the likelihood at 1e-10. For one seed in 20 that swaps a screened draw for
    # its neighbour, so the typical pair is compared. Unrelated runs differ by 1e-2.
    assert (np.median(np.abs(gaps), axis=0) < 1e-5).all()


@pytest.mark.parametrize(("column", "truth"), [(0, 2 * tail(4)), (1, tail(4))])
def test_a_likelihood_that_is_zero_on_half_the_space(normals, assert_right, column, truth):
    problem = normals(2, first, 4, lambda x: np.where(x[:, column] > 0, 0, -np.inf))
    assert_right(estimate(problem), truth)


def test_a_likelihood_that_is_zero_everywhere_is_refused_early(normals):
    points = []

    def impossible(x):
        points.extend(x)
        return np.full(len(x), -np.inf)

    with pytest.raises(ValueError, match="The likelihood is zero"):
        estimate(normals(2, first, 4, impossible), budget=10_000)
    assert len(points) < 2000


@pytest.mark.parametrize(("policy", "truth"), [("event", tail(2)), ("safe", tail(2) - tail(3))])
def test_failed_calls(normals, assert_right, policy, truth):
    problem = normals(1, lambda x: np.where(x > 3, np.nan, x), 2)
    assert_right(estimate(problem, budget=2000, on_failure=policy), truth)
