"""Combine independent passes of subset simulation into one Result."""

import math
from typing import NamedTuple

from scipy.special import logsumexp

from ebm_torch.baselines import verdict
from ebm_torch.baselines.levels import Levels
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.results.diagnostics import LARGEST_RELIABLE_COV, few_families, posterior_not_reached
from ebm_torch.results.draws import Draws
from ebm_torch.results.importance import binomial_interval, chains_interval
from ebm_torch.results.result import Result
from ebm_torch.results.summary import summarise
from ebm_torch.sampling.ladder.genealogy import CHAIN_VARIANCE_FACTOR
from ebm_torch.sampling.ladder.passes import Pass, PassEstimate, pooled
from ebm_torch.sampling.weights import pinned


class _Finished(NamedTuple):
    """What is kept of a pass. Its `progress` is 1 at the posterior, and 2 at the last level."""

    progress: int
    estimate: PassEstimate
    log_evidence: float
    levels: int
    best_score: float


class Pool:
    """The mean of the passes that came farthest, each weighted by its calls.

    Only the best pass is kept whole, which bounds memory.
    """

    def __init__(self) -> None:
        self._passes: list[_Finished] = []

    def add(self, levels: Levels) -> int:
        """Take in a finished pass, and return its number of calls."""
        found, level = Pass(levels.populations), levels.rules.evaluator.problem.level
        estimate = found.estimate(levels.log.points.score >= level, len(levels.log))
        progress, top = levels.reached_posterior + levels.is_complete, levels.populations[-1]
        figures = found.log_evidence, len(levels.populations), float(top.score.max())
        self._passes.append(new := _Finished(progress, estimate, *figures))
        best = max(
            self._counted, key=lambda one: (one.estimate.probability > 0, one.estimate.calls)
        )
        if best is new:
            self._best = levels
        return estimate.calls

    @property
    def estimate(self) -> PassEstimate:
        return pooled([one.estimate for one in self._counted])

    def is_precise(self, target_cov: float | None) -> bool:
        return target_cov is not None and self.estimate.cov <= min(target_cov, LARGEST_RELIABLE_COV)

    def result(
        self, evaluator: Evaluator, method: str, seed: int, target_cov: float | None
    ) -> Result:
        best, estimate, counted = self._best, self.estimate, self._counted
        cov, interval, draws, log_evidence = math.inf, (0.0, 1.0), None, None
        warnings = [verdict.or_default(posterior_not_reached())]
        if best.reached_posterior:
            cov, interval, draws = estimate.cov, self._interval(), self._draws()
            shares = [one.estimate.calls / estimate.calls for one in counted]
            log_evidence = logsumexp([one.log_evidence for one in counted], b=shares)
            best_score = max(one.best_score for one in counted)
            warnings = verdict.precision_warnings(
                evaluator, estimate.probability, cov, best_score, target_cov
            )
            if estimate.probability > 0 and estimate.spread.has_few_ancestors:
                warnings.append(verdict.or_default(few_families(estimate.spread.ancestors)))
        return summarise(
            evaluator,
            method=method,
            seed=seed,
            probability=estimate.probability,
            cov=cov,
            interval=interval,
            warnings=warnings,
            draws=draws,
            variance_factor=CHAIN_VARIANCE_FACTOR if len(best.populations) > 1 else 1.0,
            log_evidence=log_evidence if evaluator.problem.has_data else None,
            details={
                "levels": len(best.populations),
                "passes": len(counted),
                "founders": estimate.spread.ancestors,
            },
        )

    @property
    def _counted(self) -> list[_Finished]:
        farthest = max((one.progress for one in self._passes), default=0)
        return [one for one in self._passes if one.progress == farthest]

    def _interval(self) -> tuple[float, float]:
        (probability, spread, calls), chains = self.estimate, self._best.populations[-1].chains
        if all(one.levels == 1 for one in self._counted):
            return binomial_interval(probability * calls, calls)
        if probability == 0:
            return 0.0, math.exp(self._best.log_reach) * binomial_interval(0, chains)[1]
        return chains_interval(probability, spread, chains)

    def _draws(self) -> Draws:
        """The best pass's states, rescaled so that their weight in the event is the pooled one."""
        found, level = Pass(self._best.populations), self._best.rules.evaluator.problem.level
        log_weight = pinned(found.log_weight, found.scores >= level, self.estimate.probability)
        return Draws.of(self._best.log.points[found.exact.calls], log_weight)
