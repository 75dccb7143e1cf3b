"""Many independent runs of the paper's method, moved together.

One chain calls the model one point at a time, and nearly all of its time is overhead. Here the
single chains of all the runs form one batch, in which each has its own potential and step size.
The moves, the optimiser step, the Stein test and the integral are those of `estimate`. What
differs is that the runs share one stream of random numbers for their moves, and that V is
interpolated from the table that the integral uses.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.ksd import stein_test
from ebm_torch.methods.optimisers import decay_rate
from ebm_torch.methods.paper.chains import first_chains, moves_per_round, sample_round
from ebm_torch.methods.paper.run import PaperRun
from ebm_torch.methods.setup import Setup
from ebm_torch.model.limits import MIN_BUDGET
from ebm_torch.model.problem import Problem
from ebm_torch.results.tail import tail_probability
from ebm_torch.sampling.adaptation import adapt_step
from ebm_torch.sampling.moves import LogTilt

_CPU = torch.device("cpu")


class Lane:
    """One of the runs: its potential, its optimiser and what it has reported."""

    def __init__(self, problem: Problem, budget: int, setup: Setup) -> None:
        run = setup.start(Evaluator(problem, budget), _CPU)
        if not isinstance(run, PaperRun) or run.learner is None or run.options.chains != 1:
            raise ValueError("lockstep needs method=paper with one chain, a p_ref and a support")
        self.run, self.learner, self.options = run, run.learner, run.options
        self.setup, self.optimizer = setup, setup.make_optimizer()
        self.last_round = (budget - 1) // moves_per_round(self.options)
        self.highest = -math.inf  # of the kept states' scores
        self.table = self.learner.tabulate()
        self.history: dict[str, list[float]] = {"kl": [], "ksd": [], "p_value": [], "estimate": []}
        self.passed = False

    @property
    def rounds(self) -> int:
        return len(self.history["estimate"])

    @property
    def shared(self) -> tuple[object, ...]:
        """What the lanes of one batch must have in common."""
        options = self.options
        sampler = options.move, options.samples, options.thinning, options.burn_in
        return repr(self.run.problem), self.run.score_range, *sampler

    def probability(self, level: float) -> float:
        return tail_probability(self.learner.grid, self.learner.log_reference + self.table, level)

    def report(self, states: Tensor) -> None:
        self.highest = max(self.highest, float(states.max()))
        generator = torch.Generator().manual_seed(self.setup.bootstrap_seed(self.rounds))
        test = stein_test(states, self.learner.reference, generator, self.options.ksd_flip)
        self.history["kl"].append(self.learner.divergence(states))
        self.history["ksd"].append(test.ksd)
        self.history["p_value"].append(test.p_value)
        self.history["estimate"].append(self.probability(self.run.problem.level))
        self.passed = self.options.ksd_level is not None and test.p_value >= self.options.ksd_level

    def learn(self, states: Tensor, acceptance: float) -> None:
        options = self.options
        self.run.step = adapt_step(self.run.step, acceptance, options.move)
        self.learner.step(self.optimizer, states, self.run.reference_generator)
        decay_rate(self.optimizer, self.rounds, options.decay, options.min_learning_rate)
        self.table = self.learner.tabulate()


def run_in_lockstep(lanes: Sequence[Lane]) -> None:
    """Run each lane to its end. They must share the problem, the sampler and the support."""
    if len({lane.shared for lane in lanes}) > 1:
        raise ValueError("runs in lockstep need the same problem, sampler and support")
    problem, options, generator = lanes[0].run.problem, lanes[0].options, lanes[0].run.generator
    active = lanes
    round_calls = max(len(lanes) * moves_per_round(options), MIN_BUDGET)
    chains = first_chains(Evaluator(problem, round_calls), len(lanes), generator, round_calls)
    while active:
        steps = torch.stack([lane.run.step * lane.run.step_shares for lane in active])
        evaluator = Evaluator(problem, round_calls)
        chains, states, acceptance = sample_round(
            options, generator, chains, evaluator, _log_tilt(active), steps
        )
        going_on = []
        for index, lane in enumerate(active):
            lane.report(states[index])
            if not lane.passed and lane.rounds < lane.last_round:
                lane.learn(states[index], float(acceptance[index]))
                going_on.append(index)
        active = [active[index] for index in going_on]
        chains = chains[torch.tensor(going_on, dtype=torch.long)]


def _log_tilt(lanes: Sequence[Lane]) -> LogTilt:
    """The likelihood times exp(−V), with chain i under the potential of lane i."""
    grid = lanes[0].learner.grid
    low, cells = float(grid[0]), len(grid) - 1
    cells_per_unit = cells / (float(grid[-1]) - low)
    tables = torch.stack([lane.table for lane in lanes])
    values, rises = tables.flatten(), tables.diff(append=tables[:, -1:]).flatten()
    offsets = torch.arange(len(lanes)) * len(grid)

    def log_tilt(score: Tensor, log_likelihood: Tensor) -> Tensor:
        position = ((score - low) * cells_per_unit).clamp(0, cells)
        index = position.long() + offsets
        return log_likelihood - values[index].addcmul(rises[index], position.frac())

    return log_tilt
