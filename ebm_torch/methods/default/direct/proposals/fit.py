"""Fits a Gaussian mixture to weighted points, however few they are for their dimension."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ebm_torch.methods.default.direct.proposals.shrinkage import fit_gaussians, outlier_bound
from ebm_torch.proposals.clustering import find_clusters
from ebm_torch.proposals.mixture import SMALLEST_VARIANCE, Frame, Mixture
from ebm_torch.sampling.weights import covariances, effective_size, flatten, thin

_CLUSTER_DIMENSIONS = 12  # with more inputs, modes are sought in a subspace
_MATRIX_ELEMENTS = 2**23  # over all parts, each of which takes a dozen matrices to fit
_EQUAL_SHARE = 0.15  # split evenly between the parts, so that small modes stay alive
_LEAST_POINTS, _POINTS_PER_INPUT = 2000, 30  # in a fit: sixty for each of the most parts
_LEAST_SHARE = 0.01  # of a large sample, so that fits go on improving with the budget
_EVEN_PER_INPUT, _LEAST_EVEN = 4, 20  # equal weights for a regression, whatever the true ones
_LEAST_CAPPED, _CAPPED_SHARE = 8, 1 / 30  # a mode keeps a part, and the bias stays small
_RIDGE, _MOST_RIDGE = 0.05, 0.5  # times (inputs / points)², and its limit: none with many points
_UNUSUAL = 0.3  # in log variance, or as a singular value; noise seldom reaches it
_NARROW_INTEREST = 0.1  # modes show as wide directions, so narrow ones count for less


@dataclass(frozen=True)
class Responses:
    """Values whose slope points toward the target, at points weighted to lie around it.

    A regression on values finds a direction far more exactly than a weighted mean does.
    """

    u: Tensor
    value: Tensor
    log_weight: Tensor


def fit_mixture(
    u: Tensor,
    log_weight: Tensor,
    responses: Responses,
    generator: torch.Generator,
    frame: Frame | None = None,
) -> Mixture:
    """A mixture close to the weighted points, and like `frame`'s Gaussian where they say little."""
    dim = u.shape[1]
    most = max(_LEAST_POINTS, _POINTS_PER_INPUT * dim, int(_LEAST_SHARE * len(u)))
    rows, weight = thin(capped(log_weight), most, generator)
    even = _EVEN_PER_INPUT * dim + _LEAST_EVEN
    response_rows, response_weight = thin(flatten(responses.log_weight, even), most, generator)
    z, response_z, value = u[rows], responses.u[response_rows], responses.value[response_rows]
    if frame is not None:
        z, response_z = frame.whiten(z), frame.whiten(response_z)

    def fit(mass: Tensor, response_mass: Tensor) -> Mixture:
        return fit_gaussians(z, mass, _axes(response_z, value, response_mass, mass @ z))

    whole = None
    view = torch.eye(dim, dtype=z.dtype, device=z.device)
    if dim > _CLUSTER_DIMENSIONS:
        whole = fit(weight[None], response_weight[None])
        view = _subspace(whole)
    clusters = find_clusters(z @ view, weight, max(_MATRIX_ELEMENTS // dim**2, 2))
    mass = clusters.membership(z @ view) * weight
    response_mass = clusters.membership(response_z @ view) * response_weight
    mixture = whole if whole is not None and len(clusters) == 1 else fit(mass, response_mass)
    share = (1 - _EQUAL_SHARE) * mixture.share + _EQUAL_SHARE / len(mixture.share)
    return replace(mixture, share=share, frame=frame)


def fit_in_subspace(
    u: Tensor,
    log_weight: Tensor,
    responses: Responses,
    generator: torch.Generator,
    frame: Frame | None,
    slopes: Tensor,
) -> Mixture:
    """A mixture that differs from `frame`'s Gaussian only within the span of some slopes (k, d).

    That span is an active subspace (Constantine, 2015), in which far fewer points give a fit.
    """
    span = torch.linalg.qr((slopes if frame is None else slopes @ frame.root).T).Q

    def project(points: Tensor) -> Tensor:
        return (points if frame is None else frame.whiten(points)) @ span

    small = fit_mixture(
        project(u), log_weight, replace(responses, u=project(responses.u)), generator
    )
    factor = small.scale[:, :, None] * small.basis
    covariance = factor * (small.stretch[:, None, :] - 1) @ factor.mT
    stretch, axes = torch.linalg.eigh(covariance + torch.diag_embed(small.scale.square()))
    mean, stretch = small.mean @ span.T, stretch.clamp(min=SMALLEST_VARIANCE)
    scale, axis = torch.ones_like(mean), small.axis @ span.T
    return Mixture(small.share, mean, scale, span @ axes, stretch, axis, frame)


def capped(log_weight: Tensor) -> Tensor:
    """The weights with the few largest cut down, so that they do not decide a fit alone.

    Their number grows with the root of the sample's size, as in truncated importance sampling
    (Ionides, 2008).
    """
    size = float(effective_size(log_weight))
    count = max(_LEAST_CAPPED, math.sqrt(len(log_weight)) / 4, _CAPPED_SHARE * size)
    return flatten(log_weight, round(count))


def _axes(z: Tensor, value: Tensor, mass: Tensor, mean: Tensor) -> Tensor:
    """Each part's direction of steepest ascent, or that of its mean if the slope is unsure."""
    dim = z.shape[1]
    weight = mass / mass.sum(1, keepdim=True).clamp(min=1e-300)
    size = weight.square().sum(1, keepdim=True).clamp(min=1e-12).reciprocal()
    moments = covariances(torch.cat([z, value[:, None]], dim=1), weight)
    gram, cross, total = moments[:, :-1, :-1], moments[:, :-1, -1], moments[:, -1, -1:]
    ridge = 1e-10 + (_RIDGE * (dim / size).square()).clamp(max=_MOST_RIDGE)
    inverse = torch.linalg.inv(gram + torch.diag_embed(ridge.expand_as(cross)))
    slope = (inverse @ cross[:, :, None])[:, :, 0]

    unexplained = (total - (slope * cross).sum(1, keepdim=True)).clamp(min=0)
    noise = unexplained / (size - dim).clamp(min=1) * inverse.diagonal(dim1=1, dim2=2)
    standing = slope.square() > outlier_bound(dim) * noise
    rest = (slope.square() * ~standing).sum(1, keepdim=True).clamp(min=1e-300)
    trust = (1 - (noise * ~standing).sum(1, keepdim=True) / rest).clamp(min=0)
    slope = torch.where(standing, slope, trust * slope)
    sure = slope.square().sum(1, keepdim=True) > 1e-12 + 0.5 * noise.sum(1, keepdim=True) * trust
    axis = torch.where(sure, slope, torch.nn.functional.normalize(mean, dim=1, eps=1e-300))
    axis[:, 0] += 1e-12  # a mean of exactly zero has no direction
    return axis / axis.norm(dim=1, keepdim=True)


def _subspace(whole: Mixture) -> Tensor:
    """Orthonormal directions in which the sample differs most from the frame's Gaussian."""
    scale, stretch = whole.scale[0], whole.stretch[0]
    log_variance = torch.cat([stretch.log(), 2 * (scale / scale.median()).log()])
    interest = torch.where(log_variance > 0, log_variance, -_NARROW_INTEREST * log_variance)
    count = min(int((log_variance.abs() > _UNUSUAL).sum()), _CLUSTER_DIMENSIONS - 1)
    chosen = (interest * (log_variance.abs() > _UNUSUAL)).topk(count).indices
    identity = torch.ones_like(scale).diag()
    directions = torch.cat([whole.basis[0], identity], dim=1)[:, chosen]
    span, strength, _ = torch.linalg.svd(
        torch.cat([whole.axis.T, directions], dim=1), full_matrices=False
    )
    return span[:, strength > _UNUSUAL]
