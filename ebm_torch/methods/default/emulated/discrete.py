"""Moves and proposals for discrete inputs, along which an emulator has no slope to follow."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from ebm_torch.emulators.states import States
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.proposals.tables import summed
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import Evaluate, LogTilt, evaluated
from ebm_torch.sampling.sums import running_sum

_SWITCHES = 2  # tries for each chain in a stage
_PRIOR_SHARE, _EVEN_SHARE = 0.1, 0.05  # of a part's table, for states that the chains lack
_UNTOUCHED = 1e-9  # by which a part may differ from the prior along a discrete input


def switched(
    states: States,
    generator: torch.Generator,
    chains: Chains,
    evaluate: Evaluate,
    log_tilt: LogTilt,
) -> Chains:
    """Metropolis-Hastings moves that offer any state alike, however rare."""

    def log_mass(at: Chains) -> Tensor:
        return states.log_chance(at.u) + log_tilt(at.score, at.log_likelihood)

    for _ in range(_SWITCHES if len(states) else 0):
        offered = evaluated(evaluate, states.shuffled(chains.u, generator))
        uniform = torch.empty_like(chains.score).uniform_(generator=generator)
        chains = chains.replaced(uniform.log() < log_mass(offered) - log_mass(chains), offered)
    return chains


@dataclass(frozen=True, kw_only=True)
class WithStates(Mixture):
    """Gaussian parts that leave the discrete inputs alone, and a `table` of their states for each.

    Attributes:
        table: (parts, D, states) chances.
    """

    states: States
    table: Tensor

    def transform(self, part: Tensor, noise: Tensor) -> Tensor:
        u, upper = super().transform(part, noise), running_sum(self.table, 2)[part]
        level = torch.special.ndtr(u[:, self.states.inputs])[:, :, None]
        state = (upper < level).sum(2).minimum(self.states.counts - 1)[:, :, None]
        depth = (upper.gather(2, state) - level) / self.table[part].gather(2, state)
        return self.states.placed(u, state[:, :, 0], depth[:, :, 0])

    def _part_log_probs(self, u: Tensor, z: Tensor) -> Tensor:
        log_ratio = (self.table / self.states.mass).log().nan_to_num(0.0)
        return super()._part_log_probs(u, z) + summed(log_ratio, self.states.at(u).T)


def with_states(proposal: Proposal, states: States, points: Tensor) -> Proposal:
    """Gives each part the states of the points that it explains."""
    if not len(states):
        return proposal
    seen = torch.nn.functional.one_hot(states.at(points), states.mass.shape[1]).to(points)
    even = (states.mass > 0) / states.counts[:, None].to(points)
    floor = _PRIOR_SHARE * states.mass + _EVEN_SHARE * even

    def tabled(mixture: Mixture) -> Mixture:
        if not _leaves_alone(mixture, states.inputs):
            mixture = Mixture.spherical(mixture.dim, 1.0, points.device)
        member = mixture.membership(points) + math.ulp(1.0)
        table = torch.tensordot(member / member.sum(1, keepdim=True), seen, 1) + floor
        parts = {field.name: getattr(mixture, field.name) for field in fields(Mixture)}
        return WithStates(**parts, states=states, table=table / table.sum(2, keepdim=True))

    mixtures = (tabled(one) if isinstance(one, Mixture) else one for one in proposal.mixtures)
    return Proposal(proposal.shares, tuple(mixtures))


def _leaves_alone(mixture: Mixture, inputs: Tensor) -> bool:
    departures = [mixture.mean[:, inputs], mixture.scale[:, inputs] - 1, mixture.basis[:, inputs]]
    if (frame := mixture.frame) is not None:
        identity = torch.ones_like(frame.centre).diag()
        departures += [frame.centre[inputs], (frame.root - identity)[inputs]]
    return all(bool((departure.abs() < _UNTOUCHED).all()) for departure in departures)
