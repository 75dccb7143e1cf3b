"""Finding the header of a table, by a column's name or from where the numbers begin."""

import itertools
import re
import warnings

from ebm_torch.model.data.cells import is_number, not_finite
from ebm_torch.model.data.csv_text import DELIMITERS, Row, bare, folded, split
from ebm_torch.model.data.table import Table, not_a_number

_NOT_A_NAME = re.compile(r"[-+−<>~.,]*\d.*|\W*|#[^a-z\s]*|(?i:n\.?/?d\.?)")


def table_by_name(rows: list[Row], name: str) -> tuple[Table, int]:
    """The table below the header that holds `name`, and that column's position."""
    rows = [_as_names(row) if row.is_comment else row for row in rows]
    wanted = folded(name)
    matches = {}
    for position, row in enumerate(rows):
        if found := [i for i, cell in enumerate(row.cells) if wanted in (folded(cell), bare(cell))]:
            matches[position] = [i for i in found if row.cells[i] == name] or found
    if not matches:
        raise _no_column(rows, name)

    if is_number(name):  # the data may hold this number too
        first = min(matches)
        row, matches = rows[first], {first: matches[first]}
        in_data = any(map(_has_number, rows[:first]))
        if in_data or (is_number(row.cells[0]) and not _counts_columns(row)):
            raise ValueError(
                f"line {row.line} holds {name!r} but looks like data, not a header; "
                "give a column's position as a number, without quotes"
            )

    position = _header_among(rows, matches)
    header, found = rows[position], matches[position]
    if len(found) > 1:
        raise ValueError(
            f"line {header.line} has {len(found)} columns named {name!r}; give a position instead"
        )
    body = [row for row in rows[position + 1 :] if not row.is_comment]
    if body and _has_row_names(header, body):
        return Table(header._replace(cells=["", *header.cells]), body, named=True), found[0] + 1
    return Table(header, body, named=True), found[0]


def _as_names(comment: Row) -> Row:
    """A comment as a header. Its names are typed by hand, so often with another delimiter."""
    if not comment.delimiter or (comment.delimiter != " " and comment.width > 1):
        return comment
    text = comment.text if comment.delimiter == " " else comment.cells[0]
    mark = next((mark for mark in DELIMITERS if mark in text), " ")
    return next(split(text, mark))._replace(line=comment.line, is_comment=True)


def _header_among(rows: list[Row], matches: dict[int, list[int]]) -> int:
    """Which row is the header, given where rows hold the name. A title or a comment may, too."""
    above: list[int] = []
    places: set[int] = set()
    for start, row in enumerate(rows):
        if start in matches:
            above.append(start)
            places = {*matches[start], *(places if row.is_comment else ())}
        elif not row.is_comment and any(is_number(row.cell(i)) for i in places):
            break
    else:
        return min(matches)
    widths = range(rows[start].width, len(rows[start].cells) + 1)  # the last cells may be empty
    fitting = [at for at in above if rows[at].width in widths]
    plain = [at for at in above if not rows[at].is_comment]
    if plain and (rows[plain[-1]].width > 1 or 1 in widths or not fitting):
        return plain[-1]

    # Blanks part the words of any sentence, so another delimiter is the better sign of a header.
    fitting = [at for at in fitting if rows[at].delimiter != " "] or fitting
    position = (fitting or above)[-1]
    header, names = rows[position], list(map(bare, rows[position].cells))
    for at, row in enumerate(rows):
        if at == position or row.width not in widths or (at >= start and not row.is_comment):
            continue
        words = list(map(bare, row.cells))
        elsewhere = at in fitting and matches[at] != matches[position]
        if at < position:  # numbers, or the name in another place
            rival = elsewhere or all(map(is_number, row.cells))
        elif at < start:  # any sentence has as many words as some table has columns
            rival = header.delimiter == " " and any(word[:1].isalpha() for word in words)
        else:  # a table that was added later, with its columns in a new order
            rival = words != names and sorted(words) == sorted(names)
        if rival:
            raise ValueError(
                f"line {header.line} could be the header or a comment, in view of line {row.line} "
                f"({row.text!r:.80}); keep one header, right above the first numbers"
            )
    return position


def _has_row_names(header: Row, body: list[Row]) -> bool:
    """Whether the first column has no cell in the header."""
    if max(row.width for row in body) != len(header.cells) + 1:
        return False
    labels = [row.cells[0] for row in body]
    counted = labels == [str(i + 1) for i in range(len(body))]
    if header.delimiter == " " and header.text.startswith("# ") and counted:
        warning = f"the # in {header.text!r:.80} is taken as the name of the first column"
        warnings.warn(f"{warning}; if it only marks the header, a name is missing", stacklevel=4)
        return True
    # R writes them in quotation marks, as it does the names but not the numbers.
    quoted = all(row.text.startswith('"') for row in (header, *body))
    some_bare = body[0].text.count('"') < 2 * len(body[0].cells)
    return quoted and some_bare and len(set(labels)) == len(labels)


def _no_column(rows: list[Row], name: str) -> ValueError:
    if not rows:
        return ValueError("the file is empty")
    above = list(itertools.takewhile(lambda row: not _has_number(row), rows))
    nearest = above[-1] if 0 < len(above) < len(rows) else rows[0]
    cells = ", ".join(repr(cell) for cell in nearest.cells[:20])
    hint = "" if above else "; add a header that names the columns"
    if nearest.delimiter == " " and " " in name:
        hint = "; where blanks part the columns, a name with blanks needs quotation marks"
    return ValueError(f"there is no column {name!r}; line {nearest.line} has {cells:.400}{hint}")


def _has_number(row: Row) -> bool:
    return not row.is_comment and any(map(is_number, row.cells))


def table_by_position(rows: list[Row], column: int | None) -> tuple[Table, int]:
    """Without a name to look for, the header is the row above the first that has a number."""
    names = _names_below_a_title(rows)
    rows = [row for row in rows if row is names or not row.is_comment]
    rows = [row for row in rows if not row.cells[0].startswith("sep=")]
    if not rows:
        raise ValueError("the file is empty")
    first = next((i for i, row in enumerate(rows) if _has_number(row)), None)
    if first is None:
        raise not_a_number(rows[min(1, len(rows) - 1)], column or 0)
    header, body = rows[first - 1] if first else None, rows[first:]
    top = header or body[0]
    width = max(top.width, body[0].width)
    if column is None and width > 1:
        raise ValueError(
            f"there are {width} columns, so say which with column=; "
            f"line {top.line} has {', '.join(map(repr, top.cells)):.400}"
        )
    index = column or 0
    if index >= width:
        raise ValueError(f"there is no column {index}: line {top.line} has {width}, counted from 0")
    name = top.cell(index)
    if header and (_NOT_A_NAME.fullmatch(name) or not_finite(name) is not None):
        raise not_a_number(header, index)
    above = rows[first - 2] if first > 1 and any(rows[first - 2].cells) else None
    follows_a_row = above and above.line == top.line - 1 and above.width >= width
    if (follows_a_row or any(map(is_number, name.split()))) if header else _is_a_title(body):
        raise ValueError(
            f"line {top.line} could be the header, or a row without a plain number "
            f"({name!r:.80}); name the column with column="
        )
    if _counts_columns(body[0]) and header is None:
        raise ValueError(
            f"line {top.line} could be data, or a header that numbers the columns; "
            f"for a header pass column={name!r}, and for data add a header above it"
        )
    return Table(header, body, named=False), index


def _names_below_a_title(rows: list[Row]) -> Row | None:
    """The comment that is the header, if the line that would be taken for it stands apart."""
    first = next((i for i, row in enumerate(rows) if _has_number(row)), 0)
    if first < 2:
        return None
    title, names, numbers = rows[first - 2 : first + 1]
    apart = not title.is_comment and (title.line < names.line - 1 or title.width < names.width)
    fits = names.width == numbers.width and not any(map(is_number, names.text.split()))
    return names if apart and fits and not_finite(title.text) is None else None


def _counts_columns(row: Row) -> bool:
    """Whether this is the header 0, 1, 2, … that pandas writes for columns without names."""
    cells = row.cells if row.cells[0] else row.cells[1:]
    return cells == [str(i) for i in range(len(cells))]


def _is_a_title(body: list[Row]) -> bool:
    """Whether blanks have made a row of a line such as "Survey 2024"."""
    first, *rest = body
    words = [i for i, c in enumerate(first.cells) if not is_number(c) and not_finite(c) is None]
    above_numbers = any(all(is_number(row.cell(i)) for row in rest) for i in words)
    above_a_gap = 0 in words and body[-1].line - first.line > len(rest)
    return first.delimiter == " " and bool(rest) and (above_numbers or above_a_gap)
