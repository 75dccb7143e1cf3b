"""Reweighted results, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from ebm_torch import Problem, Result, distributions

NORMAL = stats.norm()


def check(result, truth):
    assert result.reliable and result.cov < 0.15
    assert result.probability == pytest.approx(truth, rel=4.5 * result.cov)
    assert np.log(result.interval[1] / result.interval[0]) == pytest.approx(4 * result.cov, rel=0.3)


@pytest.fixture(scope="module")
def run(importance_run):
    inputs = {"wind": stats.norm(0, 0.8), "snow": stats.norm(0, 0.6), "g": 9.8}
    return importance_run(Problem(inputs, lambda x: x[:, 0] + x[:, 1], 4), [[0, 0], [3.2, 2.4]])


@pytest.mark.parametrize("mean, std", [(-0.4, 0.8), (0.6, 0.8), (0, 0.7), (0, 0.9)])
def test_another_mean_or_spread(run, mean, std):
    changed = run.what_if({"wind": stats.norm(mean, std)})
    law = stats.norm(mean, np.hypot(std, 0.6))
    check(changed, law.sf(4))
    estimate, low, high = changed.exceedance(4.3)
    assert abs(np.log(estimate / law.sf(4.3))) < 1.2 * np.log(high / low)


def test_no_change_gives_the_same_answer(run):
    same = run.what_if({"wind": stats.norm(0, 0.8)})
    assert (same.probability, *same.interval) == pytest.approx((run.probability, *run.interval))


def test_the_answer_is_a_result_that_can_be_asked_again(run, tmp_path):
    wind, snow = {"wind": stats.norm(-0.2, 0.8)}, {"snow": stats.norm(0.1, 0.55)}
    run.what_if(wind).save(tmp_path / "changed.npz")
    changed = Result.load(tmp_path / "changed.npz")
    assert "reweighted for     wind" in str(changed) and changed.calls == run.calls
    both = run.what_if(wind | snow)
    check(both, NORMAL.sf(4.1 / np.hypot(0.8, 0.55)))
    assert changed.what_if(snow).probability == pytest.approx(both.probability, rel=1e-3)


@pytest.mark.parametrize(
    "old, new, threshold",
    [
        (stats.lognorm(0.3), stats.gamma(9, scale=0.12), 2.5),
        (stats.uniform(0, 1), stats.uniform(0.2, 0.799), 0.997),
        (stats.poisson(3), stats.poisson(2.5), 9.5),
        (stats.poisson(3), stats.binom(12, 0.3), 9.5),
        (stats.Normal(), stats.norm(0.3), 3),
    ],
)
def test_other_families_and_a_narrower_range(importance_run, old, new, threshold):
    run = importance_run(Problem([old], lambda x: x[:, 0], threshold), [0, 3])
    check(run.what_if({"x0": new}), new.sf(threshold))


def test_a_switch_can_be_turned_off(importance_run):
    problem = Problem([stats.bernoulli(0.1), NORMAL], lambda x: x[:, 0] + x[:, 1], 3)
    check(importance_run(problem, [[0, 0], [0, 3]]).what_if({"x0": 0}), NORMAL.sf(3))


def test_the_copula_stays(importance_run):
    problem = Problem([NORMAL] * 2, lambda x: x.sum(1), 6, correlation={("x0", "x1"): 0.6})
    changed = importance_run(problem, [[0, 0], [2.4, 2.4]]).what_if({"x0": stats.norm(0.2, 0.9)})
    check(changed, NORMAL.sf(5.8 / np.sqrt(0.81 + 1 + 1.2 * 0.9)))


def test_a_conditional_input_follows_its_parent(importance_run):
    period = distributions.conditional(lambda height: stats.norm(4 + height, 1))
    problem = Problem({"height": NORMAL, "period": period}, lambda x: x[:, 1], 9)
    run = importance_run(problem, [[0, 0], [2.5, 2.5]])
    check(run.what_if({"height": stats.norm(-0.5)}), NORMAL.sf(5.5 / 2**0.5))
    with pytest.raises(ValueError, match="tied"):
        run.what_if({"period": stats.norm(4)})


def test_with_data_the_posterior_and_the_evidence_change(importance_run):
    problem = Problem([NORMAL] * 2, lambda x: x.sum(1), 5, ">=", lambda x: -2 * (x[:, 0] - 2) ** 2)
    changed = importance_run(problem, [[1.6, 0], [2.2, 2.9]]).what_if({"x0": stats.norm(1, 2)})
    check(changed, NORMAL.sf((5 - 8.25 / 4.25) / np.sqrt(1 + 1 / 4.25)))
    evidence = stats.norm(1, 4.25**0.5).pdf(2) * 0.5 * np.sqrt(2 * np.pi)
    assert changed.log_evidence == pytest.approx(np.log(evidence), abs=0.08)


def test_a_likely_event_stays_below_one(importance_run):
    run = importance_run(Problem([NORMAL], lambda x: x[:, 0], -2), [0])
    changed = run.what_if({"x0": stats.norm(0.3)})
    assert changed.reliable and changed.interval[1] < 1 and changed.cov < 0.01
    assert changed.probability == pytest.approx(NORMAL.sf(-2.3), rel=4.5 * changed.cov)


@pytest.mark.parametrize(
    "old, new",
    [
        (stats.uniform(0, 1), stats.uniform(0, 1.05)),
        (stats.lognorm(0.5), stats.norm(1, 0.5)),
        (NORMAL, stats.t(4)),
        (NORMAL, stats.norm(0, 3)),
        (NORMAL, stats.norm(-5)),
        (NORMAL, stats.uniform(50, 1)),
        (stats.bernoulli(1e-9), stats.bernoulli(1e-3)),
        (stats.randint(0, 2), stats.randint(0, 3)),
        (stats.rv_discrete(values=([0, 2], [0.5, 0.5])), stats.randint(0, 3)),
    ],
)
def test_what_the_draws_cannot_support_is_flagged(importance_run, old, new):
    run = importance_run(Problem([NORMAL, old], lambda x: x[:, 0], 4), [0, 4], n=3000)
    changed = run.what_if({"x1": new})
    assert run.reliable and not changed.reliable and "NOT RELIABLE" in str(changed)
    phrases = "cannot support the new inputs", "has not explored", "no usable error bar"
    assert any(words in text for words in phrases for text in changed.warnings), changed.warnings


def test_intervals_hold_for_few_draws(importance_run):
    problem = Problem([NORMAL] * 2, lambda x: 0.8 * x[:, 0] + 0.6 * x[:, 1], 3)
    runs = (importance_run(problem, [[0, 0], [2.4, 1.8]], n=300, seed=s) for s in range(30))
    intervals = np.array([run.what_if({"x1": stats.norm(0.5)}).interval for run in runs])
    assert np.sum((intervals[:, 0] < NORMAL.sf(2.7)) & (NORMAL.sf(2.7) < intervals[:, 1])) >= 24


@pytest.mark.parametrize(
    "changes, error, cause",
    [
        ({"Wind": NORMAL}, KeyError, "'wind'"),
        ({"g": NORMAL}, KeyError, "no random input"),
        ({"wind": 1.0}, ValueError, "fragility"),
        ({"wind": stats.norm}, TypeError, "what_if.*not frozen"),
        ({"wind": stats.norm([0, 1])}, ValueError, "one variable"),
        ([NORMAL], TypeError, "dict"),
    ],
)
def test_mistakes_are_named(run, changes, error, cause):
    with pytest.raises(error, match=cause):
        run.what_if(changes)
