"""Gaussian mixtures in standard normal space, cheap to evaluate with many inputs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ebm_torch.sampling.moves import LOG_ROOT_TWO_PI

_CHUNK_ELEMENTS = 2**19  # keeps temporaries in the processor's cache
_INFLATION = 0.7  # over √d, of a wider copy's variance: half a sigma of the squared radius
_LEAST_STRETCH = 1e-3  # in log variance; a direction with less is not worth its time
SMALLEST_VARIANCE = 1e-14  # below this an eigenvalue is rounding noise


@dataclass(frozen=True)
class Frame:
    """Coordinates z in which one Gaussian is standard normal: u = centre + z @ root."""

    centre: Tensor
    root: Tensor
    inverse_root: Tensor
    log_volume: Tensor

    @classmethod
    def of(cls, centre: Tensor, covariance: Tensor) -> "Frame":
        """Uses the symmetric root, which keeps each z as close as it can be to its own input."""
        variance, axes = torch.linalg.eigh(covariance)
        spread = variance.clamp(min=SMALLEST_VARIANCE).sqrt()
        return cls(centre, axes * spread @ axes.T, axes / spread @ axes.T, spread.log().sum())

    def whiten(self, u: Tensor) -> Tensor:
        return (u - self.centre) @ self.inverse_root

    def colour(self, z: Tensor) -> Tensor:
        return self.centre + z @ self.root


@dataclass(frozen=True)
class Mixture:
    """Parts N(mean, D (I + U (Λ − I) Uᵀ) D) with D = `scale`, U = `basis` and Λ = `stretch`.

    Everything is stated in `frame`, or in u itself if there is none. `axis` is the direction in
    which a part's weights vary most; it gets the best-stratified coordinate of a draw.
    """

    share: Tensor  # (parts,)
    mean: Tensor  # (parts, dim)
    scale: Tensor  # (parts, dim)
    basis: Tensor  # (parts, dim, rank), orthonormal columns
    stretch: Tensor  # (parts, rank)
    axis: Tensor  # (parts, dim), unit length
    frame: Frame | None = None

    @classmethod
    def spherical(
        cls, dim: int, spread: float, device: torch.device, frame: Frame | None = None
    ) -> "Mixture":
        """One part N(0, spread² I): the prior if `spread` is 1 and there is no frame."""
        axis = torch.eye(1, dim, dtype=torch.float64, device=device)
        return cls(
            share=axis.new_ones(1),
            mean=axis.new_zeros(1, dim),
            scale=axis.new_full((1, dim), spread),
            basis=axis.new_zeros(1, dim, 0),
            stretch=axis.new_zeros(1, 0),
            axis=axis,
            frame=frame,
        )

    @classmethod
    def around(cls, points: Tensor, frame: Frame | None) -> "Mixture":
        """Equal parts with the frame's covariance, one at each point."""
        mean = points if frame is None else frame.whiten(points)
        parts, dim = mean.shape
        return cls(
            share=mean.new_full((parts,), 1 / parts),
            mean=mean,
            scale=torch.ones_like(mean),
            basis=mean.new_zeros(parts, dim, 0),
            stretch=mean.new_zeros(parts, 0),
            axis=torch.nn.functional.normalize(mean, dim=1),
            frame=frame,
        )

    @classmethod
    def from_covariances(
        cls, share: Tensor, mean: Tensor, covariance: Tensor, scale: Tensor, axis: Tensor
    ) -> "Mixture":
        """Keeps only the directions in which a covariance differs from diag(scale²)."""
        stretch, basis = torch.linalg.eigh(covariance / (scale[:, :, None] * scale[:, None, :]))
        stretch = stretch.clamp(min=SMALLEST_VARIANCE)
        departure = stretch.log().abs()
        kept = departure.topk(int((departure > _LEAST_STRETCH).sum(1).max()), dim=1).indices
        basis = basis.take_along_dim(kept[:, None, :], dim=2)
        return cls(share, mean, scale, basis, stretch.gather(1, kept), axis)

    @property
    def dim(self) -> int:
        return self.mean.shape[1]

    def centres(self) -> Tensor:
        """The parts' means in u."""
        return self.mean if self.frame is None else self.frame.colour(self.mean)

    def widened(self) -> "Mixture":
        """Copies that are nowhere narrower than the frame's Gaussian, which bounds the weights."""
        scale = self.scale.clamp(min=1)
        # What the scale gains must not be counted again in directions that were stretched.
        kept = ((self.scale / scale)[:, :, None] * self.basis).square().sum(1)
        inflation = math.sqrt(1 + _INFLATION / math.sqrt(self.mean.shape[1]))
        return replace(self, scale=scale * inflation, stretch=(self.stretch * kept).clamp(min=1))

    def pooled_frame(self) -> Frame:
        """The frame of the overall mean and of the average covariance within a part."""
        factor = self.scale[:, :, None] * self.basis
        excess = self.share[:, None] * (self.stretch - 1)
        covariance = torch.einsum("kir,kjr->ij", factor * excess[:, None, :], factor)
        covariance = covariance + torch.diag(self.share @ self.scale.square())
        centre = self.share @ self.mean
        if self.frame is None:
            return Frame.of(centre, covariance)
        return Frame.of(self.frame.colour(centre), self.frame.root @ covariance @ self.frame.root)

    def whiten(self, u: Tensor) -> Tensor:
        return u if self.frame is None else self.frame.whiten(u)

    def log_prob(self, u: Tensor, z: Tensor | None = None) -> Tensor:
        """`z` spares it `whiten(u)`, which mixtures in the same frame can share."""
        return torch.cat([log_sum(self._part_log_probs(*chunk)) for chunk in self._chunks(u, z)])

    def membership(self, u: Tensor) -> Tensor:
        """(parts, n): the probability that each point was drawn from each part."""
        blocks = [_relative(self._part_log_probs(*chunk))[0] for chunk in self._chunks(u, None)]
        return torch.cat([block.div_(block.sum(0)) for block in blocks], dim=1)

    def transform(self, part: Tensor, noise: Tensor) -> Tensor:
        """Turns standard normal rows into draws from the given parts."""
        _, dim, rank = self.basis.shape
        rows = max(1, 8 * _CHUNK_ELEMENTS // (dim * (rank + 1)))
        z = torch.cat(list(map(self._transform, part.split(rows), noise.split(rows))))
        return z if self.frame is None else self.frame.colour(z)

    def _chunks(self, u: Tensor, z: Tensor | None) -> Iterator[tuple[Tensor, Tensor]]:
        parts, dim, rank = self.basis.shape
        rows = max(256, _CHUNK_ELEMENTS // (dim + parts * (rank + 1)))
        whitened = map(self.whiten, u.split(rows)) if z is None else z.split(rows)
        return zip(u.split(rows), whitened, strict=True)

    def _transform(self, part: Tensor, noise: Tensor) -> Tensor:
        mirror = self._mirror[part]
        noise = noise.addcmul((noise * mirror).sum(1, keepdim=True), mirror, value=-2)
        if self.basis.shape[2]:
            basis = self.basis.mT.contiguous().index_select(0, part)
            along = (noise[:, None] @ basis.mT) * (self.stretch.sqrt() - 1)[part, None]
            noise += (along @ basis)[:, 0]
        return self.mean[part].addcmul_(self.scale[part], noise)

    @cached_property
    def _mirror(self) -> Tensor:
        """Householder vectors that reflect the first coordinate onto ± each part's axis."""
        mirror = self.axis.clone()
        mirror[:, 0] += torch.where(mirror[:, 0] < 0, -1.0, 1.0)
        return mirror / mirror.norm(dim=1, keepdim=True)

    def _part_log_probs(self, u: Tensor, z: Tensor) -> Tensor:
        constant, linear, quadratic, projection, offset, curvature = self._coefficients
        log_prob = torch.addmm(constant, linear, z.T).add_(quadratic @ z.square().T)
        parts, _, rank = self.basis.shape
        if rank:
            along = torch.addmm(offset, projection, z.T).square_().mul_(curvature)
            log_prob += along.view(parts, rank, -1).sum(1)
        return log_prob

    @cached_property
    def _coefficients(self) -> tuple[Tensor, ...]:
        """The log density as a polynomial in z, so that all parts share a few matrix products."""
        dim = self.mean.shape[1]
        precision = self.scale.square().reciprocal()
        log_volume = self.scale.log().sum(1) + 0.5 * self.stretch.log().sum(1)
        if self.frame is not None:
            log_volume = log_volume + self.frame.log_volume
        constant = self.share.log() - log_volume - dim * LOG_ROOT_TWO_PI
        constant = constant - 0.5 * (precision * self.mean.square()).sum(1)
        projection = (self.basis / self.scale[:, :, None]).mT
        return (
            constant[:, None],
            precision * self.mean,
            -0.5 * (precision[:1] if (precision == precision[0]).all() else precision),
            projection.reshape(-1, dim),
            -(projection @ self.mean[:, :, None]).reshape(-1, 1),
            0.5 * (1 - self.stretch.reciprocal()).reshape(-1, 1),
        )


def log_sum(log_terms: Tensor) -> Tensor:
    """`logsumexp` over the first axis, for finite values, which it overwrites."""
    if len(log_terms) == 1:
        return log_terms[0]
    relative, peak = _relative(log_terms)
    return relative.sum(0).log_().add_(peak)


def _relative(log_terms: Tensor) -> tuple[Tensor, Tensor]:
    peak = log_terms.amax(0)
    # exp2 is the faster on a CPU, but many times slower where its result underflows.
    return log_terms.sub_(peak).clamp_(min=-100).mul_(1 / math.log(2)).exp2_(), peak
