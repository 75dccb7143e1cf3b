"""What Monte Carlo, subset simulation and BUS promise alike."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Bus, Subset, estimate, problems

baselines = pytest.mark.parametrize("method", ["monte_carlo", "subset", "bus"])


def first(x):
    return x[:, 0]


def is_near(result, truth):
    precise = result.reliable and result.cov < 0.2
    return precise and abs(math.log(result.probability / truth)) < 4 * result.cov


@pytest.mark.parametrize(
    "method", ["monte_carlo", "subset", "bus", Subset(samples=100), Bus(thinning=3)], ids=str
)
@pytest.mark.parametrize("budget", [301, 1777])
def test_keeps_to_the_budget_and_counts_every_call(method, budget, linear_gaussian):
    problem, _, _ = linear_gaussian(5.0)
    sizes = []
    counted = replace(problem, quantity=lambda x: sizes.append(len(x)) or x.sum(1))
    result = estimate(counted, budget, method=method)
    assert sum(sizes) == result.calls <= budget
    if isinstance(method, str):
        assert result.calls == budget


@baselines
def test_the_seed_decides_and_global_state_is_untouched(method, linear_gaussian):
    problem, _, _ = linear_gaussian(2.0)
    before = torch.get_rng_state()
    one, same, other = (estimate(problem, 600, seed, method=method) for seed in (0, 0, 1))
    assert one.interval == same.interval != other.interval
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("method", ["monte_carlo", "subset", Subset(samples=100)], ids=str)
@pytest.mark.parametrize(
    ("quantity", "nearest"),
    [(lambda x: 0 * x[:, 0] + 1.5, "1.5"), (lambda x: np.minimum(x[:, 0], 1.25), "1.25")],
    ids=["constant", "capped"],
)
def test_ends_on_a_plateau_below_the_threshold(method, quantity, nearest, normal_problem):
    result = estimate(normal_problem(quantity, 2.0), 2000, method=method)
    assert result.probability == 0 < result.interval[1] < 0.05
    assert f"the nearest value was {nearest}." in result.warnings[0]


@pytest.mark.parametrize("method", ["subset", "bus"])
@pytest.mark.parametrize("quantity", [np.tanh, lambda x: -(x**2), np.zeros_like])
def test_ends_when_the_event_is_impossible_given_data(method, quantity, normal_problem):
    problem = normal_problem(lambda x: quantity(x[:, 0]), 2.0, log_likelihood=lambda x: -first(x))
    result = estimate(problem, 1500, method=method)
    assert result.probability == 0
    assert result.warnings[0].code == "never_reached"


@baselines
def test_a_certain_event(method, normal_problem, linear_gaussian):
    for problem in (normal_problem(first, -5000), linear_gaussian(-5000)[0]):
        result = estimate(problem, 3000, method=method)
        assert result.probability == result.interval[1] == 1
        assert result.reliable


@baselines
def test_a_shift_of_the_log_likelihood_moves_only_the_evidence(method, linear_gaussian):
    plain, shifted = (
        estimate(linear_gaussian(2.5, noise=0.2, shift=shift)[0], 2000, method=method)
        for shift in (0.0, -1e6)
    )
    assert shifted.probability == pytest.approx(plain.probability, rel=1e-6)
    assert shifted.log_evidence + 1e6 == pytest.approx(plain.log_evidence, abs=1e-4)


@baselines
def test_a_likelihood_that_is_zero_everywhere_is_refused_early(method, normal_problem):
    sizes = []

    def impossible(x):
        sizes.append(len(x))
        return np.full(len(x), -np.inf)

    with pytest.raises(ValueError, match="likelihood is zero at all"):
        estimate(normal_problem(first, 2.0, log_likelihood=impossible), 4000, method=method)
    assert sum(sizes) <= 2000


@pytest.mark.parametrize("method", ["monte_carlo", "subset"])
@pytest.mark.parametrize("policy", ["event", "safe"])
def test_failed_calls_count_as_the_policy_says(method, policy, normal_problem):
    problem = normal_problem(lambda x: np.where(x[:, 0] > 2.3, np.nan, x[:, 0]), 2.0)
    result = estimate(problem, 20_000, method=method, on_failure=policy)
    failing = stats.norm.sf(2.3)
    assert is_near(result, stats.norm.sf(2) - (policy == "safe") * failing)
    assert result.failed_probability == pytest.approx(failing, rel=0.35)
    assert (result.failure_samples.x <= 2.3).all()


@pytest.mark.parametrize("method", ["monte_carlo", "subset", Subset(samples=500)], ids=str)
def test_stops_at_the_target_cov(method, normal_problem):
    result = estimate(normal_problem(first, 2.7), 10**6, method=method, target_cov=0.1)
    assert 0.05 < result.cov <= 0.1
    assert result.calls < 80_000
    assert is_near(result, stats.norm.sf(2.7))


@baselines
def test_says_when_the_target_cov_was_missed(method, normal_problem):
    result = estimate(normal_problem(first, 2.0), 2000, method=method, target_cov=0.01)
    assert "above target_cov=0.01" in result.warnings[0]


@baselines
def test_a_continued_run_pays_only_for_the_new_calls(method, linear_gaussian, tmp_path):
    problem, truth, _ = linear_gaussian(2.5)
    sizes = []
    problem = replace(problem, quantity=lambda x: sizes.append(len(x)) or x.sum(1))
    short = estimate(problem, 2000, method=method, run_dir=tmp_path / "run")
    long = estimate(problem, 10_000, method=method, run_dir=tmp_path / "run", resume=True)
    assert long.calls == 10_000 == pytest.approx(sum(sizes), abs=5)  # resuming checks the model
    assert long.cov < short.cov
    assert is_near(long, truth)


@baselines
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_runs_on_a_gpu(method):
    result = estimate(problems.contamination(14.0), 200_000, method=method, accelerator="gpu")
    assert is_near(result, problems.exact_probability("contamination", threshold=14.0))
