"""The Gaussian process's covariance. Its settings are the logs of variances, and then of lengths."""

import math

import torch
from torch import Tensor

TERMS = 6  # Matérn, linear, squares, products, skews and noise: each has a variance
JITTER = 1e-12  # of the largest variance; keeps Cholesky's factor alive for exact polynomials
_FIRST_LOG_VARIANCES = (-1.0, 0.0, -4.0, -4.0, -4.0, -7.0)  # mostly smooth, and close to noiseless
_LOG_VARIANCE_RANGE = (-24.0, 8.0)
_LOG_LENGTH_RANGE = (-2.0, 7.0)
_LEVEL_VARIANCE = 30.0  # of the constant term, for slopes of order one


def first_settings(dim: int, device: torch.device) -> Tensor:
    settings = [*_FIRST_LOG_VARIANCES, *[_typical_log_length(dim)] * dim]
    return torch.tensor(settings, dtype=torch.float64, device=device)


def ranges(dim: int) -> list[tuple[float, float]]:
    """Of each setting. The linear term's variance is 1, which gives the latent values a unit."""
    variances = [(0.0, 0.0) if term == 1 else _LOG_VARIANCE_RANGE for term in range(TERMS)]
    return variances + [_LOG_LENGTH_RANGE] * dim


def penalty(settings: Tensor) -> Tensor:
    """Lengths stay near one another, and near the typical one, unless the points say otherwise."""
    length = settings[TERMS:]
    mean = length.mean()
    return (length - mean).square().sum() / 4 + (mean - _typical_log_length(len(length))) ** 2 / 2


def _typical_log_length(dim: int) -> float:
    """Distances grow with the root of the dimension (Hvarfner, Hellsten and Nardi, 2024)."""
    return math.log(3 * math.sqrt(dim))


class _Matern(torch.autograd.Function):
    """(1 + r + r²/3) e^(−r) of the squared distance r², whose slope has no pole at r = 0."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, square: Tensor) -> Tensor:
        distance = square.clamp(min=0, max=1e4).sqrt_()
        decay = distance.neg().exp_()
        first = torch.addcmul(decay, distance, decay)
        ctx.save_for_backward(first)
        return torch.addcmul(first, square, decay, value=1 / 3)

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, *gradients: Tensor) -> Tensor:
        return (gradients[0] * ctx.saved_tensors[0]).mul_(-1 / 6)  # type: ignore[attr-defined]


def _features(u: Tensor, settings: Tensor) -> tuple[Tensor, Tensor]:
    """The scaled inputs, and the features whose products give the constant and separable terms."""
    spread = (settings[:TERMS] / 2).exp() / math.sqrt(u.shape[1])
    level = torch.full_like(u[:, :1], math.sqrt(_LEVEL_VARIANCE))
    square = u.square()
    skew = u * (1 + square).sqrt()  # with the square, this follows the tail of a skewed input
    trend = torch.cat([level, spread[1] * u, spread[2] * square, spread[4] * skew], dim=1)
    return u * (math.sqrt(5) * (-settings[TERMS:]).exp()), trend


def between(u: Tensor, v: Tensor, settings: Tensor) -> Tensor:
    (z, trend), (w, other_trend) = _features(u, settings), _features(v, settings)
    variance = settings[:TERMS].exp()
    inner = z @ w.T
    square = torch.add(z.square().sum(1, keepdim=True) + w.square().sum(1), inner, alpha=-2)
    curved = torch.addcmul(_Matern.apply(square) * variance[0], inner.square(), variance[3])
    return torch.addmm(curved, trend, other_trend.T)


def own_variance(u: Tensor, settings: Tensor) -> Tensor:
    (z, trend), variance = _features(u, settings), settings[:TERMS].exp()
    return variance[0] + variance[3] * z.square().sum(1).square() + trend.square().sum(1)


def covariance(u: Tensor, weight: Tensor, settings: Tensor) -> Tensor:
    return between(u, u, settings) + (settings[TERMS - 1].exp() / weight).diag()


def root_of(covariance: Tensor) -> Tensor:
    """Cholesky's factor, with as much jitter as rounding calls for."""
    jitter = (JITTER * covariance.diagonal()).diag()
    while (factor := torch.linalg.cholesky_ex(covariance + jitter)).info:
        jitter = 100 * jitter
        if not jitter.isfinite().all():
            raise ValueError("the Gaussian process was given values that are not finite")
    return factor.L
