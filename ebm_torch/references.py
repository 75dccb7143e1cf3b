"""Reference distributions p_ref: what training makes the biased quantity look like.

Parameters are in the quantity's own units, and the run chooses a `loc` or a `scale` that is left
out. A skewed family turns its heavy side toward the event.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import torch
from scipy import special
from torch import Tensor
from torch.distributions import Distribution, constraints

from ebm_torch.checks import finite_number

__all__ = ["GEV", "Gumbel", "Normal", "StudentT", "Uniform"]

_TINY = 2.0**-53  # keeps a probability strictly between 0 and 1
_IMPLAUSIBLE = 1e-12  # a point with less mass than this beyond it was not drawn from p_ref
_TABLE_SIZE = 2**17


@dataclass(frozen=True)
class Reference:
    """A location-scale family. ``loc`` and ``scale`` are in the quantity's own units.

    Either may be None, which leaves it to the run. A skewed family has its heavy side toward the
    event, so it is mirrored about ``loc`` when the event is ``<=``.
    """

    loc: float | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        if self.loc is not None:
            finite_number("p_ref.loc", self.loc)
        if self.scale is not None:
            finite_number("p_ref.scale", self.scale, positive=True)

    def placed(self, loc: float, scale: float) -> Self:
        """A copy in which whichever of ``loc`` and ``scale`` was left open is filled in."""
        return replace(
            self,
            loc=float(loc) if self.loc is None else self.loc,
            scale=float(scale) if self.scale is None else self.scale,
        )

    def on_score(self, sign: float) -> Self:
        """The reference for ``sign`` times the quantity."""
        return self if self.loc is None else replace(self, loc=sign * self.loc)

    @property
    def support(self) -> tuple[float, float]:
        loc, scale = self._placement()
        low, high = self._standard_support()
        return loc + scale * low, loc + scale * high

    def log_prob(self, x: Tensor) -> Tensor:
        """The log density, which is −inf outside the support and at ±inf."""
        z = self._standardised(x)
        low, high = self._standard_support()
        outside = (z < low) | (z > high) | z.isinf()
        log_prob = self._standard_log_prob(z) - math.log(self._placement()[1])
        return log_prob.masked_fill(outside, -math.inf)

    def quantile(self, p: Tensor) -> Tensor:
        loc, scale = self._placement()
        return loc + scale * self._standard_quantile(p)

    def sample(self, n: int, generator: torch.Generator) -> Tensor:
        """n independent draws, on the generator's device."""
        p = torch.rand(n, generator=generator, dtype=torch.float64, device=generator.device)
        return self.quantile(p.clamp(min=_TINY))

    def nodes(self, n: int) -> Tensor:
        """n ascending points that each stand for a mass of 1/n."""
        return self.quantile((torch.arange(n, dtype=torch.float64, device="cpu") + 0.5) / n)

    def stein_coordinates(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """x on a scale where the density is smooth and vanishes at both ends, as Stein needs.

        Returns the points on that scale, the slope of the log density there, and which points
        lie too far out to have come from this distribution. Those are moved in to stay finite.
        """
        z = self._standardised(x)
        ends = torch.tensor([_IMPLAUSIBLE, 1 - _IMPLAUSIBLE], dtype=torch.float64)
        inside = z.clamp(*self._standard_quantile(ends).tolist())
        return *self._standard_stein(inside), inside != z

    def _placement(self) -> tuple[float, float]:
        if self.loc is None or self.scale is None:
            raise ValueError(f"{self} has no loc or no scale yet: give both, or call placed()")
        return self.loc, self.scale

    def _standardised(self, x: Tensor) -> Tensor:
        loc, scale = self._placement()
        return (x - loc) / scale

    def _standard_support(self) -> tuple[float, float]:
        return -math.inf, math.inf

    def _standard_log_prob(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def _standard_quantile(self, p: Tensor) -> Tensor:
        raise NotImplementedError

    def _standard_stein(self, z: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError


@dataclass(frozen=True)
class Normal(Reference):
    """Mean ``loc`` and standard deviation ``scale``.

    Example:
        >>> Normal(scale=2).placed(loc=5, scale=7)  # a run fills in only what was left open
        Normal(loc=5.0, scale=2)
    """

    def _standard_log_prob(self, z: Tensor) -> Tensor:
        return -0.5 * (z.square() + math.log(2 * math.pi))

    def _standard_quantile(self, p: Tensor) -> Tensor:
        return torch.special.ndtri(p)

    def _standard_stein(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return z, -z


@dataclass(frozen=True)
class Gumbel(Reference):
    """The distribution function is exp(−exp(−z)), with z = (x − loc) / scale.

    Example:
        >>> round(Gumbel(loc=2, scale=3).quantile(torch.tensor(0.5)).item(), 2)
        3.1
    """

    def _standard_log_prob(self, z: Tensor) -> Tensor:
        return -z - torch.exp(-z)

    def _standard_quantile(self, p: Tensor) -> Tensor:
        return -torch.log(-torch.log(p))

    def _standard_stein(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return z, torch.expm1(-z)


@dataclass(frozen=True)
class GEV(Gumbel):
    """The distribution function is exp(−(1 + ξz)^(−1/ξ)), with z = (x − loc) / scale.

    ``shape`` is ξ: positive for a heavy tail and zero for the Gumbel. SciPy's ``c`` is −ξ.

    Example:
        >>> GEV(loc=2, scale=2, shape=0.5).support
        (-2.0, inf)
    """

    shape: float = 0.33

    def __post_init__(self) -> None:
        super().__post_init__()
        finite_number("p_ref.shape", self.shape)

    def _as_gumbel(self, z: Tensor) -> Tensor:
        if self.shape == 0:
            return z
        return torch.log1p((self.shape * z).clamp(min=_TINY - 1)) / self.shape

    def _standard_support(self) -> tuple[float, float]:
        if self.shape == 0:
            return -math.inf, math.inf
        end = -1 / self.shape
        return (end, math.inf) if self.shape > 0 else (-math.inf, end)

    def _standard_log_prob(self, z: Tensor) -> Tensor:
        gumbel = self._as_gumbel(z)
        return super()._standard_log_prob(gumbel) - self.shape * gumbel

    def _standard_quantile(self, p: Tensor) -> Tensor:
        gumbel = super()._standard_quantile(p)
        return gumbel if self.shape == 0 else torch.expm1(self.shape * gumbel) / self.shape

    def _standard_stein(self, z: Tensor) -> tuple[Tensor, Tensor]:
        return super()._standard_stein(self._as_gumbel(z))


@dataclass(frozen=True)
class StudentT(Reference):
    """Student's t with ``df`` degrees of freedom, shifted by ``loc`` and stretched by ``scale``.

    Example:
        >>> round(StudentT(loc=0, scale=1, df=1).quantile(torch.tensor(0.75)).item(), 2)
        1.0
    """

    df: float = 5.0

    def __post_init__(self) -> None:
        super().__post_init__()
        finite_number("p_ref.df", self.df, positive=True)

    def _standard_log_prob(self, z: Tensor) -> Tensor:
        log_normaliser = 0.5 * math.log(self.df) + float(special.betaln(0.5, self.df / 2))
        return -(self.df + 1) / 2 * torch.log1p(z.square() / self.df) - log_normaliser

    def _standard_quantile(self, p: Tensor) -> Tensor:
        return torch.as_tensor(special.stdtrit(self.df, p.cpu().numpy()), device=p.device)

    def _standard_stein(self, z: Tensor) -> tuple[Tensor, Tensor]:
        # The log density is nearly flat in a heavy tail, where too much mass would go unnoticed.
        tail = torch.as_tensor(special.stdtr(self.df, -z.abs().cpu().numpy()), device=z.device)
        normal = torch.special.ndtri(tail).copysign(z)
        return normal, -normal


@dataclass(frozen=True)
class Uniform(Reference):
    """Uniform from ``loc − scale`` to ``loc + scale``.

    Example:
        >>> Uniform(loc=3, scale=2).support
        (1.0, 5.0)
    """

    def _standard_support(self) -> tuple[float, float]:
        return -1.0, 1.0

    def _standard_log_prob(self, z: Tensor) -> Tensor:
        return torch.full_like(z, -math.log(2))

    def _standard_quantile(self, p: Tensor) -> Tensor:
        return 2 * p - 1

    def _standard_stein(self, z: Tensor) -> tuple[Tensor, Tensor]:
        normal = torch.special.ndtri((z + 1) / 2)
        return normal, -normal


@dataclass(frozen=True)
class TorchReference(Reference):
    """``sign`` times a user's torch distribution. ``loc`` and ``scale`` only describe it."""

    distribution: Distribution = field(kw_only=True)
    sign: float = field(default=1.0, kw_only=True)

    def __post_init__(self) -> None:
        distribution = self.distribution
        if (distribution.batch_shape + distribution.event_shape).numel() != 1:
            raise ValueError(f"p_ref must be the distribution of one number, got {distribution}")
        if self._constraint.is_discrete:
            raise ValueError(f"p_ref must be continuous, got {distribution}")
        quartiles = self.quantile(torch.tensor([0.25, 0.5, 0.75], dtype=torch.float64))
        lower, median, upper = quartiles.tolist()
        object.__setattr__(self, "loc", median)
        object.__setattr__(self, "scale", (upper - lower) / (2 * float(special.ndtri(0.75))))

    def placed(self, loc: float, scale: float) -> Self:
        return self

    def on_score(self, sign: float) -> Self:
        return self if sign > 0 else replace(self, sign=-self.sign)

    @property
    def support(self) -> tuple[float, float]:
        constraint = getattr(self._constraint, "base_constraint", self._constraint)  # a mixture's
        low = float(torch.as_tensor(getattr(constraint, "lower_bound", -math.inf)).min())
        high = float(torch.as_tensor(getattr(constraint, "upper_bound", math.inf)).max())
        return (low, high) if self.sign > 0 else (-high, -low)

    def log_prob(self, x: Tensor) -> Tensor:
        inside, outside = self._own_values(x)
        log_prob = self.distribution.log_prob(inside).detach().reshape(x.shape).to(x)
        return log_prob.masked_fill(outside, -math.inf)

    def quantile(self, p: Tensor) -> Tensor:
        own_p = (p if self.sign > 0 else 1 - p).to(self._device)
        try:
            values = self.distribution.icdf(own_p).detach()
        except NotImplementedError:
            values = self._table[(own_p * _TABLE_SIZE).long().clamp(max=_TABLE_SIZE - 1)]
        return self.sign * values.reshape(p.shape).to(p)

    def stein_coordinates(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        # Normal scores suit any density, even one with jumps or with separate modes, whose
        # relative masses the slope of the log density does not show.
        inside, _ = self._own_values(x)
        try:
            p = self.distribution.cdf(inside).detach().reshape(x.shape)
        except (NotImplementedError, ValueError):  # the Gumbel's cdf refuses its own far tails
            p = (torch.searchsorted(self._table, inside.flatten()) + 0.5) / (_TABLE_SIZE + 1)
        p = p.to(x)
        plausible = p.clamp(_IMPLAUSIBLE, 1 - _IMPLAUSIBLE)
        normal = torch.special.ndtri(plausible)
        # The table ends near the 1e-5 quantiles, but the density shows what lies far beyond it.
        remote = self.log_prob(x) < math.log(_IMPLAUSIBLE**2 / self._placement()[1])
        return normal, -normal, (plausible != p) | remote

    def _own_values(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x as the distribution accepts it, and where it had to be replaced for that."""
        low, high = self.support
        outside = ~((x > low) & (x < high))
        inside = self.sign * x.masked_fill(outside, self._placement()[0])
        return inside.to(self._device).reshape(-1, *self.distribution.event_shape), outside

    @property
    def _constraint(self) -> constraints.Constraint:
        try:
            return self.distribution.support or constraints.real
        except NotImplementedError:  # a user's own class need not declare one
            return constraints.real

    @cached_property
    def _device(self) -> torch.device:
        return self._seeded_draws(1).device

    @cached_property
    def _table(self) -> Tensor:
        """Sorted draws, which stand in for a ``cdf`` or ``icdf`` that torch lacks."""
        return self._seeded_draws(_TABLE_SIZE).sort().values

    def _seeded_draws(self, n: int) -> Tensor:
        # torch's distributions take no generator, so the global one is borrowed and put back.
        gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
        with torch.random.fork_rng(devices=gpus):
            for generator in (torch.default_generator, *torch.cuda.default_generators):
                generator.manual_seed(0)
            return self.distribution.sample((n,)).flatten().double()


_BY_NAME = {
    "auto": Normal,
    "normal": Normal,
    "gumbel": Gumbel,
    "gev": GEV,
    "student_t": StudentT,
    "uniform": Uniform,
}


def make_reference(p_ref: str | Reference | Distribution | None) -> Reference:
    """Turn a family's name or a torch distribution into a Reference. None means "auto"."""
    if p_ref is None:
        return Normal()
    if isinstance(p_ref, Reference):
        return p_ref
    if isinstance(p_ref, Distribution):
        return TorchReference(distribution=p_ref)
    expected = f"p_ref must be one of {', '.join(_BY_NAME)}, a Reference or a torch distribution"
    if not isinstance(p_ref, str):
        raise TypeError(f"{expected}, got {p_ref!r}")
    if p_ref not in _BY_NAME:
        raise ValueError(f"{expected}, got {p_ref!r}")
    return _BY_NAME[p_ref]()
