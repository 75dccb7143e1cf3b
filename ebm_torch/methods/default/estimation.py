"""Spends what training left of the budget on importance sampling of the event."""

import math

import torch
from torch import Tensor

from ebm_torch.estimators.importance import Batch, combine
from ebm_torch.methods.default.screening import screened_draws
from ebm_torch.methods.default.search import Search
from ebm_torch.sampling.mixture import log_prior
from ebm_torch.sampling.proposal import Law, Pooled, Proposal
from ebm_torch.sampling.weights import effective_size, flatten, thin

_FIRST_SHARE = 0.15  # of what is left; each batch is then twice the last
_LEAST_BATCH = 64
_REPLICATES = 16
_BIASED_SHARE = 0.07
_SCOUT_SHARE = 0.03
_SCREENED_SHARE = 0.75
_COMMON = 0.2  # from this probability up, the complement is worth sampling as well
_SETTLED_SIZE = 10  # effective event points behind a proposal that can be expected to work
_SURPRISE = 20  # times the typical weight


def sample_event(search: Search, round_size: int, target_cov: float | None) -> list[Batch]:
    """Growing batches, each from a proposal that was fixed before it was drawn.

    Returns those that the estimate should rest on. A batch from a proposal that proves to have
    missed a mode, or that was fitted before there was enough to fit, gives way to later ones.
    """
    evaluator = search.evaluator
    batches: list[Batch] = []
    size = 0
    while search.found_event and evaluator.remaining > 0:
        if target_cov is None:
            size = max(2 * size, round(_FIRST_SHARE * evaluator.remaining), _LEAST_BATCH)
        else:
            size = _size_for_target(batches, target_cov, round_size)
            if size == 0:
                break
        if evaluator.remaining < (2.5 if target_cov is None else 1.2) * size:
            size = evaluator.remaining
        batch = _draw(search, size)
        if batches and batches[-1].provisional and 2 * size >= sum(map(len, batches)):
            batches = []
        batches.append(batch)
    return batches


def _size_for_target(batches: list[Batch], target_cov: float, round_size: int) -> int:
    """The next batch's size, or 0 once the target is met."""
    drawn = sum(map(len, batches))
    if len(batches) < 2 or batches[-1].provisional:
        return max(round_size, drawn)
    cov = combine(batches).cov
    if cov <= target_cov:
        return 0
    # Aiming a little past the target makes it unlikely that a low variance estimate ends the run.
    needed = drawn * (1.3 * min(cov / target_cov, 10) ** 2 - 1)
    return round(min(max(needed, round_size), 3 * drawn))


def _draw(search: Search, size: int) -> Batch:
    archive, problem = search.archive, search.evaluator.problem
    if search.bulk.power < 1 or len(archive) > 1.3 * search.bulk.fitted_to:
        search.refit_bulk()
    log_weight = archive.log_weight(search.bulk.power)
    event_weight = log_weight.masked_fill(archive.score < problem.level, -math.inf)
    event = search.fit(archive.u, event_weight, search.guide())
    probability = float((event_weight.logsumexp(0) - log_weight.logsumexp(0)).exp())
    as_ratio = problem.has_data or probability > _COMMON

    bulk_share = 0.0
    if as_ratio:  # the two sums of the ratio share the draws in proportion to their spreads
        spreads = [
            _spread(search, weight, proposal)
            for weight, proposal in ((event_weight, event), (log_weight, search.bulk.proposal))
        ]
        bulk_share = min(max(spreads[1] / sum(spreads), 0.1, probability), 0.7)
    main = 1 - _BIASED_SHARE - _SCOUT_SHARE
    replicates = min(_REPLICATES, size)
    wanted = round(size * main * (1 - bulk_share) * _SCREENED_SHARE)
    screened = screened_draws(search, event, event_weight, wanted, replicates)
    plain = size if screened is None else size - wanted
    proposal = Proposal.blend(
        (main * (1 - bulk_share) - (size - plain) / size, event),
        (main * bulk_share, search.bulk.proposal),
        (_BIASED_SHARE, search.biased),
        (_SCOUT_SHARE, search.scouts()),
    )
    start = len(archive)
    u, replicate = proposal.draw(plain, search.generator, replicates)
    law: Law = proposal
    if screened is not None:
        u, replicate = torch.cat([u, screened[0]]), torch.cat([replicate, screened[1]])
        law = Pooled(((plain, proposal), (wanted, screened[2])))
    found = search.evaluator(u)
    log_density = archive.add(u, found, law)
    weight = log_prior(u) + found.log_likelihood - log_density
    in_event = found.score >= problem.level

    # A new mode shows as a heavy point that the event's proposal would hardly have drawn.
    surprise = 0.0
    if in_event.any() and weight[in_event].max() > -math.inf:
        share = weight[in_event].softmax(0)
        foreign = event.log_prob(u[in_event]) < log_density[in_event] - math.log(10)
        surprise = float(share[foreign & (share * size > _SURPRISE)].sum())
    unsettled = search.bulk.power < 1 or effective_size(flatten(event_weight, 3)) < _SETTLED_SIZE
    return Batch(start, weight, in_event, replicate, as_ratio, bool(unsettled), surprise)


def _spread(search: Search, log_weight: Tensor, proposal: Proposal) -> float:
    """The relative standard deviation of a weight that `proposal` would give for this target."""
    archive = search.archive
    rows, weight = thin(log_weight, 1000, search.generator)
    log_target = (log_weight + archive.log_intensity)[rows] - log_weight.logsumexp(0)
    ratio = flatten(log_target - proposal.log_prob(archive.u[rows]), 3).clamp(max=10).exp()
    return math.sqrt(max(float(weight @ ratio) - 1, 0.01))
