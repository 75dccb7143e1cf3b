"""What methods get when they ask for gradients."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import GaussianLikelihood, Problem, estimate
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.default.ledger import Ledger

INPUTS = [stats.norm()] * 2
SQUARES = Problem(INPUTS, lambda x: ((x**2).sum(1), 2 * x), 9, backend="numpy", gradient=True)


def test_a_point_with_its_gradient_is_one_call(normal):
    evaluator, u = Evaluator(SQUARES, 30), normal(5, 2)
    ledger = Ledger(evaluator, torch.Generator())
    ledger(u[:2])
    calls, gradients = ledger.with_gradients(u[2:])
    assert torch.equal(gradients.score, 2 * u[2:]) and gradients[1:] == (None, None)
    assert torch.equal(ledger.calls.u, u) and torch.equal(ledger.calls.score[2:], calls.score)
    assert ledger.with_gradients(u[:0], outputs=True)[1].outputs.shape == (0, 0, 2)

    state, later = evaluator.state_dict(), Evaluator(SQUARES, 30)
    later.load_state_dict(state)
    assert (later.calls, later.gradient_calls) == (5, 3)
    del state["gradient_calls"]
    later.load_state_dict(state)
    assert (later.calls, later.gradient_calls) == (5, 0)


def test_a_plain_call_asks_for_no_gradient(normal):
    asked = []

    def quantity(x):
        asked.append(x.requires_grad)
        return x.sum(1), lambda weights: asked.append("adjoint")

    Evaluator(Problem(INPUTS, quantity, 3, gradient=True), 30)(normal(1, 2))
    assert asked == [False]


@pytest.mark.parametrize("where", ["workers", "executor"])
def test_workers_give_the_same_gradients(where, normal):
    problem = Problem(INPUTS, lambda x: x.cumprod(1), [1, 2], system="any", gradient=True)
    u = normal(4, 2)
    expected = Evaluator(problem, 30).with_gradients(u, outputs=True)[1]
    with ThreadPoolExecutor(2) as pool:
        options = {"workers": 2} if where == "workers" else {"executor": pool}
        with Evaluator(problem, 30, **options) as evaluator:
            found = evaluator.with_gradients(u, outputs=True)[1]
    assert torch.equal(found.score, expected.score) and torch.equal(found.outputs, expected.outputs)


def troubled(x):
    kind, ones = int(x[0]), np.ones((2, 2))
    if kind == 0:
        raise ArithmeticError("no convergence")
    jacobians = {2: None, 3: lambda weights: 1 / 0, 4: ones * math.inf, 5: ones * [[1], [math.nan]]}
    return [math.nan if kind == 1 else 1.0, 0.0], jacobians.get(kind, ones)


def test_a_gradient_that_fails_is_zero_and_fails_no_call():
    options = {"backend": "numpy", "vectorized": False, "system": "any", "gradient": True}
    evaluator = Evaluator(Problem(INPUTS, troubled, 3, **options), 30, on_failure="safe")
    u = torch.arange(7.0).double()[:, None].expand(-1, 2)
    assert evaluator.with_gradients(u[:1], outputs=True)[1].outputs.tolist() == [[[0, 0]]]
    with pytest.warns(UserWarning, match="gradient of quantity failed.*ZeroDivisionError"):
        calls, gradients = evaluator.with_gradients(u, outputs=True)
    assert calls.failed.tolist() == [True] * 2 + [False] * 5
    assert gradients.score[:, 0].tolist() == [0] * 5 + [1, 1]
    assert gradients.outputs[:, 1, 0].tolist() == [0] * 6 + [1]


def test_of_many_outputs_the_nearest_margins_and_a_spread_of_data_are_given():
    scales = torch.arange(1.0, 641.0).double()
    data = GaussianLikelihood(lambda x: x[:, 1:] * scales, np.zeros(640), 2)
    problem = Problem(
        INPUTS, lambda x: x[:, :1] * scales, 100.2, ">=", data, system="any", gradient=True
    )
    _, gradients = Evaluator(problem, 30).with_gradients(torch.ones(1, 2).double(), outputs=True)
    assert gradients.score.tolist() == [[640, 0]]
    assert torch.equal(gradients.outputs[0, :64, 0], scales[68:132])
    assert torch.equal(gradients.outputs[0, 64:, 1], scales[::10] / 2)


@pytest.mark.parametrize("method", ["monte_carlo", "subset", "form"])
def test_other_methods_pass_over_the_jacobian(method):
    def weighted(x):
        return x @ [1.0, 2.0]

    plain = Problem(INPUTS, weighted, 2, backend="numpy")
    paired = Problem(
        INPUTS, lambda x: (weighted(x), 0 * x + [1, 2]), 2, backend="numpy", gradient=True
    )
    first, second = (estimate(one, 500, method=method).probability for one in (plain, paired))
    assert first == second > 0
