"""One pass of subset simulation: from the prior to the posterior, then up to the event."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ebm_torch.baselines import transitions
from ebm_torch.baselines.transitions import Transition
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.values import Calls
from ebm_torch.results.diagnostics import zero_likelihood
from ebm_torch.sampling.ladder.passes import Pass
from ebm_torch.sampling.ladder.populations import Population, grown, move_under
from ebm_torch.sampling.ladder.tilts import Staircase
from ebm_torch.sampling.moves import standard_normal
from ebm_torch.sampling.weights import resample

FEWEST_SAMPLES = 20
_FIRST_STEP = 0.6  # as Papaioannou, Betz, Zwirglmaier and Straub (2015) advise
# A level is the last once its share in the event is within this factor of `survival`.
_LAST_LEVEL_SLACK = 3.0
# Half a population's calls are held back in case one more level is needed than was foreseen.
_RESERVE = 0.5
# Calls are shared among at most this many levels ahead. A pilot whose chains got stuck counts far
# too many, and populations cut down to fit that count would get stuck in their turn.
_HORIZON = 10


@dataclass(frozen=True)
class Rules:
    """What all passes of a run share. ``floors`` are fixed intermediate scores, or None."""

    evaluator: Evaluator
    generator: torch.Generator
    survival: float
    thinning: int
    floors: tuple[float, ...] | None
    toward_posterior: Callable[[Population], Transition | None]


@dataclass(frozen=True)
class Plan:
    """What an earlier pass says about the number of populations that the next will need."""

    updates: int
    log_probability: float


class PassLog:
    """The calls of one pass, which are dropped with it."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._batches: list[Calls] = []

    def __call__(self, u: Tensor) -> Calls:
        self._batches.append(self._evaluator(u))
        return self._batches[-1]

    def __len__(self) -> int:
        return sum(map(len, self._batches))

    @property
    def points(self) -> Calls:
        self._batches = [Calls.concatenate(self._batches)]
        return self._batches[0]


class Levels:
    """Makes a pass of at most ``allowance`` model calls.

    Args:
        size: Either a fixed number of samples in each population, or a plan by which to share out
            the whole allowance.
    """

    def __init__(self, rules: Rules, allowance: int, size: int | Plan) -> None:
        self.rules, self.allowance, self.size = rules, allowance, size
        self.log = PassLog(rules.evaluator)
        self.populations: list[Population] = []
        self.populations.append(self._from_prior(self._next_calls(0.0)))
        while not self.is_complete and self._left >= FEWEST_SAMPLES * rules.thinning:
            if transition := self._transition():
                self._advance(transition)
            else:
                self._enlarge(min(len(self.populations[-1]) * rules.thinning, self._left))
        if isinstance(size, Plan):
            self._enlarge(self._left)
        if not self.populations[-1].log_likelihood.isfinite().any():
            raise zero_likelihood(len(self.populations[-1]))

    @property
    def is_complete(self) -> bool:
        """Whether it has reached the last level."""
        if not self.reached_posterior:
            return False
        if self.rules.floors is not None:
            return not self._floors_ahead()
        return self._share_in_event() >= self.rules.survival / _LAST_LEVEL_SLACK

    @property
    def reached_posterior(self) -> bool:
        return bool(self.populations) and self._tilt.is_posterior

    @property
    def log_reach(self) -> float:
        """The log probability of the highest level so far."""
        found = Pass(self.populations)
        return found.log_masses[-1] - found.log_masses[found.first]

    def plan(self) -> Plan:
        """An unfinished pass is taken to have come half the way."""
        log_survival, updates = math.log(self.rules.survival), Pass(self.populations).first
        if not self.reached_posterior:
            return Plan(2 * len(self.populations), 4 * log_survival)
        if share := self._share_in_event():
            return Plan(updates, self.log_reach + math.log(share))
        return Plan(updates, 2 * (self.log_reach + log_survival))

    @property
    def _left(self) -> int:
        return self.allowance - len(self.log)

    @property
    def _tilt(self) -> Staircase:
        tilt = self.populations[-1].tilt
        assert isinstance(tilt, Staircase)
        return tilt

    def _share_in_event(self) -> float:
        level = self.rules.evaluator.problem.level
        return float((self.populations[-1].score >= level).double().mean())

    def _floors_ahead(self) -> list[float]:
        knots = self._tilt.knots if self.populations else None
        return [ahead for ahead in self.rules.floors or () if knots is None or ahead > knots[0]]

    def _transition(self) -> Transition | None:
        population = self.populations[-1]
        if not self.reached_posterior:
            return self.rules.toward_posterior(population)
        if self.rules.floors is not None:
            return transitions.cut_at(population, self._floors_ahead()[0])
        return transitions.raise_floor(population, self.rules.survival)

    def _from_prior(self, count: int) -> Population:
        """All calls so far, and so many more."""
        problem, generator = self.rules.evaluator.problem, self.rules.generator
        if count:
            self.log(standard_normal(generator, (count, problem.dim), generator.device))
        found, tilt = self.log.points, Staircase(0.0 if problem.has_data else 1.0)
        rows = torch.arange(len(found), device=generator.device)
        return Population.of_draws(tilt, rows, found, torch.zeros_like(found.score), _FIRST_STEP)

    def _enlarge(self, calls: int) -> None:
        if self.populations[-1].tips is None:
            self.populations[-1] = self._from_prior(calls)
            return
        log, thinning, end = self.log, self.rules.thinning, len(self.log) + calls
        self.populations[-1] = grown(
            self.populations[-1],
            log,
            move_under(self._tilt, log, self.rules.generator),
            lambda: (end - len(log)) // thinning,
            thinning=thinning,
        )

    def _advance(self, transition: Transition) -> None:
        parent, rules, (tilt, log_gain) = self.populations[-1], self.rules, transition
        survivors = int(log_gain.isfinite().sum())
        calls = self._next_calls(
            self.log_reach + math.log(survivors / len(parent)) * self.reached_posterior
        )
        chains = max(round(calls / rules.thinning * rules.survival / (1 - rules.survival)), 2)
        if 0.7 * chains <= survivors <= 1.5 * chains:
            chains = survivors  # each seeds one chain, which adds no resampling noise
        seeds = resample(log_gain, chains, rules.generator)
        seeds = seeds[torch.randperm(chains, generator=rules.generator, device=seeds.device)]
        preconditioner = self._tilt.preconditioner
        if rules.evaluator.problem.has_data and self._tilt.knots is None:
            # The last fit is to the whole posterior, and serves for all levels after it.
            fit_to = log_gain if tilt.knots is None else torch.zeros_like(log_gain)
            preconditioner = parent.preconditioner(self.log, fit_to)
        child = parent.seeded(replace(tilt, preconditioner=preconditioner), seeds)
        starts = torch.stack([parent.score, parent.log_likelihood])[:, seeds]
        child = child.with_states([parent.calls[seeds]], [starts])  # they cost nothing
        self.populations.append(replace(child, log_gain=log_gain))
        self._enlarge(calls)

    def _next_calls(self, log_reach: float) -> int:
        """The calls for the next population, whose level has log probability ``log_reach``."""
        thinning = self.rules.thinning
        if isinstance(self.size, Plan):
            share = self._left / (self._populations_ahead(self.size, log_reach) + _RESERVE)
            return min(max(int(share), FEWEST_SAMPLES * thinning), self._left)
        if not self.populations:
            return min(self.size, self._left)
        return min(max(round(self.size * (1 - self.rules.survival)), 1) * thinning, self._left)

    def _populations_ahead(self, plan: Plan, log_reach: float) -> int:
        """How many are still to be grown, the next one included."""
        at_level = self.reached_posterior
        updates = 0 if at_level else max(plan.updates - len(self.populations), 0)
        if self.rules.floors is not None:
            return updates + len(self._floors_ahead()) + (not at_level)
        log_rest = plan.log_probability - log_reach + math.log(_LAST_LEVEL_SLACK)
        levels = math.ceil(log_rest / math.log(self.rules.survival))
        return updates + min(max(levels, 1), _HORIZON)
