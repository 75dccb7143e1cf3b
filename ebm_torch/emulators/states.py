"""Shows an emulator the state of each discrete input, where u has only a staircase."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ebm_torch.model.problem import Problem
from ebm_torch.proposals.tables import TINY, cell_mass

MOST_DISCRETE = 8  # with more, their combinations are too many to visit one by one
_MOST_STATES = 64  # with more, an input is as good as continuous
_CHANGED = 2  # inputs of a point at a time; with more, it lies too far out to matter
MOST_UNORDERED, _MOST_COLUMNS = 16, 128  # states of one input that get a column each, and in all


@dataclass(frozen=True)
class States:
    """The discrete inputs that have few states, and that no other input depends on.

    Attributes:
        inputs: (D,) their coordinates of u.
        edges: (D, states + 1) of each state's cell in u, padded with inf.
        values: The physical value of each state.
    """

    inputs: Tensor
    edges: Tensor
    values: list[list[float]]
    names: list[str]

    @classmethod
    def of(cls, problem: Problem, device: torch.device) -> "States":
        tables = problem.prior.states(_MOST_STATES)
        if len(tables) > MOST_DISCRETE:  # two states are always in order, so a staircase will do
            tables = {i: table for i, table in tables.items() if len(table[1]) > 2}
        most = max((len(values) for _, values in tables.values()), default=1)
        edges = torch.full((len(tables), most + 1), math.inf, dtype=torch.float64, device=device)
        for row, (steps, _) in enumerate(tables.values()):
            edges[row, : len(steps) + 1] = edges.new_tensor([-math.inf, *steps])
        inputs = torch.tensor(list(tables), dtype=torch.long, device=device)
        names = [problem.random_names[i] for i in tables]
        return cls(inputs, edges, [values for _, values in tables.values()], names)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def counts(self) -> Tensor:
        return (self.edges < math.inf).sum(1)

    def at(self, u: Tensor) -> Tensor:
        """(n, D): each point's states."""
        coordinates = u.detach()[:, self.inputs].T.contiguous()
        return torch.searchsorted(self.edges[:, 1:].contiguous(), coordinates).T

    @cached_property
    def mass(self) -> Tensor:
        """(D, states): the chance of each."""
        return cell_mass(self.edges)

    def placed(self, u: Tensor, state: Tensor, depth: Tensor) -> Tensor:
        """The points u in other states (n, D), at a share `depth` (n, D) of each cell's mass."""
        low, high = (self.edges.gather(1, state.T + end).T for end in (0, 1))
        side = torch.where(low > 0, -1.0, 1.0)  # measured from the nearer tail, which cannot round
        start, end = (torch.special.erfc(-side * edge / math.sqrt(2)) / 2 for edge in (low, high))
        inside = side * torch.special.ndtri(start.lerp(end, depth.clamp(TINY, 1 - TINY)))
        return u.index_copy(1, self.inputs, inside.clamp(low.nextafter(high), high))

    def shuffled(self, u: Tensor, generator: torch.Generator) -> Tensor:
        """The points, with an input or two of each in a state that is drawn evenly among all."""
        if not len(self):
            return u
        shape = 3, len(u), len(self)
        turn, chosen, depth = torch.rand(shape, generator=generator, dtype=u.dtype, device=u.device)
        state = (turn.argsort(0) + (turn[0] * self.counts).long()) % self.counts
        return self.placed(u, state.where(chosen * len(self) < _CHANGED, self.at(u)), depth)

    def log_chance(self, u: Tensor) -> Tensor:
        """(n,): of each point's states."""
        return self.mass.gather(1, self.at(u).T).log().sum(0)

    def missing(self, u: Tensor, least: float) -> Tensor:
        """(D, states): those that no point has, where their total chance is above `least`."""
        mass = self.mass.scatter(1, self.at(u).T, 0.0)
        return (mass > least / self.counts[:, None]) & (mass.sum(1, keepdim=True) > least)

    def features(self, u: Tensor) -> Tensor:
        """u with each state's rank in place of its coordinate, and then a column for each state.

        Those columns grow with the other inputs, so that two states always lie farther apart than
        two draws of the rest. An emulator then expects each state to have slopes of its own.
        """
        if not len(self):
            return u
        state, count = self.at(u), self.counts.to(u)
        rank = (2 * state / (count - 1) - 1) * count.sqrt() / 1.5
        columns, room = [u.index_copy(1, self.inputs, rank)], _MOST_COLUMNS
        size = 2 * math.sqrt(u.shape[1] / len(self))
        for column, values in zip(state.T, self.values, strict=True):
            if len(values) <= min(MOST_UNORDERED, room):
                columns.append(size * torch.nn.functional.one_hot(column, len(values)).to(u))
                room -= len(values)
        return torch.cat(columns, 1)
