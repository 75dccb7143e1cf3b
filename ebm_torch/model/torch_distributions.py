"""torch's distributions as SciPy's, since torch's own quantiles are missing or fail in the tails."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import distributions as td

from ebm_torch.model.quantiles import Continuous

# torch's class: the attributes to read, and the SciPy distribution that they give.
_EQUIVALENTS: dict[str, tuple[str, Callable[..., Any]]] = {
    "Bernoulli": ("probs", stats.bernoulli),
    "Beta": ("concentration1 concentration0", stats.beta),
    "Binomial": ("total_count probs", stats.binom),
    "Cauchy": ("loc scale", stats.cauchy),
    "Chi2": ("df", stats.chi2),
    "Exponential": ("rate", lambda rate: stats.expon(scale=1 / rate)),
    "FisherSnedecor": ("df1 df2", stats.f),
    "Gamma": ("concentration rate", lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
    "GeneralizedPareto": ("concentration loc scale", stats.genpareto),
    "Geometric": ("probs", lambda p: stats.geom(p, loc=-1)),
    "Gumbel": ("loc scale", stats.gumbel_r),
    "HalfCauchy": ("scale", lambda scale: stats.halfcauchy(scale=scale)),
    "HalfNormal": ("scale", lambda scale: stats.halfnorm(scale=scale)),
    "InverseGamma": ("concentration rate", lambda shape, rate: stats.invgamma(shape, scale=rate)),
    "Laplace": ("loc scale", stats.laplace),
    "LogNormal": ("loc scale", lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc))),
    "NegativeBinomial": ("total_count logits", lambda n, s: stats.nbinom(n, special.expit(-s))),
    "Normal": ("loc scale", stats.norm),
    "Pareto": ("alpha scale", lambda alpha, scale: stats.pareto(alpha, scale=scale)),
    "Poisson": ("rate", stats.poisson),
    "StudentT": ("df loc scale", stats.t),
    "Uniform": ("low high", lambda low, high: stats.uniform(low, high - low)),
    "Weibull": ("concentration scale", lambda shape, scale: stats.weibull_min(shape, scale=scale)),
}


def as_scipy(distribution: td.Distribution) -> Any:
    """The same distribution in SciPy: one object, or a list with one for each of a batch."""
    name = type(distribution).__name__
    if name in _EQUIVALENTS and type(distribution) is getattr(td, name):
        attributes, build = _EQUIVALENTS[name]
        return build(*(_array(getattr(distribution, key)) for key in attributes.split()))
    raise TypeError(f"{name} is not supported")


def _array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy().copy()
