"""A mass from a bridge, where the draws' own weights have no finite variance."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.ladder.bridge import Bridge
from ebm_torch.sampling.ladder.populations import Population
from ebm_torch.sampling.ladder.tilts import Staircase
from ebm_torch.sampling.weights import resample

REPEATS, DRAWS, CHAINS, MOVES = 200, 1000, 32, 40
DIM, NARROW, MASS = 4, 0.6, 7.0  # the chains follow the prior, and the draws a narrower normal
MEMORY = 0.7


def log_likeness(u):
    return u.square().sum(1) * (1 - NARROW**-2) / 2 - DIM * math.log(NARROW)


def values(u):
    return torch.stack([u[:, 0], torch.full_like(u[:, 0], math.log(MASS))])


def bridged(generator):
    u = NARROW * torch.randn(DRAWS, DIM, generator=generator, dtype=torch.float64)
    rows, tilt = torch.arange(DRAWS), Staircase()
    draws = Population.of_draws(tilt, rows, Chains(u, *values(u)), log_likeness(u), 1.0)
    seeds = resample(draws.log_weight(tilt), CHAINS, generator)
    path = [u[seeds]]
    for _ in range(MOVES):
        noise = torch.randn(CHAINS, DIM, generator=generator, dtype=torch.float64)
        path.append(MEMORY * path[-1] + math.sqrt(1 - MEMORY**2) * noise)
    chains = draws.seeded(tilt, seeds).with_states([seeds] * MOVES, [*map(values, path[1:])])
    return Bridge(draws, chains, log_likeness(torch.cat(path[1:])))


@pytest.fixture(scope="module")
def bridges():
    generator = torch.Generator().manual_seed(0)
    return [bridged(generator) for _ in range(REPEATS)]


def test_the_mass_is_right_and_far_steadier_than_the_mean_weight(bridges):
    errors = np.array([bridge.log_mass for bridge in bridges]) - math.log(MASS)
    plain = [b.draws.log_weight(b.chains.tilt).exp().mean().log() for b in bridges]
    assert abs(errors.mean()) < 4 * stats.sem(errors)
    assert errors.std() < np.std(plain) / 2


def test_the_stated_error_is_the_scatter_of_repeats(bridges):
    gains = [b.chains.score / 2 for b in bridges]
    found = [b.log_mass + float(g.exp().mean().log()) for b, g in zip(bridges, gains, strict=True)]
    stated = np.mean([b.spread(g).variance for b, g in zip(bridges, gains, strict=True)])
    assert np.var(found) == pytest.approx(stated, rel=4 * math.sqrt(2 / REPEATS))


def test_draws_that_cannot_fit_the_data_still_count_as_draws(bridges):
    bridge = bridges[0]
    draws, lost = bridge.draws, torch.full_like(bridge.draws.score, -math.inf)
    doubled = replace(
        draws,
        calls=draws.calls.repeat(2),
        score=draws.score.repeat(2),
        log_likelihood=torch.cat([draws.log_likelihood, lost]),
        log_density=draws.log_density.repeat(2) - math.log(2),
    )
    halved = Bridge(doubled, bridge.chains, bridge.log_likeness - math.log(2))
    assert halved.log_mass == pytest.approx(bridge.log_mass)
