"""Importance sampling from a mixture with parts for each tangent plane of the threshold.

A call with its gradient gives a plane, as a step of FORM does, and a union of half spaces is best
sampled from a mixture of them (Au and Beck, 2001). Each batch adds the planes that it finds. The
weights are those of the model's own event, so a wrong plane costs precision and causes no bias.
"""

import math
from dataclasses import dataclass, replace

import torch
from scipy import special
from torch import Tensor
from torch.special import log_ndtr, ndtri

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.direct.batches import Batch, check, combine, reassess
from ebm_torch.methods.default.ledger import reach
from ebm_torch.methods.default.local.ramps import sloped
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.mixture import log_sum
from ebm_torch.sampling.ladder.populations import WeightedRows
from ebm_torch.sampling.ladder.tilts import Ramp
from ebm_torch.sampling.langevin import Sloped
from ebm_torch.sampling.moves import log_prior, standard_normal
from ebm_torch.sampling.stratified import stratified_uniforms
from ebm_torch.sampling.sums import running_sum, sum_by
from ebm_torch.sampling.weights import effective_size, flatten, thin

# Along its plane's normal a part is N(base + offset, width²), and elsewhere it is the prior. The
# base lies between the event's reliability index and the plane's own distance: on a curved model a
# plane's direction is worth more than its place. Each kind shares its draws among the planes by a
# rule, and keeps a least share of all draws, which bounds the weights.
_BY_MASS, _BY_WEIGHT, _EVENLY = range(3)
_KINDS = (  # rule, trust in the own distance, offset, width, least share
    (_BY_MASS, 1, 0.15, 0.12, 0),  # each of these pairs follows the prior's tail past a plane
    (_BY_MASS, 1, 0.4, 0.3, 0.05),
    (_BY_WEIGHT, 0.5, 0.15, 0.12, 0),
    (_BY_WEIGHT, 0.5, 0.4, 0.3, 0),
    (_EVENLY, 0, 0.4, 0.3, 0),
    (_EVENLY, 0, 0.5, 1, 0.1),  # tries planes that so far seem of no weight
)
_MOST_PLANES = 3000  # their overlaps take time with the square of this
_SPARED = 0.1  # of those stay for their mass, since a steep mode scores low until just before it
_MOST_VALUES = 2**24  # in the planes' normals, or in a batch of draws: 130 MB
_CHUNK = 2**20  # values in a temporary array
_LEFT_OUT = 1e3  # nats taken from a part; finite, in case it is the only one
_SAME = 1e-3  # planes whose normals and distances are this close are one
_FADE = 0.5  # of a plane's weight, each population: later ones are truer, but more alike
# The power of a draw's weight in its plane's; at 1, few planes would have all.
_TEMPER = 0.35
_FIT_STEPS = 15  # for the kinds' shares, from equal ones; more would follow a few heavy draws
_FITTED_POINTS = 500  # enough for so few shares
_WIDE = 0.75  # times the reliability index, the scouts' spread: one in 11 passes a plane there
_SCOUT_SHARE = 0.33  # of the calls left, at most; a missed plane costs more than those draws
_COVERED = 0.8  # a cosine; a plane at a smaller angle to a known one gets draws from that
_ENDLESS = 0.7  # of the scouts' planes; if more are new, the model is curved and they never run out
_MOST_TRIALS = 4  # batches after the scouts'; each has the planes that the last one found
_GROWTH = 0.5  # times the draws so far, in the next batch
_DISAGREEMENT = 10.0  # a factor; a short climb and a short trial are each off by up to 3
_HOPELESS = 1000.0  # a factor that no further batch will make up
_MARGIN = 0.5  # of the chains' variance, which the planes must beat: the chains' own flatter them


@dataclass(frozen=True)
class Planes:
    """Half spaces normal · u ≥ distance.

    Attributes:
        call: The ledger's row of the call that gave each.
        weight: How many draws near the threshold it stands for.
    """

    normal: Tensor
    distance: Tensor
    call: Tensor
    weight: Tensor

    @classmethod
    def latest(cls, context: Context, states: Sloped, weight: Tensor) -> "Planes":
        """The planes of the ledger's last calls, where those have a slope."""
        length, slope = states.by_score.norm(dim=1), states.by_score
        distance = (context.problem.level - states.score + (slope * states.u).sum(1)) / length
        call = torch.arange(-len(states), 0, device=slope.device) + len(context.ledger)
        planes = cls(slope / length[:, None], distance, call, weight)
        usable = (distance.isfinite() & length.isfinite()).nonzero()[: _MOST_PLANES // 2, 0]
        return planes[usable]

    def __getitem__(self, rows: Tensor | slice) -> "Planes":
        return Planes(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: "Planes") -> "Planes":
        return Planes(*map(torch.cat, zip(vars(self).values(), vars(other).values(), strict=True)))

    def faded(self) -> "Planes":
        """These planes as a climb keeps them for its next population."""
        return replace(self, weight=_FADE * self.weight)[-_MOST_PLANES:]


@dataclass(frozen=True)
class PlaneMixture:
    """The mixture.

    Attributes:
        probability: A rough estimate, which places the parts that are not at their planes.
        within: (kinds, planes) how each kind shares out its draws.
        share: (kinds,) each kind's share of all draws.
    """

    planes: Planes
    probability: float
    within: Tensor
    share: Tensor

    @classmethod
    def of(cls, context: Context, planes: Planes, probability: float) -> "PlaneMixture":
        """Merges planes that are the same, and keeps the best if they are too many."""
        planes = replace(planes, distance=planes.distance.clamp(-tuning.FARTHEST, tuning.FARTHEST))
        apart = (2 - 2 * planes.normal @ planes.normal.T).clamp_(min=0)
        same = apart + (planes.distance - planes.distance[:, None]) ** 2 < _SAME**2
        first = same.byte().argmax(1)
        rows = first.unique()
        planes = replace(planes, weight=sum_by(first, planes.weight, len(first)))[rows]
        # Planes that nearly agree share the draws that one of them would get.
        overlap = apart[rows][:, rows].mul_(math.log(probability) / 2).exp_()
        log_mass = log_ndtr(-planes.distance).clamp(max=math.log(probability))
        most = min(_MOST_PLANES, _MOST_VALUES // context.problem.dim)
        if len(rows) > most:
            # A call nearer to the event gives a truer plane. Of those in it, the latest stay.
            merit = context.ledger.calls.score[planes.call].clamp(max=context.problem.level)
            merit[(log_mass - overlap.sum(1).log()).topk(int(_SPARED * most)).indices] = math.inf
            rows = merit.argsort(stable=True)[-most:].sort().values
            planes, overlap, log_mass = planes[rows], overlap[rows][:, rows], log_mass[rows]
        crowd = overlap.sum(1)
        log_weight = planes.weight.clamp(min=1e-300).log()  # already a density, so not shared
        rules = torch.stack([log_mass - crowd.log(), log_weight, -crowd.log()]).softmax(1)
        share = rules.new_full((len(_KINDS),), 1 / len(_KINDS))
        return cls(planes, probability, rules[[kind[0] for kind in _KINDS]], share)

    def log_prob(self, u: Tensor) -> Tensor:
        return (self.log_gains(u) + self.share.log()).logsumexp(1) + log_prior(u)

    def log_gains(self, u: Tensor, calls: Tensor | None = None) -> Tensor:
        """(n, kinds): each kind's log density over the prior's, without the planes of `calls`."""
        mean, width = self._parts()
        constant, gains = self.within.log() - width.log(), []
        for rows in torch.arange(len(u), device=u.device).split(_CHUNK // mean.numel() + 1):
            along = (u[rows] @ self.planes.normal.T)[:, None]
            terms = ((along - mean) / width).square_().sub_(along**2).mul_(-0.5).add_(constant)
            if calls is not None:
                terms.masked_fill_(calls[rows, None, None] == self.planes.call, -_LEFT_OUT)
            gains.append(log_sum(terms.permute(2, 0, 1)))
        return torch.cat(gains)

    def draw(self, size: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """Draws that are stratified by part and along the normal, and each one's replicate."""
        uniform, replicate = stratified_uniforms(size, 2, tuning.REPLICATES, generator)
        edges = running_sum((self.share[:, None] * self.within).flatten())[:-1]
        part = torch.searchsorted(edges, uniform[:, 0].contiguous())
        kind, plane = part // self.within.shape[1], part % self.within.shape[1]
        (mean, width), normal = self._parts(), self.planes.normal[plane]
        along = mean[kind, plane] + width[kind, 0] * ndtri(uniform[:, 1].clamp(1e-16, 1 - 1e-16))
        u = standard_normal(generator, normal.shape, normal.device)
        return u.addcmul_((along - (u * normal).sum(1))[:, None], normal), replicate

    def refitted(self, u: Tensor, calls: Tensor, log_weight: Tensor) -> "PlaneMixture":
        """Lowers the weights' second moment, as weighted calls in the event estimate it."""
        log_gain, log_weight = self.log_gains(u, calls), flatten(log_weight)
        least = self.share.new_tensor([kind[-1] for kind in _KINDS])
        share = free = self.share
        for _ in range(_FIT_STEPS):  # at the least value, all kinds lower it equally fast
            log_density = (log_gain + share.log()).logsumexp(1)
            slope = (log_gain + (log_weight - 2 * log_density)[:, None]).logsumexp(0)
            free = (free.log() + slope / 2).softmax(0)
            share = least + (1 - least.sum()) * free
        return replace(self, share=share)

    def _parts(self) -> tuple[Tensor, Tensor]:
        _, own, offset, width, _ = self.share.new_tensor(_KINDS).T[:, :, None]
        index = -special.ndtri(self.probability)
        return own * self.planes.distance + (1 - own) * index + offset, width


def _batch(context: Context, mixture: PlaneMixture, ramp: Ramp, size: int) -> tuple[Batch, Planes]:
    """Draws from the mixture, and the planes that they show."""
    start, (u, replicate) = len(context.ledger), mixture.draw(size, context.generator)
    found, log_weight = sloped(context, u), log_prior(u) - mixture.log_prob(u)
    batch = Batch(start, mixture, log_weight, found.score >= context.problem.level, replicate, 0.0)
    log_share = _TEMPER * (log_weight + ramp.of_score(found.score))
    return batch, Planes.latest(context, found, log_share.softmax(0) * effective_size(log_share))


def _grown(
    context: Context, mixture: PlaneMixture, found: Planes, batches: list[Batch]
) -> PlaneMixture:
    """The mixture with further planes, fitted to the batches so far."""
    estimate = combine(batches)
    if not estimate.probability:
        return PlaneMixture.of(context, mixture.planes + found, mixture.probability)
    rough = min(math.sqrt(mixture.probability * estimate.probability), tuning.COMMON)
    hit = torch.cat([batch.in_event for batch in batches]).nonzero()[:, 0]
    rows, weight = thin(estimate.log_weight[hit], _FITTED_POINTS, context.generator)
    calls = batches[0].start + hit[rows]
    mixture = PlaneMixture.of(context, mixture.planes + found, rough)
    return mixture.refitted(context.ledger.calls.u[calls], calls, weight.log())


def _scouted(context: Context, planes: Planes, probability: float, size: int) -> Planes:
    """With the planes of widely spread draws, in batches while they find separate ways of failing.

    A steep one decides the score only near its own threshold, where no chain leads, and of many
    equal ones the chains lose some.
    """
    shape = (max(size, tuning.LEAST_SURVEY), context.problem.dim)
    index = -special.ndtri(probability)
    for _ in range(max(int(_SCOUT_SHARE * context.evaluator.remaining / shape[0]), 1)):
        u = standard_normal(context.generator, shape, context.device) * max(_WIDE * index, 1)
        scouts = sloped(context, u / reach(u).clamp(min=1)[:, None])
        found = Planes.latest(context, scouts, (scouts.score >= context.problem.level).double())
        matters = log_ndtr(-found.distance) > math.log(tuning.NEGLIGIBLE * probability)
        is_new = (found.normal[matters] @ planes.normal.T).amax(1) < _COVERED
        planes += found
        if not 0 < is_new.sum() < _ENDLESS * len(is_new):
            break
    return planes


def tried(
    context: Context, planes: Planes, ramp: Ramp, size: int, seen: WeightedRows
) -> PlaneMixture | None:
    """The mixture after its trial batches, unless chains promise more for each call.

    Its draws must find about as much as the climb did. They cannot show what they miss, so it is
    also judged at the chains' states in the event, whose mean weight is its second moment.
    """
    rough = float(seen.log_weight.logsumexp(0).exp())
    if not len(planes.call) or not 0 < rough < tuning.COMMON:
        return None
    mixture = PlaneMixture.of(context, _scouted(context, planes, rough, size), rough)
    batches: list[Batch] = []
    while not batches or combine(batches).probability < rough / _DISAGREEMENT:
        hopeless = batches and combine(batches).probability < rough / _HOPELESS
        if hopeless or len(batches) == _MOST_TRIALS or context.evaluator.remaining < 2 * size:
            return None
        batch, found = _batch(context, mixture, ramp, size)
        batches.append(batch)
        mixture = _grown(context, mixture, found, batches)
    u = context.ledger.calls.u[seen.calls]
    log_moment = (seen.log_weight.log_softmax(0) + log_prior(u) - mixture.log_prob(u)).logsumexp(0)
    chains = tuning.CALLS_PER_NAT * math.log(mixture.probability) ** 2
    return mixture if log_moment < math.log(_MARGIN * chains * mixture.probability) else None


def sample(context: Context, mixture: PlaneMixture, ramp: Ramp, size: int) -> list[Batch]:
    """Spends what is left on growing batches, each from a mixture that was fixed before it."""
    batches: list[Batch] = []
    while remaining := context.evaluator.remaining:
        size = min(size, _MOST_VALUES // context.problem.dim)
        batch, found = _batch(context, mixture, ramp, size if 1.5 * size < remaining else remaining)
        batches = reassess([*batches, batch], context.ledger.calls.u, context.generator)
        size = max(size, int(_GROWTH * sum(map(len, batches))))
        estimate = combine(batches)
        precise = context.target_cov is not None and context.growth(estimate.cov) <= 0
        if precise and not check(estimate, batches, None):
            break
        if context.evaluator.remaining:
            mixture = _grown(context, mixture, found, batches)
    return batches
