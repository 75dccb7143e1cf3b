"""Spends what training left on correcting calls, and says how far to trust the estimate."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ebm_torch.emulators.learning import Examples, excess, relevance
from ebm_torch.emulators.surrogate import Prediction, worst
from ebm_torch.errors import CodedWarning
from ebm_torch.evaluation.values import Calls
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.emulated.ascent import Ascent
from ebm_torch.methods.default.emulated.candidates import draw_candidates, fit_proposal, mended
from ebm_torch.methods.default.emulated.correction import Correction, combine, correct
from ebm_torch.methods.default.emulated.leads import followed_leads, show_unlearned_mode
from ebm_torch.methods.default.emulated.scattered import (
    with_scattered_failures,
    without_scattered_failures,
)
from ebm_torch.methods.default.route import Context, Finding
from ebm_torch.results import diagnostics
from ebm_torch.results.curve import Curve
from ebm_torch.results.draws import Draws
from ebm_torch.results.exceedance import curve_from_draws
from ebm_torch.results.importance import Estimate
from ebm_torch.results.trace import EmulatorCheck, Trace
from ebm_torch.sampling.ladder.genealogy import CHAIN_VARIANCE_FACTOR

_CANDIDATE_VARIANCE = 0.25  # of the calls': they are free, and so are to add little error
_POOR_CANDIDATES = 0.04  # a COV of theirs that shows a gap in the proposal, which is then mended
_CALL_VARIANCE = 0.02  # of a correcting call, even if the emulator is perfect
_LARGEST_BATCH, _MOST_BATCHES = 12_000, 5  # the candidates of a batch are held in memory
_FIRST_TARGET_MARGIN = 2  # on the calls forecast for target_cov, as that forecast is rough
_LEAST_CORRECTION = 32  # calls for each sum, of which about `_ENOUGH_HITS` count in the event
_LEAST_GROWTH = 0.5  # times the calls so far; a smaller batch would keep the workers waiting
_SHOWN_CALLS = 1000  # in the emulator's check: enough for a figure
_BAND_ERRORS = 2  # of the emulator's, in the band of its exceedance curve: about 95 %
_FEW_OUTSIDE = 200  # calls outside the event, below which the emulator draws the curve there
_LEAST_HITS = 4  # effective calls in the event; they are chosen, so few say much
_ENOUGH_HITS = 8  # to stop at target_cov, or to trust the evidence, whose calls are less chosen
_LARGEST_EMULATED_COV = 0.25  # beyond this, the variance of so few calls is itself a guess
# A variance of its log at which rare calls weigh most; it halves that limit.
_ROUGH_LIKELIHOOD = 6.0
_LARGEST_SURPRISE = 0.15  # the share of the estimate from calls that the emulator held safe
_TOLERATED_SHARE = 0.01  # of the calls in the event; a network misses a few in a thousand anywhere
_SURPRISING = 4.0  # errors; chance gives one call in 30,000
_LEAST_MISS = 0.5  # in s; a smaller miss moves a mode's edge and does not hide it
_FITS_THE_DATA = 0.4  # a call's relevance; below it, its misfit is over six times the tolerated one
_MISS_PER_MARGIN = 2  # times a safe call's distance from the event, by which a miss must be larger


def conclude(context: Context, ascent: Ascent, arrived: bool, credit: int, trace: Trace) -> Finding:
    problem, trained_on = context.problem, context.ledger.known
    as_ratio = problem.has_data or ascent.level < 1  # a common event's complement counts as well
    leads = followed_leads(context, ascent)
    batches = _correct(context, ascent, leads, as_ratio) if arrived else []
    finding = _estimated(
        context, ascent, [without_scattered_failures(ascent, b) for b in batches], as_ratio, trace
    )
    finding = with_scattered_failures(context, ascent, finding)
    warnings = finding.warnings + _unseen(context, ascent, finding.probability)
    if finding.draws is not None:
        warnings += _unexplained(context, ascent, trained_on)
        if show_unlearned_mode(ascent, leads, credit):
            warnings.append(diagnostics.modes_not_learned())
    return replace(finding, warnings=warnings)


def _estimated(
    context: Context, ascent: Ascent, batches: list[Correction], as_ratio: bool, trace: Trace
) -> Finding:
    problem = context.problem
    estimate = combine(batches, problem.level, as_ratio) if batches else None
    if estimate is None or estimate.probability == 0:
        return _without_estimate(context, ascent, trace)

    u, values = torch.cat([b.u for b in batches]), Calls.concatenate([b.values for b in batches])
    prediction = Prediction.joined(batch.prediction for batch in batches)
    log_weight, outside = estimate.log_weight, values.score < problem.level
    if not as_ratio and outside.any() and estimate.probability < 1:
        rest = math.log1p(-estimate.probability) - log_weight[outside].logsumexp(0)
        log_weight = log_weight + outside * rest
    # The training calls have no weight, but they help to place the design points.
    unweighted = log_weight.new_full((len(context.ledger) - len(u),), -math.inf)
    draws = Draws.of(context.ledger.whole, torch.cat([unweighted, log_weight]))
    extras: dict[str, object] = {"emulator_check": _check(context, ascent, u, values)}
    extras |= {"failures_foreseen": ascent.surrogate.failures_foreseen}
    if not problem.has_data and ascent.surrogate.has_units and outside.sum() < _FEW_OUTSIDE:
        extras |= {"curve": _curve(context, ascent, estimate, values, prediction)}
    warnings = _warnings(ascent, estimate, prediction.confidence, outside)
    details = {"tail_estimate": _emulated(ascent), "effective_size": estimate.event_size}
    figures = estimate.probability, estimate.cov, estimate.interval
    return Finding(*figures, warnings, draws, estimate.log_evidence, trace, details, extras)


def _correct(context: Context, ascent: Ascent, leads: Tensor, as_ratio: bool) -> list[Correction]:
    if not (evaluator := context.evaluator).remaining:
        return []
    proposal = fit_proposal(context, ascent, leads)
    per_call = _CALL_VARIANCE + ascent.misclassified + ascent.surrogate.likelihood_variance
    largest = max(_LARGEST_BATCH, -(-evaluator.stage_budget // _MOST_BATCHES))
    batches: list[Correction] = []
    while size := min(evaluator.remaining, largest):
        if (wanted := _size_for_target(context, batches, per_call, as_ratio)) == 0:
            break
        size = size if size < tuning.LAST_BATCH[True] * wanted else round(wanted)
        variance = _CANDIDATE_VARIANCE * (per_call / size + (tuning.UNSEEN_CALLS / size) ** 2)
        poor, needs = max(_POOR_CANDIDATES**2, variance), (size, variance, as_ratio)
        candidates = draw_candidates(context, ascent.surrogate, proposal, *needs, poor)
        if candidates.variance(as_ratio) > poor:
            proposal = mended(context, ascent, proposal, candidates)
            candidates = draw_candidates(context, ascent.surrogate, proposal, *needs)
        batches.append(correct(context, ascent, candidates, size, as_ratio))
    return batches


def _size_for_target(
    context: Context, batches: list[Correction], per_call: float, as_ratio: bool
) -> float:
    """The calls that the next batch should have: 0 once the target is met, and inf without one."""
    if (target := context.target_cov) is None:
        return math.inf
    if not batches:
        planned = _FIRST_TARGET_MARGIN * per_call / target**2
        return max(planned, 1 / target, _LEAST_CORRECTION * (1 + as_ratio))
    so_far = combine(batches, context.problem.level, as_ratio)
    if so_far.cov <= target and so_far.event_size >= _ENOUGH_HITS:
        return 0
    return sum(len(b.u) for b in batches) * max(context.growth(so_far.cov), _LEAST_GROWTH)


def _emulated(ascent: Ascent) -> float:
    """The probability as the chains have it."""
    chains, log_weight = ascent.pooled
    return float(log_weight[chains.score >= 0].exp().sum())


def _without_estimate(context: Context, ascent: Ascent, trace: Trace) -> Finding:
    warning = context.unreached(trace)
    probability = 0.0 if CodedWarning(warning).code == "never_reached" else _emulated(ascent)
    return Finding(probability, math.inf, (0.0, 1.0), [warning], trace=trace)


def _warnings(ascent: Ascent, estimate: Estimate, confidence: Tensor, outside: Tensor) -> list[str]:
    warnings = []
    if estimate.bulk_size < _ENOUGH_HITS:
        warnings.append(diagnostics.few_posterior_draws(estimate.bulk_size))
    rough = ascent.surrogate.likelihood_variance > _ROUGH_LIKELIHOOD
    largest_cov = _LARGEST_EMULATED_COV / (1 + rough)
    if estimate.event_size < _LEAST_HITS or estimate.cov > largest_cov:
        warnings.append(diagnostics.emulator_too_rough(estimate.event_size, estimate.cov))
    share = estimate.log_weight[~outside].softmax(0)
    surprise = float(share[confidence[~outside] < -_SURPRISING].sum())
    if surprise > _LARGEST_SURPRISE:
        warnings.append(diagnostics.emulator_missed_event(surprise))
    return warnings


def _unseen(context: Context, ascent: Ascent, probability: float) -> list[str]:
    """Warns of states that were never called."""
    calls, states = context.known_calls(), ascent.surrogate.states
    warnings = []
    missing = states.missing(calls.u, tuning.UNCALLED_SHARE * probability)
    for row in missing.any(1).nonzero()[:, 0].tolist():
        values = [states.values[row][state] for state in missing[row].nonzero()[:, 0].tolist()]
        name = states.names[row]
        chance = states.mass[row, missing[row]].sum()
        warnings.append(diagnostics.states_not_called(name, values, float(chance)))
    return warnings


def _unexplained(context: Context, ascent: Ascent, trained_on: Calls) -> list[str]:
    """Warns of calls in or near the event that the emulator was fitted to, and still holds safe."""
    surrogate, unit = ascent.surrogate, ascent.unit
    calls = Examples.of(context.problem, trained_on)
    margin, error, _ = surrogate.predict(calls.u)
    true = surrogate.true_margin(calls.excess, margin).clamp(max=0)
    tolerance = (_SURPRISING * error).clamp(min=_LEAST_MISS * unit)
    matters = relevance(context.problem, calls, ascent.level)
    tolerance = tolerance / matters.sqrt()
    # Outside the event a miss must be the larger, the farther the call is from it.
    missed = (true - margin > tolerance - _MISS_PER_MARGIN * true) & ~calls.impossible
    if surrogate.data is not None:
        missed &= (matters > _FITS_THE_DATA) | ~calls.possible
    missed &= ~trained_on.failed | surrogate.failures_cluster
    if missed.sum() <= _TOLERATED_SHARE * (true == 0).sum():
        return []
    return [diagnostics.unexplained_calls(int(missed.sum()))]


def _check(context: Context, ascent: Ascent, u: Tensor, values: Calls) -> EmulatorCheck:
    problem, fit = context.problem, ascent.surrogate.quantity
    every = -(-len(u) // _SHOWN_CALLS)
    predicted = problem.level + worst(
        problem, ascent.surrogate.edge + fit.values(ascent.surrogate.points(u[::every]))
    )
    pair = (problem.sign * score.numpy(force=True) for score in (predicted, values.score[::every]))
    return EmulatorCheck(fit.emulator.name, *pair)


def _curve(
    context: Context,
    ascent: Ascent,
    estimate: Estimate,
    values: Calls,
    prediction: Prediction,
) -> Curve | None:
    """The calls' curve in the event, and the chains' below it, where there are few calls.

    There the band also covers a shift by the errors, the emulator's own or those of the calls.
    """
    surrogate, level = ascent.surrogate, context.problem.level
    chains, log_weight = ascent.pooled
    margin, error, _ = surrogate.predict(chains.u[:, :-1])
    inside = values.score >= level
    missed = (
        surrogate.true_margin(excess(context.problem, values), prediction.margin)
        - prediction.margin
    )[~inside]
    if (
        not (margin < 0).any()
        or not len(missed)
        or not missed.isfinite().all()
        or estimate.probability == 1
    ):
        return None
    error = error.clamp(min=missed.square().mean().sqrt())[margin < 0]
    below = log_weight[margin < 0].log_softmax(0) + math.log1p(-estimate.probability)
    weights = torch.cat([below, estimate.log_weight[inside]]).numpy(force=True)

    def shifted(errors: float) -> Curve:
        score = surrogate.score(margin[margin < 0] + errors * error) + surrogate.edge
        score = torch.cat([score.clamp(max=math.nextafter(level, -math.inf)), values.score[inside]])
        figures = estimate.cov, estimate.interval, CHAIN_VARIANCE_FACTOR
        return curve_from_draws(score.numpy(force=True), weights, level, *figures)

    curve = shifted(0)
    knots = np.append(curve.score, np.inf)
    low = shifted(-_BAND_ERRORS).exceedance(knots)[1]
    high = shifted(_BAND_ERRORS).exceedance(knots)[2]
    return replace(curve, low=np.minimum(curve.low, low), high=np.maximum(curve.high, high))
