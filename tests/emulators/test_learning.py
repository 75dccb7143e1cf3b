"""Surrogates from a table of calls, with no run around them."""

import math

import pytest
import torch
from scipy import stats

from ebm_torch import Emulator, Likelihood, MLPEmulator, Problem
from ebm_torch.emulators.bounds import read
from ebm_torch.emulators.kriging.kernel import Kernel, Shape, separable_terms
from ebm_torch.emulators.learning import learn
from ebm_torch.evaluation.evaluator import Evaluator

NORMAL = stats.norm()
DISGUISES = {
    "skewed": lambda m: (1.5 * m).expm1(),
    "capped": lambda m: m.clamp(max=0),
    "floored": lambda m: m.clamp(min=-2),
    "flagged": lambda m: m.masked_fill(m > 0.2, 1e30),
    "collapsing": lambda m: (m / (1 - m / 0.31)).masked_fill(m > 0.3, math.inf),
}


class Plane(Emulator):
    def prepare(self, inputs, outputs):
        self.layer = torch.nn.Linear(inputs, outputs)

    def forward(self, u):
        return self.layer(u)


@pytest.fixture
def learned(generator):
    def fit(problem, u, rounds=2, **options):
        calls, surrogate = Evaluator(problem, 10_000)(u), None
        with torch.no_grad():
            for _ in range(rounds):
                surrogate = learn(calls, surrogate, problem=problem, generator=generator, **options)
        return surrogate

    return fit


def plane(u):
    return u[:, :3].sum(1) / 3**0.5 - 2


def on_the_plane(normal, dim=3):
    u = normal(200, dim)
    u[:, :3] -= plane(u)[:, None] / 3**0.5
    return u


def test_ties_flags_and_infinities_are_bounds():
    x = torch.tensor([-3, -3, -2, -1.5, -1, -0.5, 0.5, 999, math.inf, math.nan]).double()[:, None]
    found = read(x, has_threshold=True)
    assert found.side[:9, 0].tolist() == [-1, -1, 0, 0, 0, 0, 0, 1, 1] and found.side[9].isnan()
    assert found.x[:9, 0].tolist() == [-3, -3, -2, -1.5, -1, -0.5, 0.5, 0, 0]
    assert read(x, has_threshold=False).x[7:9, 0].tolist() == [0.5, 0.5]


def test_one_value_exactly_at_the_threshold_may_be_capped():
    x = torch.tensor([-3.0, -2, -1, 0]).double()[:, None]
    assert read(x, has_threshold=True).side[:, 0].tolist() == [0, 0, 0, 1]


def test_a_yes_or_no_is_fitted_as_it_is():
    x = torch.tensor([-1.0, -1, 0, 0]).double()[:, None]
    assert read(x, has_threshold=True).side.abs().sum() == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "template", [None, MLPEmulator(steps=30), Plane()], ids=["gp", "mlp", "own"]
)
@pytest.mark.parametrize("disguise", DISGUISES)
def test_a_disguised_plane_is_found(learned, normal, disguise, template):
    problem = Problem([NORMAL] * 3, lambda x: DISGUISES[disguise](plane(x)), 0.0)
    surrogate, u = learned(problem, 2 * normal(80, 3), template=template), on_the_plane(normal)
    here, below = (surrogate.predict(u - shift / 3**0.5).margin for shift in (0, 1))
    assert (here / (here - below)).abs().mean() < 0.02  # in standard deviations


def test_each_of_many_margins_gets_its_scale(learned, normal):
    powers = torch.linspace(0.2, 1, 70).double()
    problem = Problem([NORMAL] * 3, lambda x: (plane(x)[:, None] * powers).exp(), 1.0, system="any")
    surrogate, u = learned(problem, 2 * normal(60, 3)), on_the_plane(normal)
    assert surrogate.quantity.latent(surrogate.points(u)).abs().max() < 0.02


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_or_least_of_three_is_taken_apart(learned, normal, sign):
    def quantity(x):
        return sign * (sign * (x[:, :3] * x.new_tensor([1, 2, 1.5]) + 0.1 * x[:, 3:] ** 2)).amax(1)

    problem, new = Problem([NORMAL] * 4, quantity, 1.0), normal(500, 4)
    surrogate = learned(problem, 1.5 * normal(120, 4))
    assert surrogate.quantity.sign == sign
    missed = surrogate.score(surrogate.predict(new).margin) - quantity(new)
    assert missed.abs().quantile(0.95) < 0.02


def test_one_sure_margin_rules_out_a_parallel_system_however_rough_the_other(learned, normal):
    def margins(x):
        return torch.stack([x[:, 0] - 1, (3 * x[:, 1] * x[:, 2]).sin() + x[:, 1]], 1)

    surrogate = learned(Problem([NORMAL] * 3, margins, 0.0, system="all"), 1.5 * normal(60, 3))
    u = normal(2000, 3)
    mean, error = surrogate.quantity.pieces(surrogate.points(u))
    assert torch.allclose(surrogate.predict(u).confidence, (mean / error).amin(1))


def test_pieces_with_many_calls_state_errors_of_the_right_size(learned, normal):
    def quantity(x):
        return torch.maximum(x[:, 0] + (x[:, 2] * x[:, 3] / 2).sin(), 2 * x[:, 1] + x[:, 3].cos())

    problem, new = Problem([NORMAL] * 4, quantity, 1.0), normal(500, 4)
    surrogate = learned(problem, normal(480, 4))
    assert surrogate.quantity.sign == 1 and surrogate.quantity.emulator.rows.shape[1] < 240
    margin, error, _ = surrogate.predict(new)
    assert 0.1 < ((surrogate.margin(quantity(new)) - margin) / error).abs().median() < 2


def test_a_smooth_quantity_is_left_whole(learned, normal):
    problem = Problem([NORMAL] * 3, lambda x: x[:, 0] + (x[:, 1] * x[:, 2] / 2).sin(), 2.0)
    assert learned(problem, 1.5 * normal(120, 3)).quantity.sign == 0


def test_the_kernel_turns_toward_the_directions_that_bend(learned, normal):
    axes = torch.linalg.qr(normal(20, 2)).Q

    def quantity(x):
        return (x @ axes)[:, 0] + 0.2 * (x @ axes)[:, 1] ** 2

    problem, u, new = Problem([NORMAL] * 20, quantity, 2.0), normal(200, 20), normal(300, 20)
    fits = (learned(problem, u, rounds) for rounds in (1, 4))
    first, later = ((s.score(s.predict(new).margin) - quantity(new)).std() for s in fits)
    assert later < first / 2


def test_predictions_are_emulated_and_the_density_is_exact(learned, normal):
    def log_density(predicted):
        return -2.5 * (1 + (predicted - 1.2) ** 2 / 0.04).log().sum(1)

    data = Likelihood(lambda x: (x[:, :2] / 2).exp(), log_density)
    surrogate = learned(Problem([NORMAL] * 3, plane, 0.0, ">=", data), 1.5 * normal(60, 3))
    u = normal(100, 3).requires_grad_()
    found, true = surrogate.log_likelihood(u), log_density(data.forward(u))
    assert (found - true).std() < 0.02
    slopes = [torch.autograd.grad(values.sum(), u)[0] for values in (found, true)]
    assert (slopes[0] - slopes[1]).norm() < 0.02 * slopes[1].norm()


def test_the_kernels_gradient_in_its_settings(normal):
    u, weight, pull = normal(15, 4), normal(15).exp(), normal(15, 15)
    settings, pull = Shape.first(2, u.device).settings + normal(10) / 3, pull + pull.T
    kernel, separable = Kernel(u, settings), separable_terms(u)

    def total(change):
        return (Kernel(u, settings + change).among(weight, separable)[1] * pull).sum()

    steps = 1e-6 * torch.eye(10).double()
    expected = torch.stack([(total(step) - total(-step)) / 2e-6 for step in steps])
    found = kernel.toward_settings(kernel.among(weight, separable)[0], pull, weight, separable)
    assert torch.allclose(found, expected, rtol=1e-4, atol=1e-5)
