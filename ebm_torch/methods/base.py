"""What the training loop asks of a method.

A method is a frozen dataclass of options. Its `start` gives a `Run`, which holds all the state of
one run. Both are plain torch: the Lightning module only calls `round` until it is told to stop.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import torch
from torch import Tensor

if TYPE_CHECKING:
    from ebm_torch.evaluation.evaluator import Evaluator
    from ebm_torch.potentials import BiasPotential
    from ebm_torch.references import Reference
    from ebm_torch.results.result import Result


@dataclass(frozen=True)
class Round:
    """What one round reports.

    `states` and `reference` are what the Stein test compares, so they share one scale.
    `testable` is false while a passed test must not end the training.
    """

    kl: float
    acceptance: float
    estimate: float
    states: Tensor
    reference: Reference
    testable: bool


class Run(Protocol):
    """One run of one method."""

    def round(self, optimizer: torch.optim.Optimizer) -> Round:
        """Move the chains and step the optimiser, including `zero_grad` and any rate decay."""

    @property
    def exhausted(self) -> bool:
        """Whether training's share of the budget is spent."""

    def finish(self, history: dict[str, list[float]], stopped_by: str) -> Result:
        """Form the estimate, which may spend the rest of the budget.

        `stopped_by` is "ksd", "budget" or "trainer".
        """

    def state_dict(self) -> dict[str, Any]:
        """Tensors and primitives that let the run go on exactly, random state included."""

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take up the state that `state_dict` gave."""


@runtime_checkable
class Method(Protocol):
    """The options of a method that trains a bias potential."""

    @property
    def name(self) -> str: ...

    @property
    def learning_rate(self) -> float | None:
        """The rate of the SGD-momentum optimiser; None if the run sets it, which finds NaN."""

    @property
    def momentum(self) -> float: ...

    @property
    def ksd_level(self) -> float | None:
        """Training stops once the Stein test's p-value reaches this; None never stops it."""

    @property
    def ksd_flip(self) -> float:
        """The wild bootstrap's flip probability: 0.5 for independent states, less if correlated."""

    def start(
        self,
        evaluator: Evaluator,
        potential: BiasPotential,
        reference: Reference,
        seed: int,
        device: torch.device,
        target_cov: float | None,
    ) -> Run:
        """Prepare the potential and set up a run, without calling the model."""


@runtime_checkable
class Baseline(Protocol):
    """The options of a method that trains nothing, and so needs no Trainer."""

    @property
    def name(self) -> str: ...

    def run(
        self,
        evaluator: Evaluator,
        seed: int,
        device: torch.device,
        target_cov: float | None = None,
    ) -> Result: ...
