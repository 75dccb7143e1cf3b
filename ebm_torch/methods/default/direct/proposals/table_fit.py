"""Fits tables to weighted points. What the points do not show is left as the prior."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.proposals.tables import (
    LAST_EDGE,
    TINY,
    Tables,
    cell_mass,
    cell_moment,
    cells_of,
    summed,
)
from ebm_torch.sampling.sums import running_sum, sum_by
from ebm_torch.sampling.weights import effective_count, resample

_GENERAL, _GENERAL_SHARE = 3, 0.1  # parts that cover the gaps, and what is added to each's share
_CUTS = 3  # in one input's table: enough for both tails, or for a few states
_EVIDENCE = 1.5  # in nats, for a cut at a given place; chance passes it one time in twelve
_PSEUDO_POINTS = 1.5  # from a widened prior in each table, so that no cell is empty
_MOST_PARTS = 80  # a network of 30 edges has about 30 cuts that matter
_MOST_CELLS = 2**17  # over all parts and inputs, which bounds the time of a fit
_POINTS_PER_PART = 3  # the fewest from which a part can predict a point left out
_EM_STEPS = 8  # four to give birth to the most parts, and four for them to settle
_TILTS = 57  # values of θ, a quarter apart
_FEW_CELLS = 32  # an input with fewer is discrete, and its cells are its steps already
_TILTED = 4  # inputs that a mode is expected to involve, before any is seen
_FIRST = 0.3  # of θ's prior stays as it began, so that a new kind of mode can be learned
_BIRTHS = (6, 24)  # in one step: always a few, as a mode seen once is the likeliest to lack draws
_BIRTH_POINTS = 2.0  # a new part's point counts twice, or it could not move θ off the spike
_LEAST_POINTS = 0.5  # that a part must explain when each is left out, or it dies
_EQUAL_SHARE = 0.3  # split evenly; the variance is least if small modes get more than their mass


def fit_tables(
    u: Tensor, weight: Tensor, elite: Tensor, edges: Tensor, generator: torch.Generator
) -> Tables:
    """Fits three general parts, and one for each mode, to points with normalised weights.

    The parts for modes come from EM in which each point is judged by tables from which it is left
    out. A part that only repeats a few points then loses them, so their number settles by itself.

    Args:
        elite: Marks the points past the level, which matter most.
    """
    prior, cells = cell_mass(edges), cells_of(edges, u)
    general, general_log_prob = _general_parts(weight, elite, cells, edges)
    size = float(effective_count(weight))
    most = min(size / _POINTS_PER_PART, _MOST_PARTS, _MOST_CELLS / prior.numel())
    mean = (cell_moment(edges) / prior).nan_to_num(nan=0.0)
    has_grid = (prior > 0).sum(1, keepdim=True) > _FEW_CELLS
    shapes = torch.cat(
        [mean[None], general[1:].log().where(has_grid, mean)][: 1 + int(has_grid.any())]
    )
    tilts = _Tilts(shapes.clamp(-LAST_EDGE, LAST_EDGE), prior, cells)
    log_member = general_log_prob - math.log(_GENERAL)
    for steps_left in reversed(range(_EM_STEPS)):
        # New parts are born at single points, the likelier the less the others explain them.
        member, neglect = log_member.softmax(0) + TINY, weight.log() - log_member.logsumexp(0)
        births = min(max(int(most) + _GENERAL - len(member), _BIRTHS[0]), _BIRTHS[1])
        born = resample(neglect / 2, births, generator).unique()
        alone = _BIRTH_POINTS * (born[:, None] == torch.arange(len(u), device=u.device))
        ratio, left_out = tilts.fit(torch.cat([_as_points(member[_GENERAL:] * weight), alone]))
        mass = torch.cat([member * weight, (alone > 0) * weight])
        share = mass.sum(1)
        if steps_left:
            others = (share[:, None] - mass).clamp(min=TINY)
            log_member = torch.cat([general_log_prob, left_out]) + others.log()
            alive = log_member.softmax(0) @ weight * size > _LEAST_POINTS
            alive[:_GENERAL] = True
            log_member = log_member[alive]

    log_ratio = torch.cat([general, ratio]).log().masked_fill(prior == 0, 0.0)
    share = (1 - _EQUAL_SHARE) * share + _EQUAL_SHARE / len(share)
    share[:_GENERAL] += _GENERAL_SHARE
    # The shared table also covers modes that no point has shown. It gets as much again as all the
    # others if it fits as well as they do together, and next to nothing if it fits poorly.
    best, gain = weight * (elite + TINY), general_log_prob[-1] - log_member.logsumexp(0)
    share[_GENERAL - 1] += (best @ gain / best.sum()).exp().clamp(max=1)
    return Tables(share / share.sum(), edges, log_ratio, tilts.typical())


def for_modes(fitted: Tables) -> Tables:
    """The parts that each stand for a mode. The general ones seem to explain any point a little."""
    share = fitted.share[_GENERAL:]
    return replace(fitted, share=share / share.sum(), log_ratio=fitted.log_ratio[_GENERAL:])


def _as_points(mass: Tensor) -> Tensor:
    """Rows of weights, each scaled to add up to its effective number of points."""
    mass = mass / mass.sum(1, keepdim=True)
    return mass * effective_count(mass)[:, None]


def _general_parts(
    weight: Tensor, elite: Tensor, cells: Tensor, edges: Tensor
) -> tuple[Tensor, Tensor]:
    """Their ratios (3, dim, cells), and each point's log ratio (3, n) when it is left out.

    The first is fitted to all points, and the others to the elite. In the last, inputs with the
    same cells share one table: what one input did, its like may do too.
    """
    prior, best = cell_mass(edges), weight * (elite + TINY)
    points = _as_points(torch.stack([weight, best, best]))
    counts = torch.stack([sum_by(cell, points.T, prior.shape[1]).T for cell in cells], dim=1)
    kinds, kind = edges.unique(dim=0, return_inverse=True)
    counts[-1] = sum_by(kind, counts[-1], len(kinds))[kind]
    count, expected, added = _runs(counts, prior)
    total = counts.sum(2, keepdim=True) + _PSEUDO_POINTS
    at, own = cells.expand(_GENERAL, -1, -1), points[:, None, :]
    others = (count.gather(2, at) - own).clamp(min=0) + added.gather(2, at)
    left_out = others / ((total - own) * expected.gather(2, at))
    return (count + added) / (total * expected), left_out.log().sum(1)


class _Tilts:
    """Tables exp(θ g) / E[exp(θ g)], averaged over the posterior of θ and of the shape g.

    One number for each input can be learned from a handful of points. The shapes are a cell's mean
    u, and the general parts' log ratios, which know where a model's own steps lie. θ's prior is a
    spike at zero and a slab, which each fit brings closer to what the parts have in common.
    """

    def __init__(self, shapes: Tensor, prior: Tensor, cells: Tensor) -> None:
        self.theta = torch.linspace(-LAST_EDGE, LAST_EDGE, _TILTS, device=prior.device).to(prior)
        exponent = (self.theta[:, None] * shapes.transpose(0, 1)[:, :, None]).flatten(1, 2)
        self.log_total = (exponent + prior.log()[:, None, :]).logsumexp(2)
        self.ratio = (exponent - self.log_total[:, :, None]).exp()  # (dim, shapes × tilts, cells)
        self.cells, self.values = cells, shapes.gather(2, cells.expand(len(shapes), -1, -1))
        slab = min(_TILTED / len(prior), 0.5)
        self.first = torch.full_like(self.log_total[0], slab / self.log_total.shape[1])
        self.first[_TILTS // 2] += 1 - slab
        self.chance = self.first

    def typical(self) -> Tensor:
        """Each input's ratio under the strong tilts that the parts have shown."""
        strength = self.theta.square().repeat(len(self.values))
        weight = (self.chance - _FIRST * self.first).clamp(min=TINY) * strength
        return weight / weight.sum() @ self.ratio

    def fit(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The ratios (parts, dim, cells), and each point's log ratio when it is left out."""
        sums, sizes = (self.values @ points.T).permute(1, 2, 0), points.sum(1)
        fit = (sums[..., None] * self.theta).flatten(2) - sizes[:, None] * self.log_total[:, None]
        fit = fit + self.chance.log()  # exp is many times slower where its result underflows
        posterior = (fit - fit.amax(2, keepdim=True)).clamp(min=-200).softmax(2)
        self.chance = (posterior.mean(0).T @ sizes / sizes.sum()).lerp(self.first, _FIRST)
        ratio = posterior @ self.ratio
        # Leaving out one whole point turns the posterior's mean into its harmonic mean.
        tables = torch.cat([ratio.log(), -(posterior @ self.ratio.reciprocal()).log()], dim=1)
        with_it, without = summed(tables.transpose(0, 1), self.cells).chunk(2)
        return ratio.transpose(0, 1), with_it.lerp(without, points.clamp(max=1))


def _runs(counts: Tensor, prior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Cuts each input into runs of cells, by binary segmentation of the likelihood ratio.

    Returns, for the run that each cell lies in, its points, its prior mass and its pseudo-points.
    All are (parts, dim, cells).
    """
    pad = torch.nn.functional.pad
    count, mass = (pad(running_sum(x, -1), (1, 0)) for x in (counts, prior))
    mass = (mass / mass[:, -1:]).expand_as(count)
    place = torch.arange(prior.shape[1], device=prior.device).expand_as(counts)
    low, high = torch.zeros_like(place), torch.full_like(place, prior.shape[1])
    bar = _EVIDENCE + ((prior > 0).sum(1, keepdim=True) - 1).clamp(min=1).log()

    def between(start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
        points, expected = (x.gather(2, end) - x.gather(2, start) for x in (count, mass))
        return points.clamp(min=0), expected.clamp(min=TINY**2)

    def fit(start: Tensor, end: Tensor) -> Tensor:
        points, expected = between(start, end)
        return points * (points / expected + TINY).log()

    for _ in range(min(_CUTS, prior.shape[1] - 1)):
        gain = (fit(low, place) + fit(place, high) - fit(low, high)).masked_fill(prior == 0, 0.0)
        gain, cut = gain.max(2, keepdim=True)
        if not (passed := gain > bar).any():
            break
        cut = cut * passed
        low = torch.where(place >= cut, low.maximum(cut), low)
        high = torch.where(place < cut, high.minimum(cut), high)
    pooled, expected = between(low, high)
    widened = expected.sqrt()
    return pooled, expected, _PSEUDO_POINTS * widened / (widened * (place == low)).sum(2, True)
