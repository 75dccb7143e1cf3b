"""Brings in a likelihood by degrees, as in transitional MCMC (Ching and Chen, 2007)."""

import math

from scipy.optimize import brentq
from torch import Tensor

from ebm_torch.sampling.weights import effective_count

_KEPT_SHARE = 0.3  # of the effective sample size: about the least that resampling recovers from


def tempered(log_likelihood: Tensor, power: float) -> Tensor:
    """power × log-likelihood, where a likelihood of zero stays zero at power 0."""
    return (power * log_likelihood).nan_to_num(nan=-math.inf, neginf=-math.inf)


def largest_rise(
    log_likelihood: Tensor,
    most: float,
    log_weight: Tensor | None = None,
    wanted: float = math.inf,
    kept: float = _KEPT_SHARE,
) -> float:
    """The rise of the likelihood's power, up to `most`, that leaves enough effective points.

    Enough is `wanted`, or the share `kept` of today's if that is fewer. The points are weighted by
    `log_weight`, or equally, and one of them must have a likelihood.
    """
    possible = log_likelihood > -math.inf
    values = log_likelihood[possible] - log_likelihood.max()
    base = None if log_weight is None else log_weight[possible]
    size = len(values) if base is None else float(effective_count(base.softmax(0)))

    def spare(log_rise: float) -> float:
        log_gain = math.exp(log_rise) * values
        weight = (log_gain if base is None else base + log_gain).softmax(0)
        return float(effective_count(weight)) - min(kept * size, wanted)

    if spare(math.log(most)) >= 0:
        return most
    # A rise this small changes no weight by more than a tenth, whatever the likelihood's scale.
    smallest = math.log(0.1) - math.log(-float(values.min()))
    return math.exp(brentq(spare, smallest, math.log(most), xtol=1e-3))
