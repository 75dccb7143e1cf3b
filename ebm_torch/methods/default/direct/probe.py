"""Finds the failure mode behind one event point, with a few model calls.

With many inputs one point says little: its weight is mostly noise, and so is its direction. The
model's slope there shows which way the mode faces, and a line of points in that direction shows
where it begins.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.methods.default.direct.search import Search
from ebm_torch.methods.default.route import Context
from ebm_torch.sampling.moves import log_prior

_DIFFERENCE = 0.05
_LINE = (-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0)  # distances beyond the reliability index
_GROUPED_FROM = 12  # inputs


@dataclass(frozen=True)
class Mode:
    """Where a mode's mass begins, and a rough guess at its probability times the evidence."""

    centre: Tensor
    log_mass: float


def most_calls(dim: int) -> int:
    """What one probe can cost."""
    return dim + math.isqrt(dim) + len(_LINE)


def log_peak(search: Search) -> float:
    """The log density at the centre of a Gaussian with the covariance of the bulk's frame."""
    frame, dim = search.bulk.frame, search.dim
    return -0.5 * dim * math.log(2 * math.pi) - (float(frame.log_volume) if frame else 0.0)


def probe(context: Context, search: Search, row: int, log_total: float) -> Mode | None:
    """The mode behind an archived point, or None if the model is flat there.

    Args:
        log_total: The log of the sum of the archive's weights in the event.
    """
    assert search.bias is not None
    lead, frame, level = search.archive.u[row], search.bulk.frame, context.problem.level
    axes = torch.ones_like(lead).diag() if frame is None else frame.root
    slope, to_peak = _slopes(context, search, row, axes)
    if not slope.any():
        return None
    direction = torch.nn.functional.normalize(slope / slope.abs().max(), dim=0)
    origin = lead + (to_peak - (to_peak @ direction) * direction) @ axes
    distance = max(search.bias.level, -_LINE[0]) + lead.new_tensor(_LINE)
    line = lead + (to_peak + distance[:, None] * direction) @ axes
    found = context.ledger(line)
    log_target = log_prior(line) + search.bulk.power * found.log_likelihood
    inside = (found.score >= level) & log_target.isfinite()
    if not inside.any():  # it begins farther out; noting it keeps other points from leading here
        return Mode(origin, -math.inf)

    # The mass beyond a plane, from the density at its nearest point and Mills's ratio.
    log_mass = log_target - log_peak(search) - (1 + 2.5 * distance).log()
    # A convex region begins at a tip that holds little of it. A plane there would hold more than
    # the whole event, so the mode is placed where it no longer does.
    plausible = inside & (log_mass <= log_total)
    first = int(plausible.nonzero()[0] if plausible.any() else inside.nonzero()[-1])
    before = max(first - 1, 0)
    if inside[before]:
        back = (log_total - log_mass[first]) / (log_mass[before] - log_mass[first])
    else:
        back = (found.score[first] - level) / (found.score[first] - found.score[before])
    back = back.nan_to_num(nan=0.0).clamp(0, 1) * log_target[before].isfinite()
    centre, log_mass = (
        values[first].lerp(values[before].nan_to_num(), back) for values in (line, log_mass)
    )
    return Mode(centre, float(log_mass))


def _slopes(context: Context, search: Search, row: int, axes: Tensor) -> tuple[Tensor, Tensor]:
    """Along each axis: the score's change, and one Newton step toward the peak of the bulk."""
    archive, ledger = search.archive, context.ledger
    lead, dim = archive.u[row], len(axes)

    def change(score: Tensor) -> Tensor:
        return (score - archive.score[row]).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)

    if context.problem.has_data:
        nearby = lead + _DIFFERENCE * axes
        found = ledger(nearby)
        rise = log_prior(nearby) - archive.log_prior[row] + _DIFFERENCE**2 / 2
        rise = rise + search.bulk.power * (found.log_likelihood - archive.log_likelihood[row])
        return change(found.score), (rise / _DIFFERENCE).nan_to_num(nan=0.0, neginf=0.0)

    # One way to fail often involves few of the inputs, so they are first tried in groups.
    index = torch.arange(dim, device=lead.device)
    slope, matters = torch.zeros_like(lead), index >= 0
    if dim >= _GROUPED_FROM:
        group = index * math.isqrt(dim) // dim
        uneven = _DIFFERENCE * (1 + (index / dim).to(lead))  # so that opposite slopes do not cancel
        steps = torch.nn.functional.one_hot(group).T * uneven
        matters = (change(ledger(lead + steps).score) != 0)[group]
    if matters.any():
        slope[matters] = change(ledger(lead + _DIFFERENCE * axes[matters]).score)
    return slope, -lead
