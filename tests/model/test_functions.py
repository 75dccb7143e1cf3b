"""The forms that a model may take, and the mistakes in them that must be caught."""

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

from ebm_torch import GaussianLikelihood, Problem
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.model.outputs import ModelOutputError

INPUTS = [stats.norm(), stats.norm()]
U = torch.randn(70, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
EXPECTED = 2 * U[:, 0] - U[:, 1]


def evaluate(quantity, on_failure="raise", **options):
    with Evaluator(Problem(INPUTS, quantity, 3.0, **options), 100, on_failure=on_failure) as run:
        return run(U)


def linear_layer():
    layer = nn.utils.skip_init(nn.Linear, 2, 1, bias=False)
    layer.weight.data = torch.tensor([[2.0, -1.0]])
    return layer


@pytest.mark.parametrize(
    ("quantity", "options"),
    [
        (lambda x: 2 * x[:, 0] - x[:, 1], {}),
        (lambda x: 2 * x[:, :1] - x[:, 1:], {}),
        (lambda x: np.subtract(2 * x[:, 0], x[:, 1]).tolist(), {"backend": "numpy"}),
        (lambda x: 2 * x[0] - x[1], {"vectorized": False}),
        (lambda x: float(2 * x[0] - x[1]), {"vectorized": False, "backend": "numpy"}),
        (lambda x: [2 * x[0] - x[1]], {"vectorized": False, "backend": "numpy"}),
        (
            lambda state: state["a"] - state["b"],
            {"simulator": lambda x: {"a": 2 * x[:, 0], "b": x[:, 1]}},
        ),
    ],
)
def test_each_form_of_function_gives_the_same_values(quantity, options):
    assert torch.equal(evaluate(quantity, **options).score, EXPECTED)


@pytest.mark.parametrize(("backend", "kind"), [("torch", torch.Tensor), ("numpy", np.ndarray)])
def test_the_backend_decides_what_a_function_receives(backend, kind):
    seen = set()
    evaluate(lambda x: seen.add((type(x), x.itemsize)) or x[:, 0], backend=backend)
    assert seen == {(kind, 8)}


@pytest.mark.parametrize("wrap", [lambda net: net, lambda net: lambda x: net(x)])
def test_a_single_precision_network_works_and_is_left_as_it_was(wrap):
    net = linear_layer()
    score = evaluate(wrap(net)).score
    assert score.dtype == torch.float64 and not score.requires_grad
    torch.testing.assert_close(score, EXPECTED, rtol=0, atol=1e-5)
    assert net.weight.dtype == torch.float32 and net.weight.requires_grad


def test_a_network_is_called_without_dropout():
    net = nn.Sequential(nn.Dropout(0.5), linear_layer()).double()
    torch.testing.assert_close(evaluate(net).score, EXPECTED)
    assert all(part.training for part in net.modules())


@pytest.mark.parametrize("backend", ["torch", "numpy"])
@pytest.mark.parametrize("vectorized", [True, False])
def test_a_model_may_change_its_argument(backend, vectorized):
    def quantity(x):
        value = 2 * x[..., 0] - x[..., 1]
        x[...] = 99
        return value

    def log_likelihood(x):
        x *= -1
        return x[..., 0]

    before = U.clone()
    found = evaluate(
        quantity, log_likelihood=log_likelihood, backend=backend, vectorized=vectorized
    )
    assert torch.equal(U, before)
    assert torch.equal(found.score, EXPECTED) and torch.equal(found.log_likelihood, -U[:, 0])


def test_a_model_may_reuse_the_buffer_that_it_returns():
    buffer = np.empty(1)

    def quantity(x):
        buffer[:] = 2 * x[0] - x[1]
        return buffer

    assert torch.equal(evaluate(quantity, backend="numpy", vectorized=False).score, EXPECTED)


def test_one_simulation_serves_the_quantity_and_the_likelihood():
    simulated = []

    def simulator(x):
        simulated.append(len(x))
        return 2 * x

    def quantity(state):
        return state[:, 0].sub_(state[:, 1] / 2)  # the likelihood must not see this change

    data = GaussianLikelihood(None, [1.0, -1.0], 0.5)
    found = evaluate(quantity, simulator=simulator, log_likelihood=data)
    assert sum(simulated) == len(U)
    assert torch.equal(found.score, EXPECTED)
    exact = stats.norm([1.0, -1.0], 0.5).logpdf(2 * U.numpy()).sum(1)
    np.testing.assert_allclose(found.log_likelihood, exact)
    np.testing.assert_allclose(found.residuals, (2 * U.numpy() - [1.0, -1.0]) / 0.5)


@pytest.mark.parametrize("on_failure", ["raise", "event", "safe"])
@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda x: x, "returned shape"),
        (lambda x: x[0], "vectorized=False"),
        (lambda x: None, "return statement"),
        (lambda x: ["high"] * len(x), "must return numbers"),
        (lambda x: x[:, 0] * 1j, "complex"),
    ],
)
def test_a_wrong_output_is_a_mistake_and_stops_the_first_call(wrong, message, on_failure):
    calls = []
    with pytest.raises(ModelOutputError, match=message):
        evaluate(lambda x: calls.append(x) or wrong(x), on_failure)
    assert len(calls) == 1


def test_one_number_for_a_whole_batch_is_not_broadcast():
    with pytest.raises(ModelOutputError, match=r"shape \(\) for 4 points"):
        evaluate(lambda x: x.sum())
