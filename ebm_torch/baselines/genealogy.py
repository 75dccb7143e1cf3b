"""The error of one pass of subset simulation, read from its samples' family tree.

The usual formula treats the levels as independent and so understates the error. Samples with
different ancestors are nearly independent across all later levels, so the scatter of the
ancestors' shares in the estimate measures all of it (Chan and Lai, 2013). Far back there may be
too few ancestors left to show any scatter, so every generation is tried as the root.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.baselines.populations import Population
from ebm_torch.sampling.weights import effective_count


class Spread(NamedTuple):
    """The relative variance, its degrees of freedom, and the effective number of founders."""

    variance: float
    freedom: float
    founders: float


def spread_of(populations: Sequence[Population], log_gains: Sequence[Tensor], first: int) -> Spread:
    """The spread of the product of the mean gains from population number ``first`` on.

    ``first`` is the population that samples the posterior, or 0 without data.
    """
    own_variance = [
        _distance(_by_chain(population, log_gain.softmax(0)), _chain_sizes(population))
        for population, log_gain in zip(populations[first:], log_gains[first:], strict=True)
    ]
    outcome = _traced_back(populations, log_gains[-1].softmax(0))
    origin = _traced_back(populations[: first + 1], _equal_shares(populations[first]))
    origin += map(_chain_sizes, populations[first + 1 :])
    variances = [
        sum(own_variance[: max(root - first, 0)]) + _distance(outcome[root], origin[root])
        for root in range(len(populations))
    ]
    root = variances.index(max(variances))
    freedom, founders = (float(effective_count(outcome[at])) for at in (root, 0))
    return Spread(variances[root], freedom, founders)


def _traced_back(populations: Sequence[Population], shares: Tensor) -> list[Tensor]:
    """For each population, how much of the last one's ``shares`` descends from each chain."""
    by_chain = [_by_chain(populations[-1], shares)]
    for child, parent in zip(populations[:0:-1], populations[-2::-1], strict=True):
        inherited = shares.new_zeros(len(parent)).index_put((child.seeds,), by_chain[-1], True)
        by_chain.append(_by_chain(parent, inherited))
    return by_chain[::-1]


def _by_chain(population: Population, shares: Tensor) -> Tensor:
    return shares.new_zeros(population.chains).index_put((population.chain,), shares, True)


def _equal_shares(population: Population) -> Tensor:
    return torch.full_like(population.points.score, 1 / len(population))


def _chain_sizes(population: Population) -> Tensor:
    return _by_chain(population, _equal_shares(population))


def _distance(first: Tensor, second: Tensor) -> float:
    return float((first - second).square().sum())
