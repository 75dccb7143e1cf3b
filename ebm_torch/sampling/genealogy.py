"""The error of one pass of sequential Monte Carlo, read from its samples' family tree.

The usual formula treats the levels as independent and so understates the error. Samples with
different ancestors are nearly independent across all later levels, so the scatter of the
ancestors' shares in the estimate measures all of it (Chan and Lai, 2013). Far back there may be
too few ancestors left to show any scatter, so every generation is tried as the root.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ebm_torch.sampling.sums import sum_by
from ebm_torch.sampling.weights import effective_count

CHAIN_VARIANCE_FACTOR = 4.0  # a typical variance of a mean over chains' states, over that of draws


class Population(Protocol):
    """States on chains: each one's `chain`, and each chain's row in the population before."""

    @property
    def chain(self) -> Tensor: ...

    @property
    def seeds(self) -> Tensor | None: ...

    @property
    def chains(self) -> int: ...


class Spread(NamedTuple):
    """The relative variance, its degrees of freedom, and the effective number of founders."""

    variance: float
    freedom: float
    founders: float


def spread_of(
    populations: Sequence[Population],
    log_gains: Sequence[Tensor],
    first: int,
    posterior: Tensor | None = None,
) -> Spread:
    """The spread of the product of the mean gains from population number ``first`` on.

    ``first`` is the population that samples the posterior, or 0 without data. Its states have
    the normalised weights ``posterior``, or equal ones.
    """
    shares = _equal_shares(populations[first]) if posterior is None else posterior
    origin = _traced_back(populations[: first + 1], shares)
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
    freedom, founders = (float(effective_count(outcome[at])) for at in (root, 0))
    return Spread(variances[root], freedom, founders)


def pooled_spread(terms: Sequence[float], spreads: Sequence[Spread]) -> Spread:
    """The spread of a sum of independent positive terms, with Satterthwaite's freedom."""
    if not terms:
        return Spread(math.inf, 0.0, 0.0)
    variance, freedom, founders = np.array(spreads).T
    variance = (np.array(terms) / sum(terms)) ** 2 * variance
    freedom = variance.sum() ** 2 / max((variance**2 / freedom).sum(), 1e-300)
    return Spread(float(variance.sum()), float(freedom), float(founders.sum()))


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


def _equal_shares(population: Population) -> Tensor:
    return torch.full_like(population.chain, 1 / len(population.chain), dtype=torch.float64)


def _chain_sizes(population: Population) -> Tensor:
    return _by_chain(population, _equal_shares(population))


def _distance(first: Tensor, second: Tensor) -> float:
    return float((first - second).square().sum())
