import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Command, GaussianLikelihood, Likelihood, Problem
from ebm_torch.model.outputs import ModelOutputError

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
    np.testing.assert_allclose(outputs.data.square().sum(1), squares)


@pytest.mark.parametrize("noise", [noise for noise, _ in NOISES])
def test_an_infinite_prediction_is_impossible_and_nan_stays_a_failure(noise):
    x = [[math.inf, -math.inf, 0], [0, math.nan, 0], OBSERVED.tolist()]
    impossible, failed, fine = evaluate(GaussianLikelihood(None, OBSERVED, noise), x).log_likelihood
    assert impossible == -math.inf and failed.isnan() and fine.isfinite()


def test_it_keeps_its_own_copy_of_the_data():
    observed = OBSERVED.copy()
    likelihood = GaussianLikelihood(None, observed, 1.0)
    observed += 1
    assert not evaluate(likelihood, OBSERVED[None]).data.any()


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


@pytest.mark.parametrize("backend", ["torch", "numpy"])
def test_a_density_gets_whole_batches_in_the_backend_and_never_a_nan(backend):
    seen = []

    def density(y):
        seen.append(y)
        return -abs(y).sum(1)

    data = Likelihood(lambda state: state["heads"], density)
    options = {"backend": backend, "vectorized": False, "simulator": lambda x: {"heads": 2 * x}}
    problem = Problem([stats.norm()] * 2, lambda state: 0.0, 0, log_likelihood=data, **options)
    assert problem.has_predictions and problem.residual_size is None
    y = torch.tensor([[1, -2], [math.nan, 0], [math.inf, 0]], dtype=torch.float64)
    found = problem.log_density(y.clone().requires_grad_())
    np.testing.assert_array_equal(found, [-3, math.nan, -math.inf])
    assert [(one.shape, type(one).__module__) for one in seen] == [((2, 2), backend)]
    np.testing.assert_array_equal(problem.model(y).log_likelihood, 2 * found)


@pytest.mark.parametrize(
    ("forward", "density", "message"),
    [
        (None, lambda y: y, r"log_density returned shape \(2, 3\).*sum\(1\)"),
        (None, lambda y: y.sum(), r"log_density returned shape \(\)"),
        (None, lambda y: y[:, 0] > 0, "log_density returned True or False"),
        (None, lambda y: None, "log_density returned None"),
        (None, lambda y: y[:, 3], r"log_density failed .* \(2, 3\).*IndexError"),
        (lambda x: x.T, lambda y: y[:, 0], r"forward model returned shape \(3, 2\)"),
        (lambda x: x[:, :0], lambda y: y.sum(1), "0 predictions"),
        (lambda x: x.repeat(1, 20_000), lambda y: y.sum(1), "60,000 predictions"),
    ],
)
def test_wrong_outputs_of_a_likelihood_are_explained(forward, density, message):
    with pytest.raises(ModelOutputError, match=message):
        evaluate(Likelihood(forward, density), np.ones((2, 3)))


@pytest.mark.parametrize(
    ("forward", "density", "message"),
    [
        ([1.0], abs, "forward must be a function"),
        (None, stats.t(4), "log_density must be a function"),
        (None, lambda y, observed: y, "one argument, an array with all the predictions"),
        (None, Command(["echo", "1"]), "cannot be a program"),
    ],
)
def test_wrong_arguments_of_a_likelihood_are_refused(forward, density, message):
    with pytest.raises(TypeError, match=message):
        evaluate(Likelihood(forward, density), np.ones((2, 3)))
