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
    their covariance, it describes the width of a mode and not the distance between modes. It and
    the step adapt to the chains that they move, so use these to learn a shape, not an integral.

    Returns:
        The moved chains, the adapted step, and the share of moves that were accepted.
    """
    count, dim = u.shape
    held = slope_at(u, evaluate, log_tilt)
    curvature, axes = gradient_moments(held.gradient)
    # Marchenko and Pastur's edge: what lies below could be the prior's curvature and noise.
    stiff = curvature > 1.5 * (1 + math.sqrt(dim / count)) ** 2
    axes, shrink = axes[:, stiff], curvature[stiff].rsqrt() - 1

    def scaled(vectors: Tensor) -> Tensor:
        return vectors.addmm(vectors @ axes * shrink, axes.T) if len(shrink) else vectors

    acceptance = 0.0
    for _ in range(moves):
        noise = standard_normal(generator, (count, dim + 1), u.device)
        size, momentum = step * (_STEP_SPREAD * noise[:, :1]).exp(), noise[:, 1:]
        energy = 0.5 * momentum.square().sum(1) - held.log_density
        offered, force = held, scaled(held.gradient)
        for _ in range(min(math.ceil(_PATH / step), _MOST_LEAPS)):
            momentum = momentum.addcmul(size, force, value=0.5)
            offered = slope_at(offered.chains.u.addcmul(size, scaled(momentum)), evaluate, log_tilt)
            force = scaled(offered.gradient)
            momentum = momentum.addcmul(size, force, value=0.5)
        log_ratio = energy + offered.log_density - 0.5 * momentum.square().sum(1)
        uniform = torch.rand(count, generator=generator, dtype=u.dtype, device=u.device)
        accepted = uniform.log() < log_ratio
        held = Slope(
            held.chains.replaced(accepted, offered.chains),
            torch.where(accepted, offered.log_density, held.log_density),
            torch.where(accepted[:, None], offered.gradient, held.gradient),
        )
        acceptance = float(accepted.double().mean())
        step = min(step * math.exp(1.5 * (acceptance - _ACCEPTANCE)), 1.0)
    return held.chains, step, acceptance
