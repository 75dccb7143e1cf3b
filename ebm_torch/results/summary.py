"""Turn what a method found into a Result. Every method ends here."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from ebm_torch.results.curve import Curve, curve_from_density
from ebm_torch.results.draws import Draws
from ebm_torch.results.exceedance import curve_from_draws
from ebm_torch.results.failures import (
    FailureSamples,
    importance_shares,
    normalised,
    resample,
    thin,
)
from ebm_torch.results.result import Result
from ebm_torch.results.trace import EmulatorCheck, Trace

if TYPE_CHECKING:
    from ebm_torch.evaluation.evaluator import Evaluator
    from ebm_torch.model.problem import Problem

MAX_SAMPLES = 2_000
MAX_SAMPLE_VALUES = 250_000  # 2 MB, however many inputs there are


def summarise(
    evaluator: "Evaluator",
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
    """
    problem = evaluator.problem
    probability = float(probability)
    cov = None if cov is None else float(cov)
    interval = None if interval is None else (float(interval[0]), float(interval[1]))

    found: dict[str, Any] = {"failed_probability": None if evaluator.failed_calls else 0.0}
    if draws is not None and bool(draws.log_weight.isfinite().any()):
        found |= _from_draws(problem, draws, variance_factor)
        if curve is None:
            score, log_weight = _array(draws.score), _array(draws.log_weight)
            kept = np.isfinite(log_weight)
            curve = curve_from_draws(
                score[kept], log_weight[kept], problem.level, cov, interval, variance_factor
            )
    elif curve is None and density is not None and np.isfinite(_array(density[1])).any():
        grid, log_density = map(_array, density)
        curve = curve_from_density(grid, log_density, problem.level, probability)

    warnings = list(warnings)
    if 0 < evaluator.calls == evaluator.failed_calls:
        warnings.append(
            f"Every model call failed, so the estimate only repeats on_failure="
            f"{evaluator.on_failure!r}. Mend the model. The first cause: {evaluator.first_failure}"
        )
    if evaluator.unweighted_calls:
        warnings.append(
            f"The likelihood could not be computed in {evaluator.unweighted_calls:,} failed model "
            "calls, so those inputs were left out of the posterior. If they could fit the data, "
            "the estimate is biased: make the model work there."
        )
    return Result(
        probability=probability,
        interval=interval,
        cov=cov,
        calls=int(evaluator.calls),
        warnings=warnings,
        method=method,
        seed=int(seed),
        threshold=float(problem.threshold),
        event=problem.event,
        has_data=problem.has_data,
        on_failure=evaluator.on_failure,
        log_evidence=None if log_evidence is None else float(log_evidence),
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


def _from_draws(problem: "Problem", draws: Draws, variance_factor: float) -> dict[str, Any]:
    """The fields of a Result that come from the draws."""
    score, log_weight, failed = map(_array, (draws.score, draws.log_weight, draws.failed))
    weighted = np.isfinite(log_weight)
    in_event = weighted & (score >= problem.level)
    return {
        "failed_probability": float(np.exp(log_weight[weighted & failed]).sum()),
        "failure_samples": _failure_samples(problem, draws, np.flatnonzero(in_event & ~failed)),
        "importance": _importance(problem, draws, np.flatnonzero(in_event), variance_factor),
    }


def _failure_samples(problem: "Problem", draws: Draws, rows: np.ndarray) -> FailureSamples:
    names = tuple(problem.names)
    if len(rows) == 0:
        return FailureSamples(names, np.empty((0, len(names))), np.empty(0), np.empty(0))
    count = min(MAX_SAMPLES, max(MAX_SAMPLE_VALUES // len(names), 50))
    kept, weights = thin(normalised(_array(draws.log_weight)[rows]), count)
    x = _array(problem.to_physical(_take(draws.u, rows[kept])))
    return FailureSamples(names, x, problem.sign * _array(draws.score)[rows[kept]], weights)


def _importance(
    problem: "Problem", draws: Draws, rows: np.ndarray, variance_factor: float
) -> dict[str, float]:
    if len(rows) == 0:
        return {}
    log_weight = _array(draws.log_weight)

    def normal_scores(rows: np.ndarray) -> tuple[np.ndarray, float]:
        """An equally weighted sample of these rows, and one over their effective number."""
        weights = normalised(log_weight[rows])
        u = _take(draws.u, rows[resample(weights, MAX_SAMPLES)])
        return _array(problem.to_normal_scores(u)), weights @ weights

    failing, variance = normal_scores(rows)
    overall = None
    if problem.has_data:
        overall, more_variance = normal_scores(np.arange(len(log_weight)))
        variance += more_variance
    shares = importance_shares(failing, overall, 1 / (variance * variance_factor))
    return dict(zip(problem.random_names, shares.tolist(), strict=True))


def _take(u: Tensor, rows: np.ndarray) -> Tensor:
    return u[torch.as_tensor(rows, device=u.device)]


def _array(values: Tensor | np.ndarray) -> np.ndarray:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
