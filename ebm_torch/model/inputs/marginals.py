"""Maps from a standard normal z to one input, x = F⁻¹(Φ(z)), accurate far into both tails."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

Transform = Callable[[Tensor], Tensor]
"""Acts on each element and returns a new tensor."""

MAX_Z = 37.0  # Φ(-z) underflows soon after


def _normal(z: Tensor, shape: Tensor) -> Tensor:
    return z


def _lognormal(z: Tensor, shape: Tensor) -> Tensor:
    return (shape * z).exp()


def _exponential(z: Tensor, shape: Tensor) -> Tensor:
    return -torch.special.log_ndtr(-z.clamp(min=-MAX_Z))


def _weibull(z: Tensor, shape: Tensor) -> Tensor:
    return _exponential(z, shape) ** (1 / shape)


def _gumbel_left(z: Tensor, shape: Tensor) -> Tensor:
    return _exponential(z, shape).log()


def _gumbel_right(z: Tensor, shape: Tensor) -> Tensor:
    return -_gumbel_left(-z, shape)


def _normal_cdf(z: Tensor) -> Tensor:
    return 0.5 * torch.special.erfc(-z / math.sqrt(2))  # torch's ndtr is zero at -9


def _uniform(z: Tensor, shape: Tensor) -> Tensor:
    return _normal_cdf(z)


# By SciPy's name. These stay on the device, and cost microseconds where SciPy costs hundreds.
STANDARD_FORMS = {
    "norm": _normal,
    "lognorm": _lognormal,
    "expon": _exponential,
    "weibull_min": _weibull,
    "gumbel_l": _gumbel_left,
    "gumbel_r": _gumbel_right,
    "uniform": _uniform,
}


def closed_form(family: str, z: Tensor, loc: Tensor, scale: Tensor, shape: Tensor) -> Tensor:
    """The quantiles of a family in `STANDARD_FORMS`."""
    x = torch.addcmul(loc, scale, STANDARD_FORMS[family](z, shape))
    if family == "uniform":  # measured from the nearer end, in case that end is zero
        return torch.where(z > 0, (loc + scale) - scale * _normal_cdf(-z), x)
    return x


class ClosedForms:
    """Columns of one family in `STANDARD_FORMS`, each with its own parameters."""

    def __init__(self, members: Sequence["ClosedForm"]) -> None:
        self.family = members[0].family
        rows = [(member.loc, member.scale, member.shape) for member in members]
        table = torch.tensor(rows, dtype=torch.float64, device="cpu")
        self.parameters = table.T.contiguous().unbind()

    def __call__(self, z: Tensor) -> Tensor:
        return closed_form(self.family, z, *(values.to(z.device) for values in self.parameters))


@dataclass(frozen=True)
class ClosedForm:
    """One input of a family in `STANDARD_FORMS`."""

    family: str
    loc: float
    scale: float
    shape: float = 1.0

    def __call__(self, z: Tensor) -> Tensor:
        return ClosedForms([self])(z)


Marginal = Transform
"""One input's transform. Marginals that are equal are the same distribution.

One that takes separate values has a true attribute `discrete`.
"""
