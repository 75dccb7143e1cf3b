"""The exceedance curve, quantiles and density, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.model.problem import Problem
from ebm_torch.results import exceedance
from ebm_torch.results.summary import summarise

NORMAL = stats.norm()


def problem_of(function=lambda x: x, threshold=4.0, event=">="):
    return Problem([NORMAL], lambda x: function(x[:, 0]), threshold, event)


def assert_near(found, truth):
    """Within two 95 % half-widths, which is about four standard errors."""
    assert np.all(abs(found.probability - truth) <= found.high - found.low)
    assert np.all(found.high < 1.6 * found.low)


@pytest.fixture(scope="module")
def run(importance_run):
    return importance_run(problem_of(), [0, 2, 4])


def test_curve_follows_the_truth_from_the_bulk_to_beyond_the_threshold(run):
    t = np.linspace(-2, 5.5, 31)
    assert_near(run.exceedance(t), NORMAL.sf(t))


def test_curve_agrees_with_the_result_at_the_threshold_and_beside_it(run):
    at = run.exceedance(4)
    assert (at.probability, at.interval) == (run.probability, run.interval)
    assert isinstance(at.probability, float)
    for t in (4 - 1e-3, 4 + 1e-3):
        assert run.exceedance(t) == pytest.approx(at, rel=0.02)


def test_intervals_hold_the_truth_95_times_in_100(importance_run):
    t, problem = np.array([-1, 0.5, 2, 3.5, 4.5, 5.5]), problem_of()
    runs = [importance_run(problem, [0, 2, 4], n=1500, seed=seed) for seed in range(150)]
    _, low, high = np.stack([run.exceedance(t) for run in runs], axis=1)
    covered = (low <= NORMAL.sf(t)) & (NORMAL.sf(t) <= high)
    assert covered.mean(axis=0).min() > 0.87  # 4.5 standard errors below 0.95
    assert covered.mean() < 0.995
    low, high = np.stack([run.quantile_interval(NORMAL.sf(t[:-1])) for run in runs], axis=1)
    assert 0.9 < np.mean((low <= t[:-1]) & (t[:-1] <= high)) < 0.995


def test_a_lower_event_counts_from_below(importance_run):
    run = importance_run(problem_of(lambda x: 10 + 2 * x, 2, "<="), [0, -2, -4])
    law, t = stats.norm(10, 2), np.array([0.0, 2, 5, 10, 12])
    assert_near(run.exceedance(t), law.cdf(t))
    assert run.quantile(1e-4) == pytest.approx(law.ppf(1e-4), abs=0.08)
    low, high = run.quantile_interval(1e-4)
    assert low < run.quantile(1e-4) < high
    assert run.density(t) == pytest.approx(law.pdf(t), rel=0.3)


@pytest.mark.parametrize("sign, event", [(1, ">="), (-1, "<=")])
def test_ties_belong_to_the_event(importance_run, sign, event):
    run = importance_run(problem_of(lambda x: sign * x.floor(), sign * 4, event), [0, 2, 4])
    t = np.array([0, 1e-9, 2.5, 3, 3 + 1e-9, 4, 5])
    assert_near(run.exceedance(sign * t), NORMAL.sf(np.ceil(t)))
    assert run.quantile([1e-2, 1e-3, run.probability]).tolist() == [sign * 2, sign * 3, sign * 4]
    assert np.isnan(run.density(sign * t)).all()


def test_weights_may_span_hundreds_of_orders_of_magnitude(importance_run):
    run = importance_run(problem_of(threshold=30), list(range(0, 31, 2)), n=40_000)
    t = np.array([0, 10, 20, 29, 30, 30.5])
    found = run.exceedance(t)
    assert np.all(abs(found.probability - NORMAL.sf(t)) <= found.high - found.low)
    assert np.all(found.high < 3 * found.low)
    assert run.reliability_index == pytest.approx(30, abs=0.02)


def test_nothing_is_claimed_outside_the_sampled_range(run):
    t = np.array([6.5, 7, 7.5, 8, 9, 30, np.inf])
    beyond = run.exceedance(t)
    assert np.all(beyond.high >= NORMAL.sf(t)) and 0 < beyond.high[-1] < 1e-9
    assert beyond.probability[-3:].tolist() == beyond.low[-3:].tolist() == [0, 0, 0]
    before = run.exceedance(-50)
    assert before.probability == before.high == 1 and 0.99 < before.low < 1
    assert np.isnan(run.density([-50, 9])).all()
    with pytest.raises(ValueError, match="resolves probabilities down to"):
        run.quantile(1e-20)


def test_an_unreached_event_keeps_the_bound_of_the_method(importance_run):
    run = importance_run(problem_of(torch.tanh, 2), [0])
    assert run.exceedance(2) == run.exceedance(3) == (0, *run.interval)
    assert_near(run.exceedance(np.tanh(1)), NORMAL.sf(1))
    assert run.reliability_index == np.inf


@pytest.mark.parametrize("threshold, probability", [(0, 1), (1, 1), (2, 0)])
def test_a_constant_quantity(importance_run, threshold, probability):
    run = importance_run(problem_of(torch.ones_like, threshold), [0], n=200)
    assert run.probability == pytest.approx(probability)
    assert run.exceedance([0.5, 1.5]).probability.tolist() == [1, 0]
    assert np.isnan(run.density(1))


def test_infinite_values_are_ordered_like_any_other(importance_run):
    def clipped(x):
        return x.masked_fill(x > 3, np.inf).masked_fill(x < -1, -np.inf)

    run = importance_run(problem_of(clipped, 2), [0, 3])
    assert_near(run.exceedance([-1e300, 1, 1e300, np.inf]), NORMAL.sf([-1, 1, 3, 3]))
    assert run.quantile(1e-2) == pytest.approx(NORMAL.isf(1e-2), abs=0.05)
    assert run.density(1) == pytest.approx(NORMAL.pdf(1), rel=0.25)


def test_quantile_inverts_the_curve(run):
    p = np.array([[0.9, 0.5, 0.1], [1e-3, 1e-5, 1e-7]])
    assert run.quantile(p) == pytest.approx(NORMAL.isf(p), abs=0.12)
    assert np.all(run.exceedance(run.quantile(p)).probability >= p)
    assert np.all(run.exceedance(np.nextafter(run.quantile(p), np.inf)).probability < p)


@pytest.mark.parametrize("p", [0, 1, -0.1, np.nan, [0.5, 2]])
def test_quantile_refuses_what_is_not_a_probability(run, p):
    with pytest.raises(ValueError, match="between 0 and 1"):
        run.quantile(p)


def test_nan_is_refused_as_a_threshold(run):
    with pytest.raises(ValueError, match="NaN"):
        run.exceedance(np.nan)


@pytest.mark.parametrize(
    "function, law",
    [
        (lambda x: x, NORMAL),
        (lambda x: 1e-12 * x, stats.norm(0, 1e-12)),
        (lambda x: 1e9 + x, stats.norm(1e9, 1)),
        (lambda x: (5 * x).exp(), stats.lognorm(5)),
        (lambda x: -torch.special.log_ndtr(-x), stats.expon()),
    ],
)
def test_density_and_free_energy_in_any_units(importance_run, function, law):
    run = importance_run(problem_of(function, law.isf(3e-5)), [0, 2, 4], n=40_000)
    r = law.isf(NORMAL.sf(np.linspace(-1.5, 5, 27)))
    error = run.free_energy(r) + law.logpdf(r)
    assert abs(error).max() < 0.3 and abs(error.mean()) < 0.15
    assert run.density(r) == pytest.approx(np.exp(-run.free_energy(r)))


def test_a_thinned_curve_stays_within_a_fraction_of_its_error(importance_run, monkeypatch):
    problem = problem_of(lambda x: torch.where((x > 1) & (x < 2), 1.5, x))  # with one atom
    whole = importance_run(problem, [0, 2, 4])
    monkeypatch.setattr(exceedance, "MAX_KNOTS", 1000)
    thinned = importance_run(problem, [0, 2, 4])
    assert len(thinned._curve.score) < 1010
    t = np.append(np.linspace(-3, 6, 400), [1.5, 1.5 + 1e-9])
    expected, found = whole.exceedance(t), thinned.exceedance(t)
    assert np.all(abs(found[0] - expected[0]) < 0.25 * (expected.high - expected.low))
    assert found.probability[-2] == expected.probability[-2]


@pytest.mark.parametrize("sign, event", [(1, ">="), (-1, "<=")])
def test_a_tabulated_density_gives_a_curve_without_intervals(sign, event):
    score = np.linspace(-8, 8, 161)
    run = summarise(
        Evaluator(problem_of(threshold=sign * 4.03, event=event), 100),
        method="paper",
        seed=0,
        probability=NORMAL.sf(4.03),
        cov=None,
        interval=None,
        warnings=[],
        density=(torch.tensor(score), torch.tensor(700 - score**2 / 2)),
    )
    t = np.array([-2, 0.05, 3, 4.03, 4.031, 5])
    found = run.exceedance(sign * t)
    assert found.probability == pytest.approx(NORMAL.sf(t), rel=0.02)
    assert np.isnan(found.interval).all() and np.isnan(run.exceedance(sign * 9).probability)
    assert run.quantile(1e-3) == pytest.approx(sign * NORMAL.isf(1e-3), abs=0.01)
    assert run.density(sign * t) == pytest.approx(NORMAL.pdf(t), rel=0.01)
    assert run.failure_samples is None and "no error bar" in str(run)
