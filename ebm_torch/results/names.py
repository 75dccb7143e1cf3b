"""Looking up an input of several columns as a whole, among values that are kept by column."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ebm_torch.model.inputs.fields.vector import FEWEST_CELLS


def columns_of(names: Sequence[str], whole: object) -> list[int]:
    """The places of k[0], k[1], … for "k", or of x3 to x9 for "x3..x9"; none for another name."""
    first, _, last = str(whole).partition("..")
    if first in names and last in names:
        return list(range(names.index(first), names.index(last) + 1))
    start = f"{whole}["
    return [i for i, name in enumerate(names) if name.startswith(start)]


class ByColumn(dict[str, Any]):
    """A value for each column. The name of a whole input gives its entry in `wholes`.

    Without one it gives an array over those of `names` that are its columns, with 0 for a constant.
    """

    def __init__(
        self, values: Any = (), names: Sequence[str] = (), wholes: Mapping[str, Any] | None = None
    ) -> None:
        super().__init__(values)
        self._names, self._wholes = tuple(names or self), wholes

    def __missing__(self, key: str) -> Any:
        if self._wholes is not None:
            return self._wholes[key]
        if not (self and (columns := columns_of(self._names, key))):
            raise KeyError(key)
        return np.array([self.get(self._names[i], 0.0) for i in columns])


def by_column(values: Mapping[str, float], names: Sequence[str] = ()) -> dict[str, Any]:
    """A plain dict if there is no whole to look up, since the likes of YAML take no other."""
    has_wholes = len(names or values) >= FEWEST_CELLS or any(name[-1] == "]" for name in values)
    return ByColumn(values, names) if has_wholes else dict(values)
