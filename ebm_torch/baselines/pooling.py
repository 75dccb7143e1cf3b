"""Combine independent passes of subset simulation into one Result."""

import math
from dataclasses import replace

from scipy.special import logit, logsumexp

from ebm_torch.baselines import verdict
from ebm_torch.baselines.ascent import Ascent, Outcome
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.results.diagnostics import LARGEST_RELIABLE_COV, few_families, posterior_not_reached
from ebm_torch.results.draws import Draws
from ebm_torch.results.importance import logit_interval
from ebm_torch.results.result import Result
from ebm_torch.results.summary import summarise
from ebm_torch.sampling.genealogy import CHAIN_VARIANCE_FACTOR, Spread, pooled_spread
from ebm_torch.sampling.weights import pinned

_FEWEST_FOUNDERS = 2.5
_FEWEST_DEGREES_OF_FREEDOM = 3.0


class Pool:
    """The mean of the passes so far, each weighted by its calls.

    Passes that ran out of calls count only if no other was completed. Only the samples of the
    best pass are kept, which bounds memory.
    """

    def __init__(self) -> None:
        self._outcomes: list[Outcome] = []
        self._draws: Draws | None = None

    def add(self, ascent: Ascent) -> int:
        """Take in a finished pass, and return its number of calls."""
        outcome = ascent.outcome()
        self._outcomes.append(outcome)
        if self._best is outcome:
            self._draws = ascent.draws() if outcome.reached_posterior else None
        return outcome.calls

    @property
    def calls(self) -> int:
        return sum(outcome.calls for outcome in self._counted)

    @property
    def probability(self) -> float:
        total = sum(outcome.calls * outcome.probability for outcome in self._counted)
        return total / self.calls if self.calls else 0.0

    @property
    def cov(self) -> float:
        return math.sqrt(self._spread.variance)

    def is_precise(self, target_cov: float | None) -> bool:
        return target_cov is not None and self.cov <= min(target_cov, LARGEST_RELIABLE_COV)

    def result(
        self, evaluator: Evaluator, method: str, seed: int, target_cov: float | None
    ) -> Result:
        best = self._best
        log_evidence = None
        if evaluator.problem.has_data and best.reached_posterior:
            logs = [outcome.log_evidence for outcome in self._counted]
            log_evidence = logsumexp(
                logs, b=[outcome.calls / self.calls for outcome in self._counted]
            )
        return summarise(
            evaluator,
            method=method,
            seed=seed,
            probability=self.probability,
            cov=self.cov if best.reached_posterior else math.inf,
            interval=self._interval(),
            warnings=self._warnings(evaluator, target_cov),
            draws=self._pinned_draws(evaluator.problem.level),
            variance_factor=CHAIN_VARIANCE_FACTOR if best.levels > 1 else 1.0,
            log_evidence=log_evidence,
            details={
                "levels": best.levels,
                "passes": len(self._counted),
                "founders": self._spread.founders,
            },
        )

    @property
    def _counted(self) -> list[Outcome]:
        return (
            [outcome for outcome in self._outcomes if outcome.complete]
            or [outcome for outcome in self._outcomes if outcome.reached_posterior]
            or self._outcomes
        )

    @property
    def _best(self) -> Outcome:
        return max(self._counted, key=lambda outcome: (outcome.probability > 0, outcome.calls))

    @property
    def _spread(self) -> Spread:
        reached = [outcome for outcome in self._counted if outcome.probability > 0]
        terms = [outcome.calls * outcome.probability for outcome in reached]
        return pooled_spread(terms, [outcome.spread for outcome in reached])

    def _interval(self) -> tuple[float, float]:
        best, probability = self._best, self.probability
        if not best.reached_posterior:
            return 0.0, 1.0
        if all(outcome.levels == 1 for outcome in self._counted):
            return verdict.binomial_interval(probability * self.calls, self.calls)
        if probability == 0:
            return 0.0, best.ceiling * verdict.binomial_interval(0, best.chains)[1]
        if probability == 1 or self.cov == 0:
            return verdict.binomial_interval(probability * best.chains, best.chains)
        freedom = max(self._spread.freedom, _FEWEST_DEGREES_OF_FREEDOM)
        return logit_interval(logit(probability), self.cov / (1 - probability), freedom)

    def _warnings(self, evaluator: Evaluator, target_cov: float | None) -> list[str]:
        if not self._best.reached_posterior:
            return [verdict.or_default(posterior_not_reached())]
        best_score = max(outcome.best_score for outcome in self._counted)
        warnings = verdict.precision_warnings(
            evaluator, self.probability, self.cov, best_score, target_cov
        )
        if self.probability > 0 and self._spread.founders < _FEWEST_FOUNDERS:
            warnings.append(verdict.or_default(few_families(self._spread.founders)))
        return warnings

    def _pinned_draws(self, level: float) -> Draws | None:
        """The best pass's draws, rescaled so that their weight in the event is the pooled one."""
        draws, own = self._draws, self._best.probability
        if draws is None or not 0 < own < 1:
            return draws
        log_weight = pinned(draws.log_weight, draws.score >= level, self.probability)
        return replace(draws, log_weight=log_weight)
