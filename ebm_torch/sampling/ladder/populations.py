"""One level's population, and how its chains grow."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.ladder.tilts import Ramp, Staircase
from ebm_torch.sampling.langevin import Sloped
from ebm_torch.sampling.moves import LocalMove, MoveInfo, pcn
from ebm_torch.sampling.preconditioner import Preconditioner
from ebm_torch.sampling.sums import sum_by
from ebm_torch.sampling.weights import effective_count

_ACCEPTANCE = 0.44  # the best for a move that matters in one direction

# From chains and a step size to the moved chains, at one call for each.
Move = Callable[[Chains, float], tuple[Chains, MoveInfo]]


class CallLog(Protocol):
    """Calls the model, and keeps each call in the next row."""

    def __call__(self, u: Tensor) -> Chains: ...

    def __len__(self) -> int: ...

    @property
    def points(self) -> Chains: ...


@dataclass(frozen=True)
class WeightedRows:
    """Rows of the log, and a log weight for each."""

    calls: Tensor
    log_weight: Tensor

    def __add__(self, other: "WeightedRows") -> "WeightedRows":
        log_weight = torch.cat([self.log_weight, other.log_weight])
        return WeightedRows(torch.cat([self.calls, other.calls]), log_weight)


@dataclass(frozen=True)
class Population:
    """The states of chains under one tilt, or else independent draws, which have a chain each.

    Attributes:
        calls: (n,) each state's row in the log.
        log_density: (n,) the log of the density that the states follow, over the prior's.
        chain: (n,) the chain that each lies on.
        step: The moves' step size, as it has adapted.
        log_gain: The log weights for this tilt of the states of the population before.
        seeds: For each chain, the one of those states at which it began.
        tips: For each chain, the row of its latest state.
        held: With gradients, each chain's latest state, until there is a next population.
        corrected: If the tilt is only approximate, an exact draw for each state.
    """

    tilt: Staircase | Ramp
    calls: Tensor
    score: Tensor
    log_likelihood: Tensor
    log_density: Tensor
    chain: Tensor
    step: float
    log_gain: Tensor | None = None
    seeds: Tensor | None = None
    tips: Tensor | None = None
    acceptance: float = 1.0
    held: Sloped | None = None
    corrected: WeightedRows | None = None

    @classmethod
    def of_draws(
        cls, tilt: Staircase | Ramp, calls: Tensor, found: Chains, log_density: Tensor, step: float
    ) -> "Population":
        chain = torch.arange(len(calls), device=calls.device)
        held = found if isinstance(found, Sloped) else None
        values = found.score, found.log_likelihood
        return cls(tilt, calls, *values, log_density, chain, step, held=held)

    def __len__(self) -> int:
        return len(self.calls)

    @property
    def chains(self) -> int:
        return len(self.calls if self.seeds is None else self.seeds)

    @property
    def exact(self) -> WeightedRows:
        """The calls that stand for the states in an estimate."""
        return self.corrected or WeightedRows(self.calls, torch.zeros_like(self.score))

    def log_weight(self, tilt: Staircase | Ramp) -> Tensor:
        """Each state's, for another tilt."""
        return tilt(self.score, self.log_likelihood) - self.log_density

    def preconditioner(self, log: CallLog, log_weight: Tensor) -> Preconditioner:
        """Coordinates for moves among these states, under these weights."""
        weight = log_weight.softmax(0)
        chains = float(effective_count(sum_by(self.chain, weight, self.chains)))
        return Preconditioner.fitted(log.points.u[self.calls], weight, chains)

    def seeded(self, tilt: Staircase | Ramp, seeds: Tensor) -> "Population":
        """The next population, with chains that start at these states and have yet to move."""
        none, log_gain, tips = self.score[:0], self.log_weight(tilt), self.calls[seeds]
        empty = seeds[:0], none, none, none, seeds[:0]
        return Population(tilt, *empty, self.step, log_gain, seeds, tips)

    def with_states(self, calls: list[Tensor], states: list[Tensor]) -> "Population":
        """Adds batches of rows, each from the first so many chains, and their values (2, n)."""
        score, log_likelihood = torch.cat(
            [torch.stack([self.score, self.log_likelihood]), *states], 1
        )
        chain = (torch.arange(len(rows), device=rows.device) for rows in calls)
        return replace(
            self,
            calls=torch.cat([self.calls, *calls]),
            score=score,
            log_likelihood=log_likelihood,
            log_density=self.tilt(score, log_likelihood),
            chain=torch.cat([self.chain, *chain]),
        )


def move_under(
    tilt: Staircase, log: CallLog, generator: torch.Generator, kind: LocalMove = pcn
) -> Move:
    """That kind of move, or pCN in the coordinates of the tilt's preconditioner."""
    move = kind if tilt.preconditioner is None else tilt.preconditioner.pcn
    return lambda chains, step: move(generator, chains, log, tilt, min(step, 1.0))


def grown(
    population: Population,
    log: CallLog,
    move: Move,
    room: Callable[[], int],
    *,
    thinning: int = 1,
    acceptance: float = _ACCEPTANCE,
    longest_step: float = 1.0,
    after_move: Callable[[Chains, Tensor], None] | None = None,
) -> Population:
    """Moves the chains, and adds their states, for as long as there is `room` for more.

    The step adapts toward `acceptance`, by less with each move (Papaioannou, Betz, Zwirglmaier and
    Straub, 2015). `after_move` gets each batch of new states, with their rows.
    """
    assert population.tips is not None
    tips, step = population.tips, population.step
    chains = log.points[tips] if population.held is None else population.held
    calls: list[Tensor] = []
    states, rates = [], []
    while (count := min(len(tips), room())) > 0:
        moved, rows = chains[:count], tips[:count]
        for _ in range(thinning):
            offered = torch.arange(count, device=rows.device) + len(log)
            moved, info = move(moved, step)
            rows = offered.where(info.accepted, rows)
            rates.append(float(info.accepted.double().mean()))
            excess = (rates[-1] - acceptance) / math.sqrt(1 + len(calls))
            step = min(step * math.exp(excess), longest_step)
        calls.append(rows)
        states.append(torch.stack([moved.score, moved.log_likelihood]))
        if after_move is not None:
            after_move(moved, rows)
        chains = moved if count == len(tips) else moved.concatenate([moved, chains[count:]])
        tips = torch.cat([rows, tips[count:]])
    return replace(
        population.with_states(calls, states),
        tips=tips,
        step=step,
        acceptance=sum(rates) / max(len(rates), 1),
        held=chains if isinstance(chains, Sloped) else None,
    )
