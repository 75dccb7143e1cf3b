"""The inputs in a problem file: their distributions and correlations."""

from __future__ import annotations

from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy import stats

from ebm_torch import distributions
from ebm_torch.checks import finite_number, suggest, whole_number
from ebm_torch.config.arrays import build_array, build_arrays
from ebm_torch.config.checks import ConfigError, blame, check_keys, checked, join
from ebm_torch.config.targets import build, call
from ebm_torch.config.user_code import find_function
from ebm_torch.model.decision import Decision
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
_OWN_SIZE = ("conditional", "dirichlet", "gaussian_kde", "random_field")
_BY_MOMENTS = [name for name in distributions.__all__ if name not in _OWN_SIZE]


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
        value: Any = node
    elif "decision" in node:
        check_keys(key, node, required=["decision"])
        with blame(join(key, "decision")):
            value = Decision(*checked(join(key, "decision"), node["decision"], tuple[float, float]))
    elif "_target_" in node:
        value = build(key, node, folder)
    else:
        parameters = dict(node)
        if "distribution" not in parameters:
            raise ConfigError(join(key, "distribution"), "this key is required")
        family = checked(join(key, "distribution"), parameters.pop("distribution"), str).lower()
        size = _size(join(key, "size"), parameters.pop("size", None))
        # The next two are checked when they join the problem. A matrix is then factorised once.
        if family in ("multivariate_normal", "multivariate_t"):
            return _elliptical(key, family, parameters, size, folder)
        if family in _OWN_SIZE and size is not None:
            raise ConfigError(join(key, "size"), f"{family} takes no size")
        if family == "conditional":
            return _conditional(key, parameters, folder)
        if family == "dirichlet":
            check_keys(key, parameters, required=["alpha"])
            value = call(key, stats.dirichlet, build_arrays(key, parameters, folder))
        elif family == "gaussian_kde":
            value = _kernel_density(key, parameters, folder)
        elif family == "random_field":
            value = _random_field(key, parameters, folder)
        else:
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
    by_moments = {_SCIPY_NAMES.get(name, name): name for name in _BY_MOMENTS}
    scipy_name = _SCIPY_NAMES.get(family, family)
    if scipy_name not in (known := _scipy_families()):
        hint = suggest(
            family, [*_BY_MOMENTS, *_OWN_SIZE, "multivariate_normal", "multivariate_t", *known]
        )
        if not hint.endswith("?"):
            hint = f"choose from {', '.join(_BY_MOMENTS)} or a name in scipy.stats"
        raise ConfigError(join(key, "distribution"), f"there is no {family!r}; {hint}")

    has_moments = any(name in parameters for name in _MOMENTS)
    if family in _SCIPY_NAMES or (has_moments and scipy_name in by_moments):
        check_keys(key, parameters, required=["mean"], optional=["std", "cov"])
        kinds = {"mean": float, "std": float | None, "cov": float | None}
        moments = {n: checked(join(key, n), value, kinds[n]) for n, value in parameters.items()}
        return call(key, getattr(distributions, by_moments[scipy_name]), moments)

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


def _elliptical(key: str, family: str, node: dict[str, Any], size: int | None, folder: Path) -> Any:
    """A multivariate normal or t. The t's matrix is not its covariance, so it has SciPy's names."""
    is_normal = family == "multivariate_normal"
    vector, matrix, *_ = names = ("mean", "covariance") if is_normal else ("loc", "shape", "df")
    check_keys(key, node, required=names)
    centre, spread = build_arrays(key, {name: node[name] for name in names[:2]}, folder).values()
    size = size or len(np.atleast_1d(spread))
    if spread.shape != (size, size):
        cause = f"expected a matrix of {size} by {size}, found the shape {spread.shape}"
        raise ConfigError(join(key, matrix), cause)
    if centre.shape not in ((), (size,)):
        cause = f"expected one number or {size} of them, found the shape {centre.shape}"
        raise ConfigError(join(key, vector), cause)
    with blame(join(key, "df")):
        df = [] if is_normal else [finite_number("df", node["df"], positive=True)]
    with blame(join(key, matrix)):
        check_correlated_count(size)
        centre = np.broadcast_to(centre, size)
        return getattr(stats, family)(centre, spread, *df, allow_singular=True)


def _kernel_density(key: str, node: dict[str, Any], folder: Path) -> Any:
    options = dict(check_keys(key, node, required=["values"], optional=["weights", "bw_method"]))
    rule = options.pop("bw_method", None)
    rule = checked(join(key, "bw_method"), rule, Literal["scott", "silverman"] | float | None)
    arrays = build_arrays(key, options, folder)
    if arrays["values"].ndim != 1 or len(np.unique(arrays["values"])) < 2:
        raise ConfigError(join(key, "values"), "expected one column of numbers, not all the same")
    with blame(key):
        return stats.gaussian_kde(arrays["values"], rule, arrays.get("weights"))


def _random_field(key: str, node: dict[str, Any], folder: Path) -> Any:
    kinds = {"kernel": str, "lognormal": bool, "tolerance": float}
    optional = [*kinds, "measured_at", "measured", "noise"]
    check_keys(key, node, required=["points", "mean", "std", "length"], optional=optional)
    options = {n: checked(join(key, n), node[n], kind) for n, kind in kinds.items() if n in node}
    arrays = build_arrays(key, {n: value for n, value in node.items() if n not in kinds}, folder)
    return call(key, distributions.random_field, arrays | options)


def _conditional(key: str, node: dict[str, Any], folder: Path) -> Any:
    check_keys(key, node, required=["function"])
    key = join(key, "function")
    function = find_function(key, checked(key, node["function"], str), folder)
    with blame(key):
        return distributions.conditional(function)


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
