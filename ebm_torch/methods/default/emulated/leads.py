"""Follows up calls in the event that the chains do not lead to, such as those behind a step."""

import math

import torch
from torch import Tensor

from ebm_torch.emulators.surrogate import Surrogate
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.emulated.ascent import Ascent
from ebm_torch.methods.default.route import Context
from ebm_torch.sampling.hamiltonian import hamiltonian, slope_at
from ebm_torch.sampling.moves import log_prior

_USUAL_GAP = 0.9  # a quantile of the chains' own: planes fit a wedge's tip poorly, yet it is known
_LEAD_MOVES = 4  # each takes a chain about halfway from its lead to the mode's near edge
_LEAD_REACH = 2.0  # in s past the level; a mode farther out has under a thousandth of the event
_FAR = 2.0  # in u, beyond the radius of the event's mass; the chains' states lie within that
_MISS_COST = 9  # foreseen calls; an emulator that misses one in ten then never gains credit
_ENOUGH = 8  # foreseen calls; with one of three equal modes unlearned, that is one chance in 25


def followed_leads(context: Context, ascent: Ascent) -> Tensor:
    """(n, d) states at the near edge of ways of failing that a call showed and the chains lack.

    A lead is a call in the event that the chains' tangent planes explain far worse than their own
    states. Chains start at the leads, and slide toward the origin within the emulated event. Those
    that end among the others, or too far out to matter, are dropped.
    """
    hits, generator = context.known_calls().hits(context.problem), context.generator
    if context.problem.has_data or not len(hits):  # with data, every call comes from the chains
        return hits[:0]
    states = ascent.near_event(tuning.PLANES, generator)
    known = ascent.planes(states, None)
    usual = (log_prior(states) - known.log_prob(states)).quantile(_USUAL_GAP)

    def unexplained(u: Tensor) -> Tensor:
        return u[log_prior(u) - known.log_prob(u) > usual + tuning.UNEXPLAINED]

    if not len(leads := unexplained(hits)):
        return leads
    rows = torch.linspace(0, len(leads) - 1, tuning.FEW_PLANES, device=hits.device).round().long()
    target, step = ascent.soft_event, ascent.stages[-1].step
    start = slope_at(leads[rows], target)
    moved, _, _ = hamiltonian(generator, start, target, torch.add, step, _LEAD_MOVES)
    if not len(u := unexplained(moved.chains.u)):
        return u
    distance = ascent.planes(u, None).gaussians.mean.norm(dim=1)
    return u[distance < ascent.level + _LEAD_REACH]


def credited(
    context: Context, surrogate: Surrogate, credit: int, count: int, level: float, unit: float
) -> int:
    """`credit` plus those of the last `count` calls that lay far out in the event, as foreseen.

    Each one that the emulator held safe counts against it, down to a debt that `_ENOUGH` repay.
    """
    calls = context.ledger.calls[len(context.ledger) - count :]
    far = calls.u.norm(dim=1) > math.sqrt(context.dim + level**2) + _FAR
    if not len(hits := calls.u[far & (calls.score >= context.problem.level)]):
        return credit
    missed = int((surrogate.predict(hits).margin < -unit).sum())
    return max(credit + len(hits) - missed - _MISS_COST * missed, -_ENOUGH)


def show_unlearned_mode(ascent: Ascent, leads: Tensor, credit: int) -> bool:
    """A rough emulator can fit the calls behind `leads`, and still miss their mode's bulk.

    Any event that curves around the origin gives leads too. But most of those slide in among the
    chains, and the emulator foresees where scouts will fail.
    """
    needed = _ENOUGH if 2 * len(leads) > tuning.FEW_PLANES else 0
    return len(leads) > 0 and ascent.misclassified > tuning.SETTLED_SHARE and credit < needed
