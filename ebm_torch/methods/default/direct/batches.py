"""The direct route's estimate, from batches of stratified draws, and its warnings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ebm_torch.proposals.proposal import Law
from ebm_torch.results import diagnostics
from ebm_torch.results.importance import Estimate, weighted_estimate
from ebm_torch.sampling.sums import sum_by
from ebm_torch.sampling.weights import thin

# Larger batches are better stratified, so they count for more than their size.
_SIZE_EXPONENT = 1.5
_RATING_DRAWS = 1000  # draws by which earlier batches are rated; the rating need only be rough
_NEW_MODE_SHARE = 0.05  # less than this hardly moves the estimate
LEAST_EFFECTIVE_SIZE = 30  # the usual least for a normal interval
CONVINCING_SIZE = 300  # so many even weights outrank any other sign
_LARGEST_COV = 0.2  # of importance sampling, whose error is then due to a few heavy draws
_LARGEST_DISAGREEMENT = 5.0  # a factor; within 1.5 is usual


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


def reassess(batches: Sequence[Batch], u: Tensor, generator: torch.Generator) -> list[Batch]:
    """Rates earlier batches by the variance of their laws, as the latest batch estimates it.

    One that missed a mode then counts for nearly nothing. Rating it by its own draws would not
    show that, and would bias the estimate. `u` holds the archive's points.
    """
    *earlier, latest = batches
    log_event = latest.log_weight.masked_fill(~latest.in_event, -math.inf)
    if not earlier or not log_event.isfinite().any():
        return list(batches)
    rows, weight = thin(log_event, _RATING_DRAWS, generator)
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


def _standard_error(batches: Sequence[Batch], influence: Tensor) -> tuple[float, float]:
    """The standard error of the sum of `influence`, and its Satterthwaite degrees of freedom."""
    # In one dimension all replicates can agree by chance, so one typical draw is always added.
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


def check(estimate: Estimate, batches: Sequence[Batch], earlier: float | None) -> list[str]:
    """Warnings about a finished estimate. `earlier` is that of training, if it has one."""
    warnings = []
    if estimate.bulk_size < LEAST_EFFECTIVE_SIZE:
        warnings.append(diagnostics.few_posterior_draws(estimate.bulk_size))
    # Few effective draws among many mean a heavy tail, whose largest weights are yet to be seen.
    enough = min(max(LEAST_EFFECTIVE_SIZE, sum(map(len, batches)) ** 0.5), CONVINCING_SIZE)
    if estimate.event_size < enough or estimate.cov > _LARGEST_COV:
        warnings.append(diagnostics.degenerate_weights(estimate.event_size))
    if batches[-1].found_mode:
        warnings.append(diagnostics.new_modes(batches[-1].new_share))
    if earlier is not None and _disagree(earlier, estimate):
        warnings.append(diagnostics.estimates_disagree(earlier, estimate.probability))
    return warnings


def _disagree(earlier: float, estimate: Estimate) -> bool:
    # Many even weights that find more outrank it: a mode came to light after training.
    found_more = estimate.probability > _LARGEST_DISAGREEMENT * earlier
    found_less = earlier > _LARGEST_DISAGREEMENT * estimate.probability
    return found_less or (found_more and estimate.event_size < CONVINCING_SIZE)
