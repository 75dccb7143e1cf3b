"""Grows the local route's populations, by pCN moves or by moves that follow the gradients."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ebm_torch.methods.default.local import blur
from ebm_torch.methods.default.local.ramps import sloped
from ebm_torch.methods.default.route import Context
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.ladder.populations import Population, WeightedRows, grown, move_under
from ebm_torch.sampling.ladder.tilts import Ramp, Staircase
from ebm_torch.sampling.langevin import Sloped, langevin
from ebm_torch.sampling.moves import LOCAL_MOVES, MoveInfo, pcn
from ebm_torch.sampling.weights import resample

_MOVES = 6  # pCN moves of each chain; on a union of planes, 4 to 7 do about as well

# Gradient moves
_ACCEPTANCE = 0.75  # above Langevin's 0.57, since a refusal turns the velocity back
_PATH = 5.0  # the squares of a chain's angles add up to this; it has then forgotten its seed
_LEAST_MOVES = 3
_MOST_MOVES = (8, 60)  # before and from the posterior on; more would leave too few chains
LEAST_CHAINS = 32  # resampling leaves about a fifth as many families, which must show the error


def seeded(context: Context, parent: Population, tilt: Staircase | Ramp, calls: int) -> Population:
    """The next population, with as many chains as suit `calls`."""
    generator, held, log_gain = context.generator, parent.held, parent.log_weight(tilt)
    if held is None:
        seeds = _stratified(parent.score, log_gain, -(-calls // _MOVES), generator)
        return parent.seeded(tilt, seeds)
    # Only the tips have gradients. A chain's first state stands for it in the family tree.
    tips = parent.calls
    if parent.tips is not None:
        values = held.score, held.log_likelihood
        tips, log_gain = parent.tips, tilt(*values) - parent.tilt(*values)
    moves = min(_PATH / parent.step**2, _MOST_MOVES[tilt.power == 1])
    count = min(int(calls / moves), len(tips))  # more chains than seeds would only repeat them
    count = min(max(count, LEAST_CHAINS), math.ceil(calls / _LEAST_MOVES))
    seeds = _stratified(held.score, log_gain, count, generator)
    return replace(parent.seeded(tilt, seeds), tips=tips[seeds], held=held[seeds])


def _stratified(
    score: Tensor, log_weight: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Seeds that cover the scores evenly. They are shuffled, as a move may take only the first."""
    order = score.argsort(stable=True)
    seeds = order[resample(log_weight[order], count, generator)]
    return seeds[torch.randperm(count, generator=generator, device=seeds.device)]


def extended(
    context: Context,
    population: Population,
    calls: int,
    blurring: blur.Blur | None = None,
    watch: Callable[[Sloped], None] | None = None,
) -> Population:
    """The population with as many more states as `calls` allows. `watch` sees each proposal."""
    ledger, tilt, generator = context.ledger, population.tilt, context.generator
    end, cost = len(ledger) + calls, blur.calls_per_move(blurring)

    def room() -> int:
        return min(end - len(ledger), context.evaluator.remaining // cost)

    if isinstance(tilt, Staircase):
        kind = LOCAL_MOVES.get(context.options.local_move, pcn)
        return grown(population, ledger, move_under(tilt, ledger, generator, kind), room)

    def move(chains: Chains, step: float) -> tuple[Chains, MoveInfo]:
        assert isinstance(chains, Sloped)
        evaluate = partial(sloped, context, width=blurring.width if blurring else 0.0)
        chains, info = langevin(generator, chains, evaluate, tilt, step)
        if watch is not None:
            assert isinstance(info.proposed, Sloped)
            watch(info.proposed)
        return chains, info

    grow = partial(grown, acceptance=_ACCEPTANCE, longest_step=math.pi / 2)
    if blurring is None:
        return grow(population, ledger, move, room)
    exact: WeightedRows = population.exact
    credit = torch.rand(population.chains, generator=generator, device=context.device).double()

    def correct(states: Chains, rows: Tensor) -> None:
        nonlocal exact
        assert isinstance(states, Sloped)
        exact += blur.some_exact(context, blurring, tilt, states, rows, credit[: len(rows)])

    population = grow(population, ledger, move, room, after_move=correct)
    return replace(population, corrected=exact)
