"""What `reuse=` takes: run folders, tables and arrays. Nothing here writes to them."""

from __future__ import annotations

import math
import os
import re
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ebm_torch.evaluation.calls import failed_rows
from ebm_torch.evaluation.reuse.gradients import stored_gradients
from ebm_torch.evaluation.reuse.source import Source
from ebm_torch.evaluation.run_folder.journal import JournalReader
from ebm_torch.evaluation.run_folder.manifest import Manifest, open_run
from ebm_torch.evaluation.run_folder.stored_calls import StoredCalls
from ebm_torch.model.data.columns import find_names, read_columns
from ebm_torch.model.data.csv_text import bare
from ebm_torch.model.data.likelihood import ForwardLikelihood, GaussianLikelihood
from ebm_torch.model.problem import Problem

_OUTPUTS = ("quantity", "log_likelihood", "prediction")
_FORMS = (
    "a run folder, a table such as a CSV file, a pair of arrays (x, quantity), or a list of these"
)


def names_any(reuse: Any) -> bool:
    return reuse is not None and not (isinstance(reuse, list | tuple) and len(reuse) == 0)


def read_sources(problem: Problem, reuse: Any, run_dir: Any = None) -> list[Source]:
    """Read everything that `reuse` names, and say what cannot be used."""
    listed = isinstance(reuse, list | tuple) and not _is_pair(reuse, problem)
    items = [] if reuse is None else list(reuse) if listed else [reuse]
    sources = [
        _read(problem, item, f"reuse[{index}]" if listed else "reuse", run_dir)
        for index, item in enumerate(items)
    ]
    if empty := ", ".join(source.label for source in sources if len(source.u) == 0):
        message = (
            f"nothing in {empty} can be reused: no call there both succeeded and lies within the "
            "support of these inputs, with the same constants"
        )
        if not any(len(source.u) for source in sources):
            raise ValueError(message)
        warnings.warn(message, stacklevel=2)
    return [source for source in sources if len(source.u)]


def from_journal(
    problem: Problem, label: str, folder: Path, run: Manifest, journal: JournalReader
) -> Source:
    """A run's calls, with the likelihood of today's observations wherever that can be had."""
    rows, inputs = journal.read(slice(None)), len(run.names)
    good = ~failed_rows(torch.from_numpy(rows[:, inputs:])).numpy()
    rows = rows[good]
    x, table = _inputs(problem, run.names, rows[:, :inputs]), rows[:, inputs:]
    predictions, margins = run.widths(journal)
    quantity = table[:, -margins:] if margins else table[:, :1]
    if len(x) == 0:
        quantity = np.empty((0, problem.least_margins or 1))
    stored, data = table[:, 1 : run.outputs], problem.log_likelihood
    gradients = stored_gradients(problem, folder, run, journal.numbers[good], rows)
    source = partial(Source.of, problem, label, x, quantity, gradients=gradients)
    if predictions:
        return source(_if_usable(problem, table[:, run.outputs : run.outputs + predictions]))
    if problem.has_predictions:
        return source(_if_usable(problem, _gaussian_predictions(run, stored)))
    if not isinstance(data, GaussianLikelihood):
        return source(stored if "log_likelihood" in run.problem["functions"] else None)
    same = {key: run.problem.get(key) == digest for key, digest in data.describe().items()}
    if run.outputs - 2 != problem.residual_size:
        return source(stored if all(same.values()) else None)
    if all(same.values()):
        return source(stored)
    if run.data is None:  # format 1, which kept only a digest of the observations
        return source(_known(stored), shifted=True) if same["noise"] else source(None)
    return source(_if_usable(problem, _gaussian_predictions(run, stored)))


def _known(stored: np.ndarray) -> np.ndarray:
    """An infinite prediction has left no residual."""
    return np.where(np.isfinite(stored[:, :1]), stored, math.nan)


def _gaussian_predictions(run: Manifest, stored: np.ndarray) -> np.ndarray | None:
    """The predictions behind a run's residuals, if it kept its observations."""
    if run.data is None:
        return None
    residuals = torch.from_numpy(_known(stored)[:, 1:])
    return GaussianLikelihood(None, **run.data).predictions(residuals).numpy()


def _if_usable(problem: Problem, predictions: np.ndarray | None) -> np.ndarray | None:
    """`_likelihood` of an earlier run's predictions, unless today's data cannot take them."""
    data = problem.log_likelihood
    if predictions is None or not isinstance(data, ForwardLikelihood):
        return None
    if isinstance(data, GaussianLikelihood) and len(data.observations) != predictions.shape[1]:
        return None
    return _likelihood(problem, predictions)


def _read(problem: Problem, item: Any, label: str, run_dir: Any) -> Source:
    if not isinstance(item, str | os.PathLike):
        try:
            return _from_arrays(problem, label, item)
        except ValueError as error:
            raise ValueError(f"{label}: {error}") from None
    path, label = Path(item).expanduser(), os.fspath(item)
    if not path.exists():
        raise FileNotFoundError(f"reuse: there is no run folder or file {label}")
    if run_dir is not None and Path(run_dir).expanduser().resolve() == path.resolve():
        raise ValueError(f"reuse and run_dir are both {label}: give the new run its own folder")
    if path.is_dir():
        read = partial(from_journal, problem, label, path, *open_run(path))
    else:
        header, values = read_columns(path, problem.random_names[0], partial(_used, problem))
        read = partial(_from_columns, problem, label, header, values)
    try:
        return read()
    except ValueError as error:
        raise ValueError(f"reuse: {label}: {error}") from None


def _is_pair(item: Sequence[Any], problem: Problem) -> bool:
    """Whether this is (x, quantity), perhaps with a likelihood, and not a list of sources."""
    if len(item) not in (2, 3) or isinstance(item[0], str | os.PathLike | StoredCalls):
        return False
    try:
        shape = np.shape(item[0])
    except (ValueError, TypeError, RuntimeError):
        return False
    if len(shape) == 2 and np.ndim(item[1]) == 1:
        return True
    return len(shape) in (1, 2) and (shape[1:] or (1,)) == (len(problem.names),)


def _from_arrays(problem: Problem, label: str, item: Any) -> Source:
    if isinstance(item, StoredCalls):
        good = np.isin(np.arange(len(item)), list(item.failures), invert=True)
        x = _inputs(problem, item.names, item.x[good])
        known = item.log_likelihood.any() and not problem.residual_size
        likelihood = (
            item.log_likelihood[good, None] if known and not problem.has_predictions else None
        )
        if item.predictions is not None:
            likelihood = _if_usable(problem, item.predictions[good])
        return Source.of(problem, label, x, _matrix(item.quantity[good]), likelihood)
    if hasattr(item, "keys"):  # a dict of columns, a data frame or an .npz file
        keys = list(item.keys())
        if "x" in keys and "x" not in problem.names and "quantity" in keys:
            item = [item[key] for key in ("x", *_OUTPUTS) if key in keys]
        else:
            keys = [keys[place] for place in _used(problem, list(map(str, keys)))]
            columns = _same_length([_matrix(item[key]) for key in keys])
            header = [
                f"{key}[{j}]" if column.shape[1] > 1 else str(key)
                for key, column in zip(keys, columns, strict=True)
                for j in range(column.shape[1])
            ]
            return _from_columns(problem, label, header, np.hstack(columns))
    if not (isinstance(item, list | tuple) and len(item) in (2, 3)):
        raise TypeError(f"{label} must be {_FORMS}, got {item!r:.80}")
    x, quantity, *data = _same_length([_matrix(part) for part in item])
    if hasattr(item[0], "columns") and all(isinstance(name, str) for name in item[0].columns):
        x = _inputs(problem, list(item[0].columns), x)
    if x.shape[1] != len(problem.names):
        raise ValueError(f"x has {x.shape[1]} columns, but there are {len(problem.names)} inputs")
    return Source.of(problem, label, x, quantity, _likelihood(problem, data[0]) if data else None)


def _from_columns(problem: Problem, label: str, header: list[str], values: np.ndarray) -> Source:
    x, quantity = _inputs(problem, header, values), values[:, _output(header, "quantity")]
    predicts = isinstance(problem.log_likelihood, ForwardLikelihood)
    data = _output(header, "prediction" if predicts else "log_likelihood")
    likelihood = _likelihood(problem, values[:, data]) if data else None
    return Source.of(problem, label, x, quantity, likelihood)


def _used(problem: Problem, header: Sequence[str]) -> list[int]:
    """The positions of the inputs and outputs among other columns."""
    if not _output(header, "quantity"):
        raise _no_column("quantity", header)
    outputs = [place for name in _OUTPUTS for place in _output(header, name)]
    return sorted({*find_names(header, problem.names).values(), *outputs})


def _output(header: Sequence[str], name: str) -> list[int]:
    """The position of the column `name`, or those of name[0], name[1] and so on."""
    if whole := find_names(header, [name]):
        return [whole[name]]
    count = sum(bool(re.fullmatch(rf"{name}\[\d+\]", bare(cell))) for cell in header)
    parts = [f"{name}[{j}]" for j in range(count)]
    found = find_names(header, parts)
    if missing := [part for part in parts if part not in found]:
        raise _no_column(missing[0], header)
    return [found[part] for part in parts]


def _inputs(problem: Problem, header: Sequence[str], values: np.ndarray) -> np.ndarray:
    """The problem's inputs in its order. A constant needs no column."""
    found = find_names(header, problem.names)
    if missing := [name for name in problem.prior.drawn_names if name not in found]:
        raise _no_column(missing[0], header)
    median = problem.to_physical(torch.zeros(1, problem.dim, dtype=torch.float64)).numpy()
    x = median.repeat(len(values), axis=0)
    given = [name in found for name in problem.names]
    x[:, given] = values[:, [found[name] for name in problem.names if name in found]]
    return x


def _likelihood(problem: Problem, values: np.ndarray) -> np.ndarray:
    """The log-likelihood and residuals, from predictions if the problem has observations."""
    if problem.has_predictions:  # `Source.weighed` fills in the log-likelihood
        return np.column_stack([np.full(len(values), math.nan), values])
    data = problem.log_likelihood
    gaussian = isinstance(data, GaussianLikelihood)
    width = len(data.observations) if isinstance(data, GaussianLikelihood) else 1
    if problem.has_data and values.shape[1] != width:
        kind = "a prediction of each observation" if gaussian else "the log-likelihood"
        raise ValueError(f"expected {width} columns with {kind}, got {values.shape[1]}")
    if not isinstance(data, GaussianLikelihood):
        return values
    log_likelihood, residuals = data.compare(torch.from_numpy(values))
    return torch.column_stack([log_likelihood, residuals[:, : problem.residual_size or 0]]).numpy()


def _matrix(values: Any) -> np.ndarray:
    values = values.numpy(force=True) if isinstance(values, torch.Tensor) else values
    array = np.ma.filled(np.ma.array(values, dtype=np.float64, copy=True, order="C"), np.nan)
    if array.ndim not in (1, 2):
        raise ValueError(f"expected a row for each call, got an array of shape {array.shape}")
    return array if array.ndim == 2 else array[:, None]


def _same_length(arrays: list[np.ndarray]) -> list[np.ndarray]:
    if len(lengths := sorted(set(map(len, arrays)))) > 1:
        raise ValueError(f"the arrays need a row for each call, but their lengths are {lengths}")
    return arrays


def _no_column(name: str, header: Sequence[str]) -> ValueError:
    return ValueError(f"there is no column {name!r} among {', '.join(map(repr, header)):.400}")
