"""Reading numbers from what a program printed or wrote."""

from __future__ import annotations

import codecs
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ebm_torch.model.outputs import ModelOutputError

MAX_OUTPUT_BYTES = 2**26
THOUSANDS_MARKS = "'’\u00a0\u2009\u202f"  # besides the comma and the point
_SPELLINGS = {
    # Fortran drops the letter from an exponent of three digits.
    r"((?<![\d.])\d?\.\d+)([-+][1-3]\d\d)(?![^-+\s])": r"\1e\2",
    r"(?<=[\d.])[dDqQ](?=[-+]?\d)": "e",
    r"(?<![\d.])1\.#INF0*(?:[eE]\+0+)?": "inf",  # as older Windows compilers print it
    # Fields of a fixed width run together, and a sign shows where the next begins. Not so in
    # 0.1234-1010.5678E+01, where it belongs to an exponent.
    r"(\.\d+(?:[eE][-+]\d+)?)(?=[-+](?:\d?\.\d|\d+\.\d+(?![^-+\s])))": r"\1 ",
    rf"(?<=\d)[{THOUSANDS_MARKS}](?=\d{{3}})": ",",  # to be refused, not taken for a space
}
_NUMERIC = re.compile(r"(?=\D*\d)[-+.,\deEdDqQ\s]+")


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


def read_jacobian(path: Path, outputs: int, inputs: int) -> np.ndarray:
    """A matrix (outputs, inputs), written row by row. A row may take several lines."""
    if not path.is_file():
        raise CommandError(f"the command did not write {path.name}")
    if path.stat().st_size > MAX_OUTPUT_BYTES:
        raise ModelOutputError(f"{path.name} is larger than {MAX_OUTPUT_BYTES >> 20} MB")
    text = read_end(path)
    values, lines = numbers(text, path.name), [line for line in text.splitlines() if line.strip()]
    layout = f"a row of {inputs:,} for each of the {outputs:,} outputs"
    if values.size != outputs * inputs:
        raise CommandError(f"{path.name} has {values.size:,} numbers, and needs {layout}")
    if 1 < len(lines) == inputs != outputs > 1 and numbers(lines[0], path.name).size == outputs:
        raise ModelOutputError(f"{path.name} has a line for each input, and needs {layout}")
    return values.reshape(outputs, inputs)


def numbers(text: str, source: str) -> np.ndarray:
    """The numbers in `text`. Commas do not separate, as "1,5" could be one number or two."""
    plain = text.replace("−", "-")
    with suppress(ValueError):  # the usual case, and fast for a large file
        if plain.isascii() and plain.strip():
            return np.array([float(word) for word in plain.split()])
    for spelling, usual in _SPELLINGS.items():
        plain = re.sub(spelling, usual, plain)
    try:
        return np.array([float(word) for word in plain.split() or [""]])
    except ValueError:
        message = f"{source} is not numbers separated by spaces: {text[:200]!r}"
    # Counting this as a failed call would drop just the values that are negative or large.
    if _NUMERIC.fullmatch(plain):
        raise ModelOutputError(
            f"{message}. It can be read in more than one way: print spaces between the numbers "
            "and no commas, or give a pattern with a group for each, or parse"
        )
    raise CommandError(message)
