"""Where a model's gradients come from. Each is compared with a quotient of its plain values."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

from ebm_torch import GaussianLikelihood, Likelihood, Problem, distributions
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.model.outputs import ModelOutputError

INPUTS = [stats.norm(1, 2), stats.lognorm(0.3), stats.gumbel_r()]
MIX = np.array([[1.0, 2.0], [-1.0, 0.5], [0.3, 1.0]])
NUMPY = {"backend": "numpy"}


def stated(quantity, inputs=INPUTS, threshold=1.0, **options):
    return Problem(inputs, quantity, threshold, gradient=True, batch_size=100, **options)


def assert_right(problem, u, tolerance=1e-5):
    def columns(calls):
        data = calls.residuals if calls.predictions is None else calls.predictions
        parts = calls.score, calls.log_likelihood if problem.has_data else None, calls.margins, data
        return torch.column_stack([part for part in parts if part is not None])

    evaluator = Evaluator(problem, 1000)
    calls, (score, log_likelihood, outputs) = evaluator.with_gradients(u, outputs=True)
    first = torch.stack([score] if log_likelihood is None else [score, log_likelihood], 1)
    steps = 1e-6 * torch.eye(problem.dim, dtype=torch.float64)
    quotients = [(columns(evaluator(u + h)) - columns(evaluator(u - h))) / 2e-6 for h in steps]
    torch.testing.assert_close(
        torch.cat([first, outputs], 1), torch.stack(quotients, 2), rtol=tolerance, atol=tolerance
    )
    assert torch.equal(columns(calls), columns(evaluator(u))) and score.any()


def waves(x):
    return np.sin(x @ MIX), np.cos(x @ MIX)[..., None] * MIX.T


def squares(x):
    return (x**2).sum(-1), 2 * x


def torch_waves(x):
    return (x @ torch.from_numpy(MIX)).sin()


def adjoint(x):
    return np.sin(x @ MIX), lambda weights: (weights * np.cos(x @ MIX)) @ MIX.T


KINDS_OF_INPUT = {
    "closed forms": {"inputs": [stats.uniform(), 2.0, stats.weibull_min(2), stats.expon()]},
    "quantiles": {"inputs": [stats.gamma([2, 3]), stats.t(4), stats.poisson(3)]},
    "copula": {"inputs": [stats.beta(2, 3), stats.norm()], "correlation": [[1, 0.6], [0.6, 1]]},
    "joints": {
        "inputs": [
            stats.multivariate_normal([0, 1], [[2, 1], [1, 1]]),
            stats.multivariate_t([0, 1], [[2, 1], [1, 1]], df=5),
            stats.dirichlet([2, 3, 4]),
        ]
    },
    "torch": {"inputs": [td.TransformedDistribution(td.Normal(0.0, 1.0), td.SigmoidTransform())]},
    "conditionals": {
        "inputs": {
            "n": stats.randint(3, 9),
            "a": stats.lognorm(0.3),
            "k": distributions.conditional(lambda n: stats.binom(n, 0.5)),
            "b": distributions.conditional(lambda a, k: stats.gamma(2 + a + k)),
            "c": distributions.conditional(lambda b: stats.norm(np.outer(b, [1, 2]), 0.5)),
        }
    },
}


@pytest.mark.parametrize("kind", KINDS_OF_INPUT)
def test_gradients_pass_through_every_kind_of_input(kind, normal):
    problem = stated(lambda x: x.cumsum(1).sin().sum(1), **KINDS_OF_INPUT[kind])
    assert_right(problem, normal(3, problem.dim), 1e-4)


def test_a_discrete_input_has_no_slope_even_at_its_step():
    problem = stated(lambda x: x.sum(1), [stats.bernoulli(0.5), stats.norm(0, 3)])
    _, gradients = Evaluator(problem, 30).with_gradients(torch.zeros(1, 2, dtype=torch.float64))
    assert gradients.score.tolist() == [[0, 3]]


MODELS = {
    "lower tail": lambda: stated(lambda x: x.prod(1), event="<="),
    "system": lambda: stated(torch_waves, threshold=[0.5, 0.1], event="<=", system="any"),
    "list of margins": lambda: stated(lambda x: [x[0], x[1] * x[2]], system=2, vectorized=False),
    "correlated noise": lambda: stated(
        lambda y: y[:, 0],
        simulator=torch_waves,
        log_likelihood=GaussianLikelihood(None, [0, 1], [[1, 0.5], [0.5, 2]]),
    ),
    "two outputs": lambda: stated(
        lambda y: y["a"],
        simulator=lambda x: {"a": x[:, 0], "b": x},
        log_likelihood=lambda y: -y["b"].norm(dim=1),
    ),
    "density": lambda: stated(
        squares, log_likelihood=Likelihood(torch_waves, lambda y: -y.abs().sum(1))
    ),
    "pair in torch": lambda: stated(lambda x: squares(x.numpy())),
    "numpy": lambda: stated(waves, system="all", log_likelihood=squares, **NUMPY),
    "numpy at one point": lambda: stated(
        squares, log_likelihood=GaussianLikelihood(waves, [0, 1], 2), vectorized=False, **NUMPY
    ),
    "numpy density": lambda: stated(
        squares, log_likelihood=Likelihood(waves, lambda y: stats.t.logpdf(y, 4).sum(1)), **NUMPY
    ),
    "density with a pair": lambda: stated(
        squares, log_likelihood=Likelihood(waves, squares), vectorized=False, **NUMPY
    ),
    "numpy simulator": lambda: stated(
        lambda y: y[:, 0] * y[:, 1], simulator=adjoint, log_likelihood=squares, **NUMPY
    ),
    "adjoint after a simulator": lambda: stated(
        lambda state: squares(state["x"]), simulator=lambda x: {"x": x}, **NUMPY
    ),
}


@pytest.mark.parametrize("kind", MODELS)
def test_every_kind_of_model_gives_its_gradients(kind, normal):
    assert_right(MODELS[kind](), normal(3, 3))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("wrapped", [False, True])
def test_a_single_precision_network_is_left_as_it_was(mode, wrapped, normal):
    network = torch.nn.Sequential(torch.nn.Linear(3, 1), torch.nn.Dropout())
    with mode():
        data = GaussianLikelihood(lambda x: x[:, :1], [0.0], 0.5)
        quantity = (lambda x: network[0](x)) if wrapped else network
        problem, u = stated(quantity, [stats.norm(0, 2)] * 3, log_likelihood=data), normal(2, 3)
        calls, gradients = Evaluator(problem, 30).with_gradients(u)
    torch.testing.assert_close(gradients.score, 2 * network[0].weight.double().expand(2, 3))
    torch.testing.assert_close(gradients.log_likelihood[:, 0], -16 * u[:, 0])
    assert network[0].weight.grad is None and network.training and not calls.score.requires_grad


def overwriting(x):
    return x.exp().mul_(2).sum(1)


WEIGHT = torch.ones(3, dtype=torch.float64, requires_grad=True)
MISTAKES = [
    (lambda x: x.detach() @ WEIGHT, {}, "quantity gives no gradient: its output is detached"),
    (lambda x: x.numpy().sum(1), {}, "quantity gives no gradient: its output is detached"),
    (lambda y: y.sum(1), {"simulator": torch.Tensor.detach}, "simulator gives no gradient"),
    (squares, {"log_likelihood": lambda x: x[:, 0], **NUMPY}, "log_likelihood gives no .* pair"),
    (overwriting, {}, "autograd cannot follow quantity: .*inplace"),
    (lambda x: (x[:, 0], x.T), NUMPY, r"Jacobian of shape \(3, 2\); expected \(2, 3\)"),
    (lambda x: (x[:, 0], lambda w: w), NUMPY, r"gradient of shape \(2,\); expected \(2, 3\)"),
    (squares, {"log_likelihood": lambda x: (x[:, 0] > 0, x), **NUMPY}, "True or False"),
]


@pytest.mark.parametrize(("quantity", "options", "message"), MISTAKES)
def test_a_mistake_is_named_under_any_policy(quantity, options, message, normal):
    evaluator = Evaluator(stated(quantity, **options), 30, on_failure="safe")
    with pytest.raises(ModelOutputError, match=message):
        evaluator.with_gradients(normal(2, 3))


def test_two_margins_in_a_tuple_are_not_taken_for_a_pair(normal):
    problem = stated(lambda x: (x[0], x[1]), system="any", vectorized=False)
    with pytest.raises(ModelOutputError, match="two outputs in a list"):
        problem.model(normal(1, 3))


def test_a_constant_branch_or_a_restriction_is_no_mistake():
    problem = stated(
        lambda x: min(x[0], 2.0),
        [stats.norm()],
        log_likelihood=lambda x: torch.where(x[0] > 0, 0.0, -math.inf),
        vectorized=False,
    )
    _, gradients = Evaluator(problem, 30).with_gradients(torch.tensor([[1.0], [3.0]]).double())
    assert gradients.score.tolist() == [[1], [0]] and not gradients.log_likelihood.any()


def test_only_a_problem_with_gradients_says_so():
    problem = stated(squares)
    plain = replace(problem, gradient=False)
    assert pickle.loads(pickle.dumps(problem)).describe() == plain.describe() | {"gradient": True}
    assert "gradient" not in plain.describe()
    with pytest.raises(ValueError, match="state it with gradient=True"):
        Evaluator(plain, 30).with_gradients(torch.zeros(1, 3))
    with pytest.raises(TypeError, match="gradient must be True or False"):
        replace(problem, gradient=squares)
