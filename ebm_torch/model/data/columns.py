"""Reading named columns of numbers from a CSV file, by the rules for observations."""

import math
import os
import re
from collections.abc import Callable, Sequence

import numpy as np

from ebm_torch.model.data.csv_text import Row, folded, is_number
from ebm_torch.model.data.observations import (
    check_rows,
    find_decimal,
    naming_the_file,
    not_a_number,
    read_rows,
    table_by_name,
    value_in,
)

_NO_VALUE = re.compile(r"[-–—?.]*|#\S*|n\.?/?a\.?|[-+]?nan|null|none|missing|failed|error")
_INFINITE = re.compile(r"[-+]?inf(inity)?")


def find_names(header: Sequence[str], names: Sequence[str]) -> dict[str, int]:
    """The position of each name that is in the header. Letter case only settles a tie."""
    places: dict[str, list[int]] = {}
    for place, cell in enumerate(header):
        places.setdefault(folded(cell).lstrip("# "), []).append(place)
    wanted, found = set(names), {}
    for name in names:
        alike = places.get(folded(name).lstrip("# "), [])
        exact = [place for place in alike if header[place] == name]
        matches = exact or [place for place in alike if header[place] not in wanted]
        if len(matches) > 1:
            raise ValueError(f"there are {len(matches)} columns named {name!r}")
        if matches:
            found[name] = matches[0]
    if len(set(found.values())) < len(found):
        raise ValueError("some names differ only in letter case, so spell the columns exactly")
    return found


def read_columns(
    path: str | os.PathLike[str], key: str, choose: Callable[[Sequence[str]], Sequence[int]]
) -> tuple[list[str], np.ndarray]:
    """The names and values of some columns. A cell without a value, such as "n/a", gives NaN.

    Args:
        key: A column that has a number in every row. The header is found by it.
        choose: Picks the columns' positions, given the header.
    """
    with naming_the_file(path):
        rows, delimiter = read_rows(path, key)
        header, body, index = table_by_name(rows, key)
        places = choose(header.cells)
        check_rows(header, body, index)
        cells = [Row(row.line, [row.cell(place)]) for row in body for place in places]
        numeric = [is_number(cell.cells[0]) for cell in cells]
        numbers = [cell for cell, known in zip(cells, numeric, strict=True) if known]
        try:
            decimal = find_decimal(numbers, 0, delimiter)
        except ValueError as error:
            advice = "save the numbers with one decimal mark, more digits and no thousands marks"
            raise ValueError(f"{str(error).partition('; pass')[0]}; {advice}") from None
        values = [
            value_in(cell, 0, decimal) if known else _special(cell)
            for cell, known in zip(cells, numeric, strict=True)
        ]
        return [header.cells[place] for place in places], np.reshape(values, (len(body), -1))


def _special(cell: Row) -> float:
    text = folded(cell.cells[0])
    if _INFINITE.fullmatch(text):
        return float(text)
    if text in ("true", "false"):
        return float(text == "true")
    if _NO_VALUE.fullmatch(text):
        return math.nan
    raise not_a_number(cell, 0)
