"""Hamiltonian moves, batched over chains, for targets whose gradient is free."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import Evaluate, LogTilt, standard_normal

_ACCEPTANCE = 0.7  # near the best for leapfrog steps (Beskos and others, 2013)
_PATH = 1.2  # in standard deviations; a quarter turn, π/2, would forget the start
_MOST_LEAPS = 8
_STEP_SPREAD = 0.7  # in log: chains in narrow places need shorter steps than the others
_STIFF = 2.0  # times the prior's curvature; the prior's own steps do for less
_TYPICAL_SHARE = 0.9  # steeper gradients than this share's do not steepen the metric


class Slope(NamedTuple):
    """Chains, with the log density of their target and its gradient."""

    chains: Chains
    log_density: Tensor
    gradient: Tensor


def slope_at(u: Tensor, evaluate: Evaluate, log_tilt: LogTilt) -> Slope:
    """Differentiates log N(u; 0, I) + log_tilt."""
    with torch.enable_grad():
        u = u.detach().requires_grad_()
        values = evaluate(u)
        tilt = log_tilt(values.score, values.log_likelihood)
        gradient = None
        if tilt.requires_grad:
            (gradient,) = torch.autograd.grad(tilt.sum(), u, allow_unused=True)
    u = u.detach()
    chains = Chains(u, values.score.detach(), values.log_likelihood.detach())
    gradient = -u if gradient is None else gradient.nan_to_num(0.0, 0.0, 0.0) - u
    return Slope(chains, tilt.detach() - 0.5 * u.square().sum(1), gradient)


def gradient_moments(gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of the mean of g gᵀ, with outlying g cut back."""
    length = gradient.norm(dim=1, keepdim=True)
    gradient = gradient * (2 * length.quantile(_TYPICAL_SHARE) / length.clamp(min=1e-300)).clamp(
        max=1
    )
    return torch.linalg.eigh(gradient.T @ gradient / len(gradient))


def hamiltonian(
    generator: torch.Generator,
    u: Tensor,
    evaluate: Evaluate,
    log_tilt: LogTilt,
    step: float,
    moves: int,
) -> tuple[Chains, float, float]:
    """Hamiltonian Monte Carlo (Neal, 2011) on N(u; 0, I) · exp(log_tilt).

    The mass matrix is the chains' mean of ∇log p ∇log pᵀ, which equals the mean curvature. Unlike
    their covariance, it describes the width of a mode and not the distance between modes. Where
    it is no more than the prior's, the prior's motion is an exact rotation (Beskos and others,
    2011), so the step need not shrink with the number of inputs. The mass and the step adapt to
    the chains that they move, so use these to learn a shape, not an integral.

    Returns:
        The moved chains, the adapted step, and the share of moves that were accepted.
    """
    count, dim = u.shape
    held = slope_at(u, evaluate, log_tilt)
    axes, width = _stiff_directions(held)

    def split(vectors: Tensor) -> tuple[Tensor, Tensor]:
        along = vectors @ axes
        return along, vectors.addmm(along, axes.T, alpha=-1)

    acceptance = 0.0
    for _ in range(moves):
        noise = standard_normal(generator, (count, dim + 1), u.device)
        size = (step * (_STEP_SPREAD * noise[:, :1]).exp()).clamp(max=_PATH)
        energy = 0.5 * noise[:, 1:].square().sum(1) - held.log_density
        (along, across), (speed, drift) = split(held.chains.u), split(noise[:, 1:])
        offered, leaps = held, min(math.ceil(_PATH / step), _MOST_LEAPS)
        for leap in range(leaps + 1):
            force, pull = split(offered.gradient)
            kick = size if 0 < leap < leaps else size / 2
            speed, drift = speed.addcmul(kick, force * width), drift.addcmul(kick, pull + across)
            if leap < leaps:
                along, cos, sin = along.addcmul(size, speed * width), size.cos(), size.sin()
                across, drift = (
                    (cos * across).addcmul(sin, drift),
                    (cos * drift).addcmul(-sin, across),
                )
                offered = slope_at(across.addmm(along, axes.T), evaluate, log_tilt)
        kinetic = 0.5 * (speed.square().sum(1) + drift.square().sum(1))
        log_ratio = energy + offered.log_density - kinetic
        uniform = torch.rand(count, generator=generator, dtype=u.dtype, device=u.device)
        accepted = uniform.log() < log_ratio
        held = Slope(
            held.chains.replaced(accepted, offered.chains),
            torch.where(accepted, offered.log_density, held.log_density),
            torch.where(accepted[:, None], offered.gradient, held.gradient),
        )
        acceptance = float(accepted.double().mean())
        step = min(step * math.exp(1.5 * (acceptance - _ACCEPTANCE)), _PATH / 1.5)
    return held.chains, step, acceptance


def _stiff_directions(slope: Slope) -> tuple[Tensor, Tensor]:
    """Orthonormal axes along which the target is narrower than the prior, and its widths there.

    They are sought only where the tilt has a slope. Elsewhere a family of resampled chains would
    pass for a narrow direction, and be held there.
    """
    strength, tilted = gradient_moments(slope.gradient + slope.chains.u)
    tilted = tilted[:, strength > _STIFF / 2]
    if not tilted.shape[1]:
        return tilted, strength[:0]
    curvature, turn = gradient_moments(slope.gradient @ tilted)
    return tilted @ turn[:, curvature > _STIFF], curvature[curvature > _STIFF].rsqrt()
