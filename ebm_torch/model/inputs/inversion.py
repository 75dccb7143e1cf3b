"""The way back from an input to its standard normal z, for any monotone transform."""

import math
from collections.abc import Callable

import torch
from scipy import special
from torch import Tensor

from ebm_torch.model.inputs.fields.modes import LEAST_SPREAD
from ebm_torch.model.inputs.marginals import MAX_Z, ClosedForms, Transform

HALVINGS = 52  # these place z to within 1e-13
ROUNDING = 1e-13  # a discrete value that was printed and read again may be off by this share
MISFIT = 1e-8  # the share by which a point may miss the support, as quantiles are not exact


def invert(transform: Transform, x: Tensor, discrete: bool | Tensor = False) -> Tensor:
    """The z with transform(z) = x, by bisection; NaN where no z within ±MAX_Z gives x.

    Where a whole interval of z gives x, the answer is the interval's median in probability.
    """
    if isinstance(transform, ClosedForms) and transform.family in ("norm", "lognorm"):
        loc, scale, shape = (values.to(x.device) for values in transform.parameters)
        z = (x - loc) / scale  # a field has too many values to bisect
        z = z if transform.family == "norm" else z.log() / shape
        return z.where(z.abs() <= MAX_Z, math.nan)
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


def inverse_root(root: Tensor) -> Tensor:
    """The pseudo-inverse of a root that is symmetric, or else has independent rows."""
    if root.shape == root.T.shape and torch.allclose(root, root.T, rtol=0, atol=1e-12):
        return torch.linalg.pinv(root, rtol=LEAST_SPREAD, hermitian=True)
    basis, triangle = torch.linalg.qr(root.T)
    return torch.linalg.solve_triangular(triangle, basis.T, upper=True).T


def solve_root(z: Tensor, root: Tensor) -> Tensor:
    """The shortest u with u root = z; NaN if there is none."""
    u = z @ inverse_root(root)
    misfit = (u @ root - z).abs() / (1 + z.abs().amax(1, keepdim=True))
    return u.where((misfit <= 100 * LEAST_SPREAD).all(1, keepdim=True), math.nan)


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
