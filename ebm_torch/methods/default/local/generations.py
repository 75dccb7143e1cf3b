"""Generations of chains, each resampled from all states of the one before, under a steeper tilt.

This is waste-free sequential Monte Carlo (Dau and Chopin, 2022). With tilts h₀, h₁, … of the
prior, the mass of each follows from the last: Zₖ₊₁ = Zₖ · mean(hₖ₊₁ / hₖ) over generation k.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.route import Context
from ebm_torch.sampling.adaptation import adapt_pcn_step
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import pcn
from ebm_torch.sampling.preconditioner import Preconditioner
from ebm_torch.sampling.tempering import tempered
from ebm_torch.sampling.weights import resample


@dataclass(frozen=True)
class Tilt:
    """likelihood^power × exp(−V), with V frozen as a staircase that bars scores below its foot."""

    power: float
    knots: Tensor | None = None
    energy: Tensor | None = None
    preconditioner: Preconditioner | None = None  # for the moves under it

    def of_score(self, score: Tensor) -> Tensor:
        """−V."""
        if self.knots is None or self.energy is None:
            return torch.zeros_like(score)
        step = torch.searchsorted(self.knots, score, right=True) - 1
        return -self.energy[step].masked_fill(step < 0, math.inf)

    def __call__(self, score: Tensor, log_likelihood: Tensor) -> Tensor:
        return tempered(log_likelihood, self.power) + self.of_score(score)


@dataclass(frozen=True)
class Generation:
    """The states of chains under one tilt, or else independent draws, which have a chain each.

    Attributes:
        calls: (n,) each state's row in the ledger.
        log_density: (n,) the log of the density that they follow, over the prior's.
        chain: (n,) the chain that each lies on.
        seeds: For each chain, the state of the generation before at which it began.
        tips: For each chain, the ledger's row of its latest state.
        step: The pCN step size, as it has adapted.
    """

    tilt: Tilt
    calls: Tensor
    log_density: Tensor
    chain: Tensor
    seeds: Tensor | None = None
    tips: Tensor | None = None
    step: float = 1.0
    acceptance: float = 1.0

    def __len__(self) -> int:
        return len(self.calls)

    @property
    def chains(self) -> int:
        return len(self.calls if self.seeds is None else self.seeds)

    def values(self, context: Context) -> tuple[Tensor, Tensor]:
        """Each state's score and log-likelihood."""
        values = context.ledger.calls
        return values.score[self.calls], values.log_likelihood[self.calls]

    def log_gain(self, context: Context, tilt: Tilt) -> Tensor:
        """Each state's log weight for another tilt."""
        return tilt(*self.values(context)) - self.log_density


def offspring(context: Context, parent: Generation, tilt: Tilt, calls: int) -> Generation:
    """The next generation, at a cost of `calls`."""
    order = parent.values(context)[0].argsort(stable=True)  # so that the seeds are stratified
    log_gain = parent.log_gain(context, tilt)[order]
    seeds = order[resample(log_gain, -(-calls // tuning.MOVES), context.generator)]
    seeds = seeds[torch.randperm(len(seeds), generator=context.generator, device=seeds.device)]
    step = tuning.FIRST_STEP if parent.seeds is None else parent.step
    nothing = parent.log_density[:0]
    newborn = Generation(tilt, seeds[:0], nothing, seeds[:0], seeds, parent.calls[seeds], step)
    return extended(context, newborn, calls)


def extended(context: Context, generation: Generation, calls: int) -> Generation:
    """The generation with as many more states as `calls` allows."""
    assert generation.tips is not None
    ledger, tilt, tips, step = context.ledger, generation.tilt, generation.tips, generation.step
    move = pcn if tilt.preconditioner is None else tilt.preconditioner.pcn
    chains = ledger.points[tips]
    rows, chain, rates = [generation.calls], [generation.chain], []
    for done in range(0, calls, len(tips)):
        if not (count := min(len(tips), calls - done, context.evaluator.remaining)):
            break
        first_call = len(ledger)
        moved, info = move(context.generator, chains[:count], ledger, tilt, step)
        chain.append(torch.arange(count, device=tips.device))
        rows.append(torch.where(info.accepted, first_call + chain[-1], tips[:count]))
        chains, tips = (
            Chains.concatenate([moved, chains[count:]]),
            torch.cat([rows[-1], tips[count:]]),
        )
        rates.append(float(info.accepted.double().mean()))
        step = adapt_pcn_step(step, rates[-1], done // len(tips))
    grown = replace(generation, calls=torch.cat(rows), chain=torch.cat(chain), tips=tips, step=step)
    acceptance = sum(rates) / max(len(rates), 1)
    return replace(grown, log_density=tilt(*grown.values(context)), acceptance=acceptance)


@dataclass(frozen=True)
class Weights:
    """What one pass of generations says of the posterior.

    Attributes:
        first: The generation that stands for the posterior. Later ones are tilted by V.
        log_gains: Each generation's log weights for the next.
        log_evidence: The posterior's log mass.
        own: From `first` on, each generation's log weights for the posterior, were it alone.
        shared: The same, with each score shared out between generations by their density there.
    """

    first: int
    log_gains: list[Tensor]
    log_evidence: float
    own: list[Tensor]
    shared: Tensor

    @classmethod
    def of(cls, context: Context, generations: Sequence[Generation]) -> "Weights":
        pairs = pairwise(generations)
        log_gains = [parent.log_gain(context, child.tilt) for parent, child in pairs]
        log_mass = [0.0]
        for log_gain in log_gains:
            log_mass.append(log_mass[-1] + float(log_gain.logsumexp(0)) - math.log(len(log_gain)))
        first = sum(generation.tilt.knots is None for generation in generations) - 1
        later = list(zip(generations, log_mass, strict=True))[first:]
        own = [g.log_gain(context, Tilt(1.0)) + mass - math.log(len(g)) for g, mass in later]
        log_evidence = float(own[0].logsumexp(0))
        own = [log_weight - log_evidence for log_weight in own]

        score = torch.cat([g.values(context)[0] for g, _ in later])
        later[0] = later[0][0], log_evidence
        density = torch.stack([g.tilt.of_score(score) + math.log(len(g)) - z for g, z in later])
        parts = density.log_softmax(0).split([len(g) for g, _ in later], dim=1)
        shared = torch.cat(own) + torch.cat([part[k] for k, part in enumerate(parts)])
        return cls(first, log_gains, log_evidence, own, shared)
