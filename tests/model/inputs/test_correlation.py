import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch import distributions as td

from ebm_torch import Problem, distributions

N = 40_000
MATRIX = np.array([[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]])
SKEWED = {"a": stats.lognorm(0.5), "b": stats.gumbel_r(), "c": stats.uniform()}


def correlated(inputs, correlation, kind="copula"):
    return Problem(inputs, abs, 0, correlation=correlation, correlation_kind=kind)


def normal_correlation(problem):
    root = problem.to_normal_scores(torch.eye(problem.dim))
    return (root.T @ root).numpy()


def sample(problem, n=N):
    u = np.random.default_rng(0).standard_normal((n, problem.dim))
    return problem.to_physical(torch.from_numpy(u)).numpy()


def test_the_default_is_the_correlation_of_the_normal_variables():
    x = sample(correlated(SKEWED, MATRIX))
    scores = [
        special.ndtri(law.cdf(column)) for law, column in zip(SKEWED.values(), x.T, strict=True)
    ]
    np.testing.assert_allclose(np.cov(scores), MATRIX, atol=5 * math.sqrt(2 / N))


@pytest.mark.parametrize(
    ("kind", "measure"),
    [("pearson", stats.pearsonr), ("spearman", stats.spearmanr), ("kendall", stats.kendalltau)],
)
def test_samples_have_the_kind_of_correlation_that_was_stated(kind, measure):
    x = sample(correlated(SKEWED, MATRIX, kind))
    for i, j in (0, 1), (0, 2), (1, 2):
        assert measure(x[:, i], x[:, j]).statistic == pytest.approx(MATRIX[i, j], abs=5 / N**0.5)


def test_spearman_is_exact():
    # Spearman's correlation is Pearson's of the uniform ranks, which is found another way.
    ranks = correlated([stats.uniform()] * 3, MATRIX, "pearson")
    spearman = correlated(SKEWED, MATRIX, "spearman")
    np.testing.assert_allclose(normal_correlation(spearman), normal_correlation(ranks), atol=1e-7)


@pytest.mark.parametrize("pearson", [-0.3, 0.2, 0.9])
def test_nataf_matches_the_closed_form_for_lognormals(pearson):
    inputs = {"a": distributions.lognormal(3, cov=0.5), "b": distributions.lognormal(9, cov=1.0)}
    expected = math.log1p(pearson * 0.5 * 1.0) / math.sqrt(math.log1p(0.5**2) * math.log1p(1.0**2))
    problem = correlated(inputs, {("a", "b"): pearson}, "pearson")
    assert normal_correlation(problem)[0, 1] == pytest.approx(expected, abs=1e-7)


def test_nataf_matches_the_closed_form_for_two_coins():
    problem = correlated([stats.bernoulli(0.5)] * 2, [[1, 0.5], [0.5, 1]], "pearson")
    assert normal_correlation(problem)[0, 1] == pytest.approx(math.sin(math.pi / 4), abs=1e-5)


def test_pairs_skip_constants_and_leave_other_inputs_independent():
    inputs = {"a": stats.norm(), "k": 2.0, "b": stats.norm(), "c": stats.norm()}
    expected = [[1, 0, 0.4], [0, 1, 0], [0.4, 0, 1]]
    for correlation in {("c", "a"): 0.4}, expected:
        np.testing.assert_allclose(normal_correlation(correlated(inputs, correlation)), expected)


@pytest.mark.parametrize("nothing", [{}, np.eye(3), {("a", "b"): 0}])
def test_no_correlation_is_independence(nothing):
    np.testing.assert_array_equal(normal_correlation(correlated(SKEWED, nothing)), np.eye(3))


class Frame:
    """The little of a pandas data frame that is used."""

    def __init__(self, matrix, columns):
        self.matrix, self.columns, self.loc = matrix, columns, self

    def __getitem__(self, labels):
        return self.matrix[np.ix_(*([self.columns.index(n) for n in axis] for axis in labels))]


def test_a_data_frame_is_matched_by_name():
    reversed_frame = Frame(MATRIX[::-1, ::-1], ["c", "b", "a"])
    np.testing.assert_allclose(normal_correlation(correlated(SKEWED, reversed_frame)), MATRIX)
    with pytest.raises(ValueError, match="none for 'a'"):
        correlated(SKEWED, Frame(MATRIX, ["c", "b", "A"]))


@pytest.mark.parametrize(
    ("correlation", "kind", "message"),
    [
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "copula", "not positive definite"),
        ([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]], "pearson", "not positive definite"),
        ({("a", "b"): 1.0}, "copula", "not positive definite.*'a' and 'b'"),
        ({("a", "b"): 1.5}, "spearman", "between -1 and 1"),
        (4 * MATRIX, "copula", "is it a covariance"),
        (np.triu(MATRIX), "copula", "not symmetric"),
        (np.eye(2), "copula", r"shape \(3, 3\)"),
        (MATRIX * np.nan, "copula", "finite"),
        ({("a", "z"): 0.5}, "copula", "'z', which is not an input"),
        ({("a", "a"): 0.5}, "copula", "two different names"),
        ({("a", "b"): 0.5, ("b", "a"): 0.4}, "copula", "two different values"),
        ({("a", "b"): -0.95}, "pearson", "cannot have a Pearson correlation of -0.95"),
        (MATRIX, "nataf", "correlation_kind must be one of"),
    ],
)
def test_bad_correlations_are_refused(correlation, kind, message):
    with pytest.raises(ValueError, match=message):
        correlated(SKEWED, correlation, kind)


@pytest.mark.parametrize(
    ("other", "kind", "message"),
    [
        (3.0, "copula", "'b', which is a constant"),
        (stats.cauchy(), "pearson", "'b' has no Pearson correlation"),
        (stats.poisson(3), "spearman", "'b' is discrete"),
    ],
)
def test_a_correlation_that_an_input_cannot_have_is_refused(other, kind, message):
    with pytest.raises(ValueError, match=message):
        correlated({"a": stats.norm(), "b": other}, {("a", "b"): 0.3}, kind)


MEAN, COVARIANCE = np.array([1.0, -2, 5]), MATRIX * np.outer([1e-3, 2, 300], [1e-3, 2, 300])


def mean_and_covariance(problem):
    """Exact, as the map from u is linear."""
    mean = problem.to_physical(torch.zeros(1, problem.dim))
    root = problem.to_physical(torch.eye(problem.dim)) - mean
    return mean[0].numpy(), (root.T @ root).numpy()


@pytest.mark.parametrize(
    "field",
    [
        stats.multivariate_normal(MEAN, COVARIANCE, allow_singular=True),
        td.MultivariateNormal(torch.tensor(MEAN), torch.tensor(COVARIANCE)),
    ],
    ids=["scipy", "torch"],
)
def test_a_multivariate_normal_among_other_inputs(field):
    problem = Problem({"k": 7, "load": stats.norm(), "field": field}, abs, 0)
    mean, covariance = mean_and_covariance(problem)
    assert problem.names == ("k", "load", "field[0]", "field[1]", "field[2]")
    np.testing.assert_allclose(mean, [7, 0, *MEAN])
    np.testing.assert_allclose(covariance[2:, 2:], COVARIANCE, rtol=1e-9)
    np.testing.assert_array_equal(covariance[1], [0, 1, 0, 0, 0])


def test_a_smooth_field_may_be_singular_and_pinned_at_a_point():
    place = np.linspace(0, 1, 60)
    smooth = np.exp(-((place - place[:, None]) ** 2) / 0.3**2)
    pinned = smooth - np.outer(smooth[0], smooth[0])
    problem = Problem(stats.multivariate_normal(place, pinned, allow_singular=True), abs, 0)
    assert problem.dim == np.linalg.matrix_rank(pinned, 1e-11) < 20
    np.testing.assert_allclose(mean_and_covariance(problem)[1], pinned, atol=1e-10)


def test_a_lognormal_field_keeps_its_correlation():
    normal = td.MultivariateNormal(torch.zeros(3).double(), torch.tensor(MATRIX))
    problem = Problem(td.TransformedDistribution(normal, td.ExpTransform()), abs, 0)
    root = problem.to_physical(torch.eye(3)).log()
    np.testing.assert_allclose(root.T @ root, MATRIX)


def test_a_field_takes_no_second_correlation():
    inputs = {"a": stats.norm(), "f": stats.multivariate_normal(np.zeros(3), MATRIX)}
    with pytest.raises(ValueError, match="part of a multivariate normal"):
        correlated(inputs, {("a", "f[1]"): 0.3})


def test_too_many_correlated_inputs_are_refused_before_any_matrix_is_made():
    with pytest.raises(ValueError, match="limit is 5,000"):
        correlated([stats.norm()] * 5001, {(f"x{i}", f"x{i + 1}"): 0.1 for i in range(5000)})
