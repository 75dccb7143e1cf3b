"""`to_standard` undoes `to_physical`."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

from ebm_torch.model.inputs.prior import Inputs


def rows(*values):
    return torch.tensor(values, dtype=torch.float64).reshape(len(values), -1)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.norm(3, 2),
        stats.lognorm(0.5),
        stats.gumbel_r(),
        stats.gamma(2.5),
        stats.t(4),
        stats.fisk(3),
        td.TransformedDistribution(td.Normal(0.0, 1.0), td.AffineTransform(1.0, -2.0)),
    ],
)
def test_a_continuous_input_comes_back_from_far_in_both_tails(distribution):
    inputs, u = Inputs([distribution]), rows(-20, -9, -1.3, 0, 1e-3, 4, 9, 20)
    np.testing.assert_allclose(inputs.to_standard(inputs.to_physical(u)), u, atol=1e-8)


def test_a_discrete_value_gives_the_median_of_its_cell():
    counts = stats.poisson(3)
    k = np.array([0.0, 2, 7, 40])
    u = Inputs([counts]).to_standard(rows(*k))
    np.testing.assert_allclose(u[:, 0], stats.norm.isf(counts.sf(k) + counts.pmf(k) / 2))
    switch = Inputs([stats.bernoulli(1e-20)]).to_standard(rows(0, 1))
    np.testing.assert_allclose(switch[:, 0], [0, stats.norm.isf(5e-21)], atol=1e-9)


def test_a_discrete_value_may_be_off_by_rounding():
    inputs = Inputs([stats.rv_discrete(values=([0.1, 0.3], [0.5, 0.5]))])
    np.testing.assert_allclose(inputs.to_standard(rows(0.1 + 0.2)), [[stats.norm.ppf(0.75)]])


@pytest.mark.parametrize(
    ("distribution", "outside", "inside"),
    [
        (stats.uniform(1, 2), [0.999, 3.001, math.nan], [1, 2, 3]),
        (stats.lognorm(1), [-1, 0, math.inf], [1e-9]),
        (stats.binom(5, 0.3), [-1, 2.5, 6], [0, 5]),
        (stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3])), [1.5], [0.5, 2.5]),
    ],
)
def test_a_point_outside_the_support_is_a_row_of_nan(distribution, outside, inside):
    inputs = Inputs([stats.norm(), distribution])
    assert inputs.to_standard(rows(*([0, x] for x in outside))).isnan().all()
    assert (inputs.to_standard(rows(*([0, x] for x in inside))).abs() < 25).all()


def test_dependent_inputs_and_constants():
    inputs = Inputs(
        {
            "a": stats.gamma(2),
            "g": 9.81,
            "field": stats.multivariate_normal([1, 2, 3], [[2, 1, 0], [1, 2, 0], [0, 0, 1]]),
            "b": stats.gamma(3),
            "n": stats.poisson(4),
        },
        {("a", "b"): 0.7},
    )
    assert inputs.discrete == (False, False, False, False, False, True)
    assert inputs.independent == (False, False, False, True, False, True)
    u = 3 * torch.from_numpy(np.random.default_rng(0).normal(size=(20, 6)))
    x = inputs.to_physical(u)
    np.testing.assert_allclose(inputs.to_standard(x)[:, :5], u[:, :5], atol=1e-8)
    np.testing.assert_allclose(inputs.to_physical(inputs.to_standard(x)), x, rtol=1e-8)
    x[0, 1] = 9.8
    assert inputs.to_standard(x).isnan().all(1).tolist() == [True] + 19 * [False]
    assert inputs.to_standard(x[:0]).shape == (0, 6)


def test_a_singular_covariance_has_only_its_own_line():
    inputs = Inputs(stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True))
    u = inputs.to_standard(rows([2, 2], [2, 1]))
    np.testing.assert_allclose(inputs.to_physical(u[:1]), [[2, 2]])
    assert u[1].isnan().all()
