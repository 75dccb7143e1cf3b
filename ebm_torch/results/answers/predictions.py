"""The model's predictions against the observations of a `GaussianLikelihood`."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ebm_torch.model.data.likelihood import GaussianLikelihood
from ebm_torch.results import diagnostics
from ebm_torch.results.failures import resample

FALSE_ALARMS = 1e-4  # the most that a right model with the right noise is said not to fit
MOST_VALUES = 500_000  # that are sorted for the band


@dataclass(frozen=True, eq=False)
class Predictions:
    """What the model predicts for each observation, over the posterior.

    Attributes:
        observed, noise: (m,) the observations and the standard deviations of their noise.
        mean, low, high: (m,) the predictions' mean and their central 95 %, without the noise.
        misfit: The least sum of squared whitened residuals, χ², among the draws.
    """

    observed: np.ndarray
    noise: np.ndarray
    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray
    misfit: float


def misfit_warning(misfit: float, count: int) -> str | None:
    """At the true inputs χ² has `count` degrees of freedom, and the best fit can only be closer."""
    if misfit == np.inf or special.chdtrc(count, misfit) >= FALSE_ALARMS:
        return None
    return diagnostics.data_misfit(misfit, count)


def compare(
    likelihood: GaussianLikelihood, residuals: np.ndarray, log_weight: np.ndarray
) -> Predictions:
    """Undo the whitening of the (n, m) residuals of weighted draws."""
    observed, noise = likelihood.observations, likelihood.noise
    count = len(observed)
    misses = residuals[resample(log_weight, min(max(MOST_VALUES // count, 100), 2000))]
    if noise.ndim == 2:
        misses, noise = misses @ np.linalg.cholesky(noise).T, np.sqrt(noise.diagonal())
    else:
        misses = misses * noise
    low, high = observed + np.quantile(misses, [0.025, 0.975], axis=0)
    misfit = np.einsum("ij,ij->i", residuals, residuals)[np.isfinite(log_weight)].min()
    noise = np.broadcast_to(noise, count).copy()
    return Predictions(observed, noise, observed + misses.mean(0), low, high, float(misfit))
