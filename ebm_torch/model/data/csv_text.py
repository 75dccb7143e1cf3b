"""From a file's bytes to rows of cells, and from a cell to a number."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

DELIMITERS = "\t;|,"  # a comma comes last, since it may be a decimal mark
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),  # begins like UTF-16's, so it is tried first
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950)]
_PLAIN = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_NUMBER = {
    decimal: re.compile(
        rf"[+-]?(([0-9]+|[1-9][0-9]{{0,2}}(?P<group>[{other} '’])[0-9]{{3}}((?P=group)[0-9]{{3}})*)"
        rf"([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eEdD][+-]?[0-9]+)?"
    )
    for decimal, other in (".,", ",.")
}
_TO_ASCII = str.maketrans("−–\u00a0\u2009\u202f", "--   ")
_TO_PYTHON = {
    decimal: str.maketrans(f"{decimal}dD", ".ee", f"{other} '’") for decimal, other in (".,", ",.")
}


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


def folded(name: str) -> str:
    """A name without the differences of case and spacing that people do not mean."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def decode(data: bytes, encoding: str | None = None, name: str = "") -> str:
    """The file's text. `name`, the column sought, settles which code page it is in."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a spreadsheet or an archive, not text; save it as CSV")
    encoding = next((known for mark, known in _MARKS if data.startswith(mark)), encoding)
    if encoding is None and data[:200].count(0) > len(data[:200]) // 8:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise ValueError(f"line {line} is not valid {encoding}: {error.reason}") from None
        # Digits are the same in every code page, so a wrong guess can only garble names.
        readings = (data.decode(page, "replace") for page in (*_CODE_PAGES, "utf-8"))
        matching = (text for text in readings if folded(name) in folded(text[:100_000]))
        text = next(matching, None) or data.decode("cp1252", "replace")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"line {line} holds a zero byte: the file is damaged, or is not text")
    return text.replace("\ufeff", "").replace("\u200b", "").rstrip("\x1a")


def number(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, or None if it is not a number written that way."""
    if decimal == "." and _PLAIN.fullmatch(cell):  # the usual case, several times faster
        return float(cell)
    cell = cell if cell.isascii() else cell.translate(_TO_ASCII)
    if _NUMBER[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return None


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def split(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank, with trimmed cells. A space stands for any run of blanks.

    In a single column, "" is how programs write a missing value, so that row is kept.
    """
    lines = (line.strip(" \r\n") + "\n" for line in io.StringIO(text, newline=None))
    if delimiter == " ":
        lines = (line.replace("\t", " ") for line in lines)
    if delimiter:  # padding after a closing quote is no mistake
        padding = re.compile(f'" +(?={re.escape(delimiter)})')
        lines = (padding.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter or "\0", skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if any(trimmed := [cell.strip() for cell in cells]) or (
                cells == [""] and not delimiter
            ):
                yield Row(line, trimmed)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} has a stray or unclosed quotation mark ({error})") from None


def find_delimiter(text: str) -> str:
    """The delimiter that sets numbers apart on most lines; empty for a single column."""
    if declared := re.match(r'"?sep=(.)"?\s*[\r\n]', text, re.IGNORECASE):  # Excel's hint
        return declared[1]
    lines = [line for line in text[:50_000].splitlines() if not line.startswith("# ")]
    counts = {}
    for delimiter in DELIMITERS:
        rows = (next(csv.reader([line], delimiter=delimiter)) for line in lines[:300])
        counts[delimiter] = sum(
            len(row) > 1 and any(is_number(cell.strip(' \t"')) for cell in row) for row in rows
        )
    if most := max(counts.values()):
        return next(mark for mark, count in counts.items() if 2 * count > most)
    # No number stands apart: there is one column, or none of the columns holds a plain number.
    last = next(itertools.dropwhile(lambda line: not line.strip(), reversed(lines)), "")
    return next((mark for mark in DELIMITERS if mark in last and mark in lines[0]), "")
