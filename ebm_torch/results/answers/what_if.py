"""The probability under other input distributions, by reweighting the draws.

Each draw's weight is multiplied by r, the new prior's density over the old one's. Without data
p′ = p·E[r | event]. With data the odds change by E[r | event] / E[r | no event]. The error of these
means is added to the run's own.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from ebm_torch.model.inputs.entries import read_entry
from ebm_torch.model.inputs.fields.random_field import RandomField
from ebm_torch.model.inputs.marginals import MAX_Z
from ebm_torch.model.inputs.quantiles import quiet
from ebm_torch.results import diagnostics
from ebm_torch.results.answers.marginals import StoredMarginal, log_masses
from ebm_torch.results.answers.sample import FEWEST_EFFECTIVE, DrawGroup, Sample
from ebm_torch.results.answers.vectors import StoredVector
from ebm_torch.results.curve import Curve
from ebm_torch.results.exceedance import Z_95, curve_from_draws
from ebm_torch.results.failures import effective, importance

# Where no draw failed, the run says nothing of values that become this much likelier. A switch can
# open a new way of failing at once, and so has the lower limit.
LARGEST_GAIN, LARGEST_DISCRETE_GAIN = 1e4, 30.0
CONFINED = 0.7  # with a posterior this much narrower than the prior, the prior's tails do not count
ENOUGH_DRAWS, FEWEST_DRAWS = 50, 10  # effective ones; between these, a third of the run's will do
HEAVIEST_TAIL = 0.5  # Pareto's k of the weights, beyond which they have no variance
LARGEST_COV = 0.3


@dataclass(frozen=True)
class Reweighted:
    """The draws under the new inputs, and what they say."""

    sample: Sample
    probability: float
    cov: float
    interval: tuple[float, float]
    warnings: list[str]
    log_evidence_gain: float

    def curve(self) -> Curve | None:
        sample = self.sample
        if len(sample.score) == 0:
            return None
        error = self.cov, self.interval, sample.variance_factor
        return curve_from_draws(sample.score, sample.log_weight, sample.level, *error)

    def importance(self) -> dict[str, float]:
        sample = self.sample
        if not sample.in_event.any() or (sample.kind < 0).any():
            return {}
        draws = sample.log_weight, sample.in_event, sample.has_data, sample.variance_factor
        shares = importance(lambda rows: sample.z[rows].astype(float), *draws)
        return dict(zip(sample.names, shares, strict=True))


def what_if(
    sample: Sample,
    changes: Mapping[str, Any],
    probability: float,
    cov: float,
    interval: tuple[float, float],
) -> Reweighted:
    """`probability`, `cov` and `interval` are those of the run."""
    changed, log_ratio, unseen, notes = _changed(sample, changes)
    event, rest = sample.in_event, ~sample.in_event
    # Without data the ratio's mean is 1, and only an event that is not rare gains from the rest.
    as_odds = sample.has_data or probability > 0.5
    sides = [_Side(sample.group(True), log_ratio[event], "in the event")]
    log_event = np.log(max(probability, 1e-320)) + sides[0].log_mean
    log_total = 0.0
    if as_odds and rest.any() and probability < 1:
        sides.append(_Side(sample.group(False), log_ratio[rest], "outside the event"))
        log_total = np.logaddexp(log_event, np.log1p(-probability) + sides[1].log_mean)
    elif as_odds:
        log_total = log_event
    warnings = notes + [text for side in sides if (text := side.complaint())]
    new = float(np.exp(min(log_event - log_total, 0))) if log_event > -np.inf else 0.0
    if new > 0.5 and not as_odds:
        warnings.append(diagnostics.what_if_not_rare())

    # Among many cells the weights can collapse on one draw, whose spread says nothing.
    collapsed = any(side.size < FEWEST_EFFECTIVE < side.group.size for side in sides)
    if 0 < new < 1 and np.isfinite(cov) and not collapsed and 0 < interval[0] <= interval[1] < 1:
        link, back = (special.logit, special.expit) if as_odds else (np.log, np.exp)
        own = cov / (1 - probability) if as_odds else cov
        extra = sum(side.added_variance(own) for side in sides)
        reach = np.hypot(link(np.array(interval)) - link(probability), Z_95 * np.sqrt(extra))
        low, high = back(link(new) + reach * [-1, 1]).clip(max=1)
        new_cov = float(np.sqrt(own**2 + extra) * (1 - new if as_odds else 1))
    else:
        low, high, new_cov = 0.0, 1.0, np.inf
    if not warnings and not new_cov < max(LARGEST_COV, 1.5 * cov):
        warnings.append(diagnostics.what_if_large_cov())
    for name, mass in unseen.items():
        high = min(high + mass, 1.0)
        if mass > new * min(new_cov, LARGEST_COV):
            warnings.append(diagnostics.what_if_unexplored(name, mass))

    log_weight = sample.log_weight + log_ratio
    for rows, total in ((event, new), (rest, 1 - new)):
        with quiet():
            log_weight[rows] += np.log(total) - np.logaddexp.reduce(log_weight[rows])
    changed = replace(changed, log_weight=log_weight).rows(np.isfinite(log_weight))
    return Reweighted(changed, new, new_cov, (float(low), float(high)), warnings, float(log_total))


class _Side:
    """The mean of the density ratio over one group of draws, and how far to trust it."""

    def __init__(self, group: DrawGroup, log_ratio: np.ndarray, place: str) -> None:
        self.group, self.place = group, place
        with quiet():
            terms = np.log(group.weight) + log_ratio
            self.log_mean = float(np.logaddexp.reduce(terms))
            self.weight = np.nan_to_num(np.exp(terms - self.log_mean))
        self.size = effective(self.weight)

    def added_variance(self, own_error: float) -> float:
        """That of the log mean, and twice its covariance with the run's estimate if that adds."""
        influence = self.weight - self.group.weight
        error = self.group.error(influence, self.size)
        covariance = self.group.variance_factor * influence @ self.group.weight
        return float(error**2 + 2 * np.clip(covariance, 0, own_error * error))

    def complaint(self) -> str | None:
        before = self.group.size
        heavier = _pareto_k(self.weight) > max(HEAVIEST_TAIL, _pareto_k(self.group.weight) + 0.1)
        if self.size >= np.clip(before / 3, FEWEST_DRAWS, ENOUGH_DRAWS) and not heavier:
            return None
        return diagnostics.what_if_few_draws(self.place, self.size, before)


def _pareto_k(weight: np.ndarray) -> float:
    """Hill's (1975) estimate of the tail's shape, from the √n largest weights."""
    top = np.log(np.sort(weight[weight > 0])[::-1][: int(len(weight) ** 0.5) + 1])
    return float(np.mean(top[:-1] - top[-1])) if len(top) > 1 else 0.0


def _changed(
    sample: Sample, changes: Mapping[str, Any]
) -> tuple[Sample, np.ndarray, dict[str, float], list[str]]:
    """The sample with new marginals and scores, log r, each input's unexplored mass, and notes."""
    if not isinstance(changes, Mapping):
        raise TypeError(f"what_if takes a dict of distributions by name, got {changes!r:.80}")
    z, kind, marginals = sample.z.astype(float), sample.kind.copy(), list(sample.marginals)
    log_ratio, unseen, notes = np.zeros(len(z)), {}, []
    singles: list[tuple[int, Any]] = []
    wholes, times = [], np.zeros(len(kind), dtype=int)
    for name, distribution in changes.items():
        vector = sample.vector(name)
        where = vector.columns if vector else slice(first := sample.column(name), first + 1)
        times[where] += 1
        try:
            if vector and vector.law:
                gain, inside = vector.log_ratio(_law(vector, distribution), z[:, where])
                log_ratio += gain
                notes += [] if inside else [diagnostics.what_if_other_modes(name)]
                wholes.append(where)
            else:
                columns = range(where.start, where.stop)
                singles += zip(columns, _columns(distribution, len(columns)), strict=True)
        except (TypeError, ValueError) as error:
            raise type(error)(f"what_if[{name!r}]: {error}") from error
    if times.max() > 1:
        raise ValueError(f"what_if changes {sample.names[times.argmax()]!r} twice.")
    for column, transform in singles:
        name = sample.names[column]
        old = sample.marginal(column)
        if old is None or sample.tied[column]:
            raise ValueError(
                f"{name!r} is tied to other inputs, or has no tabulated marginal (as if it is "
                "partly discrete), and so cannot change by itself."
            )
        new = StoredMarginal.of(transform, MAX_Z, most=np.inf)
        if new.discrete != old.discrete:
            raise ValueError(
                f"{name!r} was {'discrete' if old.discrete else 'continuous'} in the run, and its "
                f"new distribution must be so too. fragility({name!r}) fixes it at single values."
            )
        z[:, column], gain, unseen[name] = _remap(sample, column, old, new)
        log_ratio += gain
        kind[column] = len(marginals)
        marginals.append(StoredMarginal.of(transform) if new.discrete else new)
    # The Gaussian copula's log density is −½ zᵀ(C⁻¹ − I)z, up to a constant.
    before, after = (((sample.pull(a) - a) * a).sum(1) / 2 for a in (sample.z.astype(float), z))
    tied = sample.tied.copy()
    for where in wholes:  # their new marginals are not kept, so they hold x itself
        drawn = next(v for v in sample.vectors.values() if v.columns == where).law.drawn
        values = drawn.mean[drawn.std > 0] + drawn.std[drawn.std > 0] * z[:, where]
        z[:, where] = np.exp(values) if drawn.lognormal else values
        kind[where], tied[where] = -1, True
    vectors = {
        key: StoredVector(v.name, v.start, v.stop) if times[v.columns].any() else v
        for key, v in sample.vectors.items()
    }
    parts: dict[str, Any] = {"kind": kind, "tied": tied, "marginals": marginals, "vectors": vectors}
    changed = replace(sample, z=z.astype(np.float32), **parts)
    return changed, log_ratio + before - after, unseen, notes


def _law(vector: StoredVector, given: Any) -> Any:
    if isinstance(given, Mapping):
        return vector.changed(given)
    if (law := given if isinstance(given, RandomField) else read_entry(given).law) is None:
        raise ValueError('give a normal distribution of all its columns, or a dict as {"mean": 1}')
    return law


def _columns(distribution: Any, count: int) -> list[Any]:
    entry = None if isinstance(distribution, Mapping) else read_entry(distribution)
    if (
        not entry
        or len(entry.columns) != count
        or entry.joint
        or (count > 1 and entry.root is not None)
    ):
        wanted = "one variable" if count == 1 else f"{count:,} independent variables"
        raise ValueError(f"give a distribution of {wanted}")
    return entry.columns


def _remap(
    sample: Sample, column: int, old: StoredMarginal, new: StoredMarginal
) -> tuple[np.ndarray, np.ndarray, float]:
    """The draws' new normal scores, their log r, and the new mass that no draw speaks for.

    The old knots cut the input's range into cells, and r is the ratio of a cell's two masses. That
    needs no densities, and holds for separate values and where a range ends.
    """
    (old_z, x), (new_z, new_x) = old.fine_knots(), new.fine_knots()
    stray = 0.0
    if new.discrete:
        places = np.searchsorted(new_x, x + 1e-12 * abs(x), side="right")
        edges = np.append(-np.inf, new_z)[places]
        if not old.coarse:  # values that the input could not take in the run
            is_stray = np.ones(len(new_x), dtype=bool)
            is_stray[places[np.isclose(new_x[places - 1], x, rtol=1e-12, atol=0)] - 1] = False
            stray = np.exp(log_masses(np.append(-np.inf, new_z)))[is_stray & (new_x < x[-1])].sum()
    else:
        edges = np.interp(x, new_x, new_z, left=-np.inf, right=np.inf)
    old_edges, edges = (np.concatenate([[-np.inf], e, [np.inf]]) for e in (old_z, edges))
    z = sample.z[:, column].astype(float)
    cell = np.searchsorted(old_z, z)
    with quiet():
        log_mass = log_masses(edges)
        gain = np.where(log_mass > -np.inf, log_mass - log_masses(old_edges), -np.inf)
        share = stats.truncnorm.cdf(z, old_edges[cell], old_edges[cell + 1])
        moved = stats.truncnorm.ppf(share, edges[cell], edges[cell + 1])

    cells, failed = np.arange(len(gain)), cell[sample.in_event]
    if old.discrete:
        unexplored = ~np.isin(cells, failed) & (gain > np.log(LARGEST_DISCRETE_GAIN))
    else:
        unexplored = (cells < failed.min()) | (cells > failed.max())
        unexplored &= gain > np.log(LARGEST_GAIN)
        if sample.has_data and np.cov(z, aweights=np.exp(sample.log_weight), ddof=0) < CONFINED**2:
            unexplored[1:-1] = False
    unseen = float(stray + np.exp(log_mass[unexplored]).sum())
    return np.nan_to_num(moved).clip(-MAX_Z, MAX_Z), gain[cell], unseen
