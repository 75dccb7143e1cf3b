"""From the end state of the direct route to its finding."""

import math

import torch

from ebm_torch.methods.default.direct.batches import Batch, check, combine
from ebm_torch.methods.default.direct.noise import smoothed
from ebm_torch.methods.default.direct.search import Search
from ebm_torch.methods.default.route import Context, Finding
from ebm_torch.results import diagnostics
from ebm_torch.results.draws import Draws
from ebm_torch.results.importance import logit_interval
from ebm_torch.results.trace import Trace
from ebm_torch.sampling.weights import pinned


def conclude(
    context: Context,
    search: Search,
    batches: list[Batch],
    trace: Trace,
    new_modes: bool,
    noisy: bool,
) -> Finding:
    """The estimate, with its warnings.

    Args:
        new_modes: Whether leads found modes that V was trained without.
        noisy: Whether the model has enough randomness of its own to matter.
    """
    archive, problem, bias = search.archive, context.problem, search.bias
    assert bias is not None
    log_weight, in_event = archive.log_weight(), archive.score >= problem.level
    log_evidence = float(log_weight.logsumexp(0))
    details = {"tail_estimate": bias.tail_estimate()}
    warnings = []

    estimate = combine(batches) if batches else None
    if estimate is not None and estimate.event_size > 0:
        probability, cov, interval = estimate.probability, estimate.cov, estimate.interval
        log_evidence, details["effective_size"] = estimate.log_evidence, estimate.event_size
        warnings += check(estimate, batches, None if new_modes else search.training_estimate)
        fresh = torch.full_like(log_weight, -math.inf)
        parts = estimate.log_weight.split([len(batch) for batch in batches])
        for batch, part in zip(batches, parts, strict=True):
            fresh[batch.start : batch.start + len(batch)] = part
        log_weight = torch.where(in_event, fresh, log_weight)
    else:
        probability = float(log_weight.softmax(0)[in_event].sum())
        cov, interval = math.inf, (0.0, 1.0)
        warnings.append(context.unreached(trace))

    if noisy and warnings and (normal := smoothed(context, search)) and normal.cov < cov:
        warnings = [diagnostics.noise_assumed(normal.sigmas, probability, cov)]
        probability, cov, rest = normal.probability, normal.cov, 1 - normal.probability
        interval = logit_interval(math.log(probability / rest), cov / rest, len(archive))
    if search.bulk.power < 1:
        warnings.insert(0, diagnostics.posterior_not_reached(search.bulk.power))
    log_weight = pinned(log_weight, in_event, probability)
    draws = Draws.of(archive.table, log_weight)
    return Finding(probability, cov, interval, warnings, draws, log_evidence, trace, details)
