"""Failed calls that count as the event, but are scattered far from it. They add their rate to it.

Importance weights would make one such call worth anything from nothing to the whole prior.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.emulators.surrogate import Prediction
from ebm_torch.evaluation.values import Calls
from ebm_torch.methods.default.emulated.ascent import Ascent
from ebm_torch.methods.default.emulated.correction import Correction
from ebm_torch.methods.default.route import Context, Finding
from ebm_torch.results import diagnostics
from ebm_torch.results.importance import binomial_interval

_BY_CHANCE = 2  # so many may lie in a far corner where the model fails, and raise no lower bound


def without_scattered_failures(ascent: Ascent, batch: Correction) -> Correction:
    """The batch, with such calls where the emulator has them."""
    scattered = _is_scattered(ascent, batch.values, batch.prediction)
    score = ascent.surrogate.score(batch.prediction.margin).where(scattered, batch.values.score)
    return replace(batch, values=replace(batch.values, score=score))


def with_scattered_failures(context: Context, ascent: Ascent, finding: Finding) -> Finding:
    """Adds the share of calls far from the event that failed."""
    calls = context.ledger.calls
    if context.evaluator.on_failure != "event" or not calls.failed.any():
        return finding
    prediction = ascent.surrogate.predict(calls.u)
    scattered = _is_scattered(ascent, calls, prediction) & (calls.log_likelihood > -math.inf)
    if not (count := int(scattered.sum())):
        return finding
    trials = int(prediction.is_far_off.sum())
    rate, own = count / trials, finding.probability
    low = binomial_interval(max(count - _BY_CHANCE, 0), trials)[0]
    high = binomial_interval(count, trials)[1]
    probability = own + (1 - own) * rate
    variance = (own * finding.cov if own else 0) ** 2 + rate * (1 - rate) / trials
    draws = finding.draws
    if draws is not None:
        log_weight = draws.log_weight + math.log1p(-min(rate, 1 - 1e-9))
        draws = replace(draws, log_weight=log_weight.masked_fill(scattered, -math.log(trials)))
    return replace(
        finding,
        probability=probability,
        cov=math.sqrt(variance) / probability,
        interval=(max(finding.interval[0], low), min(finding.interval[1] + high, 1.0)),
        warnings=[diagnostics.scattered_failures(count, trials), *finding.warnings],
        draws=draws,
        extras={name: extra for name, extra in finding.extras.items() if name != "curve"},
    )


def _is_scattered(ascent: Ascent, calls: Calls, prediction: Prediction) -> Tensor:
    counted = calls.failed & (calls.score == torch.inf) & prediction.is_far_off
    return counted & (not ascent.surrogate.failures_cluster)
