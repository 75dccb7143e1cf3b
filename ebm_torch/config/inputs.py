"""The numbers in a problem file: distributions, correlations and arrays."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

from ebm_torch import distributions
from ebm_torch.checks import whole_number
from ebm_torch.config.checks import ConfigError, blame, check_keys, checked, join, suggest
from ebm_torch.config.targets import build, call
from ebm_torch.config.user_code import find_file, locate, split_file_address
from ebm_torch.model.data.csv_text import decode
from ebm_torch.model.data.observations import read_observations
from ebm_torch.model.inputs.correlation import check_correlated_count
from ebm_torch.model.inputs.entries import check_count, read_entry

_MOMENTS = ("mean", "std", "cov")
# SciPy's names for the families that can also be given by their moments.
_SCIPY_NAMES = {
    "normal": "norm",
    "lognormal": "lognorm",
    "gumbel": "gumbel_r",
    "weibull": "weibull_min",
}
MAX_MATRIX_BYTES = 700_000_000  # the largest covariance that a problem takes, as text


def build_inputs(key: str, node: Any, folder: Path) -> dict[str, Any]:
    if not checked(key, node, dict):
        raise ConfigError(key, "give at least one input")
    return {name: _build_input(join(key, name), value, folder) for name, value in node.items()}


def _build_input(key: str, node: Any, folder: Path) -> Any:
    if not isinstance(node, dict):
        if isinstance(node, bool) or not isinstance(node, int | float):
            example = "{distribution: normal, mean: 0, std: 1}"
            raise ConfigError(
                key, f"expected a number or the like of {example}, found {node!r:.60}"
            )
        value = node
    elif "_target_" in node:
        value = build(key, node, folder)
    else:
        parameters = dict(node)
        if "distribution" not in parameters:
            raise ConfigError(join(key, "distribution"), "this key is required")
        family = checked(join(key, "distribution"), parameters.pop("distribution"), str).lower()
        size = _size(join(key, "size"), parameters.pop("size", None))
        if family == "multivariate_normal":
            # Reading it again to check it, as below, would cost a second factorisation.
            return _multivariate_normal(key, parameters, size, folder)
        value = _repeated(_univariate(key, family, parameters), size)
    with blame(key):
        read_entry(value)
    return value


def _size(key: str, value: Any) -> int | None:
    if (size := checked(key, value, int | None)) is not None:
        with blame(key):
            check_count(whole_number("size", size, 1))
    return size


def _univariate(key: str, family: str, parameters: dict[str, Any]) -> Any:
    by_moments = {_SCIPY_NAMES.get(name, name): name for name in distributions.__all__}
    scipy_name = _SCIPY_NAMES.get(family, family)
    if scipy_name not in (known := _scipy_families()):
        hint = suggest(family, [*distributions.__all__, "multivariate_normal", *known])
        if not hint.endswith("?"):
            hint = f"choose from {', '.join(distributions.__all__)} or a name in scipy.stats"
        raise ConfigError(join(key, "distribution"), f"there is no {family!r}; {hint}")

    has_moments = any(name in parameters for name in _MOMENTS)
    if family in _SCIPY_NAMES or (has_moments and scipy_name in by_moments):
        check_keys(key, parameters, required=["mean"], optional=["std", "cov"])
        return call(key, getattr(distributions, by_moments[scipy_name]), parameters)

    if family == "uniform" and not {"loc", "scale"} & set(parameters):
        check_keys(key, parameters, required=["low", "high"])
        low, high = (checked(join(key, end), parameters[end], float) for end in ("low", "high"))
        if not low < high:
            raise ConfigError(join(key, "high"), f"must be above low, found {high}")
        return stats.uniform(low, high - low)

    generator = getattr(stats, scipy_name)
    shapes = (generator.shapes or "").replace(",", " ").split()
    placement = ["loc"] if isinstance(generator, stats.rv_discrete) else ["loc", "scale"]
    check_keys(key, parameters, required=shapes, optional=placement)
    values = {name: checked(join(key, name), value, float) for name, value in parameters.items()}
    with blame(key):
        return generator(**values)


def _scipy_families() -> list[str]:
    kinds = (stats.rv_continuous, stats.rv_discrete)
    return [name for name, value in vars(stats).items() if isinstance(value, kinds)]


def _repeated(frozen: Any, size: int | None) -> Any:
    if size is None:
        return frozen
    arguments = [np.full(size, value) for value in frozen.args]
    keywords = {name: np.full(size, value) for name, value in frozen.kwds.items()}
    if not arguments:
        keywords.setdefault("loc", np.zeros(size))  # there may be no parameter to carry the size
    return frozen.dist(*arguments, **keywords)


def _multivariate_normal(key: str, node: dict[str, Any], size: int | None, folder: Path) -> Any:
    check_keys(key, node, required=["mean", "covariance"])
    mean = build_array(join(key, "mean"), node["mean"], folder)
    covariance = build_array(join(key, "covariance"), node["covariance"], folder)
    size = size or len(np.atleast_1d(covariance))
    if covariance.shape != (size, size):
        cause = f"expected a matrix of {size} by {size}, found the shape {covariance.shape}"
        raise ConfigError(join(key, "covariance"), cause)
    if mean.shape not in ((), (size,)):
        cause = f"expected one number or {size} of them, found the shape {mean.shape}"
        raise ConfigError(join(key, "mean"), cause)
    with blame(join(key, "covariance")):
        check_correlated_count(size)
        return stats.multivariate_normal(
            np.broadcast_to(mean, size), covariance, allow_singular=True
        )


def build_correlation(key: str, node: Any, folder: Path) -> Any:
    """A matrix, or the mapping that `Problem` takes for a list of [name, name, value]."""
    rows = node if isinstance(node, list) else []
    if not any(isinstance(row, list) and row and isinstance(row[0], str) for row in rows):
        if any(isinstance(row, str) for row in rows) or not isinstance(node, list | str):
            raise ConfigError(key, "expected a matrix, or pairs such as [[load, wind, 0.3]]")
        return build_array(key, node, folder)
    pairs: dict[tuple[str, str], float] = {}
    for row in rows:
        first, second, value = checked(key, row, tuple[str, str, float])
        if pairs.setdefault((first, second), value) != value:
            raise ConfigError(key, f"there are two different values for {first} and {second}")
    return pairs


def build_array(key: str, node: Any, folder: Path) -> np.ndarray:
    """Numbers given in place, as a column of a CSV file, as a whole file, or by Python code."""
    if isinstance(node, dict):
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
    text = decode(path.read_bytes(), None, "")
    try:
        table = np.loadtxt(text.splitlines(), delimiter="," if "," in text else None, ndmin=2)
    except ValueError as error:
        raise ValueError(
            f"{path} must hold only numbers with decimal points, set apart by commas or spaces "
            f"({error}); for a column of a table write {{file: {path.name}, column: name}}"
        ) from error
    # A column with decimal commas would otherwise pass for a table of two columns.
    doubtful = table.shape[1] == 2 and "," in text and "." not in text
    if doubtful or table.shape[1] not in (1, len(table)):
        raise ValueError(
            f"{path} is not plainly one column or a square matrix; "
            f"for a column write {{file: {path.name}}}"
        )
    return table[:, 0] if table.shape[1] == 1 else table
