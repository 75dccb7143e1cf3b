"""What the training loop asks of a method.

A method is a frozen dataclass of options. Its `start` gives a `Run`, which holds all the state of
one run. Both are plain torch. The built-in runs are `AlternatingRun`s: they move the chains, and
leave each step of the potential to their caller.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator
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


class Stepper:
    """Makes the optimiser's steps. The Lightning module has one that also calls its hooks."""

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self.optimizer = optimizer

    def backward(self, loss: Tensor) -> None:
        loss.backward()

    def step(self) -> None:
        self.optimizer.step()


# A piece of training: it lowers a loss of the potential, with the stepper that it is given.
Descent = Callable[[Stepper], None]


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


class AlternatingRun(Run):
    """A run that pauses its chains whenever V is to be trained.

    Attributes:
        last_round: What the latest `move` has to report.
        catching_up: Whether a checkpoint left it with calls that it has yet to learn from again.
    """

    last_round: Round
    catching_up: bool = False

    @abstractmethod
    def move(self) -> Iterator[Descent]:
        """One round of moves. Each descent that it yields must be made before it goes on."""

    def round(self, optimizer: torch.optim.Optimizer) -> Round:
        for descend in self.move():
            descend(Stepper(optimizer))
        return self.last_round


class WholeRounds:
    """Lets a run that steps the optimiser inside its own `round` be driven in the same way."""

    last_round: Round

    def __init__(self, run: Run) -> None:
        self._run = run

    def move(self) -> Iterator[Descent]:
        yield self._round

    def _round(self, stepper: Stepper) -> None:
        self.last_round = self._run.round(stepper.optimizer)


def alternating(run: Run) -> AlternatingRun | WholeRounds:
    """The run itself, unless it has a `round` of its own."""
    inherited = getattr(run.round, "__func__", None) is AlternatingRun.round
    return run if isinstance(run, AlternatingRun) and inherited else WholeRounds(run)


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
