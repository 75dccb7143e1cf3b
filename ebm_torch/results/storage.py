"""The file behind `Result.save`: a NumPy .npz archive of plain arrays and one JSON header."""

import json
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

FORMAT = "ebm_torch.Result"
FORMAT_VERSION = 2  # it adds fields to version 1, whose files open with those at their defaults


def write_atomically(path: str | os.PathLike[str], write: Callable[[IO[bytes]], object]) -> None:
    """Let `write` fill a new file, which takes the place of `path` only once it is complete."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            write(file)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_fields(path: str | os.PathLike[str], fields: dict[str, Any]) -> None:
    """Store JSON values and arrays, which may sit in dictionaries one level down."""
    arrays: dict[str, Any] = {}
    plain: dict[str, Any] = {}
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "fields": plain}
    for name, value in fields.items():
        if isinstance(value, dict):
            found = {key: item for key, item in value.items() if isinstance(item, np.ndarray)}
            arrays |= {f"{name}.{key}": array for key, array in found.items()}
            value = {key: item for key, item in value.items() if key not in found}
        plain[name] = value
    text = json.dumps(header, default=lambda scalar: scalar.item())  # NumPy and torch scalars
    arrays["header"] = np.frombuffer(text.encode(), dtype=np.uint8)
    write_atomically(path, lambda file: np.savez(file, **arrays))


def read_fields(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read what `write_fields` stored. Pickled arrays are refused, so no code can run."""
    with open(path, "rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop("header").tobytes())
            kind, version = header["format"], header["format_version"]
            if kind == FORMAT and version in range(1, FORMAT_VERSION + 1):
                for key, array in arrays.items():
                    name, part = key.split(".")
                    header["fields"][name][part] = array
                return header["fields"]
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError),
            *(ValueError, KeyError, TypeError),
        ) as error:
            raise ValueError(f"{path} is damaged or is not a saved Result: {error!r}") from error
    raise ValueError(
        f"{path} holds {kind} in format version {version}, but this release of ebm_torch reads "
        f"{FORMAT} up to version {FORMAT_VERSION}. If a newer release wrote it, upgrade."
    )
