"""Models with their own randomness, for which the event may need a rare draw of that too.

No proposal can steer that draw. For R = m(u) + σ ε with a normal ε it can be integrated out:

    P = E[Φ((m(u) − T) / σ)].
"""

import math
from typing import NamedTuple

import torch
from scipy import special

from ebm_torch.emulators.forecast import Forecast
from ebm_torch.methods.default.direct.search import Search
from ebm_torch.methods.default.route import Context
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.weights import effective_count, flatten

_REPEATS, _NOISY = 4, 0.3  # event points called again, and the mean fall in s that means noise
_NOISE_CHECKS = (2.0, 3.0)  # residuals, in sigma, whose counts must suit a normal distribution
_NOISE_LEVEL = 1e-3  # the p-value at which a count does not


class Smoothed(NamedTuple):
    """The estimate under normal noise, and how many sigma of noise a typical failure takes."""

    probability: float
    cov: float
    sigmas: float


def is_noisy(context: Context, search: Search, high: Chains) -> bool:
    """Calls a few high points again. If they owed their place to luck, they fall."""
    assert search.bias is not None
    high = high[: min(_REPEATS, context.evaluator.remaining)]
    if not len(high):
        return False
    # Rounded up, since the highest steps lie far apart and a repeat may differ in its last digit.
    scale, again = search.bias.scale, context.ledger(high.u).score.contiguous()
    fall = scale(high.score) - scale.middle[scale.step(again).clamp(max=len(scale.score) - 1)]
    return float(fall.mean()) > _NOISY


def smoothed(context: Context, search: Search) -> Smoothed | None:
    """The estimate from a regression for m and σ, unless its residuals are not normal."""
    archive, level = search.archive, context.problem.level
    if not archive.score.isfinite().all():
        return None
    # These weights depend on u alone, so that they select no lucky calls.
    log_near = search.biased.log_prob(archive.u) - archive.log_intensity
    weight = flatten(log_near, len(archive) // 2).softmax(0)
    mixture, size = search.biased.gaussians, float(effective_count(weight))
    centre, unit = weight @ archive.score, archive.score.std()
    forecast = Forecast(mixture)
    forecast.fit(archive.u, (archive.score[:, None] - centre) / unit, weight, context.generator)
    mean, sigma = (column[:, 0] for column in forecast.predict(archive.u))
    residual, needed = (((x - centre) / unit - mean) / sigma for x in (archive.score, level))

    near = weight >= weight.max() / 2
    counts = [(residual[near] > y, torch.full_like(weight[near], y)) for y in _NOISE_CHECKS]
    for beyond, bar in [*counts, (residual > needed, needed)]:
        seen, due = int(beyond.sum()), float(torch.special.ndtr(-bar).sum())
        if min(special.pdtr(seen, due), special.gammainc(seen, due)) < _NOISE_LEVEL:
            return None

    log_terms = search.log_weight().log_softmax(0) + torch.special.log_ndtr(-needed)
    share = log_terms.softmax(0)
    hazard = math.sqrt(2 / math.pi) / torch.special.erfcx(needed / math.sqrt(2))  # φ(y) / Φ(−y)
    # The delta method for the errors of σ and of m, and then the error of the sum itself.
    variance = (share @ (hazard * needed)) ** 2 / 2 + 2 * (share @ hazard) ** 2
    variance = len(mixture.share) * variance / size + 1 / effective_count(share)
    return Smoothed(float(log_terms.logsumexp(0).exp()), math.sqrt(variance), float(share @ needed))
