"""The importance sampling estimate and its interval, from batches of stratified draws."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from scipy import special
from torch import Tensor

from ebm_torch.proposals.proposal import Law
from ebm_torch.sampling.sums import sum_by
from ebm_torch.sampling.weights import effective_size, thin

# Larger batches are better stratified, so they count for more than their size.
_SIZE_EXPONENT = 1.5
_WITNESSES = 1000  # draws by which earlier batches are rated; the rating need only be rough
_NEW_MODE_SHARE = 0.05  # less than this hardly moves the estimate


@dataclass(frozen=True)
class Batch:
    """Draws from one proposal, in independent replicates.

    Attributes:
        start: Where the draws begin in the archive.
        law: The density with which they were drawn.
        log_weight: prior × likelihood over that density.
        bulk_share: The share of the draws that was meant for the bulk and not for the event.
        new_share: The share of the event's weight that lay where the proposal did not expect it.
        efficiency: What one of these draws is worth, if one of the latest batch is worth 1.
    """

    start: int
    law: Law
    log_weight: Tensor
    in_event: Tensor
    replicate: Tensor
    bulk_share: float
    new_share: float = 0.0
    efficiency: float = 1.0

    def __len__(self) -> int:
        return len(self.log_weight)

    @property
    def as_ratio(self) -> bool:
        """Whether the draws cover the bulk, so that the sum of all weights is of use."""
        return self.bulk_share > 0

    @property
    def found_mode(self) -> bool:
        return self.new_share > _NEW_MODE_SHARE


@dataclass(frozen=True)
class Estimate:
    """A probability with its error, and the figures that say how far to trust them."""

    probability: float
    cov: float
    interval: tuple[float, float]
    log_evidence: float
    log_weight: Tensor  # of every draw in the batches, scaled to the probability
    event_size: float  # the effective number of draws in the event
    bulk_size: float  # and in the denominator, if there is one


def reassess(batches: Sequence[Batch], u: Tensor, generator: torch.Generator) -> list[Batch]:
    """Rates earlier batches by the variance of their laws, as the latest batch estimates it.

    One that missed a mode then counts for nearly nothing. Rating it by its own draws would not
    show that, and would bias the estimate. `u` holds the archive's points.
    """
    *earlier, latest = batches
    log_event = latest.log_weight.masked_fill(~latest.in_event, -math.inf)
    if not earlier or not log_event.isfinite().any():
        return list(batches)
    rows, weight = thin(log_event, _WITNESSES, generator)
    points = u[latest.start + rows]
    log_square = weight.log() + log_event[rows] + latest.law.log_prob(points)

    def log_moment(batch: Batch) -> float:
        return float((log_square - batch.law.log_prob(points)).logsumexp(0))

    best = log_moment(latest)
    rated = [
        replace(b, efficiency=math.exp(min(max(best - log_moment(b), -600), 0))) for b in earlier
    ]
    return [*rated, latest]


def combine(batches: Sequence[Batch]) -> Estimate:
    """The estimate from all batches. It is a ratio if every one of them allows that.

    Draws within a replicate are not independent, so the variance comes from the spread between
    replicates.
    """
    say = [batch.efficiency * len(batch) ** _SIZE_EXPONENT for batch in batches]
    pairs = zip(batches, say, strict=True)
    log_weight = torch.cat([b.log_weight + math.log(s / sum(say) / len(b)) for b, s in pairs])
    in_event = torch.cat([batch.in_event for batch in batches])
    as_ratio = all(batch.as_ratio for batch in batches)
    return weighted_estimate(
        log_weight, in_event, as_ratio, lambda influence, *_: _standard_error(batches, influence)
    )


def weighted_estimate(
    log_weight: Tensor,
    in_event: Tensor,
    as_ratio: bool,
    standard_error: Callable[[Tensor, Tensor, float], tuple[float, float]],
) -> Estimate:
    """P = Σ w·1[event], divided by Σ w if `as_ratio`, with Student's interval on the logit scale.

    Args:
        standard_error: Gives that of the logit, and its degrees of freedom, from each draw's
            influence on the logit, its log weight over P, and 1 − P.
    """
    log_evidence = float(log_weight.logsumexp(0)) if as_ratio else 0.0
    log_weight = (log_weight - log_evidence).nan_to_num(nan=-math.inf, neginf=-math.inf)
    log_event = log_weight.masked_fill(~in_event, -math.inf)
    event_size = float(effective_size(log_event))
    bulk_size = float(effective_size(log_weight)) if as_ratio else math.inf
    if event_size == 0:
        return Estimate(0.0, math.inf, (0.0, 1.0), log_evidence, log_weight, 0.0, bulk_size)

    log_probability = float(log_event.logsumexp(0))
    if as_ratio:
        log_rest = log_weight.masked_fill(in_event, -math.inf)
        rest = float(log_rest.logsumexp(0).exp())
        if rest == 0:  # the rule of three bounds what was not seen
            low = max(1 - 3 / bulk_size, 0.0)
            return Estimate(1.0, 0.0, (low, 1.0), log_evidence, log_weight, event_size, bulk_size)
        influence = log_event.softmax(0) - log_rest.softmax(0)
    else:
        rest = max(-math.expm1(log_probability), 0.5)
        influence = log_event.softmax(0) / rest
    error, freedom = standard_error(influence, log_weight - log_probability, rest)
    probability = min(math.exp(log_probability), 1.0)
    logit = log_probability - math.log(rest if as_ratio else max(1 - probability, 1e-300))
    interval = logit_interval(logit, error, freedom)
    return Estimate(
        probability, error * rest, interval, log_evidence, log_weight, event_size, bulk_size
    )


def logit_interval(logit: float, error: float, freedom: float) -> tuple[float, float]:
    """A probability's 95 % Student interval, from its log odds and their standard error.

    That error is cov / (1 − p). A product of fractions is nearly normal on this scale.
    """
    reach = float(special.stdtrit(freedom, 0.975)) * error
    return float(special.expit(logit - reach)), float(special.expit(logit + reach))


def _standard_error(batches: Sequence[Batch], influence: Tensor) -> tuple[float, float]:
    """The standard error of the sum of `influence`, and its Satterthwaite degrees of freedom."""
    # In one dimension all replicates can agree by chance, so one typical draw is always in doubt.
    variance = float(influence.abs().pow(3).sum() / influence.abs().sum())
    uncertainty = 0.0
    for batch, terms in zip(batches, influence.split([len(b) for b in batches]), strict=True):
        count = int(batch.replicate.max()) + 1
        if count < 2:
            variance += float(terms.square().sum())
            continue
        part = count * float(sum_by(batch.replicate, terms, count).var())
        variance += part
        uncertainty += part**2 / (count - 1)
    return math.sqrt(variance), min(variance**2 / max(uncertainty, 1e-300), 1e6)
