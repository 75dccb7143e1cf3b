"""Gradient moves keep their target, whatever they are told of its slope."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

from ebm_torch.sampling.langevin import Sloped, langevin

CHAINS = 4000


@dataclass
class Measured:
    """exp(score) times a normal likelihood, with gradients that are `error` times the true ones."""

    error: float = 1.0

    def __call__(self, score, log_likelihood):
        return score + log_likelihood

    def pull(self, chains):
        return self.error * (chains.by_score + chains.by_likelihood)

    def stiffness(self, chains):
        return self.error * chains.by_residuals[:, None]


def model(bend):
    """The score is u₁, and u₀ + bend · u₁² is read as 1 with a noise of 0.2."""

    def evaluate(u):
        residual = (u[:, 0] + bend * u[:, 1] ** 2 - 1) / 0.2
        by_score, slope = torch.zeros_like(u), torch.zeros_like(u)
        by_score[:, 1], slope[:, 0], slope[:, 1] = 1, 5, 10 * bend * u[:, 1]
        return Sloped(u, u[:, 1], -(residual**2) / 2, by_score, -residual[:, None] * slope, slope)

    return evaluate


@pytest.mark.parametrize("error", [1.0, 0.0, -0.5])
def test_a_curved_target_is_kept(error):
    rng, grid = np.random.default_rng(0), np.linspace(-6, 6, 24_001)
    density = np.exp(grid - grid**2 / 2 - (0.5 * grid**2 - 1) ** 2 / 2.08)
    density /= density.sum()
    second = rng.choice(grid, CHAINS, p=density)
    first = rng.normal((1 - 0.5 * second**2) / 1.04, (0.04 / 1.04) ** 0.5)
    evaluate, generator = model(0.5), torch.Generator().manual_seed(0)
    chains = evaluate(torch.from_numpy(np.stack([first, second], 1)))
    for _ in range(40):
        chains, info = langevin(generator, chains, evaluate, Measured(error), 0.5)
    assert info.accepted.double().mean() > 0.1
    misfit = (0.04 * (0.5 * grid**2 - 1) ** 2 / 1.04 + 1) / 1.04
    for found, exact in [(chains.score, grid), (-2 * chains.log_likelihood, misfit)]:
        assert abs(found.mean() - density @ exact) < 4 * found.std() / CHAINS**0.5


def test_no_move_is_refused_on_a_linear_model_of_many_inputs():
    evaluate, generator = model(0.0), torch.Generator().manual_seed(0)
    chains = evaluate(torch.randn(50, 5000, generator=generator, dtype=torch.float64))
    for _ in range(3):
        chains, info = langevin(generator, chains, evaluate, Measured(), 1.0)
        assert info.accepted.all()
