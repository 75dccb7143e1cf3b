"""Checks of single arguments, with errors that name the argument."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Iterable

import numpy as np

MAX_SEED = 2**63 - 1
_ALIKE = 0.7  # a slip of one letter in four passes this


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    """`value` as an int; 1e4 counts as one, True does not."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if not isinstance(value, numbers.Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    number = int(value) if isinstance(value, numbers.Integral) else int(float(value))
    if number < least:
        raise ValueError(f"{name} must be at least {least}, got {value!r}")
    if number > most:
        raise ValueError(f"{name} must be at most {most}, got {value!r}")
    return number


def real_number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, ends: str = "()"
) -> float:
    """`value` as a float between `low` and `high`; `ends` holds the interval's two brackets."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, got {value!r}")
    return number


def finite_number(name: str, value: object, *, positive: bool = False) -> float:
    try:
        return real_number(name, value, 0 if positive else -math.inf)
    except (TypeError, ValueError):
        kind = "positive, finite" if positive else "finite"
        raise ValueError(f"{name} must be a {kind} number, got {value!r}") from None


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"{name} must be true or false, got {value!r}")
    return value


def checked_seed(seed: object) -> int:
    return whole_number("seed", seed, 0, MAX_SEED)


def derived_seed(seed: int, *purpose: int) -> int:
    """A seed for a stream that is independent of `seed`'s own, and of those of nearby seeds."""
    return int(np.random.SeedSequence(seed, spawn_key=purpose).generate_state(1)[0])


def nearest(name: object, choices: Iterable[str]) -> str | None:
    """The choice that `name` may be a slip for."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1, cutoff=_ALIKE)
    return by_lower_case[close[0]] if close else None


def suggest(name: object, choices: Iterable[str]) -> str:
    """The nearest of `choices` as a question, or else all of them."""
    names = list(choices)
    if (close := nearest(name, names)) is not None:
        return f"did you mean {close}?"
    return f"choose from {', '.join(names):.2000}" if names else "there are none here"
