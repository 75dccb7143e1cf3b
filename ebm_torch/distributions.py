"""Common distributions by mean and standard deviation, as engineers' tables give them.

Each function takes the mean and either `std` or `cov`, the coefficient of variation std / |mean|,
and returns a frozen SciPy distribution.

Example:
    >>> strength = lognormal(30.0, cov=0.1)
    >>> print(f"{strength.mean():.1f} {strength.std():.1f}")
    30.0 3.0
"""

import math
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from ebm_torch.model.arrays import finite_number

__all__ = ["gamma", "gumbel", "lognormal", "normal", "uniform", "weibull"]


def normal(mean: float, std: float | None = None, *, cov: float | None = None) -> Any:
    """The normal distribution."""
    return stats.norm(*_moments("normal", mean, std, cov))


def lognormal(mean: float, std: float | None = None, *, cov: float | None = None) -> Any:
    """The lognormal distribution. The moments are the variable's own, not its logarithm's."""
    mean, std = _moments("lognormal", mean, std, cov, positive=True)
    log_variance = math.log1p((std / mean) ** 2)
    return stats.lognorm(math.sqrt(log_variance), scale=mean * math.exp(-log_variance / 2))


def gumbel(mean: float, std: float | None = None, *, cov: float | None = None) -> Any:
    """The Gumbel distribution of maxima, whose long tail is on the right."""
    mean, std = _moments("gumbel", mean, std, cov)
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def weibull(mean: float, std: float | None = None, *, cov: float | None = None) -> Any:
    """The two-parameter Weibull distribution of minima, which starts at zero."""
    mean, std = _moments("weibull", mean, std, cov, positive=True)
    if not 1e-5 <= std / mean <= 1e5:
        raise ValueError(f"weibull needs a cov between 1e-5 and 1e5, got {std / mean:g}")

    def excess(power: float) -> float:  # the power is 1 / shape
        log_ratio = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power)
        return log_ratio - math.log1p((std / mean) ** 2)

    power = optimize.brentq(excess, 1e-6, 50, xtol=1e-18)
    return stats.weibull_min(1 / power, scale=mean / math.gamma(1 + power))


def gamma(mean: float, std: float | None = None, *, cov: float | None = None) -> Any:
    """The gamma distribution."""
    mean, std = _moments("gamma", mean, std, cov, positive=True)
    return stats.gamma((mean / std) ** 2, scale=std**2 / mean)


def uniform(mean: float, std: float | None = None, *, cov: float | None = None) -> Any:
    """The uniform distribution on mean ± √3 std."""
    mean, std = _moments("uniform", mean, std, cov)
    half_width = math.sqrt(3) * std
    return stats.uniform(mean - half_width, 2 * half_width)


def _moments(
    family: str, mean: float, std: float | None, cov: float | None, positive: bool = False
) -> tuple[float, float]:
    mean = finite_number(mean, f"the mean of {family}")
    if positive and mean <= 0:
        raise ValueError(f"the mean of {family} must be positive, got {mean:g}")
    if (std is None) == (cov is None):
        raise ValueError(f"{family} needs exactly one of std and cov")
    name = "std" if cov is None else "cov"
    spread = finite_number(std if cov is None else cov, f"the {name} of {family}")
    if spread <= 0:
        raise ValueError(
            f"the {name} of {family} must be positive, got {spread:g}; "
            "give a constant as a plain number"
        )
    if cov is not None and mean == 0:
        raise ValueError(f"{family} with a mean of zero has no cov; give its std")
    return mean, spread if cov is None else spread * abs(mean)
