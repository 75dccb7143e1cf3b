import math

import pytest

from ebm_torch import distributions

SCIPY_NAMES = {
    "normal": "norm",
    "lognormal": "lognorm",
    "gumbel": "gumbel_r",
    "weibull": "weibull_min",
    "gamma": "gamma",
    "uniform": "uniform",
}


@pytest.mark.parametrize(("mean", "cov"), [(30, 0.1), (2e-9, 0.002), (2.1e11, 3)])
@pytest.mark.parametrize("family", SCIPY_NAMES)
def test_the_moments_are_those_asked_for(family, mean, cov):
    build = getattr(distributions, family)
    for frozen in build(mean, cov=cov), build(mean, cov * mean):
        assert frozen.dist.name == SCIPY_NAMES[family]
        assert frozen.mean() / mean == pytest.approx(1)
        assert frozen.std() / mean == pytest.approx(cov)


@pytest.mark.parametrize("family", SCIPY_NAMES)
def test_the_moments_may_be_arrays(family):
    frozen = getattr(distributions, family)([[3.0], [4.0]], [0.5, 1.0, 2.0])
    assert frozen.mean().ravel() == pytest.approx([3, 3, 3, 4, 4, 4])
    assert frozen.std().ravel() == pytest.approx([0.5, 1, 2] * 2)


def test_a_cov_is_taken_of_the_size_of_a_negative_mean():
    assert distributions.normal(-10, cov=0.1).std() == 1


@pytest.mark.parametrize(
    ("family", "arguments", "message"),
    [
        ("normal", {"mean": 1}, "exactly one of std and cov"),
        ("normal", {"mean": 1, "std": 1, "cov": 1}, "exactly one of std and cov"),
        ("normal", {"mean": 0, "cov": 0.1}, "mean of zero"),
        ("gumbel", {"mean": 1, "std": 0}, "plain number"),
        ("uniform", {"mean": math.nan, "std": 1}, "finite"),
        ("lognormal", {"mean": -1, "std": 1}, "must be positive"),
        ("gamma", {"mean": 0, "std": 1}, "must be positive"),
        ("weibull", {"mean": 1, "cov": 1e-9}, "between"),
    ],
)
def test_bad_moments_are_refused(family, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(distributions, family)(**arguments)
