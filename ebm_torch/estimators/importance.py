"""The importance sampling estimate and its interval, from batches of stratified draws."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from scipy import special
from torch import Tensor

from ebm_torch.sampling.weights import effective_size

# Later batches are larger, better stratified and drawn from better proposals, so they count for
# more than their size. Weights taken from the batches' own variances would bias the estimate.
_SIZE_EXPONENT = 1.5
_NEW_MODE_SHARE = 0.05


@dataclass(frozen=True)
class Batch:
    """Draws from one proposal, in independent replicates.

    Attributes:
        start: Where the draws begin in the archive.
        log_weight: prior × likelihood over the proposal's density.
        as_ratio: Whether the proposal also covers the bulk, so that the weights' sum is of use.
        unsettled: Whether the proposal was known to be poor before the draws were made.
        surprise: The share of the event's weight that lay where the proposal did not expect it.
    """

    start: int
    log_weight: Tensor
    in_event: Tensor
    replicate: Tensor
    as_ratio: bool
    unsettled: bool = False
    surprise: float = 0.0

    def __len__(self) -> int:
        return len(self.log_weight)

    @property
    def found_mode(self) -> bool:
        return self.surprise > _NEW_MODE_SHARE

    @property
    def provisional(self) -> bool:
        """Whether later batches should replace this one and those before it."""
        return self.unsettled or self.found_mode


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


def combine(batches: Sequence[Batch]) -> Estimate:
    """Σ w·1[event], divided by Σ w if every batch allows it. Some event weight must be there.

    Draws within a replicate are not independent, so the variance comes from the spread between
    replicates. The interval is Student's, on the logit scale.
    """
    total = sum(len(batch) ** _SIZE_EXPONENT for batch in batches)
    log_weight = torch.cat(
        [b.log_weight + math.log(len(b) ** (_SIZE_EXPONENT - 1) / total) for b in batches]
    )
    in_event = torch.cat([batch.in_event for batch in batches])
    as_ratio = all(batch.as_ratio for batch in batches)
    log_evidence = float(log_weight.logsumexp(0)) if as_ratio else 0.0
    log_weight = log_weight - log_evidence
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
    error, freedom = _standard_error(batches, influence)
    reach = float(special.stdtrit(freedom, 0.975)) * error
    probability = min(math.exp(log_probability), 1.0)
    logit = log_probability - math.log(rest if as_ratio else max(1 - probability, 1e-300))
    interval = (float(special.expit(logit - reach)), float(special.expit(logit + reach)))
    return Estimate(
        probability, error * rest, interval, log_evidence, log_weight, event_size, bulk_size
    )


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
        part = count * float(terms.new_zeros(count).index_add_(0, batch.replicate, terms).var())
        variance += part
        uncertainty += part**2 / (count - 1)
    return math.sqrt(variance), min(variance**2 / max(uncertainty, 1e-300), 1e6)
