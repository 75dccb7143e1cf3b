"""The settings of the paper's method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch

from ebm_torch.checks import real_number, whole_number
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.paper.run import PaperRun
from ebm_torch.potentials import BiasPotential
from ebm_torch.references import Reference
from ebm_torch.sampling.moves import LOCAL_MOVES


@dataclass(frozen=True)
class Paper:
    """Options of the paper's method.

    A round is `burn_in + samples * thinning` Metropolis-Hastings moves of each chain, and one
    optimiser step follows it. The estimate comes from the last potential that was sampled.

    Attributes:
        chains: Chains moved side by side. The paper has one.
        samples: States that each chain contributes to a round.
        thinning: Moves from one kept state to the next.
        burn_in: Moves discarded at the start of each round.
        move: "random_walk" or "pcn".
        step: The first step size in standard normal space; it then adapts toward 30 % acceptance.
            A sequence has a value for each random input, and its last value serves all the rest.
        learning_rate: None picks the rate at which the first gradient changes V by 4 nats.
        momentum: β in m ← β m + (1 − β) g.
        decay: After step n the rate is multiplied by exp(−decay · n).
        min_learning_rate: Where that decay stops.
        ksd_level: The run ends once the Stein test's p-value reaches this, which is 1 − α in the
            paper. None runs until the budget is spent.
        ksd_flip: The wild bootstrap's flip probability, a_BS in the paper.
    """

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

    def _checked_step(self, step: Any) -> float | tuple[float, ...]:
        high, ends = (1.0, "(]") if self.move == "pcn" else (math.inf, "()")
        if hasattr(step, "tolist"):
            step = step.tolist()
        if isinstance(step, Sequence) and not isinstance(step, str) and len(step):
            return tuple(real_number("step", value, 0, high, ends=ends) for value in step)
        return real_number("step", step, 0, high, ends=ends)

    def start(
        self,
        evaluator: Evaluator,
        potential: BiasPotential,
        reference: Reference,
        seed: int,
        device: torch.device,
        target_cov: float | None,
    ) -> PaperRun:
        if target_cov is not None:
            raise ValueError("target_cov needs an error bar, and method='paper' has none")
        return PaperRun(self, evaluator, potential, reference, seed, device)
