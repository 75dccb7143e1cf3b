"""Every point drawn from a global proposal so far, weighted as one sample."""

import math
from typing import Any

import torch
from torch import Tensor

from ebm_torch.evaluation.evaluator import Evaluations
from ebm_torch.proposals.mixture import log_prior
from ebm_torch.proposals.proposal import Law, Proposal

_COLUMNS = ("u", "score", "log_likelihood", "failed", "log_prior", "log_intensity", "residuals")
_MOST_RESIDUALS = 2**26  # numbers; beyond that they would outweigh the points themselves


class Archive:
    """Weights each point by the prior over the sum of all proposals used so far.

    A region that one proposal missed and another covered then gets moderate weights. Later
    proposals depend on earlier points, so these weights are slightly biased: they steer the run,
    and the final estimate does not rest on them.
    """

    def __init__(self, dim: int, device: torch.device) -> None:
        self.u = torch.empty(0, dim, dtype=torch.float64, device=device)
        self.score = self.u.new_empty(0)
        self.log_likelihood = self.u.new_empty(0)
        self.failed = torch.empty(0, dtype=torch.bool, device=device)
        self.log_prior = self.u.new_empty(0)
        self.log_intensity = self.u.new_empty(0)  # log Σ size × density, over the batches
        self.residuals: Tensor | None = None
        self.batches: list[tuple[int, Law]] = []

    def __len__(self) -> int:
        return len(self.u)

    def add(self, u: Tensor, found: Evaluations, proposal: Law) -> Tensor:
        """Takes in a batch drawn from `proposal`; returns the batch's log density under it."""
        earlier = u.new_full((len(u),), -math.inf)
        for size, used in self.batches:
            earlier = earlier.logaddexp(math.log(size) + used.log_prob(u))
        self.residuals = self._joined_residuals(found.residuals)
        self.u = torch.cat([self.u, u])
        self.score = torch.cat([self.score, found.score])
        self.log_likelihood = torch.cat([self.log_likelihood, found.log_likelihood])
        self.failed = torch.cat([self.failed, found.failed])
        self.log_prior = torch.cat([self.log_prior, log_prior(u)])
        density = proposal.log_prob(self.u)
        self.log_intensity = torch.cat([self.log_intensity, earlier]).logaddexp(
            math.log(len(u)) + density
        )
        self.batches.append((len(u), proposal))
        return density[-len(u) :]

    def log_weight(self, power: float = 1.0) -> Tensor:
        """Weights for prior × likelihood^power; their sum estimates its integral."""
        return self.log_prior - self.log_intensity + tempered(self.log_likelihood, power)

    def _joined_residuals(self, residuals: Tensor | None) -> Tensor | None:
        if residuals is None or not self.batches:
            return residuals
        if self.residuals is None or self.residuals.numel() > _MOST_RESIDUALS:
            return None
        return torch.cat([self.residuals, residuals])

    def state_dict(self) -> dict[str, Any]:
        batches = []
        for size, proposal in self.batches:
            assert isinstance(proposal, Proposal), "other laws come only after training"
            batches.append([size, proposal.state_dict()])
        return {name: getattr(self, name) for name in _COLUMNS} | {"batches": batches}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name in _COLUMNS:
            setattr(self, name, state[name])
        self.batches = [(size, Proposal.from_state_dict(p)) for size, p in state["batches"]]


def tempered(log_likelihood: Tensor, power: float) -> Tensor:
    """power × log-likelihood, where a likelihood of zero stays zero at power 0."""
    return (power * log_likelihood).nan_to_num(nan=-math.inf, neginf=-math.inf)
