import pickle

import numpy as np
import pytest
import torch
from scipy import special, stats
from scipy.spatial import distance

from ebm_torch import Problem
from ebm_torch.distributions import random_field
from ebm_torch.model.inputs.prior import Inputs

GRID = np.indices((7, 7)).reshape(2, -1).T
LINE = np.linspace(0, 1, 60)


def moments(inputs, scale=lambda x: x):
    """Of an input that is linear in u on this scale."""
    dim = len(inputs.random_names)
    x = scale(inputs.to_physical(torch.cat([torch.zeros(1, dim), torch.eye(dim)]))).numpy()
    return x[0], (x[1:] - x[0]).T @ (x[1:] - x[0])


def normal(rows, inputs):
    generator = torch.Generator().manual_seed(0)
    return torch.randn(rows, len(inputs.random_names), generator=generator, dtype=torch.float64)


@pytest.mark.parametrize("kernel, nu", [("exponential", 0.5), ("matern32", 1.5), ("matern52", 2.5)])
def test_the_covariance_is_materns(kernel, nu):
    std = np.linspace(1, 2, 49)
    mean, covariance = moments(Inputs(random_field(GRID, 3, std, [2, 5], kernel, tolerance=0)))
    r = np.sqrt(2 * nu) * distance.cdist(GRID / [2, 5], GRID / [2, 5]) + 1e-12
    expected = 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)
    assert mean == pytest.approx(3)
    assert covariance == pytest.approx(expected * np.outer(std, std))


@pytest.mark.parametrize("tolerance", [0.1, 1e-4])
def test_a_smooth_field_says_what_it_leaves_out(tolerance):
    field = random_field(LINE, 0, 2, 0.2, "squared_exponential", tolerance=tolerance)
    inputs = Inputs({"k": field})
    lost = 4 * np.exp(-((LINE - LINE[:, None]) ** 2) / 0.08) - moments(inputs)[1]
    assert len(inputs.random_names) == field.modes < 12 and len(inputs.names) == 60
    assert tolerance / 20 < field.left_out <= tolerance
    assert abs(lost).max() / 4 == pytest.approx(field.left_out)
    directions, shares = inputs.leading_modes(2)
    values = np.linalg.eigvalsh(moments(inputs)[1])[::-1]
    assert shares.numpy() == pytest.approx(values[:2] / values.sum())
    assert inputs.to_physical(directions.T).square().sum(1).numpy() == pytest.approx(values[:2])


def test_a_lognormal_field_has_its_own_moments():
    mean, covariance = moments(Inputs(random_field(LINE, 30, 9, 0.5, lognormal=True)), torch.log)
    cell = stats.lognorm(covariance[7, 7] ** 0.5, scale=np.exp(mean[7]))
    assert (cell.mean(), cell.std()) == pytest.approx((30, 9))
    assert covariance[0, -1] / covariance[0, 0] == pytest.approx(np.exp(-2))


def test_measurements_condition_the_field():
    at, values, noise = np.array([0.0, 0.505]), np.array([3.0, -1.0]), np.array([0.0, 0.3])
    inputs = Inputs(random_field(LINE, 1, 2, 0.4, measured_at=at, measured=values, noise=noise))

    def kernel(a, b):
        return 4 * np.exp(-abs(a[:, None] - b) / 0.4)

    gain = kernel(LINE, at) @ np.linalg.inv(kernel(at, at) + np.diag(noise**2))
    mean, covariance = moments(inputs)
    assert mean == pytest.approx(1 + gain @ (values - 1))
    assert covariance == pytest.approx(kernel(LINE, LINE) - gain @ kernel(at, LINE), abs=1e-9)
    assert len(inputs.random_names) == 59
    logs = random_field([0, 1], [2, 3], 1, 1, lognormal=True, measured_at=[1], measured=[5])
    assert Inputs(logs).to_physical(torch.ones(1, 1))[0, 1] == pytest.approx(5)


def mixed():
    smooth = random_field(GRID, 2, 1, 4, "squared_exponential", lognormal=True)
    return {"a": stats.norm(), "k": smooth, "n": stats.bernoulli(0.3), "b": stats.expon()}


def test_a_field_among_other_inputs():
    problem = Problem(mixed(), abs, 0, correlation={("a", "b"): 0.5})
    inputs, u = problem.prior, normal(20, problem.prior)
    assert problem.dim == mixed()["k"].modes + 3 < 45
    assert inputs.discrete[-2:] == inputs.independent[-2:] == (True, False)
    assert sum(inputs.independent) == 1 and list(inputs.states(5)) == [problem.dim - 2]
    x = problem.to_physical(u)
    assert torch.equal(x, pickle.loads(pickle.dumps(problem)).to_physical(u))
    smooth = ~np.array(inputs.discrete)
    torch.testing.assert_close(problem.to_standard(x)[:, smooth], u[:, smooth])
    x[0, 20] *= 1.1  # no smooth field has such a spike
    x[1, 20] = -1
    assert problem.to_standard(x).isnan().any(1).tolist() == [True] * 2 + [False] * 18


def test_gradients_pass_through_a_field():
    inputs = Inputs({"a": stats.norm(), "k": mixed()["k"], "c": 1.0})
    assert torch.autograd.gradcheck(inputs.to_physical, normal(1, inputs).requires_grad_())


def test_the_map_is_the_same_on_every_machine_and_in_every_release():
    inputs = Inputs({"k": random_field(GRID, 0, 1, 3)})
    u = torch.arange(49, dtype=torch.float64).cos()[None]
    assert inputs.to_physical(u)[0, [0, 30]].tolist() == pytest.approx(
        [1.294694527, 0.07481235], abs=1e-8
    )
    assert inputs.describe()["inputs"] == {"k": "random_field(exponential, 06cc8940bfd43232)"}


def test_a_singular_normal_counts_as_its_rank():
    factor = np.random.default_rng(0).standard_normal((20, 400))
    covariance = factor.T @ factor
    inputs = Inputs([stats.multivariate_normal(np.ones(400), covariance, True), stats.norm()])
    assert len(inputs.random_names) == 21
    np.testing.assert_allclose(moments(inputs)[1][:400, :400], covariance, atol=1e-10)
    # Earlier releases had a coordinate for each cell, and the correlation's symmetric root.
    std = covariance.diagonal() ** 0.5
    _, values, vectors = np.linalg.svd(factor / std, full_matrices=False)
    old = np.random.default_rng(1).standard_normal((3, 401))
    x = np.column_stack([1 + std * (old[:, :400] @ vectors.T * values @ vectors), old[:, 400]])
    u = inputs.upgraded(torch.from_numpy(old))
    np.testing.assert_allclose(inputs.to_physical(u), x, atol=1e-10)
    torch.testing.assert_close(inputs.to_standard(torch.from_numpy(x)), u)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"points": np.arange(5001)}, "limit is 5,000"),
        ({"points": GRID.T}, "a row for each place"),
        ({"points": []}, "points is empty"),
        ({"std": 0}, "std must be positive"),
        ({"mean": [1, 2]}, "mean must be one number or 49"),
        ({"mean": -1, "lognormal": True}, "mean must be positive"),
        ({"length": [1, 2, 3]}, "one for each axis"),
        ({"kernel": "gaussian"}, "kernel must be one of"),
        ({"tolerance": 1}, "tolerance must lie in"),
        ({"measured": [1]}, "go together"),
        ({"measured_at": [0, 0], "measured": [1]}, r"shape \(n, 2\)"),
        ({"measured_at": [[0, 0]], "measured": [1, 2]}, "2 values for 1 places"),
        ({"measured_at": [[0, 0]], "measured": [1], "noise": -1}, "noise must not be negative"),
        ({"measured_at": [[0, 0]] * 2, "measured": [1, 2]}, "so close together"),
        ({"measured_at": [[0, 0.5]], "measured": [1], "std": np.ones(49)}, "among the points"),
        ({"measured_at": GRID, "measured": np.ones(49)}, "at all its points"),
    ],
)
def test_bad_fields_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        Inputs(random_field(**{"points": GRID, "mean": 0, "std": 1, "length": 2} | change))
