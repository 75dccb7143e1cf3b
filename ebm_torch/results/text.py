"""Keep users' names plain text wherever they are written."""

import csv
import re
from collections.abc import Iterable
from os import PathLike

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def one_line(text: str) -> str:
    """Replace line breaks and terminal control characters with spaces."""
    return "".join(character if character.isprintable() else " " for character in text)


def write_csv(path: str | PathLike[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a UTF-8 table in which no text cell is read as a formula by a spreadsheet."""
    with open(path, "w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([_cell(value) for value in row] for row in rows)


def _cell(value: object) -> object:
    if not isinstance(value, str) or _NUMBER.fullmatch(value):
        return value
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
