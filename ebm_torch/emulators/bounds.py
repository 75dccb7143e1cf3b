"""Tells the model's exact values from those that only bound it: ties, clips, flags and failures."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

LARGEST = 1e100  # its square is still a number
_FAR = 100  # times the range of the others: a value beyond such a gap is a flag


class Readings(NamedTuple):
    """What n calls say of k smooth latent outputs, each a rising function of the model's value.

    Attributes:
        x: (n, k) finite values.
        side: (n, k) 0 where the latent output is that of x, 1 or −1 where it is at least or at
            most that, and NaN where nothing is known.
        flagged: (n, k) the bounds that come from a flag, an infinity or a failed call.
    """

    x: Tensor
    side: Tensor
    flagged: Tensor

    @classmethod
    def exact(cls, x: Tensor) -> "Readings":
        return cls(x, torch.zeros_like(x), torch.zeros_like(x, dtype=torch.bool))

    def take(self, index: object) -> "Readings":
        return Readings(*(table[index] for table in self))  # type: ignore[index]

    def without(self, entries: Tensor) -> "Readings":
        return self._replace(side=self.side.masked_fill(entries, math.nan))


def read(x: Tensor, has_threshold: bool) -> Readings:
    """Sorts values (n, k) into exact ones and bounds. NaN is unknown.

    Args:
        has_threshold: Whether 0 is a threshold. A flag then says only on which side it lies.
    """
    high, low = _is_flag(x), _is_flag(-x)
    flagged, unknown = high | low, x.isnan()
    plain = ~flagged & ~unknown
    least = x.masked_fill(~plain, math.inf).amin(0).nan_to_num(posinf=0.0)
    most = x.masked_fill(~plain, -math.inf).amax(0).nan_to_num(neginf=0.0)
    at_ends = [plain & (x == end) for end in (least, most)]
    floor, cap = (tied & (tied.sum(0) > 1) for tied in at_ends)
    if has_threshold:  # a single value exactly there is no accident either
        cap |= at_ends[1] & (x == 0)
    side = (high | cap).to(x) - (low | floor).to(x)
    bound = torch.where(high, most, least)
    if has_threshold:
        bound = bound.masked_fill(torch.where(high, x >= 0, x < 0), 0.0)

    # With no value between the ends, as of a yes or no, the ends themselves are fitted.
    labels = ~(plain & ~floor & ~cap).any(0)
    least, most = least.clamp(max=0), most.clamp(min=0)
    gap = torch.where(most > least, most - least, 1.0)
    bound = bound.where(~labels, torch.where(high, most + gap, least - gap))
    side = side.masked_fill(labels, 0.0).masked_fill(unknown, math.nan)
    return Readings(x.where(plain, bound), side, flagged)


def edge(readings: Readings) -> Tensor:
    """(k,): where the event begins. If exact values tie at 0, that is halfway to the next below."""
    x, exact = readings.x, readings.side == 0
    below = x.masked_fill(x >= 0, -math.inf).amax(0).nan_to_num(neginf=-1.0)
    return torch.where(((x == 0) & exact).sum(0) > 1, below / 2, 0.0)


def distinct(x: Tensor, counted: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's distinct values in order, padded with inf, and how many it has."""
    ordered = x.masked_fill(~counted, math.inf).sort(0).values
    ordered[1:] = ordered[1:].masked_fill(ordered[1:] == ordered[:-1], math.inf)
    return ordered.sort(0).values, ordered.isfinite().sum(0)


def _is_flag(x: Tensor) -> Tensor:
    """Values that stand for +inf: huge ones, and all above a wide gap in the upper half."""
    values, count = distinct(x, x.abs() <= LARGEST)
    reach = values[:-1] - values.gather(0, count[None] // 4)
    rank = torch.arange(1, len(x), device=x.device)[:, None]
    wide = (values.diff(dim=0) > _FAR * reach) & (reach > 0) & (2 * rank >= count)
    first = torch.cat([values[1:].masked_fill(~wide, math.inf), x.new_full(x[:1].shape, math.inf)])
    return (x >= first.amin(0)) | (x > LARGEST)
