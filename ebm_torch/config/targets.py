"""Build objects from config nodes with a `_target_`.

Hydra's `instantiate` would do, but for three things: it cannot name the key at fault, leave out a
value of `auto`, or find a class in a file.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, get_type_hints

from ebm_torch.checks import suggest
from ebm_torch.config.checks import AUTO, ConfigError, blame, checked, join
from ebm_torch.config.user_code import locate


def chosen(node: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments in a node that are not left to their defaults."""
    return {name: value for name, value in node.items() if name != "_target_" and value != AUTO}


def find_target(key: str, node: Any, folder: Path) -> Callable[..., Any]:
    target_key = join(key, "_target_")
    address = checked(target_key, checked(key, node, dict).get("_target_"), str)
    target = locate(target_key, address, folder)
    if not callable(target):
        raise ConfigError(target_key, f"{address} is not a class or a function")
    return target


def build(key: str, node: Any, folder: Path) -> Any:
    """Call the node's `_target_` with its other keys, which may be such nodes themselves."""
    return call(key, find_target(key, node, folder), build_arguments(key, node, folder))


def build_arguments(key: str, node: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    return {
        name: build(join(key, name), value, folder)
        if isinstance(value, dict) and "_target_" in value
        else value
        for name, value in chosen(node).items()
    }


def call(key: str, target: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    """`target(**arguments)`, with every failure traced to a key under `key`."""
    bound = bind(key, target, arguments)
    with blame(key, arguments):
        return bound()


def bind(key: str, target: Callable[..., Any], arguments: Mapping[str, Any]) -> partial[Any]:
    return partial(
        target,
        **{
            name: checked_argument(join(key, name), target, name, value)
            for name, value in arguments.items()
        },
    )


def checked_argument(key: str, target: Callable[..., Any], name: str, value: Any) -> Any:
    """`value`, checked against the parameter `name` of `target` and its annotation."""
    known = parameters(target)
    if name in known:
        return checked(key, value, _annotation(target, known[name]))
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in known.values()):
        return value
    title = getattr(target, "__name__", target)
    raise ConfigError(key, f"{title} has no such setting; {suggest(name, known)}")


def parameters(target: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(target).parameters
    except ValueError:  # compiled code does not say what it takes
        return {"any": inspect.Parameter("any", inspect.Parameter.VAR_KEYWORD)}


def _annotation(target: Callable[..., Any], parameter: inspect.Parameter) -> Any:
    """One at a time, since `get_type_hints` gives up if any name is there for type checks only."""
    alone = SimpleNamespace(__annotations__={"value": parameter.annotation})
    try:
        return get_type_hints(alone, vars(inspect.getmodule(target)))["value"]
    except (NameError, AttributeError, TypeError, SyntaxError):
        return Any
