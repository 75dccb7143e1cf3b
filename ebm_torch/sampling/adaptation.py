"""Step-size adaptation, applied between rounds so that each round's moves stay exact."""

import math
from typing import TypeVar

from torch import Tensor

from ebm_torch.sampling.moves import LOCAL_MOVES, LocalMove, pcn

Step = TypeVar("Step", float, Tensor)

TARGET_ACCEPTANCE = 0.3
_FACTOR = 1.1
_CONDITIONAL_ACCEPTANCE = 0.44  # the best for a move that matters in one direction


def adapt_step(step: Step, acceptance: float, move: str | LocalMove) -> Step:
    """Multiply or divide the step by 1.1, toward 30 % acceptance.

    A pCN step grows no further than 1. Steps given per input keep their ratios.
    """
    if acceptance < TARGET_ACCEPTANCE:
        return step / _FACTOR
    grown = step * _FACTOR
    if (LOCAL_MOVES[move] if isinstance(move, str) else move) is not pcn:
        return grown
    if isinstance(grown, Tensor):
        return grown / grown.max().clamp(min=1.0)
    return min(grown, 1.0)


def adapt_pcn_step(step: float, acceptance: float, moves_done: int) -> float:
    """Adaptive conditional sampling (Papaioannou, Betz, Zwirglmaier and Straub, 2015).

    log step changes by (acceptance − 0.44) / √(1 + moves done at this level).
    """
    excess = acceptance - _CONDITIONAL_ACCEPTANCE
    return min(step * math.exp(excess / math.sqrt(1 + moves_done)), 1.0)
