"""A guard against other libraries' faults: an input's map must agree with its own sampler.

Each test is exact, so the chance of refusing a right distribution is known. A first small sample
clears nearly all of those; a doubt is settled with more draws.
"""

import random
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import distributions as td

from ebm_torch.model.inputs.entries import Entry, parameters_of
from ebm_torch.model.inputs.marginals import STANDARD_FORMS
from ebm_torch.model.inputs.openturns_distributions import as_distribution, class_of
from ebm_torch.model.inputs.quantiles import quiet

MOST_ALIKE = 3  # that are checked of one family, and of the columns of its vector
DRAWS, JOINT_DRAWS = 4096, 512  # at first; fewer for a joint, whose map can be slow
MOST_VALUES = 2**19  # draws × columns, at first
MOST_FACTORED = 300  # variables; SciPy factors their covariance anew to sample, which takes long
SPARING = 32  # times fewer, if each draw calls a quantile function that may be slow
GROWTH = (1, 7, 56)  # the draws added in each round, in units of the first
DOUBT, PROOF = 0.02, 1e-12  # chances that a right distribution looks so wrong in one round
SCORES = np.linspace(-3, 3, 13)  # at which quantiles are compared; few, as each may be slow
MOST_ATOMS = 4  # the sampler's commonest values, where they are compared too
LEVELS = (0.02, 0.15, 0.5)  # of the tails, on either side, whose overlaps show dependence
NEIGHBOURS = 12  # columns whose pairs are compared
ROUNDINGS = 8  # by which a sampler's arithmetic may move a value
MATRIX_ERROR = 1e-6  # of the widest spread: SciPy's sampler factors the covariance unscaled
ROOT_ERROR = 1e-10  # under a copula, OpenTURNS's sampler finds even discrete values by a search
LARGEST_COUNT = 2**32  # with a quantile beyond it, rarer draws may overflow a 64-bit integer
ANGLES = ("vonmises", "vonmises_line", "wrapcauchy")

Finding = tuple[float, str]
"""The chance of so large a difference among all the comparisons, and what differs."""


class SamplerCheck:
    """Checks the inputs of one problem, and remembers which kinds it has seen."""

    def __init__(self) -> None:
        self._seen: dict[Any, set[Any]] = defaultdict(set)

    def __call__(self, distribution: Any, entry: Entry) -> None:
        """Raise a ValueError if the entry's map does not give the law of the sampler."""
        if all(isinstance(column, float) for column in entry.columns):
            return
        kind, plain = _kind(distribution)
        seen, mark = self._seen[kind], entry.description or entry.joint
        if mark in seen or (plain and len(seen) >= MOST_ALIKE):
            return
        seen.add(mark)
        with _seeded_globals(), quiet():
            _check(distribution, entry, plain)


def _kind(distribution: Any) -> tuple[Any, bool]:
    """Its class, and whether that is a family whose members differ only in numbers."""
    if (theirs := as_distribution(distribution)) is not None:
        fitted = hasattr(sys.modules["openturns"], f"{class_of(theirs)}Factory")
        return class_of(theirs), fitted and theirs.getDimension() == 1
    kind = type(getattr(distribution, "dist", distribution))
    return kind, hasattr(distribution, "dist") or kind.__module__.startswith(("scipy.", "torch."))


def _check(distribution: Any, entry: Entry, plain: bool) -> None:
    generator, width = np.random.default_rng(0), len(entry.columns)
    dependent = entry.joint is not None or entry.root is not None
    columns = np.arange(width)
    if plain:
        kept = 2 * NEIGHBOURS if dependent else MOST_ALIKE
        columns = np.unique(np.linspace(0, width - 1, kept).astype(int))
    first = min(JOINT_DRAWS if entry.joint else DRAWS, MOST_VALUES // width)
    theirs, ours = [], []
    for growth in GROWTH:
        try:
            drawn, limits = _numbers(_draw(distribution, growth * first, generator))
            theirs.append(drawn.reshape(-1, width)[:, columns])
        except Exception:  # it has no sampler that works, and needs none
            return
        if dependent:
            ours.append(_mapped(entry, generator, growth * first, columns))
        else:  # this is how the columns go together if they really are independent
            ours.append(generator.permuted(theirs[-1], axis=0))
        x, y = np.concatenate(ours), np.concatenate(theirs)
        if not np.isfinite(y).all():
            return
        size = abs(np.quantile(y, [0.15, 0.85], axis=0)).max(0)
        slack = ROUNDINGS * limits.eps * size + limits.tiny
        if type(distribution).__name__.startswith("multivariate_"):
            slack += MATRIX_ERROR * drawn.std(0).max()
        elif dependent and (own := as_distribution(distribution)) and not own.isContinuous():
            slack += ROOT_ERROR * (1 + size)
        findings = list(_compare_pairs(x, y, slack, columns)) if dependent or width > 1 else []
        if not dependent:
            findings += [
                _compare_quantiles(entry.columns[i], y[:, k], slack[k], limits, _label(i, width))
                for k, i in enumerate(columns.tolist())
            ]
        chance, difference = min(findings)
        if chance * len(findings) > DOUBT:
            return
        if chance * len(findings) < PROOF:
            raise ValueError(
                f"its quantiles or transformation disagree with its own sampler: {difference}. "
                "One of them is wrong, so state this distribution in another form"
            )


def _draw(distribution: Any, count: int, generator: np.random.Generator) -> Any:
    """Draws from its own sampler, or None if that is of no use here."""
    if (theirs := as_distribution(distribution)) is not None:
        return np.array(theirs.getSample(count))
    if isinstance(distribution, td.Distribution):
        return distribution.sample((count,))
    if isinstance(distribution, stats.gaussian_kde):
        return distribution.resample(count, generator)
    if hasattr(distribution, "iccdf"):
        return distribution.sample(count, rng=generator)
    if isinstance(distribution, stats.rv_continuous | stats.rv_discrete):
        distribution = distribution()
    if not hasattr(distribution, "dist"):
        quick = getattr(distribution, "dim", 0) <= MOST_FACTORED
        return distribution.rvs(size=count, random_state=generator) if quick else None
    family, parameters = distribution.dist, parameters_of(distribution)
    discrete = isinstance(family, stats.rv_discrete)
    base = stats.rv_discrete if discrete else stats.rv_continuous
    # With neither method, SciPy samples by the same slow root search that gives the quantiles.
    inverts, searches = (getattr(type(family), f) is getattr(base, f) for f in ("_rvs", "_ppf"))
    searches &= inverts
    # Its samplers also wrap angles, and cut off the fraction by which counts are shifted.
    if searches or family.name in ANGLES or (discrete and (parameters["loc"] % 1).any()):
        return None
    count //= SPARING if inverts and family.name not in STANDARD_FORMS else 1
    shape = np.broadcast_shapes(*(value.shape for value in parameters.values()))
    return distribution.rvs(size=(count, *shape), random_state=generator)


def _numbers(drawn: Any) -> tuple[np.ndarray, torch.finfo]:
    """The draws in float64, and the limits of the type in which they were computed."""
    drawn = torch.as_tensor(drawn).detach().cpu()
    kind = drawn.dtype if drawn.is_floating_point() else torch.float64
    return drawn.double().numpy(), torch.finfo(kind)


def _mapped(
    entry: Entry, generator: np.random.Generator, count: int, columns: np.ndarray
) -> np.ndarray:
    """Some columns of draws from the entry's map."""
    random_columns = np.cumsum([not isinstance(column, float) for column in entry.columns])
    dim = random_columns[-1] if entry.root is None else len(entry.root)
    z = torch.from_numpy(generator.standard_normal((count, dim)))
    if entry.joint:
        return entry.joint.forward(z, {}).numpy()[:, columns]
    assert entry.root is not None
    z = z @ torch.from_numpy(entry.root[:, random_columns[columns] - 1])
    pairs = zip((entry.columns[i] for i in columns), z.T, strict=True)
    return np.stack([0 * z + f if isinstance(f, float) else f(z) for f, z in pairs], 1)


def _compare_quantiles(
    marginal: Any, drawn: np.ndarray, slack: float, limits: torch.finfo, label: str
) -> Finding:
    """A quantile x at p must have P(draw < x) ≤ p ≤ P(draw ≤ x), which also holds at an atom."""
    n, (values, counts) = len(drawn), np.unique(drawn, return_counts=True)
    totals = np.append(0, counts.cumsum())
    atoms = np.argsort(-counts, kind="stable")[: min(MOST_ATOMS, (counts > 1).sum())]
    z = np.append(SCORES, special.ndtri((totals[atoms] + counts[atoms] / 2) / n))
    x, p = marginal(torch.from_numpy(z)).numpy(), special.ndtr(z)
    # A sampler overflows long before the map does.
    discrete = getattr(marginal, "discrete", False)
    if abs(x).max() > (LARGEST_COUNT if discrete else limits.max**0.5):
        return 1.0, ""
    if limits.bits < 64 and not discrete:  # a difference keeps the rounding of its larger terms
        slack += np.diff(values).min(initial=np.inf)
    slack = slack + ROUNDINGS * limits.eps * abs(x)
    below, up_to = totals[np.searchsorted(values, [x - slack, x + slack])]
    chances = np.minimum(special.bdtrc(below - 1, n, p), special.bdtr(up_to, n, p))
    i = chances.argmin()
    return 2 * len(z) * chances[i], (
        f"{label} has its {p[i]:.3g} quantile at {float(x[i])!r}, but {below[i] / n:.3g} of the "
        f"draws lie below that and {1 - up_to[i] / n:.3g} above"
    )


def _compare_pairs(
    ours: np.ndarray, theirs: np.ndarray, slack: np.ndarray, columns: np.ndarray
) -> Iterator[Finding]:
    """Count in both samples how often columns lie in their tails, alone and two at a time."""
    n, tails = len(ours), 2 * len(LEVELS)
    for start in range(0, max(len(columns) - 1, 1), NEIGHBOURS - 1):
        near = slice(start, start + NEIGHBOURS)
        both = np.stack([ours[:, near], theirs[:, near]])
        both = np.stack([both, -both], -1)  # an upper tail is the lower one of the negative
        edges = np.moveaxis(np.quantile(both, LEVELS, axis=(0, 1), method="lower"), 0, -1)
        inside = (
            (both[..., None] <= edges + room).reshape(2, n, -1).astype(np.float32)
            for room in (0.0, slack[near, None, None])
        )
        surely, maybe = ((hits.mT @ hits).astype(int) for hits in inside)
        # Fisher's exact test of the count that stands out most, with rounding in its favour.
        more, fewer = surely, maybe[::-1]
        total = more + fewer
        excess = (more - fewer) / np.sqrt(1 + total * (1 - total / (2 * n)))
        worst = side, i, j = np.unravel_index(excess.argmax(), excess.shape)
        chance = stats.hypergeom.sf(more[worst] - 1, 2 * n, total[worst], n) * excess.size / 2
        events = dict.fromkeys(
            f"x[{columns[start + k // tails]}] {'≥' if upper else '≤'} "
            f"{-edges.flat[k] + 0 if upper else edges.flat[k]:.6g}"
            for k in (i, j)
            for upper in [k % tails >= len(LEVELS)]
        )
        mapped, sampled = np.roll([more[worst] / n, fewer[worst] / n], side)
        yield chance, f"P({' and '.join(events)}) is {mapped:.3g}, but {sampled:.3g} in the draws"


def _label(column: int, width: int) -> str:
    return f"x[{column}]" if width > 1 else "it"


@contextmanager
def _seeded_globals() -> Iterator[None]:
    """Seed every global generator that a sampler may use, and leave each as it was found."""
    devices = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(devices), ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state(legacy=False))  # noqa: NPY002
        if ot := sys.modules.get("openturns"):
            restore.callback(ot.RandomGenerator.SetState, ot.RandomGenerator.GetState())
            ot.RandomGenerator.SetSeed(0)
        random.seed(0)
        np.random.seed(0)  # noqa: NPY002
        for generator in torch.default_generator, *torch.cuda.default_generators:
            generator.manual_seed(0)
        yield
