"""torch's distributions as SciPy's, since its own quantiles are missing or fail in the tails."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import distributions as td

from ebm_torch.model.inputs.discrete import DiscreteTable, Lattice
from ebm_torch.model.inputs.marginals import Marginal
from ebm_torch.model.inputs.quantiles import Continuous, Curve, bisect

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
    "LogitRelaxedBernoulli": ("logits temperature", lambda s, t: stats.logistic(s / t, 1 / t)),
    "LogNormal": ("loc scale", lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc))),
    "NegativeBinomial": ("total_count logits", lambda n, s: stats.nbinom(n, special.expit(-s))),
    "Normal": ("loc scale", stats.norm),
    "Pareto": ("alpha scale", lambda alpha, scale: stats.pareto(alpha, scale=scale)),
    "Poisson": ("rate", stats.poisson),
    "StudentT": ("df loc scale", stats.t),
    "Uniform": ("low high", lambda low, high: stats.uniform(low, high - low)),
    "Weibull": ("concentration scale", lambda shape, scale: stats.weibull_min(shape, scale=scale)),
}


def equivalent(distribution: td.Distribution) -> Any | None:
    """The same distribution in a form with accurate quantiles, if there is one."""
    if isinstance(distribution, td.Kumaraswamy):
        a = distribution.concentration1.detach().cpu().double()
        b = distribution.concentration0.detach().cpu().double()
        return td.TransformedDistribution(td.Beta(torch.ones_like(b), b), td.PowerTransform(1 / a))
    for parent in type(distribution).__mro__:
        if parent.__name__ in _EQUIVALENTS and parent.__module__.startswith("torch."):
            attributes, build = _EQUIVALENTS[parent.__name__]
            return build(*(_array(getattr(distribution, key)) for key in attributes.split()))
        if {"log_prob", "cdf", "icdf", "sample", "rsample"} & vars(parent).keys():
            break  # a subclass that changes its parent's law
    return None


def marginals(distribution: td.Distribution) -> list[Marginal]:
    """The marginals of a distribution without an `equivalent`, one for each of its batch."""
    width = distribution.batch_shape.numel()
    if isinstance(distribution, td.Categorical):
        rows = _array(distribution.probs).reshape(width, -1)
        return [DiscreteTable(np.arange(len(masses)), masses) for masses in rows]
    if isinstance(distribution, td.VonMises):
        pairs = zip(
            _array(distribution.concentration).flat, _array(distribution.loc).flat, strict=True
        )
        return [Continuous(_WrappedVonMises(*pair)) for pair in pairs]
    if isinstance(distribution, td.MixtureSameFamily) and not distribution.batch_shape:
        parts = equivalent(distribution.component_distribution)
        if parts is not None and hasattr(parts, "dist"):
            mixture = _Mixture(_array(distribution.mixture_distribution.probs), parts)
            return [Lattice(mixture) if hasattr(parts.dist, "pmf") else Continuous(mixture)]
    return [Continuous(_OwnMethods(distribution, element)) for element in range(width)]


class _FromCdf:
    """SciPy's quantile functions for a distribution that has only `cdf`."""

    ends: tuple[float, float]

    def cdf(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def support(self) -> tuple[float, float]:
        return self.ends

    def sf(self, x: np.ndarray) -> np.ndarray:
        return 1 - self.cdf(x)

    def ppf(self, q: np.ndarray) -> np.ndarray:
        return bisect(lambda x: self.cdf(x) >= q, self.ends, len(q))

    def isf(self, q: np.ndarray) -> np.ndarray:
        return bisect(lambda x: self.sf(x) <= q, self.ends, len(q))

    def median(self) -> float:
        return float(self.ppf(np.array([0.5]))[0])


class _WrappedVonMises(_FromCdf):
    """torch's angles lie between -π and π wherever the mode is; SciPy's follow the mode."""

    ends = (-np.pi, np.pi)

    def __init__(self, concentration: float, loc: float) -> None:
        self.unwrapped = stats.vonmises(concentration, loc)
        self.logpdf = self.unwrapped.logpdf

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self.unwrapped.cdf(x) - self.unwrapped.cdf(-np.pi)


class _Mixture(_FromCdf):
    """A weighted sum of the elements of a SciPy distribution with vector parameters."""

    def __init__(self, weights: np.ndarray, parts: Any) -> None:
        self.weights, self.parts = weights / weights.sum(), parts
        low, high = parts.support()
        self.ends = float(np.min(low)), float(np.max(high))

    def _average(self, function: Curve, x: np.ndarray) -> np.ndarray:
        return (function(np.asarray(x)[..., None]) * self.weights).sum(-1)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        return self._average(self.parts.cdf, x)

    def sf(self, x: np.ndarray) -> np.ndarray:
        return self._average(self.parts.sf, x)

    def pmf(self, x: np.ndarray) -> np.ndarray:
        return self._average(self.parts.pmf, x)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        return np.log(self._average(self.parts.pdf, x))


class _OwnMethods(_FromCdf):
    """One element of any other distribution, through its own `icdf` or `cdf`, and `log_prob`."""

    def __init__(self, distribution: td.Distribution, element: int) -> None:
        self.distribution, self.element = distribution, element
        name = type(distribution).__name__
        self.has_cdf, self.has_icdf, self.has_density = (
            getattr(type(distribution), method) is not getattr(td.Distribution, method)
            for method in ("cdf", "icdf", "log_prob")
        )
        if not (self.has_cdf or self.has_icdf):
            raise TypeError(f"{name} needs a cdf or an icdf method to serve as an input")
        try:
            support = distribution.support
        except NotImplementedError:
            support = None
        low, high = (
            float(
                torch.as_tensor(getattr(support, bound, default))
                .expand(self.shape)
                .flatten()[element]
            )
            for bound, default in (("lower_bound", -np.inf), ("upper_bound", np.inf))
        )
        self.ends = low, high

    @property
    def shape(self) -> torch.Size:
        return self.distribution.batch_shape

    def _call(self, method: str, x: np.ndarray) -> np.ndarray:
        points = torch.tensor(x, dtype=torch.float64).reshape(-1, *[1] * len(self.shape))
        values = getattr(self.distribution, method)(points.expand(-1, *self.shape))
        return _array(values).reshape(len(points), -1)[:, self.element].reshape(np.shape(x))

    def cdf(self, x: np.ndarray) -> np.ndarray:
        if self.has_cdf:
            return self._call("cdf", x)
        return bisect(lambda q: self._call("icdf", q) >= x, (0.0, 1.0), len(x))

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        inside = self.has_density & np.greater(x, self.ends[0]) & np.less(x, self.ends[1])
        values = np.full(np.shape(x), -np.inf)
        if inside.any():  # torch raises an error outside the support
            values[inside] = self._call("log_prob", np.asarray(x)[inside])
        return values

    def ppf(self, q: np.ndarray) -> np.ndarray:
        return self._call("icdf", q) if self.has_icdf else super().ppf(q)

    def isf(self, q: np.ndarray) -> np.ndarray:
        return self._call("icdf", 1 - q) if self.has_icdf else super().isf(q)


def _array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.detach().cpu().double().numpy().copy()
