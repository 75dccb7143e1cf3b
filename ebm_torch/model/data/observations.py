"""Reading a column of measurements from a CSV file, as people and spreadsheets save them."""

import itertools
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ebm_torch.model.data.csv_text import (
    Row,
    decode,
    find_delimiter,
    folded,
    is_number,
    number,
    split,
)

MAX_FILE_BYTES = 20_000_000
_SUMMARY = re.compile(
    r"((grand |sub)?totals?|sum(me|a)?|somme|gesamt|mean|average|avg|median|mittelwert|moyenne"
    r"|std|stdev|count)\W*"
)
_NOT_A_NAME = re.compile(r"[-+−<>~.,]*\d.*|\W*|#\S*|n\.?/?[ad]\.?|nan|null|none|missing|[-+]?inf")


def read_observations(
    path: str | os.PathLike[str],
    column: str | int | None = None,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> np.ndarray:
    """Read one column of numbers from a CSV file.

    A title above the header, blank rows and comments are passed over. Any other row that does not
    hold a number, and any number that could be read in two ways, is an error that names its line.

    Args:
        path: The file, of at most 20 MB.
        column: Its name in the header, in any letter case, or its position from 0. A file with
            one column needs neither.
        encoding: The file's encoding, if it is not found by itself.
        delimiter: What separates the cells, if it is not found by itself; " " for runs of blanks.
        decimal: The decimal mark, "." or ",", if the file leaves it in doubt.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "wells.csv")
        ...     _ = path.write_text("Well;Head\\nA;12,5\\nB;11,75\\n")
        ...     read_observations(path, "head").tolist()
        [12.5, 11.75]
    """
    if isinstance(column, np.integer):
        column = int(column)
    if not (isinstance(column, str | None) or (type(column) is int and column >= 0)):
        raise ValueError(f"column must be a name, or a position from 0; got {column!r}")
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter must be one character, got {delimiter!r}")
    if decimal not in (None, ".", ","):
        raise ValueError(f'decimal must be "." or ",", got {decimal!r}')
    with naming_the_file(path):
        name = column if isinstance(column, str) else ""
        rows, delimiter = read_rows(path, name, encoding, delimiter, decimal)
        header: Row | None
        if isinstance(column, str):
            header, body, index = table_by_name(rows, column)
        else:
            header, body, index = _table_by_position(rows, column)
        check_rows(header, body, index)
        decimal = decimal or find_decimal(body, index, delimiter)
        return np.array([value_in(row, index, decimal) for row in body])


@contextmanager
def naming_the_file(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def read_rows(
    path: str | os.PathLike[str],
    name: str,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> tuple[list[Row], str]:
    """The rows and the delimiter of a file in which a column `name` is sought."""
    with Path(path).expanduser().open("rb") as file:
        data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_FILE_BYTES // 10**6} MB")
    text = decode(data, encoding, name)
    if delimiter is None:
        delimiter = find_delimiter(text)
        if delimiter == "," and _commas_are_decimal(text, decimal):
            delimiter = ""
    return list(split(text, delimiter)), delimiter


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith(("# ", "##")) and not re.fullmatch("#+", row.cells[0])


def _commas_are_decimal(text: str, decimal: str | None) -> bool:
    """Whether lines such as `1,5` are one number each, rather than two."""
    lines = [(i, line.strip()) for i, line in enumerate(text.splitlines(), 1) if line.strip()]
    lines = [(i, line) for i, line in lines if not line.startswith("# ")]
    first = next((i for i, (_, line) in enumerate(lines) if is_number(line)), None)
    if first is None or any("," in line and not is_number(line) for _, line in lines[first:]):
        return False
    heading = re.sub(r'"[^"]*"', "", lines[first - 1][1]) if first else None
    if decimal == "," or (heading is not None and "," not in heading):
        return True
    if heading is None or (", " in heading and '"' not in lines[first - 1][1]):
        raise ValueError(
            f"line {lines[first][0]}: {lines[first][1]!r} could be one number or two; "
            'pass decimal="," for one, or delimiter="," for two'
        )
    return False


def table_by_name(rows: list[Row], name: str) -> tuple[Row, list[Row], int]:
    """The header that holds `name`, the rows below it, and the column's position."""
    wanted = folded(name)
    matches = []
    for position, row in enumerate(rows):
        names = [folded(cell) for cell in row.cells]
        if found := [i for i, cell in enumerate(names) if wanted in (cell, cell.lstrip("# "))]:
            matches.append((position, [i for i in found if row.cells[i] == name] or found))
    if not matches:
        above = list(itertools.takewhile(lambda row: not any(map(is_number, row.cells)), rows))
        if not (nearest := above[-1:] or rows[:1]):
            raise ValueError("the file is empty")
        cells = ", ".join(repr(cell) for cell in nearest[0].cells[:20])
        raise ValueError(f"there is no column {name!r}; line {nearest[0].line} has {cells:.400}")

    if is_number(name):  # the data may hold this number too
        del matches[1:]
        row, above = rows[matches[0][0]], rows[: matches[0][0]]
        in_data = any(is_number(cell) for other in above for cell in other.cells)
        if in_data or (is_number(row.cells[0]) and not _counts_columns(row)):
            raise ValueError(
                f"line {row.line} holds {name!r} but looks like data, not a header; "
                "give a column's position as a number, without quotes"
            )

    # A title may repeat the name. It has no numbers below it, before the real header.
    ends = [position for position, _ in matches[1:]] + [len(rows)]
    position, found = next(
        (
            (position, found)
            for (position, found), end in zip(matches, ends, strict=True)
            if any(is_number(row.cell(found[0])) for row in rows[position + 1 : end])
        ),
        matches[0],
    )
    header = rows[position]
    if len(found) > 1:
        raise ValueError(
            f"line {header.line} has {len(found)} columns named {name!r}; give a position instead"
        )
    return header, [row for row in rows[position + 1 :] if not _is_comment(row)], found[0]


def _table_by_position(rows: list[Row], column: int | None) -> tuple[Row | None, list[Row], int]:
    """Without a name to look for, the header is the row above the first that has a number."""
    rows = [row for row in rows if not _is_comment(row) and not row.cells[0].startswith("sep=")]
    if not rows:
        raise ValueError("the file is empty")
    first = next((i for i, row in enumerate(rows) if any(map(is_number, row.cells))), None)
    if first is None:
        raise not_a_number(rows[min(1, len(rows) - 1)], column or 0)
    header, body = rows[first - 1] if first else None, rows[first:]
    top = header or body[0]
    width = max(_width(top), _width(body[0]))
    if column is None and width > 1:
        raise ValueError(
            f"there are {width} columns, so say which with column=; "
            f"line {top.line} has {', '.join(map(repr, top.cells)):.400}"
        )
    index = column or 0
    if index >= width:
        raise ValueError(f"there is no column {index}: line {top.line} has {width}, counted from 0")
    if header is not None and _NOT_A_NAME.fullmatch(folded(header.cell(index))):
        raise not_a_number(header, index)
    above = rows[first - 2] if first > 1 and any(rows[first - 2].cells) else None
    follows_a_row = above and above.line == top.line - 1 and _width(above) >= width
    if header and (follows_a_row or any(map(is_number, header.cell(index).split()))):
        raise ValueError(
            f"line {top.line} could be the header, or a row without a plain number "
            f"({top.cell(index)!r:.80}); name the column with column="
        )
    if _counts_columns(body[0]) and header is None:
        raise ValueError(
            f"line {top.line} could be data, or a header that numbers the columns; "
            f"for a header pass column={top.cell(index)!r}, and for data add a header above it"
        )
    return header, body, index


def _counts_columns(row: Row) -> bool:
    """Whether this is the header 0, 1, 2, … that pandas writes for columns without names."""
    cells = row.cells if row.cells[0] else row.cells[1:]
    return cells == [str(i) for i in range(len(cells))]


def _width(row: Row) -> int:
    """The number of cells, without the empty ones that spreadsheets add at the end."""
    return max((i for i, cell in enumerate(row.cells) if cell), default=0) + 1


def check_rows(header: Row | None, body: list[Row], index: int) -> None:
    """Refuse rows whose cells may have slipped sideways, and rows that are not measurements."""
    top = header or body[0]
    if not body:
        raise ValueError(f"there are no values below the header on line {top.line}")
    width = _width(top)
    numeric = [i for i in range(width) if any(is_number(row.cell(i)) for row in body[:100])]
    hashed = sum(row.cells[0].startswith("#") for row in body)
    for row in body:
        if not is_number(row.cell(index)):
            raise not_a_number(row, index)
        if _width(row) > width or len(row.cells) <= max(numeric):
            raise ValueError(
                f"line {row.line} has {len(row.cells)} cells but line {top.line} has {width}; "
                "is a cell missing, or does one hold the delimiter without quotation marks?"
            )
        if row.cells[0].startswith("#") and hashed < len(body):
            raise ValueError(
                f'line {row.line} could be a comment or a measurement; start a comment with "# "'
            )
        label = next(cell for cell in row.cells if cell)
        if _SUMMARY.fullmatch(label.casefold()) and label != body[0].cells[0]:
            raise ValueError(
                f"line {row.line} looks like a summary ({label!r}), not a measurement; "
                "remove or rename it"
            )
        if any("\n" in cell and _holds_a_row(cell, width) for cell in row.cells):
            raise ValueError(f"line {row.line} opens a quotation that takes in the next rows")


def _holds_a_row(cell: str, width: int) -> bool:
    pieces = re.split(r"[,;|\t]", cell.split("\n")[1])
    return len(pieces) >= width and any(is_number(piece.strip()) for piece in pieces)


def find_decimal(body: list[Row], index: int, delimiter: str) -> str:
    """The decimal mark. Only numbers like 1,234 or 1.234 can be read with both."""
    doubtful: list[Row] = []
    certain: dict[str, Row] = {}
    for row in body:
        point, comma = number(row.cells[index], "."), number(row.cells[index], ",")
        if point is None or comma is None:
            certain.setdefault("." if comma is None else ",", row)
        elif point != comma:
            doubtful.append(row)
    if len(certain) == 2:
        raise ValueError(
            f"line {certain['.'].line} has a decimal point ({certain['.'].cells[index]!r}) "
            f"but line {certain[','].line} a decimal comma ({certain[','].cells[index]!r})"
        )
    if not doubtful:
        return next(iter(certain), ".")

    marks = set(certain) or {
        mark
        for row in body[:100]
        for cell in row.cells
        for mark, other in (".,", ",.")
        if number(cell, mark) is not None and number(cell, other) is None
    }
    if not marks:
        # Semicolons make way for decimal commas. 950 beside 1.234 suggests a thousands mark.
        hundreds = any(re.fullmatch(r"[-−+]?\d{3}", row.cells[index]) for row in body)
        if delimiter == ";":
            marks = {","} if len(doubtful) == len(body) else set()
        elif delimiter == "," or not hundreds:
            marks = {"."}
    culprit = doubtful[0]
    if len(marks) == 1:
        (mark,) = marks
        grouped = [row for row in doubtful if mark not in row.cells[index]]
        shows_both = any({".", ","} <= set(row.cells[index]) for row in body)
        if not grouped or shows_both:
            return mark
        culprit = grouped[0]
    cell = culprit.cells[index]
    raise ValueError(
        f"line {culprit.line}: {cell!r} could be {number(cell, '.'):g} or {number(cell, ','):g}; "
        'pass decimal="." or decimal=","'
    )


def value_in(row: Row, index: int, decimal: str) -> float:
    value = number(row.cells[index], decimal)
    if value is None:
        raise ValueError(
            f"line {row.line}: {row.cells[index]!r} is not a number with decimal={decimal!r}"
        )
    if math.isinf(value):
        raise ValueError(f"line {row.line}: {row.cells[index]!r} is too large")
    return value


def not_a_number(row: Row, index: int) -> ValueError:
    cell = row.cell(index)
    if not cell:
        content = ", ".join(map(repr, row.cells))
        return ValueError(f"line {row.line} has no value in this column: {content:.80}")
    hint = ""
    if len(row.cells) == 1 and len(cell.split()) > 1 and is_number(cell.split()[-1]):
        hint = '; for columns set apart by spaces, pass delimiter=" "'
    return ValueError(f"line {row.line}: {cell!r:.80} is not a number{hint}")
