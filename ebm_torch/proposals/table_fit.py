"""Fits tables to weighted points. What the points do not show is left as the prior."""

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

_CUTS = 3  # in one input's table: enough for both tails, or for a few states
_EVIDENCE = 1.5  # in nats, for a cut at a given place; chance passes it one time in twelve
_PSEUDO_POINTS = 1.5  # from a widened prior in each table, so that no cell is empty
_MOST_PARTS = 64
_MOST_CELLS = 2**18  # over all parts and inputs, which bounds the time of a fit
_POINTS_PER_PART = 3  # the fewest from which a part can predict a point left out
_EM_STEPS = 6
_TILTS = 57  # values of θ, a quarter apart
_TILTED = 4  # inputs that a mode is expected to involve, before any is seen
_FIRST = 0.3  # of θ's prior stays as it began, so that a new kind of mode can be learned
_POWERS = (1.0, 1.15, 1.3, 1.5)
_LONERS = 12  # points that no part explains, and that each get a part of their own
_GENERAL_SHARE = 0.15  # added for each of the two parts that cover the gaps
_EQUAL_SHARE = 0.3  # split evenly between the parts, so that small modes stay alive


def fit_tables(
    u: Tensor, weight: Tensor, elite: Tensor, edges: Tensor, generator: torch.Generator
) -> Tables:
    """Fits two general parts, and one for each mode, to points with normalised weights.

    The first general part is fitted to all points. The second is fitted to the `elite` ones, and
    its inputs share a table if they have the same cells: what one input did, its like may do too.
    The parts for modes come from EM in which each point is judged by tables from which it is left
    out. A part that only repeats a few points then loses them, so their number settles by itself.
    """
    prior, cells = cell_mass(edges), cells_of(edges, u)
    general, general_log_prob = _general_parts(weight, elite, cells, edges)
    size = float(effective_count(weight))
    seeds = int(min(size / _POINTS_PER_PART, _MOST_PARTS, _MOST_CELLS / prior.numel()))
    member = _first_members(prior, cells, resample(weight.log(), max(seeds, 1), generator))
    tilts = _Tilts(edges, cells)
    for _ in range(_EM_STEPS):
        ratio, left_out = tilts.fit(_as_points(member[2:] * weight))
        log_share = ((member @ weight)[:, None] - member * weight).clamp(min=TINY).log()
        log_member = torch.cat([general_log_prob, left_out]) + log_share
        alive = log_member.softmax(0) @ weight * size > 1
        alive[:2] = True
        alive[2 + (log_member[2:].softmax(0) @ weight).argmax()] = True
        member = log_member[alive].softmax(0) + TINY

    # A mode that has shown itself only once is the likeliest to be short of draws.
    neglect = weight.log() - log_member.logsumexp(0)
    loners = neglect.topk(min(_LONERS, len(member), len(u))).indices
    alone = 2.0 * (loners[:, None] == torch.arange(len(u), device=u.device))
    ratio, _ = tilts.fit(torch.cat([_as_points(member[2:] * weight), alone]))
    log_ratio = torch.cat([general, ratio]).log().masked_fill(prior == 0, 0.0)
    share = torch.cat([member @ weight, weight[loners]])
    share = (1 - _EQUAL_SHARE) * share + _EQUAL_SHARE / len(share)
    share[:2] += _GENERAL_SHARE
    # Modes are learned from many points that came close, and then pushed out to the elite.
    trials = [Tables(share / share.sum(), edges, log_ratio).raised(power) for power in _POWERS]
    return max(trials, key=lambda tables: float(weight[elite] @ tables.log_prob(u[elite])))


def _as_points(mass: Tensor) -> Tensor:
    """Rows of weights, each scaled to add up to its effective number of points."""
    mass = mass / mass.sum(1, keepdim=True)
    return mass * effective_count(mass)[:, None]


def _general_parts(
    weight: Tensor, elite: Tensor, cells: Tensor, edges: Tensor
) -> tuple[Tensor, Tensor]:
    """Their ratios (2, dim, cells), and each point's log ratio (2, n) when it is left out."""
    prior = cell_mass(edges)
    points = _as_points(torch.stack([weight, weight * (elite + TINY)]))
    counts = torch.stack([sum_by(cell, points.T, prior.shape[1]).T for cell in cells], dim=1)
    kinds, kind = edges.unique(dim=0, return_inverse=True)
    counts[1] = sum_by(kind, counts[1], len(kinds))[kind]
    count, expected, added = _runs(counts, prior)
    total = counts.sum(2, keepdim=True) + _PSEUDO_POINTS
    at, own = cells.expand(2, -1, -1), points[:, None, :]
    others = (count.gather(2, at) - own).clamp(min=0) + added.gather(2, at)
    left_out = others / ((total - own) * expected.gather(2, at))
    return (count + added) / (total * expected), left_out.log().sum(1)


class _Tilts:
    """Tables exp(θ g) / E[exp(θ g)], where g is a cell's mean u, averaged over θ's posterior.

    One number for each input can be learned from a handful of points. Its prior is a spike at
    zero and a slab, which each fit brings closer to what the parts have in common.
    """

    def __init__(self, edges: Tensor, cells: Tensor) -> None:
        prior = cell_mass(edges)
        mean = (cell_moment(edges) / prior).nan_to_num(nan=0.0)
        self.theta = torch.linspace(-LAST_EDGE, LAST_EDGE, _TILTS, device=edges.device).to(edges)
        exponent = self.theta[:, None] * mean[:, None, :]
        self.log_total = (exponent + prior.log()[:, None, :]).logsumexp(2)
        self.ratio = (exponent - self.log_total[:, :, None]).exp()  # (dim, tilts, cells)
        self.cells, self.means = cells, mean.gather(1, cells)
        self.first = torch.full_like(self.theta, min(_TILTED / len(edges), 0.5) / _TILTS)
        self.first[_TILTS // 2] += 1 - self.first.sum()
        self.chance = self.first

    def fit(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The ratios (parts, dim, cells), and each point's log ratio when it is left out."""
        sums, sizes = self.means @ points.T, points.sum(1)
        fit = sums[:, :, None] * self.theta - sizes[:, None] * self.log_total[:, None, :]
        posterior = (fit + self.chance.log()).softmax(2)  # (dim, parts, tilts)
        self.chance = (posterior.mean(0).T @ sizes / sizes.sum()).lerp(self.first, _FIRST)
        ratio = posterior @ self.ratio
        # Leaving out one whole point turns the posterior's mean into its harmonic mean.
        tables = torch.cat([ratio.log(), -(posterior @ self.ratio.reciprocal()).log()], dim=1)
        with_it, without = summed(tables.transpose(0, 1), self.cells).chunk(2)
        return ratio.transpose(0, 1), with_it.lerp(without, points.clamp(max=1))


def _first_members(prior: Tensor, cells: Tensor, seeds: Tensor) -> Tensor:
    """Gives each point to the seeds with which it shares rare values: (2 + seeds, n)."""
    own = cells[:, seeds.unique()]
    upto = running_sum(prior, 1).gather(1, own)
    below, above = upto.T[:, :, None], (1 - upto + prior.gather(1, own)).T[:, :, None]
    beyond = torch.where(below < above, cells <= own.T[:, :, None], cells >= own.T[:, :, None])
    likeness = (0.5 + 0.5 * beyond / below.minimum(above).clamp(min=TINY)).log().sum(1)
    member = (1 - 2 * _GENERAL_SHARE) * likeness.softmax(0) + TINY
    return torch.cat([member.new_full((2, member.shape[1]), _GENERAL_SHARE), member])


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
