"""The draws that a Result keeps, with as much of the prior as its later questions need."""

import difflib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from scipy import linalg, special
from torch import Tensor

from ebm_torch.model.inputs.marginals import ClosedForm, ClosedForms
from ebm_torch.model.inputs.prior import Inputs
from ebm_torch.model.inputs.quantiles import ContinuousFamily, quiet
from ebm_torch.model.problem import Problem
from ebm_torch.results.answers.marginals import REACH, StoredMarginal
from ebm_torch.results.answers.vectors import StoredVector
from ebm_torch.results.exceedance import Z_95
from ebm_torch.results.failures import effective, normalised, thin

MOST_DRAWS, FEWEST_DRAWS = 9_000, 300
MOST_VALUES, MOST_FIELD_VALUES = 500_000, 2_000_000  # 2 MB; more, as a field's answers are noisy
EVENT_SHARE = 2 / 3  # of the draws kept, where there are too many
MOST_CORRELATED = 300  # inputs whose correlations are kept
WORST_CONDITION = 1e4  # of a correlation's root; scores in single precision allow no more
FEWEST_EFFECTIVE = 5  # draws, below which their spread says too little about an error


@dataclass(frozen=True, eq=False)
class DrawGroup:
    """The draws on one side of the threshold, with weights that sum to one."""

    z: np.ndarray
    weight: np.ndarray
    variance_factor: float

    @property
    def size(self) -> float:
        return effective(self.weight)

    def error(self, influence: np.ndarray, size: Any = None) -> Any:
        """The standard error of a sum of (..., n) centred terms, from `size` effective draws.

        It is widened by Student's factor, so that ±1.96 errors hold 95 % for few draws too.
        """
        freedom = np.maximum((self.size if size is None else size) - 1, 1)
        variance = self.variance_factor * (influence**2).sum(-1) * (freedom + 1) / freedom
        return np.sqrt(variance) * special.stdtrit(freedom, 0.975) / Z_95


@dataclass(frozen=True, eq=False)
class Sample:
    """Weighted draws of the random inputs.

    Attributes:
        z: (n, d) each input's normal score Φ⁻¹(F(x)), or x itself if it has no known marginal.
        score, log_weight: (n,) as in `Draws`.
        marginals, kind: The distinct marginals, and (d,) each input's place among them, or −1.
        discrete: (d,) which inputs take separate values.
        tied: (d,) which inputs depend on others in a way that is not kept here.
        linked, correlation: The k inputs of the Gaussian copula, and its (k, k) correlation.
        vectors: The inputs of several columns, by number.
    """

    names: list[str]
    z: np.ndarray
    score: np.ndarray
    log_weight: np.ndarray
    level: float
    has_data: bool
    variance_factor: float
    marginals: list[StoredMarginal]
    kind: np.ndarray
    discrete: np.ndarray
    tied: np.ndarray
    linked: np.ndarray
    correlation: np.ndarray
    vectors: dict[str, StoredVector] = field(default_factory=dict)

    def __post_init__(self) -> None:
        marginals = [StoredMarginal(**m) if isinstance(m, dict) else m for m in self.marginals]
        object.__setattr__(self, "marginals", marginals)  # a stored file gives dictionaries
        stored = {k: StoredVector(**v) for k, v in self.vectors.items() if isinstance(v, dict)}
        object.__setattr__(self, "vectors", self.vectors | stored)

    @classmethod
    def of(
        cls, problem: Problem, u: Tensor, score: np.ndarray, log_weight: np.ndarray, factor: float
    ) -> "Sample":
        """Keep a bounded number of the draws."""
        prior = problem.prior
        values = MOST_FIELD_VALUES if any(v.is_field for v in prior.vectors) else MOST_VALUES
        room = values // len(prior.drawn_names)
        rows, log_weight = _thinned(score >= problem.level, log_weight, room)
        u = u[torch.as_tensor(rows, device=u.device)]
        z = prior.to_normal_scores(u).numpy(force=True).astype(np.float32)
        marginals, kind = _marginals(prior, max(REACH, float(abs(z).max()) + 2))
        if (unknown := kind < 0).any():
            columns = np.flatnonzero(np.isin(prior.names, prior.drawn_names))[unknown]
            with quiet():
                z[:, unknown] = prior.to_physical(u).numpy(force=True)[:, columns]
        linked, correlation, tied = _copula(prior)
        discrete = np.zeros(len(kind), dtype=bool)
        discrete[prior.kept] = prior.discrete
        return cls(
            names=list(prior.drawn_names),
            z=z,
            score=score[rows],
            log_weight=log_weight,
            marginals=marginals,
            kind=kind,
            discrete=discrete,
            tied=tied | unknown,
            linked=linked,
            correlation=correlation,
            vectors=_vectors(prior, u.numpy(force=True), tied | np.isin(range(len(kind)), linked)),
            level=problem.level,
            has_data=problem.has_data,
            variance_factor=factor,
        )

    @property
    def in_event(self) -> np.ndarray:
        return self.score >= self.level

    def group(self, in_event: bool) -> DrawGroup:
        rows = self.in_event == in_event
        weight = normalised(self.log_weight[rows])
        return DrawGroup(self.z[rows].astype(float), weight, self.variance_factor)

    def rows(self, kept: np.ndarray) -> "Sample":
        vectors = {k: replace(v, u=v.u[kept]) for k, v in self.vectors.items() if v.u is not None}
        columns = {name: getattr(self, name)[kept] for name in ("z", "score", "log_weight")}
        return replace(self, vectors=self.vectors | vectors, **columns)

    def vector(self, name: str) -> StoredVector | None:
        """The input of several columns that has this name, if any."""
        return next((vector for vector in self.vectors.values() if vector.name == name), None)

    def column(self, name: str) -> int:
        if name not in self.names:
            if vector := self.vector(name):
                first = self.names[vector.start]
                raise KeyError(f"{name!r} has several columns; name one, such as {first!r}.")
            wholes = [vector.name for vector in self.vectors.values()]
            near = difflib.get_close_matches(str(name), wholes + self.names, n=8, cutoff=0)
            raise KeyError(f"There is no random input {name!r}; the nearest names are {near}.")
        return self.names.index(name)

    def marginal(self, column: int) -> StoredMarginal | None:
        return self.marginals[self.kind[column]] if self.kind[column] >= 0 else None

    def pull(self, z: np.ndarray) -> np.ndarray:
        """C⁻¹z for the copula's correlation C: minus the gradient of the scores' log density."""
        pull = z.astype(float)
        if len(self.linked):
            pull[:, self.linked] = np.linalg.solve(self.correlation, pull[:, self.linked].T).T
        return pull


def _thinned(
    in_event: np.ndarray, log_weight: np.ndarray, room: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their new log weights. Each side of the threshold keeps its total weight."""
    room = min(max(room, FEWEST_DRAWS), MOST_DRAWS)
    sides = [np.flatnonzero(side & np.isfinite(log_weight)) for side in (in_event, ~in_event)]
    inside = min(len(sides[0]), max(int(EVENT_SHARE * room), room - len(sides[1])))
    kept, logs = [], []
    for rows, count in zip(sides, (inside, room - inside), strict=True):
        own = log_weight[rows]
        if len(rows) > count:
            # Choosing by the root of the weight spares light draws, which other inputs may need.
            chosen, weights = thin(own / 2, count)
            chosen_logs = np.log(weights) + own[chosen] / 2
            own = chosen_logs - special.logsumexp(chosen_logs) + special.logsumexp(own)
            rows = rows[chosen]
        kept.append(rows)
        logs.append(own)
    return np.concatenate(kept), np.concatenate(logs)


def _marginals(prior: Inputs, reach: float) -> tuple[list[StoredMarginal], np.ndarray]:
    """The distinct marginals, and each coordinate's place among them."""
    kind = np.full(len(prior.drawn_names), -1)
    places: dict[Any, int] = {}
    marginals: list[StoredMarginal] = []
    for source, _, transform in prior.transforms:
        columns = np.atleast_1d(np.arange(len(kind))[source])
        members: list[Any] = [transform] * len(columns)
        if isinstance(transform, ClosedForms):
            rows = torch.stack(transform.parameters, 1).tolist()
            members = [ClosedForm(transform.family, *row) for row in rows]
        elif isinstance(transform, ContinuousFamily):
            members = list(transform.members)
        for column, member in zip(columns, members, strict=True):
            if member not in places:
                try:
                    marginals.append(StoredMarginal.of(member, reach))
                    places[member] = len(marginals) - 1
                except (ValueError, ArithmeticError, RuntimeError):
                    places[member] = -1  # a tail that cannot be tabulated must not cost the result
            kind[column] = places[member]
    for placed in prior.joints:  # their marginals above are only placeholders
        kind[placed.coordinates] = -1
    return marginals, kind


def _vectors(prior: Inputs, u: np.ndarray, correlated: np.ndarray) -> dict[str, StoredVector]:
    found = {}
    for number, vector in enumerate(prior.vectors):
        place = vector.name, vector.scores.start, vector.scores.stop
        if vector.law is None or (vector.root is None and correlated[vector.scores].any()):
            found[str(number)] = StoredVector(*place)
        else:
            own = None if vector.root is None else u[:, vector.coordinates].astype(np.float32)
            found[str(number)] = StoredVector(*place, vector.law, own)
    return found


def _copula(prior: Inputs) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The correlated coordinates, their correlation, and a mask of those that it leaves out."""
    tied = np.zeros(len(prior.drawn_names), dtype=bool)
    alone = prior.kept[np.array(prior.independent)]
    linked, blocks = np.empty(0, dtype=int), [np.empty((0, 0))]
    for where, tensor in prior.blocks:
        columns, root = np.atleast_1d(np.arange(len(tied))[where]), tensor.numpy()
        fits = len(root) == len(columns) <= MOST_CORRELATED - len(linked)
        if fits and np.linalg.cond(root) < WORST_CONDITION:
            linked = np.append(linked, columns)
            blocks.append(root.T @ root)
        else:
            tied[columns] = ~np.isin(columns, alone)
    return linked, linalg.block_diag(*blocks), tied
