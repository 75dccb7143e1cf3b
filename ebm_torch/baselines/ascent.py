"""One pass of subset simulation: from the prior to the posterior, then up to the event."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.baselines import transitions
from ebm_torch.baselines.populations import Population, Sampler
from ebm_torch.baselines.transitions import Transition
from ebm_torch.evaluation.values import Calls
from ebm_torch.results.diagnostics import zero_likelihood
from ebm_torch.results.draws import Draws
from ebm_torch.sampling.genealogy import Spread, spread_of

FEWEST_SAMPLES = 20
# A level is the last once its share in the event is within this factor of `survival`.
_LAST_LEVEL_SLACK = 3.0
# Half a population's calls are held back in case one more level is needed than was foreseen.
_RESERVE = 0.5
# Calls are shared among at most this many levels ahead. A pilot whose chains got stuck counts far
# too many, and populations cut down to fit that count would get stuck in their turn.
_HORIZON = 10


@dataclass(frozen=True)
class Rules:
    """How targets are chosen. ``floors`` are fixed intermediate scores; None means adaptive."""

    survival: float
    floors: tuple[float, ...] | None
    toward_posterior: Callable[[Population], Transition | None]


@dataclass(frozen=True)
class Outlook:
    """What an earlier pass says about the number of populations that the next will need."""

    updates: int
    log_probability: float


@dataclass(frozen=True)
class Outcome:
    """What one pass found.

    Attributes:
        complete: False if the calls ran out before the last level.
        ceiling: The probability of the highest level reached.
        chains: The number of chains at that level.
    """

    probability: float
    spread: Spread
    calls: int
    complete: bool
    reached_posterior: bool
    log_evidence: float
    ceiling: float
    chains: int
    levels: int
    best_score: float


class Ascent:
    """A pass that makes at most ``allowance`` model calls.

    Args:
        size: Either a fixed number of samples in each population, or an outlook by which to share
            out the whole allowance.
    """

    def __init__(self, sampler: Sampler, rules: Rules, allowance: int, size: int | Outlook) -> None:
        self.sampler, self.rules, self.size = sampler, rules, size
        self.level = sampler.evaluator.problem.level
        self.first_call = sampler.evaluator.calls
        self.last_call = self.first_call + allowance
        self.populations: list[Population] = []
        self.log_gains: list[Tensor] = []  # one for each population but the last

    def run(self) -> "Ascent":
        self.populations.append(self.sampler.from_prior(self._next_calls(0.0)))
        while not self._is_at_last_level() and self._left >= self._fewest_calls:
            transition = self._transition()
            if transition is None:
                self._enlarge(min(len(self.populations[-1]) * self.sampler.thinning, self._left))
            else:
                self._advance(transition)
        if isinstance(self.size, Outlook):
            self._enlarge(self._left)
        if not self.populations[-1].points.log_likelihood.isfinite().any():
            raise zero_likelihood(len(self.populations[-1]))
        return self

    def outlook(self) -> Outlook:
        """An unfinished pass is taken to have come half the way."""
        if not self.populations[-1].target.is_posterior:
            return Outlook(2 * len(self.populations), 4 * math.log(self.rules.survival))
        log_ceiling = self._log_reach(len(self.log_gains))
        share = self._share_in_event()
        if share > 0:
            return Outlook(self._updates, log_ceiling + math.log(share))
        return Outlook(self._updates, 2 * (log_ceiling + math.log(self.rules.survival)))

    def outcome(self) -> Outcome:
        last, first = self.populations[-1], self._first_posterior
        ceiling, share = math.exp(self._log_reach(len(self.log_gains))), self._share_in_event()
        spread = Spread(math.inf, 0.0, 0.0)
        if share > 0:
            hits = transitions.log_indicator(last.points.score >= self.level)
            spread = spread_of(self.populations, [*self.log_gains, hits], first)
        return Outcome(
            probability=ceiling * share,
            spread=spread,
            calls=self.sampler.evaluator.calls - self.first_call,
            complete=self._is_at_last_level(),
            reached_posterior=last.target.is_posterior,
            log_evidence=sum(map(_log_mean, self.log_gains[:first])),
            ceiling=ceiling,
            chains=last.chains,
            levels=len(self.populations),
            best_score=float(last.points.score.max()),
        )

    def draws(self) -> Draws:
        """Each level's samples that did not survive stand for the band up to the next level."""
        parts, log_weights = [], []
        for index in range(self._first_posterior, len(self.populations)):
            points = self.populations[index].points
            log_weight = self._log_reach(index) - math.log(len(points))
            if index < len(self.log_gains):
                points = points[self.log_gains[index].isneginf()]
            parts.append(points)
            log_weights.append(torch.full_like(points.score, log_weight))
        return Draws.of(Calls.concatenate(parts), torch.cat(log_weights))

    @property
    def _left(self) -> int:
        return self.last_call - self.sampler.evaluator.calls

    @property
    def _fewest_calls(self) -> int:
        return FEWEST_SAMPLES * self.sampler.thinning

    @property
    def _updates(self) -> int:
        """The number of populations that came before the posterior."""
        return sum(not population.target.is_posterior for population in self.populations)

    @property
    def _first_posterior(self) -> int:
        return min(self._updates, len(self.populations) - 1)

    def _log_reach(self, index: int) -> float:
        """The log probability of the level that population number ``index`` samples."""
        return sum(map(_log_mean, self.log_gains[self._updates : index]))

    def _share_in_event(self) -> float:
        return float((self.populations[-1].points.score >= self.level).double().mean())

    def _floors_ahead(self) -> list[float]:
        floor = self.populations[-1].target.floor if self.populations else -math.inf
        return [ahead for ahead in self.rules.floors or () if ahead > floor]

    def _is_at_last_level(self) -> bool:
        if not self.populations[-1].target.is_posterior:
            return False
        if self.rules.floors is not None:
            return not self._floors_ahead()
        return self._share_in_event() >= self.rules.survival / _LAST_LEVEL_SLACK

    def _transition(self) -> Transition | None:
        population = self.populations[-1]
        if not population.target.is_posterior:
            return self.rules.toward_posterior(population)
        if self.rules.floors is not None:
            return transitions.cut_at(population, self._floors_ahead()[0])
        return transitions.raise_floor(population, self.rules.survival)

    def _enlarge(self, calls: int) -> None:
        self.populations[-1] = self.sampler.extended(self.populations[-1], calls)

    def _advance(self, transition: Transition) -> None:
        parent, survival = self.populations[-1], self.rules.survival
        log_reach = self._log_reach(len(self.log_gains))
        if parent.target.is_posterior:
            log_reach += _log_mean(transition.log_gain)
        calls = self._next_calls(log_reach)
        chains = max(round(calls / self.sampler.thinning * survival / (1 - survival)), 2)
        survivors = int(transition.log_gain.isfinite().sum())
        if 0.7 * chains <= survivors <= 1.5 * chains:
            chains = survivors  # each seeds one chain, which adds no resampling noise
        self.log_gains.append(transition.log_gain)
        self.populations.append(
            self.sampler.from_survivors(
                parent, transition.log_gain, transition.target, chains, calls
            )
        )

    def _next_calls(self, log_reach: float) -> int:
        """The calls for the next population, whose level has log probability ``log_reach``."""
        if isinstance(self.size, Outlook):
            share = self._left / (self._populations_ahead(self.size, log_reach) + _RESERVE)
            return min(max(int(share), self._fewest_calls), self._left)
        if not self.populations:
            return min(self.size, self._left)
        moved = round(self.size * (1 - self.rules.survival))  # the seeds cost nothing
        return min(max(moved, 1) * self.sampler.thinning, self._left)

    def _populations_ahead(self, outlook: Outlook, log_reach: float) -> int:
        """How many are still to be grown, the next one included."""
        at_level = bool(self.populations) and self.populations[-1].target.is_posterior
        updates = 0 if at_level else max(outlook.updates - len(self.populations), 0)
        if self.rules.floors is not None:
            return updates + len(self._floors_ahead()) + (not at_level)
        log_rest = outlook.log_probability - log_reach + math.log(_LAST_LEVEL_SLACK)
        levels = math.ceil(log_rest / math.log(self.rules.survival))
        return updates + min(max(levels, 1), _HORIZON)


def _log_mean(log_values: Tensor) -> float:
    return float(log_values.logsumexp(0)) - math.log(len(log_values))
