"""Arithmetic on importance weights, which are kept as logarithms."""

import math

import torch
from torch import Tensor

from ebm_torch.sampling.sums import running_sum

_MOST_ELEMENTS = 2**22  # in a temporary array
_NEGLIGIBLE = 1e-9  # of the heaviest weight


def effective_size(log_weight: Tensor) -> Tensor:
    """Kish's effective sample size (Σw)² / Σw² along the last axis; 0 if every weight is 0."""
    log_size = 2 * log_weight.logsumexp(-1) - (2 * log_weight).logsumexp(-1)
    return log_size.exp().nan_to_num(nan=0.0)


def effective_count(weight: Tensor) -> Tensor:
    """`effective_size` for plain weights that add up to 1."""
    return weight.square().sum(-1).reciprocal()


def resample(log_weight: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Systematic resampling (Kitagawa, 1996): `count` ascending indices, drawn by weight.

    Index i turns up count · wᵢ / Σw times, rounded up or down at random.
    """
    weight = log_weight.softmax(0)
    rows = weight.nonzero()[:, 0]
    total = running_sum(weight[rows])
    offset = torch.rand(1, generator=generator, dtype=total.dtype, device=total.device)
    ticks = (torch.arange(count, device=total.device) + offset) * (total[-1] / count)
    return rows[torch.searchsorted(total[:-1], ticks)]


def flatten(log_weight: Tensor, count: int = 3) -> Tensor:
    """Cap the weights at the `count`-th largest, so that no few points decide a fit."""
    count = min(count, int(log_weight.isfinite().sum()))
    if count < 2:
        return log_weight
    return log_weight.clamp(max=log_weight.topk(count, sorted=False).values.min())


def pinned(log_weight: Tensor, chosen: Tensor, total: float) -> Tensor:
    """The log weights, scaled so that the chosen points have `total` and the others the rest."""

    def part(rows: Tensor, mass: float) -> Tensor:
        within = log_weight.masked_fill(~rows, -math.inf).log_softmax(0)
        within = within + (math.log(mass) if mass > 0 else -math.inf)
        return within.nan_to_num(nan=-math.inf, neginf=-math.inf)

    return torch.where(chosen, part(chosen, total), part(~chosen, 1 - total))


def thin(log_weight: Tensor, size: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Indices and normalised weights of at most `size` distinct points that stand for them all.

    Heavy points are all kept. Light ones are kept by systematic sampling and made heavier.
    """
    weight = log_weight.softmax(0)
    chance = (size * weight).clamp(max=1)
    offset = torch.rand(1, generator=generator, dtype=weight.dtype, device=weight.device)
    ticks = (running_sum(chance) + offset).floor()
    kept = (ticks.diff(prepend=ticks.new_zeros(1)) > 0).nonzero()[:, 0]
    weight = weight[kept].clamp(min=1 / size)
    return kept, weight / weight.sum()


def covariances(points: Tensor, weight: Tensor) -> Tensor:
    """The covariance matrix of `points` under each row of normalised weights."""
    if len(weight) * points.numel() <= _MOST_ELEMENTS:
        centred = (points - (weight @ points)[:, None, :]) * weight.sqrt()[:, :, None]
        return centred.mT @ centred
    matrices = []
    for row in weight:
        kept = (row > _NEGLIGIBLE * row.max()).nonzero()[:, 0]
        centred = points[kept].sub_(row @ points).mul_(row[kept, None].sqrt())
        matrices.append(centred.T @ centred)
    return torch.stack(matrices)
