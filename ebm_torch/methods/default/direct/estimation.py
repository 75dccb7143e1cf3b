"""Spends what training left of the budget on importance sampling of the event."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.direct.batches import (
    CONVINCING_SIZE,
    Batch,
    check,
    combine,
    reassess,
)
from ebm_torch.methods.default.direct.fitting import fit_event, judged
from ebm_torch.methods.default.direct.leads import Leads
from ebm_torch.methods.default.direct.scouts import around_outliers, scouts, surveyed
from ebm_torch.methods.default.direct.screening import screened_draws
from ebm_torch.methods.default.direct.search import Search, round_size
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.proposal import Law, Pooled, Proposal
from ebm_torch.sampling.moves import log_prior

_SURVEY_SHARE = 0.05  # of the calls left after training; it costs 2.5 % in error
_SURVEY_ROUNDS = 4  # at most so many rounds' calls, as its use does not grow with the budget
_FIRST_BATCH_SHARE = 0.15  # of what is left; doubling gives three batches, the last the largest
_LEAST_BATCH = 64  # four draws for each replicate
_REFIT_GROWTH = 1.3  # the posterior's proposal is refitted when the archive has grown by this
_BIASED_SHARE, _SCOUT_SHARE = 0.07, 0.03  # defensive draws, which bound the weights
_LEAD_SHARE = 0.6  # times the root of the neglected mass, as Neyman's allocation would have it
_BULK_SHARE = (0.35, 0.7)  # least and most, for the ratio's denominator, which is the easier sum
_HEAVY, _FOREIGN = 20, math.log(10)  # a draw this heavy and this unexpected marks a new mode


def sample_event(context: Context, search: Search) -> tuple[Search, list[Batch], Leads]:
    """Growing batches, each from a proposal that was fixed before it was drawn."""
    evaluator, target_cov, leads = context.evaluator, context.target_cov, Leads(context)
    if not search.found_event:
        return search, [], leads
    least = min(tuning.LEAST_SURVEY, evaluator.remaining // 4)
    most = round_size(context) * (_SURVEY_ROUNDS if target_cov is None else 1)
    if survey := min(max(round(_SURVEY_SHARE * evaluator.remaining), least), most):
        search = surveyed(context, search, survey)

    batches: list[Batch] = []
    size = 0
    while evaluator.remaining > 0:
        if search.bulk.power < 1 or len(search.archive) > _REFIT_GROWTH * search.bulk.fitted_to:
            search = search.with_bulk_refitted(context)
        event = fit_event(context, search)
        batches = _with_new_share(batches, leads.follow(search, event))
        if search.slopes is not None and leads.added:
            search = search.with_slopes(leads.slopes(search))

        if target_cov is None:
            first = round(_FIRST_BATCH_SHARE * evaluator.remaining)
            size = max(2 * size, first, _LEAST_BATCH)
        else:
            size = _size_for_target(context, search, batches, target_cov)
        if evaluator.remaining < tuning.LAST_BATCH[target_cov is not None] * size:
            size = evaluator.remaining
        if size == 0:
            break
        search, batch = _draw(context, search, size, event, leads, _bulk_share(context, search))
        batches = reassess([*batches, batch], search.archive.u, context.generator)
    return search, _with_new_share(batches, leads.open_share), leads


def _with_new_share(batches: list[Batch], share: float) -> list[Batch]:
    """Notes on the last batch that modes which it did not know hold at least this share."""
    return batches[:-1] + [replace(b, new_share=max(b.new_share, share)) for b in batches[-1:]]


def _size_for_target(
    context: Context, search: Search, batches: list[Batch], target_cov: float
) -> int:
    """The next batch's size, or 0 once the target is met and more draws would clear no warning."""
    drawn = sum(map(len, batches))
    if len(batches) < 2 or batches[-1].found_mode:
        return max(round_size(context), drawn)
    estimate = combine(batches)
    if estimate.cov <= target_cov:
        few = min(estimate.event_size, estimate.bulk_size) < CONVINCING_SIZE
        is_warned = few and check(estimate, batches, search.training_estimate)
        return drawn if is_warned else 0
    return round(max(drawn * context.growth(estimate.cov), round_size(context)))


def _bulk_share(context: Context, search: Search) -> float:
    """The share of the next batch for the denominator of the ratio; 0 if there is no ratio."""
    log_total = search.log_weight().logsumexp(0)
    probability = float((search.event_weight().logsumexp(0) - log_total).exp())
    if not context.problem.has_data and probability <= tuning.COMMON:
        return 0.0
    least, most = _BULK_SHARE
    return min(max(least, probability), most)


def _draw(
    context: Context, search: Search, size: int, event: Proposal, leads: Leads, bulk_share: float
) -> tuple[Search, Batch]:
    archive, generator = search.archive, context.generator
    event_weight = search.event_weight()
    neglected, modes = leads.cover(search, event)
    lead_share = _LEAD_SHARE * math.sqrt(neglected)
    main = size * (1 - _BIASED_SHARE - _SCOUT_SHARE - lead_share)
    for_event, for_bulk = main * (1 - bulk_share), main * bulk_share
    replicates = min(tuning.REPLICATES, size)

    sets: list[tuple[Tensor, Tensor, Law]] = []  # points, their replicates and their law
    wanted = round(for_event * tuning.SCREENED_SHARE)
    if screened := screened_draws(context, search, event, event_weight, wanted, replicates):
        sets.append(screened)
        for_event -= wanted
    # Every replicate gets the same number of the bulk's draws: one more or fewer would be noise.
    if even := replicates * int(for_bulk / replicates):
        sets.append((*search.bulk.proposal.draw(even, generator, replicates), search.bulk.proposal))
        for_bulk = 0
    proposal = Proposal.blend(
        (for_event, event),
        (for_bulk, search.bulk.proposal),
        (size * _BIASED_SHARE, search.biased),
        (size * _SCOUT_SHARE, scouts(context, search)),
        (size * lead_share, modes),
        (size * _SCOUT_SHARE, around_outliers(search)),
    )
    left = size - sum(len(points) for points, _, _ in sets)
    sets.append((*proposal.draw(left, generator, replicates), proposal))
    u = torch.cat([points for points, _, _ in sets])
    replicate = torch.cat([labels for _, labels, _ in sets])
    law = Pooled(tuple((len(points), law) for points, _, law in sets))

    start = len(archive)
    search, log_density = search.evaluated(context, u, law)
    log_likelihood = search.archive.log_likelihood[start:]
    weight = log_prior(u) + log_likelihood - log_density
    in_event = search.archive.score[start:] >= context.problem.level
    search = judged(
        context, search, event, log_likelihood.masked_fill(~in_event, -math.inf), log_density
    )
    expected = Proposal.blend((1, event), (1, modes))
    new_share = _new_share(u[in_event], weight[in_event], log_density[in_event], expected, size)
    return search, Batch(start, law, weight, in_event, replicate, bulk_share, new_share)


def _new_share(
    u: Tensor, log_weight: Tensor, log_density: Tensor, expected: Proposal, size: int
) -> float:
    """The share of weight in heavy points that `expected` would hardly have drawn: a new mode."""
    share = log_weight.softmax(0)
    heavy = share * size > _HEAVY
    if not heavy.any():
        return 0.0
    foreign = expected.log_prob(u[heavy]) < log_density[heavy] - _FOREIGN
    return float(share[heavy][foreign].sum())
