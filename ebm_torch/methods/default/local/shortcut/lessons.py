"""What a network is taught of the calls under a blurred likelihood."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.methods.default.local.blur import thickness
from ebm_torch.methods.default.route import Context
from ebm_torch.model.data.likelihood import GaussianLikelihood
from ebm_torch.sampling.langevin import Sloped

_MOST_KEPT = 2**26  # gradients' entries, at two bytes each


@dataclass(frozen=True)
class Lessons:
    """Calls with their gradients.

    Attributes:
        calls: (n,) their rows in the ledger.
        values: (n, k + 2) the score, k distances from the sheet, and the likelihood's log scale.
        slopes: (n, k + 1, d) the gradients of all but the last.
        steepness: (n,) the score's spread within the blur, over the blur.
    """

    calls: Tensor
    values: Tensor
    slopes: Tensor
    steepness: Tensor

    @classmethod
    def latest(cls, context: Context, blur: float, found: Sloped) -> "Lessons":
        """Of the ledger's latest calls, which gave `found`."""
        data, dim = context.problem.log_likelihood, found.u.shape[1]
        assert isinstance(data, GaussianLikelihood)
        assert found.residuals is not None and found.by_residuals is not None
        assert found.spread is not None
        width = thickness(context, blur)
        log_scale = found.log_likelihood - data.log_density(found.residuals)
        values = torch.column_stack([found.score, width * found.residuals, log_scale])
        slopes = torch.cat([found.by_score, width * found.by_residuals], 1).unflatten(1, (-1, dim))
        calls = len(context.ledger) + torch.arange(-len(found), 0, device=context.device)
        slopes = slopes.bfloat16()
        usable = values.isfinite().all(1) & slopes.isfinite().all(2).all(1)
        return cls(calls[usable], values[usable], slopes[usable], found.spread[usable] / blur)

    @classmethod
    def together(cls, parts: "list[Lessons]") -> "Lessons":
        """The parts as one, evenly thinned if they are too large to keep."""
        every = sum(part.slopes.numel() for part in parts) // _MOST_KEPT + 1
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(*(torch.cat(column)[::every].clone() for column in columns))
