"""Calls the model at some of the candidates, and forms an estimate that no emulator can bias.

A candidate of weight ŵ is called with a known chance c, and then counts as
ŵ · (true likelihood / emulated likelihood) / c (Horvitz and Thompson, 1952). That is the
meta-model importance sampling of Dubourg, Sudret and Deheeger (2013), with strata. The calls are
then scaled so that they reproduce the emulated sums, which all the candidates give (the ratio
estimator; Cochran, 1977, chapter 6). So only what the emulator gets wrong adds to the variance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import log_ndtr

from ebm_torch.emulators.surrogate import Prediction
from ebm_torch.evaluation.values import Calls
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.emulated.ascent import Ascent
from ebm_torch.methods.default.emulated.candidates import Candidates
from ebm_torch.methods.default.route import Context
from ebm_torch.results.importance import Estimate, weighted_estimate
from ebm_torch.sampling.inclusion import log_bar, pivotal_sample
from ebm_torch.sampling.moves import log_prior
from ebm_torch.sampling.sums import running_log_sum

_LARGEST_CALIBRATION = 1.0  # in log; calls that miss an emulated sum by more cannot be scaled to it
_SURE = 2.5  # errors inside the event, beyond which candidates form a stratum of their own
_SURE_VARIANCE = 0.01  # granted to each of them all the same, so that the claim is checked
_MOST_NOISE = 1.0  # of the likelihood's variance counts; with more, all of the event is alike
_LEAST_STRATUM = 2  # calls, since its variance comes from their differences
_FEWEST_EMULATED_FREEDOM = 5  # degrees: one odd call is not all that is known of the variance
_WIDE_ERRORS, _WIDE_MARGIN = 3.0, 0.3  # the defensive band: times the error, and at least this in s
# Relative shares of the correcting calls
# Where they lower the variance most, if the emulator's errors are as it says.
_UNCERTAIN_CALLS = 0.5
_EVENT_CALLS = 0.25  # in proportion to the emulated event, so that no call there can weigh much
_RULED_OUT_CALLS = 0.08  # on events that the emulated data rule out, to check that they do
_BAND_CALLS = 0.12  # just outside the event; what they find there then counts at a bounded weight
_CURVE_CALLS = 0.16  # on the way up: a few for each decade of the exceedance curve
_EVIDENCE_CALLS = 0.55  # on the posterior, for the easier of the ratio's two sums
# Of all of them, with data: a few for each decade, at 3 % more error elsewhere.
_TAIL_CALLS = 0.06
_TAIL_SHARE = 0.02  # of the posterior; so small a share adds little error, however its calls fall
_TAIL_DEPTH = 1e-4  # of the posterior; a thinner part matters only if the emulator is 5 nats off


@dataclass(frozen=True)
class Correction:
    """One batch of called candidates: stratum by stratum, in order of the emulator's confidence.

    Attributes:
        log_weight: Their sum estimates the evidence, and in the event its product with P.
        emulated: (2, n) each call's share of the emulated event, and of its complement.
        log_factor: (2,) that make the calls' emulated sums those of all candidates.
        free_variance: What the finite number of candidates adds to the variance of log P.
    """

    u: Tensor
    values: Calls
    prediction: Prediction
    stratum: Tensor
    log_weight: Tensor
    emulated: Tensor
    log_factor: Tensor
    free_variance: float


def correct(
    context: Context, ascent: Ascent, candidates: Candidates, size: int, as_ratio: bool
) -> Correction:
    """Calls `size` candidates, spread evenly along the emulator's confidence in each stratum."""
    rows, log_chances = [], []
    for members, priority, count in _strata(context, ascent, candidates, size, as_ratio):
        if count:
            log_priority = priority[members].clamp(min=1e-100).log()
            log_chance = (log_priority - log_bar(log_priority, count)).clamp(max=0)
            picked = pivotal_sample(log_chance.exp(), context.generator)
            rows.append(members[picked])
            log_chances.append(log_chance[picked])
    called = torch.cat(rows)
    stratum = torch.cat([torch.full_like(part, index) for index, part in enumerate(rows)])
    prediction = Prediction(*(column[called] for column in candidates.prediction))
    values = context.ledger(u := candidates.u[called])
    log_chance = torch.cat(log_chances)
    log_ratio = values.log_likelihood - prediction.log_likelihood - log_chance
    log_weight = candidates.log_weight[called] + log_ratio
    everywhere = torch.stack([candidates.log_side(1), candidates.log_side(-1)])
    emulated = everywhere[:, called] - log_chance
    log_factor = everywhere.logsumexp(1) - emulated.logsumexp(1)
    usable = (log_factor.abs() < _LARGEST_CALIBRATION) & torch.tensor(
        [True, as_ratio], device=u.device
    )
    emulated = emulated.softmax(1).where(usable[:, None], 0.0)
    figures = log_weight, emulated, log_factor.where(usable, 0.0), candidates.variance(as_ratio)
    return Correction(u, values, prediction, stratum, *figures)


def _strata(
    context: Context, ascent: Ascent, candidates: Candidates, size: int, as_ratio: bool
) -> list[tuple[Tensor, Tensor, int]]:
    """Each stratum's members, the priority of a call at every candidate, and its number of calls.

    Candidates that are surely in the event add no variance unless the emulator is wrong, which
    leaves most calls for where it may be. The posterior's tail is where the emulated likelihood
    is least known. With calls of its own, an error there cannot give one call most of the evidence.
    """
    confidence, order = candidates.prediction.confidence.sort(descending=True)
    priority, sure_priority = _priority(context, ascent, candidates, as_ratio)
    strata, least = [], _LEAST_STRATUM
    if context.problem.has_data and (count := round(_TAIL_CALLS * size)) >= least:
        tail, tail_priority = _posterior_tail(candidates)
        if count <= tail.sum() <= len(order) - size:
            strata.append((order[tail[order]], tail_priority, count))
            confidence, order = confidence[~tail[order]], order[~tail[order]]
            size -= count

    sure = int((confidence >= _SURE).sum()) * (size >= 2 * least)
    share = float(priority[order[:sure]].sum() / priority[order].sum())
    count = min(max(round(size * share), least), size - least, sure)
    count = max(count, size - (len(order) - sure), 0)
    return [(order[:sure], sure_priority, count), (order[sure:], priority, size - count), *strata]


def _posterior_tail(candidates: Candidates) -> tuple[Tensor, Tensor]:
    """The least dense candidates far from the event, and a priority that is even over decades."""
    weight, (margin, _, log_likelihood) = candidates.log_weight.softmax(0), candidates.prediction
    thinner = _log_tail(weight.log(), -log_prior(candidates.u) - log_likelihood).exp()
    far = _log_tail(weight.log(), margin).exp() > _TAIL_SHARE
    safe = candidates.prediction.confidence < -_SURE
    return (thinner < _TAIL_SHARE) & far & safe, weight / (thinner + _TAIL_DEPTH)


def _log_tail(log_weight: Tensor, value: Tensor) -> Tensor:
    """For each candidate, the log weight of all whose value is at least its own."""
    order = value.argsort(descending=True)
    return running_log_sum(log_weight[order])[order.argsort()]


def _priority(
    context: Context, ascent: Ascent, candidates: Candidates, as_ratio: bool
) -> tuple[Tensor, Tensor]:
    """Each candidate's share of the calls, and the part of it that is for the event's sake.

    Each aim has a fixed share, so that one with a vast region cannot starve the others.
    """
    log_weight, (margin, error, _) = candidates.log_weight, candidates.prediction
    log_inside, log_outside = log_ndtr(margin / error), log_ndtr(-margin / error)
    noise = _SURE_VARIANCE + min(ascent.surrogate.likelihood_variance, _MOST_NOISE)
    wide = (_WIDE_ERRORS * error).hypot(error.new_tensor(_WIDE_MARGIN * ascent.unit))
    log_tail = _log_tail(log_weight, margin)
    aims = [
        log_weight + (log_inside + (log_outside.exp() + noise).log()) / 2,  # Neyman's allocation
        log_weight + log_inside,
        log_inside,
        log_weight + log_outside + log_ndtr(margin / wide),
        log_weight + log_outside - log_tail.logaddexp(candidates.log_event.logsumexp(0)),
        log_weight,
    ]
    shares = [
        _UNCERTAIN_CALLS,
        _EVENT_CALLS,
        _RULED_OUT_CALLS * context.problem.has_data,
        _BAND_CALLS,
        _CURVE_CALLS,
        _EVIDENCE_CALLS * as_ratio,
    ]
    priority = margin.new_tensor(shares)[:, None] * torch.stack(aims).softmax(1)
    return priority.sum(0), priority[:3].sum(0)


def combine(batches: Sequence[Correction], level: float, as_ratio: bool) -> Estimate:
    """The batches' mean, with the variance of both the calls and the candidates.

    That of the calls comes from the differences between neighbours in a stratum (Wolter, 2007,
    chapter 8). Few calls can all agree by chance, so the emulator's own variance counts too, and
    part of one call is always taken to be uncertain. A call counts for at most the whole estimate
    there, since an interval does not depend on the size of a one-in-a-million surprise.
    """
    total = sum(len(batch.u) for batch in batches)
    log_weight = torch.cat([b.log_weight + math.log(len(b.u) / total) for b in batches])
    in_event = torch.cat([batch.values.score for batch in batches]) >= level
    log_weight += torch.cat([b.log_factor[(b.values.score < level).long()] for b in batches])
    foreseen = torch.cat([(b.emulated[0] - b.emulated[1]) * len(b.u) / total for b in batches])
    confidence = torch.cat([batch.prediction.confidence for batch in batches])
    stratum = torch.cat([b.stratum * len(batches) + index for index, b in enumerate(batches)])
    log_variance = log_ndtr(confidence) + log_ndtr(-confidence)
    free = sum((len(batch.u) / total) ** 2 * batch.free_variance for batch in batches)

    def standard_error(influence: Tensor, log_share: Tensor, rest: float) -> tuple[float, float]:
        influence = influence - foreseen / (1 if as_ratio else rest)
        steps = (influence.diff() * (stratum.diff() == 0)).square() / 2
        seen = float(steps.sum())
        expected = float((2 * log_share.clamp(max=0) + log_variance).logsumexp(0).exp()) / rest**2
        unseen = ((tuning.UNSEEN_CALLS / total) ** 2 + free) / rest**2
        variance = max(seen, (seen + expected) / 2) + unseen
        freedom = variance**2 / float(steps.square().sum() + 1e-300)  # Satterthwaite's
        return math.sqrt(variance), min(max(freedom, _FEWEST_EMULATED_FREEDOM), 1e6)

    return weighted_estimate(log_weight, in_event, as_ratio, standard_error)
