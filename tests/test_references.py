import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

from ebm_torch.references import GEV, Gumbel, Normal, StudentT, Uniform, make_reference

SHARES = torch.tensor([1e-12, 1e-4, 0.1, 0.5, 0.9, 1 - 1e-4, 1 - 1e-12], dtype=torch.float64)

FAMILIES = [
    (Normal(2, 3), stats.norm(2, 3)),
    (Gumbel(2, 3), stats.gumbel_r(2, 3)),
    (StudentT(2, 3, df=1), stats.t(1, 2, 3)),
    (StudentT(2, 3, df=5), stats.t(5, 2, 3)),
    (Uniform(2, 3), stats.uniform(-1, 6)),
    *((GEV(2, 3, shape), stats.genextreme(-shape, 2, 3)) for shape in (-0.5, 0, 1e-9, 0.33, 1.5)),
]
families = pytest.mark.parametrize(("reference", "twin"), FAMILIES, ids=lambda x: str(x)[:40])


class Triangle(td.Distribution):
    """A user's own distribution that declares no support and has no cdf or icdf."""

    def __init__(self):
        super().__init__(validate_args=False)

    def sample(self, sample_shape=()):
        return torch.rand(sample_shape).sqrt()

    def log_prob(self, value):
        return torch.where((value > 0) & (value < 1), (2 * value).log(), -math.inf)


def two_humps():
    parts = td.Normal(torch.tensor([-3.0, 3.0]), 1.0)
    return td.MixtureSameFamily(td.Categorical(torch.tensor([0.3, 0.7])), parts)


FROM_TORCH = {
    "normal": (td.Normal(2.0, 3.0), stats.norm(2, 3)),
    "one_element_batch": (td.Normal(torch.tensor([2.0]), 3.0), stats.norm(2, 3)),
    "gumbel": (td.Gumbel(2.0, 3.0), stats.gumbel_r(2, 3)),
    "gamma": (td.Gamma(2.0, 0.5), stats.gamma(2, scale=2)),
    "beta": (td.Beta(1.0, 3.0), stats.beta(1, 3)),
    "student_t": (td.StudentT(3.0), stats.t(3)),
    "lognormal": (td.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
    "weibull": (td.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    "uniform": (td.Uniform(1.0, 4.0), stats.uniform(1, 3)),
    "users_own": (Triangle(), stats.beta(2, 1)),
}
from_torch = pytest.mark.parametrize("name", FROM_TORCH)


@families
def test_density_quantiles_and_support_match_scipy(reference, twin):
    x = torch.linspace(-20, 40, 242, dtype=torch.float64)
    np.testing.assert_allclose(reference.log_prob(x), twin.logpdf(x), rtol=1e-9)
    np.testing.assert_allclose(reference.quantile(SHARES), twin.ppf(SHARES), rtol=1e-7)
    np.testing.assert_allclose(reference.support, twin.support())


@families
def test_density_is_zero_at_infinity_and_never_nan(reference, twin):
    log_prob = reference.log_prob(torch.tensor([-math.inf, math.inf, -1e300, 1e300], dtype=float))
    assert log_prob[:2].isneginf().all()
    assert (log_prob[2:] < -100).all()


@families
def test_draws_follow_the_distribution(reference, twin):
    draws = reference.sample(5000, torch.Generator().manual_seed(0))
    assert draws.dtype == torch.float64
    assert stats.kstest(draws, twin.cdf).pvalue > 1e-4


@families
def test_nodes_stand_for_equal_masses(reference, twin):
    np.testing.assert_allclose(twin.cdf(reference.nodes(4)), [1 / 8, 3 / 8, 5 / 8, 7 / 8])


def test_placing_fills_in_only_what_was_left_open():
    assert GEV(scale=2, shape=0.1).placed(5, 7) == GEV(5, 2, 0.1)
    assert Normal(loc=0).placed(5, 7) == Normal(0, 7)
    with pytest.raises(ValueError, match="no loc or no scale"):
        Normal(loc=0).nodes(3)


def test_a_skewed_family_keeps_its_heavy_side_toward_a_lower_event():
    assert Gumbel(2, 3).on_score(-1) == Gumbel(-2, 3)


@from_torch
@pytest.mark.parametrize("sign", [1, -1])
def test_a_torch_distribution_matches_scipy(name, sign):
    distribution, twin = FROM_TORCH[name]
    reference = make_reference(distribution).on_score(sign)
    x = torch.linspace(-5, 12, 36, dtype=torch.float64)
    np.testing.assert_allclose(reference.log_prob(sign * x).exp(), twin.pdf(x), atol=1e-6)
    # Without an icdf, quantiles come from 2^17 draws: four standard errors are under 0.006.
    below = twin.cdf(sign * reference.nodes(5))
    np.testing.assert_allclose(below[::sign], [0.1, 0.3, 0.5, 0.7, 0.9], atol=0.006)


@from_torch
def test_a_torch_distribution_takes_points_far_beyond_its_mass(name):
    reference = make_reference(FROM_TORCH[name][0])
    far = torch.tensor([-math.inf, -1e30, 1e30, math.inf], dtype=torch.float64)
    assert (reference.log_prob(far) < -100).all()
    points, slopes, implausible = reference.stein_coordinates(far)
    assert implausible.all()
    assert points.isfinite().all()
    assert slopes.isfinite().all()


def test_a_torch_mixture_has_its_own_quantiles():
    nodes = make_reference(two_humps()).nodes(1000)
    assert float((nodes < 0).double().mean()) == pytest.approx(0.3, abs=0.006)


def test_a_torch_distribution_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    make_reference(td.Beta(2.0, 2.0)).sample(10, torch.Generator().manual_seed(0))
    assert torch.equal(torch.get_rng_state(), before)


def test_families_by_name():
    names = ["auto", "normal", "gumbel", "gev", "student_t", "uniform"]
    kinds = [Normal, Normal, Gumbel, GEV, StudentT, Uniform]
    assert [type(make_reference(name)) for name in names] == kinds


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Normal(0, 0), "p_ref.scale must be a positive"),
        (lambda: Normal(math.nan), "p_ref.loc must be a finite"),
        (lambda: Normal("2"), "p_ref.loc must be a finite"),
        (lambda: Normal(True), "p_ref.loc must be a finite"),
        (lambda: GEV(shape=math.inf), "p_ref.shape"),
        (lambda: StudentT(df=-1), "p_ref.df"),
        (lambda: make_reference("cauchy"), "one of auto, normal"),
        (lambda: make_reference(stats.norm()), "or a torch distribution"),
        (lambda: make_reference(td.Poisson(3.0)), "continuous"),
        (lambda: make_reference(td.Normal(torch.zeros(2), 1.0)), "one number"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
