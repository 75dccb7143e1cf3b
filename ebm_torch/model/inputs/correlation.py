"""Dependence between inputs, through a Gaussian copula."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ebm_torch.model.arrays import finite_array, finite_number, symmetric
from ebm_torch.model.inputs.fields.modes import Modes
from ebm_torch.model.inputs.marginals import Marginal

KINDS = ("copula", "pearson", "spearman", "kendall")
MAX_CORRELATED = 5_000  # the matrix is dense, and its square root costs the cube of this


def check_correlated_count(count: int) -> None:
    """Refuse a matrix too large to factorise."""
    if count > MAX_CORRELATED:
        raise ValueError(
            f"{count:,} correlated inputs are too many; the limit is {MAX_CORRELATED:,}. "
            "Give a field on a coarser grid, and interpolate it in the model"
        )


def stated_correlation(
    correlation: Any, kind: str, names: Sequence[str], random_names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates that are correlated with any other, and the stated matrix among them."""
    if kind not in KINDS:
        raise ValueError(f"correlation_kind must be one of {', '.join(KINDS)}; got {kind!r}")
    if correlation is None:
        return np.arange(0), np.eye(0)
    if isinstance(correlation, Mapping):
        coordinates, matrix = _from_pairs(correlation, names, random_names)
    else:
        coordinates = np.arange(len(random_names))
        matrix = _from_matrix(correlation, names, random_names)
    linked = np.count_nonzero(matrix, axis=0) > 1
    coordinates, matrix = coordinates[linked], matrix[np.ix_(linked, linked)]
    if len(extreme := np.argwhere(np.abs(np.triu(matrix, 1)) >= 1)):
        first, second = (random_names[i] for i in coordinates[extreme[0]])
        raise ValueError(
            f"correlation is not positive definite: that of {first!r} and {second!r} is "
            f"{matrix[tuple(extreme[0])]:g}, and must lie strictly between -1 and 1"
        )
    return coordinates, matrix


def _from_pairs(
    pairs: Mapping[Any, Any], names: Sequence[str], random_names: Sequence[str]
) -> tuple[np.ndarray, np.ndarray]:
    position = {name: i for i, name in enumerate(random_names)}
    values: dict[tuple[int, ...], float] = {}
    for pair, value in pairs.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and pair[0] != pair[1]):
            raise ValueError(f"correlation needs two different names as each key, got {pair!r}")
        for name in pair:
            if name not in position:
                cause = "is a constant" if name in names else "is not an input"
                raise ValueError(f"correlation names {name!r}, which {cause}")
        number = finite_number(value, f"the correlation of {pair}")
        if values.setdefault(tuple(sorted(position[name] for name in pair)), number) != number:
            raise ValueError(f"correlation gives two different values for {pair}")
    coordinates, index = np.unique(np.array(list(values), dtype=int), return_inverse=True)
    check_correlated_count(len(coordinates))
    matrix = np.eye(len(coordinates))
    rows, columns = index.reshape(-1, 2).T
    matrix[rows, columns] = matrix[columns, rows] = list(values.values())
    return coordinates, matrix


def _from_matrix(correlation: Any, names: Sequence[str], random_names: Sequence[str]) -> np.ndarray:
    dim = len(random_names)
    check_correlated_count(dim)
    labels = set(getattr(correlation, "columns", ()))  # a data frame's, which must not be ignored
    if labels & set(random_names):
        if missing := [name for name in random_names if name not in labels]:
            raise ValueError(f"correlation has named columns, but none for {missing[0]!r}")
        correlation = correlation.loc[list(random_names), list(random_names)]
    matrix = finite_array(correlation, "correlation")
    if matrix.shape != (dim, dim):
        constants = " (constants take none)" if len(names) > dim else ""
        raise ValueError(
            f"correlation must have shape ({dim}, {dim}), a row for each random input{constants}; "
            f"got {matrix.shape}"
        )
    if not np.allclose(np.diag(matrix), 1, rtol=0, atol=1e-6):
        raise ValueError("correlation must have ones on its diagonal; is it a covariance matrix?")
    matrix = symmetric(matrix, "correlation")
    np.fill_diagonal(matrix, 1.0)
    return matrix


def copula_root(
    matrix: np.ndarray, kind: str, marginals: Sequence[Marginal], names: Sequence[str]
) -> np.ndarray:
    """The square root of the normal variables' correlation that gives the stated one."""
    if kind == "copula":
        return symmetric_root(matrix, "correlation")
    if kind == "pearson":
        symmetric_root(matrix, "correlation")
        normal = _nataf(matrix, marginals, names)
    else:
        _check_no_ties(kind, marginals, names)
        normal = (
            2 * np.sin(np.pi / 6 * matrix) if kind == "spearman" else np.sin(np.pi / 2 * matrix)
        )
    return symmetric_root(normal, f"the Gaussian copula's matrix for this {kind} correlation")


def symmetric_root(correlation: np.ndarray, name: str, singular: bool = False) -> np.ndarray:
    """The symmetric S with S S = correlation.

    Of all square roots it keeps each coordinate closest to the input that it is named after, and
    unlike Cholesky's it does not depend on the inputs' order.
    """
    return _symmetric(_checked_modes(correlation, name, singular))


def least_root(correlation: np.ndarray, name: str) -> np.ndarray:
    """An S with SᵀS = correlation, and as many rows as its rank: the symmetric one at full rank."""
    modes = _checked_modes(correlation, name, singular=True)
    return _symmetric(modes) if modes.rank == len(correlation) else modes.factor(modes.rank)


def _checked_modes(correlation: np.ndarray, name: str, singular: bool) -> Modes:
    modes = Modes(correlation)
    if (least := modes.variances[-1]) <= (-1e-8 if singular else 1e-14) * modes.variances[0]:
        raise ValueError(f"{name} is not positive definite: its smallest eigenvalue is {least:.3g}")
    return modes


def _symmetric(modes: Modes) -> np.ndarray:
    values, vectors = modes.variances[::-1], modes.vectors[::-1].T
    return (vectors * np.sqrt(values.clip(min=0))) @ vectors.T


def _check_no_ties(kind: str, marginals: Sequence[Marginal], names: Sequence[str]) -> None:
    close = torch.tensor([0.1, 0.1 + 1e-7], dtype=torch.float64)
    for marginal, name in dict(zip(marginals, names, strict=True)).items():
        if marginal(close).diff() == 0:
            raise ValueError(
                f"{name!r} is discrete, so its {kind} correlation depends on how ties are "
                'counted; use correlation_kind="pearson" or "copula"'
            )


def _nataf(pearson: np.ndarray, marginals: Sequence[Marginal], names: Sequence[str]) -> np.ndarray:
    """The normal correlation r that gives each pair of inputs its Pearson correlation.

    With each standardised input expanded in orthonormal Hermite polynomials of its normal
    variable, Mehler's formula gives the Pearson correlation as Σ aₖ bₖ rᵏ, which rises with r.
    """
    series = _hermite_series(marginals, names)
    normal = np.eye(len(pearson))
    for i in range(1, len(pearson)):
        others = np.flatnonzero(pearson[i, :i])
        target, products = pearson[i, others], series[:, others] * series[:, [i]]
        low, high = -np.ones_like(target), np.ones_like(target)
        least, most = (np.polynomial.polynomial.polyval(r, products, False) for r in (low, high))
        for j in np.flatnonzero((target <= least) | (target >= most)):
            raise ValueError(
                f"{names[others[j]]!r} and {names[i]!r} cannot have a Pearson correlation of "
                f"{target[j]:g}: their distributions allow about {least[j]:.2f} to {most[j]:.2f}"
            )
        for _ in range(40 if len(others) else 0):
            middle = (low + high) / 2
            short = np.polynomial.polynomial.polyval(middle, products, False) < target
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        normal[i, others] = normal[others, i] = (low + high) / 2
    return normal


def _hermite_series(marginals: Sequence[Marginal], names: Sequence[str]) -> np.ndarray:
    """The coefficients (terms, inputs), on an even grid: Gauss's rule fails on discrete inputs."""
    z = np.linspace(-12, 12, 24_000)
    weights = np.exp(-(z**2) / 2)
    weights /= weights.sum()
    basis = [np.ones_like(z), z]
    for k in range(1, 128):
        basis.append((z * basis[k] - np.sqrt(k) * basis[k - 1]) / np.sqrt(k + 1))
    projection = np.array(basis) * weights
    known = {}
    for marginal, name in dict(zip(marginals, names, strict=True)).items():
        x = marginal(torch.from_numpy(z)).numpy()
        with np.errstate(all="ignore"):
            x = x - weights @ x
            shares = weights * x**2
        if not shares[np.abs(z) > 11].sum() < 1e-4 * shares.sum():
            raise ValueError(
                f"{name!r} has no Pearson correlation, as its variance is infinite or zero, or "
                'nearly so; use correlation_kind="spearman" or "copula"'
            )
        known[marginal] = projection @ x / np.sqrt(shares.sum())
    series = np.stack([known[marginal] for marginal in marginals], axis=1)
    return series[: np.flatnonzero(np.abs(series).max(1) > 1e-7)[-1] + 1]
