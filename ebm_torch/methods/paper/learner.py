"""The half of the paper's method that never calls the model: it fits V and integrates the tail."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.methods.base import Stepper
from ebm_torch.methods.paper.tail import implied_log_density
from ebm_torch.potentials import BiasPotential, Weighted
from ebm_torch.potentials.base import RangedPotential
from ebm_torch.references import Reference

# A potential without a `support` sees the score mapped linearly onto this range, which is also
# the default method's, so one potential serves both and the quantity's units do not matter.
STANDARD_RANGE = (-5.0, 15.0)
GRID_POINTS = 2001
_CHUNK = 256  # keeps a large potential's features in the processor's cache
# The paper's rates all make the first gradient step change V by about this much.
FIRST_STEP_NATS = 4.0


@dataclass(frozen=True)
class Placement:
    """Where p_ref and the potential's range lie, in units of the score."""

    loc: float
    scale: float
    low: float
    high: float


def prepare(potential: BiasPotential) -> None:
    """Tell the potential its range, and take away the linear term that an open range brings.

    That term serves the default method. With one step a round it would soak up the whole gradient
    and leave V a straight line, whose tail integral is wrong by orders of magnitude.
    """
    if isinstance(potential, RangedPotential):
        potential.drop_trend()
    potential.prepare(*(potential.support or STANDARD_RANGE))


def place(
    reference: Reference, support: tuple[float, float] | None, level: float, bulk: Tensor
) -> Placement:
    """Fill in what the user left open, from scores sampled without a bias.

    p_ref is stretched until it starts where the bulk does and has 40 % of its mass in the event.
    Mass below the bulk would be wasted, and the quantity may not even take those values.
    """
    bulk = bulk[bulk.isfinite()]
    start, end = (float(bulk.min()), float(bulk.max())) if len(bulk) else (level, level)
    anchor = max(level, (start + end) / 2)
    distance = anchor - start or 1.0  # a constant quantity sets no scale
    standard = reference.placed(0.0, 1.0)  # keeps a loc or a scale that the user gave
    quantiles = standard.quantile(torch.tensor([0.02, 0.6], dtype=torch.float64))
    first, second = ((quantiles - (standard.loc or 0.0)) / (standard.scale or 1.0)).tolist()
    scale = distance / (second - first)
    loc = anchor - second * (reference.scale or scale)
    if support is not None:
        return Placement(loc, scale, *support)
    covered = reference.placed(loc, scale).nodes(100)
    low = min(float(covered[0]), start - distance / 4)
    high = max(float(covered[-1]), end, anchor + distance / 4)
    return Placement(loc, scale, low, high)


class Learner:
    """A potential with its range and its p_ref. Everything passed in or out is a score."""

    def __init__(
        self,
        potential: BiasPotential,
        reference: Reference,
        placement: Placement,
        sign: int,
        device: torch.device,
    ) -> None:
        self.potential, self.placement = potential, placement
        self.reference = reference.placed(placement.loc, placement.scale)
        low, high = placement.low, placement.high
        if potential.support is None:
            self._slope = (STANDARD_RANGE[1] - STANDARD_RANGE[0]) / (high - low)
            self._origin = low - STANDARD_RANGE[0] / self._slope
        else:
            self._slope, self._origin = float(sign), 0.0
        self.grid = torch.linspace(low, high, GRID_POINTS, dtype=torch.float64, device=device)
        self.log_reference = self.reference.log_prob(self.grid)
        self._nodes = self.reference.nodes(64).to(device)

    def bias(self, score: Tensor) -> Tensor:
        """V, held constant outside its range so that the biased density stays proper."""
        return self.potential(self._argument(score))

    def _argument(self, score: Tensor) -> Tensor:
        score = score.clamp(self.placement.low, self.placement.high)
        if self._slope == 1 and self._origin == 0:  # a single chain pays for every operation
            return score
        return (score - self._origin) * self._slope

    def _reference_density(self, argument: Tensor) -> Tensor:
        score = argument / self._slope + self._origin
        return self.reference.log_prob(score).exp() / abs(self._slope)

    def step(self, stepper: Stepper, states: Tensor, generator: torch.Generator) -> None:
        """One optimiser step on E_ref[V] − E_V[V], with as many draws from p_ref as states."""
        draws = self.reference.sample(len(states), generator).to(states.device)
        weights = torch.full_like(states, 1 / len(states))
        stepper.optimizer.zero_grad()
        loss = self.potential.loss(
            Weighted(self._argument(draws), weights),
            Weighted(self._argument(states), weights),
            self._reference_density,
        )
        stepper.backward(loss)
        for group in stepper.optimizer.param_groups:
            if math.isnan(group["lr"]):
                group["lr"] = self._first_rate(group["params"], torch.cat([states, self._nodes]))
        stepper.step()

    @torch.no_grad()
    def _first_rate(self, parameters: list[Tensor], scores: Tensor) -> float:
        """The rate at which a plain gradient step changes V by `FIRST_STEP_NATS` over `scores`."""
        probe = 1e-6
        moving = [(p, p.grad, p.clone()) for p in parameters if p.grad is not None]
        before = self.bias(scores)
        for parameter, gradient, _ in moving:
            parameter.sub_(gradient, alpha=probe)
        change = (self.bias(scores) - before) / probe
        for parameter, _, saved in moving:
            parameter.copy_(saved)
        spread = float(change.max() - change.min())
        return FIRST_STEP_NATS / spread if spread > 0 else 1.0

    @torch.no_grad()
    def tabulate(self) -> Tensor:
        """V on the grid."""
        values = torch.cat([self.bias(part) for part in self.grid.split(_CHUNK)])
        if not values.isfinite().all():
            raise FloatingPointError(
                "the bias potential is not finite on its range: lower the learning rate, or "
                "check the potential's forward"
            )
        return values

    def log_tilt(self, score: Tensor, log_likelihood: Tensor) -> Tensor:
        return log_likelihood - self.bias(score)

    def log_density(self, table: Tensor, seen: tuple[float, float]) -> tuple[Tensor, Tensor]:
        """A grid of scores and their log density, given V's `table` and the states' range.

        A support that the user gave is integrated whole, as in the paper. Otherwise only the range
        `seen` counts: beyond it V is a guess, and one that can outweigh all that was learned.
        """
        if self.potential.support is not None:
            seen = (-math.inf, math.inf)
        return self.log_density_within(table, seen)

    def log_density_within(self, table: Tensor, ends: tuple[float, float]) -> tuple[Tensor, Tensor]:
        first, last = torch.searchsorted(self.grid, self.grid.new_tensor(ends)).tolist()
        part = slice(min(max(first - 1, 0), GRID_POINTS - 2), max(last + 1, 2))
        grid = self.grid[part]
        return grid, implied_log_density(grid, self.log_reference[part], table[part])

    def divergence(self, states: Tensor) -> float:
        """KL(p_ref ‖ p_V), with a Gaussian kernel estimate of p_V. For monitoring only."""
        states = states.clamp(self.placement.low, self.placement.high)
        bandwidth = max(
            1.06 * float(states.std()) * len(states) ** -0.2, float(self.grid.diff()[0])
        )
        distance = (self._nodes[:, None] - states) / bandwidth
        normaliser = math.log(len(states) * bandwidth * math.sqrt(2 * math.pi))
        log_biased = (-0.5 * distance.square()).logsumexp(1) - normaliser
        return float((self.reference.log_prob(self._nodes) - log_biased).mean())
