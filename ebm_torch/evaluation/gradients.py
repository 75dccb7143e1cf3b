"""From a model's gradients in physical units to those that methods work with."""

from __future__ import annotations

import torch
from torch import Tensor

from ebm_torch.evaluation.values import Gradients
from ebm_torch.model.gradients import MOST_ROWS
from ebm_torch.model.problem import Problem


def row_count(problem: Problem, outputs: bool, margins: int = 0, predictions: int = 0) -> int:
    """How many gradients `GradientModel.differentiate` gives for a point."""
    data = predictions or len(getattr(problem.log_likelihood, "observations", ()))
    return 1 + problem.has_data + outputs * (min(margins, MOST_ROWS) + min(data, MOST_ROWS))


def to_standard(problem: Problem, u: Tensor, jacobian: Tensor) -> Tensor:
    """Gradients (n, rows, columns) by x as (n, rows, dim) by u, in the same memory if it fits.

    A gradient that is not finite becomes zero.
    """
    shape = (*jacobian.shape[:2], problem.dim)
    found = jacobian if jacobian.shape == shape else jacobian.new_empty(shape)
    with torch.inference_mode(False), torch.enable_grad():
        u = u.detach().to(torch.float64, copy=True).requires_grad_()
        x = problem.to_physical(u)
    for row in range(shape[1] if len(u) else 0):
        (slope,) = torch.autograd.grad(x, u, jacobian[:, row], retain_graph=True)
        found[:, row] = slope
        found[~slope.isfinite().all(1), row] = 0
    return found


def read_gradients(problem: Problem, rows: Tensor, outputs: bool, margins: int = 0) -> Gradients:
    """Name the rows (n, rows, dim), and give them the signs of the score and margins, in place."""
    first = row_count(problem, False)
    rows[:, 0] *= problem.sign
    rows[:, first : first + min(margins, MOST_ROWS)] *= problem.sign
    # Copies, so that whoever keeps the score's does not keep those of all outputs.
    score, *rest = (rows[:, row].contiguous() for row in range(first))
    return Gradients(score, rest[0] if rest else None, rows[:, first:] if outputs else None)
