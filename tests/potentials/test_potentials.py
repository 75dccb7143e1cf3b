import copy
import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode

from ebm_torch.potentials import (
    BiasPotential,
    GridPotential,
    MLPPotential,
    RBFPotential,
    Weighted,
    make_potential,
)
from ebm_torch.references import Normal


class Quadratic(BiasPotential):
    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(2, dtype=torch.float64))

    def forward(self, x):
        return self.weights[0] * x + self.weights[1] * x**2 / 10


BUILT_IN = {
    "rbf": RBFPotential,
    "rbf_all_trained": partial(RBFPotential, centres=15, train_centres=True, train_widths=True),
    "mlp": MLPPotential,
    "mlp_deep": partial(MLPPotential, hidden=[8, 4]),
    "grid": GridPotential,
}
built_in = pytest.mark.parametrize("make", BUILT_IN.values(), ids=BUILT_IN)

# Without a bias the quantity is standard normal, and training is to move it to P_REF.
GRID = torch.linspace(-8, 12, 801, dtype=torch.float64)
P_REF = Normal(2.0, 1.2)


def tensor(*values):
    return torch.tensor(values, dtype=torch.float64)


def log_biased(potential):
    return (-0.5 * GRID**2 - potential(GRID)).log_softmax(0)


def divergence(potential):
    """KL(p_ref ‖ p_V) by quadrature."""
    log_reference = P_REF.log_prob(GRID).log_softmax(0)
    return log_reference.exp() @ (log_reference - log_biased(potential))


def exact_loss(potential):
    reference = Weighted(GRID, P_REF.log_prob(GRID).softmax(0))
    return potential.loss(reference, Weighted(GRID, log_biased(potential).detach().exp()))


def perturbed(potential):
    generator = torch.Generator().manual_seed(0)
    with torch.no_grad():
        for parameter in potential.parameters():
            parameter += 0.2 * torch.randn(parameter.shape, generator=generator)
    return potential


@built_in
@pytest.mark.parametrize("support", [None, (-80, 120)])
def test_starts_at_zero_in_float64(make, support):
    values = make(support)(torch.linspace(-100, 100, 21))
    assert values.dtype == torch.float64
    assert values.tolist() == [0] * 21


@pytest.mark.parametrize("name", [*(name for name in BUILT_IN if name != "grid"), "users_own"])
def test_the_loss_has_the_gradient_of_the_divergence(name):
    potential = perturbed(BUILT_IN.get(name, Quadratic)())
    exact_loss(potential).backward()
    for parameter in potential.parameters():
        direction = torch.randn(parameter.shape, generator=torch.Generator().manual_seed(1))
        direction, ends = direction.double(), []
        with torch.no_grad():
            for move in (1e-6, -2e-6):
                parameter += move * direction
                ends.append(float(divergence(potential)))
            parameter += 1e-6 * direction
        slope = float((parameter.grad * direction).sum())
        assert abs(slope) > 1e-4
        assert slope == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5)


def test_the_gradient_from_draws_estimates_the_same_thing():
    count, generator = 40_000, torch.Generator().manual_seed(0)
    weights, potential = torch.full((count,), 1 / count, dtype=torch.float64), Quadratic()
    reference = Weighted(P_REF.sample(count, generator), weights)
    potential.loss(reference, Weighted(Normal(0, 1).sample(count, generator), weights)).backward()
    # E_ref − E_V of x and x²/10. The first has the larger variance, 1.2² + 1.
    expected = [2.0, (2.0**2 + 1.2**2 - 1) / 10]
    np.testing.assert_allclose(potential.weights.grad, expected, atol=4 * math.sqrt(2.44 / count))


@pytest.mark.parametrize("bandwidth", [None, 0.3])
def test_the_grid_gradient_is_p_ref_minus_a_kernel_density(bandwidth):
    potential = GridPotential((-6, 8), spacing=0.1, bandwidth=bandwidth)
    points = np.random.default_rng(0).uniform(-2, 2, 200)  # so the IQR exceeds 1.34 deviations
    sample = Weighted(torch.as_tensor(points), torch.full((200,), 1 / 200, dtype=torch.float64))
    potential.loss(sample, sample, lambda x: P_REF.log_prob(x).exp()).backward()

    width = bandwidth or 1.06 * points.std() * 200**-0.2
    nodes = np.linspace(-6, 8, 141)
    density = stats.gaussian_kde(points, width / points.std(ddof=1))(nodes)
    expected = stats.norm.pdf(nodes, 2.0, 1.2) - density
    np.testing.assert_allclose(potential.values.grad, expected, atol=1e-12)


def test_the_grid_gradient_tends_to_that_of_the_divergence_per_unit_length():
    potential = GridPotential((-8, 12), spacing=0.1, bandwidth=0.04, trend=True)
    by_quadrature = torch.autograd.grad(divergence(potential), list(potential.parameters()))
    exact_loss(potential).backward()
    torch.testing.assert_close(0.1 * potential.values.grad, by_quadrature[0], atol=1e-5, rtol=1e-3)
    torch.testing.assert_close(potential.slope.grad, by_quadrature[1])


@pytest.mark.parametrize("make", [*BUILT_IN.values(), Quadratic], ids=[*BUILT_IN, "users_own"])
def test_descending_the_loss_brings_p_v_to_p_ref(make):
    potential = make()
    assert divergence(potential) > 2
    optimizer = torch.optim.SGD(potential.parameters(), lr=0.2, momentum=0.7)
    for _ in range(60):
        optimizer.zero_grad()
        exact_loss(potential).backward()
        optimizer.step()
    assert divergence(potential) < 0.05


def test_rbf_is_the_papers_sum_of_gaussians():
    potential = perturbed(RBFPotential((-1, 3), centres=5, kappa=0.5))
    x, centres = tensor(-2.0, 0.3, 2.9), tensor(-1, 0, 1, 2, 3)
    expected = torch.exp(-((0.5 * (x.unsqueeze(1) - centres)) ** 2)) @ potential.weights
    torch.testing.assert_close(potential(x), expected)


def test_rbf_trains_centres_and_widths_only_when_asked():
    def trained(**options):
        return {name for name, _ in RBFPotential(**options).named_parameters()}

    assert trained() == {"weights"}
    assert trained(train_centres=True) == {"weights", "positions"}
    assert trained(train_widths=True) == {"weights", "log_sharpness"}


def test_the_grid_interpolates_and_is_level_beyond_its_ends():
    potential = perturbed(GridPotential((-1, 3), spacing=0.5))
    x = tensor(-5, -1, -0.2, 1.5, 2.99, 3, 9)
    expected = np.interp(x, np.linspace(-1, 3, 9), potential.values.detach())
    np.testing.assert_allclose(potential(x).detach(), expected)


@built_in
def test_is_finite_at_infinite_scores(make):
    potential = perturbed(make())
    values = potential(tensor(-math.inf, math.inf))
    values.sum().backward()
    assert values.isfinite().all()
    assert all(parameter.grad.isfinite().all() for parameter in potential.parameters())


@built_in
def test_is_blind_to_the_units_of_its_support(make):
    x = tensor(-1.0, 0.3, 2.2)
    metres, microns = perturbed(make((-2, 3), trend=True)), perturbed(make((-2e6, 3e6), trend=True))
    torch.testing.assert_close(microns(1e6 * x), metres(x))


@built_in
def test_prepare_sets_an_open_range_and_keeps_a_given_one(make):
    x = tensor(101.0, 107.0)
    prepared, given = make(), make((100, 110), trend=True)
    prepared.prepare(100, 110)
    given.prepare(0, 1)
    torch.testing.assert_close(perturbed(prepared)(x), perturbed(given)(x))


@built_in
def test_the_trend_can_be_dropped_unless_it_was_asked_for(make):
    def rise_far_out(potential):
        potential.drop_trend()
        with torch.no_grad():
            return float(perturbed(potential)(tensor(30, 35)).diff().abs())

    assert rise_far_out(make()) < 1e-4 < rise_far_out(make(trend=True))


@built_in
def test_survives_a_copy_and_a_weights_only_checkpoint(make, tmp_path):
    potential, restored = perturbed(make()), make()
    torch.save(potential.state_dict(), tmp_path / "state.pt")
    restored.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
    assert torch.equal(restored(GRID), potential(GRID))
    assert torch.equal(copy.deepcopy(potential)(GRID), potential(GRID))


@built_in
def test_leaves_the_global_generator_alone(make):
    before = torch.get_rng_state()
    make().prepare(0, 1)
    assert torch.equal(torch.get_rng_state(), before)


def train_one_step_on(device, potential):
    points = torch.linspace(-1, 1, 5, dtype=torch.float64, device=device)
    sample = Weighted(points, points.softmax(0))
    potential.loss(Weighted(points + 1, sample.weights), sample).backward()
    return {tensor.device.type for p in potential.parameters() for tensor in (p, p.grad)}


@built_in
def test_stays_on_its_device(make):
    potential = make().to("meta")
    potential.prepare(0, 1)
    potential.drop_trend()
    # Fake tensors refuse to mix devices, as CUDA's do; meta tensors have no values to read back.
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert train_one_step_on("meta", potential) == {"meta"}


@built_in
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_a_gpu_gives_the_same_values(make):
    potential = perturbed(make())
    expected = potential(GRID)
    torch.testing.assert_close(potential.cuda()(GRID.cuda()).cpu(), expected)
    assert train_one_step_on("cuda", potential) == {"cuda"}


def test_potentials_by_name():
    kinds = [type(make_potential(name)) for name in (None, "rbf", "mlp", "grid")]
    assert kinds == [RBFPotential, RBFPotential, MLPPotential, GridPotential]


def test_a_forward_of_the_wrong_shape_is_named():
    class Column(Quadratic):
        def forward(self, x):
            return super().forward(x).unsqueeze(1)

    sample = Weighted(GRID, GRID.softmax(0))
    with pytest.raises(ValueError, match=r"Column\.forward must return one value for each point"):
        Column().loss(sample, sample)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: RBFPotential((3, 1)), "support must be finite with low < high"),
        (lambda: RBFPotential((0, math.inf)), "support must be finite"),
        (lambda: RBFPotential(5), "support must be two numbers"),
        (lambda: RBFPotential(centres=1), "centres"),
        (lambda: RBFPotential(centres=10**9), "centres"),
        (lambda: RBFPotential(kappa="wide"), "kappa"),
        (lambda: RBFPotential(train_widths="no"), "train_widths"),
        (lambda: GridPotential(spacing=0), "spacing"),
        (lambda: GridPotential(spacing=1e-9), "the limit is"),
        (lambda: GridPotential(bandwidth=math.nan), "bandwidth"),
        (lambda: GridPotential(trend="off"), "trend"),
        (lambda: MLPPotential(hidden=64), "hidden"),
        (lambda: MLPPotential(hidden=[]), "hidden"),
        (lambda: MLPPotential(seed=0.5), "seed"),
        (lambda: make_potential("spline"), "one of rbf, mlp, grid"),
        (lambda: make_potential(RBFPotential), "BiasPotential instance"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
