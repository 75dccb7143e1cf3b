"""Noticing that a model was edited between a run and its resumption.

A fingerprint maps each function and variable that the model can reach to a hash of its bytecode
or value. It sees the user's own code, not installed packages, data files or servers. A difference
is a suspicion and no more: a new log message changes it too.
"""

from __future__ import annotations

import functools
import hashlib
import logging
import site
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import torch

from ebm_torch.model.data.likelihood import ForwardLikelihood
from ebm_torch.simulators.external import ExternalModel

MOST_OBJECTS = 2000  # a model can reach a whole application; the parts nearest to it come first
MOST_ARRAY_VALUES = 2**24  # a larger array, which may be mapped from disk, is only sampled

_LIBRARY_FOLDERS = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    site.getusersitepackages(),
    str(Path(__file__).parents[2] / "_")[:-1],  # this package, with the closing separator
    "<frozen",
)


def fingerprint(functions: dict[str, object]) -> dict[str, str]:
    """Hash all that the named functions reach, under paths such as `quantity.stiffness`."""
    hashes = {}
    queue: list[tuple[str, object]] = [("", SimpleNamespace(**functions))]
    seen = set()
    for prefix, owner in queue:
        # An object that cannot be inspected must not keep its model from being run.
        with suppress(Exception):
            for name, value in _members(owner):
                digest = hashlib.sha256()
                objects: list[object] = []
                with suppress(Exception):
                    _hash_value(value, digest, objects)
                hashes[prefix + name] = digest.hexdigest()[:16]
                for position, found in enumerate(objects):
                    if id(found) not in seen and len(queue) < MOST_OBJECTS:
                        seen.add(id(found))
                        path = f"{prefix}{name}." + (f"{position}." if position else "")
                        queue.append((path, found))
    return hashes


def differences(old: dict[str, str], new: dict[str, str], ignored: list[str]) -> list[str]:
    """List the outermost paths that differ, apart from those in or under `ignored`."""
    found: list[str] = []
    for path in sorted(old.keys() | new.keys()):
        covered = (f"{path}.".startswith(f"{outer}.") for outer in (*ignored, *found))
        if old.get(path) != new.get(path) and not any(covered):
            found.append(path)
    return found


def _hash_value(value: Any, digest: Any, objects: list[object], depth: int = 0) -> None:
    """Feed plain data to `digest`, and add the functions and objects within it to `objects`."""
    if isinstance(value, torch.Tensor) and value.layout == torch.strided and not value.is_meta:
        value = value.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy()
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        sample = value.flat[:: 1 + value.size // MOST_ARRAY_VALUES]
        digest.update(f"{value.dtype}{value.shape}".encode() + sample.tobytes())
    elif isinstance(value, int | float | complex | str | bytes | np.generic | PurePath | None):
        digest.update(f"{value!r},".encode(errors="replace"))
    elif isinstance(value, list | tuple | dict | set | frozenset | CodeType):
        if depth < 8:  # a list can contain itself
            digest.update(b"[")
            for item in _items(value):
                _hash_value(item, digest, objects, depth + 1)
            digest.update(b"]")
    else:
        digest.update((value if _is_known_by_name(value) else type(value)).__name__.encode())
        objects.append(value)


def _items(container: Any) -> Any:
    if isinstance(container, CodeType):  # without line numbers, so that comments may change
        return container.co_code, container.co_consts, container.co_names
    if isinstance(container, set | frozenset):
        return sorted(map(repr, container))
    return list(container.items()) if isinstance(container, dict) else container


def _is_known_by_name(value: object) -> bool:
    """A library's function is known by its name, the user's own by its code."""
    if isinstance(value, FunctionType):
        return _in_library(value.__code__.co_filename)
    return callable(value) and isinstance(getattr(value, "__name__", None), str)


def _members(owner: Any) -> Iterator[tuple[str, object]]:
    if isinstance(owner, FunctionType):
        yield from _function_members(owner)
    elif isinstance(owner, ExternalModel):
        yield from owner.identity().items()
    elif isinstance(owner, ForwardLikelihood):  # Gaussian data are in the problem's description
        yield from owner.functions().items()
    elif isinstance(owner, MethodType):
        yield from (("function", owner.__func__), ("self", owner.__self__))
    elif isinstance(owner, functools.partial):
        yield from (("function", owner.func), ("args", owner.args), ("keywords", owner.keywords))
    elif isinstance(owner, staticmethod | classmethod):
        yield "function", owner.__func__
    elif isinstance(owner, property):
        yield "function", owner.fget
    elif isinstance(owner, type):
        for base in filter(_is_users_class, reversed(owner.__mro__)):
            for name, value in vars(base).items():
                if not name.startswith("__") or isinstance(value, FunctionType):
                    yield name, value
    elif not isinstance(owner, ModuleType | logging.Logger):
        yield "class", type(owner)
        if hasattr(type(owner), "__wrapped__"):  # a wrapper that loads its function on demand
            yield "__wrapped__", owner.__wrapped__
        slots = [name for name in getattr(type(owner), "__slots__", ()) if hasattr(owner, name)]
        yield from ((name, getattr(owner, name)) for name in slots)
        yield from list(getattr(owner, "__dict__", {}).items())


def _function_members(function: FunctionType) -> Iterator[tuple[str, object]]:
    code = function.__code__
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            yield name, cell.cell_contents
        except ValueError:  # not assigned yet
            continue
    if _in_library(code.co_filename):
        return
    yield "code", (code, function.__defaults__, function.__kwdefaults__)
    names = sorted(_names_used(code))
    for name in filter(function.__globals__.__contains__, names):
        value = function.__globals__[name]
        if not isinstance(value, ModuleType):
            yield name, value
        elif not _in_library(vars(value).get("__file__") or "<frozen"):
            yield from ((f"{name}.{key}", vars(value)[key]) for key in names if key in vars(value))


def _names_used(code: CodeType) -> set[str]:
    inner = (_names_used(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _is_users_class(cls: type) -> bool:
    methods = (value for value in vars(cls).values() if isinstance(value, FunctionType))
    files = [method.__code__.co_filename for method in methods]
    return cls.__module__ == "__main__" or any(
        file != "<string>" and not _in_library(file) for file in files
    )


def _in_library(file: str) -> bool:
    return file.startswith(_LIBRARY_FOLDERS)
