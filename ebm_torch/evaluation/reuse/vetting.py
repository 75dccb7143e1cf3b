"""Repeating a few earlier calls, so that those of another model cannot mislead a run."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ebm_torch.errors import CodedWarning
from ebm_torch.evaluation.repeats import agreement, difference, rows_to_repeat
from ebm_torch.evaluation.reuse.source import Source
from ebm_torch.evaluation.values import Calls, first_margin, read_table
from ebm_torch.model.data.likelihood import ForwardLikelihood, GaussianLikelihood
from ebm_torch.model.problem import Problem

_CHECKS = 3  # for a source; fewer if many sources would take more than this share of the budget:
_CHECK_SHARE = 0.05
_FARTHEST = 8.0  # standard deviations; a model need not work beyond, if the inputs have changed

# Makes counted calls, and gives their table and how many of its columns are predictions.
Call = Callable[[Tensor], tuple[Tensor, int]]


def joined(
    problem: Problem, sources: Sequence[Source], device: torch.device, predictions: int = 0
) -> Calls | None:
    """The sources' calls at distinct points. They follow no known distribution."""
    sources = [source.weighed(problem, predictions) for source in sources if len(source.u)]
    if not sources:
        return None
    u, table = (torch.cat([getattr(one, name) for one in sources]) for name in ("u", "table"))
    known = ~table[:, 1].isnan()
    order = (~known).byte().argsort(stable=True)  # of two calls at a point, keep the fuller
    rows = order[np.unique(u[order].numpy(), axis=0, return_index=True)[1]].sort().values
    table[~known, 1 : first_margin(problem)] = 0  # but unknown predictions stay NaN
    calls = read_table(problem, u[rows].to(device), table[rows].to(device), None, predictions)
    return replace(calls, unmeasured=~known[rows].to(device))


def vetted(
    problem: Problem, sources: Sequence[Source], budget: int, call: Call
) -> tuple[list[Source], list[str]]:
    """The sources without what the model contradicts, and warnings for the result.

    Raises:
        ValueError: If a source's quantity is not this model's.
    """
    if 3 * len(sources) > budget:
        raise ValueError(
            f"reuse names {len(sources)} sources, and checking them would take much of the budget "
            f"of {budget} calls: join them into one, or raise it"
        )
    each = max(1, min(_CHECKS, max(4, int(_CHECK_SHARE * budget)) // len(sources)))
    chosen = [_rows_to_repeat(source)[:each] for source in sources]
    u = torch.cat([source.u[rows] for source, rows in zip(sources, chosen, strict=True)])
    table, predictions = call(u)
    parts = zip(sources, chosen, table.split(list(map(len, chosen))), strict=True)
    checked = [_check(problem, *part, predictions, call) for part in parts]
    return [source for source, _ in checked], [warning for _, warning in checked if warning]


def _rows_to_repeat(source: Source) -> list[int]:
    distance = source.u.abs().amax(1)
    near = (distance <= max(_FARTHEST, float(distance.min()))).nonzero()[:, 0]
    return near[rows_to_repeat(source.table[near].numpy())].tolist()


def _check(
    problem: Problem, source: Source, rows: list[int], now: Tensor, predictions: int, call: Call
) -> tuple[Source, str | None]:
    other_width = predictions and source.predictions not in (0, predictions)
    source = source.weighed(problem, predictions or source.predictions)
    split, label = first_margin(problem, source.predictions), source.label
    if now[:, 0].isnan().all() and now.shape[1] == first_margin(problem):  # no call has returned
        now = now[:, :1].expand(-1, source.table.shape[1])
    if now.shape[1] != source.table.shape[1]:
        counts = f"{source.table.shape[1] - split} margins, not {now.shape[1] - split}"
        raise ValueError(f"reuse: the calls in {label} are from another model, with {counts}")
    if source.shifted:
        source = _realigned(problem, source, rows, now)
    table, new, margins = source.table.numpy(), now.numpy(), now.shape[1] - split
    then = table[rows]
    # A file's own rounding may be half of its last digit.
    rounded = np.clip(then, new - source.step.numpy() / 2, new + source.step.numpy() / 2)
    agrees = agreement(then, rounded, table, source.slack)
    agrees[np.isnan(then[:, 1]), 1:split] = True
    agrees[:, 1] |= split > 2  # it follows from the residuals or predictions

    def call_again(row: int) -> np.ndarray:
        again = call(source.u[[rows[row]]])[0][0].numpy()
        return again if again.shape == new[row].shape else new[row]  # still none has returned

    if found := difference(then, new, agrees, table, margins, call_again):
        row, column = found
        if column is None:
            warnings.warn(
                f"the model gives other values each time at the same point, so it could not be "
                f"checked that the calls in {label} are from this model. They are reused.",
                stacklevel=2,
            )
        elif 0 < column < split:
            return _without_likelihood(problem, source)
        else:
            x = problem.to_physical(source.u[[rows[row]]])[0].tolist()
            where = ", ".join(map("{}={:.6g}".format, problem.names, x))
            name = f"the quantity[{column - split}]" if margins else "the quantity"
            raise ValueError(
                f"reuse: the calls in {label} are from another model, or in other units: at "
                f"{where:.300} {name} was {then[row, column]:.8g} and is now {new[row, column]:.8g}"
            )
    return _without_likelihood(problem, source) if other_width else (source, None)


def _realigned(problem: Problem, source: Source, rows: list[int], now: Tensor) -> Source:
    """One call shows by how much new observations have moved all residuals."""
    assert isinstance(problem.log_likelihood, GaussianLikelihood)
    table, residuals = source.table.clone(), slice(2, first_margin(problem))
    table[:, residuals] += now[-1, residuals] - table[rows[-1], residuals]
    table[:, 1] = problem.log_likelihood.log_density(table[:, residuals])
    return replace(source, table=table, shifted=False)


def _without_likelihood(problem: Problem, source: Source) -> tuple[Source, str | None]:
    table = source.table.clone()
    table[:, 1 : first_margin(problem, source.predictions)] = math.nan
    outcome = "so only their quantity was reused"
    warning = None
    if isinstance(problem.log_likelihood, ForwardLikelihood):
        warning = CodedWarning(
            f"The calls in {source.label} are from another forward model, {outcome}. If the "
            "forward model was not meant to change, find out why it has.",
            "other_forward_model",
        )
    else:  # such a function holds its observations, which may well be new
        warnings.warn(
            f"the calls in {source.label} have another log-likelihood, {outcome}", stacklevel=2
        )
    return replace(source, table=table), warning
