import copy
import dataclasses
import json
import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

from ebm_torch import GaussianLikelihood, Problem, estimate
from ebm_torch.model.arrays import digest


def first(x):
    return x[:, 0]


def assert_close_to(result, truth):
    assert result.cov < 0.1
    assert result.probability == pytest.approx(truth, rel=5 * result.cov, abs=0)


def test_the_order_of_the_arguments():
    problem = Problem([stats.norm()], first, 2, "<=", first, "numpy")
    assert (problem.threshold, problem.sign, problem.level) == (2.0, -1, -2.0)
    assert problem.has_data and problem.backend == "numpy"


def test_stating_a_problem_calls_nothing():
    def never(x):
        raise AssertionError

    assert Problem([stats.norm()], never, 0, log_likelihood=never, simulator=never).dim == 1


def test_columns_follow_the_inputs_and_constants_take_no_coordinate():
    inputs = {
        "span": 12,
        "load": stats.norm(5, 2),
        "parts": stats.gamma([1, 1], scale=[1, 3]),
        "g": np.float32(9.5),
        "gust": td.Normal(torch.tensor([0.0, 10.0]), 1.0),
    }
    problem = Problem(inputs, first, 0)
    assert problem.names == ("span", "load", "parts[0]", "parts[1]", "g", "gust[0]", "gust[1]")
    assert problem.random_names == ("load", "parts[0]", "parts[1]", "gust[0]", "gust[1]")
    x = problem.to_physical(torch.tensor([[1.0, 0, 0, -1, 2]]))
    assert x.dtype == torch.float64
    np.testing.assert_allclose(x[0], [12, 7, math.log(2), 3 * math.log(2), 9.5, -1, 12])


def test_inputs_without_names_are_numbered_by_column():
    assert Problem([stats.norm([0, 1]), 3.0, stats.norm()], first, 0).names == (
        "x0",
        "x1",
        "x2",
        "x3",
    )
    assert Problem(stats.norm(), first, 0).names == ("x0",)
    assert Problem({"a": stats.norm(), "b": 1}.values(), first, 0).names == ("x0", "x1")


@pytest.mark.parametrize("correlation", [None, [[1, 0.5], [0.5, 1]]])
def test_the_points_given_are_never_changed_or_shared(correlation):
    problem = Problem([stats.norm()] * 2, first, 0, correlation=correlation)
    u = torch.ones(3, 2, dtype=torch.float64)
    problem.to_physical(u).zero_()
    assert (u == 1).all()


def test_an_empty_batch():
    inputs = [stats.norm(), stats.gamma([2, 3]), stats.t(3), stats.poisson(3), 1.0]
    assert Problem(inputs, first, 0).to_physical(torch.zeros(0, 5)).shape == (0, 6)


def test_closed_forms_stay_on_the_device():
    inputs = [stats.norm(), stats.gumbel_r(), 2.0, stats.uniform()]
    problem = Problem(inputs, first, 0, correlation={("x0", "x1"): 0.5})
    assert problem.to_physical(torch.zeros(4, 3, device="meta")).device.type == "meta"


def test_a_thousand_inputs_of_one_family_share_two_calls_of_scipy(monkeypatch):
    shapes = np.linspace(1, 9, 1000)
    problem = Problem([stats.gamma(shapes)], first, 0)
    calls = []
    for name in "_ppf", "_isf":
        method = getattr(stats.gamma, name)
        monkeypatch.setattr(stats.gamma, name, lambda *a, f=method: calls.append(1) or f(*a))
    x = problem.to_physical(torch.tensor([[-1.0], [1.0]]).expand(2, 1000))
    assert len(calls) == 2
    np.testing.assert_allclose(stats.gamma.cdf(x[1], shapes), stats.norm.cdf(1))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"threshold": math.nan}, ValueError, "threshold must be a finite number"),
        ({"threshold": math.inf}, ValueError, "threshold must be a finite number"),
        ({"threshold": "2"}, TypeError, "threshold must be a number"),
        ({"threshold": [1, 2]}, TypeError, "threshold must be a number"),
        ({"event": ">"}, ValueError, "event must be"),
        ({"backend": "jax"}, ValueError, "backend must be"),
        ({"vectorized": "no"}, TypeError, "vectorized must be"),
        ({"batch_size": 0}, ValueError, "batch_size must be"),
        ({"quantity": 3}, TypeError, "quantity must be a function"),
        ({"quantity": lambda a, b: a}, TypeError, "quantity must take one argument"),
        ({"log_likelihood": [1.0]}, TypeError, "log_likelihood must be a function"),
    ],
)
def test_bad_arguments_are_refused(change, error, message):
    with pytest.raises(error, match=message):
        Problem(**{"inputs": [stats.norm()], "quantity": first, "threshold": 0} | change)


@pytest.mark.parametrize(
    ("inputs", "error", "message"),
    [
        ({"load": stats.gamma}, TypeError, r"inputs\['load'\].*not frozen.*gamma\(a\)"),
        ([stats.norm], TypeError, "not frozen"),
        ([stats.poisson], TypeError, "not frozen"),
        ([td.Normal], TypeError, "not frozen"),
        ([stats.multivariate_normal], TypeError, "not frozen"),
        ([stats.norm(0, -1)], ValueError, "invalid parameters"),
        ([stats.norm(0, 0)], ValueError, "invalid parameters"),
        ([stats.norm(math.nan)], ValueError, "invalid parameters"),
        ([stats.lognorm(math.inf)], ValueError, "invalid parameters"),
        ([stats.gamma([1, -1])], ValueError, "invalid parameters"),
        ([stats.norm(np.zeros((2, 2)))], ValueError, "one vector"),
        ([stats.norm(), math.nan], ValueError, r"inputs\[1\].*finite"),
        ([stats.norm(), "3"], TypeError, "expected a number"),
        ([td.Dirichlet(torch.ones(3))], TypeError, "only the normal"),
        ([stats.wishart(3, 1)], TypeError, "expected a number"),
        ([], ValueError, "at least one distribution"),
        ([1.0, 2.0], ValueError, "at least one distribution"),
        ({stats.norm()}, TypeError, "a list or a dict"),
        ({1: stats.norm()}, TypeError, "name of an input"),
        ({"a": stats.norm([0, 0]), "a[1]": stats.norm()}, ValueError, "two inputs are named"),
        ([stats.norm()] * 100_001, ValueError, "limit is 100,000"),
        ([stats.norm(np.zeros(60_000))] * 2, ValueError, "limit is 100,000"),
    ],
)
def test_bad_inputs_are_refused(inputs, error, message):
    with pytest.raises(error, match=message):
        Problem(inputs, first, 0)


def varied_problem():
    weight = 2.0
    inputs = {
        "a": stats.rice(1.5),
        "b": stats.zipf(3),
        "c": td.TransformedDistribution(td.Normal(0.0, 1.0), td.ExpTransform()),
        "d": stats.gamma([2, 3]),
        "k": 4,
        "field": stats.multivariate_normal([0, 1], [[1, 0.5], [0.5, 2]]),
    }
    likelihood = GaussianLikelihood(lambda x: x[:, :2], [1, 2], [[1, 0.2], [0.2, 1]])
    return Problem(
        inputs, lambda x: weight * x.sum(1), 3, "<=", likelihood, correlation={("a", "c"): 0.4}
    )


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))]
)
def test_a_problem_survives_copying_with_its_lambdas(duplicate):
    problem = varied_problem()
    u = torch.linspace(-7, 7, 3 * problem.dim).reshape(3, -1)
    fresh = duplicate(problem)
    x = problem.to_physical(u)  # this builds the tables of the tails
    for twin in fresh, duplicate(problem):
        assert twin.describe() == problem.describe()
        assert torch.equal(twin.to_physical(u), x)
        assert all(map(torch.equal, twin.model(x), problem.model(x)))


def test_a_problem_is_varied_by_replacing_not_by_assignment():
    problem = varied_problem()
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.threshold = 5
    prior = dataclasses.replace(problem, threshold=5, log_likelihood=None)
    assert (prior.threshold, prior.has_data, prior.names) == (5, False, problem.names)


def test_the_description_keeps_the_form_that_run_folders_store():
    inputs = {"a": stats.norm(1, scale=2), "n": stats.poisson(3), "k": 4, "v": stats.expon([0, 1])}
    problem = Problem(inputs, first, 3, correlation={("a", "n"): 0.5})
    assert json.loads(json.dumps(problem.describe())) == {
        "inputs": {
            "a": "norm(loc=1, scale=2)",
            "n": "poisson(loc=0, mu=3)",
            "k": "4.0",
            "v": "expon(loc=bf3233dc9b4a1d53, scale=1)",
        },
        "names": ["a", "n", "k", "v[0]", "v[1]"],
        "correlation": "copula 9bbeb06157b16f0d",
        "threshold": 3.0,
        "event": ">=",
        "functions": ["quantity"],
    }


@pytest.mark.parametrize(
    "pair",
    [
        (stats.norm(0, 1), stats.norm(0, 1.001)),
        (stats.gamma([1, 2]), stats.gamma([2, 1])),
        (
            stats.multivariate_normal(cov=np.eye(2)),
            stats.multivariate_normal(cov=[[1, 0.1], [0.1, 1]]),
        ),
        (td.Categorical(torch.tensor([0.5, 0.5])), td.Categorical(torch.tensor([0.2, 0.8]))),
        (td.Categorical(torch.tensor([0.5, 0.5])), td.Categorical(torch.tensor([0.5001, 0.4999]))),
    ],
)
def test_different_priors_have_different_descriptions(pair):
    one, other = (Problem([prior], first, 0).describe() for prior in pair)
    assert one != other


def test_fingerprints_ignore_the_last_bits():
    assert digest([1.0, 0.3, 0.0]) == digest([1 - 1e-16, 0.1 + 0.2, -0.0]) != digest([1, 0.3001, 0])


@pytest.mark.parametrize("count", [stats.poisson(3), td.Poisson(3.0)], ids=["scipy", "torch"])
def test_poisson_3_reaches_15_with_probability_6_704e_7(count):
    result = estimate(Problem({"count": count}, first, 15), budget=3000)
    assert_close_to(result, 6.704e-7)
    assert result.failure_samples["count"].min() == 15


def test_correlated_named_inputs_from_end_to_end():
    inputs = {
        "capacity": stats.norm(10, 1),
        "factor": 2.0,
        "load": stats.norm(2, 1),
        "idle": stats.gamma(2),
    }
    problem = Problem(
        inputs,
        lambda x: x[:, 0] - x[:, 1] * x[:, 2],
        0,
        "<=",
        correlation={("capacity", "load"): 0.5},
    )
    result = estimate(problem, budget=3000)
    assert_close_to(result, stats.norm.sf(6 / math.sqrt(1 + 4 - 2 * 2 * 0.5)))
    assert result.failure_samples.names == tuple(inputs)
    assert (result.failure_samples["factor"] == 2).all()
    assert set(result.importance) == {"capacity", "load", "idle"}
    assert max(result.importance, key=result.importance.get) == "load"
    assert "load" in repr(result)


def test_one_simulator_run_serves_the_likelihood_and_the_quantity():
    points = []

    def simulator(x):
        points.append(len(x))
        return {"gauge": x[:, 0], "peak": x[:, 0] + x[:, 1]}

    likelihood = GaussianLikelihood(lambda state: state["gauge"], [1.0], 0.5)
    problem = Problem(
        [stats.norm()] * 2, lambda state: state["peak"], 5, ">=", likelihood, simulator=simulator
    )
    result = estimate(problem, budget=3000)
    assert sum(points) == result.calls <= 3000
    assert_close_to(result, stats.norm.sf(5, 0.8, math.sqrt(0.2 + 1)))  # gauge | data ~ N(0.8, 0.2)
