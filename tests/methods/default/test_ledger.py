"""Where the model may be called, and values at the ends of the floats."""

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Default, Problem, estimate
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.default.ledger import Ledger

tail = stats.norm.sf
LARGEST = np.finfo(float).max
ON_THE_MODEL = Default(emulator=None)


def test_it_keeps_every_call_in_order_and_calls_none_beyond_the_limit(normals):
    ledger = Ledger(Evaluator(normals(4, lambda x: x[:, 0], 3), 100), torch.Generator())
    u = torch.tensor([[1.0, 0, 0, 0], [3e5, 4e5, 0, 0], [-2, 9, 0, 0]], dtype=torch.float64)
    ledger(u[:2]), ledger(u[2:])
    assert ledger.calls.u.equal(u)
    assert ledger.calls.score.tolist() == pytest.approx([1, 0.6 * (36 + 2), -2])


@pytest.mark.slow
@pytest.mark.parametrize("low", [-1e6, -1e300, -LARGEST])
def test_a_wall_in_the_likelihood_sends_no_call_far_out(assert_right, low):
    farthest = []

    def product(x):
        farthest.append(abs(np.log(x) / 0.2).max())
        return x.prod(1)

    def wall(x):
        return np.where(x[:, 0] < 1.5, 0, low)

    problem = Problem([stats.lognorm(0.2)] * 2, product, 3, log_likelihood=wall, backend="numpy")
    truth = stats.norm.expect(
        lambda u: tail(np.log(3) / 0.2 - u), ub=np.log(1.5) / 0.2, conditional=True
    )
    assert_right(estimate(problem, method=ON_THE_MODEL), truth, largest_cov=0.05)
    assert max(farthest) < 20


@pytest.mark.parametrize("low", [-1e6, float(np.finfo(np.float32).min), -LARGEST])
def test_the_lowest_floats_mean_no_likelihood(normals, assert_right, low):
    problem = normals(
        2, lambda x: x[:, 1], 2.2, lambda x: np.where(x[:, 0] > -1, -2 * (x[:, 1] - 0.5) ** 2, low)
    )
    assert_right(estimate(problem, 5000, method=ON_THE_MODEL), tail(2.2, 0.4, 0.2**0.5), 0.05)


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_quantity_at_both_ends_of_the_floats(normals, assert_right):
    def quantity(x):
        return np.select([x[:, 0] > 4, x[:, 0] < 1], [LARGEST, -LARGEST], x[:, 0])

    assert_right(estimate(normals(3, quantity, 5), 5000), tail(4))


def test_a_posterior_beyond_the_limit_is_named(normals):
    problem = normals(1, lambda x: x[:, 0], 50, lambda x: -50 * (x[:, 0] - 50) ** 2)
    result = estimate(problem, 5000, method=ON_THE_MODEL)
    assert any("more than 36 standard deviations" in warning for warning in result.warnings)
