"""Check the example by another method: `python reference.py posterior --side 25`.

Sequential Monte Carlo with Hamiltonian moves. Particles from the prior take in the heads bit by
bit, and are then drawn toward the event by a growing weight exp(tilt × quantity). The prior is
stated again here, so the check shares only the solver and the measurements with ebm_torch's answer.
"""

import argparse
from collections import Counter

import numpy as np
from run import HEADS, LOG_TRANSMISSIVITIES
from scipy.spatial.distance import cdist
from solver import CELL, PUMP, WELLS, Aquifer, Grid

NOISE = 0.02
POWERS = np.geomspace(1e-4, 1, 20)  # of the likelihood
TILTS = 0.4 * np.geomspace(1, 3.75, 25)[1:] - 0.4  # steps grow as the quantity's spread falls
USEFUL_TILT = 0.75  # from here on, a fair share of the particles is in the event
SETTLING, FINAL = 8, 2  # further moves in the posterior, and under the last tilt
STRIDE, STRIDES, STEP = 0.22, 5, 0.015  # the heads are stiff, and need many steps to a stride
DIVERGED = 20  # ln T this far from its mean is a path gone astray: over six standard deviations


def prior(grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The mean of ln T given its five measurements, and a root of its covariance."""
    places, mean = np.vstack([CELL * np.array([PUMP, *WELLS]), grid.points]), np.log(5e-5)
    whole = 3**2 * np.exp(-cdist(places, places) / 25)
    gain = np.linalg.solve(whole[:5, :5] + 0.1**2 * np.eye(5), whole[:5, 5:]).T
    root = np.linalg.cholesky(whole[5:, 5:] - gain @ whole[:5, 5:])
    return mean + gain @ (np.array(LOG_TRANSMISSIVITIES) - mean), root


class Particles:
    """Standard normal u, distributed as prior × likelihood^power × exp(tilt × quantity)."""

    def __init__(self, grid: Grid, count: int, seed: int) -> None:
        self.grid, self.rng = grid, np.random.default_rng(seed)
        self.mean, self.root = prior(grid)
        self.power = self.tilt = 0.0
        self.solves: Counter[str] = Counter()
        self.u = self.rng.standard_normal((count, grid.size))
        # Each has a row for a particle: a value, and then its gradient by u.
        self.fit, self.quantity = self.solve_flow(self.u), np.zeros((count, 1 + grid.size))

    def solve_flow(self, u: np.ndarray) -> np.ndarray:
        """The log-likelihood and its gradient."""
        values, slopes = np.full(len(u), -np.inf), np.zeros_like(u)
        for i, field in enumerate(self.mean + u @ self.root.T):
            if np.abs(field - self.mean).max() < DIVERGED:
                heads, adjoint = Aquifer(self.grid, field).heads()
                misfit = (HEADS - heads) / NOISE
                values[i], slopes[i] = -misfit @ misfit / 2, adjoint(misfit / NOISE)
                self.solves["flow"] += 1
        return np.column_stack([values, slopes @ self.root])

    def solve_transport(self, u: np.ndarray) -> np.ndarray:
        """The quantity and its gradient."""
        values, slopes = np.full(len(u), -np.inf), np.zeros_like(u)
        for i, field in enumerate(self.mean + u @ self.root.T):
            if np.abs(field - self.mean).max() < DIVERGED:
                values[i], adjoint = Aquifer(self.grid, field).contamination()
                slopes[i] = adjoint(1.0)
                self.solves["transport"] += 1
        return np.column_stack([values, slopes @ self.root])

    def resample(self, log_weights: np.ndarray) -> float:
        """Draw the particles again by these weights, and return the mean weight."""
        count, weights = len(self.u), np.exp(log_weights - log_weights.max())
        marks = (np.arange(count) + self.rng.random()) / count
        kept = np.searchsorted(weights.cumsum() / weights.sum(), marks)
        self.u, self.fit, self.quantity = self.u[kept], self.fit[kept], self.quantity[kept]
        return weights.mean() * np.exp(log_weights.max())

    def move(self) -> float:
        """One Hamiltonian move of each particle. Returns the share that was accepted."""

        def energy(u: np.ndarray, v: np.ndarray, fit: np.ndarray, q: np.ndarray) -> np.ndarray:
            return (u**2 + v**2).sum(1) / 2 - self.power * fit[:, 0] - self.tilt * q[:, 0]

        u, fit, quantity = self.u, self.fit, self.quantity
        v = self.rng.standard_normal(u.shape)
        before = energy(u, v, fit, quantity)
        # Stiffness differs among particles, so each is sometimes offered a shorter path.
        stride = STRIDE * self.rng.uniform(0.4, 1.4, (len(u), 1))
        steps = 1 + int(STRIDE / STEP * np.sqrt(self.power))
        step = stride / steps
        cos, sin = np.cos(step), np.sin(step)  # under the prior alone, the path is a circle
        for _ in range(STRIDES):
            v += stride / 2 * self.tilt * quantity[:, 1:]
            for _ in range(steps):
                v += step / 2 * self.power * fit[:, 1:]
                u, v = cos * u + sin * v, cos * v - sin * u
                fit = self.solve_flow(u)
                v += step / 2 * self.power * fit[:, 1:]
            if self.tilt:
                quantity = self.solve_transport(u)
                v += stride / 2 * self.tilt * quantity[:, 1:]
        moved = self.rng.exponential(size=len(u)) > energy(u, v, fit, quantity) - before
        self.u[moved], self.fit[moved], self.quantity[moved] = u[moved], fit[moved], quantity[moved]
        return moved.mean()

    def learn_heads(self) -> None:
        """Go from the prior to the posterior."""
        for power in [*POWERS, *[1.0] * SETTLING]:
            self.resample((power - self.power) * self.fit[:, 0])
            self.power = power
            self.move()

    def risk(self) -> float:
        """The event's probability under the particles' distribution, which this tilts."""
        self.quantity, scale, risks = self.solve_transport(self.u), 1.0, []
        for tilt in [*TILTS, *[TILTS[-1]] * FINAL]:
            scale *= self.resample((tilt - self.tilt) * self.quantity[:, 0])
            self.tilt = tilt
            self.move()
            if tilt >= USEFUL_TILT:
                quantity = self.quantity[:, 0]
                risks.append(scale * np.exp(-tilt * quantity[quantity >= 0]).sum() / len(quantity))
        return float(np.mean(risks))


def repeat(side: int, repeats: int, particles: int, with_heads: bool) -> None:
    """Print independent estimates, and then their mean with its standard error."""
    grid, risks, solves = Grid(side), [], Counter[str]()
    for seed in range(repeats):
        cloud = Particles(grid, particles, seed)
        if with_heads:
            cloud.learn_heads()
        risks.append(cloud.risk())
        solves += cloud.solves
        print(f"seed {seed}: {risks[-1]:.3e}", flush=True)
    error = np.std(risks, ddof=1) / np.sqrt(repeats)
    print(f"{np.mean(risks):.3e}, standard error {error:.1e}, solves {dict(solves)}")


def monte_carlo(side: int, samples: int) -> np.ndarray:
    """The quantity in plain draws from the prior, without the heads."""
    grid, rng = Grid(side), np.random.default_rng(0)
    mean, root = prior(grid)
    fields = mean + rng.standard_normal((samples, grid.size)) @ root.T
    return np.array([Aquifer(grid, field).contamination()[0] for field in fields])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["posterior", "prior", "plain"])
    parser.add_argument("--side", type=int, default=25)
    parser.add_argument("--repeats", type=int, default=10)
    parser.add_argument("--particles", type=int, default=50, help="in each repeat")
    given = parser.parse_args()
    if given.what == "plain":
        found = monte_carlo(given.side, given.repeats * given.particles)
        print(f"{(found >= 0).sum()} of {len(found)} in the event")
        print(f"median {np.median(found):.1f}, greatest {found.max():.1f}")
    else:
        repeat(given.side, given.repeats, given.particles, given.what == "posterior")
