"""What the default method's loop asks of a route, and what it gives each route to work with."""

from collections.abc import Generator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, TypeVar

import torch
from torch import Tensor

from ebm_torch.emulators.learning import Examples
from ebm_torch.emulators.states import States
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.base import Descent, Round
from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.ledger import Ledger
from ebm_torch.methods.default.options import Options
from ebm_torch.model.problem import Problem
from ebm_torch.potentials import BiasPotential
from ebm_torch.proposals.mixture import Frame
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.references import Reference
from ebm_torch.results import diagnostics
from ebm_torch.results.draws import Draws
from ebm_torch.results.trace import Trace
from ebm_torch.sampling.ladder.populations import WeightedRows
from ebm_torch.sampling.normal_scores import NormalScores

_TARGET_MARGIN = 1.3  # aiming past target_cov, a variance that is low by chance ends few runs
_MOST_GROWTH = 3  # times the draws so far in one batch, since an early COV is rough

State = TypeVar("State")
Moves = Generator[Descent, None, tuple[State, Round]]


@dataclass(frozen=True)
class Context:
    """What all routes of one run share.

    Attributes:
        evaluator: For the budget and the problem. The model is called through `ledger`.
        family: p_ref as the user gave it, for the score.
    """

    options: Options
    evaluator: Evaluator
    ledger: Ledger
    potential: BiasPotential
    family: Reference
    generator: torch.Generator
    target_cov: float | None

    @property
    def problem(self) -> Problem:
        return self.evaluator.problem

    @property
    def device(self) -> torch.device:
        return self.generator.device

    @property
    def dim(self) -> int:
        """The number of coordinates that a route works in."""
        subspace = self.ledger.subspace
        return self.problem.dim if subspace is None else subspace.axes.shape[1]

    def states(self) -> States:
        """The discrete inputs, among those coordinates. A subspace has an axis for each."""
        states, subspace = States.of(self.problem, self.device), self.ledger.subspace
        if subspace is None:
            return states
        return replace(states, inputs=subspace.axes[states.inputs].abs().argmax(1))

    def known_calls(self) -> Examples:
        """Every call that an emulator may learn from."""
        return Examples.of(self.problem, self.ledger.known)

    def growth(self, cov: float) -> float:
        """The further calls that should bring `cov` past the target, over those made so far."""
        assert self.target_cov is not None
        return min(_TARGET_MARGIN * (cov / self.target_cov) ** 2 - 1, _MOST_GROWTH)

    def unreached(self, trace: Trace) -> str:
        """The warning of a run that has no fresh draw in the event."""
        problem, calls = self.problem, self.ledger.calls
        score = calls.score[calls.log_likelihood > -torch.inf]
        if hits := int((score >= problem.level).sum()):
            return diagnostics.reached_too_late(hits)
        nearest = problem.sign * max(score.tolist(), default=-torch.inf)
        threshold, cut_short = problem.sign * problem.level, trace.stopped_by == "trainer"
        return diagnostics.never_reached(nearest, threshold, self.evaluator.calls, cut_short)

    def bias(self, scale: NormalScores, level: float, arrived: bool) -> Bias:
        """The run's V and p_ref, placed on this scale."""
        problem = self.problem
        return Bias(self.potential, self.family, problem.sign, problem.level, scale, level, arrived)


@dataclass(frozen=True)
class Handover:
    """The route that is to take over, and what it may use besides the calls.

    Attributes:
        posterior: A proposal that follows the posterior well, and `frame` that one's shape.
        first_draws: Otherwise, a density and the rows of the ledger that were drawn from it.
        hits: Calls in the event, and the log probability that each stood for.
        first_design: How many of the latest calls count as part of an emulator's first design.
    """

    route: str
    posterior: Proposal | None = None
    frame: Frame | None = None
    first_draws: tuple[Proposal, Tensor] | None = None
    hits: WeightedRows | None = None
    first_design: int = 0


@dataclass(frozen=True)
class Finding:
    """A route's answer. `extras` are further keyword arguments for `summarise`."""

    probability: float
    cov: float
    interval: tuple[float, float]
    warnings: list[str]
    draws: Draws | None = None
    log_evidence: float | None = None
    trace: Trace | None = None
    details: Mapping[str, float | int | str] = field(default_factory=dict)
    extras: Mapping[str, Any] = field(default_factory=dict)


class Route(Protocol[State]):
    """One way to move the chains and form the estimate. A module of these functions will do.

    A route keeps nothing itself: its state is passed in and returned. It never asks for more
    calls than `context.evaluator.remaining`, which may be none.
    """

    def start(self, context: Context, handover: Handover) -> State:
        """The first state, at no model call. The ledger holds what earlier routes found."""

    def move(self, context: Context, state: State) -> Moves[State]:
        """Moves the chains for a round, and yields wherever V is to be trained."""

    def exhausted(self, context: Context, state: State) -> bool:
        """Whether training's share of the budget is spent."""

    def successor(self, context: Context, state: State) -> Handover | None:
        """A route that should take over, if any. Asked after every round."""

    def finish(
        self, context: Context, state: State, history: dict[str, list[float]], stopped_by: str
    ) -> Finding:
        """Spends the rest of the budget on the estimate, perhaps straight after `start`."""

    def save(self, context: Context, state: State) -> dict[str, Any]:
        """The state as tensors and primitives. The ledger, V and the generator are saved apart."""

    def load(self, context: Context, saved: dict[str, Any]) -> State:
        """The state that `save` was given."""
