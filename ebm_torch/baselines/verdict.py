"""The intervals and warnings that the baselines share."""

import math

from scipy import special

from ebm_torch.model.problem import Problem
from ebm_torch.results.diagnostics import LARGEST_RELIABLE_COV, target_missed


def binomial_interval(hits: float, trials: float) -> tuple[float, float]:
    """The Clopper-Pearson 95 % interval. Counts may be effective ones, and so not whole."""
    misses = trials - hits
    low = special.betaincinv(hits, misses + 1, 0.025) if hits > 0 else 0.0
    high = special.betaincinv(hits + 1, misses, 0.975) if misses > 0 else 1.0
    return float(low), float(high)


def precision_warnings(
    problem: Problem, probability: float, cov: float, best_score: float, target_cov: float | None
) -> list[str]:
    """Warn of an event that was not reached, or of an estimate too rough to trust."""
    if probability == 0:
        return [
            f"No sample reached the event {problem.event} {problem.sign * problem.level:g}; the "
            f"nearest value was {problem.sign * best_score:.6g}. Check that the threshold can be "
            'reached, then raise the budget or use method="default".'
        ]
    if cov > LARGEST_RELIABLE_COV:
        return [
            f"The estimate's COV is {cov:.2g}, too large for its interval to be trusted. Raise the "
            'budget or use method="default".'
        ]
    if target_cov is not None and cov > target_cov:
        return [target_missed(cov, target_cov)]
    return []


def calls_to_reach(target_cov: float, cov: float, calls: int) -> float:
    """Further calls needed to bring ``cov`` to the target, with a margin so as not to creep up."""
    return calls * max(1.1 * (cov / target_cov) ** 2 - 1, 0.1) if cov < math.inf else math.inf
