"""The Gaussian process's covariance, with its gradients written out, which halves their cost.

Its settings are the logarithms of six variances, and then of a length for each input.
"""

import math
from functools import cached_property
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
_LOG_TWO = math.log(2)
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
    """The terms between c points and the kernel's own n that do not separate, as (c, n)."""

    z: Tensor
    inner: Tensor
    matern: Tensor
    slope: Tensor  # of the Matérn term in the squared distance, times −6
    curved: Tensor  # the Matérn term and the products, each with its variance


class Kernel:
    """The covariance between fixed points (n, d) and any others, for fixed settings."""

    def __init__(self, points: Tensor, settings: Tensor) -> None:
        self.points, self.settings, dim = points, settings, points.shape[1]
        self.variance = settings[:TERMS].exp().tolist()
        self._stretch = math.sqrt(5) * (-settings[TERMS:]).exp()
        self._separable = points.new_tensor([self.variance[term] for term in (1, 2, 4)])
        self._trend_variance = self._separable.repeat_interleave(dim) / dim
        self._z, self._zero = points * self._stretch, points.new_zeros(())
        self._square = self._z.square().sum(1)

    @cached_property
    def trend(self) -> Tensor:
        return _trend(self.points) * self._trend_variance

    def at(self, u: Tensor) -> Block:
        z = u * self._stretch
        inner, length = z @ self._z.T, z.square().sum(1, keepdim=True)
        square = torch.add(self._square, inner, alpha=-2).add_(length).clamp_(1e-30, 5e3)
        # On a CPU, rsqrt and exp2 take half as long as sqrt and exp.
        power = square.rsqrt()
        torch.addcmul(self._zero, power, square, value=-1 / _LOG_TWO, out=power)
        decay = power.exp2()
        slope = torch.addcmul(decay, power, decay, value=-_LOG_TWO, out=power)
        matern = torch.addcmul(slope, square, decay, value=1 / 3, out=square)
        curved = torch.mul(matern, self.variance[0], out=decay)
        return Block(z, inner, matern, slope, curved.addcmul_(inner, inner, value=self.variance[3]))

    def completed(self, u: Tensor, curved: Tensor) -> tuple[Tensor, Tensor]:
        """The whole covariance (c, n), made in the place of `curved`, and each point's variance."""
        trend, length = _trend(u), (u * self._stretch).square().sum(1)
        own = trend.square() @ self._trend_variance + self.variance[3] * length.square()
        covariance = curved.addmm_(trend, self.trend.T).add_(_LEVEL_VARIANCE)
        return covariance, own + self.variance[0] + _LEVEL_VARIANCE

    def among(self, weight: Tensor, separable: Tensor) -> tuple[Block, Tensor]:
        """The covariance of the points themselves, with noise that is inverse to their weight.

        Args:
            separable: The points' `separable_terms`, which no setting changes.
        """
        block = self.at(self.points)
        covariance = block.curved.add_(_LEVEL_VARIANCE)
        covariance.view(-1).addmv_(separable.T, self._separable)
        covariance.diagonal().mul_(1 + JITTER).add_(self.variance[-1] / weight)
        return block, covariance

    def toward_settings(
        self, block: Block, pull: Tensor, weight: Tensor, separable: Tensor
    ) -> Tensor:
        """The gradient of Σ pull · covariance, for `among` and a symmetric `pull`."""
        linear, squares, skews = self._separable * (separable @ pull.flatten())
        matern = self.variance[0] * (pull.flatten() @ block.matern.flatten())
        products = self.variance[3] * ((pull * block.inner).flatten() @ block.inner.flatten())
        noise = self.variance[-1] * (pull.diagonal() / weight).sum()
        lengths = -2 * (self._toward_z(block, pull) * block.z).sum(0)
        return torch.cat([torch.stack([matern, linear, squares, products, skews, noise]), lengths])

    def toward_points(self, block: Block, u: Tensor, pull: Tensor, on_trend: Tensor) -> Tensor:
        """The gradient in u of Σ pull · covariance, where `on_trend` is pull @ trend."""
        linear, squares, skews = on_trend.chunk(3, dim=-1)
        square = u.square()
        bend = (1 + square).rsqrt_().mul_(square.mul_(2).add_(1))
        trend = torch.addcmul(linear, u, squares, value=2).addcmul_(bend, skews)
        return trend.addcmul_(self._toward_z(block, pull), self._stretch)

    def _toward_z(self, block: Block, pull: Tensor) -> Tensor:
        along, third = pull * block.slope, self.variance[0] / 3
        away = along.sum(1, keepdim=True) * block.z
        along.mul_(third).addcmul_(pull, block.inner, value=2 * self.variance[3])
        return away.addmm_(along, self._z, beta=-third)


class Mean:
    """covariance @ coefficients as a function of u, with the separable terms summed beforehand.

    The other terms take most of the time, and are worked out in `dtype`.
    """

    def __init__(self, kernel: Kernel, coefficients: Tensor, dtype: torch.dtype) -> None:
        self.kernel, self.coefficients = kernel, coefficients
        self.trend = kernel.trend.T @ coefficients
        self.level = _LEVEL_VARIANCE * coefficients.sum(0)
        self.curved_kernel = Kernel(kernel.points.to(dtype), kernel.settings.to(dtype))
        self.curved_coefficients = coefficients.to(dtype)

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The values, which have a gradient, and the `curved` block."""
        return _Mean.apply(u, self)


class _Mean(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, u: Tensor, mean: Mean) -> tuple[Tensor, Tensor]:
        block = mean.curved_kernel.at(u.to(mean.curved_coefficients))
        ctx.mean, ctx.block = mean, block._replace(matern=u[:0], curved=u[:0])
        ctx.save_for_backward(u)
        ctx.mark_non_differentiable(block.curved)
        ctx.set_materialize_grads(False)
        values = torch.addmm(mean.level, _trend(u), mean.trend)
        return values.add_(block.curved @ mean.curved_coefficients), block.curved

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, None]:
        if (gradient := gradients[0]) is None:
            return None, None
        mean, coefficients = ctx.mean, ctx.mean.curved_coefficients
        pulls = gradient.to(coefficients) @ coefficients.T, gradient @ mean.trend.T
        return mean.curved_kernel.toward_points(ctx.block, *ctx.saved_tensors, *pulls), None


def separable_terms(points: Tensor) -> Tensor:
    """(3, n²): the linear, square and skew terms among n points, at a variance of 1."""
    features = torch.stack(_trend(points).chunk(3, dim=1))
    return (features @ features.mT / points.shape[1]).flatten(1)


def _trend(u: Tensor) -> Tensor:
    """The separable features. With the square, the last follows the tail of a skewed input."""
    square = u.square()
    return torch.cat([u, square, u / (1 + square).rsqrt()], dim=1)
