"""From the local route's passes to its finding, with an interval from the chains' family trees."""

import math
from collections.abc import Sequence

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import pad

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.direct.batches import Batch, check, combine
from ebm_torch.methods.default.local.switches import Switch, is_missed
from ebm_torch.methods.default.route import Context, Finding
from ebm_torch.results import diagnostics
from ebm_torch.results.draws import Draws
from ebm_torch.results.importance import chains_interval
from ebm_torch.results.trace import Trace
from ebm_torch.sampling.ladder.bridge import BridgedPass
from ebm_torch.sampling.ladder.genealogy import CHAIN_VARIANCE_FACTOR
from ebm_torch.sampling.ladder.passes import Pass, PassEstimate, pooled
from ebm_torch.sampling.ladder.populations import WeightedRows
from ebm_torch.sampling.moves import log_prior
from ebm_torch.sampling.weights import effective_size, pinned, resample

_LOST_WEIGHT = 200  # times the estimate: chance gives a draw that heavy one time in 200
_ODD_INPUT = 0.01  # the chance that any ordinary call in the event has an input that far out
_ODD_SCORE = 2.0  # times the last chains' greatest excess; an exponential tail never gets there

_LEAST_SIZE = 10  # effective states in the event; with fewer, the heaviest are yet to be seen


def estimate_of(context: Context, passes: Sequence[Pass]) -> PassEstimate:
    in_event = context.ledger.calls.score >= context.problem.level
    return pooled([one.estimate(in_event, one.size) for one in passes])


def conclude(
    context: Context,
    passes: Sequence[Pass],
    earlier: WeightedRows | None,
    switches: Sequence[Switch],
    trace: Trace,
) -> Finding:
    problem, ledger = context.problem, context.ledger
    probability, spread, _ = estimate = estimate_of(context, passes)
    found = max(passes, key=lambda one: one.size)
    populations, cov = found.populations, estimate.cov
    calls = (exact := found.exact).calls
    in_event = ledger.calls.score[calls] >= problem.level

    log_weight = found.log_weight + exact.log_weight
    if populations[-1].corrected is not None:  # the few exact draws on the way up are far heavier
        last = found.own[-1] + populations[-1].exact.log_weight
        last = pad(last, (len(calls) - len(last), 0), value=-math.inf)
        log_weight = last.where(in_event, log_weight)
    log_weight = pinned(log_weight, in_event, probability)
    size = float(effective_size(log_weight[in_event]))
    interval, warnings = (0.0, 1.0), []
    if probability == 0:
        warnings = [context.unreached(trace)]
    else:
        interval = chains_interval(probability, spread, populations[-1].chains)
        if spread.has_few_ancestors:
            warnings.append(diagnostics.few_families(spread.ancestors))
        elif size < _LEAST_SIZE:
            warnings.append(diagnostics.degenerate_weights(size))
        elif cov > diagnostics.LARGEST_RELIABLE_COV:
            warnings.append(diagnostics.large_cov(cov))
        alone = torch.cat(found.own) + exact.log_weight - found.log_evidence
        seen_here = WeightedRows(calls[in_event], alone[in_event])
        survivors = torch.cat([one.populations[-1].calls for one in passes])
        failed = ledger.calls.u[survivors[ledger.calls.score[survivors] >= problem.level]]
        if missed := _missed(context, switches, failed, probability):
            warnings += missed
        elif _is_lost(
            context,
            [seen_here, earlier or seen_here],
            survivors,
            probability,
            populations[-1].held is not None,
        ):
            warnings.append(diagnostics.failure_dropped())

    drawn = exact.log_weight.isfinite()
    draws = Draws.of(ledger.calls[calls[drawn]], log_weight[drawn])
    details = {"levels": len(populations), "passes": len(passes), "founders": spread.ancestors}
    details["effective_size"] = size
    details["shortcuts"] = sum(isinstance(one, BridgedPass) for one in passes)
    extras = {"variance_factor": CHAIN_VARIANCE_FACTOR}
    evidence = found.log_evidence
    return Finding(probability, cov, interval, warnings, draws, evidence, trace, details, extras)


def conclude_batches(
    context: Context,
    batches: list[Batch],
    bulk: Tensor,
    switches: Sequence[Switch],
    rough: float,
    trace: Trace,
) -> Finding:
    """The finding of draws from the planes.

    Args:
        bulk: The ledger's rows of draws from the prior.
        rough: The probability for which `switches` were sought. They can show only a share of it.
    """
    estimate, calls = combine(batches), context.ledger.calls
    probability, cov, count = estimate.probability, estimate.cov, len(estimate.log_weight)
    rows = torch.cat([bulk, batches[0].start + torch.arange(count, device=bulk.device)])
    u, in_event = calls.u[bulk], calls.score[rows] >= context.problem.level
    # Outside the event, the two kinds of draws share each point by their densities there.
    own = torch.cat([log_prior(u) - batches[-1].law.log_prob(u), *(b.log_weight for b in batches)])
    shared = -(math.log(count) - own).logaddexp(own.new_tensor(math.log(len(bulk))))
    log_weight = pad(estimate.log_weight, (len(bulk), 0), value=-math.inf).where(in_event, shared)
    warnings = check(estimate, batches, None)
    if probability:
        failed = rows[in_event][resample(log_weight[in_event], len(bulk), context.generator)]
        warnings += _missed(context, switches, calls.u[failed], min(probability, rough))
    draws = Draws.of(calls[rows], pinned(log_weight, in_event, probability))
    details = {"batches": len(batches), "effective_size": estimate.event_size}
    return Finding(probability, cov, estimate.interval, warnings, draws, None, trace, details)


def _missed(
    context: Context, switches: Sequence[Switch], failed: Tensor, probability: float
) -> list[str]:
    """A warning for the first switch that the points `failed` in the event mostly lack."""
    names = context.problem.random_names
    missed = [s for s in switches if is_missed(s, failed, probability)]
    return [
        diagnostics.switch_missed(names[s.coordinate], s.probability / probability)
        for s in missed[:1]
    ]


def _is_lost(
    context: Context, seen: list[WeightedRows], survivors: Tensor, probability: float, steered: bool
) -> bool:
    """Whether an early call in the event shows a way of failing that the last chains lack.

    It does if its score is far above theirs, unless gradients `steered` calls that far. One that
    stood for more than the whole estimate may be luck, but not if it stood for far more, or has an
    input farther out than they ever have.
    """
    calls, level = context.ledger.points, context.problem.level
    last = calls[survivors.unique()]
    best = calls.score[calls.log_likelihood > last.log_likelihood.min() - tuning.OUTLIER].max()
    odd_score = best / 2 - level / 2 > _ODD_SCORE * (last.score.max() / 2 - level / 2)
    if odd_score and not steered:
        return True
    log_weight = torch.cat([one.log_weight for one in seen]) - math.log(probability)
    heavy = calls.u[torch.cat([one.calls for one in seen])[log_weight > 0].unique()]
    if not len(heavy):
        return False
    far = -float(special.ndtri(_ODD_INPUT / 2 / heavy.numel()))
    far = max(far, float(last.u.abs().amax(1).quantile(1 - _ODD_INPUT)))
    odd = (heavy > last.u.amax(0).clamp(min=far)) | (heavy < last.u.amin(0).clamp(max=-far))
    return bool(odd.any() or log_weight.max() > math.log(_LOST_WEIGHT))
