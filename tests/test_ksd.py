import math

import numpy as np
import pytest
import torch
from scipy import signal, stats
from torch import distributions as td

from ebm_torch.ksd import median_bandwidth, stein_kernel, stein_test, wild_signs
from ebm_torch.references import GEV, Gumbel, Normal, StudentT, Uniform, make_reference

# Each reference comes with an independent source of its draws.
PAIRS = {
    "normal": (Normal(2, 3), stats.norm(2, 3)),
    "gumbel": (Gumbel(2, 3), stats.gumbel_r(2, 3)),
    "gev_heavy": (GEV(2, 3, 0.33), stats.genextreme(-0.33, 2, 3)),
    "gev_ends_in_a_jump": (GEV(2, 3, -1.0), stats.genextreme(1.0, 2, 3)),
    "student_t": (StudentT(2, 3, 2), stats.t(2, 2, 3)),
    "uniform": (Uniform(2, 3), stats.uniform(-1, 6)),
    "torch_exponential": (make_reference(td.Exponential(0.5)), stats.expon(scale=2)),
    "torch_beta": (make_reference(td.Beta(1.0, 2.0)), stats.beta(1, 2)),
}
BOUNDED = ["gev_ends_in_a_jump", "uniform", "torch_exponential", "torch_beta"]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def p_values(samples, reference, flip_probability=0.5):
    """One test for each row of samples."""
    generator = torch.Generator().manual_seed(0)
    rows = torch.as_tensor(samples)
    tests = [stein_test(row, reference, generator, flip_probability, 200) for row in rows]
    return np.array([test.p_value for test in tests])


def test_the_kernel_is_the_stein_operator_applied_to_both_arguments():
    points, bandwidth = torch.tensor([-1.3, 0.2, 0.9], dtype=torch.float64), 0.8
    slopes = torch.expm1(-points)
    x = points.unsqueeze(1).repeat(1, 3).requires_grad_()
    y = points.repeat(3, 1).requires_grad_()
    k = torch.exp(-((x - y) ** 2) / (2 * bandwidth**2))
    k_x, k_y = torch.autograd.grad(k.sum(), (x, y), create_graph=True)
    (k_xy,) = torch.autograd.grad(k_x.sum(), y)
    s_x, s_y = slopes.unsqueeze(1), slopes
    expected = s_x * s_y * k + s_x * k_y + s_y * k_x + k_xy
    torch.testing.assert_close(stein_kernel(points, slopes, bandwidth), expected)


def test_the_discrepancy_of_a_shifted_normal_has_its_closed_form():
    # The slopes differ by the shift m everywhere, so KSD² = m² E k(x, y) = m² h / √(h² + 2).
    shift, bandwidth = 0.7, math.sqrt(2) * stats.norm.ppf(0.75)
    test = stein_test(Normal(shift, 1).nodes(1000), Normal(0, 1), torch.Generator())
    expected = shift * math.sqrt(bandwidth / math.sqrt(bandwidth**2 + 2))
    assert test.ksd == pytest.approx(expected, rel=2e-3)


def test_median_bandwidth():
    assert median_bandwidth(torch.tensor([0.0, 1.0, 4.0])) == 3.0
    assert median_bandwidth(torch.zeros(5)) == 1.0


def test_signs_flip_at_the_rate_asked_for():
    signs = wild_signs(200, 501, 0.1, torch.Generator().manual_seed(0))
    assert set(signs.unique().tolist()) == {-1.0, 1.0}
    flips = float((signs[:, 1:] != signs[:, :-1]).double().mean())
    assert flips == pytest.approx(0.1, abs=4 * math.sqrt(0.1 * 0.9 / 100_000))


@pytest.mark.parametrize("name", PAIRS)
def test_size(name, rng):
    reference, twin = PAIRS[name]
    p = p_values(twin.rvs((300, 80), random_state=rng), reference)
    for level in (0.05, 0.5):
        assert stats.binomtest(int((p < level).sum()), len(p), level).pvalue > 1e-4


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize(("shift", "spread"), [(0.6, 1.0), (0.0, 0.5)])
def test_power(name, shift, spread, rng):
    reference, twin = PAIRS[name]
    samples = twin.ppf(stats.norm.cdf(rng.normal(shift, spread, (20, 200))))
    assert np.mean(p_values(samples, reference) < 0.05) >= 0.9


def test_slow_flips_keep_the_size_on_a_correlated_chain(rng):
    noise = rng.normal(size=(100, 300))
    chains = signal.lfilter([math.sqrt(1 - 0.7**2)], [1, -0.7], noise)[:, 50:]
    assert np.mean(p_values(chains, Normal(0, 1), 0.5) < 0.05) > 0.25
    assert np.mean(p_values(chains, Normal(0, 1), 0.04) < 0.05) < 0.18


@pytest.mark.parametrize("name", BOUNDED)
@pytest.mark.parametrize("part", [(0, 0.6), (0.25, 0.75), (0.4, 1)])
def test_the_right_shape_on_part_of_a_bounded_support_is_rejected(name, part, rng):
    reference, twin = PAIRS[name]
    assert p_values(twin.ppf(rng.uniform(*part, (10, 200))), reference).max() < 0.01


@pytest.mark.parametrize("name", BOUNDED)
def test_one_sample_outside_the_support_is_enough(name):
    reference, twin = PAIRS[name]
    low, high = twin.support()
    # More samples than the test keeps, and the stray one is among those thinned out.
    samples = twin.ppf((np.arange(1100) + 0.5) / 1100)
    assert p_values(samples[None], reference) > 0.5
    samples[1] = low - 0.01 if math.isfinite(low) else high + 0.01
    assert p_values(samples[None], reference) == 0


def test_mass_scattered_far_out_in_a_heavy_tail_is_noticed(rng):
    samples = stats.t(2).rvs((10, 200), random_state=rng)
    samples[:, :40] = rng.uniform(100, 10_000, (10, 40))
    assert p_values(samples, StudentT(0, 1, 2)).max() < 0.01


def test_wrong_shares_of_separate_modes_are_noticed(rng):
    parts = td.Normal(torch.tensor([-6.0, 6.0]), 1.0)
    reference = make_reference(td.MixtureSameFamily(td.Categorical(torch.ones(2)), parts))
    samples = rng.normal(rng.choice([-6, 6], (10, 200), p=[0.85, 0.15]))
    assert p_values(samples, reference).max() < 0.01


@pytest.mark.parametrize(
    "samples",
    [[0.0] * 100, [-0.5, 0.1, 0.6], [*Normal(0, 1).nodes(99), math.inf], [1e9] * 100],
    ids=["stuck_at_the_mode", "too_few", "infinite", "far_away"],
)
def test_degenerate_samples_never_pass(samples):
    test = stein_test(torch.tensor(samples), Normal(0, 1), torch.Generator().manual_seed(0))
    assert test.p_value == 0
    assert math.isfinite(test.ksd)


def test_the_units_of_the_quantity_do_not_matter(rng):
    z = torch.as_tensor(rng.normal(0.2, 1, 100))
    plain = stein_test(z, Normal(0, 1), torch.Generator().manual_seed(0))
    tiny = stein_test(1e-12 * z, Normal(0, 1e-12), torch.Generator().manual_seed(0))
    assert tiny == pytest.approx(plain)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (torch.zeros(0), {}, "shape"),
        (torch.zeros(4, 2), {}, "shape"),
        (torch.tensor([0.0, math.nan]), {}, "NaN"),
        (torch.zeros(20), {"flip_probability": 0.9}, "flip_probability"),
        (torch.zeros(20), {"bootstraps": 0}, "bootstraps"),
    ],
)
def test_bad_arguments_are_named(samples, options, message):
    with pytest.raises(ValueError, match=message):
        stein_test(samples, Normal(0, 1), torch.Generator(), **options)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", PAIRS)
def test_a_gpu_gives_the_same_discrepancy(name):
    reference = PAIRS[name][0]
    samples = reference.sample(200, torch.Generator("cuda").manual_seed(0))
    on_gpu = stein_test(samples, reference, torch.Generator("cuda"))
    assert samples.is_cuda
    assert on_gpu.ksd == pytest.approx(stein_test(samples.cpu(), reference, torch.Generator()).ksd)
