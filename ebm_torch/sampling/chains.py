"""The state of a batch of Markov chains."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Chains:
    """Points ``u`` (c, d) in standard normal space, with the model's values (c,) at each."""

    u: Tensor
    score: Tensor
    log_likelihood: Tensor

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, index: Tensor | slice) -> "Chains":
        return Chains(self.u[index], self.score[index], self.log_likelihood[index])

    def replaced(self, where: Tensor, other: "Chains") -> "Chains":
        """These chains, with ``other``'s states in the rows marked by ``where`` (c,)."""
        return Chains(
            torch.where(where.unsqueeze(1), other.u, self.u),
            torch.where(where, other.score, self.score),
            torch.where(where, other.log_likelihood, self.log_likelihood),
        )

    @staticmethod
    def concatenate(batches: "list[Chains]") -> "Chains":
        return Chains(
            torch.cat([batch.u for batch in batches]),
            torch.cat([batch.score for batch in batches]),
            torch.cat([batch.log_likelihood for batch in batches]),
        )
