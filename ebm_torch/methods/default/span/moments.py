"""The directions along which a model's gradients lie.

They are the leading eigenvectors of the mean of g gᵀ: an active subspace (Constantine, 2015) for
the quantity, and a likelihood-informed one (Zahm and others, 2022) for the data.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ebm_torch.evaluation.values import Calls, Gradients
from ebm_torch.sampling.hamiltonian import principal_axes

# Of a squared gradient may lie outside. That is noise of at most 0.14 in the reliability index.
_LEFT_OUT = 0.02
_NEGLIGIBLE = 0.01  # of what may lie outside; a direction that holds less is not worth an axis
_STEEPEST = 1e3  # for the data; beside a steeper gradient the others would be lost in rounding
_KEPT = 128  # directions that are remembered: more than a span may have, to tell when it is full


@dataclass(frozen=True)
class Moments:
    """Σ g gᵀ over `calls` calls, as `rows`ᵀ `rows`, with orthogonal rows, the longest first."""

    rows: Tensor
    calls: int

    def added(self, gradients: Tensor) -> "Moments":
        """With the `scaled` gradients of further calls."""
        strength, axes = principal_axes(torch.cat([self.rows, gradients.flatten(0, 1)]))
        rows = (axes[:, -_KEPT:] * strength[-_KEPT:].clamp(min=0).sqrt()).T.flip(0)
        return Moments(rows, self.calls + len(gradients))

    def axes(self) -> Tensor:
        """(d, r) the directions that are not negligible."""
        strong = self.rows.square().sum(1) > _NEGLIGIBLE * self.calls
        return normalize(self.rows[strong], dim=1).T


def scaled(calls: Calls, gradients: Gradients, best: Tensor) -> Tensor:
    """(n, k, d) each call's gradients, in units in which a squared length of 1 may be left out.

    Only the direction of a margin's or a prediction's gradient counts, so its units do not matter.
    The log-likelihood's counts in nats, at the size that it would have in the posterior.

    Args:
        best: The highest log-likelihood seen.
    """
    blocks = [gradients.score[:, None], gradients.outputs]
    rows = [
        normalize(block, dim=2, eps=1e-300) / (_LEFT_OUT * block.shape[1]) ** 0.5
        for block in blocks
        if block is not None
    ]
    if (gradient := gradients.log_likelihood) is not None:
        misfit = 2 * (best - calls.log_likelihood)
        if calls.residuals is not None:
            misfit = calls.residuals.square().mean(1)
        gradient = gradient / misfit.nan_to_num(1.0).clamp(min=1).sqrt()[:, None]
        rows.append(gradient.renorm(2, 0, _STEEPEST)[:, None])
    return torch.cat(rows, 1)


def left_out(gradients: Tensor, axes: Tensor) -> float:
    """The mean squared length of each call's `scaled` gradients outside the axes' span."""
    outside = gradients.square().sum() - (gradients @ axes).square().sum()
    return float(outside) / len(gradients)
