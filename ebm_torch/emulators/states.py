"""Shows an emulator the state of each discrete input, where u has only a staircase."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.model.problem import Problem

_MOST_STATES = 64  # with more, an input is as good as continuous
_MOST_UNORDERED, _MOST_COLUMNS = 16, 128  # states of one input that get a column each, and in all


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

    @classmethod
    def of(cls, problem: Problem, device: torch.device) -> "States":
        tables = problem.prior.states(_MOST_STATES)
        most = max((len(values) for _, values in tables.values()), default=1)
        edges = torch.full((len(tables), most + 1), math.inf, dtype=torch.float64, device=device)
        for row, (steps, _) in enumerate(tables.values()):
            edges[row, : len(steps) + 1] = edges.new_tensor([-math.inf, *steps])
        inputs = torch.tensor(list(tables), dtype=torch.long, device=device)
        return cls(inputs, edges, [values for _, values in tables.values()])

    def __len__(self) -> int:
        return len(self.values)

    @property
    def counts(self) -> Tensor:
        return (self.edges < math.inf).sum(1)

    def at(self, u: Tensor) -> Tensor:
        """(n, D): each point's states."""
        coordinates = u.detach()[:, self.inputs].T.contiguous()
        return torch.searchsorted(self.edges[:, 1:].contiguous(), coordinates).T

    def features(self, u: Tensor) -> Tensor:
        """u with each state's rank in place of its coordinate, and then a column for each state."""
        if not len(self):
            return u
        state, count = self.at(u), self.counts.to(u)
        rank = (2 * state / (count - 1) - 1) * count.sqrt() / 1.5
        columns, room = [u.index_copy(1, self.inputs, rank)], _MOST_COLUMNS
        for column, values in zip(state.T, self.values, strict=True):
            if 2 < len(values) <= min(_MOST_UNORDERED, room):
                columns.append(2 * torch.nn.functional.one_hot(column, len(values)).to(u))
                room -= len(values)
        return torch.cat(columns, 1)
