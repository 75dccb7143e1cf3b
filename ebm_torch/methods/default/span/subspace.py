"""A few directions of the standard normal space, in which a route works."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.sampling.moves import standard_normal


@dataclass(frozen=True)
class Subspace:
    """Coordinates z = u @ axes, for orthonormal `axes` (d, r).

    A call at z takes the rest of u fresh from the prior. So the prior cancels from every importance
    weight there, and a poor subspace makes the model look noisy but causes no bias.
    """

    axes: Tensor

    def project(self, u: Tensor) -> Tensor:
        return u @ self.axes

    def lift(self, z: Tensor, generator: torch.Generator) -> Tensor:
        u = standard_normal(generator, (len(z), len(self.axes)), z.device)
        return u.addmm_(z - self.project(u), self.axes.T)
