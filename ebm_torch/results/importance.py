"""The importance sampling estimate, and the 95 % intervals of every method."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from scipy import special
from torch import Tensor

from ebm_torch.sampling.ladder.genealogy import Spread
from ebm_torch.sampling.weights import effective_size

_FEWEST_FREEDOM = 3.0  # fewer degrees would give an interval that says nothing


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


def binomial_interval(hits: float, trials: float) -> tuple[float, float]:
    """The Clopper-Pearson 95 % interval. Counts may be effective ones, and so not whole."""
    misses = trials - hits
    low = special.betaincinv(hits, misses + 1, 0.025) if hits > 0 else 0.0
    high = special.betaincinv(hits + 1, misses, 0.975) if misses > 0 else 1.0
    return float(low), float(high)


def chains_interval(probability: float, spread: Spread, chains: int) -> tuple[float, float]:
    """The interval of a ladder of levels. Chains that all agree count as so many trials."""
    if probability > 1 - 1 / chains or not spread.variance:
        return binomial_interval(probability * chains, chains)
    error, freedom = math.sqrt(spread.variance) / (1 - probability), spread.freedom
    return logit_interval(special.logit(probability), error, max(freedom, _FEWEST_FREEDOM))
