"""From the end state of the direct route to its finding."""

import math

import torch
from torch import Tensor

from ebm_torch.methods.default.direct.search import Search
from ebm_torch.methods.default.route import Context, Finding
from ebm_torch.results import diagnostics
from ebm_torch.results.draws import Draws
from ebm_torch.results.importance import Batch, combine
from ebm_torch.results.trace import Trace


def conclude(context: Context, search: Search, batches: list[Batch], trace: Trace) -> Finding:
    archive, evaluator, bias = search.archive, context.evaluator, search.bias
    assert bias is not None
    problem, target_cov = context.problem, context.target_cov
    log_weight = archive.log_weight()
    log_evidence = float(log_weight.logsumexp(0))
    log_weight = log_weight - log_evidence
    in_event = archive.score >= problem.level
    details = {"tail_estimate": bias.tail_estimate()}
    warnings = []
    if search.bulk.power < 1:
        warnings.append(diagnostics.posterior_not_reached(search.bulk.power))

    estimate = combine(batches) if batches else None
    if estimate is not None and estimate.event_size > 0:
        probability, cov, interval = estimate.probability, estimate.cov, estimate.interval
        log_evidence = estimate.log_evidence
        warnings += diagnostics.check(estimate, batches, search.tail_estimate)
        if target_cov is not None and cov > target_cov:
            warnings.append(diagnostics.target_missed(cov, target_cov))
        details["effective_size"] = estimate.event_size
        fresh = torch.full_like(log_weight, -math.inf)
        parts = estimate.log_weight.split([len(batch) for batch in batches])
        for batch, part in zip(batches, parts, strict=True):
            fresh[batch.start : batch.start + len(batch)] = part
        log_weight = torch.where(in_event, fresh, _scaled(log_weight, ~in_event, 1 - probability))
    else:
        probability, cov, interval = float(log_weight[in_event].exp().sum()), math.inf, (0.0, 1.0)
        if search.found_event:
            warnings.append(diagnostics.reached_too_late(int(in_event.sum())))
        else:
            nearest = problem.sign * float(bias.warp.score[-1])
            cut_short = trace.stopped_by == "trainer"
            warnings.append(
                diagnostics.never_reached(nearest, problem.threshold, evaluator.calls, cut_short)
            )

    draws = Draws(archive.u, archive.score, log_weight, archive.failed, archive.residuals)
    return Finding(probability, cov, interval, warnings, draws, log_evidence, trace, details)


def _scaled(log_weight: Tensor, chosen: Tensor, total: float) -> Tensor:
    """The log weights, shifted so that those of the chosen points add up to `total`."""
    if total <= 0:
        return torch.full_like(log_weight, -math.inf)
    shifted = log_weight - log_weight[chosen].logsumexp(0) + math.log(total)
    return shifted.nan_to_num(nan=-math.inf, neginf=-math.inf)
