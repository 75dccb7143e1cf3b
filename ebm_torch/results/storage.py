"""The file behind `Result.save`: a NumPy .npz archive of plain arrays and one JSON header."""

import json
import os
from collections.abc import Callable
from dataclasses import fields as dataclass_fields
from dataclasses import is_dataclass
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import IO, Any

import numpy as np

from ebm_torch.evaluation.run_folder.files import read_arrays, replacing

FORMAT = "ebm_torch.Result"
FORMAT_VERSION = 4  # each adds fields; `Result.load` fills them in for older files
DAMAGE = (AttributeError, KeyError, TypeError, ValueError)  # from building on what was stored


def write_atomically(path: str | os.PathLike[str], write: Callable[[IO[bytes]], object]) -> None:
    """Let `write` fill a new file, which takes the place of `path` only once it is complete."""
    with replacing(Path(path)) as draft, draft.open("wb") as file:
        write(file)


def write_fields(
    path: str | os.PathLike[str],
    fields: dict[str, Any],
    kind: str = FORMAT,
    version: int = FORMAT_VERSION,
) -> None:
    """Store JSON values, dataclasses and arrays. Each array is an entry named by its path."""
    arrays: dict[str, Any] = {}

    def plain(value: Any, prefix: str) -> Any:
        if is_dataclass(value):
            value = {item.name: getattr(value, item.name) for item in dataclass_fields(value)}
        if not isinstance(value, dict):
            return value
        found = {key: item for key, item in value.items() if isinstance(item, np.ndarray)}
        arrays.update({prefix + key: array for key, array in found.items()})
        return {k: plain(item, f"{prefix}{k}.") for k, item in value.items() if k not in found}

    header = {"format": kind, "format_version": version, "fields": plain(fields, "")}
    # What JSON does not know is a dataclass in a list, or a NumPy or torch value.
    text = json.dumps(
        header, default=lambda item: vars(item) if is_dataclass(item) else item.tolist()
    )
    arrays["header"] = np.frombuffer(text.encode(), dtype=np.uint8)
    write_atomically(path, lambda file: np.savez(file, **arrays))


def read_fields(
    path: str | os.PathLike[str], wanted: str = FORMAT, newest: int = FORMAT_VERSION
) -> dict[str, Any]:
    """Read what `write_fields` stored. Pickled arrays are refused, so no code can run."""
    with open(path, "rb") as file:
        try:
            arrays = read_arrays(file)
            header = json.loads(arrays.pop("header").tobytes())
            kind, version = header["format"], header["format_version"]
            if kind == wanted and version in range(1, newest + 1):
                for key, array in arrays.items():
                    *parents, name = key.split(".")
                    reduce(getitem, parents, header["fields"])[name] = array
                return header["fields"]
        except (ValueError, KeyError, TypeError) as error:
            name = wanted.removeprefix("ebm_torch.")
            raise ValueError(f"{path} is damaged or is not a saved {name}: {error}") from error
    raise ValueError(
        f"{path} holds {kind} in format version {version}, but this release of ebm_torch reads "
        f"{wanted} up to version {newest}. If a newer release wrote it, upgrade."
    )
