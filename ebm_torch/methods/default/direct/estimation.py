"""Spends what training left of the budget on importance sampling of the event."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.methods.default.direct.leads import Leads
from ebm_torch.methods.default.direct.screening import screened_draws
from ebm_torch.methods.default.direct.search import Search, round_size
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.proposal import Law, Pooled, Proposal
from ebm_torch.results import diagnostics
from ebm_torch.results.importance import Batch, combine, reassess
from ebm_torch.sampling.moves import log_prior

_SURVEY_SHARE = 0.05  # of what is left
_LEAST_SURVEY = 80  # enough to hit a given mode 19 times in 20
_FRUITFUL = 0.02  # the survey is repeated while it adds this share of the probability
_FIRST_SHARE = 0.15  # of what is left; each batch is then twice the last
_LEAST_BATCH = 64
_REPLICATES = 16
_BIASED_SHARE = 0.07
_SCOUT_SHARE = 0.03
_SCREENED_SHARE = 0.75  # of the draws for the event
_COMMON = 0.2  # from this probability up, the complement is worth sampling as well
_FIRST_BULK_SHARE, _MOST_BULK_SHARE = 0.35, 0.7
_SURPRISE = 20  # times the typical weight


def sample_event(context: Context, search: Search) -> tuple[Search, list[Batch]]:
    """Growing batches, each from a proposal that was fixed before it was drawn."""
    evaluator, target_cov, (per_round, _) = (
        context.evaluator,
        context.target_cov,
        round_size(context),
    )
    if not search.found_event:
        return search, []
    least = min(_LEAST_SURVEY, evaluator.remaining // 4)
    survey = max(round(_SURVEY_SHARE * evaluator.remaining), least)
    if survey := min(survey, per_round * (4 if target_cov is None else 1)):
        search = search.sampled(context, search.far_scouts(), survey)

    leads = Leads(context)
    batches: list[Batch] = []
    size = 0
    while evaluator.remaining > 0:
        if search.bulk.power < 1 or len(search.archive) > 1.3 * search.bulk.fitted_to:
            search = search.with_bulk_refitted(context)
        event = search.fit(context, search.archive.u, search.event_weight(), search.guide())
        new_share = leads.follow(search, event)
        if batches:
            batches[-1] = replace(batches[-1], surprise=max(batches[-1].surprise, new_share))
        while (
            new_share > _FRUITFUL and not leads.open_share and 0 < 8 * survey < evaluator.remaining
        ):
            search = search.sampled(context, search.far_scouts(), survey)
            new_share = leads.follow(search, event)

        if target_cov is None:
            size = max(2 * size, round(_FIRST_SHARE * evaluator.remaining), _LEAST_BATCH)
        elif (size := _size_for_target(search, batches, target_cov, per_round)) == 0:
            break
        if evaluator.remaining < (2.5 if target_cov is None else 1.2) * size:
            size = evaluator.remaining
        search, batch = _draw(
            context, search, size, event, leads, _bulk_share(context, search, batches)
        )
        batches = reassess([*batches, batch], search.archive.u, context.generator)
    if batches:
        batches[-1] = replace(batches[-1], surprise=max(batches[-1].surprise, leads.open_share))
    return search, batches


def _size_for_target(
    search: Search, batches: list[Batch], target_cov: float, round_size: int
) -> int:
    """The next batch's size, or 0 once the target is met and more draws would clear no warning."""
    drawn = sum(map(len, batches))
    if len(batches) < 2 or batches[-1].found_mode:
        return max(round_size, drawn)
    estimate = combine(batches)
    cov = estimate.cov
    if cov <= target_cov:
        few = min(estimate.event_size, estimate.bulk_size) < diagnostics.CONVINCING_SIZE
        in_doubt = few and diagnostics.check(estimate, batches, search.tail_estimate)
        return drawn if in_doubt else 0
    # Aiming a little past the target makes it unlikely that a low variance estimate ends the run.
    needed = drawn * (1.3 * min(cov / target_cov, 10) ** 2 - 1)
    return round(min(max(needed, round_size), 3 * drawn))


def _bulk_share(context: Context, search: Search, batches: list[Batch]) -> float:
    """The share of the next batch for the denominator of the ratio; 0 if there is no ratio."""
    log_total = search.archive.log_weight(search.bulk.power).logsumexp(0)
    probability = float((search.event_weight().logsumexp(0) - log_total).exp())
    if not context.problem.has_data and probability <= _COMMON:
        return 0.0
    share = _FIRST_BULK_SHARE
    if batches and batches[-1].as_ratio:
        # Neyman's allocation, approached halfway because the spreads are noisy.
        last = batches[-1]
        event = last.spread(last.in_event) * math.sqrt(1 - last.bulk_share)
        bulk = last.spread(~last.in_event) * math.sqrt(last.bulk_share)
        share = (last.bulk_share + bulk / (bulk + event)) / 2
    return min(max(share, probability), _MOST_BULK_SHARE)


def _draw(
    context: Context, search: Search, size: int, event: Proposal, leads: Leads, bulk_share: float
) -> tuple[Search, Batch]:
    archive, generator = search.archive, context.generator
    event_weight = search.event_weight()
    neglected, modes = leads.cover(search, event, float(event_weight.logsumexp(0)))
    lead_share = 0.6 * math.sqrt(neglected)
    main = size * (1 - _BIASED_SHARE - _SCOUT_SHARE - lead_share)
    for_event, for_bulk = main * (1 - bulk_share), main * bulk_share
    replicates = min(_REPLICATES, size)

    sets: list[tuple[Tensor, Tensor, Law]] = []  # points, their replicates and their law
    wanted = round(for_event * _SCREENED_SHARE)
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
        (size * _SCOUT_SHARE, search.scouts()),
        (size * lead_share, modes),
        (size * _SCOUT_SHARE, search.climbers()),
    )
    left = size - sum(len(points) for points, _, _ in sets)
    sets.append((*proposal.draw(left, generator, replicates), proposal))
    u = torch.cat([points for points, _, _ in sets])
    replicate = torch.cat([labels for _, labels, _ in sets])
    law = Pooled(tuple((len(points), law) for points, _, law in sets))

    start = len(archive)
    search, log_density = search.evaluated(context, u, law)
    weight = log_prior(u) + search.archive.log_likelihood[start:] - log_density
    in_event = search.archive.score[start:] >= context.problem.level
    expected = Proposal.blend((1, event), (1, modes))
    surprise = _surprise(u[in_event], weight[in_event], log_density[in_event], expected, size)
    return search, Batch(start, law, weight, in_event, replicate, bulk_share, surprise)


def _surprise(
    u: Tensor, log_weight: Tensor, log_density: Tensor, expected: Proposal, size: int
) -> float:
    """The share of weight in heavy points that `expected` would hardly have drawn: a new mode."""
    share = log_weight.softmax(0)
    heavy = share * size > _SURPRISE
    if not heavy.any():
        return 0.0
    foreign = expected.log_prob(u[heavy]) < log_density[heavy] - math.log(10)
    return float(share[heavy][foreign].sum())
