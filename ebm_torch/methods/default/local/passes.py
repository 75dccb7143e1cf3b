"""The state of a pass of populations, and the steps that all rounds of the local route share."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ebm_torch.methods.base import Round
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.local import ramps
from ebm_torch.methods.default.local.blur import Blur, calls_per_move
from ebm_torch.methods.default.local.planes import PlaneMixture, Planes
from ebm_torch.methods.default.local.shortcut.lessons import Lessons
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.references import Normal
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.ladder.passes import Pass
from ebm_torch.sampling.ladder.populations import Population, WeightedRows
from ebm_torch.sampling.ladder.tilts import Staircase
from ebm_torch.sampling.moves import log_prior
from ebm_torch.sampling.normal_scores import NormalScores
from ebm_torch.sampling.tempering import largest_rise

_FIRST_STEP = 0.5  # of a local move; it adapts from there

_KEPT = 0.5  # of the effective size, as the likelihood's power rises; only tips are seeds
_MOVES_BEFORE_TEST = 2  # they part chains that have the same seed
_SURELY_TESTED = 0.1  # of the tips; were it only the heaviest, too few might be left


@dataclass(frozen=True)
class LocalState:
    """A pass of populations, from the first draws up.

    Attributes:
        source: The density of the first draws.
        origin: The tilt that they are meant for.
        hits: The direct route's calls in the event.
        level: −log P at p_ref's centre.
        steered: Whether the moves follow the model's gradients.
        blur: The likelihood's, while they do (blur.py), or 0.
        climb: The calls of a population, if the pass is a short climb in search of planes.
        planes: Those that it has found.
        tests: The rounds at the threshold so far, each of which the Stein test may make the last.
        owed: The calls that the latest population is still to get, if it is the last.
        mixture: Their mixture, once that has passed its trial.
        lessons: Its calls with their gradients, if it is a short one before a shortcut.
    """

    source: Proposal
    origin: Staircase
    hits: WeightedRows | None = None
    populations: tuple[Population, ...] = ()
    bias: Bias | None = None
    level: float = 0.0
    steered: bool = False
    blur: float = 0.0
    climb: int = 0
    planes: Planes | None = None
    tests: int = 0
    owed: int = 0
    mixture: PlaneMixture | None = None
    lessons: Lessons | None = None

    @property
    def arrived(self) -> bool:
        return self.bias is not None and self.bias.arrived

    @property
    def move_calls(self) -> int:
        return calls_per_move(self.blurring(self.arrived))

    def blurring(self, at_threshold: bool) -> Blur | None:
        return Blur(self.blur, at_threshold) if self.blur else None


def first_population(
    context: Context, origin: Staircase, law: Proposal, calls: Tensor, found: Chains
) -> Population:
    log_density = law.log_prob(found.u) - log_prior(found.u)
    return Population.of_draws(
        origin, calls, found, log_density, context.options.step or _FIRST_STEP
    )


def drawn(context: Context, state: LocalState, count: int) -> Population:
    calls = len(context.ledger) + torch.arange(count, device=context.device)
    u = state.source.draw(count, context.generator)[0]
    found = ramps.sloped(context, u, state.blur) if state.steered else context.ledger(u)
    return first_population(context, state.origin, state.source, calls, found)


def first_part(
    state: LocalState, bias: Bias | None, chains: int, calls: int
) -> tuple[LocalState, int]:
    """The calls that a new population gets now. At the threshold, the rest wait for its test."""
    if bias is None or not bias.arrived or state.climb:
        return replace(state, owed=0), calls
    now = calls if state.lessons else min(_MOVES_BEFORE_TEST * chains, calls)
    return replace(state, tests=state.tests + 1, owed=calls - now), now


def report(
    context: Context, population: Population, bias: Bias | None = None, kl: float = math.nan
) -> Round:
    """The chains' tilt only approximates V, so their tips are thinned to a sample of p_V itself."""
    if bias is None or population.tips is None:
        states = torch.zeros_like(population.score[: population.chains])
        return Round(kl, population.acceptance, 0.0, states, Normal(0.0, 1.0), testable=False)
    held = population.held
    score = context.ledger.calls.score[population.tips] if held is None else held.score
    log_ratio = -bias.energy(score) - population.tilt.of_score(score)
    chance = (log_ratio - log_ratio.quantile(1 - _SURELY_TESTED)).exp()
    kept = torch.empty_like(chance).uniform_(generator=context.generator) < chance
    states, estimate = bias.coordinate(score[kept]), bias.tail_estimate()
    return Round(kl, population.acceptance, estimate, states, bias.reference, bias.arrived)


def scale_of(state: LocalState) -> NormalScores:
    so_far = Pass(state.populations)
    return NormalScores.fit(so_far.scores, so_far.log_weight)


def raised_power(parent: Population) -> float:
    if (power := parent.tilt.power) == 1:
        return 1.0
    log_weight = parent.log_weight(parent.tilt)
    rise_for = largest_rise if parent.held is None else partial(largest_rise, kept=_KEPT)
    rise = rise_for(parent.log_likelihood, 1 - power, log_weight)
    return 1.0 if rise == 1 - power else power + rise


def most_calls(context: Context, levels: float) -> float:
    """What a population needs for `target_cov`, in a pass of so many levels."""
    if context.target_cov is None:
        return math.inf
    calls = tuning.CALLS_PER_NAT * tuning.LEVEL_STEP**2 * levels / context.target_cov**2
    return max(calls, tuning.LEAST_PASS)
