"""A quadratic model of the log-likelihood, which points to a narrow posterior from afar."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.emulators.polynomial import fit_polynomial, regress
from ebm_torch.proposals.mixture import Frame

_LEAST_PRECISION = 0.25  # a convex model would otherwise give no Gaussian at all


@dataclass(frozen=True)
class Quadratic:
    """log L(u) ≈ constant + slope·x − ½ xᵀ curvature x, with x = u − centre."""

    centre: Tensor
    slope: Tensor
    curvature: Tensor
    error: float  # the expected root mean square error at a new point

    def miss(self, u: Tensor, log_likelihood: Tensor, weight: Tensor) -> float:
        """The root mean square error at these weighted points."""
        x = u - self.centre
        miss = log_likelihood - (x * (self.slope - x @ self.curvature / 2)).sum(1)
        return float((weight @ (miss - weight @ miss).square()).sqrt())

    def gaussian(self, power: float, radius: float = math.inf) -> Frame:
        """The prior times this model's likelihood to a power, centred within `radius` of 0."""
        curvature, axes = torch.linalg.eigh(self.curvature)
        covariance = axes / (1 + power * curvature).clamp(min=_LEAST_PRECISION) @ axes.T
        centre = self.centre + covariance @ (power * self.slope - self.centre)
        return Frame.of(centre * (radius / centre.norm()).clamp(max=1), covariance)


def fit_quadratic(
    u: Tensor, log_likelihood: Tensor, residuals: Tensor | None, weight: Tensor
) -> Quadratic | None:
    """A fit to the values or, if that is better, Gauss-Newton's. None if the points are too few."""
    centre, dim = weight @ u, u.shape[1]
    if not (spare := 1 - (dim + 1) * float(weight @ weight)) > 0:
        return None
    x = u - centre
    fit, error = fit_polynomial(x, log_likelihood[:, None], weight)
    half = fit.square[:, 0].diag() if len(fit.square) else x.new_zeros(dim, dim)
    half = half + fit.product if len(fit.product) else half
    models = [Quadratic(centre, fit.linear[:, 0], -half - half.T, error)]
    if residuals is not None:  # a linear forward model needs only about as many points as inputs
        table = torch.nn.functional.pad(x, (1, 0), value=1.0)
        plane = regress(table, [dim + 1], residuals, weight[None])[0][0, 0]
        slope, curvature = -plane[1:] @ plane[0], plane[1:] @ plane[1:].T
        miss = Quadratic(centre, slope, curvature, 0.0).miss(u, log_likelihood, weight)
        models.append(Quadratic(centre, slope, curvature, miss / spare))
    return min((m for m in models if math.isfinite(m.error)), key=lambda m: m.error, default=None)
