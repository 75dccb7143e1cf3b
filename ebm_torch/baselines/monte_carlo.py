"""Plain Monte Carlo from the prior; with data, each draw is weighted by its likelihood."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch

from ebm_torch.baselines import verdict
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.values import Calls
from ebm_torch.results import diagnostics
from ebm_torch.results.draws import Draws
from ebm_torch.results.importance import binomial_interval
from ebm_torch.results.result import Result
from ebm_torch.results.summary import summarise
from ebm_torch.sampling.moves import standard_normal

_FIRST_BATCH = 256
_LARGEST_BATCH = 2**21  # numbers, not points
_KEPT_PER_STRATUM = 2**21  # numbers as well
_FEWEST_EFFECTIVE_DRAWS = 50
_FEWEST_EFFECTIVE_HITS = 10


@dataclass(frozen=True)
class MonteCarlo:
    """Independent draws from the prior. Memory does not grow with the budget.

    The estimate is Σ L · 1[event] / Σ L, where L is the likelihood, or 1 without data.

    Example:
        >>> from ebm_torch import MonteCarlo, estimate, problems
        >>> result = estimate(problems.four_branch(threshold=0), 20_000, method=MonteCarlo())
        >>> 0.003 < result.probability < 0.006
        True
    """

    name: ClassVar[str] = "monte_carlo"

    def run(
        self,
        evaluator: Evaluator,
        seed: int,
        device: torch.device | str = "cpu",
        target_cov: float | None = None,
    ) -> Result:
        problem = evaluator.problem
        generator = torch.Generator(device).manual_seed(seed)
        width = problem.dim + (problem.residual_size or 0)
        tally = _Tally(problem.level, max(_KEPT_PER_STRATUM // width, 1000))
        largest = max(_LARGEST_BATCH // problem.dim, _FIRST_BATCH)
        for limit in evaluator.stages:
            while evaluator.calls < limit and not tally.is_precise(target_cov):
                # Batches grow by half, so a target_cov is not overshot by much.
                count = min(max(tally.count // 2, _FIRST_BATCH), largest, limit - evaluator.calls)
                u = standard_normal(generator, (count, problem.dim), generator.device)
                tally.add(replace(evaluator(u), predictions=None))  # the result needs none
                if tally.log_total == -math.inf and tally.count >= limit / 4:
                    raise diagnostics.zero_likelihood(tally.count)

        probability, cov = tally.probability, tally.cov
        trials = tally.effective_trials if problem.has_data else tally.count
        warnings = verdict.precision_warnings(
            evaluator, probability, cov, tally.best_score, target_cov
        )
        if problem.has_data and (warning := tally.degeneracy):
            warnings.append(verdict.or_default(warning))
        return summarise(
            evaluator,
            method=self.name,
            seed=seed,
            probability=probability,
            cov=cov,
            interval=binomial_interval(probability * trials, trials),
            warnings=warnings,
            draws=tally.draws(),
            log_evidence=tally.log_total - math.log(tally.count) if problem.has_data else None,
            details={"effective_draws": tally.effective_draws},
        )


class _Tally:
    """Exact running sums of all draws' weights, with a bounded sample of the draws themselves.

    Draws are sorted into strata by whether they are in the event and whether the call failed. The
    first ones of each stratum are kept, and stand for its whole weight.
    """

    _STRATA = 4
    _SAFE, _EVENT, _ALL = slice(0, 2), slice(2, 4), slice(0, 4)

    def __init__(self, level: float, capacity: int) -> None:
        self.level, self.capacity = level, capacity
        self.count, self.best_score = 0, -math.inf
        self._log_sums = torch.full((self._STRATA, 2), -math.inf, dtype=torch.float64)  # w and w²
        self._kept: list[list[Calls]] = [[] for _ in range(self._STRATA)]

    def add(self, values: Calls) -> None:
        self.count += len(values)
        possible = values.log_likelihood > -math.inf
        strata = 2 * (values.score >= self.level) + values.failed
        for stratum, kept in enumerate(self._kept):
            rows = ((strata == stratum) & possible).nonzero().squeeze(1)
            if len(rows) == 0:
                continue
            log_weight = values.log_likelihood[rows]
            sums = torch.stack([log_weight, 2 * log_weight]).logsumexp(1).cpu()
            self._log_sums[stratum] = self._log_sums[stratum].logaddexp(sums)
            self.best_score = max(self.best_score, float(values.score[rows].max()))
            rows = rows[: self.capacity - sum(len(part) for part in kept)]
            if len(rows):
                kept.append(values[rows])

    @property
    def log_total(self) -> float:
        return self._log_sum(self._ALL, 1)

    @property
    def probability(self) -> float:
        return math.exp(self._log_sum(self._EVENT, 1) - self.log_total)

    @property
    def cov(self) -> float:
        """By the delta method for a ratio; with equal weights it is √((1 − p) / np)."""
        if not self.probability > 0:
            return math.inf
        safe = math.exp(self._log_sum(self._SAFE, 2) - 2 * self.log_total)
        return math.sqrt((1 - self.probability) ** 2 / self._effective(self._EVENT) + safe)

    @property
    def effective_draws(self) -> float:
        return self._effective(self._ALL)

    @property
    def effective_trials(self) -> float:
        """How many unweighted draws would be as precise."""
        if not 0 < self.probability < 1 or self.cov == 0:
            return self.effective_draws
        return (1 - self.probability) / self.probability / self.cov**2

    @property
    def degeneracy(self) -> str | None:
        """A warning if a few draws carry the posterior or the event."""
        if self.effective_draws < _FEWEST_EFFECTIVE_DRAWS:
            return diagnostics.few_posterior_draws(self.effective_draws)
        if self.probability > 0 and (hits := self._effective(self._EVENT)) < _FEWEST_EFFECTIVE_HITS:
            return diagnostics.degenerate_weights(hits)
        return None

    def is_precise(self, target_cov: float | None) -> bool:
        return target_cov is not None and self.cov <= target_cov and not self.degeneracy

    def draws(self) -> Draws:
        parts, log_weights = [], []
        for kept, log_sum in zip(self._kept, self._log_sums[:, 0].tolist(), strict=True):
            if kept:
                within = torch.cat([part.log_likelihood for part in kept]).log_softmax(0)
                log_weights.append(within + (log_sum - self.log_total))
                parts += kept
        return Draws.of(Calls.concatenate(parts), torch.cat(log_weights))

    def _log_sum(self, strata: slice, power: int) -> float:
        return float(self._log_sums[strata, power - 1].logsumexp(0))

    def _effective(self, strata: slice) -> float:
        return math.exp(2 * self._log_sum(strata, 1) - self._log_sum(strata, 2))
