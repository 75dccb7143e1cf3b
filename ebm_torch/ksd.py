"""The kernel Stein discrepancy (KSD) and its wild-bootstrap test of fit.

The test is that of Chwialkowski, Strathmann and Gretton, "A kernel test of goodness of fit"
(2016), with a Gaussian kernel and the median heuristic. It holds only for a density that vanishes
at both ends of its support, so each reference first maps the samples to a scale where it does.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.checks import real_number, whole_number
from ebm_torch.references import Reference

_MAX_SAMPLES = 1024  # time and memory grow with the square of this
_MAX_EXPONENT = 100.0  # exp is many times slower where its result underflows
_SMALLEST_LEVEL = 1e-3


class SteinTest(NamedTuple):
    """The discrepancy, which has no units, and the p-value of "the samples follow p_ref"."""

    ksd: float
    p_value: float


def stein_kernel(points: Tensor, slopes: Tensor, bandwidth: float) -> Tensor:
    """The (n, n) Stein kernel of exp(−(x − y)² / 2h²), given d log p / dx at the points."""
    gap = (points.unsqueeze(1) - points) / bandwidth
    squared = gap.square()
    kernel = (0.5 * squared).clamp(max=_MAX_EXPONENT).neg().exp()
    row = slopes.unsqueeze(1)
    return kernel * (row * slopes + (row - slopes) * gap / bandwidth + (1 - squared) / bandwidth**2)


def median_bandwidth(points: Tensor) -> float:
    """The median distance between two of the points, or 1 if most of them coincide."""
    distances = torch.pdist(points.unsqueeze(1))
    median = float(distances.median()) if len(distances) else 0.0
    return median if median > 1e-12 else 1.0


def wild_signs(
    bootstraps: int, n: int, flip_probability: float, generator: torch.Generator
) -> Tensor:
    """(bootstraps, n) of ±1, each row a Markov chain that flips with the given probability."""
    uniform = torch.rand(
        bootstraps, n, generator=generator, dtype=torch.float32, device=generator.device
    )
    return torch.ones_like(uniform).copysign(uniform - flip_probability).cumprod(1)


def stein_test(
    samples: Tensor,
    reference: Reference,
    generator: torch.Generator,
    flip_probability: float = 0.5,
    bootstraps: int = 500,
) -> SteinTest:
    """Test whether ``samples`` (n,) follow ``reference``. Over 1,024 samples are thinned evenly.

    A large p-value stops training, so it must never come about by accident. It is 0 if a sample
    is infinite, outside the support or beyond the reference's 1e-12 quantiles, and also if there
    are too few samples for the bootstrap to reject anything (under 11 at the default flip rate).

    Args:
        flip_probability: 0.5 for independent samples; lower for successive states of one chain.

    Example:
        >>> from ebm_torch.references import Normal
        >>> samples, generator = Normal(0, 1).nodes(100), torch.Generator().manual_seed(0)
        >>> [stein_test(samples, Normal(loc, 1), generator).p_value for loc in (0, 1)]
        [1.0, 0.0]
    """
    if samples.ndim != 1 or len(samples) == 0:
        raise ValueError(f"samples must have shape (n,) with n > 0, got {tuple(samples.shape)}")
    real_number("flip_probability", flip_probability, 0, 0.5, ends="(]")
    bootstraps = whole_number("bootstraps", bootstraps, 1)
    if samples.isnan().any():
        raise ValueError("the samples for the Stein test contain NaN")

    points, slopes, implausible = reference.stein_coordinates(samples.detach().double())
    stride = math.ceil(len(points) / _MAX_SAMPLES)
    points, slopes = points[::stride], slopes[::stride]
    n = len(points)
    kernel = stein_kernel(points, slopes, median_bandwidth(points))
    ksd = math.sqrt(max(float(kernel.mean()), 0.0))

    # A row of signs that never flips reproduces the statistic, which puts a floor under p.
    if implausible.any() or (1 - flip_probability) ** (n - 1) > _SMALLEST_LEVEL:
        return SteinTest(ksd, 0.0)
    signs = wild_signs(bootstraps, n, flip_probability, generator).to(kernel)
    replicates = ((signs @ kernel) * signs).sum(1)
    return SteinTest(ksd, float((replicates >= kernel.sum()).double().mean()))
