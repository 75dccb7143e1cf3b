"""Calls the model at some of the candidates, and forms an estimate that no emulator can bias.

A candidate of weight ŵ is called with a known chance c, and then counts as
ŵ · (true likelihood / emulated likelihood) / c (Horvitz and Thompson, 1952). That is the
meta-model importance sampling of Dubourg, Sudret and Deheeger (2013), with strata.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import log_ndtr

from ebm_torch.evaluation.evaluator import Evaluations
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.emulated.ascent import Ascent
from ebm_torch.methods.default.emulated.candidates import Candidates
from ebm_torch.methods.default.emulated.surrogate import Prediction
from ebm_torch.methods.default.route import Context
from ebm_torch.results.importance import Estimate, weighted_estimate
from ebm_torch.sampling.inclusion import log_bar, pivotal_sample


@dataclass(frozen=True)
class Correction:
    """One batch of called candidates, in the order of the emulator's confidence.

    Attributes:
        log_weight: Their sum estimates the evidence, and in the event its product with P.
        free_variance: What the finite number of candidates adds to the variance of log P.
    """

    u: Tensor
    values: Evaluations
    prediction: Prediction
    log_weight: Tensor
    free_variance: float


def correct(
    context: Context, ascent: Ascent, candidates: Candidates, size: int, as_ratio: bool
) -> Correction:
    """Calls `size` candidates, spread evenly along the emulator's confidence.

    Those that are surely in the event are a stratum with a fixed number of calls. They then add
    no variance unless the emulator is wrong, which leaves most calls for where it may be.
    """
    confidence, order = candidates.prediction.confidence.sort(descending=True)
    worth, sure_worth = (column[order] for column in _worth(context, ascent, candidates, as_ratio))
    sure = int((confidence >= tuning.SURE).sum()) * (size >= 2 * tuning.LEAST_STRATUM)
    share = float(worth[:sure].sum() / worth.sum())
    count = min(max(round(size * share), tuning.LEAST_STRATUM), size - tuning.LEAST_STRATUM, sure)
    count = max(count, size - (len(order) - sure), 0)

    rows, log_chances = [], []
    strata = (order[:sure], sure_worth[:sure], count), (order[sure:], worth[sure:], size - count)
    for members, amount, wanted in strata:
        if wanted:
            log_worth = amount.clamp(min=1e-100).log()
            log_chance = (log_worth - log_bar(log_worth, wanted)).clamp(max=0)
            picked = pivotal_sample(log_chance.exp(), context.generator)
            rows.append(members[picked])
            log_chances.append(log_chance[picked])
    called = torch.cat(rows)
    prediction = Prediction(*(column[called] for column in candidates.prediction))
    values = context.ledger(u := candidates.u[called])
    log_ratio = values.log_likelihood - prediction.log_likelihood - torch.cat(log_chances)
    log_weight = candidates.log_weight[called] + log_ratio
    return Correction(u, values, prediction, log_weight, candidates.variance(as_ratio))


def _worth(
    context: Context, ascent: Ascent, candidates: Candidates, as_ratio: bool
) -> tuple[Tensor, Tensor]:
    """Each candidate's share of the calls, and the part of it that is for the event's sake.

    Each aim has a fixed share, so that one with a vast region cannot starve the others.
    """
    log_weight, (margin, error, _) = candidates.log_weight, candidates.prediction
    log_inside, log_outside = log_ndtr(margin / error), log_ndtr(-margin / error)
    noise = tuning.SURE_VARIANCE + min(ascent.surrogate.likelihood_variance, tuning.MOST_NOISE)
    wide = (tuning.WIDE_ERRORS * error).hypot(error.new_tensor(tuning.WIDE_MARGIN * ascent.unit))
    order = margin.argsort(descending=True)
    log_tail = log_weight[order].logcumsumexp(0)[order.argsort()]
    aims = [
        log_weight + (log_inside + (log_outside.exp() + noise).log()) / 2,  # Neyman's allocation
        log_weight + log_inside,
        log_inside,
        log_weight + log_outside + log_ndtr(margin / wide),
        log_weight + log_outside - log_tail.logaddexp(candidates.log_event.logsumexp(0)),
        log_weight,
    ]
    shares = [
        tuning.DOUBT_CALLS,
        tuning.EVENT_CALLS,
        tuning.RULED_OUT_CALLS * context.problem.has_data,
        tuning.BAND_CALLS,
        tuning.CURVE_CALLS,
        tuning.EVIDENCE_CALLS * as_ratio,
    ]
    worth = margin.new_tensor(shares)[:, None] * torch.stack(aims).softmax(1)
    return worth.sum(0), worth[:3].sum(0)


def combine(batches: Sequence[Correction], level: float, as_ratio: bool) -> Estimate:
    """The batches' mean, with the variance of both the calls and the candidates.

    That of the calls comes from the differences between neighbours in a stratum (Wolter, 2007,
    chapter 8). Few calls can all agree by chance, so the emulator's own doubt counts as well, and
    part of one call is always taken to be in doubt.
    """
    total = sum(len(batch.u) for batch in batches)
    log_weight = torch.cat([b.log_weight + math.log(len(b.u) / total) for b in batches])
    in_event = torch.cat([batch.values.score for batch in batches]) >= level
    confidence = [batch.prediction.confidence for batch in batches]
    stratum = torch.cat([2 * index + (z >= tuning.SURE) for index, z in enumerate(confidence)])
    log_doubt = log_ndtr(torch.cat(confidence)) + log_ndtr(-torch.cat(confidence))
    free = sum((len(batch.u) / total) ** 2 * batch.free_variance for batch in batches)

    def standard_error(influence: Tensor, log_share: Tensor, rest: float) -> tuple[float, float]:
        steps = (influence.diff() * (stratum.diff() == 0)).square() / 2
        seen = float(steps.sum())
        expected = float((2 * log_share + log_doubt).logsumexp(0).exp()) / rest**2
        unseen = ((tuning.UNSEEN_CALLS / total) ** 2 + free) / rest**2
        variance = max(seen, (seen + expected) / 2) + unseen
        freedom = variance**2 / float(steps.square().sum() + 1e-300)  # Satterthwaite's
        return math.sqrt(variance), min(max(freedom, tuning.FEWEST_EMULATED_FREEDOM), 1e6)

    return weighted_estimate(log_weight, in_event, as_ratio, standard_error)
