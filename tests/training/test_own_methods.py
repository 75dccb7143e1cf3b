"""Runs that step the optimiser inside a `round` of their own."""

import math
from dataclasses import dataclass, replace

import pytest
import torch
from scipy import stats

from ebm_torch import Paper, RareEventModule, estimate
from ebm_torch.methods.base import Round
from ebm_torch.methods.default.run import DefaultRun
from ebm_torch.methods.paper.run import PaperRun
from ebm_torch.references import Normal
from ebm_torch.results.summary import summarise

BATCH = 200


@dataclass(frozen=True)
class Counting:
    """A user's method, which inherits nothing: Monte Carlo, with a step of V after each batch."""

    name: str = "counting"
    learning_rate: float = 0.1
    momentum: float = 0.5
    ksd_level: float | None = None
    ksd_flip: float = 0.5

    def start(self, evaluator, potential, reference, seed, device, target_cov):
        potential.prepare(-5.0, 15.0)
        return CountingRun(evaluator, potential, seed)


class CountingRun:
    def __init__(self, evaluator, potential, seed):
        self.evaluator, self.potential, self.seed = evaluator, potential, seed
        self.generator, self.hits = torch.Generator().manual_seed(seed), 0

    @property
    def exhausted(self):
        return self.evaluator.remaining < BATCH

    @property
    def probability(self):
        return self.hits / self.evaluator.calls

    def round(self, optimizer):
        problem = self.evaluator.problem
        u = torch.randn(BATCH, problem.dim, generator=self.generator, dtype=torch.float64)
        score = self.evaluator(u).score
        self.hits += int((score >= problem.level).sum())
        optimizer.zero_grad()
        loss = (self.potential(score + 1) - self.potential(score)).mean()
        loss.backward()
        optimizer.step()
        optimizer.param_groups[0]["lr"] *= 0.9
        return Round(loss.item(), 1.0, self.probability, score, Normal(0.0, 1.0), testable=False)

    def finish(self, history, stopped_by):
        return summarise(
            self.evaluator,
            method="counting",
            seed=self.seed,
            probability=self.probability,
            cov=math.sqrt((1 - self.probability) / self.hits),
            interval=None,
            warnings=[],
            draws=None,
            details={"losses": history["kl"], "stopped_by": stopped_by},
        )

    def state_dict(self):
        return {"generator": self.generator.get_state(), "hits": self.hits}

    def load_state_dict(self, state):
        self.generator.set_state(state["generator"])
        self.hits = state["hits"]


@pytest.fixture
def likely(problem):
    return replace(problem, threshold=2**0.5)


def test_a_users_method_runs_under_estimate(likely):
    result = estimate(likely, 5 * BATCH, method=Counting())
    assert (result.method, result.calls) == ("counting", 5 * BATCH)
    assert result.probability == pytest.approx(stats.norm.sf(1), rel=4.5 * result.cov)
    losses = result.details["losses"]
    assert len(losses) == 5 and result.details["stopped_by"] == "budget"
    assert losses[0] == 0 > losses[-1]  # V starts flat, and the steps reach it


def test_a_users_method_resumes_from_a_checkpoint(likely, make_trainer, tmp_path):
    unbroken, first, resumed = (
        RareEventModule(likely, 5 * BATCH, method=Counting()) for _ in range(3)
    )
    make_trainer().fit(unbroken)
    trainer = make_trainer(max_epochs=2)
    trainer.fit(first)
    trainer.save_checkpoint(tmp_path / "two.ckpt")
    assert first.rounds == trainer.global_step == 2

    trainer, rounds = make_trainer(), []
    resumed.on_train_epoch_end = lambda: rounds.append(resumed.rounds)
    trainer.fit(resumed, ckpt_path=tmp_path / "two.ckpt")
    assert rounds == [3, 4, 5] and resumed.history == unbroken.history
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.1 * 0.9**5)
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)
    assert resumed.result() == unbroken.result() == estimate(likely, 5 * BATCH, method=Counting())


def test_a_subclass_of_a_built_in_run_has_its_round_called(problem, method):
    seen = []

    class Watching:
        def round(self, optimizer):
            done = super().round(optimizer)
            seen.append(done.acceptance)
            return done

    class WatchedDefault(Watching, DefaultRun): ...

    class WatchedPaper(Watching, PaperRun): ...

    class Watched(type(method)):
        def start(self, evaluator, potential, reference, seed, device, target_cov):
            if isinstance(self, Paper):
                return WatchedPaper(self, evaluator, potential, reference, seed, device)
            run = super().start(evaluator, potential, reference, seed, device, target_cov)
            return WatchedDefault(run.context, seed)

    result = estimate(problem, 2000, method=Watched(**vars(method)))
    assert len(seen) > 1 and seen == list(result.trace.history["acceptance"])
    assert result == estimate(problem, 2000, method=method)
