"""The `{name}` and `{name:format}` placeholders in a command's arguments and templates."""

from __future__ import annotations

import difflib
import re
import warnings
from collections.abc import Mapping, Sequence

from ebm_torch.errors import ModelUnavailable

_PLACEHOLDER = re.compile(r"\{([^{}:]+)(?::([^{}]*))?\}")
_LONE_PLACEHOLDER = re.compile(r"(?:[\w.-]+=)?\{([\w\[\]]+)(?::[^{}]*)?\}")


def fill(text: str, values: Mapping[str, float]) -> str:
    """Put in the values. Other braces stay, as they may mean something to the program."""

    def filled(match: re.Match[str]) -> str:
        name, style = match.groups("")
        if name not in values:
            return match[0]
        if style.endswith("d") and values[name].is_integer():
            return format(int(values[name]), style)
        try:
            return format(values[name], style)
        except ValueError as error:
            raise ModelUnavailable(f"cannot fill in {match[0]}: {error}") from None

    return _PLACEHOLDER.sub(filled, text)


def check_argument(word: str, names: Sequence[str]) -> None:
    """Refuse a misspelt placeholder, which many programs would quietly read as zero."""
    match = _LONE_PLACEHOLDER.fullmatch(word)
    if match and match[1] not in names:
        raise ValueError(f"the command's argument {word} names no input; {_listed(names)}")


def check_template(text: str, names: Sequence[str], source: str) -> None:
    """Refuse a template in which nothing would be filled in, and warn of near misses."""
    found = {match[1] for match in _PLACEHOLDER.finditer(text)}
    if found.isdisjoint(names):
        hint = "save it as UTF-8, not UTF-16" if "\0" in text else _listed(names)
        raise ValueError(f"the template {source} has no placeholder for any input; {hint}")
    unused = {name.lower(): name for name in names if name not in found}
    for word in sorted(found.difference(names)):
        for close in difflib.get_close_matches(word.strip().lower(), unused, 1, cutoff=0.75):
            warnings.warn(
                f"{{{word}}} in {source} is not filled in; did you mean {{{unused[close]}}}?",
                stacklevel=2,
            )


def _listed(names: Sequence[str]) -> str:
    return f"the inputs are {', '.join(names[:10])}{', ...' if len(names) > 10 else ''}"
