"""Hamiltonian moves, batched over chains, for targets whose gradient is free."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import Evaluate, LogTilt, standard_normal

_ACCEPTANCE = 0.7  # near the best for leapfrog steps (Beskos and others, 2013)
_PATH = 1.2  # in standard deviations; a quarter turn, π/2, would forget the start
_MOST_LEAPS = 5
_STEP_SPREAD = 0.7  # in log: chains in narrow places need shorter steps than the others
_STIFF = 2.0  # times the prior's curvature; the prior's own steps do for less
_TYPICAL_SHARE = 0.9  # steeper gradients than this share's do not steepen the metric


class Slope(NamedTuple):
    """Chains with the gradients of their two values, which serve any tilt at no further call."""

    chains: Chains
    by_score: Tensor
    by_likelihood: Tensor

    def take(self, rows: Tensor) -> "Slope":
        return Slope(self.chains[rows], self.by_score[rows], self.by_likelihood[rows])

    def replaced(self, where: Tensor, other: "Slope") -> "Slope":
        gradients = (
            new.where(where[:, None], old) for new, old in zip(other[1:], self[1:], strict=True)
        )
        return Slope(self.chains.replaced(where, other.chains), *gradients)

    def under(self, log_tilt: LogTilt) -> tuple[Tensor, Tensor]:
        """log N(u; 0, I) + log_tilt, and its gradient."""
        u = self.chains.u
        with torch.enable_grad():
            values = torch.stack([self.chains.score, self.chains.log_likelihood]).requires_grad_()
            tilt = log_tilt(*values)
            first, second = _gradient(tilt, values)[:, :, None]
        gradient = (first * self.by_score).addcmul(second, self.by_likelihood)
        return tilt.detach() - 0.5 * u.square().sum(1), gradient.nan_to_num(0.0, 0.0, 0.0) - u


def slope_at(u: Tensor, evaluate: Evaluate) -> Slope:
    with torch.enable_grad():
        values = evaluate(u := u.detach().requires_grad_())
        gradients = _gradient(values.score, u), _gradient(values.log_likelihood, u)
    chains = Chains(u.detach(), values.score.detach(), values.log_likelihood.detach())
    return Slope(chains, *gradients)


def _force(u: Tensor, evaluate: Evaluate, log_tilt: LogTilt) -> Tensor:
    """The gradient that `Slope.under` gives, in one backward pass in place of three."""
    with torch.enable_grad():
        values = evaluate(u := u.detach().requires_grad_())
        gradient = _gradient(log_tilt(values.score, values.log_likelihood), u)
    return gradient.nan_to_num(0.0, 0.0, 0.0) - u.detach()


def _gradient(values: Tensor, source: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(source)
    total = values.sum()
    return torch.autograd.grad(total, source, retain_graph=True, materialize_grads=True)[0]


def gradient_moments(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the mean of g gᵀ, with outlying g cut back.

    There are as many as inputs, or as gradients if those are fewer.
    """
    length = gradient.norm(dim=1, keepdim=True)
    gradient = gradient * (2 * length.quantile(_TYPICAL_SHARE) / length.clamp(min=1e-300)).clamp(
        max=1
    )
    return principal_axes(gradient / math.sqrt(len(gradient)))


def principal_axes(rows: Tensor) -> tuple[Tensor, Tensor]:
    """The rising eigenvalues of rowsᵀ rows and its eigenvectors, from the smaller Gram matrix."""
    if len(rows) >= rows.shape[1]:
        return torch.linalg.eigh(rows.T @ rows)
    strength, mixture = torch.linalg.eigh(rows @ rows.T)
    return strength, torch.linalg.qr(rows.T @ mixture.flip(1)).Q.flip(1)


def hamiltonian(
    generator: torch.Generator,
    held: Slope,
    evaluate: Evaluate,
    log_tilt: LogTilt,
    step: float,
    moves: int,
) -> tuple[Slope, float, float]:
    """Hamiltonian Monte Carlo (Neal, 2011) on N(u; 0, I) · exp(log_tilt).

    The mass matrix is the chains' mean of ∇log p ∇log pᵀ, which equals the mean curvature. Unlike
    their covariance, it describes the width of a mode and not the distance between modes. Where
    it is no more than the prior's, the prior's motion is an exact rotation (Beskos and others,
    2011), so the step need not shrink with the number of inputs. The mass and the step adapt to
    the chains that they move, so use these to learn a shape, not an integral.

    Returns:
        The moved chains, the adapted step, and the share of moves that were accepted.
    """
    u = held.chains.u
    count, dim = u.shape
    log_density, gradient = held.under(log_tilt)
    axes, width = _stiff_directions(u, gradient)

    def split(vectors: Tensor) -> tuple[Tensor, Tensor]:
        along = vectors @ axes
        return along, vectors.addmm(along, axes.T, alpha=-1)

    acceptance = 0.0
    for move in range(moves):
        if move:
            log_density, gradient = held.under(log_tilt)
        noise = standard_normal(generator, (count, dim + 1), u.device)
        size = (step * (_STEP_SPREAD * noise[:, :1]).exp()).clamp(max=_PATH)
        energy = 0.5 * noise[:, 1:].square().sum(1) - log_density
        (along, across), (speed, drift) = split(held.chains.u), split(noise[:, 1:])
        offered, leaps = held, min(math.ceil(_PATH / step), _MOST_LEAPS)
        for leap in range(leaps + 1):
            force, pull = split(gradient)
            kick = size if 0 < leap < leaps else size / 2
            speed, drift = speed.addcmul(kick, force * width), drift.addcmul(kick, pull + across)
            if leap < leaps:
                along, cos, sin = along.addcmul(size, speed * width), size.cos(), size.sin()
                across, drift = (
                    (cos * across).addcmul(sin, drift),
                    (cos * drift).addcmul(-sin, across),
                )
            if leap < leaps - 1:
                gradient = _force(across.addmm(along, axes.T), evaluate, log_tilt)
            elif leap < leaps:
                offered = slope_at(across.addmm(along, axes.T), evaluate)
                log_density, gradient = offered.under(log_tilt)
        kinetic = 0.5 * (speed.square().sum(1) + drift.square().sum(1))
        log_ratio = energy + log_density - kinetic
        uniform = torch.rand(count, generator=generator, dtype=u.dtype, device=u.device)
        accepted = uniform.log() < log_ratio
        held = held.replaced(accepted, offered)
        acceptance = float(accepted.double().mean())
        step = min(step * math.exp(1.5 * (acceptance - _ACCEPTANCE)), _PATH / 1.5)
    return held, step, acceptance


def _stiff_directions(u: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal axes along which the target is narrower than the prior, and its widths there.

    They are sought only where the tilt has a slope. Elsewhere a family of resampled chains would
    pass for a narrow direction, and be held there.
    """
    strength, tilted = gradient_moments(gradient + u)
    tilted = tilted[:, strength > _STIFF / 2]
    if not tilted.shape[1]:
        return tilted, strength[:0]
    curvature, turn = gradient_moments(gradient @ tilted)
    return tilted @ turn[:, curvature > _STIFF], curvature[curvature > _STIFF].rsqrt()
