"""Failure samples, input importance and failed calls, against closed forms."""

import csv
import dataclasses
import re
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Problem, Result, estimate
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.report import read_result_json, write_result_json
from ebm_torch.results.draws import Draws
from ebm_torch.results.summary import summarise

NORMAL = stats.norm()


def first(x):
    return x[:, 0]


def shares(result):
    return np.array(list(result.importance.values()))


@pytest.mark.parametrize("n", [1_500, 12_000])  # all draws kept, and thinned
def test_failure_samples_follow_the_law_given_failure(importance_run, n):
    inputs = {"strength": stats.lognorm(0.2, scale=5), "area": 2.0, "unused": stats.uniform(3, 1)}
    problem = Problem(inputs, lambda x: x[:, 0] * x[:, 1], 10 * np.exp(-0.8), "<=")
    samples = importance_run(problem, [0, -4, -4], n=n).failure_samples

    again = problem.quantity(samples.x)
    assert np.all(again <= problem.threshold) and again == pytest.approx(samples.quantity)
    assert samples.names == problem.names and 400 < len(samples) <= 2000
    assert samples.weights.sum() == pytest.approx(1)
    error = 4 * np.linalg.norm(samples.weights)
    law = stats.truncnorm(-np.inf, -4)
    u = np.log(samples["strength"] / 5) / 0.2
    assert samples.weights @ u == pytest.approx(law.mean(), abs=error * law.std())
    assert samples.weights @ samples["unused"] == pytest.approx(3.5, abs=error / 12**0.5)
    with pytest.raises(KeyError, match="strength"):
        samples["Strength"]


def test_names_stay_text_in_the_csv(importance_run, tmp_path):
    names = ["=1+1", "+a", "-b", "@c", " =d", 'é, "quoted"\nline']
    samples = importance_run(Problem(dict.fromkeys(names, NORMAL), first, 1), [0], n=100)
    samples.failure_samples.to_csv(tmp_path / "samples.csv")
    with open(tmp_path / "samples.csv", encoding="utf-8", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == [*(f"'{name}" for name in names[:5]), names[5], "quantity", "weight"]
    assert np.array_equal(np.array(rows, dtype=float)[:, :6], samples.failure_samples.x)


def test_importance_of_a_linear_problem_is_close_to_alpha_squared(importance_run):
    alpha = np.sqrt([0.6, 0.3, 0.1, 0]) * [1, -1, 1, 1]
    problem = Problem([NORMAL] * 4, lambda x: x @ alpha, 4, backend="numpy")
    run = importance_run(problem, [[0] * 4, (4 * alpha).tolist()])
    assert shares(run) == pytest.approx(alpha**2, abs=0.03)
    assert shares(run).sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "quantity, threshold, centres",
    [
        (first, 4, [0, 4]),
        (lambda x: x[:, 0].abs(), 3.5, [0, -3.5, 3.5]),  # the mean does not move
        (lambda x: -(x[:, 0].abs() - 1).abs(), -0.1, [0]),  # nor does the variance
    ],
)
def test_unused_inputs_score_near_zero(importance_run, quantity, threshold, centres):
    run = importance_run(Problem([NORMAL] * 31, quantity, threshold), centres)
    assert shares(run)[0] > 0.9 and shares(run)[1:].max() < 0.03


def test_importance_is_relative_to_the_posterior(importance_run):
    # The data move the second input to 3.2 and narrow it, but it plays no part in the event.
    problem = Problem([NORMAL] * 2, first, 3, log_likelihood=lambda x: -2 * (x[:, 1] - 4) ** 2)
    run = importance_run(problem, [[0, 3.2], [3, 3.2]])
    assert shares(run)[1] < 0.01
    assert run.log_evidence == pytest.approx(-8 / 1.25 - np.log(5) / 2, abs=0.06)
    assert "| data" in str(run)


@pytest.mark.parametrize("order", [("used", "linked"), ("linked", "used")])
def test_importance_does_not_depend_on_the_order_of_correlated_inputs(importance_run, order):
    column, inputs = order.index("used"), dict.fromkeys(order, NORMAL)
    problem = Problem(inputs, lambda x: x[:, column], 4, correlation={order: 0.6})
    direction = problem.to_normal_scores(torch.eye(2, dtype=torch.float64))[:, column]
    run = importance_run(problem, [[0, 0], (4 * direction).tolist()])
    assert run.importance["linked"] == pytest.approx(0.6**2 / (1 + 0.6**2), abs=0.02)


def test_no_input_stands_out_of_a_certain_event(importance_run):
    run = importance_run(Problem([NORMAL] * 5, first, -5000), [0])
    assert not shares(run).any() and "driven by" not in str(run)


def test_an_unreached_event_has_no_samples_and_no_importance(importance_run):
    run = importance_run(Problem([NORMAL] * 2, first, 50), [0], n=100)
    assert run.failure_samples.x.shape == (0, 2) and run.importance == {}


@pytest.mark.slow
@pytest.mark.parametrize("on_failure, truth", [("event", 2.275e-2), ("safe", 2.140e-2)])
def test_failed_calls_are_counted_and_weighed(importance_run, on_failure, truth):
    problem = Problem([NORMAL], lambda x: torch.where(x[:, 0] > 3, torch.nan, x[:, 0]), 2)
    run = importance_run(problem, [0, 3], on_failure=on_failure)
    # By the delta method, the COV² is the mean of term² under the sampling density, divided by n.
    u = np.arange(-10, 13, 1e-3) + 5e-4
    density = (NORMAL.pdf(u) + NORMAL.pdf(u - 3)) / 2
    hit = (u >= 2) & ((u <= 3) | (on_failure == "event"))
    mean, weight = partial(np.average, weights=density), NORMAL.pdf(u) / density
    share = weight * hit / truth
    term = share - weight
    cov = (mean(term**2) / 10_000) ** 0.5
    # The reported COV is an estimate too. This is one draw's influence on its logarithm.
    by_sums = mean(term * weight) * (weight - 1) - mean(term * share) * (share - 1)
    influence = (term**2 / 2 + by_sums) / mean(term**2) - 0.5
    assert run.cov == pytest.approx(cov, rel=4 * (mean(influence**2) / 10_000) ** 0.5)
    assert run.probability == pytest.approx(truth, rel=4 * run.cov)
    assert run.failed_calls == pytest.approx(2507, abs=175)
    assert run.failed_probability == pytest.approx(NORMAL.sf(3), rel=0.13)
    assert run.failure_samples.x.max() <= 3  # a crash would not fail again in the same sense
    assert f"{run.failed_calls:,}, counted as {on_failure}" in str(run)
    assert run.reliable


@pytest.mark.parametrize("on_failure", ["event", "safe"])
@pytest.mark.parametrize("kept", [slice(None), slice(1, None)])
def test_failed_calls_without_weight_have_an_unknown_probability(on_failure, kept, tmp_path):
    problem = Problem([NORMAL], lambda x: torch.where(x[:, 0] < -2, torch.nan, x[:, 0]), 1)
    with Evaluator(problem, 100, on_failure=on_failure) as evaluator:
        calls = evaluator(torch.tensor([[-3.0], [0.0], [2.0]], dtype=torch.float64))
    draws = Draws.of(calls[kept], torch.tensor([0, 0.8, 0.2], dtype=torch.float64).log()[kept])
    found = {"probability": 0.2, "cov": None, "interval": None, "warnings": []}
    run = summarise(evaluator, method="by hand", seed=0, draws=draws, **found)
    assert (run.failed_calls, run.failed_probability) == (1, None)
    assert "their probability is unknown" in str(run)
    run.save(tmp_path / "run.npz")
    write_result_json(Result.load(tmp_path / "run.npz"), tmp_path / "run.json")
    assert read_result_json(tmp_path / "run.json")["failed_probability"] is None


def test_without_failed_calls_their_probability_is_zero(importance_run):
    assert importance_run(Problem([NORMAL], first, 1), [0], n=100).failed_probability == 0


def test_an_estimate_that_rests_on_failed_calls_is_flagged(importance_run):
    problem = Problem([NORMAL], lambda x: torch.where(x[:, 0] < -2, torch.nan, x[:, 0]), 3)
    problem = dataclasses.replace(problem, batch_size=10_000)
    run = importance_run(problem, [0, 3], on_failure="event")
    share = float(re.search(r"Failed calls carry (\d+)% of the estimate", run.warnings[0])[1])
    assert share == pytest.approx(100 * NORMAL.sf(2) / (NORMAL.sf(2) + NORMAL.sf(3)), abs=3)
    assert importance_run(problem, [0, 3], on_failure="safe").reliable


@pytest.mark.parametrize(
    ("method", "budget"), [("monte_carlo", 20_000), ("subset", 3000), ("default", 200)]
)
def test_each_margins_share_of_a_system(method, budget, tmp_path):
    limits = np.array([2.0, 2.5, 30.0])
    problem = Problem([NORMAL] * 3, lambda x: -x, -limits, "<=", system="any")
    run = estimate(problem, budget, method=method)
    truth = NORMAL.sf(limits) / (1 - NORMAL.cdf(limits).prod())
    event = run._sample.group(True)
    error = np.sqrt(truth * (1 - truth) * event.variance_factor / event.size)
    assert np.all(abs(run.margin_shares - truth) <= 5 * error)
    assert str(run).startswith("P(R[0] <= -2 or R[1] <= -2.5 or R[2] <= -30)")
    assert re.search(r"margins met +R\[0\] \d", str(run))
    run.save(tmp_path / "run.npz")
    assert np.array_equal(Result.load(tmp_path / "run.npz").margin_shares, run.margin_shares)


def test_the_evaluators_warnings_reach_the_result():
    evaluator = Evaluator(Problem([NORMAL], first, 1), 100)
    evaluator.warnings.append("The old calls are from another model.")
    found = {"probability": 0.1, "cov": None, "interval": None, "warnings": ["Own."]}
    run = summarise(evaluator, method="by hand", seed=0, **found)
    assert run.warnings == ["Own.", *evaluator.warnings] and run.problem_name == "first"


def test_calls_without_a_likelihood_are_flagged(importance_run):
    problem = Problem([NORMAL], first, 1, log_likelihood=lambda x: (2 - x[:, 0]).log())
    run = importance_run(problem, [0], n=1000, on_failure="safe")
    assert not run.reliable and "likelihood could not be computed" in run.warnings[0]


@pytest.mark.filterwarnings("ignore:.*model calls failed")
def test_a_model_that_always_fails_is_flagged(importance_run):
    problem = Problem([stats.norm()], lambda x: x[:, 0] * np.nan, 2)
    result = importance_run(problem, [0], n=200, on_failure="event")
    assert not result.reliable and "Every model call failed" in result.warnings[0]
