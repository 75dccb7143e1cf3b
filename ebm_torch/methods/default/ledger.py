"""Every model call of a run, in order, whichever route made it."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from ebm_torch.evaluation.evaluator import Evaluations, Evaluator


class Ledger:
    """The routes' one way to the model: call it with points (n, d), as you would an Evaluator."""

    def __init__(self, evaluator: Evaluator, device: torch.device) -> None:
        self._evaluator = evaluator
        self._u = [torch.empty(0, evaluator.problem.dim, dtype=torch.float64, device=device)]
        self._values: list[Evaluations] = []

    def __call__(self, u: Tensor) -> Evaluations:
        found = self._evaluator(u)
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

    def state_dict(self) -> dict[str, Any]:
        return {"u": self.u, "values": _columns(self.values)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._u = [state["u"]]
        self._values = [Evaluations(**state["values"])] if len(state["u"]) else []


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
