"""Moves the chains on the surrogate: from the prior to the posterior, and up under exp(−V)."""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.special import log_ndtr

from ebm_torch.emulators.fit import LEAST_ERROR
from ebm_torch.emulators.surrogate import Surrogate, Values
from ebm_torch.methods.base import Descent
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.descent import train
from ebm_torch.methods.default.emulated.discrete import switched
from ebm_torch.methods.default.emulated.informed import tangent_planes
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.mixture import Frame
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.annealing import Stage, anneal
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.hamiltonian import slope_at
from ebm_torch.sampling.moves import Evaluate, LogTilt, evaluated, standard_normal
from ebm_torch.sampling.normal_scores import NormalScores
from ebm_torch.sampling.weights import resample

_SUPPORTING_SHARE = 0.03  # of the chains, beyond a level for p_ref to move there
_MOST_CLIMBS = 8  # trainings of V in a round; each gains about 2 in s
_KNOT_SPACING = 0.5  # in s; closer knots would follow the sampling noise of s
_KNOT_RANGE = (-3, 4)  # from this s to so far past the level; no chain lies outside
_SOFTNESS = 0.2  # in s: the proposal reaches this far below the threshold, and the emulator's error


@dataclass(frozen=True)
class Ascent:
    """The stages that the chains went through. Their score is the latent margin.

    A state is u and ξ: see `Surrogate.evaluate`.

    Attributes:
        stages: The posterior, or the prior without data, and then the way up to p_V.
    """

    surrogate: Surrogate
    stages: list[Stage]

    @classmethod
    def start(cls, context: Context, surrogate: Surrogate, count: int) -> "Ascent":
        """Fresh chains in the posterior, so that an earlier, poorer emulator holds none back."""

        def data_alone(states: Tensor) -> Values:
            return Values(torch.zeros_like(states[:, 0]), surrogate.log_likelihood(states[:, :-1]))

        states = standard_normal(context.generator, (count, context.dim + 1), context.device)
        stage = Stage(evaluated(data_alone, states), lambda zero, _: zero)
        if surrogate.data is not None:
            *_, stage = _annealed(context, surrogate, stage, data_alone, _unbiased)
        slope = slope_at(stage.chains.u, surrogate.evaluate)
        first = stage._replace(chains=slope.chains, log_tilt=_unbiased, slope=slope)
        return cls(surrogate, [first])

    def under(self, context: Context, bias: Bias) -> "Ascent":
        """Goes on to p_V, for V as it is now."""
        last, evaluate = self.stages[-1], self.surrogate.evaluate
        more = _annealed(
            context, self.surrogate, last, evaluate, _smooth_tilt(bias, self.surrogate)
        )
        return Ascent(self.surrogate, [*self.stages, *more])

    @cached_property
    def pooled(self) -> tuple[Chains, Tensor]:
        """The states of all `stages`, and log weights under which they follow the first one."""
        chains = Chains.concatenate([stage.chains for stage in self.stages])
        flat = torch.zeros_like(chains.score)
        tilts = [stage.log_tilt(chains.score, flat) - stage.log_mass for stage in self.stages]
        return chains, (-torch.stack(tilts).logsumexp(0)).log_softmax(0)

    @cached_property
    def scale(self) -> NormalScores:
        chains, log_weight = self.pooled
        return NormalScores.fit(chains.score, log_weight)

    @cached_property
    def evenly(self) -> tuple[Tensor, Tensor]:
        """Each pooled state's s, and log weights that give each unit of s the same mass."""
        chains, log_weight = self.pooled
        s = self.scale(chains.score)
        return s, log_weight + s.square() / 2

    @cached_property
    def level(self) -> float:
        """The threshold's place in s, or the highest that the chains reached; at least 0."""
        step = min(int(self.scale.step(0.0)), len(self.scale.score) - 1)
        return max(float(self.scale.lower[step]), 0.0)

    @cached_property
    def unit(self) -> float:
        """How much margin one unit of s is, below the threshold."""
        scores = self.scale.score_at(self.scale.lower.new_tensor([self.level - 1, self.level]))
        return max(float(scores.diff()), LEAST_ERROR)

    @property
    def needed_error(self) -> float:
        """The last chains' mean ξ: by how many errors the emulator must be wrong to get there."""
        return float(self.stages[-1].chains.u[:, -1].mean())

    @cached_property
    def misclassified(self) -> float:
        """The share of the emulated event that hangs on the emulator's error."""
        chains, log_weight = self.pooled
        inside = chains.score >= 0
        if not inside.any():
            return 1.0
        confidence = self.surrogate.predict(chains.u[inside, :-1]).confidence
        return float(log_weight[inside].softmax(0) @ torch.special.ndtr(-confidence))

    def near_event(self, count: int, generator: torch.Generator) -> Tensor:
        """Points u that follow the emulated event, with a soft edge."""
        chains, log_weight = self.pooled
        near = log_weight + log_ndtr((self.evenly[0] - self.level) / _SOFTNESS)
        return chains.u[resample(near, count, generator), :-1]

    def soft_event(self, u: Tensor) -> Values:
        """The log chance of the event, with room for the emulator's error, and the likelihood."""
        margin, error, log_likelihood = self.surrogate.predict(u)
        width = (2 * error.square() + (_SOFTNESS * self.unit) ** 2).sqrt()
        return Values(log_ndtr(margin / width), log_likelihood)

    def planes(self, u: Tensor, frame: Frame | None) -> Proposal:
        """A part for the emulated margin's tangent plane at each point."""
        slope = slope_at(u, lambda u: Values(*self.surrogate.predict(u)[::2]))
        return tangent_planes(u, slope.by_score.nan_to_num(0.0, 0.0, 0.0), frame)


def moves(context: Context) -> int:
    """Hamiltonian moves for each stage. A posterior is the harder to move in."""
    return 1 + context.problem.has_data


def climb(
    context: Context, ascent: Ascent, highest: float
) -> Generator[Descent, None, tuple[Ascent, Bias, float]]:
    """Raises p_ref as far as the chains support, trains V and moves them, until it has arrived.

    Args:
        highest: The s beyond which the emulator is not trusted in this round.

    Returns:
        The chains under the new V, that V with its p_ref, and the KL between the two.
    """
    reached, kl = -math.inf, math.nan
    for _ in range(_MOST_CLIMBS):
        scale = ascent.scale
        supported = scale.tail_size >= _SUPPORTING_SHARE * len(ascent.stages[0].chains)
        level = min(float(scale.lower[supported].max()), highest)
        goal = int(scale.step(0.0))
        arrived = goal < len(scale.score) and level >= float(scale.lower[goal])
        scale = replace(scale, score=ascent.surrogate.score(scale.score))
        bias = context.bias(scale, ascent.level if arrived else max(level, 0.0), arrived)
        kl = yield from train(bias, context.options.sgd_steps)
        ascent = ascent.under(context, bias)
        if arrived or level >= highest or level < reached + tuning.SETTLED_CHANGE:
            break
        reached = level
    return ascent, bias, kl


def _annealed(
    context: Context, surrogate: Surrogate, stage: Stage, evaluate: Evaluate, goal: LogTilt
) -> Iterator[Stage]:
    jump = partial(switched, surrogate.states)
    return anneal(context.generator, stage, evaluate, goal, moves(context), jump)


def _unbiased(score: Tensor, log_likelihood: Tensor) -> Tensor:
    return log_likelihood


def _smooth_tilt(bias: Bias, surrogate: Surrogate) -> LogTilt:
    """log-likelihood − V, with V joined by straight lines, since s is a staircase in the score."""
    low, above = _KNOT_RANGE
    s = torch.arange(low, bias.level + above, _KNOT_SPACING, device=bias.scale.lower.device)
    knots = bias.scale.score_at(s.double()).unique()
    energy, knots = bias.energy(knots), surrogate.margin(knots).contiguous()
    widths = knots.diff().clamp(min=1e-300)

    def log_tilt(score: Tensor, log_likelihood: Tensor) -> Tensor:
        left = (torch.searchsorted(knots, score.detach().contiguous()) - 1).clamp(0, len(knots) - 2)
        along = ((score - knots[left]) / widths[left]).clamp(0, 1)
        return log_likelihood - energy[left].lerp(energy[left + 1], along)

    return log_tilt if len(knots) > 1 else _unbiased
