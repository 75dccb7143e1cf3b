"""Counted model calls: the only way a method reaches the user's model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True)
class Evaluations:
    score: Tensor
    log_likelihood: Tensor
    failed: Tensor
    residuals: Tensor | None = None


class ModelFailure(RuntimeError):
    """A model call failed."""


class Evaluator:
    def __init__(self, problem: Any, budget: int, *, on_failure: str = "raise", **_: Any) -> None:
        self.problem, self.budget, self.on_failure = problem, budget, on_failure
        self.stages = (budget,)
        self.stage_budget = budget
        self.calls = self.failed_calls = self.unweighted_calls = 0

    @property
    def remaining(self) -> int:
        return self.stage_budget - self.calls

    def __enter__(self) -> Evaluator:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def __call__(self, u: Tensor) -> Evaluations:
        if len(u) > self.remaining:
            raise RuntimeError("budget exceeded")
        quantity, log_likelihood, residuals = self.problem.model(self.problem.to_physical(u))
        self.calls += len(u)
        failed = quantity.isnan() | log_likelihood.isnan()
        score = self.problem.sign * quantity
        if failed.any():
            if self.on_failure == "raise":
                raise ModelFailure("the model returned NaN")
            self.failed_calls += int(failed.sum())
            score = score.masked_fill(failed, torch.inf if self.on_failure == "event" else -torch.inf)
            log_likelihood = log_likelihood.masked_fill(log_likelihood.isnan(), -torch.inf)
        return Evaluations(score, log_likelihood, failed, residuals)
