"""A subspace without gradients: a field's leading modes, and the slopes of a first design."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.route import Context, Handover
from ebm_torch.methods.default.span.regression import ranked_outputs, slopes
from ebm_torch.methods.default.span.scouts import hits_outside
from ebm_torch.methods.default.span.subspace import MOST_EMULATED_AXES, Subspace, allows_subspace
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.moves import standard_normal

_MOST_INPUTS = 3000  # for a route that the user chose: memory grows with their square

_CALLS_PER_MODE, _FEWEST_MODES = 50, 8  # finer modes would be fitted to noise
_FIELD_DECAY = 0.9  # over the last quarter of the leading modes; independent inputs have none
_CALLS_PER_SLOPE = 1.35  # for each input, to fit a plane and to judge it
_UNEXPLAINED = 0.3  # of an output's variance; with more left, finer modes may matter
_WORTHWHILE = 0.5  # of what the modes leave; slopes that leave more are not worth an axis
_CALLS_PER_INPUT = 2  # from which an emulator of all inputs learns slopes better than a regression


def search(context: Context, route: str) -> Handover:
    """Sets the ledger's subspace, if there is a useful one, and names `route` or a better one."""
    problem = context.problem
    is_free = context.options.emulator == "auto"  # a user's choice stands for as long as it can
    is_wide = problem.dim > (tuning.MOST_DENSE_INPUTS if is_free else _MOST_INPUTS)
    is_hard = problem.dim > tuning.WELL_EMULATED_INPUTS
    if (is_wide or (is_free and is_hard)) and _can_reduce(context):
        modes, shares = _field_modes(context)
        if len(shares) and (handover := _for_a_field(context, modes, shares)):
            return handover
        if is_wide and not len(shares):
            return _for_independent_inputs(context)
    return Handover("local" if is_wide else route)


def _can_reduce(context: Context) -> bool:
    return allows_subspace(context.problem, context.options) and context.evaluator.remaining > 0


def _field_modes(context: Context) -> tuple[Tensor, Tensor]:
    """All scalar inputs and the leading modes, with their variances. None if there is no field."""
    modes, shares = context.problem.prior.leading_modes(MOST_EMULATED_AXES)
    count = max(context.evaluator.stages[0] // _CALLS_PER_MODE, _FEWEST_MODES)
    count += int((shares == 1).sum())
    count *= bool(shares[-1] < _FIELD_DECAY * shares[-len(shares) // 4])
    return modes[:, :count].to(context.device), shares[:count].to(context.device)


def _for_a_field(context: Context, modes: Tensor, shares: Tensor) -> Handover | None:
    """The modes alone, unless a regression on all inputs explains much more than one on them."""
    ledger, problem, budget = context.ledger, context.problem, context.evaluator.remaining
    first = len(ledger)
    for share in (tuning.FIRST_DESIGN_SHARE, tuning.LARGEST_FIRST_DESIGN):
        count = math.ceil(min(share * budget, _CALLS_PER_SLOPE * problem.dim))
        _draw(context, first + count - len(ledger))
        calls = ledger.whole[first:]
        y = ranked_outputs(calls)
        left = slopes(calls.u @ modes, y, torch.ones_like(shares).diag(), shares)[1]
        if left.max() < _UNEXPLAINED:
            break
    found, least = slopes(calls.u, y, modes, shares)
    found = found[:, least < _WORTHWHILE * left]
    if found.shape[1] and problem.dim <= min(tuning.MOST_DENSE_INPUTS, budget / _CALLS_PER_INPUT):
        return Handover("emulated", first_design=count)
    if len(hits_outside(context, subspace := Subspace.of(problem, modes, found))):
        return None
    ledger.work_in(replace(subspace, fitted_to=len(ledger)) if found.shape[1] else subspace)
    return Handover("emulated", first_design=0 if found.shape[1] else count)


def _for_independent_inputs(context: Context) -> Handover:
    """The slopes' span if the model is nearly linear, and else chains on the model itself."""
    ledger, problem, first = context.ledger, context.problem, len(context.ledger)
    count = math.ceil(_CALLS_PER_SLOPE * problem.dim)
    if count > context.evaluator.remaining / 2:
        return Handover("local")
    _draw(context, count)
    calls = ledger.whole[first:]
    # Ranks add noise to a plane that would be exact, so the quantity is tried as it is, too.
    y = torch.cat([calls.score.nan_to_num(0.0, 0.0, 0.0)[:, None], ranked_outputs(calls)], 1)
    found, left = slopes(calls.u, y, calls.u[:0].T, calls.score[:0])
    left[left[:2].argmax()] = 1.0
    subspace = Subspace.of(problem, found[:, left < _UNEXPLAINED])
    if left[:2].min() < _UNEXPLAINED and not len(hits_outside(context, subspace)):
        ledger.work_in(replace(subspace, fitted_to=len(ledger)))
        return Handover("emulated")
    prior = Proposal.of(Mixture.spherical(problem.dim, 1.0, context.device))
    return Handover("local", first_draws=(prior, first + torch.arange(count, device=found.device)))


def _draw(context: Context, count: int) -> None:
    if count > 0:
        shape = count, context.problem.dim
        context.ledger(standard_normal(context.generator, shape, context.device))
