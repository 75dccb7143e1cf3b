"""The warnings that the baselines share."""

import math

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.results import diagnostics


def or_default(warning: str) -> str:
    """For a warning whose remedy is more calls."""
    return diagnostics.with_advice(warning, 'Or use method="default", which needs fewer calls.')


def precision_warnings(
    evaluator: Evaluator,
    probability: float,
    cov: float,
    best_score: float,
    target_cov: float | None,
) -> list[str]:
    """Warn of an event that was not reached, or of an estimate too rough to trust."""
    if probability == 0:
        problem = evaluator.problem
        nearest, threshold = problem.sign * best_score, problem.sign * problem.level
        return [or_default(diagnostics.never_reached(nearest, threshold, evaluator.calls))]
    if cov > diagnostics.LARGEST_RELIABLE_COV:
        return [or_default(diagnostics.large_cov(cov))]
    if target_cov is not None and cov > target_cov:
        return [diagnostics.target_missed(cov, target_cov)]
    return []


def calls_to_reach(target_cov: float, cov: float, calls: int) -> float:
    """Further calls needed to bring ``cov`` to the target, with a margin so as not to creep up."""
    return calls * max(1.1 * (cov / target_cov) ** 2 - 1, 0.1) if cov < math.inf else math.inf
