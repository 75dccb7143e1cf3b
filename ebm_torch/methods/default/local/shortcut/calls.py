"""Calls of the model at the network's draws, and chains that start from them."""

from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.methods.default.local.blur import blurred
from ebm_torch.methods.default.local.moves import LEAST_CHAINS
from ebm_torch.methods.default.local.shortcut.lessons import Lessons
from ebm_torch.methods.default.local.shortcut.likeness import Likeness
from ebm_torch.methods.default.route import Context
from ebm_torch.sampling.annealing import Stage
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.ladder.populations import Population
from ebm_torch.sampling.ladder.tilts import Ramp

DRAW_SHARES = (0.17, 0.23)  # of a shortcut's calls, in the posterior and in the event
_MOST_VALUES = 2**23  # gradients' entries in one batch


def draws_of(
    context: Context,
    likeness: Likeness,
    stage: Stage,
    ramp: Ramp,
    count: int,
    teach: bool = False,
) -> Population:
    """Calls the model at so many of the network's chains, with the rest of u from the prior."""
    rows = torch.randperm(len(stage.chains), generator=context.generator, device=context.device)
    free, start, called = stage.chains[rows[:count]], len(context.ledger), []
    entries = context.problem.dim * (1 + (context.problem.residual_size or 0))
    for z in free.u.split(max(_MOST_VALUES // entries, LEAST_CHAINS)):
        found = blurred(context, likeness.blur, likeness.subspace.lift(z, context.generator))
        called.append(Chains(z, found.score, found.log_likelihood))
        if teach:
            likeness.add(Lessons.latest(context, likeness.blur, found))
    calls = start + torch.arange(count, device=context.device)
    log_density = stage.log_tilt(free.score, free.log_likelihood) - stage.log_mass
    return Population.of_draws(ramp, calls, Chains.concatenate(called), log_density, stage.step)


def chains_at(
    context: Context,
    likeness: Likeness,
    draws: Population,
    tilt: Ramp,
    seeds: Tensor,
    step: float,
) -> Population:
    """Chains at these draws, which are called again: all their gradients were too many to keep."""
    held = blurred(context, likeness.blur, context.ledger.calls.u[draws.calls[seeds]])
    return replace(draws.seeded(tilt, seeds), step=step, held=held)
