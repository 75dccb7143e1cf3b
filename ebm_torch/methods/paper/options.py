"""The settings of the paper's method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from ebm_torch.checks import real_number, whole_number
from ebm_torch.sampling.moves import LOCAL_MOVES


@dataclass(frozen=True)
class PaperOptions:
    """The fields of `Paper`, which describes them, and their checks."""

    name: ClassVar[str] = "paper"

    chains: int = 1
    samples: int = 100
    thinning: int = 4
    burn_in: int = 5
    move: str = "random_walk"
    step: float | Sequence[float] | None = None
    learning_rate: float | None = None
    momentum: float = 0.5
    decay: float = 0.0
    min_learning_rate: float = 0.0
    ksd_level: float | None = 0.05
    ksd_flip: float = 0.4

    def __post_init__(self) -> None:
        for name, least in {"chains": 1, "samples": 1, "thinning": 1, "burn_in": 0}.items():
            object.__setattr__(self, name, whole_number(name, getattr(self, name), least))
        # The Stein test holds a square matrix with a row for each state.
        whole_number("chains × samples", self.chains * self.samples, 10, 5000)
        if self.move not in LOCAL_MOVES:
            raise ValueError(f"move must be 'random_walk' or 'pcn', got {self.move!r}")
        if self.step is not None:
            object.__setattr__(self, "step", self._checked_step(self.step))
        if self.learning_rate is not None:
            real_number("learning_rate", self.learning_rate)
        real_number("momentum", self.momentum, 0, 1, ends="[)")
        real_number("decay", self.decay, ends="[)")
        real_number("min_learning_rate", self.min_learning_rate, ends="[)")
        if self.ksd_level is not None:
            real_number("ksd_level", self.ksd_level, 0, 1)
        real_number("ksd_flip", self.ksd_flip, 0, 0.5, ends="(]")

    @property
    def moves_per_round(self) -> int:
        return self.burn_in + self.samples * self.thinning

    def _checked_step(self, step: Any) -> float | tuple[float, ...]:
        high, ends = (1.0, "(]") if self.move == "pcn" else (math.inf, "()")
        if hasattr(step, "tolist"):
            step = step.tolist()
        if isinstance(step, Sequence) and not isinstance(step, str) and len(step):
            return tuple(real_number("step", value, 0, high, ends=ends) for value in step)
        return real_number("step", step, 0, high, ends=ends)
