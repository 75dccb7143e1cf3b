"""A problem's inputs: their names, and the map to them from standard normal space."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence, ValuesView
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ebm_torch.model.arrays import digest
from ebm_torch.model.decision import Decision
from ebm_torch.model.inputs.conditional import Conditional, ConditionalJoint
from ebm_torch.model.inputs.correlation import copula_root, stated_correlation
from ebm_torch.model.inputs.discrete import DiscreteTable, Lattice
from ebm_torch.model.inputs.entries import Entry, check_count, read_entry
from ebm_torch.model.inputs.fields.vector import Vector
from ebm_torch.model.inputs.inversion import MISFIT, invert, solve_root
from ebm_torch.model.inputs.joint import Placed, probes
from ebm_torch.model.inputs.marginals import ClosedForm, ClosedForms, Marginal, Transform
from ebm_torch.model.inputs.quantiles import (
    TAIL_Z,
    Continuous,
    ContinuousFamily,
    Frozen,
    warn_of_cut_tail,
)
from ebm_torch.model.inputs.sampler_check import SamplerCheck

Columns = slice | Tensor

LAST_SCORE = 8.2  # of a value whose tail probability rounds to zero, as 1 - F does from here
_STATE_REACH = 9.0  # in u; states beyond it have under 1e-18 between them


class Inputs:
    """The prior: independent standard normals are correlated, then sent through the marginals.

    Inputs with another kind of dependence come last, each through its own `Joint`.

    Attributes:
        names: The name of each column of x.
        drawn_names: The name of each normal score: `names` without those that follow from others.
        random_names: The name of each standard normal coordinate, which is that of its input. A
            field of r modes has r coordinates, which are named after its first r cells.
        kept: For each coordinate, the place of its name in `drawn_names`.
        decisions: Each of them by name, and `keys` its key or position in `inputs`.
        places: The column, or the columns, of each input by its name.
        entries: Each input as it was given, and as it was read.
        vectors: The inputs of several columns.
        discrete: For each coordinate, whether its input takes separate values.
        independent: For each coordinate, whether its input is a function of it alone, and no other
            input depends on it.
    """

    def __init__(self, inputs: Any, correlation: Any = None, kind: str = "copula") -> None:
        names: list[str] = []
        columns: list[Marginal | float] = []
        blocks: list[tuple[np.ndarray, np.ndarray]] = []  # normal scores, their correlation's root
        places: dict[str, int | slice] = {}  # the columns of each input so far
        self.places = places
        self.entries: dict[str, tuple[Any, Entry]] = {}
        self.joints: list[Placed] = []
        self.vectors: list[Vector] = []
        self.decisions: dict[str, Decision] = {}
        self.keys: dict[str, str | int] = {}
        kept: list[int] = []
        self._description: dict[str, Any] = {"inputs": {}}
        dim = 0
        check = SamplerCheck()
        given = _by_key(inputs)
        entries = _read_entries(given, check)
        for key, entry in entries.items():
            start, named = len(names), isinstance(key, str)
            name = str(key) if named else f"x{start}"
            if isinstance(entry, Conditional):
                with _blaming(key):
                    entry = self._bound(entry, name, places, columns, entries, check)
            width = len(entry.columns)
            check_count(start + width)
            where = slice(start, start + width)
            if named:
                names += [f"{name}[{i}]" for i in range(width)] if entry.is_vector else [name]
                places[name] = where if entry.is_vector else start
            else:
                names += [f"x{start + i}" for i in range(width)]
                places |= {f"x{i}": i for i in range(start, start + width)}
            self._description["inputs"][name] = entry.description
            label = name if named or width == 1 else f"{names[start]}..{names[-1]}"
            self.entries[label] = given[key], entry
            if entry.decision is not None:
                self.decisions[name], self.keys[name] = entry.decision, key
            if entry.root is not None:
                blocks.append((dim + np.arange(entry.root.shape[1]), entry.root))
            if joint := entry.joint:
                parents = {parent: places[parent] for parent in joint.needs}
                self.joints.append(Placed(name, joint, slice(dim, dim + joint.dim), where, parents))
            columns += entry.columns
            count = sum(not isinstance(column, float) for column in entry.columns)
            rank = count if entry.root is None else len(entry.root)
            if count and entry.is_vector:
                label = name if named else f"{names[start]}..{names[-1]}"
                own = slice(len(kept), len(kept) + rank), slice(dim, dim + count)
                self.vectors.append(Vector(label, *own, entry.root, entry.law))
            kept += range(dim, dim + rank)
            dim += count

        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise ValueError(f"two inputs are named {repeated[0]!r}")
        if dim == len(self.decisions):
            raise ValueError("inputs needs at least one distribution")
        random = np.flatnonzero([not isinstance(column, float) for column in columns])
        marginals = [column for column in columns if not isinstance(column, float)]
        self.names = tuple(names)
        self.drawn_names = tuple(names[i] for i in random)
        self.random_names, self.kept = tuple(self.drawn_names[i] for i in kept), np.array(kept)
        self._description["names"] = names  # a mapping's order does not count in a comparison

        uncertain = np.flatnonzero([name not in self.decisions for name in self.drawn_names])
        stated = [self.drawn_names[i] for i in uncertain]
        linked, matrix = stated_correlation(correlation, kind, self.names, stated)
        linked = uncertain[linked]
        if len(linked):
            linked_names = [self.drawn_names[i] for i in linked]
            for coordinates, _ in blocks:
                if len(shared := np.intersect1d(linked, coordinates)):
                    raise ValueError(
                        f"correlation involves {self.drawn_names[shared[0]]!r}, which is part of "
                        "a multivariate normal or a field; put that dependence in its covariance"
                    )
            for placed in self.joints:
                if len(shared := np.intersect1d(linked, np.arange(dim)[placed.coordinates])):
                    raise ValueError(
                        f"correlation involves {self.drawn_names[shared[0]]!r}, whose "
                        "distribution already says how it depends on other inputs"
                    )
            root = copula_root(matrix, kind, [marginals[i] for i in linked], linked_names)
            blocks.append((linked, root))
            self._description["correlation"] = f"{kind} {digest(linked, matrix)}"

        alone = np.ones(dim, dtype=bool)
        for coordinates, root in blocks:
            used = np.abs(root) > 1e-12
            alone[coordinates[: len(root)]] = (
                used.diagonal() & (used.sum(1) == 1) & (used.sum(0)[: len(root)] == 1)
            )
        discrete = np.array([getattr(marginal, "discrete", False) for marginal in marginals])
        fixed = np.array([isinstance(column, float) for column in columns])
        for placed in self.joints:
            alone[placed.coordinates], fixed[placed.columns] = False, False
            discrete[placed.coordinates] = placed.joint.discrete
            for parent in placed.parents.values():
                alone[np.isin(random, np.arange(len(names))[parent])] = False
        self.independent = tuple(alone[kept].tolist())
        self.discrete, self._discrete = tuple(discrete[kept].tolist()), torch.from_numpy(discrete)
        self._fixed = np.flatnonzero(fixed).tolist()
        self.blocks = [(_columns(where), torch.from_numpy(root)) for where, root in blocks]
        self.transforms: list[tuple[Columns, Columns, Transform]] = [
            (_columns(where), _columns(random[where]), transform)
            for where, transform in _family_transforms(marginals)
        ]
        self._marginals = dict(enumerate(marginals[i] for i in kept))
        self._continuous = {
            i: marginal for i, marginal in enumerate(marginals) if isinstance(marginal, Continuous)
        }
        constants = [column if isinstance(column, float) else 0.0 for column in columns]
        self._constants = torch.tensor(constants, dtype=torch.float64)
        if self.joints:
            x = self.to_physical(probes(9, len(kept)))
            for placed in self.joints:
                self._description["inputs"][placed.name] = placed.joint.describe(placed.given(x))

    def _bound(
        self,
        conditional: Conditional,
        name: str,
        places: Mapping[str, int | slice],
        columns: Sequence[Marginal | float],
        everything: Collection[str | int],
        check: SamplerCheck,
    ) -> Entry:
        """A conditional input, whose width and kind show at the earlier inputs' medians."""
        later = [key if isinstance(key, str) else f"x{key}" for key in everything]
        needs = conditional.needs(places, later)
        zero = torch.zeros(1, dtype=torch.float64)
        x = torch.cat([zero + c if isinstance(c, float) else c(zero) for c in columns])[None]
        for placed in self.joints:
            placed.fill(x)
        medians = {parent: x[:, places[parent]] for parent in needs}
        joint = ConditionalJoint(conditional.function, medians, repr(name))
        check(*joint.at(medians))
        return Entry.of(joint)

    def states(self, most: int) -> dict[int, tuple[list[float], list[float]]]:
        """The steps in u, and the values, of each independent input with 2 to `most` states."""
        found = {}
        for coordinate, marginal in self._marginals.items():
            if self.independent[coordinate] and isinstance(marginal, DiscreteTable | Lattice):
                table = marginal if isinstance(marginal, DiscreteTable) else marginal.table
                low, high = table.steps[:-1], table.steps[1:]
                rows = np.flatnonzero((low < high) & (high > -_STATE_REACH) & (low < _STATE_REACH))
                values = table.values[rows] + getattr(marginal, "shift", 0.0)
                if 2 <= len(rows) <= most:
                    found[coordinate] = high[rows[:-1]].tolist(), values.tolist()
        return found

    def leading_modes(self, count: int) -> tuple[Tensor, Tensor]:
        """Orthonormal directions in u, (dim, r), and each one's share of its own input's variance.

        There are r = min(count, dim), by descending share. A field's are its Karhunen-Loève modes,
        and all others are axes. Each call costs an eigendecomposition for a multivariate normal.
        """
        shares, own = np.ones(len(self.kept)), []
        for vector in self.vectors:
            modes, leading = vector.leading_modes(count)
            shares[vector.coordinates] = -1
            shares[vector.coordinates][: len(leading)] = leading
            own.append((vector.coordinates, modes))
        order = np.argsort(-shares, kind="stable")[:count]
        directions = np.zeros((len(shares), len(order)))
        directions[order, np.arange(len(order))] = 1
        for where, modes in own:
            chosen = np.flatnonzero((where.start <= order) & (order < where.stop))
            directions[where, chosen] = modes[: len(chosen)].T
        return torch.from_numpy(directions), torch.from_numpy(shares[order])

    def upgraded(self, u: Tensor) -> Tensor:
        """Stored points. Earlier releases gave a singular normal a coordinate for each cell."""
        if u.shape[1] == len(self.kept):
            return u
        new = u[:, self.kept]
        for vector in self.vectors:
            if vector.root is not None and len(vector.root) < vector.root.shape[1]:
                left, _, right = np.linalg.svd(vector.root, full_matrices=False)
                new[:, vector.coordinates] = u[:, vector.scores] @ u.new_tensor(left @ right).T
        return new

    def to_normal_scores(self, u: Tensor) -> Tensor:
        """From (n, dim) independent standard normal points to the scores of `drawn_names`."""
        dim = len(self.random_names)
        if u.ndim != 2 or u.shape[1] != dim:
            raise ValueError(f"expected points of shape (n, {dim}), got {tuple(u.shape)}")
        if dim == len(self.drawn_names):
            z = u.to(torch.float64, copy=bool(self.blocks))
        else:
            z = u.new_zeros(len(u), len(self.drawn_names), dtype=torch.float64)
            z[:, self.kept] = u.double()
        for where, root in self.blocks:
            z[:, where] = z[:, where][:, : len(root)] @ root.to(z.device)
        return z

    def scores(self, u: Tensor) -> Tensor:
        """Φ⁻¹(F(x)) of each of `scored_names`, whatever the order in which a joint is mapped."""
        z = self.to_normal_scores(u)
        if not self.joints:
            return z
        z, rests = z.clone(), []
        for placed in self.joints:
            scores = placed.joint.scores(z[:, placed.coordinates].cpu()).to(z.device)
            scores = scores.nan_to_num(0.0, LAST_SCORE, -LAST_SCORE)
            z[:, placed.coordinates] = scores[:, : placed.joint.dim]
            rests.append(scores[:, placed.joint.dim :])
        return torch.cat([z, *rests], 1)

    @property
    def scored_names(self) -> tuple[str, ...]:
        """`drawn_names`, then the columns that follow from others, as a Dirichlet's last does."""
        rests = (self.names[placed.columns][placed.joint.dim :] for placed in self.joints)
        return sum(rests, self.drawn_names)

    def to_physical(self, u: Tensor) -> Tensor:
        """Map (n, dim) independent standard normal points to (n, columns) in physical units."""
        z = self.to_normal_scores(u)
        if len(self.transforms) == 1 and z.shape[1] == len(self.names):
            x = self._apply(self.transforms[0][2], z, slice(None))
        else:
            x = self._constants.to(z.device).expand(len(z), -1).clone()
            for source, target, transform in self.transforms:
                x[:, target] = self._apply(transform, z, source)
        if self._continuous:
            self._warn_of_cut_tails(z)
        for placed in self.joints if len(x) else ():
            placed.fill(x)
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
        plain = x.clone()
        for placed in self.joints:
            plain[:, placed.columns] = 0.0
        u = x.new_empty(len(x), len(self.drawn_names))
        discrete = self._discrete.to(x.device)
        for source, target, transform in self.transforms:
            u[:, source] = invert(transform, plain[:, target], discrete[source])
        for where, root in self.blocks:
            solved = solve_root(u[:, where], root.to(x.device))
            u[:, where] = torch.nn.functional.pad(solved, (0, root.shape[1] - len(root)))
        constants = self._constants.to(x.device)[self._fixed]
        valid = torch.isclose(x[:, self._fixed], constants, rtol=MISFIT, atol=0).all(1)
        valid &= x.isfinite().all(1) & u.isfinite().all(1)
        for placed in self.joints:  # a user's function is never given an impossible input
            if valid.any():
                u[valid, placed.coordinates] = placed.invert(x[valid])
                valid &= u.isfinite().all(1)
        return u[:, self.kept].where(valid[:, None], torch.nan)

    def _apply(self, transform: Transform, z: Tensor, source: Columns) -> Tensor:
        try:
            return transform(z[:, source])
        except ValueError as error:
            names = np.array(self.drawn_names, dtype=object)[np.arange(z.shape[1])[source]]
            culprit = " or ".join(map(repr, np.atleast_1d(names)))
            raise ValueError(f"the input {culprit:.200} cannot be used: {error}") from error

    def _warn_of_cut_tails(self, z: Tensor) -> None:
        for i in (z.abs() > TAIL_Z).any(0).nonzero()[:, 0].tolist():
            if i in self._continuous and (mass := self._continuous[i].cut_off_at(z[:, i])):
                warn_of_cut_tail(repr(self.drawn_names[i]), mass)

    def describe(self) -> dict[str, Any]:
        """The inputs and their dependence, as plain values that JSON can hold."""
        inputs = dict(self._description["inputs"])
        return {**self._description, "inputs": inputs, "names": list(self.names)}


def _by_key(inputs: Any) -> dict[Any, Any]:
    """Each input by its name or position."""
    if isinstance(inputs, str | bytes | set | frozenset):
        raise TypeError(f"inputs must be a list or a dict of distributions, got {inputs!r:.80}")
    if isinstance(inputs, ValuesView | np.ndarray):
        inputs = list(inputs)
    if not isinstance(inputs, Mapping | Sequence):
        inputs = [inputs]
    check_count(len(inputs))
    if not isinstance(inputs, Mapping):
        return dict(enumerate(inputs))
    for key in (key for key in inputs if not (isinstance(key, str) and key.strip())):
        raise TypeError(f"the name of an input must be some text, got {key!r}")
    return dict(inputs)


def _read_entries(
    inputs: Mapping[Any, Any], check: SamplerCheck
) -> dict[str | int, Entry | Conditional]:
    """An object that is repeated is read once."""
    known: dict[int, Entry | Conditional] = {}
    count = 0
    for key, value in inputs.items():
        if id(value) not in known:
            with _blaming(key):
                known[id(value)] = value if isinstance(value, Conditional) else read_entry(value)
                if isinstance(read := known[id(value)], Entry):
                    check(value, read)
        entry = known[id(value)]
        count += len(entry.columns) if isinstance(entry, Entry) else 1
        check_count(count)
    return {key: known[id(value)] for key, value in inputs.items()}


@contextmanager
def _blaming(key: str | int) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"inputs[{key!r}]: {error}") from error


def _family_transforms(marginals: Sequence[Marginal]) -> list[tuple[np.ndarray, Transform]]:
    """Group the columns that can be transformed in one call: those of one family."""
    groups: dict[Any, list[int]] = {}
    for column, marginal in enumerate(marginals):
        key: Any = marginal
        if isinstance(marginal, ClosedForm):
            key = marginal.family
        elif isinstance(marginal, Continuous) and isinstance(marginal.distribution, Frozen):
            key = marginal.distribution.family
        groups.setdefault(key, []).append(column)

    def together(members: list[Any]) -> Transform:
        if isinstance(members[0], ClosedForm):
            return ClosedForms(members)
        return members[0] if len(set(members)) == 1 else ContinuousFamily(members)

    return [(np.array(where), together([marginals[i] for i in where])) for where in groups.values()]


def _columns(indices: np.ndarray) -> Columns:
    """A slice where possible, as that is several times faster to index with."""
    if (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return torch.as_tensor(indices)
