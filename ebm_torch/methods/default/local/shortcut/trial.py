"""Teaches the network further, and tests whether it is fit for a shortcut."""

import torch

from ebm_torch.methods.default.local.blur import Blur
from ebm_torch.methods.default.local.moves import LEAST_CHAINS, extended
from ebm_torch.methods.default.local.shortcut.calls import DRAW_SHARES, chains_at, draws_of
from ebm_torch.methods.default.local.shortcut.lessons import Lessons
from ebm_torch.methods.default.local.shortcut.likeness import Likeness
from ebm_torch.methods.default.route import Context
from ebm_torch.sampling.ladder.populations import Population
from ebm_torch.sampling.ladder.tilts import Ramp
from ebm_torch.sampling.langevin import Sloped
from ebm_torch.sampling.weights import effective_size, flatten, resample

_ROUNDS = 3  # of draws; those of the first are too poor to send scouts from
_LEAST_OVERLAP = 0.02  # (mean √w)² / mean w of the draws; with less, a pass of chains does as well
_SCOUT_MOVES = 14  # about half a swing, in which a chain gets from the bulk to the event
_NEAR = 1.0  # in u, below the event
_UNFORESEEN = 1.25  # in u; a network's ordinary misses are less, and an unknown mode's about 2
_MOST_UNFORESEEN = 0.15  # of the scouts that come near; it then learns from these as well


def passes_trial(context: Context, likeness: Likeness, step: float, calls: int) -> bool:
    """Teaches the network by its own draws, which must overlap with the model in the end."""
    is_complete, overlap = False, 0.0
    counts = [int(calls * share / sum(DRAW_SHARES)) for share in DRAW_SHARES]
    for trial in range(_ROUNDS):
        likeness.fit()
        *stages, _ = likeness.ends(calls)
        ends = zip(stages, likeness.ramps(), counts, strict=True)
        drawn = [draws_of(context, likeness, *end, teach=True) for end in ends]
        overlap = min(float(effective_size(d.log_weight(d.tilt) / 2)) / len(d) for d in drawn)
        if trial and overlap and not is_complete:
            uphill = likeness.uphill(*stages)
            is_complete = _foresees_scouts(context, likeness, drawn[0], uphill, step, calls // 2)
    return is_complete and overlap >= _LEAST_OVERLAP


def _foresees_scouts(
    context: Context,
    likeness: Likeness,
    posterior: Population,
    uphill: Ramp,
    step: float,
    calls: int,
) -> bool:
    """Whether the network knows the places where chains that climb alone meet the event.

    Neither its draws nor chains that start from them can show a separate way of failing that it
    lacks. These scouts owe it nothing, and each finds its own way. They too become lessons.
    """
    count = max(calls // _SCOUT_MOVES, LEAST_CHAINS)
    seeds = resample(flatten(posterior.log_weight(posterior.tilt), count), count, context.generator)
    chains = chains_at(context, likeness, posterior, uphill, seeds, step)
    near, missed = (torch.zeros_like(seeds, dtype=torch.float64) for _ in range(2))

    def watch(found: Sloped) -> None:
        likeness.add(Lessons.latest(context, likeness.blur, found))
        distance, miss = likeness.misses(found)
        is_near = (distance > -_NEAR) & found.log_likelihood.isfinite()
        near[: len(found)] += is_near
        missed[: len(found)] += miss.where(is_near, 0.0)

    extended(context, chains, count * _SCOUT_MOVES, Blur(likeness.blur, False), watch)
    misses = (missed / near)[near > 0]
    return bool((misses > _UNFORESEEN).sum() < _MOST_UNFORESEEN * len(misses))
