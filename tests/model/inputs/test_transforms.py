"""x = F⁻¹(Φ(z)) for every kind of input, against tails that are worked out independently."""

import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats
from torch import distributions as td

from ebm_torch import Problem

Z_1E20 = -special.ndtri(1e-20)
DEPTHS = np.array([0.3, 2.0, 4.9, 5.1, 7.0, Z_1E20])
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def transform(distribution, z):
    u = torch.tensor(z, dtype=torch.float64).reshape(-1, 1)
    return Problem([distribution], abs, 0).to_physical(u)[:, 0].numpy()


def double(*values):
    return [torch.tensor(value, dtype=torch.float64) for value in values]


def mass_beyond(density, x, end, width):
    """The density's integral from x to the end of its support, by a rule that knows no cdf."""
    t = np.linspace(-60, 60, 4001)
    if math.isfinite(end):
        points = end + (x - end) * special.expit(t)
        slope = abs(x - end) * special.expit(t) * special.expit(-t)
    else:
        points, slope = x + math.copysign(width, end) * np.exp(t), width * np.exp(t)
    with np.errstate(all="ignore"):
        return integrate.trapezoid(np.nan_to_num(density(points) * slope, posinf=0), t)


def assert_tails_hold(distribution, density, support):
    for side, end in zip((-1, 1), support, strict=True):
        x = transform(distribution, side * DEPTHS)
        for z, value in zip(DEPTHS, x, strict=True):
            if abs(value - end) < 1e-8 * abs(end) < math.inf:
                continue  # float64 cannot place x more closely against that end
            mass = mass_beyond(density, value, end, width=abs(x[1] - x[0]))
            assert mass / special.ndtr(-z) == pytest.approx(1, abs=1e-5), f"at z = {side * z}"


class Rayleigh(stats.rv_continuous):
    """As a user would write it: the upper tail of this cdf ends at 1e-16."""

    def _pdf(self, x):
        return x * np.exp(-(x**2) / 2)

    def _cdf(self, x):
        return -np.expm1(-(x**2) / 2)


SCIPY = [
    stats.norm(3, 2),
    stats.lognorm(0.4, scale=30),
    stats.expon(scale=2),
    stats.weibull_min(1.7, scale=4),
    stats.gumbel_r(2, 0.5),
    stats.gumbel_l(2, 0.5),
    stats.uniform(0, 3),
    stats.uniform(-3, 3),
    stats.gamma(2.5),
    stats.beta(2, 7),
    stats.t(3),
    stats.cauchy(),
    stats.pareto(2.5),
    stats.genextreme(-0.2),
    stats.genpareto(0.1),
    stats.truncnorm(0, np.inf),
    stats.triang(0.3),
    stats.logistic(),
    stats.invgauss(0.5),
    stats.f(5, 9),
    stats.rice(1.5),
    stats.exponnorm(1.5),
    stats.mielke(3, 4),
    Rayleigh(a=0, name="own")(),
]


@pytest.mark.parametrize("frozen", SCIPY, ids=lambda frozen: frozen.dist.name)
def test_scipy_tails_hold_to_1e_20(frozen):
    assert_tails_hold(frozen, frozen.pdf, frozen.support())


@pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="needs SciPy 1.15")
def test_scipy_random_variables_hold_to_1e_20():
    assert_tails_hold(stats.Normal(mu=1, sigma=2), stats.norm(1, 2).pdf, (-math.inf, math.inf))
    assert_tails_hold(stats.exp(stats.Normal()), stats.lognorm(1).pdf, (0, math.inf))


class Logistic(td.Distribution):
    """A user's class with a cdf and a density."""

    def __init__(self):
        super().__init__(validate_args=False)

    def cdf(self, x):
        return x.sigmoid()

    def log_prob(self, x):
        return -x.abs() - 2 * (-x.abs()).exp().log1p()


class QuantileOnly(td.Distribution):
    """The same law with nothing but icdf, which cannot tell 1 - 1e-20 from 1."""

    def __init__(self):
        super().__init__(validate_args=False)

    def icdf(self, q):
        return q.logit()


REAL, POSITIVE, UNIT = (-math.inf, math.inf), (0, math.inf), (0, 1)
TORCH = [
    (td.Normal(*double(1, 2)), REAL),
    (td.Cauchy(*double(1, 2)), REAL),
    (td.Laplace(*double(1, 2)), REAL),
    (td.Gumbel(*double(1, 2)), REAL),
    (td.StudentT(*double(4, 1, 2)), REAL),
    (td.LogNormal(*double(1, 0.5)), POSITIVE),
    (td.Exponential(*double(3)), POSITIVE),
    (td.Gamma(*double(2, 3)), POSITIVE),
    (td.InverseGamma(*double(2, 3)), POSITIVE),
    (td.Chi2(*double(3)), POSITIVE),
    (td.FisherSnedecor(*double(5, 8)), POSITIVE),
    (td.Weibull(*double(2, 3)), POSITIVE),
    (td.HalfNormal(*double(2)), POSITIVE),
    (td.HalfCauchy(*double(2)), POSITIVE),
    (td.Pareto(*double(2, 3)), (2, math.inf)),
    (td.Beta(*double(2, 5)), UNIT),
    (td.Kumaraswamy(*double(2, 5)), UNIT),
    (td.Uniform(*double(0, 2)), (0, 2)),
    (td.TransformedDistribution(td.Gamma(*double(2, 3)), td.AffineTransform(0, -2)), (-np.inf, 0)),
    (
        td.MixtureSameFamily(
            td.Categorical(*double([0.9, 0.1])), td.Normal(*double([0, 2], [1, 3]))
        ),
        REAL,
    ),
    (Logistic(), REAL),
]


@pytest.mark.parametrize("case", TORCH, ids=lambda case: type(case[0]).__name__)
def test_torch_tails_hold_to_1e_20(case):
    distribution, (low, high) = case

    def density(x):
        values, inside = np.zeros_like(x), (x > low) & (x < high)
        values[inside] = distribution.log_prob(torch.from_numpy(x[inside])).exp()
        return values

    if isinstance(distribution, td.Kumaraswamy):  # torch's own density is lost below 1e-8
        density = lambda x: 10 * x * (1 - x**2) ** 4  # noqa: E731
    assert_tails_hold(distribution, density, (low, high))


def test_von_mises_angles_stay_between_minus_pi_and_pi():
    distribution = td.VonMises(*double(2.5, 1.5))
    (x,) = transform(distribution, [-1.0])
    angles = torch.linspace(-math.pi, x, 2001, dtype=torch.float64)
    mass = torch.trapezoid(distribution.log_prob(angles).exp(), angles)
    assert mass == pytest.approx(special.ndtr(-1), rel=1e-5)


def test_a_tail_that_cannot_be_mended_is_cut_off_with_a_warning():
    z = np.array([-Z_1E20, 3.0, 7.0])
    with warnings.catch_warnings(action="error"):
        x = transform(QuantileOnly(), z)
    np.testing.assert_allclose(x, special.log_ndtr(z) - special.log_ndtr(-z), rtol=1e-5)
    with pytest.warns(RuntimeWarning, match="'x0' is inaccurate beyond .* 3e-14"):
        cut, beyond = transform(QuantileOnly(), [7.5, Z_1E20])
    assert cut == beyond < 32


def test_a_broken_quantile_function_is_an_error_that_names_the_input():
    class Broken(QuantileOnly):
        def icdf(self, q):
            return torch.where((q > 0.999998) & (q < 1), math.nan, q)

    problem = Problem({"a": stats.norm(), "b": Broken()}, abs, 0)
    with pytest.raises(ValueError, match=r"input 'b' cannot be used.*NaN"):
        problem.to_physical(torch.tensor([[0.0, 4.8]]))


def assert_steps_hold(distribution, values, masses):
    """Just either side of each step, down to 1e-20, x takes the value on that side."""
    below, above = np.cumsum(masses)[:-1], np.cumsum(masses[::-1])[::-1][1:]
    steps = np.where(below < above, special.ndtri(below), -special.ndtri(above))
    kept = np.flatnonzero(np.abs(steps) < Z_1E20 + 0.5)
    assert len(kept)
    np.testing.assert_allclose(transform(distribution, steps[kept] - 1e-6), values[kept])
    np.testing.assert_allclose(transform(distribution, steps[kept] + 1e-6), values[kept + 1])


@pytest.mark.parametrize(
    "frozen",
    [
        stats.poisson(3),
        stats.poisson(200),
        stats.binom(100, 0.3),
        stats.bernoulli(1e-19),
        stats.geom(0.4),
        stats.nbinom(4, 0.6),
        stats.skellam(15, 8),
        stats.dlaplace(0.8),
        stats.randint(-3, 4),
    ],
    ids=lambda frozen: frozen.dist.name,
)
def test_scipy_steps_hold_to_1e_20(frozen):
    values = np.arange(-200.0, 600)
    values = values[frozen.pmf(values) > 0]
    assert_steps_hold(frozen, values, frozen.pmf(values))


@pytest.mark.parametrize(
    ("distribution", "count"),
    [
        (td.Poisson(*double(3)), 100),
        (td.Bernoulli(*double(0.2)), 2),
        (td.Binomial(40, *double(0.1)), 41),
        (td.Geometric(*double(0.4)), 200),
        (td.NegativeBinomial(*double(4, 0.3)), 200),
        (td.Categorical(*double([0.2, 0.7, 0.1])), 3),
        (
            td.MixtureSameFamily(td.Categorical(*double([0.7, 0.3])), td.Poisson(*double([2, 9]))),
            150,
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_torch_steps_hold_to_1e_20(distribution, count):
    values = torch.arange(count, dtype=torch.float64)
    assert_steps_hold(distribution, values.numpy(), distribution.log_prob(values).exp().numpy())


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_a_discrete_scipy_random_variable():
    counts = np.arange(41.0)
    assert_steps_hold(stats.Binomial(n=40, p=0.1), counts, stats.binom(40, 0.1).pmf(counts))


def test_a_fractional_shift_loses_no_value():
    counts = np.arange(80.0)
    assert_steps_hold(stats.poisson(3, loc=0.1), counts + 0.1, stats.poisson(3).pmf(counts))


def test_a_table_of_values_need_not_be_frozen():
    values, masses = np.array([-1.5, 0.25, 7.0]), np.array([0.3, 0.7, 1e-18])
    assert_steps_hold(stats.rv_discrete(values=(values, masses)), values, masses)


def test_discrete_distributions_too_wide_for_a_table():
    z = np.array([-3.0, 0.5, 3.0, Z_1E20])
    expected = np.ceil(special.log_ndtr(-z) / math.log1p(-1e-7))
    np.testing.assert_array_equal(transform(stats.geom(1e-7), z), expected)
    x = transform(stats.randint(0, 10**9), z[:3])
    np.testing.assert_array_equal(x, np.floor(1e9 * special.ndtr(z[:3])))


@pytest.mark.parametrize(
    ("frozen", "survival"),
    [
        (stats.zipf(1.5), lambda k: special.zeta(1.5, k + 1) / special.zeta(1.5)),
        (stats.betanbinom(1, 2, 1), lambda k: 2 / ((k + 2) * (k + 3))),
    ],
    ids=["zipf", "betanbinom"],
)
def test_heavy_discrete_tails_that_scipy_would_sum_term_by_term(frozen, survival):
    z = np.array([7.0, Z_1E20])
    np.testing.assert_allclose(survival(transform(frozen, z)), special.ndtr(-z), rtol=1e-4)


def test_probabilities_that_do_not_add_up_are_refused():
    class Halved(stats.rv_discrete):
        def _pmf(self, k):
            return stats.poisson.pmf(k, 3) / 2

    with pytest.raises(ValueError, match=r"add up to 0\.5"):
        transform(Halved(name="halved")(), [0.0])


shapes = st.floats(0.3, 30)
families = st.sampled_from(["lognorm", "weibull_min", "gamma", "t", "fisk", "chi"])


@seeded
@given(families, shapes, st.floats(1e-6, 1e6), st.floats(-Z_1E20, Z_1E20))
def test_any_parameters_give_back_the_tail_probability(family, shape, scale, z):
    frozen = getattr(stats, family)(shape, scale=scale)
    (x,) = transform(frozen, [z])
    if family == "fisk":  # SciPy's own sf gives out
        mass = special.expit(-abs(shape * math.log(x / scale)))
    else:
        mass = frozen.sf(x) if z > 0 else frozen.cdf(x)
    assert mass / special.ndtr(-abs(z)) == pytest.approx(1, abs=1e-6)


@seeded
@given(st.sampled_from([*SCIPY[:21], stats.poisson(3)]), st.lists(st.floats(-60, 60), min_size=2))
def test_x_is_finite_in_its_support_and_rises_with_z(frozen, z):
    x = transform(frozen, np.unique(np.round(z, 3)))
    low, high = frozen.support()
    assert np.isfinite(x).all() and low <= x.min() and x.max() <= high
    assert (np.diff(x) >= 0).all()


@settings(seeded, max_examples=25)
@given(st.lists(st.tuples(families, shapes), min_size=2, max_size=8), st.integers(0, 1000))
def test_an_input_is_transformed_alike_alone_and_among_others(entries, seed):
    inputs = [getattr(stats, family)(shape, loc=i) for i, (family, shape) in enumerate(entries)]
    z = np.random.default_rng(seed).uniform(-7, 7, (6, len(inputs)))
    together = Problem(inputs, abs, 0).to_physical(torch.from_numpy(z))
    alone = [transform(frozen, column) for frozen, column in zip(inputs, z.T, strict=True)]
    np.testing.assert_allclose(together.T, alone, rtol=1e-12)
