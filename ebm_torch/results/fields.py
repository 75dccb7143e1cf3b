"""What a result says of a random field as one input."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ebm_torch.model.inputs.fields.random_field import RandomField
from ebm_torch.model.inputs.prior import Inputs
from ebm_torch.results.names import columns_of

WEIGHED_MODES = 100  # of a field, whose moves are weighed against those of other inputs


@dataclass(frozen=True, eq=False)
class FieldSummary:
    """How a field was drawn.

    Attributes:
        name: That of the input.
        points: (cells, axes) their places. For a multivariate normal these are their numbers.
        modes: How many of its modes were drawn.
        left_out: The share of a cell's variance that the others have, where it is largest.
    """

    name: str
    points: np.ndarray
    modes: int
    left_out: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "points", np.array(self.points, dtype=float))  # stored as lists


def field_summaries(prior: Inputs) -> dict[str, FieldSummary]:
    found = {}
    for vector in (vector for vector in prior.vectors if vector.is_field):
        name, law, modes = vector.name, vector.law, len(prior.kept[vector.coordinates])
        if isinstance(law, RandomField):
            found[name] = FieldSummary(name, law.points, modes, law.left_out)
        else:
            numbers = np.arange(len(columns_of(prior.names, name)))[:, None]
            found[name] = FieldSummary(name, numbers, modes, 0.0)
    return found


def input_shares(
    prior: Inputs, shares_of: Callable[[Callable[[Tensor], Tensor]], list[float]]
) -> dict[str, float]:
    """Each input's importance, if `shares_of` gives it for any normal scores, as a function of u.

    A field's cells move together, so a finer grid would take a larger share from the other inputs.
    Together they get what the field's modes have, which are independent.
    """
    names = prior.scored_names
    fields = [v for v in prior.vectors if v.is_field and len(names[v.scores]) < len(names)]
    modes = [torch.from_numpy(field.leading_modes(WEIGHED_MODES)[0]) for field in fields]

    def scores(u: Tensor) -> Tensor:
        along = [u[:, f.coordinates] @ own.T.to(u) for f, own in zip(fields, modes, strict=True)]
        return torch.cat([prior.scores(u), *along], 1) if fields else prior.scores(u)

    ends = np.cumsum([len(names), *map(len, modes)])
    shares, *by_mode = np.split(np.array(shares_of(scores)), ends[:-1])
    for field, directions, own in zip(fields, modes, by_mode, strict=True):
        in_cells = own @ ((directions.numpy() @ field.root) ** 2).sum(1)
        shares[field.scores] *= own.sum() / in_cells if in_cells else 0
    if shares.any():
        shares /= shares.sum()
    return dict(zip(names, shares.tolist(), strict=True))
