"""A few directions of the standard normal space, in which a route works."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.sampling.moves import standard_normal

_UNUSUAL = 6.0  # standard deviations of a squared distance


@dataclass(frozen=True)
class Subspace:
    """Coordinates z = u @ axes, for orthonormal `axes` (d, r).

    A call at z takes the rest of u fresh from the prior. So the prior cancels from every importance
    weight there, and a poor subspace makes the model look noisy but causes no bias.
    """

    axes: Tensor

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
