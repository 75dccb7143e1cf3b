"""Earlier calls, restated for today's problem."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ebm_torch.evaluation.gradients import to_standard
from ebm_torch.evaluation.values import first_margin
from ebm_torch.model.problem import Problem

# Shares of an output's spread. A smaller difference is another machine's arithmetic or a solver's
# tolerance, and no rounding in a file excuses a larger one.
LEAST_SLACK, MOST_SLACK = 1e-3, 0.1
_ROUNDING_REACH = 3  # a rounded input moves an output by about 0.3 steps, so this is ten times that
_MOST_DIGITS = 8


class StoredGradients(NamedTuple):
    """Those of some calls, in physical units."""

    rows: Tensor  # (n,) which calls
    values: Tensor  # (n, 2) the quantity and the log-likelihood that they are the gradients of
    jacobian: Tensor  # (n, 1 or 2, inputs)


@dataclass(frozen=True, eq=False)
class Source:
    """The usable calls from one folder, file or set of arrays.

    Attributes:
        label: What to call it in a message.
        u: (n, dim) the points.
        table: The outputs, as the evaluator keeps them; the log-likelihood is NaN if unknown.
        slack: The share of its spread by which an output may differ when a call is repeated.
        step: The last digit's place in each column of the table.
        shifted: Whether the residuals are from other observations, so off by an unknown constant.
        predictions: How many columns of them the table has, for a `Likelihood`.
        gradient_rows, gradient_values, gradients: As in `StoredGradients`, but by u.
    """

    label: str
    u: Tensor
    table: Tensor
    slack: float
    step: Tensor
    shifted: bool = False
    predictions: int = 0
    gradient_rows: Tensor = field(default_factory=partial(torch.empty, 0))
    gradient_values: Tensor = field(default_factory=partial(torch.empty, 0))
    gradients: Tensor = field(default_factory=partial(torch.empty, 0))

    @classmethod
    def of(
        cls,
        problem: Problem,
        label: str,
        x: np.ndarray,
        quantity: np.ndarray,
        likelihood: np.ndarray | None,
        shifted: bool = False,
        gradients: StoredGradients | None = None,
    ) -> Source:
        """Drop the calls that failed or lie outside the inputs' support.

        Args:
            quantity: (n, margins), with one column if there is no system.
            likelihood: The log-likelihood, then the residuals or predictions if there are any.
        """
        width = likelihood.shape[1] - 1 if problem.has_predictions and likelihood is not None else 0
        split, system = first_margin(problem, width), problem.system is not None
        if (system or quantity.shape[1] > 1) and (why := problem.margins_misfit(quantity.shape[1])):
            raise ValueError(f"the quantity has {quantity.shape[1]} columns: {why}")
        values = torch.from_numpy(quantity)
        table = values.new_zeros(len(x), split + system * values.shape[1])
        table[:, 0] = problem.sign * problem.score(values) if system else values[:, 0]
        if system:
            table[:, split:] = values
        if problem.has_data:
            table[:, 1:split] = math.nan if likelihood is None else torch.from_numpy(likelihood)
            table[table[:, 1] == math.inf, 1] = math.nan
        u = problem.to_standard(torch.from_numpy(x))
        kept = ~(u.isnan().any(1) | table[:, 0].isnan())

        discrete = dict(zip(problem.random_names, problem.prior.discrete, strict=True))
        rounded = x[kept.numpy()][:, [not discrete.get(name, True) for name in problem.names]]
        spread = rounded.std(0) if len(rounded) else np.zeros(rounded.shape[1])
        coarseness = (last_digit(rounded)[spread > 0] / spread[spread > 0]).max(initial=0)
        slack = min(LEAST_SLACK + _ROUNDING_REACH * float(coarseness), MOST_SLACK)
        step = torch.from_numpy(last_digit(table[kept].numpy()))
        source = cls(label, u[kept], table[kept], slack, step, shifted, width)
        if gradients is None:
            return source
        rows, values, jacobian = (part[kept[gradients.rows]] for part in gradients)
        return replace(
            source,
            gradient_rows=kept.cumsum(0)[rows] - 1,
            gradient_values=values,
            gradients=to_standard(problem, u[rows], jacobian),
        )

    def weighed(self, problem: Problem, predictions: int) -> Source:
        """With today's density of its predictions, if it has as many as the model; else none.

        This waits for a call to show that number, since the density may take no other.
        """
        if not problem.has_predictions:
            return self
        split = first_margin(problem, self.predictions)
        predicted, step = self.table[:, 2:split], self.step
        if predictions != self.predictions:
            predicted = self.table.new_full((len(self.u), predictions), math.nan)
            step = torch.cat([step[:2], step.new_zeros(predictions), step[split:]])
        table = torch.cat([self.table[:, :2], predicted, self.table[:, split:]], 1)
        if predictions:
            table[:, 1] = problem.log_density(predicted)
            table[table[:, 1] == math.inf, 1] = math.nan
        return replace(self, table=table, step=step, predictions=predictions)


def last_digit(values: np.ndarray) -> np.ndarray:
    """The unit to which each column seems to be rounded, or zero."""
    size = np.nan_to_num(np.abs(values[:200]), posinf=0)
    decade = 10.0 ** np.floor(np.log10(np.where(size > 1e-300, size, 1e-300)))
    step = np.zeros(values.shape[1])
    for digits in range(_MOST_DIGITS, 0, -1):
        scaled = size / decade * 10.0 ** (digits - 1)
        whole = (np.abs(scaled - scaled.round()) < 1e-6).all(0)
        step[whole] = decade.max(0, initial=0)[whole] * 10.0 ** (1 - digits)
    return step
