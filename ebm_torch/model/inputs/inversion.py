"""The way back from an input to its standard normal z, for any monotone transform."""

import math
from collections.abc import Callable

import torch
from scipy import special
from torch import Tensor

from ebm_torch.model.inputs.marginals import MAX_Z, Transform

HALVINGS = 52  # these place z to within 1e-13
ROUNDING = 1e-13  # a discrete value that was printed and read again may be off by this share
MISFIT = 1e-8  # the share by which a point may miss the support, as quantiles are not exact
LEAST_SPREAD = 1e-6  # as a share of the largest; a singular covariance has none below this


def invert(transform: Transform, x: Tensor, discrete: bool | Tensor = False) -> Tensor:
    """The z with transform(z) = x, by bisection; NaN where no z within ±MAX_Z gives x.

    Where a whole interval of z gives x, the answer is the interval's median in probability.
    """
    ones = torch.ones_like(x)
    sign = torch.where(transform(ones) < transform(-ones), -1.0, 1.0)
    slack = ROUNDING * x.abs() * discrete

    def excess(z: Tensor) -> Tensor:
        return sign * (transform(z) - x)

    z = _first(lambda z: excess(z) >= -slack, ones)
    if (flat := excess(z + 1e-9) <= slack).any() or torch.as_tensor(discrete).any():
        end = _first(lambda z: excess(z) > slack, ones)
        z = torch.where(flat | discrete, _median(z, end), z)
    spread = (transform(z + 0.01) - transform(z - 0.01)).abs().nan_to_num(0.0, 0.0)
    allowed = torch.where(torch.as_tensor(discrete), slack, MISFIT * (x.abs() + spread))
    return z.where((excess(z).abs() <= allowed) & x.isfinite(), math.nan)


def solve_root(z: Tensor, root: Tensor) -> Tensor:
    """The shortest u with u root = z, for a symmetric root; NaN if a singular one has none."""
    u = z @ torch.linalg.pinv(root, rtol=LEAST_SPREAD, hermitian=True)
    misfit = (u @ root - z).abs() / (1 + z.abs().amax(1, keepdim=True))
    return u.where(misfit <= 100 * LEAST_SPREAD, math.nan)


def _first(passes: Callable[[Tensor], Tensor], ones: Tensor) -> Tensor:
    """The least z that passes a monotone test, for each element."""
    # With z = MAX_Z t³, the far tails, which can be slow, are visited only if the answer is there.
    t, step = ones, 1.0
    for _ in range(HALVINGS):
        t = torch.where(passes(MAX_Z * (t - step) ** 3), t - step, t)
        step /= 2
    return MAX_Z * t**3


def _median(low: Tensor, high: Tensor) -> Tensor:
    """The normal's median between two points, from the nearer tail so that no digits are lost."""
    side = torch.where(low + high > 0, -1.0, 1.0)
    mass = sum(special.ndtr((side * end).numpy(force=True)) for end in (low, high)) / 2
    return side * torch.from_numpy(special.ndtri(mass)).to(low.device)
