"""The factors by which a level's density differs from the prior: likelihood^power × exp(−V)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.sampling.langevin import Sloped
from ebm_torch.sampling.preconditioner import Preconditioner
from ebm_torch.sampling.tempering import tempered


@dataclass(frozen=True)
class Staircase:
    """V is constant from each knot to the next, and bars scores below the first.

    With one knot, this is a level of subset simulation.

    Attributes:
        cap: A log-likelihood above this counts as equal to it, as in BUS.
        preconditioner: For the moves under this tilt.
    """

    power: float = 1.0
    knots: Tensor | None = None
    energy: Tensor | None = None
    cap: float = math.inf
    preconditioner: Preconditioner | None = None

    def __call__(self, score: Tensor, log_likelihood: Tensor) -> Tensor:
        return tempered(log_likelihood.clamp(max=self.cap), self.power) + self.of_score(score)

    def of_score(self, score: Tensor) -> Tensor:
        """−V."""
        if self.knots is None or self.energy is None:
            return torch.zeros_like(score)
        step = torch.searchsorted(self.knots, score, right=True) - 1
        return -self.energy[step].masked_fill(step < 0, math.inf)

    @property
    def is_posterior(self) -> bool:
        """Whether the data count in full."""
        return self.power == 1 and self.cap == math.inf


@dataclass(frozen=True)
class Ramp:
    """V is straight from each knot to the next and flat beyond them, so it has a slope to follow.

    Attributes:
        pooled: The stiffness (1, k, d) for chains that lack their residuals' gradients.
    """

    power: float
    pooled: Tensor
    knots: Tensor | None = None
    energy: Tensor | None = None

    def __call__(self, score: Tensor, log_likelihood: Tensor) -> Tensor:
        return tempered(log_likelihood, self.power) + self.of_score(score)

    def of_score(self, score: Tensor) -> Tensor:
        """−V."""
        return self._line(score)[0]

    def pull(self, chains: Sloped) -> Tensor:
        pull = self._line(chains.score)[1][:, None] * chains.by_score
        return pull if chains.by_likelihood is None else pull + self.power * chains.by_likelihood

    def stiffness(self, chains: Sloped) -> Tensor:
        if chains.by_residuals is None:
            return self.pooled
        return math.sqrt(self.power) * chains.by_residuals.unflatten(1, (-1, chains.u.shape[1]))

    def _line(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """−V, and the slope of the nearest line, which brings back chains below the knots."""
        if self.knots is None or self.energy is None:
            return torch.zeros_like(score), torch.zeros_like(score)
        return joined(self.knots, -self.energy, score)


def joined(knots: Tensor, heights: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Straight lines between the heights, held level beyond them, and the nearest one's slope."""
    x = x.clamp(knots[0], knots[-1])
    left = torch.searchsorted(knots[1:-1], x)
    slope = (heights.diff() / knots.diff()).nan_to_num(0.0, 0.0, 0.0)[left]
    return slope * (x - knots[left]) + heights[left], slope
