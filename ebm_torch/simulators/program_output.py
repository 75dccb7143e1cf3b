"""Reading numbers from what a program printed or wrote."""

from __future__ import annotations

import codecs
import re
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ebm_torch.model.outputs import ModelOutputError

MAX_OUTPUT_BYTES = 2**26
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")
_NUMBER = re.compile(
    r"(?:(?<![\w.-])[-−])?(?:\d+(?:\.\d*|,\d+(?![.\d]))?|\.\d+)(?:[eEdD][+-]?\d+)?"
)


class CommandError(RuntimeError):
    """A command failed for one input: it timed out, exited with an error or gave no numbers."""


def read_end(path: Path) -> str:
    """A file's text; of a very long log, the whole lines at its end."""
    with path.open("rb") as file:
        skipped = file.seek(max(0, path.stat().st_size - MAX_OUTPUT_BYTES))
        content = file.read()
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # from PowerShell
    text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.partition("\n")[2] if skipped else text


def last_lines(path: Path, count: int) -> list[str]:
    """The last lines of a file, without the blank ones."""
    lines = read_end(path).rstrip().rsplit("\n", count)[-count:]
    return [line.strip() for line in lines if line.strip()]


def numbers(text: str, source: str) -> np.ndarray:
    """The numbers in `text`. Commas do not separate, as "1,5" could be one number or two."""
    words = _FORTRAN_EXPONENT.sub("e", text).replace("−", "-").split()
    try:
        values = np.array([float(word) for word in words])
    except ValueError:
        values = np.empty(0)
    if values.size == 0:
        raise CommandError(f"{source} is not numbers separated by spaces: {text[:200]!r}")
    return values


def compile_patterns(pattern: str | Sequence[str] | None) -> list[re.Pattern[str]]:
    """One regular expression or several, in which ^ and $ match at each line."""
    texts: Any = (
        pattern if isinstance(pattern, list | tuple) else [] if pattern is None else [pattern]
    )
    try:
        return [
            text if isinstance(text, re.Pattern) else re.compile(text, re.MULTILINE)
            for text in texts
        ]
    except (re.error, TypeError) as error:
        raise ValueError(f"pattern must be regular expressions; {pattern!r}: {error}") from None


def pick(patterns: Sequence[re.Pattern[str]], text: str, source: str) -> np.ndarray:
    """The numbers in the groups of each pattern's last match."""
    values = []
    for pattern in patterns:
        if not (last := deque(pattern.finditer(text), maxlen=1)):
            ending = text.rstrip()[-200:]
            raise CommandError(
                f"nothing matches '{pattern.pattern}' in {source}, ending {ending!r}"
            )
        for group in range(1, pattern.groups + 1) or [0]:
            values.append(numbers(last[0][group] or "", f"what '{pattern.pattern}' picks"))
            _check_whole(last[0], group)
    return np.concatenate(values)


def _check_whole(match: re.Match[str], group: int) -> None:
    """Refuse a group that cuts a number, as [0-9.]+ does with -1.5e-3: the rest reads well."""
    start, end = match.span(group)
    line_start = match.string.rfind("\n", 0, start) + 1
    for number in _NUMBER.finditer(match.string, line_start, end + 40):
        # A comma that the pattern itself matches separates two numbers.
        if "," in number[0] and "," in match.re.pattern:
            continue
        if any(
            number.start() < cut < number.start() + len(number[0].rstrip("."))
            for cut in (start, end)
        ):
            raise ModelOutputError(
                f"the pattern '{match.re.pattern}' picks {match[group]!r:.40}, which is only part "
                rf"of the number {number[0]}; (\S+) takes all of one"
            )
