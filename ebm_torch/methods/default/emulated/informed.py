"""Proposals fitted to many chains whose target has a gradient. Elsewhere they keep the prior."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.proposals.clustering import fit_clusters
from ebm_torch.proposals.mixture import Frame, Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.hamiltonian import gradient_moments
from ebm_torch.sampling.sums import running_sum

_NEGLECTED = 0.02  # the eigenvalues left out may add up to this; the KL lost is half as much
_FRAME_RANK, _PART_RANK = 64, 14  # directions with a covariance of their own, overall and by part
_MOST_PARTS = 48
_POINTS_PER_NUMBER = 4  # chains for each number that is fitted
_EM_STEPS = 12
_SHARE_POWER = 0.8  # light parts stand at the edges, where a proposal must rather give too much
_COPIES = ((0.75, 0.3), (0.2, 2.0), (0.05, 6.0))  # a share, and by how much it is wider


def informed_frame(u: Tensor, gradient: Tensor) -> Frame:
    """A Gaussian for the points, in the directions in which their target departs from the prior.

    Those are the leading eigenvectors of E[∇log tilt ∇log tiltᵀ] (Zahm and others, 2022).
    """
    axes = _informed(gradient + u, _FRAME_RANK)
    inside = (u @ axes).T.cov().reshape(axes.shape[1], -1)
    centre, (dim, rank) = axes @ (u.mean(0) @ axes), axes.shape
    # If there are too many such directions, as on a shell, the others share one variance.
    rest = 1.0
    if rank == _FRAME_RANK < dim:
        rest = float((u - u @ axes @ axes.T).square().sum(1).mean()) / (dim - rank)
    covariance = rest * torch.ones_like(centre).diag() + axes @ (inside @ axes.T - rest * axes.T)
    return Frame.of(centre, covariance)


def fit_informed(u: Tensor, gradient: Tensor, frame: Frame) -> Proposal:
    """A mixture with full covariances where the target departs from `frame`, and heavy tails.

    Args:
        u, gradient: Equally weighted points, and the gradient of their log density.
    """
    z = frame.whiten(u)
    axes = _informed(gradient @ frame.root + z, _PART_RANK)
    rank = axes.shape[1]
    parts = min(max(len(u) // (_POINTS_PER_NUMBER * rank * (rank + 3) // 2 + 200), 1), _MOST_PARTS)
    clusters = fit_clusters(z @ axes, torch.full_like(z[:, 0], 1 / len(z)), parts, _EM_STEPS)
    stretch, turn = torch.linalg.eigh(clusters.covariance)
    basis, mean = axes @ turn, clusters.mean @ axes.T
    share = (_SHARE_POWER * clusters.share.log()).softmax(0)
    mixture = Mixture(share, mean, torch.ones_like(mean), basis, stretch, basis[:, :, 0], frame)
    copies = (replace(mixture, stretch=stretch * (1 + w / math.sqrt(rank))) for _, w in _COPIES)
    return Proposal(tuple(share for share, _ in _COPIES), tuple(copies))


def tangent_planes(u: Tensor, normal: Tensor, frame: Frame | None) -> Proposal:
    """A part for each point, at the foot of the plane through it with the given normal.

    For a union of many half spaces this is close to Au and Beck's (2001) mixture.
    """
    z, normal = (u, normal) if frame is None else (frame.whiten(u), normal @ frame.root)
    normal = torch.nn.functional.normalize(normal, dim=1, eps=1e-300)
    feet = (z * normal).sum(1, keepdim=True) * normal
    return Proposal.of(Mixture.around(feet if frame is None else frame.colour(feet), frame))


def best_shares(log_density: Tensor, weight: Tensor) -> Tensor:
    """The shares of fixed proposals (rows) under which the weighted points are likeliest."""
    density = log_density.softmax(0)
    share = torch.full_like(density[:, 0], 1 / len(density))
    for _ in range(2 * _EM_STEPS):
        share = share * (density @ (weight / (share @ density)))
        share = share.clamp(min=1e-12)
    return share


def _informed(gradient: Tensor, most: int) -> Tensor:
    strength, axes = gradient_moments(gradient)
    return axes[:, -min(max(int((running_sum(strength) > _NEGLECTED).sum()), 1), most) :]
