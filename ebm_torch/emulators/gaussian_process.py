"""A Gaussian process, for runs with few model calls.

It is written out, and not taken from GPyTorch, because the chains ask for the gradient of its mean
and variance a thousand times a run. At 130 points and 1,024 chains, GPyTorch 1.15 took about 30
times as long for that, and 3 times as long for a step of the fit.
"""

import math

import torch
from scipy.optimize import minimize
from torch import Tensor

from ebm_torch.emulators.base import Emulator

_TERMS = 6  # Matérn, linear, squares, products, skews and noise: each has a learned variance
_FIRST_LOG_VARIANCES = (0.0, 0.0, -4.0, -3.0, -4.0, -7.0)  # mostly smooth, and close to noiseless
_LOG_VARIANCE_RANGE = (-24.0, 8.0)
_LOG_LENGTH_RANGE = (-2.0, 7.0)
_LEVEL_VARIANCE = 10.0  # of the constant term, for values of order one
_JITTER = 1e-12  # of the largest variance; keeps Cholesky's factor alive for exact polynomials
_EVALUATIONS = 20  # of the marginal likelihood in a fit, which starts from the last one


class GPEmulator(Emulator):
    """Kriging with a Matérn 5/2 kernel, a length for each input, and a quadratic trend.

    k(u, v) = a₀ Matérn(|z − w|) + a₁ u·v + a₂ u²·v² + a₃ (z·w)² + a₄ h(u)·h(v) + const, with
    z = u / ℓ, w = v / ℓ and h(u) = u √(1 + u²). A point of weight ω has noise a₅ / ω.
    The a and ℓ maximise the marginal likelihood
    (Rasmussen and Williams, 2006, chapter 5); all outputs share them, up to a factor each.

    Example:
        >>> u = torch.linspace(-3, 3, 12, dtype=torch.float64)[:, None]
        >>> emulator = GPEmulator()
        >>> emulator.prepare(1, 1)
        >>> emulator.fit(u, u.sin(), torch.ones_like(u[:, 0]), torch.Generator())
        >>> round(float(emulator(u.new_tensor([[1.0]]))), 2)
        0.84
    """

    name = "gp"
    capacity = 500  # a fit takes the cube of this, and each move of a chain its square

    log_settings: Tensor
    points: Tensor
    coefficients: Tensor
    inverse_root: Tensor
    amplitude: Tensor

    def prepare(self, inputs: int, outputs: int) -> None:
        self.register_buffer("log_settings", _first_settings(inputs))
        for name in ("points", "coefficients", "inverse_root", "amplitude"):
            self.register_buffer(name, torch.empty(0, dtype=torch.float64, device="cpu"))

    def forward(self, u: Tensor) -> Tensor:
        return _kernel(u, self.points, self.log_settings) @ self.coefficients

    def predict(self, u: Tensor) -> tuple[Tensor, Tensor]:
        cross = _kernel(u, self.points, self.log_settings)
        own = _own_variance(u, self.log_settings)
        variance = own - (cross @ self.inverse_root).square().sum(1)
        variance = variance.maximum(_JITTER * own) + self.log_settings[_TERMS - 1].exp()
        return cross @ self.coefficients, variance.sqrt()[:, None] * self.amplitude

    def fit(self, u: Tensor, values: Tensor, weight: Tensor, generator: torch.Generator) -> None:
        if len(u) > self.capacity:
            rows = torch.multinomial(weight, self.capacity, generator=generator)
            u, values, weight = u[rows], values[rows], weight[rows]
        dim = u.shape[1]

        def objective(settings: object) -> tuple[float, object]:
            log_settings = u.new_tensor(settings).requires_grad_()
            loss, surrogate = _negative_log_posterior(u, values, weight, log_settings)
            return loss, torch.autograd.grad(surrogate, log_settings)[0].numpy(force=True)

        # One surprising call can make the last fit a worse start than none.
        starts = [start.numpy(force=True) for start in (self.log_settings, _first_settings(dim))]
        best = minimize(
            objective,
            min(starts, key=lambda start: objective(start)[0]),
            jac=True,
            method="L-BFGS-B",
            bounds=[_LOG_VARIANCE_RANGE] * _TERMS + [_LOG_LENGTH_RANGE] * dim,
            options={"maxfun": _EVALUATIONS, "ftol": 1e-4},
        )
        self.log_settings, self.points = u.new_tensor(best.x), u
        root = _root(_covariance(u, weight, self.log_settings))
        self.coefficients = torch.cholesky_solve(values, root)
        identity = torch.ones_like(weight).diag()
        self.inverse_root = torch.linalg.solve_triangular(root.T, identity, upper=True)
        self.amplitude = (values * self.coefficients).mean(0).clamp(min=_JITTER).sqrt()


def _first_settings(dim: int) -> Tensor:
    settings = [*_FIRST_LOG_VARIANCES, *[_typical_log_length(dim)] * dim]
    return torch.tensor(settings, dtype=torch.float64, device="cpu")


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


def _features(u: Tensor, log_settings: Tensor) -> tuple[Tensor, Tensor]:
    """The scaled inputs, and the features whose products give the constant and separable terms."""
    spread = (log_settings[:_TERMS] / 2).exp() / math.sqrt(u.shape[1])
    level = torch.full_like(u[:, :1], math.sqrt(_LEVEL_VARIANCE))
    square = u.square()
    skew = u * (1 + square).sqrt()  # with the square, this follows the tail of a skewed input
    trend = torch.cat([level, spread[1] * u, spread[2] * square, spread[4] * skew], dim=1)
    return u * (math.sqrt(5) * (-log_settings[_TERMS:]).exp()), trend


def _kernel(u: Tensor, v: Tensor, log_settings: Tensor) -> Tensor:
    (z, trend), (w, other_trend) = _features(u, log_settings), _features(v, log_settings)
    variance = log_settings[:_TERMS].exp()
    inner = z @ w.T
    square = torch.add(z.square().sum(1, keepdim=True) + w.square().sum(1), inner, alpha=-2)
    curved = torch.addcmul(_Matern.apply(square) * variance[0], inner.square(), variance[3])
    return torch.addmm(curved, trend, other_trend.T)


def _own_variance(u: Tensor, log_settings: Tensor) -> Tensor:
    (z, trend), variance = _features(u, log_settings), log_settings[:_TERMS].exp()
    return variance[0] + variance[3] * z.square().sum(1).square() + trend.square().sum(1)


def _covariance(u: Tensor, weight: Tensor, log_settings: Tensor) -> Tensor:
    return _kernel(u, u, log_settings) + (log_settings[_TERMS - 1].exp() / weight).diag()


def _root(covariance: Tensor) -> Tensor:
    """Cholesky's factor, with as much jitter as rounding calls for."""
    jitter = (_JITTER * covariance.diagonal()).diag()
    while (factor := torch.linalg.cholesky_ex(covariance + jitter)).info:
        jitter = 100 * jitter
        if not jitter.isfinite().all():
            raise ValueError("the Gaussian process was given values that are not finite")
    return factor.L


def _negative_log_posterior(
    u: Tensor, values: Tensor, weight: Tensor, log_settings: Tensor
) -> tuple[float, Tensor]:
    """The loss, and a cheaper expression that has its gradient: ½ tr((K⁻¹ − ααᵀ) ∂K)."""
    covariance = _covariance(u, weight, log_settings)
    with torch.no_grad():
        root = _root(covariance)
        inverse = torch.cholesky_inverse(root)
        solved = torch.cholesky_solve(values, root)
        factor = (values * solved).mean(0).clamp(min=_JITTER)  # each output's best variance
        loss = root.diagonal().log().sum() + len(u) / 2 * factor.log().mean()
        pull = torch.addmm(inverse, solved / factor, solved.T, alpha=-1 / values.shape[1])
    # Lengths stay near one another, and near the typical one, unless the points say otherwise.
    length = log_settings[_TERMS:]
    penalty = (length - length.mean()).square().sum() / 4
    penalty = penalty + (length.mean() - _typical_log_length(u.shape[1])).square() / 2
    return float(loss + penalty.detach()), (pull * covariance).sum() / 2 + penalty
