"""The Gaussian process's covariance, with its gradients written out, which halves their cost.

Its settings are the logarithms of six variances, and then of a length for each input.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

TERMS = 6  # Matérn, linear, squares, products, skews and noise
JITTER = 1e-12  # of the largest variance; keeps Cholesky's factor alive for exact polynomials
_FIRST_LOG_VARIANCES = (-1.0, 0.0, -4.0, -4.0, -4.0, -7.0)  # mostly smooth, and close to noiseless
_LOG_VARIANCE_RANGE = (-24.0, 8.0)
_LOG_VARIANCE_SPREADS = (1.5, 4.0)  # of the prior, above and below those
_LOG_LENGTH_RANGE = (-2.0, 7.0)
_DIRECTIONS, _EMPHASIS = 6, 1.5  # their number, and the first's length; the lengths adapt to both
_LEVEL_VARIANCE = 30.0  # of the constant term, for slopes of order one


class Shape(NamedTuple):
    """All that a kernel has learned.

    Attributes:
        directions: (d, r) in which the function bends. The kernel sees u along each as one more
            input, which lets it turn toward the few that matter.
    """

    settings: Tensor
    directions: Tensor

    @classmethod
    def first(cls, inputs: int, device: torch.device) -> "Shape":
        directions = torch.zeros(
            inputs, min(inputs, _DIRECTIONS), dtype=torch.float64, device=device
        )
        dim = sum(directions.shape)
        settings = [*_FIRST_LOG_VARIANCES, *[_typical_log_length(dim)] * dim]
        return cls(directions.new_tensor(settings), directions)

    def turned(self, spread: Tensor) -> "Shape":
        """Toward the leading axes of the gradients' covariance (Radhakrishnan and others, 2024)."""
        strength, axes = (
            x.flip(-1)[..., : self.directions.shape[1]] for x in torch.linalg.eigh(spread)
        )
        share = (strength / strength[0]).nan_to_num(0.0).clamp(0, 1)
        return self._replace(directions=_EMPHASIS * axes * share**0.25)

    def widened(self, u: Tensor) -> Tensor:
        return torch.cat([u, u @ self.directions], 1)


def ranges(dim: int) -> list[tuple[float, float]]:
    """Of each setting. The linear term's variance is 1, which gives the latent values a unit."""
    variances = [(0.0, 0.0) if term == 1 else _LOG_VARIANCE_RANGE for term in range(TERMS)]
    return variances + [_LOG_LENGTH_RANGE] * dim


def penalty(settings: Tensor) -> tuple[float, Tensor]:
    """The settings' negative log prior, and its gradient.

    Lengths stay near one another and near the typical one. A variance may fall more freely than
    it may rise, but not so far that the calls could never bring it back.
    """
    change, length = settings[:TERMS] - settings.new_tensor(_FIRST_LOG_VARIANCES), settings[TERMS:]
    pull = change / torch.where(change > 0, *_LOG_VARIANCE_SPREADS).to(change) ** 2
    apart, off = length - length.mean(), float(length.mean()) - _typical_log_length(len(length))
    value = float(change @ pull) / 2 + float(apart @ apart) / 4 + off**2 / 2
    return value, torch.cat([pull, apart / 2 + off / len(length)])


def _typical_log_length(dim: int) -> float:
    """Distances grow with the root of the dimension (Hvarfner, Hellsten and Nardi, 2024)."""
    return math.log(3 * math.sqrt(dim))


def root_of(covariance: Tensor) -> Tensor:
    """Cholesky's factor, with more jitter if rounding calls for it."""
    jitter = JITTER
    while (factor := torch.linalg.cholesky_ex(covariance)).info:
        jitter *= 100
        covariance = covariance + (jitter * covariance.diagonal()).diag()
        if not covariance.isfinite().all():
            raise ValueError("the Gaussian process was given values that are not finite")
    return factor.L


class Block(NamedTuple):
    """The covariance of some points with the kernel's own, and what its gradient needs."""

    covariance: Tensor
    own: Tensor
    z: Tensor
    inner: Tensor
    matern: Tensor
    slope: Tensor  # of the Matérn term in the squared distance, times −6


class Kernel:
    """The covariance between fixed points (n, d) and any others, for fixed settings."""

    def __init__(self, points: Tensor, settings: Tensor) -> None:
        self.points, self.settings, dim = points, settings, points.shape[1]
        self.variance = settings[:TERMS].exp().tolist()
        self._stretch = math.sqrt(5) * (-settings[TERMS:]).exp()
        variances = points.new_tensor([self.variance[term] / dim for term in (1, 2, 4)])
        self._trend_variance = variances.repeat_interleave(dim)
        self._z, self._trend = points * self._stretch, _trend(points) * self._trend_variance
        self._square = self._z.square().sum(1)

    def at(self, u: Tensor) -> Block:
        """For points u (c, d), matrices (c, n)."""
        z, trend = u * self._stretch, _trend(u)
        inner, length = z @ self._z.T, z.square().sum(1)
        square = torch.add(self._square, inner, alpha=-2).add_(length[:, None]).clamp_(0, 1e4)
        distance = square.sqrt()
        decay = distance.neg().exp_()
        slope = distance.add_(1).mul_(decay)
        matern = torch.addcmul(slope, square, decay, value=1 / 3, out=square)
        covariance = torch.addmm(matern, trend, self._trend.T, beta=self.variance[0], out=decay)
        covariance.addcmul_(inner, inner, value=self.variance[3]).add_(_LEVEL_VARIANCE)
        own = trend.square() @ self._trend_variance + self.variance[3] * length.square()
        return Block(covariance, own + self.variance[0] + _LEVEL_VARIANCE, z, inner, matern, slope)

    def among(self, weight: Tensor) -> Block:
        """Of the points themselves, with noise that is inverse to their weight."""
        block = self.at(self.points)
        block.covariance.diagonal().add_(self.variance[-1] / weight + JITTER * block.own)
        return block

    def toward_settings(self, block: Block, pull: Tensor, weight: Tensor) -> Tensor:
        """The gradient of Σ pull · covariance, for `among` and a symmetric `pull`."""
        flat, curved = pull.flatten(), pull * block.inner
        trend = ((pull @ self._trend) * self._trend).sum(0) / self._trend_variance
        linear, squares, skews = trend.view(3, -1).sum(1)
        matern = self.variance[0] * (flat @ block.matern.flatten())
        products = self.variance[3] * (curved.flatten() @ block.inner.flatten())
        noise = self.variance[-1] * (pull.diagonal() / weight).sum()
        lengths = -2 * (self._toward_z(block, pull) * block.z).sum(0)
        return torch.cat([torch.stack([matern, linear, squares, products, skews, noise]), lengths])

    def toward_points(self, block: Block, pull: Tensor, u: Tensor) -> Tensor:
        """The gradient in u of Σ pull · covariance."""
        linear, squares, skews = (pull @ self._trend).chunk(3, dim=1)
        root = (1 + u.square()).sqrt()
        trend = linear + 2 * u * squares + (2 * root - 1 / root) * skews
        return trend.addcmul_(self._toward_z(block, pull), self._stretch)

    def _toward_z(self, block: Block, pull: Tensor) -> Tensor:
        along, third = pull * block.slope, self.variance[0] / 3
        away = along.sum(1, keepdim=True) * block.z
        along.mul_(third).addcmul_(pull, block.inner, value=2 * self.variance[3])
        return away.addmm_(along, self._z, beta=-third)

    def mean(self, u: Tensor, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """covariance @ coefficients, which has a gradient in u; the covariance; and u's own."""
        return _Mean.apply(u, self, coefficients)


class _Mean(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, kernel: Kernel, coefficients: Tensor) -> tuple[Tensor, ...]:
        block = kernel.at(u)
        ctx.kernel, ctx.block = kernel, block._replace(covariance=u[:0], own=u[:0], matern=u[:0])
        ctx.save_for_backward(u, coefficients)
        ctx.mark_non_differentiable(block.covariance, block.own)
        ctx.set_materialize_grads(False)
        return block.covariance @ coefficients, block.covariance, block.own

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, None, None]:
        u, coefficients = ctx.saved_tensors
        if gradients[0] is None:
            return None, None, None
        return ctx.kernel.toward_points(ctx.block, gradients[0] @ coefficients.T, u), None, None


def _trend(u: Tensor) -> Tensor:
    """The separable features. With the square, the last follows the tail of a skewed input."""
    square = u.square()
    return torch.cat([u, square, u * (1 + square).sqrt()], dim=1)
