import math

import numpy as np
import pytest
from scipy import stats

from ebm_torch import Problem


@pytest.fixture
def normal_problem():
    """Makes a problem from NumPy functions of standard normal inputs."""

    def make(quantity, threshold, dim=1, **options):
        inputs = [stats.norm()] * dim
        return Problem(inputs, quantity, threshold, backend="numpy", batch_size=10**6, **options)

    return make


@pytest.fixture
def linear_gaussian(normal_problem):
    """Makes x₀ + x₁ ≥ T given one noisy measurement, with its exact answer and log evidence."""

    def make(threshold, row=(1.0, 0.0), observed=1.0, noise=0.5, shift=0.0):
        row = np.array(row)
        variance = row @ row + noise**2
        gain = row[:2].sum() / variance
        truth = stats.norm.sf(threshold, gain * observed, math.sqrt(2 - gain**2 * variance))
        problem = normal_problem(
            lambda x: x[:, 0] + x[:, 1],
            threshold,
            dim=len(row),
            log_likelihood=lambda x: shift - 0.5 * ((x @ row - observed) / noise) ** 2,
        )
        return (
            problem,
            truth,
            shift - 0.5 * (observed**2 / variance + math.log(variance / noise**2)),
        )

    return make
