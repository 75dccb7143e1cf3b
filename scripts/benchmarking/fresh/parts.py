"""Sums and products of independent positive inputs, with their distributions by convolution."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from scipy import signal

Function = Callable[[np.ndarray], np.ndarray]

_TAIL = 1e-14  # left out at each end of an input
_STEPS = 1000  # to a standard deviation of the sum; 80 terms then move 1e-7 by about 0.01 %
_LEAST = 1e-12  # a Gumbel load turns negative, though only beyond _TAIL


@dataclass(frozen=True)
class Part:
    """A positive function of some inputs, and its distribution function on a fine grid."""

    inputs: list[Any]
    value: Function
    edges: np.ndarray
    below: np.ndarray

    def cdf(self, t: np.ndarray | float) -> np.ndarray:
        return np.interp(t, self.edges, self.below)

    def sf(self, t: np.ndarray | float) -> np.ndarray:
        return 1 - self.cdf(t)

    def nodes(self, count: int = 4000) -> tuple[np.ndarray, np.ndarray]:
        """Values and their probabilities, for a mean over this part."""
        edges = np.geomspace(*np.interp([1e-12, 1 - 1e-12], self.below, self.edges), count + 1)
        return np.sqrt(edges[1:] * edges[:-1]), np.diff(self.cdf(edges))

    def log_moments(self) -> tuple[float, float]:
        """The mean and the standard deviation of the logarithm."""
        values, masses = self.nodes()
        mean = masses @ np.log(values)
        return mean, np.sqrt(masses @ (np.log(values) - mean) ** 2)


def total(inputs: list[Any], weights: np.ndarray, power: float = 1.0) -> Part:
    """Σ weight × input^power, for positive weights and a positive power."""
    maps = [(lambda x, w=w: w * x**power, lambda y, w=w: (y / w) ** (1 / power)) for w in weights]
    return Part(inputs, lambda x: x**power @ weights, *_convolved(inputs, maps))


def product(inputs: list[Any], powers: Sequence[float] | np.ndarray) -> Part:
    """Π input^power, for powers of either sign."""
    maps = [(lambda x, a=a: a * np.log(x), lambda y, a=a: np.exp(y / a)) for a in powers]
    edges, below = _convolved(inputs, maps)
    return Part(inputs, lambda x: (np.maximum(x, _LEAST) ** powers).prod(1), np.exp(edges), below)


def joined(*parts: Part) -> tuple[list[Any], Callable[[np.ndarray], list[np.ndarray]]]:
    """The inputs of all the parts in order, and a function from those to each part's value."""
    cuts = np.cumsum([len(part.inputs) for part in parts])[:-1]

    def values(x: np.ndarray) -> list[np.ndarray]:
        return [part.value(own) for part, own in zip(parts, np.split(x, cuts, 1), strict=True)]

    return [one for part in parts for one in part.inputs], values


def _convolved(
    inputs: list[Any], maps: list[tuple[Function, Function]]
) -> tuple[np.ndarray, np.ndarray]:
    """The distribution function of a sum of monotone maps of inputs, each with its inverse."""
    terms = list(zip(inputs, maps, strict=True))
    marks = np.sort([to(one.ppf([_TAIL, 0.16, 0.84, 1 - _TAIL])) for one, (to, _) in terms])
    step = np.linalg.norm(marks[:, 2] - marks[:, 1]) / 2 / _STEPS
    bins = [
        np.abs(np.diff(one.cdf(back(np.arange(low, high + step, step)))))
        for (one, (_, back)), (low, *_, high) in zip(terms, marks, strict=True)
    ]
    below = np.r_[0, np.maximum(reduce(signal.fftconvolve, bins), 0).cumsum()]
    # Each term stands at the middle of its bin, and the sum's own bin begins half a step lower.
    first = marks[:, 0].sum() + step * (len(bins) - 1) / 2
    return first + step * np.arange(len(below)), below / below[-1]
