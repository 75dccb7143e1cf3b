"""FORM and its second-order corrections, against geometry and quadrature."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from ebm_torch import Problem, Result, estimate
from ebm_torch.baselines.form import Form

NORMAL = stats.norm()


def form(quantity, threshold, dim=2, budget=1000, **options):
    return estimate(Problem([NORMAL] * dim, quantity, threshold), budget, method="form", **options)


def test_a_margin_that_is_flat_in_normal_space_is_exact(tmp_path):
    inputs = {"strength": stats.lognorm(0.3, scale=np.exp(2)), "g": 9.8, "load": stats.lognorm(0.4)}
    problem = Problem(inputs, lambda x: x[:, 0] - x[:, 2], 0, "<=")
    estimate(problem, method="form", run_dir=tmp_path)
    result = Result.load(tmp_path / "result.npz")
    (point,) = result.design_points
    assert result.probability == pytest.approx(NORMAL.sf(4), rel=1e-3)
    assert result.details["sorm_probability"] == pytest.approx(NORMAL.sf(4), rel=5e-3)
    assert point.x == pytest.approx({"strength": 3.5966, "g": 9.8, "load": 3.5966}, rel=5e-3)
    assert result.importance == pytest.approx({"strength": 0.36, "load": 0.64}, abs=0.005)
    assert result.calls < 60 and result.interval is None and result.cov is None
    assert len(result.warnings) == 1 and "no interval" in result.warnings[0]
    with pytest.raises(ValueError, match="'form' kept no draws"):
        result.fragility("load")


@pytest.mark.parametrize("side", [1, -1])  # the origin is safe, or it lies in the event
def test_the_second_order_correction_of_a_turned_paraboloid(side):
    turn = torch.from_numpy(stats.special_ortho_group.rvs(3, random_state=0))

    def quantity(x):
        v = x @ turn
        return side * (v[:, 0] - 0.2 * v[:, 1] ** 2 + 0.05 * v[:, 2] ** 2)

    def integrand(b, a):
        return np.exp(-(a * a + b * b) / 2) * stats.norm._sf(3 + 0.2 * a * a - 0.05 * b * b)

    result = form(quantity, side * 3, dim=3)
    exact = integrate.dblquad(integrand, -6, 6, -8, 8, epsabs=1e-7)[0] / (2 * np.pi)
    sorm, breitung = (result.details[key] for key in ("sorm_probability", "sorm_breitung"))
    sorm, breitung = (sorm, breitung) if side > 0 else (1 - sorm, 1 - breitung)
    assert result.reliability_index == pytest.approx(3 * side, abs=1e-3)
    assert breitung == pytest.approx(NORMAL.sf(3) / np.sqrt(2.2 * 0.7), rel=5e-3)
    assert sorm == pytest.approx(exact, rel=0.03) and "second order" in str(result)


@pytest.mark.parametrize(
    "quantity, threshold, index",
    [
        (lambda x: x[:, 0] * x[:, 1], 8, 4),  # no slope at the origin
        (lambda x: x[:, 0] ** 2, 9, 3),
        (lambda x: (4 * x[:, 0] + 3 * x[:, 1]).exp(), np.exp(20), 4),
        (lambda x: x[:, 0] - (x[:, 1] - 1) ** 2, 3, 3.1402),  # plain HL-RF swings here
        (lambda x: 1e-200 * x[:, 0], 3e-200, 3),
    ],
)
def test_awkward_limit_states(quantity, threshold, index):
    result = form(quantity, threshold)
    assert result.design_points[0].reliability_index == pytest.approx(index, abs=2e-3)


def test_a_model_with_few_digits_needs_a_longer_step():
    problem = Problem([NORMAL] * 2, lambda x: x.sum(1).round(decimals=2), 4)
    result = estimate(problem, method=Form(step=0.5))
    assert result.reliability_index == pytest.approx(4 / 2**0.5, abs=0.01)


@pytest.mark.parametrize(
    "quantity, threshold, options, cause",
    [
        (lambda x: (x[:, 0] > 5).double(), 1, {}, "flat"),
        (lambda x: x[:, 0].tanh(), 2, {}, "does not reach"),
        (lambda x: x.sum(1).exp(), 1e15, {"dim": 45, "budget": 100}, "budget ran out"),
        (lambda x: x.sum(1), 15, {"dim": 20, "budget": 100}, "correction is missing"),
        (lambda x: x[:, 0] + 0.3 * x[:, 1:].square().sum(1), 3, {"dim": 3}, "bends around"),
        (lambda x: (-x[:, 0]).sqrt(), 3, {"on_failure": "safe"}, "the model failed"),
    ],
)
def test_trouble_is_named(quantity, threshold, options, cause):
    result = form(quantity, threshold, **options)
    assert any(cause in text for text in result.warnings) and 0 <= result.probability <= 1


@pytest.mark.parametrize(
    "inputs, likelihood, options, cause",
    [
        ([NORMAL], lambda x: -x[:, 0], {}, "data"),
        ([stats.poisson(3)], None, {}, "discrete"),
        ([NORMAL], None, {"target_cov": 0.1}, "no error bar"),
        ([NORMAL] * 60, None, {"budget": 100}, "122 calls"),
    ],
)
def test_what_it_cannot_do_is_refused_before_any_call(inputs, likelihood, options, cause):
    problem = Problem(inputs, lambda x: pytest.fail("called"), 3, ">=", likelihood)
    with pytest.raises(ValueError, match=cause):
        estimate(problem, method="form", **options)
