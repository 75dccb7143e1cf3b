"""Every model call of a run, in order, whichever route made it."""

import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from ebm_torch.evaluation.evaluator import Evaluations, Evaluator
from ebm_torch.methods.default import tuning
from ebm_torch.results.draws import Draws
from ebm_torch.sampling.chains import Chains


class Ledger:
    """The routes' one way to the model: call it with points (n, d), as you would an Evaluator.

    No call lies farther than `tuning.FARTHEST` + √d from the origin. A point beyond takes the
    model's values where its ray meets that sphere. The prior has no mass to speak of out there, so
    no estimate changes unless the data lead there, and then the run warns.
    """

    def __init__(self, evaluator: Evaluator, device: torch.device) -> None:
        self._evaluator = evaluator
        self._u = [torch.empty(0, evaluator.problem.dim, dtype=torch.float64, device=device)]
        self._values: list[Evaluations] = []

    def __call__(self, u: Tensor) -> Evaluations:
        found = self._evaluator(u / reach(u).clamp(min=1)[:, None])
        impossible = found.log_likelihood < tuning.LOWEST_LOG_LIKELIHOOD
        found = replace(
            found, log_likelihood=found.log_likelihood.masked_fill(impossible, -math.inf)
        )
        self._u.append(u.detach())
        self._values.append(found)
        return found

    def __len__(self) -> int:
        return sum(map(len, self._u))

    @property
    def u(self) -> Tensor:
        """(calls, d): the points so far."""
        if len(self._u) > 1:
            self._u = [torch.cat(self._u)]
        return self._u[0]

    @property
    def values(self) -> Evaluations:
        """The model's values at `u`."""
        if not self._values:
            nothing = self.u[:, 0]
            return Evaluations(nothing, nothing, nothing.bool())
        if len(self._values) > 1:
            self._values = [joined(self._values)]
        return self._values[0]

    @property
    def points(self) -> Chains:
        return Chains(self.u, self.values.score, self.values.log_likelihood)

    def draws(self, calls: Tensor, log_weight: Tensor) -> Draws:
        """The given rows, with normalised weights."""
        values = taken(self.values, calls)
        return Draws(self.u[calls], values.score, log_weight, values.failed, values.residuals)

    def state_dict(self) -> dict[str, Any]:
        return {"u": self.u, "values": _columns(self.values)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._u = [state["u"]]
        self._values = [Evaluations(**state["values"])] if len(state["u"]) else []


def reach(u: Tensor) -> Tensor:
    """Each point's distance from the origin, as a share of the farthest that a call may lie."""
    return torch.linalg.vector_norm(u, dim=1) / (tuning.FARTHEST + math.sqrt(u.shape[1]))


def joined(batches: Sequence[Evaluations]) -> Evaluations:
    """The batches as one. A field that one of them lacks is left out."""
    tables = [_columns(batch) for batch in batches]
    shared = set.intersection(*map(set, tables))
    return Evaluations(**{name: torch.cat([table[name] for table in tables]) for name in shared})


def taken(values: Evaluations, rows: Tensor | slice) -> Evaluations:
    """The given rows of every field."""
    return Evaluations(**{name: column[rows] for name, column in _columns(values).items()})


def _columns(values: Evaluations) -> dict[str, Tensor]:
    columns = {field.name: getattr(values, field.name) for field in fields(values)}
    return {name: column for name, column in columns.items() if column is not None}
