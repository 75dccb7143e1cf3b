"""Check the example by plain Monte Carlo: `python monte_carlo.py [samples]`.

The problem is stated again here, in NumPy, so that the check shares only the solver and the
measurements with ebm_torch's answer. With the data, each sample is weighted by its likelihood.
"""

import sys

import aquifer
import numpy as np

from ebm_torch import read_observations

CELLAR_FLOOR, NOISE, BATCH = 13.5, 0.15, 1000


def risks(samples):
    """The risk and its standard error, before and after the data."""
    rng = np.random.default_rng(0)
    measured = read_observations(aquifer.WELL_FILE, "head")
    factor = np.linalg.cholesky(aquifer.covariance())
    log_variance, river_scale = np.log1p(0.2**2), 0.3 * np.sqrt(6) / np.pi
    flooded, weights = [], []
    for _ in range(samples // BATCH):
        recharge = rng.lognormal(np.log(2.0) - log_variance / 2, np.sqrt(log_variance), BATCH)
        river_level = rng.gumbel(10.0 - np.euler_gamma * river_scale, river_scale, BATCH)
        field = 4.6 + rng.standard_normal((BATCH, len(factor))) @ factor.T
        solution = aquifer.simulate(np.column_stack([recharge, river_level, field]))
        misfit = (aquifer.heads_at_wells(solution) - measured) / NOISE
        flooded.append(aquifer.head_at_house(solution) >= CELLAR_FLOOR)
        weights.append(np.exp(-0.5 * (misfit**2).sum(axis=1)))
    flooded, weights = np.concatenate(flooded), np.concatenate(weights)

    def estimate(weights):
        risk = np.average(flooded, weights=weights)
        return risk, np.linalg.norm(weights * (flooded - risk)) / weights.sum()

    return {"before the data": estimate(np.ones_like(weights)), "after the data": estimate(weights)}


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000_000
    for label, (risk, error) in risks(count).items():
        print(f"{label}: {risk:.4e}, standard error {error:.1e}")
