"""The learned global proposal: a blend of mixtures with a known density."""

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ebm_torch.proposals.mixture import Mixture, log_sum
from ebm_torch.proposals.tables import Tables
from ebm_torch.sampling.stratified import stratified_uniforms
from ebm_torch.sampling.sums import running_sum

_EDGE = 2.0**-53  # keeps the normal quantile finite
_WIDER_SHARE = 0.2  # bounds the weights at five times the copy's, for a tenth more error
_WIDER_TABLE_SHARE = 0.4  # larger, since only these copies find a network's next cut


class Law(Protocol):
    """The density with which points were drawn."""

    def log_prob(self, u: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Pooled:
    """The law of several sets of draws taken as one. Each comes with its size."""

    sets: tuple[tuple[int, Law], ...]

    def log_prob(self, u: Tensor) -> Tensor:
        total = sum(size for size, _ in self.sets)
        return log_sum(torch.stack([math.log(n / total) + law.log_prob(u) for n, law in self.sets]))


@dataclass(frozen=True)
class Proposal:
    """Mixtures and their shares, which add up to 1."""

    shares: tuple[float, ...]
    mixtures: tuple[Mixture | Tables, ...]

    @classmethod
    def of(cls, mixture: Mixture | Tables) -> "Proposal":
        return cls((1.0,), (mixture,))

    @classmethod
    def guarded(cls, mixture: Mixture | Tables) -> "Proposal":
        """A fitted mixture together with a wider, defensive copy."""
        share = _WIDER_SHARE if isinstance(mixture, Mixture) else _WIDER_TABLE_SHARE
        return cls((1 - share, share), (mixture, mixture.widened()))

    @classmethod
    def blend(cls, *offers: "tuple[float, Proposal | None]") -> "Proposal":
        """Joins proposals in proportion to the numbers given with them."""
        parts = [(amount, proposal) for amount, proposal in offers if amount > 0 and proposal]
        total = sum(amount for amount, _ in parts)
        return cls(
            tuple(amount * share / total for amount, part in parts for share in part.shares),
            tuple(mixture for _, part in parts for mixture in part.mixtures),
        )

    @property
    def gaussians(self) -> Mixture:
        """The first Gaussian mixture: of a fitted proposal, the fit itself."""
        return next(mixture for mixture in self.mixtures if isinstance(mixture, Mixture))

    def only(self, kind: type) -> "Proposal | None":
        """The mixtures of one kind, if there are any."""
        pairs = zip(self.shares, self.mixtures, strict=True)
        offers = [(share, Proposal.of(part)) for share, part in pairs if isinstance(part, kind)]
        return Proposal.blend(*offers) if offers else None

    def log_prob(self, u: Tensor) -> Tensor:
        framed = {id(one.frame): one for one in self.mixtures if isinstance(one, Mixture)}
        z = {frame: one.whiten(u) for frame, one in framed.items()}
        terms = [
            one.log_prob(u, z[id(one.frame)]) if isinstance(one, Mixture) else one.log_prob(u)
            for one in self.mixtures
        ]
        return log_sum(torch.stack(terms) + u.new_tensor(self.shares).log()[:, None])

    def draw(
        self, size: int, generator: torch.Generator, replicates: int = 1
    ) -> tuple[Tensor, Tensor]:
        """Stratified draws, and the independent replicate that each belongs to.

        One uniform coordinate picks the part, and what is left of it runs along that part's axis.
        """
        uniforms, replicate = stratified_uniforms(size, self.mixtures[0].dim, replicates, generator)
        share = torch.cat([s * m.share for s, m in zip(self.shares, self.mixtures, strict=True)])
        lower = running_sum(share) - share
        part = torch.searchsorted(lower[1:].contiguous(), uniforms[:, 0].contiguous(), right=True)
        uniforms[:, 0] = (uniforms[:, 0] - lower[part]) / share[part]
        u = torch.special.ndtri(uniforms.clamp_(_EDGE, 1 - _EDGE), out=uniforms)
        first = 0
        for mixture in self.mixtures:
            rows = ((part >= first) & (part < first + len(mixture.share))).nonzero()[:, 0]
            if len(rows):
                u[rows] = mixture.transform(part[rows] - first, u[rows])
            first += len(mixture.share)
        return u, replicate
