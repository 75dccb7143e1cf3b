"""The table of calls that methods work with, read from the model's raw outputs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ebm_torch.evaluation.calls import failed_rows
from ebm_torch.model.problem import Problem
from ebm_torch.sampling.chains import Chains


@dataclass(frozen=True)
class Calls(Chains):
    """The table of model calls: a row for each point `u`, on its device.

    Only `predictions` can hold a NaN.

    Attributes:
        score: (n,) the quantity times the problem's sign, or a system's combined margin. A failed
            call has +inf under `on_failure="event"` and -inf under `"safe"`.
        log_likelihood: (n,), zero without data and -inf where it could not be computed.
        failed: (n,) which calls failed.
        residuals: (n, observations) whitened misfits of a Gaussian likelihood, zero where unknown.
        margins: (n, m) a system's `problem.excess`, infinite like the score for a failed call.
            Until a call has returned, m is `problem.least_margins`.
        unmeasured: (n,) reused calls that came without their data, whose columns hold zeros.
        predictions: (n, m) what the forward model of a `Likelihood` returned, NaN where unknown.
            Until a call has returned, m is 1.
    """

    failed: Tensor
    residuals: Tensor | None = None
    margins: Tensor | None = None
    unmeasured: Tensor | None = None
    predictions: Tensor | None = None

    @classmethod
    def concatenate(cls, batches: Sequence[Chains]) -> Self:
        """The batches as one, also those from before any call had shown how wide a column is."""
        for name in ("margins", "predictions"):
            columns = [batch.columns.get(name) for batch in batches]
            width = max((column.shape[1] for column in columns if column is not None), default=0)
            batches = [
                batch
                if column is None or column.shape[1] == width
                else replace(batch, **{name: column[:, :1].expand(-1, width)})
                for batch, column in zip(batches, columns, strict=True)
            ]
        return super().concatenate(batches)

    @property
    def has_likelihood(self) -> Tensor:
        return torch.ones_like(self.failed) if self.unmeasured is None else ~self.unmeasured

    def after(self, earlier: Calls | None) -> Calls:
        """`earlier` and then these calls, as one table."""
        if earlier is None or not len(self):
            return self if earlier is None else earlier
        parts = [replace(part, unmeasured=~part.has_likelihood) for part in (earlier, self)]
        return Calls.concatenate(parts)


class Gradients(NamedTuple):
    """Gradients by u at n points. One that is not finite, or from a failed call, is zero.

    Attributes:
        score: (n, d) of `Calls.score`, which for a system is that of its deciding margin.
        log_likelihood: (n, d), or None without data.
        outputs: (n, k, d) if asked for: of `Calls.margins`, and then of the whitened residuals or
            the predictions. Of more than 64 margins, those that at each point are nearest to their
            thresholds; of more than 64 data, an evenly spaced choice.
    """

    score: Tensor
    log_likelihood: Tensor | None = None
    outputs: Tensor | None = None


def first_margin(problem: Problem, predictions: int = 0) -> int:
    """The column where margins begin, after quantity, log-likelihood, residuals or predictions."""
    return 2 + (problem.residual_size or predictions)


def read_table(
    problem: Problem, u: Tensor, table: Tensor, policy: str | None = None, predictions: int = 0
) -> Calls:
    """The calls at `u`.

    Args:
        policy: What failed calls mean, and None if there are none.
        predictions: How many columns of them the table has.
    """
    split = first_margin(problem, predictions)
    score, log_likelihood = problem.sign * table[:, 0], table[:, 1].contiguous()
    residuals = table[:, 2:split].contiguous() if problem.residual_size else None
    predicted = None
    if predictions:
        predicted = table[:, 2:split].contiguous()
    elif problem.has_predictions:
        predicted = table.new_full((len(table), 1), math.nan)
    margins = None
    if table.shape[1] > split:
        margins = problem.excess(table[:, split:]).contiguous()
    elif problem.system is not None:
        margins = table.new_zeros(len(table), problem.least_margins)
    if policy is None:
        failed = torch.zeros(len(table), dtype=torch.bool, device=table.device)
        return Calls(u, score, log_likelihood, failed, residuals, margins, predictions=predicted)
    failed, unweighted = failed_rows(table), ~(log_likelihood < math.inf)
    failed_score = math.inf if policy == "event" else -math.inf
    return Calls(
        u,
        score.masked_fill(failed, failed_score),
        log_likelihood.masked_fill(unweighted, -math.inf),
        failed,
        None if residuals is None else residuals.masked_fill(unweighted[:, None], 0),
        None if margins is None else margins.masked_fill(failed[:, None], failed_score),
        predictions=predicted,
    )
