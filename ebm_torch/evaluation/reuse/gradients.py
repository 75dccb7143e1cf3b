"""The gradients of reused calls: a bounded choice of those in run folders."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ebm_torch.errors import RunFolderError
from ebm_torch.evaluation.gradients import read_gradients
from ebm_torch.evaluation.reuse.source import Source, StoredGradients
from ebm_torch.evaluation.run_folder.gradient_journal import GradientJournal
from ebm_torch.evaluation.run_folder.manifest import Manifest
from ebm_torch.evaluation.values import Gradients
from ebm_torch.model.data.columns import find_names
from ebm_torch.model.problem import Problem

MOST_REUSED = 256  # points; with 20,000 inputs and data, their gradients take 80 MB


def stored_gradients(
    problem: Problem, folder: Path, run: Manifest, numbers: np.ndarray, rows: np.ndarray
) -> StoredGradients | None:
    """The gradients of some of a journal's `rows`, by today's inputs."""
    if not problem.gradient:
        return None
    inputs = len(run.names)
    try:
        journal = GradientJournal(folder, run.run_id, inputs)
    except RunFolderError as error:
        warnings.warn(f"{error}. The calls are reused without their gradients", stacklevel=2)
        return None
    chosen = np.flatnonzero(np.isin(numbers, journal.numbers))
    chosen = chosen[_spread(len(chosen))]
    had_data = not {"observations", "log_likelihood", "log_density"}.isdisjoint(
        [*run.problem, *run.problem["functions"]]
    )
    count = 1 + (had_data and problem.has_data)
    found, stored = journal.find(numbers[chosen], rows[chosen, :inputs], count)
    places = find_names(run.names, problem.names)
    given = [name in places for name in problem.names]
    jacobian = np.zeros((len(stored), 1 + problem.has_data, len(given)))
    jacobian[:, :count, given] = stored[
        ..., [places[name] for name in problem.names if name in places]
    ]
    parts = chosen[found], rows[chosen[found], inputs : inputs + 2], jacobian
    return StoredGradients(*map(torch.from_numpy, parts))


def joined_gradients(
    problem: Problem, sources: Sequence[Source], device: torch.device, predictions: int
) -> tuple[Tensor, Gradients] | None:
    """The sources' points with gradients. One is zero if today's problem has another value there.

    That is so for the log-likelihood of new data, and if another margin now decides a system.
    """
    points, rows = [], []
    for source in (source for source in sources if len(source.gradient_rows)):
        now = source.weighed(problem, predictions).table[source.gradient_rows, :2]
        holds = torch.isclose(now, source.gradient_values, rtol=1e-6)
        points.append(source.u[source.gradient_rows])
        rows.append(source.gradients * holds[:, : source.gradients.shape[1], None])
    if not points:
        return None
    u, gradients = (torch.cat(parts) for parts in (points, rows))
    chosen = _spread(len(u))
    return u[chosen].to(device), read_gradients(problem, gradients[chosen].to(device), False)


def _spread(count: int) -> list[int]:
    """At most `MOST_REUSED` rows, from all stages of a run."""
    taken = min(count, MOST_REUSED)
    return [row * count // taken for row in range(taken)]
