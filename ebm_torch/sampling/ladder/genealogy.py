"""The error of one pass of sequential Monte Carlo, read from its samples' family tree.

The usual formula treats the levels as independent and so understates the error. Samples with
different ancestors are nearly independent across all later levels, so the scatter of the
ancestors' shares in the estimate measures all of it (Chan and Lai, 2013). Far back there may be
too few ancestors left to show any scatter, so every generation is tried as the root.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.sampling.ladder.populations import Population
from ebm_torch.sampling.sums import sum_by
from ebm_torch.sampling.weights import effective_count

CHAIN_VARIANCE_FACTOR = 4.0  # a typical variance of a mean over chains' states, over that of draws
_FEWEST_ANCESTORS = 2.5  # with fewer the family tree cannot show the error


class Spread(NamedTuple):
    """The relative variance, its degrees of freedom, and the effective number of ancestors."""

    variance: float
    freedom: float
    ancestors: float

    @property
    def has_few_ancestors(self) -> bool:
        return self.ancestors < _FEWEST_ANCESTORS


def spread_of(
    populations: Sequence[Population],
    log_gains: Sequence[Tensor],
    first: int,
    posterior: Tensor,
) -> Spread:
    """The spread of the product of the mean gains from population number ``first`` on.

    ``first`` is the population that samples the posterior, or 0 without data. Its states have
    the normalised weights ``posterior``.
    """
    origin = _traced_back(populations[: first + 1], posterior)
    origin += map(_chain_sizes, populations[first + 1 :])
    outcome = _traced_back(populations, log_gains[-1].softmax(0))
    own_variance = [
        _distance(_by_chain(populations[at], log_gains[at].softmax(0)), origin[at])
        for at in range(first, len(populations))
    ]
    variances = [
        sum(own_variance[: max(root - first, 0)]) + _distance(outcome[root], origin[root])
        for root in range(len(populations))
    ]
    root = variances.index(max(variances))
    freedom, ancestors = (float(effective_count(outcome[at])) for at in (root, 0))
    return Spread(variances[root], freedom, ancestors)


def _traced_back(populations: Sequence[Population], shares: Tensor) -> list[Tensor]:
    """For each population, how much of the last one's ``shares`` descends from each chain."""
    by_chain = [_by_chain(populations[-1], shares)]
    for child, parent in zip(populations[:0:-1], populations[-2::-1], strict=True):
        assert child.seeds is not None
        inherited = sum_by(child.seeds, by_chain[-1], len(parent.chain))
        by_chain.append(_by_chain(parent, inherited))
    return by_chain[::-1]


def _by_chain(population: Population, shares: Tensor) -> Tensor:
    return sum_by(population.chain, shares, population.chains)


def _chain_sizes(population: Population) -> Tensor:
    return _by_chain(population, torch.full_like(population.score, 1 / len(population)))


def _distance(first: Tensor, second: Tensor) -> float:
    return float((first - second).square().sum())
