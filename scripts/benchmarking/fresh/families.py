"""Families of models whose chance of passing any limit is known without sampling.

Each takes a random generator and a number of inputs, from 3 up. Loads and strengths are in units of
their nominal values. No family was shaped by how a method does on it, and none should be.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special, stats

import ebm_torch
from benchmarking.fresh.parts import Function, Part, joined, product, total
from ebm_torch.distributions import gamma, gumbel, lognormal, uniform, weibull

_GRID = 700  # nodes along each of the two quantities that data depend on


@dataclass(frozen=True)
class Model:
    """A problem that has no limit yet.

    Attributes:
        response: Positive, and worse when larger; (n,), or (n, m) for a system.
        exceedance: The probability, given any data, that the response reaches a limit.
        system: How many of the m responses must reach it.
    """

    inputs: list[Any]
    response: Function
    exceedance: Callable[[float], float]
    system: int | None = None
    likelihood: Any = None


def settlement(rng: Generator, dim: int) -> Model:
    """Layers of clay, each compressed by the logarithm of the stress under one surcharge."""
    layers, surcharge = _layers(rng, dim - 1, 0.15, 0.5), _load(rng)
    inputs, values = joined(layers, surcharge)
    overburden = rng.uniform(0.5, 3)
    loads, masses = surcharge.nodes()

    def response(x: np.ndarray) -> np.ndarray:
        compliance, load = values(x)
        return compliance * np.log1p(load / overburden)

    return Model(inputs, response, lambda t: masses @ layers.sf(t / np.log1p(loads / overburden)))


def fatigue(rng: Generator, dim: int) -> Model:
    """Miner's sum over blocks of stress ranges, with an uncertain notch and S-N curve."""
    slope = rng.uniform(3, 5)
    ranges = [rng.choice([weibull, gamma])(1, cov=c) for c in rng.uniform(0.1, 0.25, dim - 2)]
    blocks = total(ranges, _shares(rng, dim - 2), slope)
    notch, curve = _property(rng, 0.03, 0.12), lognormal(1, cov=rng.uniform(0.2, 0.5))
    detail = product([notch, curve], [slope, -1])
    inputs, values = joined(blocks, detail)
    factors, masses = detail.nodes()
    return Model(inputs, lambda x: np.prod(values(x), 0), lambda t: masses @ blocks.sf(t / factors))


def weakest_link(rng: Generator, dim: int) -> Model:
    """A dike that fails by any of its mechanisms. The solver gives only the worst."""
    return _as_one_number(_mechanisms(rng, dim, rng.integers(2, min(dim, 9)), 1))


def redundancy(rng: Generator, dim: int) -> Model:
    """A mooring that holds while any of its lines does. The solver gives only the best."""
    count = rng.integers(2, min(dim, 5))
    return _as_one_number(_mechanisms(rng, dim, count, count))


def margins(rng: Generator, dim: int) -> Model:
    """Mechanisms with a margin each, of which one, two or all must fail."""
    count = rng.integers(2, min(dim, 7))
    return _mechanisms(rng, dim, count, rng.choice([1, 2, count]))


def soil_class(rng: Generator, dim: int) -> Model:
    """A pile in one of several soils, whose codes say nothing of their strength.

    The soil sets the capacity, which layers give it, and how the demand grows with the load.
    """
    count = rng.integers(3, 7)
    chances = 10 ** rng.uniform(-2.5, 0, count)
    chances /= chances.sum()
    strengths, powers = rng.lognormal(0, 0.25, count), rng.uniform(0.7, 1.3, count)
    layers, load = [_property(rng, 0.1, 0.35) for _ in range(dim - 2)], _load(rng)
    piles = [total(layers, strength * _shares(rng, dim - 2)) for strength in strengths]
    loads, masses = load.nodes()

    def response(x: np.ndarray) -> np.ndarray:
        soil = x[:, 0].round().astype(int)
        capacity = np.choose(soil, [pile.value(x[:, 2:]) for pile in piles])
        return load.value(x[:, 1:2]) ** powers[soil] / capacity

    def exceedance(t: float) -> float:
        failing = [pile.cdf(loads**power / t) for pile, power in zip(piles, powers, strict=True)]
        return chances @ failing @ masses

    soil = stats.rv_discrete(values=(np.arange(count), chances))
    return Model([soil, *load.inputs, *layers], response, exceedance)


def wells(rng: Generator, dim: int) -> Model:
    """A pollutant from several sources decays on its way to an intake, past sampled wells.

    The wells give either counts of organisms, or concentrations of which some are non-detects.
    """
    parts = _site(rng, dim)
    distances, intake = np.sort(rng.uniform(0.1, 1.5, rng.integers(3, 9))), rng.uniform(1.5, 2.5)

    def plume(source: np.ndarray, decay: np.ndarray) -> np.ndarray:
        return source[:, None] * np.exp(-decay[:, None] * distances)

    actual = plume(*(_drawn(rng, part) for part in parts[:2]))[0]
    if rng.random() < 0.5:
        volume = rng.uniform(3, 30)
        counts = rng.poisson(volume * actual)

        def log_density(c: np.ndarray) -> np.ndarray:
            mean = volume * np.maximum(c, 0)  # an emulated concentration can be negative
            return (special.xlogy(counts, mean) - mean).sum(1)
    else:
        noise = rng.uniform(0.2, 0.5)
        logs = rng.normal(np.log(actual), noise)
        detection = np.quantile(logs, rng.uniform(0.3, 0.7))
        missed = logs < detection

        def log_density(c: np.ndarray) -> np.ndarray:
            z = (np.maximum(logs, detection) - np.log(np.maximum(c, 1e-300))) / noise
            return special.log_ndtr(z[:, missed]).sum(1) - (z[:, ~missed] ** 2).sum(1) / 2

    def likelihood(forward: Function) -> Any:
        if hasattr(ebm_torch, "Likelihood"):
            return ebm_torch.Likelihood(forward, log_density)
        return lambda x: log_density(forward(x))  # an older release

    return _observed(parts, plume, log_density, likelihood, lambda a, b: a * np.exp(-b * intake))


def consolidation(rng: Generator, dim: int) -> Model:
    """The late settlement of an embankment, given early readings with Gaussian errors."""
    parts = _site(rng, dim)
    times, late = np.sort(rng.uniform(0.02, 0.8, rng.integers(3, 11))), rng.uniform(1.5, 5)

    def settled(final: np.ndarray, slowness: np.ndarray, time: Any) -> np.ndarray:
        return final * np.sqrt(-np.expm1(-4 / np.pi * time / slowness))  # close to Terzaghi's

    def readings(final: np.ndarray, slowness: np.ndarray) -> np.ndarray:
        return settled(final[:, None], slowness[:, None], times)

    noise = rng.uniform(0.03, 0.1)
    read = rng.normal(readings(*(_drawn(rng, part) for part in parts[:2]))[0], noise)
    return _observed(
        parts,
        readings,
        lambda predicted: -(((predicted - read) / noise) ** 2).sum(1) / 2,
        lambda forward: ebm_torch.GaussianLikelihood(forward, read, noise),
        partial(settled, time=late),
    )


FAMILIES: dict[str, Callable[[Generator, int], Model]] = {
    family.__name__: family
    for family in (
        settlement,
        fatigue,
        weakest_link,
        redundancy,
        margins,
        soil_class,
        wells,
        consolidation,
    )
}


def governing(responses: np.ndarray, system: int | None) -> np.ndarray:
    """The response that decides the event: of a system's, the one that is `system`-th largest."""
    return responses if system is None else np.sort(responses, 1)[:, -system]


def _as_one_number(model: Model) -> Model:
    return Model(
        model.inputs, lambda x: governing(model.response(x), model.system), model.exceedance
    )


def _mechanisms(rng: Generator, dim: int, count: int, needed: int) -> Model:
    """They share a load, and given it they are independent."""
    load = _load(rng)
    resistances = [
        _layers(rng, size, 0.1, 0.35)
        if size > 3
        else product([_property(rng, 0.05, 0.25) for _ in range(size)], rng.uniform(0.5, 1.5, size))
        for size in _sizes(rng, dim - 1, count)
    ]
    inputs, values = joined(load, *resistances)
    powers = rng.uniform(0.4, 1.5, count)
    # A designer gives each mechanism a like reliability index, so that several of them matter.
    mean, spread = load.log_moments()
    means, spreads = np.transpose([part.log_moments() for part in resistances])
    indices = rng.uniform(3.5, 4.5, count)
    safety = np.exp(powers * mean - means + indices * np.hypot(powers * spread, spreads))
    loads, masses = load.nodes()

    def response(x: np.ndarray) -> np.ndarray:
        acting, *resisting = values(x)
        return acting[:, None] ** powers / (safety * np.column_stack(resisting))

    def exceedance(t: float) -> float:
        failed = np.zeros((count + 1, len(loads)))  # the chance of each number of failures
        failed[0] = 1
        for part, power, factor in zip(resistances, powers, safety, strict=True):
            chance = part.cdf(loads**power / (factor * t))
            failed = failed * (1 - chance) + np.roll(failed, 1, 0) * chance
        return failed[needed:].sum(0) @ masses

    return Model(inputs, response, exceedance, int(needed))


def _site(rng: Generator, dim: int) -> tuple[Part, Part, Part]:
    """Two sums that the data inform, and a future load that they do not."""
    first, second = (_layers(rng, size, 0.25, 0.6) for size in _sizes(rng, dim - 1, 2))
    return first, second, _load(rng)


def _observed(
    parts: tuple[Part, Part, Part],
    predict: Callable[[np.ndarray, np.ndarray], np.ndarray],
    log_density: Function,
    likelihood: Callable[[Function], Any],
    effect: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> Model:
    """The response is effect(a, b) × load. Data depend on a and b, so the posterior fits a grid."""
    inputs, values = joined(*parts)
    (a, a_masses), (b, b_masses) = (part.nodes(_GRID) for part in parts[:2])
    a, b = (grid.ravel() for grid in np.meshgrid(a, b, indexing="ij"))
    logs = log_density(predict(a, b))
    masses = np.outer(a_masses, b_masses).ravel() * np.exp(logs - logs.max())
    masses /= masses.sum()
    kept = masses > 1e-18
    masses, effects = masses[kept], effect(a[kept], b[kept])

    def response(x: np.ndarray) -> np.ndarray:
        *site, load = values(x)
        return effect(*site) * load

    return Model(
        inputs,
        response,
        lambda t: masses @ parts[2].sf(t / effects),
        likelihood=likelihood(lambda x: predict(*values(x)[:2])),
    )


def _property(rng: Generator, least_cov: float, most_cov: float) -> Any:
    kind = rng.choice([lognormal, gamma, weibull, uniform], p=[0.4, 0.25, 0.25, 0.1])
    cov = rng.uniform(least_cov, most_cov)
    return kind(1, cov=min(cov, 0.5) if kind is uniform else cov)  # which must stay positive


def _load(rng: Generator) -> Part:
    kind = rng.choice([gumbel, lognormal, gamma], p=[0.6, 0.2, 0.2])
    return product([kind(1, cov=rng.uniform(0.1, 0.25))], [1])


def _layers(rng: Generator, count: int, least_cov: float, most_cov: float) -> Part:
    return total([_property(rng, least_cov, most_cov) for _ in range(count)], _shares(rng, count))


def _shares(rng: Generator, count: int) -> np.ndarray:
    """Weights that add up to 1: nearly even in some problems, and led by a few in others."""
    weights = np.exp(rng.uniform(0.3, 2.5) * rng.uniform(-1, 1, count))
    return weights / weights.sum()


def _sizes(rng: Generator, count: int, groups: int) -> np.ndarray:
    return 1 + rng.multinomial(count - groups, np.full(groups, 1 / groups))


def _drawn(rng: Generator, part: Part) -> np.ndarray:
    """The part's value at the actual site, which is a draw from the prior."""
    return np.interp(rng.random(1), part.below, part.edges)
