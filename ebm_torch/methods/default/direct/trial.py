"""Decides whether a direct route whose proposal is lost should go on, or leave it to local chains.

With many inputs, a fit to a few hundred points sees nothing of an event that has several modes.
A few slopes tell two cases apart. Either the modes are few, and probes can afford to find them
all, or there is a continuum of them, as in a vibration that can peak at any time.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.direct.noise import is_noisy
from ebm_torch.methods.default.direct.probe import Probe, most_calls
from ebm_torch.methods.default.direct.search import Search, elite_size
from ebm_torch.methods.default.route import Context

_LOST_GAIN = (0.25, 0.5)  # of the prior's divergence removed, at least; the second if degenerate
_LOST_SIZE = 0.025  # effective share of a round; subset simulation does as well as 0.003
_TRIAL_SHARE = 0.03  # of the budget for slopes; it costs the local route 2 % in error
_TRIAL_DIFFERENCE = 0.002  # small, because curvature would turn a slope out of its subspace
_SAME_MODE = 0.02  # in s: a plane that predicts a point this well has found that point's mode


@dataclass(frozen=True)
class Trial:
    """What a few slopes showed.

    Attributes:
        span: Orthonormal rows that span them.
        closed: Whether further slopes fell within that span.
        few_modes: Whether probes could afford to find every mode.
    """

    span: Tensor
    closed: bool = False
    few_modes: bool = True


def is_due(search: Search) -> bool:
    """Whether slopes are worth their calls: the proposal is lost, or fits many inputs poorly."""
    many_inputs = search.dim > 2 * tuning.MOST_SLOPES and search.fitness.table_share < 0.5
    return is_lost(search) or (many_inputs and search.fitness.misfit > tuning.POOR_FIT)


def is_lost(search: Search) -> bool:
    """Whether held-out draws show that the proposal has learned nothing, or too little."""
    fitness = search.fitness
    degenerate = max(fitness.sizes) < _LOST_SIZE
    return fitness.misfit > tuning.POOR_FIT and fitness.gain < _LOST_GAIN[degenerate]


def tried(context: Context, search: Search) -> Trial:
    """Measures slopes at the highest points.

    The modes are few if slopes repeat, or if their planes predict enough of the other high points
    (a capture-recapture count).
    """
    assert search.bias is not None
    archive, ledger, scale = search.archive, context.ledger, search.bias.scale
    budget, first_call = context.evaluator.stages[0], len(ledger)
    # Without data the first batch serves: later ones favour the modes that a fit happened on.
    count = len(archive) if context.problem.has_data else archive.batches[0][0]
    score = archive.score.masked_fill(~archive.log_likelihood.isfinite(), -torch.inf)[:count]
    rows = score.topk(min(round(2 * elite_size(context)), count)).indices
    high = archive.points[rows]
    span, predicted = high.u[:0], torch.zeros_like(rows, dtype=torch.bool)
    if is_noisy(context, search, high):  # chains would stick to lucky calls
        return Trial(span)
    probes = repeats = 0
    while repeats < 2 and probes < len(high):
        spent = len(ledger) - first_call
        if probes > 1 and spent >= _TRIAL_SHARE * budget * (1 + repeats):
            break
        if context.evaluator.remaining < tuning.LEAST_LOCAL_CALLS + most_calls(search.dim):
            return Trial(span)
        lead, probes = high[probes : probes + 1], probes + 1
        slope = Probe(context, search, lead, _TRIAL_DIFFERENCE).gradient()
        if not slope.any():  # the score is a staircase, on which only the proposal's gain can tell
            return Trial(span[:0], few_modes=search.fitness.gain >= _LOST_GAIN[0])
        plane = lead.score + (high.u - lead.u) @ slope
        predicted |= (scale(plane) - scale(high.score)).abs() < _SAME_MODE
        fresh = (slope - (span @ slope) @ span) / slope.norm()
        repeats += bool(fresh.norm() < tuning.IN_SPAN)
        if fresh.norm() > tuning.IN_SPAN**2:  # nearly parallel slopes still show where they differ
            span = torch.cat([span, fresh[None] / fresh.norm()])

    calls_for_all = (len(ledger) - first_call) / predicted[probes:].double().mean()
    affordable = bool(calls_for_all <= tuning.PROBE_SHARE * budget)
    return Trial(span, closed=repeats == 2, few_modes=repeats == 2 or affordable)
