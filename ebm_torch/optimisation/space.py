"""The emulator's coordinates: one for each decision, beside the random inputs."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ebm_torch.emulators.states import States
from ebm_torch.evaluation.values import Calls
from ebm_torch.methods.default.span.subspace import Subspace
from ebm_torch.model.problem import Problem

_WIDTH = 2 * math.sqrt(3)  # of a decision's range, which then has unit variance like the rest
_BOUND = 8.0  # in u, where a decision lies within rounding of its bound


@dataclass(frozen=True)
class Space:
    """A point is a design, as shares, and the random inputs z.

    Attributes:
        decided, free: Where the two lie among the coordinates.
        bend: The decisions' scales, as in `Brief`.
        subspace: The directions of u that the coordinates are, if not all.
        is_straight: Whether the emulator sees the decisions' values, and not their shares.
    """

    decided: Tensor
    free: Tensor
    bend: Tensor
    states: States
    subspace: Subspace | None = None
    is_straight: bool = False

    @classmethod
    def of(cls, problem: Problem, bend: np.ndarray, device: torch.device) -> "Space":
        chosen = [name in problem.decisions for name in problem.random_names]
        mask = torch.tensor(chosen, device=device)
        decided, free = mask.nonzero()[:, 0], (~mask).nonzero()[:, 0]
        return cls(decided, free, torch.as_tensor(bend, device=device), States.of(problem, device))

    def along(self, problem: Problem, axes: Tensor) -> "Space":
        """With only these directions among the random inputs, none of which is discrete."""
        decisions = axes.new_zeros(len(axes), len(self.decided))
        subspace = Subspace.of(problem, decisions.scatter_(0, self.decided[None], 1.0), axes)
        order = torch.arange(subspace.axes.shape[1], device=axes.device)
        decided, free = order.tensor_split([len(self.decided)])
        return replace(self, decided=decided, free=free, subspace=subspace)

    @property
    def free_states(self) -> States:
        """The discrete inputs, as coordinates of z."""
        return replace(self.states, inputs=torch.searchsorted(self.free, self.states.inputs))

    def points(self, shares: Tensor, z: Tensor) -> Tensor:
        """For the emulator."""
        seen = self._straight(shares) if self.is_straight else shares
        return self._joined(_WIDTH * (seen - 0.5), z)

    def to_call(self, shares: Tensor, z: Tensor, generator: torch.Generator) -> Tensor:
        """For the model, to which a decision is a uniform input."""
        u = self._joined(
            torch.special.ndtri(self._straight(shares).clamp(0, 1)).clamp(-_BOUND, _BOUND), z
        )
        return u if self.subspace is None else self.subspace.lift(u, generator)

    def shown(self, calls: Calls) -> Calls:
        """The model's calls, as the emulator sees them."""
        return replace(calls, u=self.points(*self.split(calls)))

    def split(self, calls: Calls) -> tuple[Tensor, Tensor]:
        """Each call's shares, and its random inputs z."""
        u = calls.u if self.subspace is None else self.subspace.project(calls.u)
        shares = (torch.special.ndtr(u[:, self.decided]) * self.bend.expm1()).log1p() / self.bend
        return shares, u[:, self.free]

    def _straight(self, shares: Tensor) -> Tensor:
        return (self.bend * shares).expm1() / self.bend.expm1()

    def _joined(self, decisions: Tensor, z: Tensor) -> Tensor:
        order = torch.cat([self.decided, self.free]).argsort()
        return torch.cat([decisions.expand(len(z), -1), z], 1)[:, order]
