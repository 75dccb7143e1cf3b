import pytest
import torch
from torch import nn

from ebm_torch import Default, Emulator, GPEmulator, MLPEmulator
from ebm_torch.emulators import network
from ebm_torch.emulators.polynomial import fit_polynomial


class Plane(Emulator):
    def prepare(self, inputs, outputs):
        self.layer = nn.Linear(inputs, outputs)

    def forward(self, u):
        return self.layer(u)


def fitted(template, u, values, generator, weight=None):
    emulator = template.prepared(u.shape[1], values.shape[1], seed=0).double()
    emulator.fit(u, values, torch.ones_like(u[:, 0]) if weight is None else weight, generator)
    return emulator


def wavy(u):
    return torch.stack([u[:, 0].sin() + u[:, 1], (u[:, 0] * u[:, 1] / 2).tanh()], dim=1)


@pytest.mark.parametrize(("kind", "points"), [(GPEmulator, 120), (MLPEmulator, 1000)])
def test_a_smooth_function_is_learned_far_better_than_by_a_quadratic(
    kind, points, normal, generator
):
    u, new = 1.5 * normal(points, 3), normal(500, 3)
    emulator = fitted(kind(), u, wavy(u), generator)
    for _ in range(2):  # as in a run, where each fit starts from the last
        emulator.fit(u, wavy(u), torch.ones(points).double(), generator)
    missed = emulator(new) - wavy(new)
    for column, values in enumerate(wavy(new).split(1, dim=1)):
        best, _ = fit_polynomial(new, values, torch.ones(500).double())
        assert missed[:, column].std() < (best(new) - values).std() / 3


@pytest.mark.parametrize(
    ("kind", "error"), [(GPEmulator, 1e-3), (MLPEmulator, 1e-6), (Plane, 1e-3)]
)
def test_a_plane_is_extrapolated(kind, error, normal, generator):
    u, slopes, far = normal(40, 8), normal(8, 2) / 3, 3 * normal(50, 8)
    assert (fitted(kind(), u, u @ slopes, generator)(far) - far @ slopes).std() < error


def test_the_network_gains_from_keeping_to_few_directions(normal, generator, monkeypatch):
    u, axes = normal(1500, 60), torch.linalg.qr(normal(60, 2)).Q
    values = (u @ axes).prod(1, keepdim=True).tanh()

    def error():
        emulator = fitted(MLPEmulator(steps=600), u[:1000], values[:1000], generator)
        return (emulator(u[1000:]) - values[1000:]).std()

    with_it = error()
    monkeypatch.setattr(network, "_shrink_weak_directions", lambda *_: None)
    assert with_it < 0.8 * error()


def test_the_gaussian_process_knows_where_it_is_unsure(normal, generator):
    u = normal(40, 2)
    emulator, new = fitted(GPEmulator(), u, wavy(u), generator), 1.5 * normal(400, 2)
    mean, spread = emulator.predict(new)
    assert 0.3 < ((mean - wavy(new)) / spread).square().mean().sqrt() < 3
    assert spread[new.norm(dim=1) > 3].median() > 10 * emulator.predict(u)[1].median()
    assert torch.autograd.gradcheck(emulator, new[:3].clone().requires_grad_(), atol=1e-4)


@pytest.mark.parametrize("kind", [GPEmulator, MLPEmulator, Plane])
def test_points_of_no_weight_do_not_count(kind, normal, generator):
    u = normal(80, 2)
    values, weight = u[:, :1].clone(), torch.ones_like(u[:, 0])
    values[:10], weight[:10] = 5.0, 1e-12
    assert (fitted(kind(), u, values, generator, weight)(u) - u[:, :1]).abs().max() < 0.02


@pytest.mark.parametrize("kind", [GPEmulator, MLPEmulator, Plane])
def test_a_fit_is_restored_and_the_global_generator_is_untouched(kind, normal, generator):
    u, before = normal(30, 2), torch.get_rng_state()
    emulator, twin = fitted(kind(), u, wavy(u), generator), kind().prepared(2, 2, seed=1).double()
    twin.restore(emulator.state_dict())
    assert torch.equal(twin(u), emulator(u)) and torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ("kriging", "emulator must be"),
        (GPEmulator, "call the class"),
        (Emulator(), "define forward"),
    ],
)
def test_a_bad_choice_is_refused(choice, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Default(emulator=choice)


def test_the_network_s_written_out_gradients_are_autograd_s(generator):
    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    layers = [normal(*shape).requires_grad_() for shape in [(4, 5), (6, 7), (8, 2)]]
    x, target, weights = normal(9, 3), normal(9, 2), normal(9, 2).abs()
    loss = (weights * (network._network(layers, x) - target).square()).sum() / 2
    found = network._gradients(layers, x, target, weights)
    torch.testing.assert_close(found, list(torch.autograd.grad(loss, layers)))


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_process_takes_float32_only_where_rounding_is_far_below_its_error(generator, noise):
    u, new = 2 * torch.rand(2, 150, 2, generator=generator, dtype=torch.float64) - 1
    values = (2 * u.sum(1, keepdim=True)).sin()
    values += noise * torch.randn(values.shape, generator=generator, dtype=torch.float64)
    emulator = fitted(GPEmulator(), u, values, generator)
    assert bool(emulator.is_single) == (noise > 0)
    mean, spread = emulator.predict(new)
    assert mean.dtype == spread.dtype == torch.float64
    assert (mean[:, 0] - (2 * new.sum(1)).sin()).abs().median() < max(noise, 1e-4)
