import math

import pytest
import torch
from scipy import stats

from ebm_torch.methods.paper.tail import implied_log_density, tail_probability

GRID = torch.linspace(-10, 40, 5001, dtype=torch.float64)


@pytest.mark.parametrize("level", [-1.0, 0.0, 2.004, 5.007, 30.0])
def test_the_optimal_potential_gives_the_normal_tail(level):
    log_reference = torch.distributions.Normal(3.0, 4.0).log_prob(GRID)
    potential = -GRID.square() / 2 - log_reference + 17  # a constant makes no difference
    log_density = implied_log_density(GRID, log_reference, potential)

    assert torch.trapezoid(log_density.exp(), GRID) == pytest.approx(1)
    # The trapezoid rule's relative error on exp(−level · x) is (level · spacing)² / 12.
    error = (max(abs(level), 1) * 0.01) ** 2 / 10
    expected = pytest.approx(stats.norm.sf(level), rel=error, abs=0)
    assert tail_probability(GRID, log_density, level) == expected


def test_a_cut_cell_is_exact_for_a_linear_density():
    grid = torch.tensor([0.0, 1.0, 3.0], dtype=torch.float64)
    assert tail_probability(grid, grid.log(), 1.5) == pytest.approx(1 - 1.5**2 / 9)


@pytest.mark.parametrize(("level", "expected"), [(-10, 1), (-math.inf, 1), (40, 0), (99, 0)])
def test_levels_beyond_the_grid(level, expected):
    assert tail_probability(GRID, torch.zeros_like(GRID), level) == expected
