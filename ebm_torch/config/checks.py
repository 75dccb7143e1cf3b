"""Checks on config values. Each failure is one line that starts with the key."""

from __future__ import annotations

import re
import reprlib
import types
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, Union, get_args, get_origin

from ebm_torch.checks import suggest

AUTO = "auto"
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")

_DESCRIPTIONS: dict[Any, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
    type(None): "null",
    list: "a list",
    tuple: "a list",
    Sequence: "a list",
    dict: "a mapping of keys to values",
}


class ConfigError(ValueError):
    """A mistake in the configuration.

    Example:
        >>> error = ConfigError("problem.threshold", "expected a number")
        >>> error.key, str(error)
        ('problem.threshold', 'problem.threshold: expected a number')
    """

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key = key
        # The library's messages begin with the name of the argument, which the key repeats.
        name = rf"({re.escape(key)}|{re.escape(key.rpartition('.')[2])})"
        self.cause = re.sub(rf"^{name}( (?=must )|=)", "", one_line(cause))

    def __str__(self) -> str:
        return f"{self.key}: {self.cause}"


def one_line(text: object) -> str:
    """Join the lines of a message, closing a sentence where only the line break did."""
    joined = "\n".join(line.strip() for line in str(text).splitlines() if line.strip())
    return re.sub(r"(?<=[\w)])\n(?=[A-Z])", ". ", joined).replace("\n", " ")


def describe(error: BaseException) -> str:
    """The error on one line, with its type where the message alone would be cryptic."""
    if isinstance(error, ValueError | OSError | RuntimeError) and str(error):
        return one_line(error)
    return one_line(f"{type(error).__name__}: {error}")


@contextmanager
def blame(key: str, arguments: Collection[str] = ()) -> Iterator[None]:
    """Report any error as a mistake in `key`, or in the one argument that its message names."""
    try:
        yield
    except ConfigError:
        raise
    except Exception as error:
        cause = describe(error)
        words = "".join(c if c.isalnum() or c == "_" else " " for c in cause).split()
        named = [name for name in arguments if name in words] or list(arguments)
        raise ConfigError(join(key, named[0]) if len(named) == 1 else key, cause) from error


def join(parent: str, name: object) -> str:
    return f"{parent}.{name}" if parent else str(name)


def check_keys(
    key: str, node: Any, *, required: Collection[str] = (), optional: Collection[str] = ()
) -> dict[str, Any]:
    """`node` as a mapping with all of `required`, any of `optional` and nothing else."""
    mapping = checked(key, node, dict)
    known = [*required, *optional]
    for name in mapping:
        if name not in known:
            raise ConfigError(join(key, name), f"no such key; {suggest(name, known)}")
    for name in required:
        if name not in mapping:
            raise ConfigError(join(key, name), "this key is required")
    return mapping


def checked(key: str, value: Any, annotation: Any) -> Any:
    """`value` as the annotated type; 1e4 and "5" are whole numbers, and a list is a tuple.

    Only what YAML can express is checked. Other types are left to whoever receives the value.
    """
    is_union = get_origin(annotation) in (Union, types.UnionType)
    options = get_args(annotation) if is_union else (annotation,)
    expected = [text for option in options for text in _descriptions(option)]
    if not isinstance(value, bool | int | float | str | list | dict | None):
        return value
    if not expected or Any in options or (expected == ["null"] and is_union):
        return value

    for option in options:
        kind = get_origin(option) or option
        if kind is Literal and value in get_args(option):
            return value
        if kind is type(value) or (kind in (float, complex) and type(value) in (int, float)):
            return value
        if kind in (tuple, Sequence) and isinstance(value, list):
            return _checked_items(key, value, option)
    if int in options and isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, str) and {int, float} & set(options) and _NUMBER.fullmatch(value):
        return checked(key, int(value) if value.isdecimal() else float(value), annotation)
    if isinstance(value, list) and not all(map(_descriptions, options)):
        return value  # it may be meant for an array type
    wanted = " or ".join(dict.fromkeys(expected))
    found = "nothing" if value is None else reprlib.repr(value)
    raise ConfigError(key, f"expected {wanted}, found {found}")


def _descriptions(annotation: Any) -> list[str]:
    kind = get_origin(annotation) or annotation
    if kind is Literal:
        return [repr(choice) for choice in get_args(annotation)]
    return [text for known, text in _DESCRIPTIONS.items() if kind is known]


def _checked_items(key: str, items: list[Any], annotation: Any) -> tuple[Any, ...]:
    kinds = get_args(annotation) or (Any, ...)
    if get_origin(annotation) is Sequence or kinds[-1] is ...:
        kinds = kinds[:1] * len(items)
    if len(kinds) != len(items):
        raise ConfigError(key, f"expected a list of {len(kinds)} values, found {len(items)}")
    return tuple(checked(key, item, kind) for item, kind in zip(items, kinds, strict=True))
