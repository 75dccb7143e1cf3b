"""Gaussians fitted to few points in many dimensions: what could be noise is left as the prior."""

import math

import torch
from torch import Tensor

from ebm_torch.proposals.mixture import SMALLEST_VARIANCE, Mixture
from ebm_torch.sampling.weights import covariances, effective_count

_SMALLEST_SCALE = 1e-2  # narrower directions go to the low-rank term, which rounds better
_FEW_POINTS = 3  # a variance from n points grows by this over n, and borrows exp((1 − n) / this)
_LEAST_ROOM = 0.05  # a coordinate that lies less across the axis says nothing of the spread there
_LOG_VARIANCE_NOISE = 2.5  # over n: 2 for equal weights, and a little more for unequal ones
_HEAVY_EDGE = 1.5  # times d · weight, which is what one point adds to an eigenvalue, for a margin


def fit_gaussians(z: Tensor, mass: Tensor, axis: Tensor) -> Mixture:
    """One part for each row of `mass`, a (parts, n) matrix of weights on the points `z`.

    The mean and variance along a part's `axis` are taken from the sample. Everything else starts
    from zero mean and one pooled variance, and moves only as far as the evidence exceeds its noise.
    """
    share = mass.sum(1)
    weight = mass / share[:, None]
    size = effective_count(weight)[:, None]
    mean = weight @ z
    scatter = covariances(z, weight) * (size / (size - 1).clamp(min=0.5))[:, :, None]

    along = (axis[:, None, :] @ scatter @ axis[:, :, None])[:, 0]
    scale = _scale_across(scatter, axis, along, size)
    # Few points understate a variance, and too narrow a proposal costs more than too wide a one.
    along = (along * (1 + _FEW_POINTS / size) + torch.exp((1 - size) / _FEW_POINTS)).clamp(
        min=SMALLEST_VARIANCE
    )
    # A root of the simple covariance: `along` on the axis, and the diagonal across it.
    unit = torch.nn.functional.normalize(scale * axis, dim=1)
    root = torch.diag_embed(scale) + _outer(axis * along.sqrt() - scale * unit, unit)

    inverse_root = torch.linalg.inv(root)
    variances, directions = torch.linalg.eigh(inverse_root @ scatter @ inverse_root.mT)
    stretch = _shrink_spectrum(variances, size, weight.amax(1, keepdim=True))
    factor = root @ directions
    covariance = factor * stretch[:, None, :] @ factor.mT

    # Directions of unusual width keep their mean: a small shift matters in a narrow one.
    on_axis = (mean * axis).sum(1, keepdim=True) * axis
    offset = (directions.mT @ (inverse_root @ (mean - on_axis)[:, :, None]))[:, :, 0]
    plain = stretch == 1
    rest = (factor @ (offset * plain)[:, :, None])[:, :, 0]
    noise = rest - _shrink_mean(rest / scale, size, plain.sum(1, keepdim=True)) * scale
    noise = noise - (noise * axis).sum(1, keepdim=True) * axis
    dropped = (directions.mT @ (inverse_root @ noise[:, :, None]))[:, :, 0] * plain
    mean = mean - (factor @ dropped[:, :, None])[:, :, 0]
    return Mixture.from_covariances(share / share.sum(), mean, covariance, scale, axis)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[:, :, None] * right[:, None, :]


def _scale_across(scatter: Tensor, axis: Tensor, along: Tensor, size: Tensor) -> Tensor:
    """Each coordinate's standard deviation across the axis, shrunk toward a common value."""
    dim = axis.shape[1]
    room = (1 - axis.square()).clamp(min=0)  # how much of a coordinate lies across the axis
    mixed = (scatter @ axis[:, :, None])[:, :, 0]
    spread = scatter.diagonal(dim1=1, dim2=2) - 2 * axis * mixed + axis.square() * along
    borrowed = torch.exp((1 - size) / _FEW_POINTS)
    log_variance = (spread.clamp(min=0) / room.clamp(min=1e-6) + borrowed + 1e-12).log()
    # The median keeps a few narrow or wide coordinates from moving all the others.
    log_variance = torch.where(room > _LEAST_ROOM, log_variance, math.nan)
    typical = log_variance.nanquantile(0.5, 1, True, interpolation="lower").nan_to_num(nan=0.0)
    departure = (log_variance - typical).nan_to_num(nan=0.0)
    noise = _LOG_VARIANCE_NOISE / size
    usual = (departure.square() < noise * outlier_bound(dim)) * room
    common = ((usual * departure.exp()).sum(1, keepdim=True) + 1e-9) / (
        usual.sum(1, keepdim=True) + 1e-9
    )
    common = common.log() + typical
    departure = (log_variance - common).nan_to_num(nan=0.0)
    level_noise = noise / usual.sum(1, keepdim=True).clamp(min=1)
    common = common * (1 - 2 * level_noise / common.square().clamp(min=1e-100)).clamp(min=0)
    departure = _shrink_mean(departure, noise.reciprocal(), dim)
    return (0.5 * (common + departure)).exp().clamp(min=_SMALLEST_SCALE)


def outlier_bound(dim: int) -> float:
    """A squared normal score that the largest of `dim` noise terms seldom exceeds."""
    return 2 * math.log(dim) + 4


def _shrink_mean(values: Tensor, size: Tensor, free: Tensor | int) -> Tensor:
    """Keeps entries that stand out from noise of variance 1/size; James–Stein for the others."""
    outlying = values.square() * size > outlier_bound(values.shape[1])
    count = (free - outlying.sum(1, keepdim=True)).clamp(min=1)
    energy = (values.square() * ~outlying).sum(1, keepdim=True) * size
    trust = (1 - (count + (2 * count).sqrt()) / energy.clamp(min=1e-100)).clamp(min=0)
    return torch.where(outlying, values, values * trust)


def _shrink_spectrum(variances: Tensor, size: Tensor, heaviest: Tensor) -> Tensor:
    """Sets eigenvalues within the Marchenko–Pastur bulk to 1 and debiases those outside it.

    The formulas are those of the spiked covariance model (Donoho, Gavish and Johnstone, 2018).
    """
    dim = variances.shape[1]
    ratio = dim / size
    reach = ratio.sqrt() + 1 / size.sqrt()
    # Unequal weights stretch the upper edge: one heavy point makes a direction look wide.
    upper = torch.maximum((1 + reach).square(), 1 + ratio + _HEAVY_EDGE * dim * heaviest)
    outside = (variances > upper) | (variances < (1 - reach).clamp(min=0).square() - 1e-12)
    half = (variances + 1 - ratio) / 2
    gap = (half.square() - variances).clamp(min=0).sqrt()
    spike = torch.where(variances > 1, half + gap, variances / (half + gap))
    alignment = (1 - ratio / (spike - 1).square()) / (1 + ratio / (spike - 1))
    shrunk = (1 + alignment * (spike - 1)).clamp(min=SMALLEST_VARIANCE)
    return torch.where(outside, shrunk, 1.0)
