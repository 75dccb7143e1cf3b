"""The default method's options. `Default` in run.py adds the way to start a run."""

import math
from dataclasses import dataclass
from typing import ClassVar

from ebm_torch.checks import real_number, whole_number
from ebm_torch.emulators import Emulator, make_emulator
from ebm_torch.sampling.moves import LOCAL_MOVES


@dataclass(frozen=True)
class Options:
    """Options of the default method. None of them needs tuning.

    Attributes:
        chains: How many Metropolis-Hastings chains run side by side. None: set from the budget.
            On an emulator there are at least 256, and three times as many for the estimate.
        local_move: That of the local route, without gradients or data: "pcn" or "random_walk".
            "none" keeps a run from changing to that route.
        step: The local move's first step size, which then adapts. None: 0.5.
        learning_rate: The first rate of SGD with momentum. It is halved after steps that make
            the fit worse, and raised while progress is slow.
        momentum: The weight β of the momentum.
        sgd_steps: The most optimiser steps in a round. They cost no model calls.
        ksd_level: Training ends once the Stein test's p-value reaches this. None: it never does.
        ksd_flip: The wild bootstrap's flip probability. 0.5 suits independent chains.
        training_share: The share of the budget after which training ends in any case, provided
            that it has reached the event. An emulator gets up to 0.65 while it is unsure, and
            less than this share if it is precise after 300 calls.
        emulator: What the chains may move on in place of the model: "gp", "mlp" or an `Emulator`.
            None: always the model. "auto": the run chooses.

    Example:
        >>> from ebm_torch import Default, estimate, problems
        >>> estimate(problems.four_branch(), 2000, method=Default(emulator=None)).route
        'direct'
    """

    name: ClassVar[str] = "default"

    chains: int | None = None
    local_move: str = "pcn"
    step: float | None = None
    learning_rate: float = 1.0
    momentum: float = 0.5
    sgd_steps: int = 200
    ksd_level: float | None = 0.05
    ksd_flip: float = 0.5
    training_share: float = 0.4
    emulator: str | Emulator | None = "auto"

    def __post_init__(self) -> None:
        if self.emulator not in (None, "auto"):
            make_emulator(self.emulator)
        moves = [*LOCAL_MOVES, "none"]
        if self.local_move not in moves:
            raise ValueError(f"local_move must be one of {moves}, got {self.local_move!r}")
        if self.chains is not None:  # the Stein test holds a matrix with a row for each chain
            object.__setattr__(self, "chains", whole_number("chains", self.chains, 8, 5000))
        object.__setattr__(self, "sgd_steps", whole_number("sgd_steps", self.sgd_steps, 1))
        if self.step is not None:
            high, ends = (1.0, "(]") if self.local_move == "pcn" else (math.inf, "()")
            real_number("step", self.step, 0, high, ends=ends)
        real_number("learning_rate", self.learning_rate)
        real_number("momentum", self.momentum, 0, 1, ends="[)")
        if self.ksd_level is not None:
            real_number("ksd_level", self.ksd_level, 0, 1)
        real_number("ksd_flip", self.ksd_flip, 0, 0.5, ends="(]")
        real_number("training_share", self.training_share, 0, 1)
