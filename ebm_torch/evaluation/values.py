"""From a table of the model's outputs to the values that a method works with."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.evaluation.calls import failed_rows
from ebm_torch.model.problem import Problem

# Of two differences between normal draws, one exceeds the other this much once in 1,600 times.
_NOISE_RATIO = 1000


@dataclass(frozen=True)
class Evaluations:
    """The model's values at n points, on their device. There is never a NaN among them.

    Attributes:
        score: (n,) the quantity times the problem's sign, or a system's combined margin. A failed
            call has +inf under `on_failure="event"` and -inf under `"safe"`.
        log_likelihood: (n,), zero without data and -inf where it could not be computed.
        failed: (n,) which calls failed.
        residuals: (n, observations) whitened misfits of a Gaussian likelihood, zero where unknown.
        margins: (n, m) a system's `problem.excess`, infinite like the score for a failed call.
            Until a call has returned, m is `problem.least_margins`.
    """

    score: Tensor
    log_likelihood: Tensor
    failed: Tensor
    residuals: Tensor | None = None
    margins: Tensor | None = None


def is_noise(stored: float, repeated: float, again: float) -> bool:
    """Whether the model differs from itself enough to explain its difference from a stored call."""
    if math.isnan(repeated) != math.isnan(again):
        return True
    return _NOISE_RATIO * abs(again - repeated) > abs(repeated - stored)


def first_margin(problem: Problem) -> int:
    """The column where margins begin, after the quantity, log-likelihood and residuals."""
    return 2 + (problem.residual_size or 0)


def evaluations(problem: Problem, table: Tensor, policy: str | None = None) -> Evaluations:
    """Read a table. `policy` is what its failed calls mean, and None if it has none."""
    split = first_margin(problem)
    score, log_likelihood = table[:, 0] if problem.sign > 0 else -table[:, 0], table[:, 1]
    residuals = table[:, 2:split].contiguous() if split > 2 else None
    margins = None
    if table.shape[1] > split:
        margins = problem.excess(table[:, split:]).contiguous()
    elif problem.system is not None:
        margins = table.new_zeros(len(table), problem.least_margins)
    if policy is None:
        failed = torch.zeros(len(table), dtype=torch.bool, device=table.device)
        return Evaluations(score, log_likelihood, failed, residuals, margins)
    failed, unweighted = failed_rows(table), ~(log_likelihood < math.inf)
    failed_score = math.inf if policy == "event" else -math.inf
    return Evaluations(
        score.masked_fill(failed, failed_score),
        log_likelihood.masked_fill(unweighted, -math.inf),
        failed,
        None if residuals is None else residuals.masked_fill(unweighted[:, None], 0),
        None if margins is None else margins.masked_fill(failed[:, None], failed_score),
    )
