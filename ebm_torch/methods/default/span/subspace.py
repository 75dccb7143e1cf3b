"""A few directions of the standard normal space, in which a route works."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ebm_torch.methods.default.options import Options
from ebm_torch.model.problem import Problem
from ebm_torch.sampling.moves import standard_normal

MOST_AXES = 32  # without data; in more, an emulator needs more calls than gradient moves do
MOST_EMULATED_AXES = 100  # an emulator learns little of more
SCOUT_SPREAD = 2.5  # in every input; one such point in 25 crosses a given plane at a typical level
_NEW_AXIS = 0.01  # of a unit direction; with less outside the other axes, it needs none of its own
_UNUSUAL = 6.0  # standard deviations of a squared distance


@dataclass(frozen=True)
class Subspace:
    """Coordinates z = u @ axes, for orthonormal `axes` (d, r).

    A call at z takes the rest of u fresh from the prior. So the prior cancels from every importance
    weight there, and a poor subspace makes the model look noisy but causes no bias.

    Attributes:
        fitted_to: How many of the run's first calls the axes were regressed on. In the subspace
            those look less noisy than they are, so no emulator learns from them.
    """

    axes: Tensor
    fitted_to: int = 0

    @classmethod
    def of(cls, problem: Problem, *blocks: Tensor) -> "Subspace":
        """An axis for each discrete input, which has no slope, and for each new column."""
        discrete = torch.tensor(problem.prior.discrete, device=blocks[0].device).nonzero().T
        axes = blocks[0].new_zeros(problem.dim, discrete.shape[1]).scatter_(0, discrete, 1.0)
        for direction in normalize(torch.cat(blocks, 1), dim=0, eps=1e-300).T:
            if (rest := direction - axes @ (direction @ axes)).norm() > _NEW_AXIS:
                rest = rest - axes @ (rest @ axes)  # once more, against rounding
                axes = torch.cat([axes, normalize(rest, dim=0)[:, None]], 1)
        return cls(axes)

    def project(self, u: Tensor) -> Tensor:
        return u @ self.axes

    def holds(self, u: Tensor) -> Tensor:
        """Which points lie no farther from it than the prior would put them, unlike scouts."""
        rest = len(self.axes) - self.axes.shape[1]
        square = u.norm(dim=1).square() - self.project(u).square().sum(1)
        return square < rest + _UNUSUAL * (3 + (2 * rest) ** 0.5)  # few terms have a longer tail

    def lift(self, z: Tensor, generator: torch.Generator) -> Tensor:
        u = standard_normal(generator, (len(z), len(self.axes)), z.device)
        return u.addmm_(z - self.project(u), self.axes.T)


def allows_subspace(problem: Problem, options: Options) -> bool:
    """Only the emulated route works in one, and each discrete input takes an axis."""
    return options.emulator is not None and sum(problem.prior.discrete) <= MOST_AXES
