"""Contamination of a field of nine cells, three of which have been measured."""

import math

import numpy as np
from scipy import integrate, stats
from torch import Tensor

from ebm_torch.model.data.likelihood import GaussianLikelihood
from ebm_torch.model.problem import Problem

CELLS = 9
PRIOR_MEAN, PRIOR_STD = 1.0, 0.3
NOISE = 0.05
# From the data file of the authors' scripts, github.com/LeaFrie/EBM_rareevents.
MEASURED_CELLS = [2, 6, 8]
MEASUREMENTS = [1.25950010150878, 1.3917860487223637, 1.07852023013794]


def contamination(threshold: float = 20.0) -> Problem:
    """Nine normal cells, three measured; the quantity is the sum of their squares.

    Example:
        >>> problem = contamination()
        >>> problem.dim, problem.residual_size
        (9, 3)
    """
    return Problem(
        {"cell": stats.norm(np.full(CELLS, PRIOR_MEAN), PRIOR_STD)},
        _sum_of_squares,
        threshold,
        log_likelihood=GaussianLikelihood(_measured_cells, MEASUREMENTS, NOISE),
        batch_size=100_000,
    )


def _sum_of_squares(x: Tensor) -> Tensor:
    return x.square().sum(1)


def _measured_cells(x: Tensor) -> Tensor:
    return x[:, MEASURED_CELLS]


def probability(threshold: float = 20.0) -> float:
    """The posterior is normal, so the measured and the other cells each sum to a noncentral χ²."""
    variance = 1 / (PRIOR_STD**-2 + NOISE**-2)
    means = variance * (PRIOR_MEAN / PRIOR_STD**2 + np.array(MEASUREMENTS) / NOISE**2)
    measured = stats.ncx2(len(means), means @ means / variance, scale=variance)
    count = CELLS - len(means)
    others = stats.ncx2(count, count * (PRIOR_MEAN / PRIOR_STD) ** 2, scale=PRIOR_STD**2)
    centre, reach = measured.mean(), 14 * math.sqrt(measured.var())
    value, _ = integrate.fixed_quad(
        lambda s: measured.pdf(s) * others.sf(threshold - s), centre - reach, centre + reach, n=200
    )
    return float(value)
