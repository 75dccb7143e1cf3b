"""Carries a population of chains from one tilt of the prior to another."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.hamiltonian import Slope, hamiltonian, slope_at
from ebm_torch.sampling.moves import Evaluate, LogTilt
from ebm_torch.sampling.tempering import largest_rise
from ebm_torch.sampling.weights import resample

_KEPT_SHARE = 0.37  # of the effective sample size; stages are free, so more than the least
_LONGEST = 52  # the sum of the stages' weights' COVs; an emulator that needs more is wrong

Jump = Callable[[torch.Generator, Chains, Evaluate, LogTilt], Chains]


class Stage(NamedTuple):
    """Equally weighted chains of prior × exp(log_tilt), whose integral is exp(log_mass)."""

    chains: Chains
    log_tilt: LogTilt
    log_mass: float = 0.0
    step: float = 0.5  # of the Hamiltonian moves, adapted from stage to stage
    acceptance: float = 1.0
    slope: Slope | None = None  # spares the next stage an evaluation, if it is of these `chains`


def anneal(
    generator: torch.Generator,
    stage: Stage,
    evaluate: Evaluate,
    goal: LogTilt,
    moves: int,
    jump: Jump | None = None,
    kept: float = _KEPT_SHARE,
) -> Iterator[Stage]:
    """Sequential Monte Carlo (Del Moral, Doucet and Jasra, 2006) along (1 − t) start + t goal.

    Yields each stage, of which the last has the tilt `goal`. `jump` is a further move in each,
    and `kept` the share of the effective size that each one's weights leave.
    """
    start, t = stage.log_tilt, 0.0
    for stages_left in range(math.ceil(_LONGEST / math.sqrt(1 / kept - 1)), 0, -1):
        values = stage.chains.score, stage.chains.log_likelihood
        gain = goal(*values) - start(*values)
        rise = 1 - t if stages_left == 1 else largest_rise(gain, 1 - t, kept=kept)
        t = 1.0 if rise == 1 - t else t + rise
        log_tilt = _between(start, goal, t)
        log_mass = stage.log_mass + float((rise * gain).logsumexp(0)) - math.log(len(gain))
        if (held := stage.slope) is None or held.chains is not stage.chains:
            held = slope_at(stage.chains.u, evaluate)
        held = held.take(resample(rise * gain, len(gain), generator))
        held, step, accepted = hamiltonian(generator, held, evaluate, log_tilt, stage.step, moves)
        chains = held.chains if jump is None else jump(generator, held.chains, evaluate, log_tilt)
        stage = Stage(chains, log_tilt, log_mass, step, accepted, held)
        yield stage
        if t == 1:
            return


def _between(start: LogTilt, goal: LogTilt, t: float) -> LogTilt:
    return goal if t == 1 else lambda *values: start(*values).lerp(goal(*values), t)
