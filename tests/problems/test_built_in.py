"""Each built-in problem is the paper's, and `exact_probability` is its answer."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import problems


@pytest.mark.parametrize(
    ("name", "arguments", "truth"),
    [
        ("four_branch", {}, 1.04628e-5),
        ("four_branch", {"threshold": 0}, 4.45733e-3),
        ("contamination", {}, 1.75879e-6),
        ("load_capacity", {}, 6.90262e-5),
        ("load_capacity", {"components": 100}, 2.12625e-5),
    ],
)
def test_the_answers_match_values_that_were_computed_separately(name, arguments, truth):
    assert problems.exact_probability(name, **arguments) / truth == pytest.approx(1, abs=2e-5)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("four_branch", {"threshold": -1}),
        ("four_branch", {"threshold": -3.5}),
        ("contamination", {"threshold": 11}),
        ("load_capacity", {"components": 1, "threshold": -5}),
        ("load_capacity", {"components": 4, "threshold": -6}),
    ],
)
def test_the_answers_match_monte_carlo_on_the_problem_itself(name, arguments):
    problem = getattr(problems, name)(**arguments)
    u = torch.from_numpy(np.random.default_rng(0).standard_normal((400_000, problem.dim)))
    quantity, log_likelihood, _ = problem.model(problem.to_physical(u))
    weights, failed = log_likelihood.softmax(0), (quantity >= problem.threshold).double()
    sampled = float(weights @ failed)
    error = float((weights * (failed - sampled)).norm())
    assert error < 0.05 * sampled
    assert abs(sampled - problems.exact_probability(name, **arguments)) <= 5 * error + 1e-9


def test_four_branch_is_minus_the_least_of_the_four_margins():
    x = np.random.default_rng(0).uniform(-6, 6, (200, 2))
    a, b = x.T
    curved, root = 3 + 0.1 * (a - b) ** 2, math.sqrt(2)
    margins = [curved - (a + b) / root, curved + (a + b) / root, a - b + 6 / root, b - a + 6 / root]
    quantity = problems.four_branch().model(torch.from_numpy(x)).quantity
    np.testing.assert_allclose(quantity, -np.min(margins, axis=0))


@pytest.mark.parametrize("components", [10, 100])
def test_the_capacity_has_the_same_prior_for_any_number_of_components(components):
    parts = problems.load_capacity(components).inputs["component"]
    logs = np.log(parts.ppf(stats.norm.cdf([[0], [1]])))
    capacity = stats.lognorm(np.linalg.norm(logs[1] - logs[0]), scale=np.exp(logs[0].sum()))
    assert (capacity.mean(), capacity.std()) == pytest.approx((12, 2))


@pytest.mark.parametrize("components", [0, 2.5, "10", 10**9])
def test_a_bad_number_of_components_is_refused(components):
    with pytest.raises((ValueError, TypeError), match="components must be"):
        problems.load_capacity(components)


def test_an_unknown_problem_has_no_answer():
    assert problems.exact_probability("bridge") is None


def test_pumping_solves_the_flow_equations():
    x = np.random.default_rng(0).normal(size=10)
    place = np.arange(40) / 40
    variances, shapes = np.linalg.eigh(9 * np.exp(-abs(place[:, None] - place) / 0.3))
    modes = (shapes * np.sqrt(variances) * np.sign(shapes[0]))[:, :-11:-1]
    conductivity = 1e-5 * np.exp(modes @ x)
    faces = 80 / np.convolve(1 / conductivity, [1, 1])
    balance = np.diag(faces[:-1] + faces[1:]) - np.diag(faces[1:-1], 1) - np.diag(faces[1:-1], -1)
    heads = np.linalg.solve(balance, np.isin(range(40), [10, 20, 30]) * 1e-3 / 40)

    problem = problems.pumping()
    quantity, _, residuals = problem.model(torch.from_numpy(x)[None])
    assert quantity.item() / stats.hmean(conductivity) == pytest.approx(1)
    predicted = problem.log_likelihood.observations + 0.01 * residuals[0].numpy()
    np.testing.assert_allclose(predicted, heads[5::5], rtol=1e-7)


def test_pumping_is_finite_far_in_the_tails_and_claims_no_exact_answer():
    x = torch.from_numpy(15 * np.random.default_rng(0).normal(size=(1000, 10)))
    assert all(values.isfinite().all() for values in problems.pumping().model(x))
    assert problems.exact_probability("pumping") is None


def test_exact_probability_says_what_it_takes():
    with pytest.raises(TypeError, match="takes the name of a built-in problem"):
        problems.exact_probability(problems.four_branch())
