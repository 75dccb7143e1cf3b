"""Populations of samples, each grown by Markov chains from the survivors of the one before."""

import math
from dataclasses import dataclass, replace
from typing import cast

import torch
from torch import Tensor

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.values import Calls
from ebm_torch.sampling.adaptation import adapt_pcn_step
from ebm_torch.sampling.moves import pcn, standard_normal
from ebm_torch.sampling.preconditioner import Preconditioner
from ebm_torch.sampling.sums import sum_by
from ebm_torch.sampling.weights import resample

_FIRST_STEP = 0.6  # as Papaioannou, Betz, Zwirglmaier and Straub (2015) advise


@dataclass(frozen=True)
class Target:
    """The density prior × min(likelihood, e^cap)^power, restricted to scores from ``floor`` up."""

    power: float = 1.0
    cap: float = math.inf
    floor: float = -math.inf

    @property
    def is_posterior(self) -> bool:
        """Whether the data count in full."""
        return self.power == 1 and self.cap == math.inf

    def log_tilt(self, score: Tensor, log_likelihood: Tensor) -> Tensor:
        tilt = self.power * log_likelihood.clamp(max=self.cap)
        return tilt.masked_fill(score < self.floor, -math.inf)


@dataclass(frozen=True)
class Population:
    """Equally weighted samples of a target, and where they came from.

    Attributes:
        chain: (n,) the chain that each sample lies on. Draws from the prior have one each.
        seeds: For each chain, the row of the previous population where it began.
        tips: The chains' latest states. Like ``seeds``, None for draws from the prior.
    """

    target: Target
    points: Calls
    chain: Tensor
    seeds: Tensor | None = None
    tips: Calls | None = None

    def __len__(self) -> int:
        return len(self.points)

    @property
    def chains(self) -> int:
        return len(self.points if self.seeds is None else self.seeds)


class Sampler:
    """Spends model calls on populations, and carries the pCN step size from one to the next."""

    def __init__(self, evaluator: Evaluator, generator: torch.Generator, thinning: int) -> None:
        self.evaluator, self.generator, self.thinning = evaluator, generator, thinning
        self.device = generator.device
        self._step = _FIRST_STEP
        self._preconditioner: Preconditioner | None = None

    def from_prior(self, count: int) -> Population:
        self._step = _FIRST_STEP
        target = Target(power=0.0) if self.evaluator.problem.has_data else Target()
        return Population(target, self._draw(count), torch.arange(count, device=self.device))

    def from_survivors(
        self, parent: Population, log_gain: Tensor, target: Target, chains: int, calls: int
    ) -> Population:
        """Start chains at rows of ``parent`` picked in proportion to exp(log_gain); run them."""
        weights = log_gain.softmax(0)
        seeds = resample(log_gain, chains, self.generator)[self.uniform(chains).argsort()]
        if self.evaluator.problem.has_data and parent.target.floor == -math.inf:
            # The last fit is to the whole posterior, and serves for all levels after it.
            fit_to = weights if target.floor == -math.inf else torch.ones_like(weights).softmax(0)
            by_chain = sum_by(parent.chain, fit_to, parent.chains)
            self._preconditioner = Preconditioner.fitted(
                parent.points.u, fit_to, 1 / float(by_chain @ by_chain)
            )
        starts = parent.points[seeds]
        chain = torch.arange(chains, device=self.device)
        return self.extended(Population(target, starts, chain, seeds, starts), calls)

    def extended(self, population: Population, calls: int) -> Population:
        """The population with further samples that cost at most ``calls``."""
        if population.tips is None:
            if calls == 0:
                return population
            points = Calls.concatenate([population.points, self._draw(calls)])
            return replace(
                population, points=points, chain=torch.arange(len(points), device=self.device)
            )
        tips, parts, chain = population.tips, [population.points], [population.chain]
        samples = calls // self.thinning
        for done in range(0, samples, len(tips)):
            count = min(len(tips), samples - done)
            parts.append(self._move(tips[:count], population.target, done // len(tips)))
            chain.append(torch.arange(count, device=self.device))
            tips = Calls.concatenate([parts[-1], tips[count:]])
        return replace(
            population, points=Calls.concatenate(parts), chain=torch.cat(chain), tips=tips
        )

    def uniform(self, count: int) -> Tensor:
        return torch.rand(count, generator=self.generator, dtype=torch.float64, device=self.device)

    def _draw(self, count: int) -> Calls:
        shape = (count, self.evaluator.problem.dim)
        return self.evaluator(standard_normal(self.generator, shape, self.device))

    def _move(self, chains: Calls, target: Target, moves_done: int) -> Calls:
        move = pcn if self._preconditioner is None else self._preconditioner.pcn
        for _ in range(self.thinning):
            moved, info = move(self.generator, chains, self.evaluator, target.log_tilt, self._step)
            chains = cast(Calls, moved)  # a move keeps every column
            self._step = adapt_pcn_step(
                self._step, float(info.accepted.double().mean()), moves_done
            )
        return chains
