import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import GaussianLikelihood, Problem

OBSERVED = np.array([1.0, -2.0, 0.5])
COVARIANCE = np.array([[1.0, 0.6, 0.1], [0.6, 2.0, -0.3], [0.1, -0.3, 0.5]])
NOISES = [(0.3, 0.09 * np.eye(3)), ([1, 2, 3], np.diag([1.0, 4, 9])), (COVARIANCE, COVARIANCE)]


def evaluate(likelihood, x):
    problem = Problem([stats.norm()] * 3, lambda x: x[:, 0], 0, log_likelihood=likelihood)
    return problem.model(torch.as_tensor(x, dtype=torch.float64))


@pytest.mark.parametrize(("noise", "covariance"), NOISES)
def test_it_is_the_normalised_density_of_the_observations(noise, covariance):
    x = np.random.default_rng(0).standard_normal((5, 3))
    outputs = evaluate(GaussianLikelihood(lambda x: 2 * x, OBSERVED, noise), x)
    law = stats.multivariate_normal(OBSERVED, covariance)
    np.testing.assert_allclose(outputs.log_likelihood, law.logpdf(2 * x))
    squares = 2 * (law.logpdf(OBSERVED) - law.logpdf(2 * x))
    np.testing.assert_allclose(outputs.residuals.square().sum(1), squares)


@pytest.mark.parametrize("noise", [noise for noise, _ in NOISES])
def test_an_infinite_prediction_is_impossible_and_nan_stays_a_failure(noise):
    x = [[math.inf, -math.inf, 0], [0, math.nan, 0], OBSERVED.tolist()]
    impossible, failed, fine = evaluate(GaussianLikelihood(None, OBSERVED, noise), x).log_likelihood
    assert impossible == -math.inf and failed.isnan() and fine.isfinite()


def test_it_keeps_its_own_copy_of_the_data():
    observed = OBSERVED.copy()
    likelihood = GaussianLikelihood(None, observed, 1.0)
    observed += 1
    assert not evaluate(likelihood, OBSERVED[None]).residuals.any()


@pytest.mark.parametrize(
    ("observations", "noise", "error", "message"),
    [
        ([], 1, ValueError, "empty"),
        ([1, math.nan], 1, ValueError, r"finite.*index \[1\]"),
        (np.ma.array([1, 2], mask=[0, 1]), 1, ValueError, "finite"),
        (np.array([1j]), 1, TypeError, "real numbers"),
        (np.ones((2, 2)), 1, ValueError, "one list"),
        ("wells.csv", 1, TypeError, "read_observations"),
        (Path("wells.csv"), 1, TypeError, "read_observations"),
        ([1, 2], 0, ValueError, "must be positive"),
        ([1, 2], [1, -1], ValueError, "must be positive"),
        ([1, 2], [1, 1, 1], ValueError, "there are 2 observations"),
        ([1, 2], [[1, 2], [2, 1]], ValueError, "not positive definite"),
        ([1, 2], [[1, 0.5], [0, 1]], ValueError, "not symmetric"),
    ],
)
def test_bad_data_are_refused(observations, noise, error, message):
    with pytest.raises(error, match=message):
        GaussianLikelihood(None, observations, noise)


def test_a_forward_model_of_the_wrong_width_is_never_broadcast():
    with pytest.raises(ValueError, match=r"expected \(3, 3\), a column for each observation"):
        evaluate(GaussianLikelihood(lambda x: x[:, 0], OBSERVED, 1), np.zeros((3, 3)))
