"""The search's emulator: which calls it learns from, and on which scale it sees the decisions."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ebm_torch.emulators.learning import learn
from ebm_torch.emulators.surrogate import Surrogate
from ebm_torch.evaluation.values import Calls
from ebm_torch.model.problem import Problem
from ebm_torch.optimisation.space import Space

_LEAST_CALLS = (50, 330)  # limits on twice a quadratic's terms; a process is slow with more
_BENT = 0.1  # a log ratio of the bounds, below which the two scales are alike


class DesignEmulators:
    """Keeps a surrogate on each scale. A size's power suits one, and a product the other."""

    def __init__(
        self, problem: Problem, space: Space, level: float, generator: torch.Generator
    ) -> None:
        self.problem, self.level, self.generator = problem, level, generator
        self._spaces = [space]
        if space.bend.max() > _BENT:
            self._spaces.append(replace(space, is_straight=True))
        self._surrogates: list[Surrogate | None] = [None] * len(self._spaces)

    def near(
        self, shares: np.ndarray, radius: float, calls: Calls, fresh: int, unit: float
    ) -> tuple[Space, Surrogate]:
        """Learns from the calls near a design, since one emulator for all is seldom exact at any.

        Gives the scale on which the last `fresh` calls were predicted better.
        """
        is_near = self._nearby(calls, shares, radius)
        fresh = int(is_near[len(calls) - fresh :].sum())
        calls = calls[is_near.nonzero()[:, 0]]
        learned = [
            learn(
                space.shown(calls),
                previous,
                problem=self.problem,
                generator=self.generator,
                states=space.states,
                fresh=fresh,
                is_noisy=space.subspace is not None,
                level=self.level,
                unit=unit,
            )
            for space, previous in zip(self._spaces, self._surrogates, strict=True)
        ]
        self._surrogates = [*learned]
        misses = torch.stack([one.quantity.miss for one in learned]).clamp(min=1e-300)
        best = int(misses.log().sum(1).argmin())
        return self._spaces[best], learned[best]

    def _nearby(self, calls: Calls, shares: np.ndarray, radius: float) -> Tensor:
        space = self._spaces[0]
        apart = (space.split(calls)[0] - calls.u.new_tensor(shares)).square().mean(1).sqrt()
        least = int(np.clip((len(space.decided) + len(space.free)) ** 2, *_LEAST_CALLS))
        return apart <= apart.kthvalue(min(least, len(calls))).values.clamp(min=radius)
