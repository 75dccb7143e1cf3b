"""A problem's inputs: their names, and the map to them from standard normal space."""

import warnings
from collections import Counter
from collections.abc import Mapping, Sequence, ValuesView
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ebm_torch.model.arrays import digest
from ebm_torch.model.inputs.correlation import copula_root, stated_correlation
from ebm_torch.model.inputs.entries import Entry, check_count, read_entry
from ebm_torch.model.inputs.inversion import MISFIT, invert
from ebm_torch.model.inputs.marginals import ClosedForm, ClosedForms, Marginal, Transform
from ebm_torch.model.inputs.quantiles import TAIL_Z, Continuous, ContinuousFamily, Frozen

Columns = slice | Tensor

# A singular covariance confines its points to a subspace. Directions with less than this share of
# the largest spread lie outside it, and a point may stray a hundred times as far.
LEAST_SPREAD = 1e-6


class Inputs:
    """The prior: independent standard normals are correlated, then sent through the marginals.

    Attributes:
        names: The name of each column of x.
        random_names: The name of each standard normal coordinate, which is that of its input.
        discrete: For each coordinate, whether its input takes separate values.
        independent: For each coordinate, whether its input is a function of it alone, and no other
            input depends on it.
    """

    def __init__(self, inputs: Any, correlation: Any = None, kind: str = "copula") -> None:
        names: list[str] = []
        columns: list[Marginal | float] = []
        blocks: list[tuple[np.ndarray, np.ndarray]] = []  # coordinates, their correlation's root
        self._description: dict[str, Any] = {"inputs": {}}
        dim = 0
        for name, entry in _read_entries(inputs):
            width = len(entry.columns)
            if name is None:
                labels = [f"x{len(names) + i}" for i in range(width)]
            else:
                labels = [f"{name}[{i}]" for i in range(width)] if entry.is_vector else [name]
            self._description["inputs"][name or labels[0]] = entry.description
            if entry.root is not None:
                blocks.append((dim + np.arange(len(entry.root)), entry.root))
            names += labels
            columns += entry.columns
            dim += sum(not isinstance(column, float) for column in entry.columns)

        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"two inputs are named {repeated[0]!r}")
        if dim == 0:
            raise ValueError("inputs needs at least one distribution")
        random = np.flatnonzero([not isinstance(column, float) for column in columns])
        marginals = [column for column in columns if not isinstance(column, float)]
        self.names = tuple(names)
        self.random_names = tuple(names[i] for i in random)
        self._description["names"] = names  # a mapping's order does not count in a comparison

        linked, matrix = stated_correlation(correlation, kind, self.names, self.random_names)
        if len(linked):
            linked_names = [self.random_names[i] for i in linked]
            for coordinates, _ in blocks:
                if len(shared := np.intersect1d(linked, coordinates)):
                    raise ValueError(
                        f"correlation involves {self.random_names[shared[0]]!r}, which is part of "
                        "a multivariate normal; put that dependence in its covariance"
                    )
            root = copula_root(matrix, kind, [marginals[i] for i in linked], linked_names)
            blocks.append((linked, root))
            self._description["correlation"] = f"{kind} {digest(linked, matrix)}"

        alone = np.ones(dim, dtype=bool)
        for coordinates, root in blocks:
            alone[coordinates] = (np.abs(root) > 1e-12).sum(0) == 1
        self.independent = tuple(alone.tolist())
        self.discrete = tuple(getattr(marginal, "discrete", False) for marginal in marginals)
        self._fixed = np.setdiff1d(np.arange(len(names)), random).tolist()
        self._blocks = [(_columns(where), torch.from_numpy(root)) for where, root in blocks]
        self._transforms: list[tuple[Columns, Columns, Transform]] = [
            (_columns(where), _columns(random[where]), transform)
            for where, transform in _joint_transforms(marginals)
        ]
        self._continuous = {
            i: marginal for i, marginal in enumerate(marginals) if isinstance(marginal, Continuous)
        }
        constants = [column if isinstance(column, float) else 0.0 for column in columns]
        self._constants = torch.tensor(constants, dtype=torch.float64)

    def to_normal_scores(self, u: Tensor) -> Tensor:
        """Correlate (n, dim) independent standard normal points."""
        dim = len(self.random_names)
        if u.ndim != 2 or u.shape[1] != dim:
            raise ValueError(f"expected points of shape (n, {dim}), got {tuple(u.shape)}")
        z = u.to(torch.float64, copy=bool(self._blocks))
        for where, root in self._blocks:
            z[:, where] = z[:, where] @ root.to(z.device)
        return z

    def to_physical(self, u: Tensor) -> Tensor:
        """Map (n, dim) independent standard normal points to (n, columns) in physical units."""
        z = self.to_normal_scores(u)
        if len(self._transforms) == 1 and z.shape[1] == len(self.names):
            x = self._apply(self._transforms[0][2], z, slice(None))
        else:
            x = self._constants.to(z.device).expand(len(z), -1).clone()
            for source, target, transform in self._transforms:
                x[:, target] = self._apply(transform, z, source)
        if self._continuous:
            self._warn_of_cut_tails(z)
        return x

    def to_standard(self, x: Tensor) -> Tensor:
        """The inverse of `to_physical`: from (n, columns) in physical units to (n, dim).

        A discrete value gives the median of its cell. A row is NaN if a constant differs, or if the
        point lies outside the support or so far out that its tail probability underflows.
        """
        if x.ndim != 2 or x.shape[1] != len(self.names):
            raise ValueError(
                f"expected points of shape (n, {len(self.names)}), got {tuple(x.shape)}"
            )
        x = x.detach().to(torch.float64)
        u = x.new_empty(len(x), len(self.random_names))
        discrete = torch.tensor(self.discrete, device=x.device)
        for source, target, transform in self._transforms:
            u[:, source] = invert(transform, x[:, target], discrete[source])
        constants = self._constants.to(x.device)[self._fixed]
        valid = torch.isclose(x[:, self._fixed], constants, rtol=MISFIT, atol=0).all(1)
        for where, root in self._blocks:
            z, root = u[:, where].clone(), root.to(x.device)
            u[:, where] = z @ torch.linalg.pinv(root, rtol=LEAST_SPREAD, hermitian=True)
            valid &= ((u[:, where] @ root - z).abs() <= 100 * LEAST_SPREAD).all(1)
        return u.where((valid & u.isfinite().all(1))[:, None], torch.nan)

    def _apply(self, transform: Transform, z: Tensor, source: Columns) -> Tensor:
        try:
            return transform(z[:, source])
        except ValueError as error:
            names = np.array(self.random_names, dtype=object)[np.arange(z.shape[1])[source]]
            culprit = " or ".join(map(repr, np.atleast_1d(names)))
            raise ValueError(f"the input {culprit:.200} cannot be used: {error}") from error

    def _warn_of_cut_tails(self, z: Tensor) -> None:
        for i in (z.abs() > TAIL_Z).any(0).nonzero()[:, 0].tolist():
            if i in self._continuous and (mass := self._continuous[i].cut_off_at(z[:, i])):
                warnings.warn(
                    f"the distribution of {self.random_names[i]!r} is inaccurate beyond a tail "
                    f"probability of {mass:.0e} and is cut off there; to estimate a probability "
                    "near that or below, give it an accurate density",
                    RuntimeWarning,
                    stacklevel=1,
                )

    def describe(self) -> dict[str, Any]:
        """The inputs and their dependence, as plain values that JSON can hold."""
        inputs = dict(self._description["inputs"])
        return {**self._description, "inputs": inputs, "names": list(self.names)}


def _read_entries(inputs: Any) -> list[tuple[str | None, Entry]]:
    """Each input with its name, if it has one. An object that is repeated is read once."""
    if isinstance(inputs, str | bytes | set | frozenset):
        raise TypeError(f"inputs must be a list or a dict of distributions, got {inputs!r:.80}")
    if isinstance(inputs, ValuesView | np.ndarray):
        inputs = list(inputs)
    if not isinstance(inputs, Mapping | Sequence):
        inputs = [inputs]
    check_count(len(inputs))
    named = isinstance(inputs, Mapping)
    pairs = list(inputs.items() if named else enumerate(inputs))
    known: dict[int, Entry] = {}
    count = 0
    for key, value in pairs:
        if named and not (isinstance(key, str) and key.strip()):
            raise TypeError(f"the name of an input must be some text, got {key!r}")
        if id(value) not in known:
            try:
                known[id(value)] = read_entry(value)
            except (TypeError, ValueError) as error:
                kind = TypeError if isinstance(error, TypeError) else ValueError
                raise kind(f"inputs[{key!r}]: {error}") from error
        count += len(known[id(value)].columns)
        check_count(count)
    return [(str(key) if named else None, known[id(value)]) for key, value in pairs]


def _joint_transforms(marginals: Sequence[Marginal]) -> list[tuple[np.ndarray, Transform]]:
    """Group the columns that can be transformed in one call: those of one family."""
    groups: dict[Any, list[int]] = {}
    for column, marginal in enumerate(marginals):
        key: Any = marginal
        if isinstance(marginal, ClosedForm):
            key = marginal.family
        elif isinstance(marginal, Continuous) and isinstance(marginal.distribution, Frozen):
            key = marginal.distribution.family
        groups.setdefault(key, []).append(column)

    def joint(members: list[Any]) -> Transform:
        if isinstance(members[0], ClosedForm):
            return ClosedForms(members)
        return members[0] if len(set(members)) == 1 else ContinuousFamily(members)

    return [(np.array(where), joint([marginals[i] for i in where])) for where in groups.values()]


def _columns(indices: np.ndarray) -> Columns:
    """A slice where possible, as that is several times faster to index with."""
    if (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return torch.as_tensor(indices)
