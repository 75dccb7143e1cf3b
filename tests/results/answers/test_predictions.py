"""The posterior's samples and predictions, against the normal linear model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from ebm_torch import GaussianLikelihood, Problem, Result, estimate


def three_readings(observations, noise):
    data = GaussianLikelihood(lambda x: x[:, [0, 0, 0]], observations, noise)
    return Problem([stats.norm()] * 2, lambda x: x[:, 1], 2, log_likelihood=data)


@pytest.mark.parametrize("correlation", [None, 0.5])
def test_samples_and_predictions_follow_the_posterior(importance_run, correlation, tmp_path):
    observed = np.array([0.5, 1.0, 1.6])
    covariance = 0.64 * (np.eye(3) + (correlation or 0) * (1 - np.eye(3)))
    problem = three_readings(observed, covariance if correlation else 0.8)
    importance_run(problem, [[0.7, 0], [0.7, 2]]).save(tmp_path / "run.npz")
    run = Result.load(tmp_path / "run.npz")

    precision = np.linalg.inv(covariance)
    variance = 1 / (1 + precision.sum())
    law = stats.norm(variance * (precision @ observed).sum(), variance**0.5)
    samples, fit = run.posterior_samples, run.predictions
    error = 4.5 * np.linalg.norm(samples.weights)
    assert type(samples) is type(run.failure_samples)
    assert samples.weights @ samples["x0"] == pytest.approx(law.mean(), abs=error * law.std())
    assert samples.weights @ samples.quantity == pytest.approx(0, abs=error)
    assert fit.mean == pytest.approx(law.mean(), abs=error * law.std())
    assert (fit.low[0], fit.high[0]) == pytest.approx(law.interval(0.95), abs=3 * error * law.std())
    assert fit.noise == pytest.approx(0.8) and run.reliable and "best fit" in str(run)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["subset", "bus"])
def test_the_predictions_of_chains_follow_the_posterior(method):
    observed, count = np.array([0.5, 1.0, 1.6]), 12
    # The event pulls on the predicted input, so the levels' weights have to be right too.
    problem = replace(three_readings(observed, 0.8), quantity=lambda x: x.sum(1), threshold=3.5)
    variance = 1 / (1 + 3 / 0.64)
    law = stats.norm(variance * observed.sum() / 0.64, variance**0.5)
    fits = [estimate(problem, 4000, seed, method=method).predictions for seed in range(count)]
    found = np.array([(fit.mean[0], fit.low[0], fit.high[0]) for fit in fits])
    # A chain's states are correlated, so the standard errors come from the runs' scatter.
    error = stats.sem(found)
    assert np.all(error < 0.1 * law.std())
    miss = found.mean(0) - [law.mean(), *law.interval(0.95)]
    assert np.all(abs(miss) < stats.t.isf(1e-4, count - 1) * error)


def test_data_that_contradict_each_other_are_flagged(importance_run):
    run = importance_run(three_readings([0, 3, -3], 0.1), [[0, 0], [0, 2]])
    assert run.predictions.misfit == pytest.approx(1800, abs=0.1)
    assert not run.reliable and "cannot fit the data" in run.warnings[0]


@pytest.mark.parametrize("method", ["default", "monte_carlo", "subset", "bus"])
def test_every_method_warns_of_a_misfit(method):
    run = estimate(three_readings([0, 3, -3], 0.1), 2000, method=method)
    assert any("cannot fit the data" in text for text in run.warnings)
    assert 1800 <= run.predictions.misfit < 1801  # χ² is 1800 + 300 x₀²
    assert run.trace is None or run.trace.ksd_level == 0.05


def test_without_data_there_is_no_posterior(importance_run):
    run = importance_run(Problem([stats.norm()], lambda x: x[:, 0], 1), [0], n=100)
    assert run.posterior_samples is None and run.predictions is None
