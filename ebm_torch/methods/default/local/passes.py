"""The state of a pass of generations, and the steps that all rounds of the local route share."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ebm_torch.methods.base import Round
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.local import ramps
from ebm_torch.methods.default.local.generations import Generation, Tilt, Weights
from ebm_torch.methods.default.local.planes import Fan, Planes
from ebm_torch.methods.default.route import Context, Witnesses
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.references import Normal
from ebm_torch.sampling.langevin import Sloped
from ebm_torch.sampling.moves import log_prior
from ebm_torch.sampling.normal_scores import NormalScores
from ebm_torch.sampling.tempering import largest_rise

_KEPT = 0.5  # of the effective size, as the likelihood's power rises; only tips are seeds


@dataclass(frozen=True)
class State:
    """A pass of generations, from the first draws up.

    Attributes:
        source: The density of the first draws.
        origin: The tilt that they are meant for.
        witnesses: The direct route's calls in the event.
        level: −log P at p_ref's centre.
        steered: Whether the moves follow the model's gradients.
        blur: The likelihood's, while they do (blur.py), or 0.
        climb: The calls of a generation, if the pass is a short climb in search of planes.
        planes: Those that it has found.
        fan: Their mixture, once that has passed its trial.
    """

    source: Proposal
    origin: Tilt
    witnesses: Witnesses | None = None
    generations: tuple[Generation, ...] = ()
    bias: Bias | None = None
    level: float = 0.0
    steered: bool = False
    blur: float = 0.0
    climb: int = 0
    planes: Planes | None = None
    fan: Fan | None = None

    @property
    def arrived(self) -> bool:
        return self.bias is not None and self.bias.arrived


def first_generation(context: Context, origin: Tilt, law: Proposal, calls: Tensor) -> Generation:
    found = context.ledger.points[calls]
    chain = torch.arange(len(calls), device=calls.device)
    return Generation(
        origin, calls, found.log_likelihood, law.log_prob(found.u) - log_prior(found.u), chain
    )


def drawn(context: Context, state: State, count: int) -> Generation:
    first_call = len(context.ledger)
    u = state.source.draw(count, context.generator)[0]
    found = ramps.sloped(context, u, state.blur) if state.steered else context.ledger(u)
    calls = first_call + torch.arange(count, device=context.device)
    first = first_generation(context, state.origin, state.source, calls)
    held = found if isinstance(found, Sloped) else None
    return replace(first, log_likelihood=found.log_likelihood, held=held)


def untrained(generation: Generation) -> Round:
    states = torch.zeros_like(generation.log_density[: generation.chains])
    return Round(math.nan, generation.acceptance, 0.0, states, Normal(0.0, 1.0), testable=False)


def scale_of(context: Context, state: State) -> NormalScores:
    weights = Weights.of(context, state.generations)
    score = torch.cat([g.values(context)[0] for g in state.generations[weights.first :]])
    return NormalScores.fit(score, weights.shared)


def raised_power(context: Context, parent: Generation) -> float:
    if (power := parent.tilt.power) == 1:
        return 1.0
    log_weight = parent.log_gain(context, parent.tilt)
    rise_for = largest_rise if parent.held is None else partial(largest_rise, kept=_KEPT)
    rise = rise_for(parent.values(context)[1], 1 - power, log_weight)
    return 1.0 if rise == 1 - power else power + rise


def most_calls(context: Context, levels: float) -> float:
    """What a generation needs for `target_cov`, in a pass of so many levels."""
    if context.target_cov is None:
        return math.inf
    calls = tuning.CALLS_PER_NAT * tuning.LEVEL_STEP**2 * levels / context.target_cov**2
    return max(calls, tuning.LEAST_PASS)
