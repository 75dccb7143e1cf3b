"""Reading a whole file as one column or a square matrix."""

import re
import warnings
from pathlib import Path

import numpy as np

from ebm_torch.model.data.cells import find_decimal, is_number
from ebm_torch.model.data.csv_text import MAX_FILE_BYTES, naming_the_file, read_text, split
from ebm_torch.model.data.delimiters import find_delimiter
from ebm_torch.model.data.headers import table_by_position

MAX_MATRIX_BYTES = 700_000_000  # the largest covariance that a problem takes, as text
# No row has a label here, so any # starts a comment, except in the likes of #N/A and 1.#INF.
_COMMENT = re.compile(r"#(?!NV\b|\w/\w\b|[A-Z][A-Z/0]+[!?]|(?<=\.#)[IQS]N)[^\r\n]*")
_PERCENT = re.compile(r"(?<![^\r\n])[ \t]*%[^\r\n]*")


def read_matrix(path: Path, advice: str) -> np.ndarray:
    """A vector or a square matrix. `advice` says how else to read the file."""
    with naming_the_file(path, advice):
        whole = read_text(path, limit=MAX_MATRIX_BYTES)
        text = _COMMENT.sub("", _PERCENT.sub("", whole) if "%" in whole else whole)
        values = _plain(text, "." in whole)
        if values is None:
            values = _by_the_rules(text)
        elif values.shape[1] == 1 and (warning := _ambiguity(whole, text)):
            warnings.warn(f"{path}: {warning}, and is read as it stands; {advice}", stacklevel=2)
        if 1 in values.shape:
            return values.ravel()
        if values.shape[0] != values.shape[1]:
            shape = "{} rows of {} numbers".format(*values.shape)
            raise ValueError(f"{shape} are not one column or a square matrix; {advice}")
        return values


def _plain(text: str, has_points: bool) -> np.ndarray | None:
    """Bare numbers in an unmistakable shape. A covariance may have too many to go cell by cell."""
    if not text or text.isspace():
        return None
    try:
        values = np.loadtxt(text.splitlines(), float, None, "," if "," in text else None, ndmin=2)
    except ValueError as error:
        if len(text) > MAX_FILE_BYTES:
            raise ValueError(f"a file this large must hold only plain numbers: {error}") from None
        return None
    if values.shape == (2, 2):  # or two numbers with decimal commas or thousands marks
        sure = values[0, 1] == values[1, 0] and (has_points or "," not in text)
    else:
        sure = values.shape[1] in (1, len(values)) or len(text) > MAX_FILE_BYTES
    return values if sure and not np.isnan(values).any() else None


def _by_the_rules(text: str) -> np.ndarray:
    rows = list(split(text, find_delimiter(text)))
    table, _ = table_by_position(rows, rows[-1].width - 1 if rows else 0)
    if table.header and table.body[0].width > 1:
        raise ValueError(
            f"line {table.top.line} is a header or a title, but a matrix is taken in the "
            'problem\'s order and has no names: start the line with "# "; pass a column'
        )
    return table.numbers(range(table.body[0].width))


def _ambiguity(whole: str, text: str) -> str:
    """What a column of bare numbers could also mean."""
    lines = enumerate(text[:50_000].splitlines(), 1)
    cells = [(i, line.strip()) for i, line in lines if line.strip()]
    if re.match(r"0[\r\n]", whole) and cells[1:] and all("." in cell for _, cell in cells[1:100]):
        return "line 1 could be data, or a header that numbers the columns"
    try:
        find_decimal([cell for cell in cells if is_number(cell[1])], [], "")
    except ValueError as error:
        return str(error).partition(";")[0]
    return ""
