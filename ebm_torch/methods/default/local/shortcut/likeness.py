"""A network's likeness of the blurred posterior (../blur.py) and of the event in it.

All that it learns is scaled to gradients of length 1, and so is a distance in u: from the
threshold, and from the sheet for each reading. It need only be right to about the blur's width.
"""

import math

import torch
from torch import Tensor
from torch.special import log_ndtr

from ebm_torch.emulators.surrogate import Values
from ebm_torch.methods.default.local.blur import thickness
from ebm_torch.methods.default.local.shortcut.lessons import Lessons
from ebm_torch.methods.default.local.shortcut.network import SlopedNetwork
from ebm_torch.methods.default.route import Context
from ebm_torch.methods.default.span.subspace import Subspace
from ebm_torch.sampling.annealing import Stage, anneal
from ebm_torch.sampling.hamiltonian import principal_axes
from ebm_torch.sampling.ladder.tilts import Ramp, joined
from ebm_torch.sampling.langevin import Sloped
from ebm_torch.sampling.moves import evaluated, standard_normal

_AXES, _AXES_FROM = 128, 4096  # directions, and the gradients that choose them
_KNOTS = 20  # of the scale from the score to a distance
_LEAST_JUMP = 0.2  # in u; the calls at the threshold seldom leave such a gap by chance
_FARTHEST = 3.0  # in u from the sheet; beyond, a distance along the gradient means little
_STEEPEST = 5.0  # times the typical gradient; a steeper one is at a jump
_SCORE_WEIGHT, _SCALE_WEIGHT = 2.0, 0.4  # in a fit, beside a reading's 1, by what an error costs
_STEPS_PER_CALL, _MOST_STEPS = 0.6, 2500  # of a fit; more make it better only at the calls
# In u. The likeness is widened by the network's error, up to this; the chains see to the rest.
_LARGEST_ERROR = 0.22
_MEDIAN_MISS = 0.6745  # of a normal error, in standard deviations
_FREEDOM = 8  # of Student's t for each reading, since that error varies from place to place
_EDGE = 1.4  # blurs: the width of the event's edge, which is to cover where exact draws land
_EDGE_RANGE = (-3.0, 1.0, 41)  # in u, of the knots that follow that edge
_OVERSHOOT, _SHORTEST_WAY = 1.2, 1.0  # times a normal tail's slope, and in u
_KEPT, _MOVES = 0.9, 2  # of the effective size, and moves, in each stage on the network
_STAGE_VARIANCE = 2 * (1 / _KEPT - 1)  # of its log mass, times the chains; 2 for their kinship


class Likeness:
    """The network, in the directions and on the scale that the first lessons give it."""

    def __init__(self, context: Context, first: Lessons, blur: float) -> None:
        self._context, self.blur, self._taught = context, blur, list[tuple[Tensor, ...]]()
        self.jump = _jump(first, context.problem.level)
        self._knots, self._distances = _scale(first, context.problem.level - self.jump)
        some = slice(None, None, first.slopes[..., 0].numel() // _AXES_FROM + 1)
        rows = self._scaled(first.values[some], first.slopes[some])[1].flatten(0, 1).renorm(2, 0, 1)
        axes = principal_axes(rows)[1][:, -_AXES:].flip(1).double()
        self.subspace = Subspace(torch.linalg.qr(axes).Q)  # orthonormal in float64 too
        strength = self.subspace.project(rows.double()).norm(dim=0)
        centre = self.subspace.project(context.ledger.calls.u[first.calls].mean(0))
        self._log_scale, self._fitted = float(first.values[:, -1].median()), 0
        self._network = SlopedNetwork(centre, strength, first.values.shape[1], context.generator)
        self._widths = self._widened(torch.full_like(first.values[0, :-1], _LARGEST_ERROR))
        self.add(first)

    def add(self, lessons: Lessons) -> None:
        """Keeps these for the next fit. A call counts the less, the farther it is from the aim."""
        values, slopes = self._scaled(lessons.values, lessons.slopes)
        z = self.subspace.project(self._context.ledger.calls.u[lessons.calls])
        near = (1 + values[:, :-1].square().sum(1, keepdim=True) - values[:, :1].square()).rsqrt()
        weight = near.repeat(1, values.shape[1])
        weight[:, 0] = _SCORE_WEIGHT * (1 + values[:, 0].square()).rsqrt()
        weight[:, -1] *= _SCALE_WEIGHT
        values[:, -1] -= self._log_scale
        self._taught.append((z, values, slopes @ self.subspace.axes.float(), weight))

    def fit(self) -> None:
        """First measures the network's error on the lessons that it has not yet seen."""
        z, values, slopes, weight = map(torch.cat, zip(*self._taught, strict=True))
        if 0 < self._fitted < len(z):
            misses = (self._network(z) - values)[self._fitted :, :-1]
            self._widths = self._widened(misses.abs().median(0).values / _MEDIAN_MISS)
        steps, self._fitted = min(math.ceil(_STEPS_PER_CALL * len(z)), _MOST_STEPS), len(z)
        self._network.fit(z, values, slopes, weight, steps, self._context.generator)

    def __call__(self, z: Tensor) -> Values:
        """The widths beyond the threshold, and the blurred log-likelihood up to a constant."""
        found = self._network(z)
        distances = found[:, :-1] / self._widths
        misfit = (_FREEDOM + 1) / 2 * (distances[:, 1:].square() / _FREEDOM).log1p().sum(1)
        return Values(distances[:, 0], found[:, -1] - misfit)

    def misses(self, found: Sloped) -> tuple[Tensor, Tensor]:
        """These calls' distances, up to 0 in the event, and how far the network's fall short."""
        distance = joined(self._knots, self._distances, found.score)[0].clamp(max=0)
        return distance, distance - self._network(self.subspace.project(found.u))[:, 0]

    def ends(self, count: int) -> tuple[Stage, Stage, float]:
        """Chains in the posterior and in the event, and the variance of their log masses' gap."""
        generator, device = self._context.generator, self._context.device
        z = standard_normal(generator, (count, self.subspace.axes.shape[1]), device)
        prior = Stage(evaluated(self, z), lambda distance, _: torch.zeros_like(distance))
        *_, posterior = anneal(generator, prior, self, _posterior, _MOVES, kept=_KEPT)
        variance, event = 0.0, posterior
        for event in anneal(generator, posterior, self, _near_event, _MOVES, kept=_KEPT):
            variance += _STAGE_VARIANCE / len(event.chains)
        return posterior, event, variance

    def ramps(self) -> tuple[Ramp, Ramp]:
        """The tilts on the model that those two ends stand for."""
        distances = torch.linspace(*_EDGE_RANGE, device=self._knots.device).double()
        knots = joined(self._distances, self._knots, distances)[0].unique()
        distances = joined(self._knots, self._distances, knots)[0]
        none = knots.new_zeros(1, 0, len(self.subspace.axes))
        return Ramp(1.0, none), Ramp(1.0, none, knots, -log_ndtr(distances / (_EDGE * self.blur)))

    def uphill(self, posterior: Stage, event: Stage) -> Ramp:
        """A straight ramp to the threshold, a little steeper than the posterior falls there."""
        way = float(-self._widths[0] * posterior.chains.score.median())
        slope = _OVERSHOOT * 2 * (posterior.log_mass - event.log_mass) / max(way, _SHORTEST_WAY)
        none = self._knots.new_zeros(1, 0, len(self.subspace.axes))
        return Ramp(1.0, none, self._knots, -slope * self._distances.clamp(max=0))

    def _widened(self, errors: Tensor) -> Tensor:
        widths = torch.full_like(errors, thickness(self._context, self.blur))
        widths[0] = _EDGE * self.blur
        return widths.hypot(errors.clamp(max=_LARGEST_ERROR))

    def _scaled(self, values: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
        distance, slope = joined(self._knots, self._distances, values[:, 0].contiguous())
        slopes = slopes.float()
        slopes[:, 0] = (slopes[:, 0] * slope[:, None]).renorm(2, 0, _STEEPEST)
        across = values[:, 1:-1].renorm(2, 0, _FARTHEST)
        return torch.column_stack([distance, across, values[:, -1]]), slopes


def _jump(lessons: Lessons, threshold: float) -> float:
    """How far below the threshold the score leaps into the event, if it does, and else 0."""
    short = threshold - lessons.values[:, 0]
    gap, nearest = short.where(short > 0, math.inf).min(0)
    return float(gap) if math.inf > gap > _LEAST_JUMP * lessons.steepness[nearest] else 0.0


def _scale(lessons: Lessons, threshold: float) -> tuple[Tensor, Tensor]:
    """Scores, and how far each lies beyond the threshold along a typical gradient."""
    score, order = lessons.values[:, 0].sort()
    bins = lessons.steepness[order].tensor_split(_KNOTS)
    steepness = torch.stack([part.median() for part in bins])
    knots = torch.stack([*(part[0] for part in score.tensor_split(_KNOTS)), score[-1]])
    # The outer lines go on, for calls beyond all of these.
    knots[[0, -1]] += _FARTHEST * steepness[[0, -1]] * knots.new_tensor([-1, 1])
    rises = (knots.diff() / steepness).nan_to_num(0.0).clamp(max=2 * _FARTHEST)
    distances = torch.cat([rises.new_zeros(1), rises.cumsum(0)])
    return knots, distances - joined(knots, distances, knots.new_tensor([threshold]))[0]


def _posterior(distance: Tensor, log_likelihood: Tensor) -> Tensor:
    return log_likelihood


def _near_event(distance: Tensor, log_likelihood: Tensor) -> Tensor:
    return log_likelihood + log_ndtr(distance)
