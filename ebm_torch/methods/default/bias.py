"""The potential and p_ref, placed on the quantity's scale."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ebm_torch.methods.default import tuning
from ebm_torch.potentials import BiasPotential, Weighted
from ebm_torch.references import Normal, Reference
from ebm_torch.results.trace import Trace
from ebm_torch.sampling.normal_scores import NormalScores
from ebm_torch.sampling.sums import running_sum, sum_by

_HIGHEST_BIN = 45.0  # float64 has no probability that small
_REFERENCE_NODES = 512  # quantiles that stand for p_ref; they reach out to three sigma
_TRAINED_FROM = 0.1  # V is not trusted below this quantile of p_ref, where it has few nodes

_CHUNK = 2**14  # points at a time, which bounds the memory of V's features
_FEW_STATES = 4  # effective ones in a bin count half; a few stuck chains would make V wild
_MOST_CHANGE = 5.0  # nats; states that differ more from all calls have not yet left their start
_TRACE_POINTS = 200


@dataclass(frozen=True)
class Bias:
    """V and p_ref as functions of the score, for one round.

    Both live on the scale s unless the user stated them in the quantity's own units.

    Attributes:
        family: p_ref as the user gave it, for the score.
        scale: Maps a score to s.
        level: The s that the run has climbed to, where an open p_ref is centred.
        arrived: Whether that level is the threshold's. Only then does a p_ref that the user
            placed take over: before, it may have no mass where there are points.
    """

    potential: BiasPotential
    family: Reference
    sign: float
    threshold: float  # as a score
    scale: NormalScores
    level: float
    arrived: bool

    @property
    def in_own_units(self) -> bool:
        return self.arrived and (self.family.loc is not None or self.family.scale is not None)

    @cached_property
    def reference(self) -> Reference:
        """p_ref on the scale of `coordinate`."""
        if self.in_own_units:
            low, high = self._scores_at(self.level - 1, self.level + 1)
            return self.family.placed(self.threshold, high / 2 - low / 2 or 1.0)
        is_open = self.family.loc is None and self.family.scale is None
        return (self.family if is_open else Normal()).placed(self.level, 1.0)

    def coordinate(self, score: Tensor) -> Tensor:
        return score if self.in_own_units else self.scale(score)

    @torch.no_grad()
    def energy(self, score: Tensor) -> Tensor:
        """V at each score."""
        chunks = self._argument(score, self.scale(score)).split(_CHUNK)
        return torch.cat([self.potential(chunk) for chunk in chunks])

    def log_tilt(self, score: Tensor, log_likelihood: Tensor) -> Tensor:
        return log_likelihood - self.energy(score)

    def histogram(self, states: Weighted | None = None) -> tuple[Weighted, Tensor]:
        """Bins of s: V's argument and p_ref's mass in each, and the log of their own.

        p_ref is put on the bins that hold points. Elsewhere the loss would have no lower bound.

        Args:
            states: The chains' scores, weighted to follow the bulk, if `scale` is not made of them.
                A bin with few of them leans on the points of `scale`.
        """
        first, middle, log_mass = self._bins
        if states is not None:
            index = torch.bucketize(states.points, self.scale.score[first[1:]], right=True)
            mass = sum_by(index, states.weights, len(first))
            size = (mass.square() / sum_by(index, states.weights.square(), len(first))).nan_to_num(
                0.0, 0.0
            )
            change = (mass.log() - log_mass).where(size > 0, math.nan)
            change = (change - change.nanmedian()).clamp(-_MOST_CHANGE, _MOST_CHANGE).nan_to_num()
            change = change - size @ change / size.sum()
            log_mass = log_mass + size / (size + _FEW_STATES) * change
        points = self._argument(self.scale.score[middle], self.scale.middle[middle])
        return Weighted(points, self._reference_mass(first)), log_mass

    def tail_estimate(self) -> float:
        """The event's probability as the potential has it: a tail integral of p_ref · exp(V).

        V is learned only where p_ref has mass. So the integral runs over that stretch, and the
        archive gives the probability of reaching the stretch.
        """
        scale = self.scale
        start = int(scale.step(self.threshold))
        if start == len(scale.score):
            return 0.0
        first, middle, _ = self._bins
        mass = self._reference_mass(first)
        log_density = mass.log() + self.energy(scale.score[middle])
        log_tail = log_density[first >= start].logsumexp(0)
        low = min(int((running_sum(mass) < _TRAINED_FROM).sum()), int((first < start).sum()))
        log_share = (log_tail - log_density[low:].logsumexp(0)).nan_to_num(nan=-math.inf)
        return float((scale.log_tail[first[low]] + log_share).exp())

    def trace(self, history: dict[str, list[float]], stopped_by: str, states: Tensor) -> Trace:
        """V and p_ref in the quantity's own units, from the bulk to beyond the level."""
        s = torch.linspace(-2.5, self.level + 3, _TRACE_POINTS, device=states.device).double()
        grid = self.scale.score_at(s)
        grid = grid[grid.isfinite()].unique()
        if self.in_own_units:
            density = self.reference.log_prob(grid).exp()
        else:  # ds/dr over a window, since s itself is a staircase
            middle = self.scale(grid)
            low, high = (self.scale.score_at(middle + offset) for offset in (-0.3, 0.3))
            slope = (self.scale(high) - self.scale(low)) / (high - low)
            density = self.reference.log_prob(middle).exp() * slope.nan_to_num(nan=0.0)
        order = slice(None, None, int(self.sign))

        def array(values: Tensor) -> np.ndarray:
            return values.numpy(force=True)[order].copy()

        return Trace(
            history=history,
            stopped_by=stopped_by,
            grid=array(self.sign * grid),
            potential=array(self.energy(grid)),
            reference_density=array(density),
            states=array(self.sign * states),
        )

    @cached_property
    def _bins(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each bin's first and central step of s, and its log probability."""
        scale = self.scale
        label = (scale.middle.clamp(max=_HIGHEST_BIN) / tuning.BIN_WIDTH).floor()
        _, index, counts = (label + (scale.score >= self.threshold)).unique_consecutive(
            return_inverse=True, return_counts=True
        )
        first = counts.cumsum(0) - counts
        relative = (scale.log_mass - scale.log_tail[first][index]).exp()
        mass = sum_by(index, relative, len(first)).clamp(min=1e-300)
        centre = sum_by(index, relative * scale.middle, len(first)) / mass
        middle = torch.searchsorted(scale.middle, centre - 1e-9).clamp(first, first + counts - 1)
        return first, middle, mass.log() + scale.log_tail[first]

    def _reference_mass(self, first: Tensor) -> Tensor:
        edges = (self.scale.score if self.in_own_units else self.scale.lower)[first[1:]]
        nodes = self.reference.nodes(_REFERENCE_NODES).to(edges)
        counts = torch.bucketize(nodes, edges, right=True).bincount(minlength=len(first))
        return counts.to(edges) / _REFERENCE_NODES

    def _argument(self, score: Tensor, s: Tensor) -> Tensor:
        if self.potential.support is None:
            return s.clamp(max=_HIGHEST_BIN)
        low, high = self._scores_at(-math.inf, math.inf)
        return self.sign * score.nan_to_num(posinf=high, neginf=low)

    def _scores_at(self, *s: float) -> list[float]:
        """The finite scores nearest to these values of s."""
        finite = self.scale.score[self.scale.score.isfinite()]
        if not len(finite):
            return [self.threshold] * len(s)
        return self.scale.score_at(finite.new_tensor(s)).clamp(finite[0], finite[-1]).tolist()
