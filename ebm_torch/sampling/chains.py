"""The state of a batch of Markov chains."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class Chains:
    """Points ``u`` (c, d) in standard normal space, with the model's values (c,) at each.

    A subclass may add columns, with a row for each point. They then travel with the rest.
    """

    u: Tensor
    score: Tensor
    log_likelihood: Tensor

    @property
    def columns(self) -> dict[str, Tensor]:
        return {name: column for name, column in vars(self).items() if column is not None}

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, index: Tensor | slice) -> Self:
        return type(self)(**{name: column[index] for name, column in self.columns.items()})

    def replaced(self, where: Tensor, other: "Chains") -> Self:
        """These chains, with ``other``'s states in the rows marked by ``where`` (c,)."""
        masks, theirs = (where, where.unsqueeze(1)), other.columns
        shared = [(name, ours) for name, ours in self.columns.items() if name in theirs]
        return type(self)(
            **{name: theirs[name].where(masks[ours.ndim - 1], ours) for name, ours in shared}
        )

    @classmethod
    def concatenate(cls, batches: "Sequence[Chains]") -> Self:
        """The batches as one. A column that one of them lacks is left out."""
        tables = [batch.columns for batch in batches]
        shared = set(cls.__dataclass_fields__).intersection(*tables)
        return cls(**{name: torch.cat([table[name] for table in tables]) for name in shared})
