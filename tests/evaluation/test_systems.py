"""A quantity with several margins, from the rule to the run folder."""

import dataclasses
import io
import itertools
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import GaussianLikelihood, Problem, RunFolderError, estimate, read_calls
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.model.outputs import ModelOutputError

INPUTS = [stats.norm()] * 4
RULES = [
    ("any", any),
    ("all", all),
    (3, lambda met: sum(met) >= 3),
    ([[0, 1], {3}, (1, 2)], lambda met: (met[0] and met[1]) or met[3] or (met[1] and met[2])),
]


def system(rule="any", threshold=1.0, quantity=lambda x: x, **options):
    return Problem(INPUTS, quantity, threshold, system=rule, **options)


@pytest.mark.parametrize("event", [">=", "<="])
@pytest.mark.parametrize("threshold", [0.5, [0.5, -0.5, 0.0, 1.0]])
@pytest.mark.parametrize(("rule", "holds"), RULES)
def test_the_score_reaches_the_level_exactly_where_the_rule_holds(rule, holds, threshold, event):
    problem = system(rule, threshold, event=event)
    u = torch.tensor(list(itertools.product([-1.0, 0.5, 2.0], repeat=4)), dtype=torch.float64)
    evaluator = Evaluator(problem, 100)
    found = evaluator(u)
    met = u >= torch.tensor(threshold) if event == ">=" else u <= torch.tensor(threshold)
    in_event = torch.tensor([holds(row) for row in met.tolist()])
    assert torch.equal(found.score >= problem.level, in_event)
    assert torch.equal(found.margins, problem.sign * (u - torch.tensor(threshold)))
    assert torch.equal(problem.combine(found.margins), found.score - problem.level)
    assert torch.equal(found.margins >= 0, met)


@pytest.mark.parametrize(
    ("rule", "column"), [("any", 2), ("all", 3), (2, 0), ([[0, 1], [2, 3]], 1)]
)
def test_the_gradient_is_that_of_the_deciding_margin(rule, column):
    excess = torch.tensor([[3.0, 2.0, 4.0, 1.0]], requires_grad=True)
    system(rule).combine(excess).sum().backward()
    assert torch.equal(excess.grad[0], torch.eye(4)[column])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": "series"}, 'system must be "any"'),
        ({"rule": [0, 1]}, "list of cut sets"),
        ({"rule": []}, "list of cut sets"),
        ({"rule": [[0], []]}, "list of cut sets"),
        ({"rule": [[-1]]}, "at least 0"),
        ({"rule": 0}, "at least 1"),
        ({"rule": True}, "whole number"),
        ({"rule": 3, "threshold": [1, 2]}, "needs at least 3 margins"),
        ({"rule": None, "threshold": [1, 2]}, "system="),
        ({"threshold": [1, math.nan]}, "finite"),
        ({"threshold": np.ones(5001)}, "limit of 5,000"),
    ],
)
def test_a_bad_rule_is_refused_when_it_is_stated(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        system(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": None}, 'system="any"'),
        ({"rule": None, "vectorized": False}, 'system="any"'),
        ({"rule": 5}, "at least 5 margins, not 4"),
        ({"rule": [[0, 4]]}, "column 4 of 4"),
        ({"threshold": [1, 2, 3]}, "threshold has 3 values, not 4"),
        ({"quantity": lambda x: x.repeat(1, 1251)}, "limit of 5,000"),
        ({"quantity": lambda x: x.T, "batch_size": 3}, "a column for each margin"),
        ({"quantity": lambda x: x[:, : 2 + int(x[0, 0] > 0)]}, "always with the same columns"),
    ],
)
def test_a_quantity_that_does_not_fit_the_rule_stops_any_run(options, message, normal):
    with pytest.raises(ModelOutputError, match=message):
        Evaluator(system(**options), 100, on_failure="safe")(normal(30, 4))


def test_margins_count_toward_the_memory_limit_from_the_first_call(normal):
    evaluator = Evaluator(system(quantity=lambda x: x.repeat(1, 1249)), 100_000)
    with pytest.raises(ValueError, match=r"4,996 margins.*at most 50,000 calls"):
        evaluator(normal(32, 4))


def fragile(x):
    if x[0] > 5:
        raise ArithmeticError("no convergence")
    return np.where(x < -5, np.nan, x)


@pytest.mark.parametrize(("policy", "value"), [("event", math.inf), ("safe", -math.inf)])
@pytest.mark.parametrize("parallel", [{}, {"workers": 2}, {"executor": ThreadPoolExecutor}])
def test_failed_calls_before_and_after_the_first_that_returns(
    tmp_path, normal, parallel, policy, value
):
    problem = system(
        [[0, 1]],
        quantity=lambda y: y,
        simulator=fragile,
        log_likelihood=GaussianLikelihood(lambda y: y[0], [0.5], 2.0),
        backend="numpy",
        vectorized=False,
    )
    u = normal(8, 4)
    u[[0, 1, 5], 0], u[6, 3] = 6, -6
    failed = torch.tensor([1, 1, 0, 0, 0, 1, 1, 0]).bool()
    for resume in (False, True):
        with ThreadPoolExecutor(2) as pool:
            options = {"executor": pool} if "executor" in parallel else parallel
            with Evaluator(
                problem, 30, on_failure=policy, run_dir=tmp_path, resume=resume, **options
            ) as evaluator:
                first, found = evaluator(u[:1]), evaluator(u[1:])
        assert (first.margins == value).all()
        assert torch.equal(found.margins, (u - 1).masked_fill(failed[:, None], value)[1:])
        assert torch.equal(found.score, u[:, :2].amin(1).masked_fill(failed, value)[1:])
        assert found.residuals[1].item() == (u[2, 0] - 0.5) / 2
    calls = read_calls(tmp_path)
    assert list(calls.failures) == [0, 1, 5, 6] and np.isnan(calls.quantity[[0, 1, 5]]).all()
    np.testing.assert_array_equal(calls.quantity[~failed], u[~failed])


def test_the_count_of_margins_survives_a_checkpoint(normal):
    problem = system(quantity=lambda x: x.repeat(1, 5))
    first, second = Evaluator(problem, 100), Evaluator(problem, 100)
    first(normal(100, 4))
    torch.save(first.state_dict(), file := io.BytesIO())
    file.seek(0)
    second.load_state_dict(torch.load(file, weights_only=True))
    assert second.calls == 100 and second.state_dict()["margins"] == {"count": 20}


@pytest.mark.parametrize(
    ("method", "budget"), [("monte_carlo", 3000), ("subset", 3000), ("default", 200)]
)
def test_each_method_estimates_a_system_and_resumes(tmp_path, method, budget):
    problem = system(2, 1.5)
    result = estimate(problem, budget, method=method, run_dir=tmp_path)
    exact = stats.binom.sf(1, 4, stats.norm.sf(1.5))
    assert result.cov < 0.15
    assert result.probability == pytest.approx(exact, rel=4.5 * result.cov)
    assert estimate(problem, budget, method=method, run_dir=tmp_path, resume=True) == result
    with pytest.raises(RunFolderError, match="system was 2 and is now 3"):
        other = dataclasses.replace(problem, system=3)
        estimate(other, budget, method=method, run_dir=tmp_path, resume=True)


def test_neither_a_name_nor_the_lack_of_a_system_shows_in_the_description():
    described = Problem(INPUTS, lambda x: x[:, 0], 1.0, name="beam").describe()
    assert set(described) == {"inputs", "names", "threshold", "event", "functions"}
