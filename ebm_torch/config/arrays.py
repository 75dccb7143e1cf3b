"""The arrays of numbers in a problem file, given in place or in files of their own."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ebm_torch.config.checks import ConfigError, blame, check_keys, checked, join
from ebm_torch.config.user_code import find_file, locate, split_file_address
from ebm_torch.model.data.matrices import MAX_MATRIX_BYTES, read_matrix
from ebm_torch.model.data.observations import read_observations


def build_arrays(key: str, node: dict[str, Any], folder: Path) -> dict[str, np.ndarray]:
    return {name: build_array(join(key, name), value, folder) for name, value in node.items()}


def build_array(key: str, node: Any, folder: Path) -> np.ndarray:
    """Numbers given in place, as columns of a CSV file, as a whole file, or by Python code."""
    if isinstance(node, dict):
        if isinstance(names := node.get("column"), list) and names:
            columns = [read_column(key, node | {"column": name}, folder) for name in names]
            return np.column_stack(columns)
        return read_column(key, node, folder)
    if not isinstance(node, str):
        _check_numbers(key, node)
    elif split_file_address(node):
        found = locate(key, node, folder)
        with blame(key):
            node = found() if callable(found) else found
    elif Path(node).suffix[1:2].isalpha():
        with blame(key):
            node = _read_array(find_file(key, node, folder))
    else:
        raise ConfigError(key, f"expected numbers or the name of a file, found {node!r:.60}")
    try:
        return np.asarray(node, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ConfigError(key, "expected numbers, in rows of equal length") from error


def read_column(key: str, node: dict[str, Any], folder: Path) -> np.ndarray:
    reading = ["column", "encoding", "delimiter", "decimal"]
    options = dict(check_keys(key, node, required=["file"], optional=reading))
    file_key = join(key, "file")
    path = find_file(file_key, checked(file_key, options.pop("file"), str), folder)
    with blame(key):
        return read_observations(path, **options)


def _check_numbers(key: str, node: Any) -> None:
    if isinstance(node, list):
        for item in node:
            _check_numbers(key, item)
    else:
        checked(key, node, float)


def _read_array(path: Path) -> np.ndarray:
    if path.stat().st_size > MAX_MATRIX_BYTES:
        raise ValueError(f"{path} is larger than the limit of {MAX_MATRIX_BYTES // 10**6} MB")
    if path.suffix.lower() == ".npy":
        return np.load(path, allow_pickle=False)
    options = "which also takes column, delimiter and decimal"
    return read_matrix(path, f"for a column write {{file: {path.name}}}, {options}")
