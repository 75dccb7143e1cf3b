"""The half of the paper's method that calls the model: Metropolis-Hastings chains."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.paper.options import PaperOptions
from ebm_torch.sampling.adaptation import adapt_step
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import LOCAL_MOVES, Evaluate, LogTilt, evaluated, standard_normal

WARM_UP_BLOCKS, WARM_UP_MOVES = 30, 10
WARM_UP_CALLS = WARM_UP_BLOCKS * WARM_UP_MOVES  # for each chain
MAX_STARTS = 1000  # draws from the prior, for each chain, in search of one that the data allow


def first_step(options: PaperOptions, dim: int, device: torch.device) -> tuple[float, Tensor]:
    """The largest step size, which is the one that adapts, and each input's share of it."""
    step = options.step
    if step is None:
        step = 0.5 if options.move == "pcn" else 2.38 / math.sqrt(dim)
    steps = list(step) if isinstance(step, Sequence) else [step]
    if len(steps) > dim:
        raise ValueError(f"step has {len(steps)} values, but the problem has {dim} random inputs")
    steps += steps[-1:] * (dim - len(steps))
    return max(steps), torch.tensor(steps, dtype=torch.float64, device=device) / max(steps)


def sample_round(
    options: PaperOptions,
    generator: torch.Generator,
    chains: Chains,
    evaluate: Evaluate,
    log_tilt: LogTilt,
    step: Tensor,
) -> tuple[Chains, Tensor, Tensor]:
    """Move the chains for a round. Gives them, their kept scores (c, n) and acceptance (c,)."""
    move = LOCAL_MOVES[options.move]
    scores, accepted = [], []
    for _ in range(options.moves_per_round):
        chains, info = move(generator, chains, evaluate, log_tilt, step)
        scores.append(chains.score)
        accepted.append(info.accepted)
    kept = scores[options.burn_in + options.thinning - 1 :: options.thinning]
    return chains, torch.stack(kept, 1), torch.stack(accepted).double().mean(0)


def unbiased(score: Tensor, log_likelihood: Tensor) -> Tensor:
    return log_likelihood


def first_chains(
    evaluator: Evaluator, count: int, generator: torch.Generator, spare_calls: int
) -> Chains:
    """Draws from the prior, repeated for as long as the data rule them out."""

    def draw() -> Chains:
        shape = (count, evaluator.problem.dim)
        return evaluated(evaluator, standard_normal(generator, shape, generator.device))

    chains = draw()
    while (ruled_out := chains.log_likelihood.isneginf()).any():
        if evaluator.calls + count > min(spare_calls, MAX_STARTS * count):
            raise ValueError(
                f"the likelihood was zero at all of the {evaluator.calls // count} points that a "
                "chain tried, so it has nowhere to start: check the data and their noise"
            )
        chains = chains.replaced(ruled_out, draw())
    return chains


def warm_up(
    options: PaperOptions,
    generator: torch.Generator,
    chains: Chains,
    evaluate: Evaluate,
    step: float,
    shares: Tensor,
) -> tuple[Chains, float]:
    """Find the posterior, and a step that suits it, faster than one adaptation a round would."""
    block = replace(options, samples=WARM_UP_MOVES, thinning=1, burn_in=0)
    for _ in range(WARM_UP_BLOCKS):
        chains, _, accepted = sample_round(
            block, generator, chains, evaluate, unbiased, step * shares
        )
        step = adapt_step(step, float(accepted.mean()), options.move)
    return chains, step
