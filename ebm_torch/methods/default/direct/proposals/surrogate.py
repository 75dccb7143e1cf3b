"""Quadratic models of the log-likelihood, which point to a narrow posterior from afar."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.proposals.mixture import Frame
from ebm_torch.sampling.weights import effective_count

_MOST_TERMS = 1500  # a full quadratic in 53 inputs; the time grows with their cube
_POINTS_PER_TERM = 1.5  # the fewest that leave enough over to judge the fit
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
        miss = log_likelihood - (x * (self.slope - 0.5 * x @ self.curvature)).sum(1)
        return float((weight @ (miss - weight @ miss).square()).sqrt())

    def gaussian(self, power: float, radius: float = math.inf) -> Frame:
        """The prior times this model's likelihood to a power, centred within `radius` of 0."""
        curvature, axes = torch.linalg.eigh(self.curvature)
        covariance = axes / (1 + power * curvature).clamp(min=_LEAST_PRECISION) @ axes.T
        centre = self.centre + covariance @ (power * self.slope - self.centre)
        return Frame.of(centre * (radius / centre.norm()).clamp(max=1), covariance)


def fit_quadratic(
    u: Tensor, log_likelihood: Tensor, residuals: Tensor | None, weight: Tensor, informed: Tensor
) -> Quadratic | None:
    """The best of the models that the points can support, if there is one.

    `informed` is an orthonormal basis, with the directions that the data constrain most first.
    """
    centre = weight @ u
    x, value = u - centre, log_likelihood - weight @ log_likelihood
    terms = min(float(effective_count(weight)) / _POINTS_PER_TERM, 3 * _MOST_TERMS)
    dim = u.shape[1]
    models = []
    if residuals is not None and dim < terms:
        models.append(_linearised(centre, x, value, residuals, weight))
    if dim + 1 < terms:
        models.append(_leading(centre, x, value, weight, informed, min(terms, _MOST_TERMS)))
    return min((m for m in models if math.isfinite(m.error)), key=lambda m: m.error, default=None)


def _regress(features: Tensor, value: Tensor, weight: Tensor) -> tuple[Tensor, float]:
    """Weighted least squares with an intercept, and its generalised cross-validation error."""
    root = weight.sqrt()[:, None]
    features = (features - weight @ features) * root
    norm = features.norm(dim=0).clamp(min=1e-150)
    features = features / norm
    target = (value - weight @ value).reshape(len(value), -1) * root
    gram = features.T @ features
    gram.diagonal().add_(1e-11)
    solution = torch.cholesky_solve(features.T @ target, torch.linalg.cholesky_ex(gram).L)
    error = (target - features @ solution).norm() * _optimism(features, weight)
    return (solution / norm[:, None]).reshape(-1, *value.shape[1:]), float(error)


def _optimism(features: Tensor, weight: Tensor) -> Tensor:
    return (1 - features.shape[1] * weight.square().sum()).clamp(min=0.05).reciprocal()


def _linearised(
    centre: Tensor, x: Tensor, value: Tensor, residuals: Tensor, weight: Tensor
) -> Quadratic:
    """Gauss–Newton: a linear forward model needs only about as many points as inputs."""
    jacobian, _ = _regress(x, residuals, weight)
    at_centre = weight @ residuals
    miss = value + 0.5 * (at_centre + x @ jacobian).square().sum(1)
    error = (weight @ (miss - weight @ miss).square()).sqrt() * _optimism(x, weight)
    return Quadratic(centre, -jacobian @ at_centre, jacobian @ jacobian.T, float(error))


def _leading(
    centre: Tensor, x: Tensor, value: Tensor, weight: Tensor, informed: Tensor, terms: float
) -> Quadratic:
    """Full curvature for as many leading directions as `terms` allows, one value for the rest."""
    dim = x.shape[1]
    rank = max(r for r in range(dim + 1) if r == 0 or dim + r * (2 * dim - r + 1) / 2 < terms)
    y = x @ informed
    row, column = torch.triu_indices(dim, dim, device=x.device)
    row, column = row[row < rank], column[row < rank]
    features = [y, -y[:, row] * y[:, column], -0.5 * y[:, rank:].square().sum(1, keepdim=True)]
    solution, error = _regress(torch.cat(features, dim=1), value, weight)
    curvature = x.new_zeros(dim, dim).index_put_((row, column), solution[dim:-1])
    curvature = curvature + curvature.T
    # Terms between a leading and a trailing direction imply a curvature among the trailing ones.
    strength, axes = torch.linalg.eigh(curvature[:rank, :rank])
    coupling = curvature[rank:, :rank] @ axes[:, strength > 1]
    curvature[rank:, rank:] = coupling / strength[strength > 1] @ coupling.T
    implied = curvature.diagonal()[rank:]
    implied += solution[-1] - implied.mean()
    return Quadratic(centre, informed @ solution[:dim], informed @ curvature @ informed.T, error)
