"""Choosing a fixed number of distinct points, each with a known chance."""

import math

import torch
from torch import Tensor

from ebm_torch.sampling.sums import running_log_sum, running_sum


def log_bar(log_priority: Tensor, size: int) -> float:
    """The log bar at which the chances min(1, priority / bar) add up to `size`."""
    best = log_priority.topk(size)
    others = log_priority.index_fill(0, best.indices, -math.inf).logsumexp(0)
    # If the k best are kept for certain, the rest share size − k. The right k gives the least bar.
    rest = running_log_sum(best.values.flip(0)).logaddexp(others)
    return float((rest - torch.arange(1, size + 1, device=rest.device).to(rest).log()).min())


def pivotal_sample(chance: Tensor, generator: torch.Generator) -> Tensor:
    """Ascending distinct indices, each with its `chance` (≤ 1); these add up to a whole number.

    The chances are laid end to end, and one index is drawn from each unit of length, nearly
    independently (Deville and Tillé, 1998). Systematic sampling uses one offset for all units, so
    along a trend its errors add up; these cancel.
    """
    ends = running_sum(chance.cpu())
    size = round(float(ends[-1]))
    ends = ends * (size / ends[-1])
    starts = torch.arange(size, dtype=ends.dtype, device="cpu")
    uniform = torch.rand(2, size, generator=generator, dtype=ends.dtype, device=chance.device).cpu()
    # The first index of a unit may reach back into the one before, and be taken already.
    first = torch.searchsorted(ends[:-1], starts, right=True)
    inside = (ends[first] - starts).clamp(max=1)
    before = starts - torch.cat([ends.new_zeros(1), ends])[first]
    wants_first = uniform[0] * (1 - before) < inside
    other = torch.searchsorted(ends[:-1], starts + inside + uniform[1] * (1 - inside))
    picks = [-1]
    for one, wanted, another in zip(
        first.tolist(), wants_first.tolist(), other.tolist(), strict=True
    ):
        picks.append(one if wanted and one != picks[-1] else another)
    return torch.tensor(picks[1:], device=chance.device)
