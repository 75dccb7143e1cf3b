"""Subset simulation and BUS, which differ only in how they get from the prior to the posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch

from ebm_torch.baselines import transitions, verdict
from ebm_torch.baselines.levels import FEWEST_SAMPLES, Levels, Plan, Rules
from ebm_torch.baselines.pooling import Pool
from ebm_torch.checks import real_number, whole_number
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.model.problem import Problem
from ebm_torch.results.result import Result
from ebm_torch.sampling.ladder.populations import Population

_SMALLEST_BUDGET = 100
_PILOT_SAMPLES = (50, 500)  # in each population; between these, a 150th of the budget
_PILOT_SHARE = 0.15  # of the budget at most
_LARGEST_PASS = 2**25  # numbers held in memory; a larger budget is spent on several passes
_MOST_POPULATIONS = 300  # of a given size in one pass, which would otherwise fill a plateau
_CORRELATION_PENALTY = 3.0  # a typical ratio of a level's variance to that of independent draws


@dataclass(frozen=True)
class Subset:
    """Subset simulation (Au and Beck, 2001). With data, tempering gives the posterior first.

    P is the product of the shares P(next level | this level), each measured by pCN chains.

    Args:
        samples: The number of samples at each level. With None, a short pilot run counts the
            levels and the whole budget is shared among them.
        survival: The share of samples that passes each adaptive level. Chains are about
            1 / survival samples long.
        levels: Fixed intermediate thresholds in the quantity's own units, in place of adaptive
            ones. They must stop short of the problem's threshold.
        thinning: The number of moves from one sample of a chain to the next.

    Example:
        >>> from ebm_torch import Subset, estimate, problems
        >>> estimate(problems.four_branch(0), method=Subset(levels=[-1.3, -0.5])).details["levels"]
        3
    """

    name: ClassVar[str] = "subset"

    samples: int | None = None
    survival: float = 0.1
    levels: Sequence[float] | None = None
    thinning: int = 1

    def __post_init__(self) -> None:
        set_option = partial(object.__setattr__, self)
        if self.samples is not None:
            set_option("samples", whole_number("samples", self.samples, FEWEST_SAMPLES))
        set_option("survival", real_number("survival", self.survival, 0.01, 0.5, ends="[]"))
        set_option("thinning", whole_number("thinning", self.thinning, 1))
        if self.levels is not None:
            if not hasattr(self.levels, "__iter__"):
                raise TypeError(f"levels must be a list of thresholds, got {self.levels!r}")
            set_option("levels", tuple(real_number("levels", t, -math.inf) for t in self.levels))

    def run(
        self,
        evaluator: Evaluator,
        seed: int,
        device: torch.device | str = "cpu",
        target_cov: float | None = None,
    ) -> Result:
        problem, budget = evaluator.problem, evaluator.stages[0]
        least = max(_SMALLEST_BUDGET * self.thinning, self.samples or 0)
        if budget < least:
            raise ValueError(f"{self} needs a budget of at least {least:,} calls, got {budget:,}")
        generator, floors = torch.Generator(device).manual_seed(seed), self._floors(problem)
        toward_posterior = partial(self._toward_posterior, generator)
        rules = Rules(evaluator, generator, self.survival, self.thinning, floors, toward_posterior)
        if self.samples is None:
            pool = self._fill_budget(rules, target_cov)
        else:
            pool = self._with_fixed_size(rules, self.samples, target_cov)
        return pool.result(evaluator, self.name, seed, target_cov)

    def _toward_posterior(
        self, generator: torch.Generator, population: Population
    ) -> transitions.Transition | None:
        return transitions.temper(population)

    def _floors(self, problem: Problem) -> tuple[float, ...] | None:
        if self.levels is None:
            return None
        floors = {problem.sign * level for level in self.levels}
        if any(floor > problem.level for floor in floors):
            raise ValueError(
                f"levels must stop short of the event {problem.event} "
                f"{problem.sign * problem.level:g}, got {list(self.levels)}"
            )
        return tuple(sorted(floors - {problem.level}))

    def _fill_budget(self, rules: Rules, target_cov: float | None) -> Pool:
        """Spend each stage of the budget, on one pass unless memory or target_cov asks for more."""
        evaluator, pool = rules.evaluator, Pool()
        plan = self._pilot(rules)
        largest = _largest_pass(evaluator.problem)
        for limit in evaluator.stages:
            while not pool.is_precise(target_cov):
                left = limit - evaluator.calls
                if left < (_SMALLEST_BUDGET * self.thinning if pool.estimate.calls else 1):
                    break
                wanted = min(self._calls_wanted(pool, plan, target_cov), largest)
                allowance = left if 1.5 * wanted > left else int(wanted)
                levels = Levels(rules, allowance, plan)
                pool.add(levels)
                plan = levels.plan()
        return pool

    def _with_fixed_size(self, rules: Rules, samples: int, target_cov: float | None) -> Pool:
        """One pass for each stage of the budget, or as many as fit and target_cov asks for."""
        evaluator, pool = rules.evaluator, Pool()
        needed = samples
        largest = max(_largest_pass(evaluator.problem), _MOST_POPULATIONS * samples * self.thinning)
        for limit in evaluator.stages:
            while limit - evaluator.calls >= needed and not pool.is_precise(target_cov):
                allowance = min(limit - evaluator.calls, largest)
                needed = pool.add(Levels(rules, allowance, samples))
                if target_cov is None:
                    break
        return pool

    def _pilot(self, rules: Rules) -> Plan:
        """Count the levels with a small pass, whose estimate is then thrown away."""
        evaluator = rules.evaluator
        if rules.floors is not None and not evaluator.problem.has_data:
            return Plan(0, (len(rules.floors) + 1) * math.log(self.survival))
        budget = evaluator.stages[0]
        fewest, most = _PILOT_SAMPLES
        samples = min(max(budget // (150 * self.thinning), fewest), most)
        allowance = min(int(_PILOT_SHARE * budget), _largest_pass(evaluator.problem))
        return Levels(rules, allowance, samples).plan()

    def _calls_wanted(self, pool: Pool, plan: Plan, target_cov: float | None) -> float:
        if target_cov is None:
            return math.inf
        levels = max(plan.log_probability / math.log(self.survival), 1.0)
        # Smaller populations than these would be biased, however many passes were averaged.
        fewest = 50 / self.survival * (plan.updates + levels + 1) * self.thinning
        if pool.estimate.calls:
            return max(
                verdict.calls_to_reach(target_cov, pool.estimate.cov, pool.estimate.calls), fewest
            )
        samples = levels * _CORRELATION_PENALTY / self.survival / target_cov**2
        return max(samples * (plan.updates + levels) / 2, fewest)


@dataclass(frozen=True)
class Bus(Subset):
    """Bayesian updating with structural reliability methods (Straub and Papaioannou, 2015).

    Subset simulation reaches the acceptance region of rejection sampling, whose constant adapts to
    the largest likelihood seen, and then goes on to the event. Without data it is ``Subset``, whose
    options it shares.

    Example:
        >>> from ebm_torch import Bus, estimate, problems
        >>> estimate(problems.load_capacity(), 2000, method=Bus()).method
        'bus'
    """

    name: ClassVar[str] = "bus"

    def _toward_posterior(
        self, generator: torch.Generator, population: Population
    ) -> transitions.Transition | None:
        return transitions.reject(population, self.survival, generator)


def _largest_pass(problem: Problem) -> int:
    return max(_LARGEST_PASS // (problem.dim + 4), 100_000)
