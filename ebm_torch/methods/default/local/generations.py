"""Generations of chains, each resampled from all states of the one before, under a steeper tilt.

This is waste-free sequential Monte Carlo (Dau and Chopin, 2022). With tilts h₀, h₁, … of the
prior, the mass of each follows from the last: Zₖ₊₁ = Zₖ · mean(hₖ₊₁ / hₖ) over generation k.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor
from torch.special import log_ndtr

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.local import blur
from ebm_torch.methods.default.local.blur import Sharpened
from ebm_torch.methods.default.local.ramps import Ramp, sloped
from ebm_torch.methods.default.route import Context
from ebm_torch.sampling.adaptation import adapt_pcn_step
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.langevin import Sloped, langevin
from ebm_torch.sampling.moves import MoveInfo, pcn
from ebm_torch.sampling.preconditioner import Preconditioner
from ebm_torch.sampling.tempering import tempered
from ebm_torch.sampling.weights import resample

# Gradient moves
_ACCEPTANCE = 0.75  # above Langevin's 0.57, since a refusal turns the velocity back
_PATH = 2.0  # the squares of a chain's angles add up to this; it has then forgotten its score
_LEAST_MOVES = 4
_MOST_MOVES = (8, 40)  # before and from the posterior on; more would leave too few chains
_LEAST_CHAINS = 16  # the Stein test needs 11
# The chance that a state is sharpened: in the posterior, on the way up, and at the threshold.
# The estimate rests on the two ends, and only the exceedance curve on the way between.
_SHARPENED = (0.25, 0.01, 0.5)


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
        log_likelihood: (n,) as the tilt takes it, which may be blurred.
        log_density: (n,) the log of the density that they follow, over the prior's.
        chain: (n,) the chain that each lies on.
        seeds: For each chain, the state of the generation before at which it began.
        tips: For each chain, the ledger's row of its latest state.
        step: The moves' step size, as it has adapted.
        held: With gradients, each chain's latest state, until there is a next generation.
        sharpened: The states' exact draws, if the likelihood is blurred.
    """

    tilt: Tilt | Ramp
    calls: Tensor
    log_likelihood: Tensor
    log_density: Tensor
    chain: Tensor
    seeds: Tensor | None = None
    tips: Tensor | None = None
    step: float = 1.0
    acceptance: float = 1.0
    held: Sloped | None = None
    sharpened: Sharpened | None = None

    def __len__(self) -> int:
        return len(self.calls)

    @property
    def chains(self) -> int:
        return len(self.calls if self.seeds is None else self.seeds)

    def values(self, context: Context) -> tuple[Tensor, Tensor]:
        """Each state's score and log-likelihood."""
        return context.ledger.calls.score[self.calls], self.log_likelihood

    @property
    def exact(self) -> Sharpened:
        """The calls that stand for the states in an estimate."""
        return self.sharpened or Sharpened(self.calls, torch.zeros_like(self.log_density))

    def log_gain(self, context: Context, tilt: Tilt | Ramp) -> Tensor:
        """Each state's log weight for another tilt."""
        return tilt(*self.values(context)) - self.log_density


def offspring(
    context: Context,
    parent: Generation,
    tilt: Tilt | Ramp,
    calls: int,
    seen: list[Chains] | None = None,
) -> Generation:
    """The next generation, at a cost of `calls`. Its proposals are added to `seen`."""
    step = tuning.FIRST_STEP if parent.seeds is None else parent.step
    rows, log_gain, held = parent.calls, parent.log_gain(context, tilt), parent.held
    if held is None:
        order = parent.values(context)[0].argsort(stable=True)  # so that the seeds are stratified
        seeds = order[resample(log_gain[order], -(-calls // tuning.MOVES), context.generator)]
        seeds = seeds[torch.randperm(len(seeds), generator=context.generator, device=seeds.device)]
    else:  # Only the tips have gradients. A chain's first state stands for it in the family tree.
        if parent.tips is not None:
            values = held.score, held.log_likelihood
            rows, log_gain = parent.tips, tilt(*values) - parent.tilt(*values)
        most = _MOST_MOVES[tilt.power == 1]
        count = int(calls / min(max(_PATH / step**2, _LEAST_MOVES), most))
        seeds = resample(log_gain, min(max(count, _LEAST_CHAINS), calls), context.generator)
        held = held[seeds]
    nothing = parent.log_density[:0]
    newborn = Generation(tilt, seeds[:0], nothing, nothing, seeds[:0], seeds, rows[seeds], step)
    if isinstance(tilt, Ramp) and tilt.blur:
        newborn = replace(newborn, sharpened=Sharpened(seeds[:0], nothing))
    return extended(context, replace(newborn, held=held), calls, seen)


def extended(
    context: Context, generation: Generation, calls: int, seen: list[Chains] | None = None
) -> Generation:
    """The generation with as many more states as `calls` allows."""
    assert generation.tips is not None
    ledger, tilt, tips, step = context.ledger, generation.tilt, generation.tips, generation.step
    chains = ledger.points[tips] if generation.held is None else generation.held
    rows, chain = [generation.calls], [generation.chain]
    rates: list[float] = []
    log_likelihood, sharpened = [generation.log_likelihood], generation.sharpened
    end, cost = len(ledger) + min(calls, context.evaluator.remaining), 1
    if sharpened is not None:
        cost += blur.CALLS_PER_DRAW
        credit = torch.rand(len(tips), generator=context.generator, device=tips.device).double()
    while (count := min(len(tips), end - len(ledger), context.evaluator.remaining // cost)) > 0:
        first_call = len(ledger)
        moved, info, step = _moved(context, chains[:count], tilt, step, len(rates))
        chain.append(torch.arange(count, device=tips.device))
        rows.append(torch.where(info.accepted, first_call + chain[-1], tips[:count]))
        log_likelihood.append(moved.log_likelihood)
        if sharpened is not None:
            assert isinstance(tilt, Ramp) and isinstance(moved, Sloped)
            sharpened += _sharpened(context, tilt, moved, rows[-1], credit[:count])
        chains, tips = (
            moved if count == len(tips) else moved.concatenate([moved, chains[count:]]),
            torch.cat([rows[-1], tips[count:]]),
        )
        rates.append(float(info.accepted.double().mean()))
        if seen is not None:
            seen.append(info.proposed)
    grown = replace(generation, calls=torch.cat(rows), chain=torch.cat(chain), tips=tips, step=step)
    grown = replace(grown, log_likelihood=torch.cat(log_likelihood), sharpened=sharpened)
    acceptance = sum(rates) / max(len(rates), 1)
    held = chains if isinstance(chains, Sloped) else None
    return replace(
        grown, log_density=tilt(*grown.values(context)), acceptance=acceptance, held=held
    )


def _sharpened(
    context: Context, ramp: Ramp, states: Sloped, rows: Tensor, credit: Tensor
) -> Sharpened:
    """Adds each state's chance to its chain's `credit`, and draws wherever that passes 1."""
    chance = torch.full_like(credit, _SHARPENED[ramp.knots is not None] * (ramp.power == 1))
    if ramp.arrived:  # in proportion to what a state may add to the estimate
        fall = ramp.of_score(torch.full_like(credit, context.problem.level))
        fall -= ramp.of_score(states.score)
        reach = log_ndtr(-blur.distance_to_event(context, ramp.blur, states))
        chance = (chance + _SHARPENED[2] * (fall + reach).exp()).clamp(max=1)
    due = (credit.add_(chance) >= 1).nonzero()[:, 0]
    credit.frac_()
    none = torch.full_like(chance, -math.inf)
    if not len(due):
        return Sharpened(rows, none)
    found = blur.sharpen(context, ramp.blur, states[due], ramp.arrived)
    log_weight = found.log_weight - chance[due].log()
    return Sharpened(rows.index_copy(0, due, found.calls), none.index_copy(0, due, log_weight))


def _moved(
    context: Context, chains: Chains, tilt: Tilt | Ramp, step: float, done: int
) -> tuple[Chains, MoveInfo, float]:
    """One move of each chain, and the step for the next."""
    if isinstance(tilt, Tilt):
        move = pcn if tilt.preconditioner is None else tilt.preconditioner.pcn
        chains, info = move(context.generator, chains, context.ledger, tilt, step)
        return chains, info, adapt_pcn_step(step, float(info.accepted.double().mean()), done)
    assert isinstance(chains, Sloped)
    chains, info = langevin(
        context.generator, chains, partial(sloped, context, blur=tilt.blur), tilt, step
    )
    excess = float(info.accepted.double().mean()) - _ACCEPTANCE
    return chains, info, min(step * math.exp(excess / math.sqrt(1 + done)), math.pi / 2)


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
