"""Every point drawn from a global proposal so far, weighted as one sample."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.evaluation.values import Calls
from ebm_torch.proposals.proposal import Law, Proposal
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import log_prior
from ebm_torch.sampling.tempering import tempered


@dataclass(frozen=True)
class Archive:
    """Weights each point by the prior over the sum of all proposals used so far.

    A region that one proposal missed and another covered then gets moderate weights. Later
    proposals depend on earlier points, so these weights are slightly biased: they steer the run,
    and the final estimate does not rest on them.
    """

    table: Calls
    calls: Tensor  # each point's number among all of the run's calls
    log_prior: Tensor
    log_intensity: Tensor  # log Σ size × density, over the batches
    batches: tuple[tuple[int, Proposal | Law], ...]

    @classmethod
    def empty(cls, dim: int, device: torch.device) -> "Archive":
        u = torch.empty(0, dim, dtype=torch.float64, device=device)
        none = u.new_empty(0)
        return cls(Calls(u, none, none, none.bool()), none.long(), none, none, ())

    @property
    def u(self) -> Tensor:
        return self.table.u

    @property
    def score(self) -> Tensor:
        return self.table.score

    @property
    def log_likelihood(self) -> Tensor:
        return self.table.log_likelihood

    def __len__(self) -> int:
        return len(self.u)

    @property
    def points(self) -> Chains:
        return Chains(self.u, self.score, self.log_likelihood)

    def extended(self, found: Calls, law: Law, first_call: int) -> tuple["Archive", Tensor]:
        """The archive with a batch drawn from `law`, and the batch's log density under it."""
        u = found.u
        earlier = u.new_full((len(u),), -math.inf)
        for size, used in self.batches:
            earlier = earlier.logaddexp(math.log(size) + used.log_prob(u))
        table = Calls.concatenate([self.table, found]) if self.batches else found
        density = law.log_prob(table.u)
        return Archive(
            table,
            torch.cat([self.calls, first_call + torch.arange(len(u), device=u.device)]),
            torch.cat([self.log_prior, log_prior(u)]),
            torch.cat([self.log_intensity, earlier]).logaddexp(math.log(len(u)) + density),
            (*self.batches, (len(u), law)),
        ), density[-len(u) :]

    def log_weight(self, power: float = 1.0) -> Tensor:
        """Weights for prior × likelihood^power; their sum estimates its integral."""
        return self.log_prior - self.log_intensity + tempered(self.log_likelihood, power)
