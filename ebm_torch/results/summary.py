"""Turn what a method found into a Result. Every method ends here."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor, nn

from ebm_torch.errors import NAN_OR_INFINITE, CodedWarning
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.run_folder.manifest import environment
from ebm_torch.model.data.likelihood import GaussianLikelihood
from ebm_torch.model.named import unwrapped
from ebm_torch.model.problem import Problem
from ebm_torch.model.statement import Statement
from ebm_torch.results import diagnostics
from ebm_torch.results.answers.design_points import design_points
from ebm_torch.results.answers.predictions import compare, misfit_warning
from ebm_torch.results.answers.sample import Sample
from ebm_torch.results.curve import Curve, curve_from_density
from ebm_torch.results.draws import Draws
from ebm_torch.results.exceedance import curve_from_draws
from ebm_torch.results.failures import (
    MAX_SAMPLES,
    FailureSamples,
    effective,
    importance,
    normalised,
    thin,
)
from ebm_torch.results.fields import field_summaries, input_shares
from ebm_torch.results.result import Result
from ebm_torch.results.trace import EmulatorCheck, Trace

LARGEST_FAILED_SHARE = 0.6  # beyond this the estimate says more of the solver than of the event
MAX_SAMPLE_VALUES = 250_000  # 2 MB, however many inputs there are
LARGEST_FIELD_BIAS = 0.05  # in log p, from the modes that a field leaves out


def summarise(
    evaluator: Evaluator,
    *,
    method: str,
    seed: int,
    probability: float,
    cov: float | None,
    interval: tuple[float, float] | None,
    warnings: list[str],
    draws: Draws | None = None,
    density: tuple[Tensor | np.ndarray, Tensor | np.ndarray] | None = None,
    curve: Curve | None = None,
    variance_factor: float = 1.0,
    failures_foreseen: bool = False,
    route: str | None = None,
    emulator_check: EmulatorCheck | None = None,
    log_evidence: float | None = None,
    trace: Trace | None = None,
    potential: nn.Module | None = None,
    details: Mapping[str, float | int | str] | None = None,
) -> Result:
    """Complete a method's estimate with all that follows from its draws, or from its density.

    Args:
        draws: Weighted points whose weight in the event is `probability`.
        density: For a method without draws, an ascending grid of scores and the log density there.
        curve: The method's own distribution of the score, in place of the one from either.
        variance_factor: How many times larger variances are than for independent draws.
        failures_foreseen: Whether the values of other calls show that failed ones lie in the event.
    """
    problem = evaluator.problem
    probability = float(probability)
    cov = None if cov is None else float(cov)
    interval = None if interval is None else (float(interval[0]), float(interval[1]))

    found: dict[str, Any] = {"failed_probability": None if evaluator.failed_calls else 0.0}
    found["fields"] = field_summaries(problem.prior)
    if draws is not None and bool(draws.log_weight.isfinite().any()):
        found |= _from_draws(evaluator, draws, cov, variance_factor)
        if curve is None:
            score, log_weight = _array(draws.score), _array(draws.log_weight)
            kept = np.isfinite(log_weight)
            curve = curve_from_draws(
                score[kept], log_weight[kept], problem.level, cov, interval, variance_factor
            )
    elif curve is None and density is not None and np.isfinite(_array(density[1])).any():
        grid, log_density = map(_array, density)
        curve = curve_from_density(grid, log_density, problem.level, probability)

    warnings = [*warnings, *_run_warnings(evaluator, probability, found, failures_foreseen)]
    return Result(
        probability=probability,
        interval=interval,
        cov=cov,
        calls=int(evaluator.calls),
        warnings=[CodedWarning(text) for text in dict.fromkeys(warnings)],
        method=method,
        seed=int(seed),
        problem_name=problem.name or _function_name(problem.simulator or problem.quantity),
        statement=Statement.of(problem),
        settings={
            **evaluator.settings,
            "budgets": [stage + evaluator.spent_before for stage in evaluator.stages],
            "reused": 0 if evaluator.reused is None else len(evaluator.reused),
            "versions": {name: environment()[name] for name in ("ebm_torch", "torch")},
        },
        threshold=float(problem.sign * problem.level) + 0.0,  # not −0
        event=problem.event,
        has_data=problem.has_data,
        on_failure=evaluator.on_failure,
        log_evidence=None if log_evidence is None else float(log_evidence),
        gradient_calls=int(evaluator.gradient_calls),
        failed_calls=int(evaluator.failed_calls),
        first_failure=evaluator.first_failure,
        details=dict(details or {}),
        route=route,
        emulator_check=emulator_check,
        _curve=curve,
        trace=trace,
        potential=potential,
        **found,
    )


def _from_draws(
    evaluator: Evaluator, draws: Draws, cov: float | None, variance_factor: float
) -> dict[str, Any]:
    """The fields of a Result that come from the draws."""
    problem = evaluator.problem
    score, log_weight, failed = map(_array, (draws.score, draws.log_weight, draws.failed))
    weighted = np.isfinite(log_weight)
    in_event = weighted & (score >= problem.level)
    # Chains' states go back to few ancestors, and their inputs stay more alike than their scores.
    # The run's COV measures that: about half of its square carries over to means in the event.
    ancestry = 0.0
    if variance_factor > 1 and cov is not None and np.isfinite(cov):
        ancestry = cov**2 * effective(normalised(log_weight[in_event])) / 2
    factor = max(variance_factor, ancestry)
    # Chains refuse a move to a failed call that counts as safe, so no draw shows where it was.
    hidden = variance_factor > 1 and evaluator.on_failure == "safe" and evaluator.failed_calls > 0
    found: dict[str, Any] = {
        "failure_samples": _samples(problem, draws, np.flatnonzero(in_event & ~failed)),
        "_design_points": design_points(
            problem, draws.u, score, log_weight, variance_factor, hidden
        ),
        "_sample": Sample.of(problem, draws.u, score, log_weight, factor),
    }
    # Calls that failed without weight, as in training, show that it is not 0, but not what it is.
    if failed_probability := float(np.exp(log_weight[weighted & failed]).sum()):
        found["failed_probability"] = failed_probability
    if in_event.any():

        def shares_of(scores: Callable[[Tensor], Tensor]) -> list[float]:
            weights = log_weight, in_event, problem.has_data, variance_factor
            return importance(lambda rows: _array(scores(_take(draws.u, rows))), *weights)

        found["importance"] = input_shares(problem.prior, shares_of)
        rows = np.flatnonzero(in_event)
        if draws.margins is not None:
            met = _array(_take(draws.margins, rows) >= 0) & ~failed[rows, None]
            weight = normalised(log_weight[rows])
            found["margin_shares"] = np.einsum("i,ij->j", weight, met).clip(max=1)
    if problem.has_data and len(rows := np.flatnonzero(weighted & ~failed)):
        found["posterior_samples"] = _samples(problem, draws, rows)
        if draws.residuals is not None and isinstance(problem.log_likelihood, GaussianLikelihood):
            residuals = _array(_take(draws.residuals, rows))
            found["predictions"] = compare(problem.log_likelihood, residuals, log_weight[rows])
    return found


def _samples(problem: Problem, draws: Draws, rows: np.ndarray) -> FailureSamples:
    names = tuple(problem.names)
    if len(rows) == 0:
        return FailureSamples(names, np.empty((0, len(names))), np.empty(0), np.empty(0))
    count = min(MAX_SAMPLES, max(MAX_SAMPLE_VALUES // len(names), 50))
    kept, weights = thin(_array(draws.log_weight)[rows], count)
    x = _array(problem.to_physical(_take(draws.u, rows[kept])))
    return FailureSamples(names, x, problem.sign * _array(draws.score)[rows[kept]], weights)


def _run_warnings(
    evaluator: Evaluator, probability: float, found: dict[str, Any], foreseen: bool
) -> Iterator[str]:
    """The warnings that do not depend on the method."""
    yield from evaluator.warnings
    counted = (found["failed_probability"] or 0) if evaluator.on_failure == "event" else 0
    if 0 < evaluator.calls == evaluator.failed_calls:
        yield diagnostics.all_calls_failed(evaluator.on_failure, evaluator.first_failure)
    elif counted > LARGEST_FAILED_SHARE * probability > 0 and not foreseen:
        yield diagnostics.failed_calls_dominate(counted, probability, evaluator.first_failure)
    if NAN_OR_INFINITE in (cause := evaluator.first_failure or ""):
        yield diagnostics.failed_or_infinite(evaluator.on_failure, cause)
    if evaluator.unweighted_calls:
        yield diagnostics.likelihood_failed(evaluator.unweighted_calls)
    index = ndtri(np.clip(probability or 1 / max(evaluator.calls, 2), 0, 0.5))
    for name, field in found["fields"].items():  # the bias if one cell alone decides the event
        if field.left_out * (1 + index**2) / 2 > LARGEST_FIELD_BIAS:
            yield diagnostics.modes_left_out(name, field.left_out)
    misfit = min(
        evaluator.least_misfit, found["predictions"].misfit if "predictions" in found else np.inf
    )
    if text := misfit_warning(misfit, evaluator.problem.residual_size or 0):
        yield text


def _function_name(function: object) -> str | None:
    """What to call a problem without a name: after its function, or else after that one's file."""
    function = unwrapped(function)
    if not inspect.isfunction(function):
        return None
    names = function.__name__, str(function.__module__).rpartition(".")[2].removeprefix("_")
    return next((name for name in names if name[:1].isalpha()), None)


def _take(u: Tensor, rows: np.ndarray) -> Tensor:
    return u[torch.as_tensor(rows, device=u.device)]


def _array(values: Tensor | np.ndarray) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
