"""Step-size adaptation, applied between rounds so that each round's moves stay exact."""

from typing import TypeVar

from torch import Tensor

from ebm_torch.sampling.moves import LOCAL_MOVES, LocalMove, pcn

Step = TypeVar("Step", float, Tensor)

TARGET_ACCEPTANCE = 0.3
_FACTOR = 1.1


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
