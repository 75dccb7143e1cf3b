import math
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import GaussianLikelihood, Problem
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.gradient_check import CHECK_CALLS, check_gradients
from ebm_torch.model.limits import MAX_INPUTS


def check(problem, generator, spoil=lambda gradients: gradients, points=4):
    evaluator = Evaluator(problem, 30, on_failure="safe")
    u = torch.randn(points, problem.dim, generator=generator, dtype=torch.float64)
    calls, gradients = evaluator.with_gradients(u)
    doubt = check_gradients(problem, evaluator, calls, spoil(gradients), generator)
    assert evaluator.calls == points + (0 if calls.failed.all() else CHECK_CALLS)
    return doubt


def stated(quantity, dim=2, **options):
    return Problem([stats.norm(np.zeros(dim))], quantity, 3, gradient=True, batch_size=8, **options)


@cache
def curved(dim):
    weights = torch.linspace(-1, 1.5, dim, dtype=torch.float64) / math.sqrt(dim)
    return stated(lambda x: x @ weights + 0.1 * x[:, 0] ** 2, dim)


def rounded(y):
    printed = np.vectorize(lambda value: float(f"{value:.6g}"))(y.numpy(force=True))
    return y + (torch.from_numpy(printed) - y.detach())


FAULTS = [
    (lambda g: -g, "has the wrong sign"),
    (lambda g: 2 * g, "is 2 times"),
    (lambda g: g.flip(1), ""),
    (lambda g: g * (torch.arange(g.shape[1]) % 2), ""),
    (lambda g: 0 * g, "is zero"),
]


@pytest.mark.parametrize("dim", [2, min(MAX_INPUTS, 20_000)])
@pytest.mark.parametrize(("fault", "message"), FAULTS)
def test_a_wrong_gradient_is_caught(dim, fault, message, generator):
    doubt = check(curved(dim), generator, lambda found: found._replace(score=fault(found.score)))
    assert doubt.code == "wrong_gradient" and f"of quantity {message}" in doubt


def test_the_function_to_blame_is_named(generator):
    data = GaussianLikelihood(lambda x: (x, -torch.eye(2).expand(len(x), 2, 2)), [0, 1], 1e-4)
    doubt = check(stated(lambda x: x.sum(1), log_likelihood=data), generator)
    assert "the forward model has the wrong sign" in doubt and "quantity" not in doubt
    problem = stated(lambda x: x.sum(1), log_likelihood=lambda x: (x[:, 0], x * math.nan))
    assert "log_likelihood is zero, NaN" in check(problem, generator)


RIGHT = {
    "kinks": lambda: stated(lambda x: x.cumsum(1).relu().sum(1) - x.amax(1), 50),
    "single precision": lambda: stated(lambda x: (x.float().sum(1) + 1e4) - 1e4),
    "six digits": lambda: stated(lambda x: rounded(3000 + x.sum(1))),
    "six digits less a limit": lambda: stated(lambda x: rounded(3000 + x.sum(1)) - 3000),
    "six digits of data": lambda: stated(
        lambda x: x.sum(1),
        log_likelihood=GaussianLikelihood(lambda x: rounded(100 + x / 10), [100, 100], 0.01),
    ),
    "plateau": lambda: stated(lambda x: x.sum(1).clamp(min=1)),
    "many discrete inputs": lambda: Problem(
        [stats.norm()] + [stats.poisson(1e3)] * 20,
        lambda x: x.sum(1),
        3,
        gradient=True,
        batch_size=8,
    ),
    "only failures": lambda: stated(lambda x: x[:, 0] * math.nan),
}


@pytest.mark.parametrize("kind", RIGHT)
def test_a_right_gradient_passes(kind, generator):
    problem = RIGHT[kind]()
    assert [check(problem, generator, points=n) for n in (1, 4, 4, 9)] == [None] * 4
