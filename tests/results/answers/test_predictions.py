"""The posterior's samples and predictions, against the normal linear model."""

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


def test_data_that_contradict_each_other_are_flagged(importance_run):
    run = importance_run(three_readings([0, 3, -3], 0.1), [[0, 0], [0, 2]])
    assert run.predictions.misfit == pytest.approx(1800, abs=0.1)
    assert not run.reliable and "cannot fit the data" in run.warnings[0]


@pytest.mark.parametrize("method", ["default", "monte_carlo", "subset", "bus"])
def test_every_method_warns_of_a_misfit(method):
    run = estimate(three_readings([0, 3, -3], 0.1), 2000, method=method)
    assert any("cannot fit the data" in text for text in run.warnings)
    assert (run.predictions is None) == (method in ("subset", "bus"))
    assert run.trace is None or run.trace.ksd_level == 0.05


def test_without_data_there_is_no_posterior(importance_run):
    run = importance_run(Problem([stats.norm()], lambda x: x[:, 0], 1), [0], n=100)
    assert run.posterior_samples is None and run.predictions is None
