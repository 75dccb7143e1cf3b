import math

import numpy as np
import pytest
from scipy import stats

from ebm_torch import estimate
from ebm_torch.baselines import monte_carlo


def first(x):
    return x[:, 0]


def test_is_the_share_of_hits_with_its_exact_binomial_interval(normal_problem):
    seen = []
    problem = normal_problem(lambda x: seen.append(x[:, 0].copy()) or x[:, 0], 2.0)
    result = estimate(problem, 20_000, method="monte_carlo")
    hits = int((np.concatenate(seen) >= 2).sum())
    assert stats.binomtest(hits, 20_000, stats.norm.sf(2)).pvalue > 1e-4
    assert result.probability == pytest.approx(hits / 20_000)
    assert result.interval == pytest.approx(stats.binomtest(hits, 20_000).proportion_ci())
    assert result.cov == pytest.approx(math.sqrt(1 / hits - 1 / 20_000))
    assert result.reliable


def test_with_data_the_answer_the_evidence_and_the_error_are_right(linear_gaussian):
    problem, truth, log_evidence = linear_gaussian(2.5)
    results = [estimate(problem, 4000, seed, method="monte_carlo") for seed in range(60)]
    ratios = np.array([result.probability for result in results]) / truth
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    # The standard deviation of 60 values has a relative error of 0.09.
    assert np.mean([result.cov for result in results]) == pytest.approx(ratios.std(), rel=0.4)
    assert sum(low <= truth <= high for low, high in (r.interval for r in results)) >= 50
    logs = [result.log_evidence for result in results]
    assert abs(np.mean(logs) - log_evidence) < 4 * stats.sem(logs)


def test_an_event_that_was_not_seen_has_an_upper_bound(normal_problem):
    result = estimate(normal_problem(first, 6.0), 1000, method="monte_carlo")
    assert result.interval == pytest.approx((0, 1 - 0.025 ** (1 / 1000)))
    assert not result.reliable and result.warnings[0].code == "never_reached"


def test_warns_when_a_few_draws_carry_the_likelihood(linear_gaussian):
    problem, _, _ = linear_gaussian(3.0, observed=3.0, noise=0.01)
    result = estimate(problem, 5000, method="monte_carlo")
    assert "few_posterior_draws" in [warning.code for warning in result.warnings]


def test_keeping_only_some_draws_does_not_change_the_estimate(normal_problem, monkeypatch):
    problem = normal_problem(first, 2.0)
    whole = estimate(problem, 60_000, method="monte_carlo")
    monkeypatch.setattr(monte_carlo, "_KEPT_PER_STRATUM", 1000)
    bounded = estimate(problem, 60_000, method="monte_carlo")
    assert (bounded.probability, bounded.interval) == (whole.probability, whole.interval)
    assert bounded.exceedance(0.0).probability == pytest.approx(0.5, abs=4 * 0.5 / math.sqrt(1000))
