"""Many runs of the paper's method, with their chains moved as one batch.

A single chain calls the model one point at a time, so nearly all of its time is overhead. Each run
here is an ordinary `RareEventModule` in a Trainer of its own. Only its moves are handed over: it
waits in a thread until every run has asked for a round, and the threads take turns. The runs share
one stream of random numbers for those moves, and V is interpolated from each run's table.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from queue import SimpleQueue
from threading import Thread
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins.environments import LightningEnvironment
from torch import Tensor

from ebm_torch import Paper, RareEventModule
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.paper.chains import first_chains, sample_round
from ebm_torch.methods.paper.run import PaperRun
from ebm_torch.model.limits import MIN_BUDGET
from ebm_torch.sampling.moves import LogTilt


class Lane:
    """One run, from the arguments of `RareEventModule`. `table` is V in its latest round."""

    run: PaperRun
    table: Tensor

    def __init__(self, method: Paper, **arguments: Any) -> None:
        lane = self

        @dataclass(frozen=True)
        class PooledPaper(Paper):
            def start(self, *arguments: Any) -> PaperRun:
                lane.run = _PooledRun(lane, self, *arguments[:-1])  # the last is target_cov
                return lane.run

        self.module = RareEventModule(method=PooledPaper(**asdict(method)), **arguments)
        self._moves: SimpleQueue[Any] = SimpleQueue()
        self._pauses: SimpleQueue[Tensor | Exception | None] = SimpleQueue()

    def begin(self) -> bool:
        """Train until the first moves are needed."""
        Thread(target=self._fit, daemon=True).start()
        return self._wants_moves()

    def go_on(self, moves: Any) -> bool:
        """Train on these moves. False if that has ended the run."""
        self._moves.put(moves)
        return self._wants_moves()

    def ask_for_moves(self, table: Tensor) -> Any:
        """Called from the run's thread."""
        self._pauses.put(table)
        return self._moves.get()

    def _wants_moves(self) -> bool:
        if isinstance(pause := self._pauses.get(), Exception):
            raise pause
        if pause is not None:
            self.table = pause
        return pause is not None

    def _fit(self) -> None:
        try:
            pl.Trainer(
                accelerator="cpu", max_epochs=-1, barebones=True, plugins=[LightningEnvironment()]
            ).fit(self.module)
            self._pauses.put(None)
        except Exception as error:
            self._pauses.put(error)


class _PooledRun(PaperRun):
    def __init__(self, lane: Lane, *arguments: Any) -> None:
        super().__init__(*arguments)
        if self.learner is None or self.options.chains != 1:
            raise ValueError("a pooled run needs one chain, a p_ref and a support")
        self.sample = lane.ask_for_moves

    @property
    def exhausted(self) -> bool:  # its own evaluator sees none of the calls
        return 1 + (self.rounds + 1) * self.options.moves_per_round > self.evaluator.budget


def run_pooled(lanes: Sequence[Lane]) -> None:
    """Run each lane to its end. They must share the problem, the sampler and the support."""
    active = [lane for lane in lanes if lane.begin()]
    if len({_shared(lane.run) for lane in lanes}) > 1:
        raise ValueError("pooled runs need the same problem, sampler and support")
    problem, options, generator = lanes[0].run.problem, lanes[0].run.options, lanes[0].run.generator
    calls = max(len(lanes) * options.moves_per_round, MIN_BUDGET)
    chains = first_chains(Evaluator(problem, calls), len(lanes), generator, calls)
    while active:
        steps = torch.stack([lane.run.step * lane.run.step_shares for lane in active])
        chains, states, accepted = sample_round(
            options, generator, chains, Evaluator(problem, calls), _log_tilt(active), steps
        )
        going_on = [
            index
            for index, lane in enumerate(active)
            if lane.go_on([part[index : index + 1] for part in (chains, states, accepted)])
        ]
        active = [active[index] for index in going_on]
        chains = chains[torch.tensor(going_on, dtype=torch.long)]


def _shared(run: PaperRun) -> tuple[object, ...]:
    sampler = run.options.move, run.options.samples, run.options.thinning, run.options.burn_in
    return repr(run.problem), run.score_range, *sampler


def _log_tilt(lanes: Sequence[Lane]) -> LogTilt:
    """The likelihood times exp(−V), with chain i under the potential of lane i."""
    grid = lanes[0].run.learner.grid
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
