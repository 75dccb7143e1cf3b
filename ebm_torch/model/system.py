"""How several margins make one event."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ebm_torch.checks import suggest, whole_number
from ebm_torch.model.limits import MAX_MARGINS

_FORMS = '"any", "all", a whole number k, or a list of cut sets such as [[0, 1], [2]]'


class System:
    """A rule that says which of m margins must be met together.

    With excesses e_j, which are >= 0 where margin j is met, the system's own excess is max e_j
    for "any", min e_j for "all", the k-th largest for k, and max_C min_{j in C} e_j for cut sets C.

    Attributes:
        rule: The rule in plain values, the same however it was written.
        least: The fewest margins that the rule makes sense for.
    """

    def __init__(self, rule: Any, names: Sequence[str] = ()) -> None:
        self.rule: Any = rule
        self.least = 1
        self._cut_sets: list[Tensor] = []  # a matrix of columns for each size of set
        if isinstance(rule, numbers.Real):
            self.rule = self.least = whole_number("system", rule, 1, MAX_MARGINS)
        elif _is_list(rule) and all(map(_is_list, rule)):
            self.rule = sorted(sorted({_column(j, names) for j in cut_set}) for cut_set in rule)
            self.least = 1 + max(cut_set[-1] for cut_set in self.rule)
            self._cut_sets = [
                torch.tensor([cut_set for cut_set in self.rule if len(cut_set) == size])
                for size in sorted(set(map(len, self.rule)))
            ]
        elif not (isinstance(rule, str) and rule in ("any", "all")):
            raise ValueError(f"system must be {_FORMS}, got {rule!r:.80}")

    def combine(self, excess: Tensor) -> Tensor:
        """The system's excess (n,) from those of its margins (n, m)."""
        if self._cut_sets:
            weakest = [excess[:, sets.to(excess.device)].amin(2) for sets in self._cut_sets]
            return torch.cat(weakest, 1).amax(1)
        if isinstance(self.rule, int):
            return excess.topk(self.rule, dim=1).values[:, -1]
        return excess.amax(1) if self.rule == "any" else excess.amin(1)

    def misfit(self, margins: int) -> str | None:
        """Say why there cannot be this many margins."""
        if margins > MAX_MARGINS:
            return f"{margins:,} margins are above the limit of {MAX_MARGINS:,}"
        if margins >= self.least:
            return None
        if self._cut_sets:
            return f"system names column {self.least - 1} of {margins}, which count from 0"
        return f"system={self.rule!r} needs at least {self.least} margins, not {margins}"


def _is_list(value: Any) -> bool:
    listed = isinstance(value, Collection) and not isinstance(value, str | bytes | Mapping)
    return listed and getattr(value, "ndim", 1) > 0 and len(value) > 0


def _column(value: Any, names: Sequence[str]) -> int:
    if isinstance(value, str) and len(names) > 1:
        if value not in names:
            raise ValueError(f"system names {value!r}, which is no margin; {suggest(value, names)}")
        return names.index(value)
    value = value.item() if isinstance(value, Tensor) else value
    return whole_number("a column in system's cut sets", value, 0, MAX_MARGINS - 1)
