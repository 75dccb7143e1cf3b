"""A Gumbel load on a capacity that is the product of measured lognormal components."""

import math

import numpy as np
from scipy import stats
from torch import Tensor

from ebm_torch.checks import whole_number
from ebm_torch.distributions import gumbel
from ebm_torch.model.data.likelihood import GaussianLikelihood
from ebm_torch.model.limits import MAX_INPUTS
from ebm_torch.model.problem import Problem

LOAD_MEAN, LOAD_STD = 2.0, 1.0
CAPACITY_MEAN, CAPACITY_STD = 12.0, 2.0
MEASURED_CAPACITY = 8.0
NOISE = 0.05  # on the logarithm of each component

LOG_VARIANCE = math.log1p((CAPACITY_STD / CAPACITY_MEAN) ** 2)
LOG_MEAN = math.log(CAPACITY_MEAN) - LOG_VARIANCE / 2


def load_capacity(components: int = 10, threshold: float = 0.0) -> Problem:
    """The quantity is load minus capacity. The capacity's prior is the same for any count.

    Example:
        >>> load_capacity(components=2).names
        ('load', 'component[0]', 'component[1]')
    """
    components = whole_number("components", components, 1, MAX_INPUTS - 1)
    medians = np.full(components, math.exp(LOG_MEAN / components))
    observations = np.full(components, math.log(MEASURED_CAPACITY) / components)
    return Problem(
        {
            "load": gumbel(LOAD_MEAN, LOAD_STD),
            "component": stats.lognorm(math.sqrt(LOG_VARIANCE / components), scale=medians),
        },
        _excess_load,
        threshold,
        log_likelihood=GaussianLikelihood(_log_components, observations, NOISE),
        batch_size=100_000,
    )


def _excess_load(x: Tensor) -> Tensor:
    return x[:, 0] - x[:, 1:].prod(1)


def _log_components(x: Tensor) -> Tensor:
    return x[:, 1:].log()


def probability(components: int = 10, threshold: float = 0.0) -> float:
    """The capacity's posterior is lognormal; average the load's tail over it."""
    components = whole_number("components", components, 1, MAX_INPUTS - 1)
    noise_variance = components * NOISE**2
    gain = LOG_VARIANCE / (LOG_VARIANCE + noise_variance)
    log_mean = LOG_MEAN + gain * (math.log(MEASURED_CAPACITY) - LOG_MEAN)
    nodes, weights = np.polynomial.hermite_e.hermegauss(100)
    capacity = np.exp(log_mean + math.sqrt(gain * noise_variance) * nodes)
    return float(weights @ gumbel(LOAD_MEAN, LOAD_STD).sf(capacity + threshold) / weights.sum())
