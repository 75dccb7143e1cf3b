"""Distributions by mean and spread, as engineers' tables give them, and two other kinds.

Each family takes the mean and either `std` or `cov`, the coefficient of variation `std / |mean|`,
as numbers or arrays, and returns a frozen SciPy distribution.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from ebm_torch.model.arrays import finite_array, finite_number
from ebm_torch.model.inputs.conditional import Conditional
from ebm_torch.model.inputs.fields.random_field import RandomField

__all__ = [
    "conditional",
    "gamma",
    "gumbel",
    "lognormal",
    "normal",
    "random_field",
    "uniform",
    "weibull",
]


def conditional(function: Callable[..., Any]) -> Conditional:
    """An input whose distribution depends on earlier inputs, named by the function's arguments.

    The function gets them as NumPy arrays, (n,) or (n, k) for a vector input, and returns a SciPy
    distribution. Parameters of shape (n,) make one input, and of shape (n, k) a vector of k.

    Example:
        >>> from ebm_torch import Problem
        >>> period = conditional(lambda height: stats.norm(4 + height, 0.5))
        >>> Problem({"height": weibull(2, 1), "period": period}, lambda x: x[:, 1], 12).names
        ('height', 'period')
    """
    return Conditional(function)


def random_field(
    points: ArrayLike,
    mean: ArrayLike,
    std: ArrayLike,
    length: ArrayLike,
    kernel: str = "exponential",
    *,
    lognormal: bool = False,
    measured_at: ArrayLike | None = None,
    measured: ArrayLike | None = None,
    noise: ArrayLike = 0.0,
    tolerance: float = 1e-4,
) -> RandomField:
    """A Gaussian random field. The model gets its values, a column for each point.

    It is drawn from its leading Karhunen-Loève modes. The field's `modes` says how many, and its
    `left_out` what share of the variance the others have, at the point where that is largest.

    Args:
        points: (k,) or (k, axes), at most 5,000.
        mean, std: One number, or one for each point.
        length: The correlation length: one number, or one for each axis.
        kernel: "exponential", "matern32", "matern52" or "squared_exponential". At r lengths apart,
            the first gives a correlation of exp(−r), and the last exp(−r² / 2).
        lognormal: Whether the field's logarithm is Gaussian. `mean`, `std` and `measured` are
            still the field's own, while `kernel` and `noise` are its logarithm's.
        measured_at, measured: Places, and the values found there, on which it is conditioned.
        noise: The measurements' standard deviation: one number, or one for each.
        tolerance: The most that `left_out` may be.

    Example:
        >>> random_field(np.linspace(0, 10, 200), 30, 3, 2, "squared_exponential").modes
        10
    """
    return RandomField(
        points,
        mean,
        std,
        length,
        kernel,
        lognormal=lognormal,
        measured_at=measured_at,
        measured=measured,
        noise=noise,
        tolerance=tolerance,
    )


def normal(mean: ArrayLike, std: ArrayLike | None = None, *, cov: ArrayLike | None = None) -> Any:
    """The normal distribution.

    Example:
        >>> print(f"{normal(-10, cov=0.1).std():.2f}")
        1.00
    """
    return stats.norm(*_moments("normal", mean, std, cov))


def lognormal(
    mean: ArrayLike, std: ArrayLike | None = None, *, cov: ArrayLike | None = None
) -> Any:
    """The lognormal distribution. The moments are the variable's own, not its logarithm's.

    Example:
        >>> print(f"{lognormal(30, cov=0.1).median():.2f}")
        29.85
    """
    centre, spread = _moments("lognormal", mean, std, cov, positive=True)
    log_variance = np.log1p((spread / centre) ** 2)
    return stats.lognorm(np.sqrt(log_variance), scale=centre * np.exp(-log_variance / 2))


def gumbel(mean: ArrayLike, std: ArrayLike | None = None, *, cov: ArrayLike | None = None) -> Any:
    """The Gumbel distribution of maxima, whose long tail is on the right.

    Example:
        >>> print(f"{gumbel(10, 2).isf(0.01):.2f}")
        16.27
    """
    centre, spread = _moments("gumbel", mean, std, cov)
    scale = spread * math.sqrt(6) / math.pi
    return stats.gumbel_r(centre - np.euler_gamma * scale, scale)


def weibull(mean: ArrayLike, std: ArrayLike | None = None, *, cov: ArrayLike | None = None) -> Any:
    """The two-parameter Weibull distribution of minima, which starts at zero.

    Example:
        >>> print(f"{weibull(3, cov=1).median():.2f}")
        2.08
    """
    centre, spread = _moments("weibull", mean, std, cov, positive=True)
    covs, index = np.unique(spread / centre, return_inverse=True)
    power = np.array([_weibull_power(value) for value in covs])[index].reshape(
        np.shape(spread / centre)
    )[()]
    return stats.weibull_min(1 / power, scale=centre / special.gamma(1 + power))


def _weibull_power(cov: float) -> float:
    """One over the shape of the Weibull distribution with this coefficient of variation."""
    if not 1e-5 <= cov <= 1e5:
        raise ValueError(f"weibull needs a cov between 1e-5 and 1e5, got {cov:g}")

    def excess(power: float) -> float:
        log_ratio = special.gammaln(1 + 2 * power) - 2 * special.gammaln(1 + power)
        return log_ratio - math.log1p(cov**2)

    return optimize.brentq(excess, 1e-6, 50, xtol=1e-18)


def gamma(mean: ArrayLike, std: ArrayLike | None = None, *, cov: ArrayLike | None = None) -> Any:
    """The gamma distribution.

    Example:
        >>> print(f"{gamma(4, 2).var():.2f}")
        4.00
    """
    centre, spread = _moments("gamma", mean, std, cov, positive=True)
    return stats.gamma((centre / spread) ** 2, scale=spread**2 / centre)


def uniform(mean: ArrayLike, std: ArrayLike | None = None, *, cov: ArrayLike | None = None) -> Any:
    """The uniform distribution on mean ± √3 std.

    Example:
        >>> print(f"{uniform(0, 1).isf(0):.2f}")
        1.73
    """
    centre, spread = _moments("uniform", mean, std, cov)
    half_width = math.sqrt(3) * spread
    return stats.uniform(centre - half_width, 2 * half_width)


def _moments(family: str, mean: Any, std: Any, cov: Any, positive: bool = False) -> tuple[Any, Any]:
    """The mean and the standard deviation, each a float or an array."""

    def checked(value: Any, name: str) -> Any:
        return (finite_array if np.ndim(value) else finite_number)(value, f"the {name} of {family}")

    mean = checked(mean, "mean")
    if positive and np.any(mean <= 0):
        raise ValueError(f"the mean of {family} must be positive, got {np.min(mean):g}")
    if (std is None) == (cov is None):
        raise ValueError(f"{family} needs exactly one of std and cov")
    name = "std" if cov is None else "cov"
    spread = checked(std if cov is None else cov, name)
    if np.any(spread <= 0):
        raise ValueError(
            f"the {name} of {family} must be positive, got {np.min(spread):g}; "
            "give a constant as a plain number"
        )
    if cov is not None and np.any(mean == 0):
        raise ValueError(f"{family} with a mean of zero has no cov; give its std")
    return mean, spread if cov is None else spread * abs(mean)
