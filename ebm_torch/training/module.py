"""The LightningModule that alternates Metropolis-Hastings moves with optimiser steps."""

from __future__ import annotations

import math
import sys
import warnings
from dataclasses import replace
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.utilities import move_data_to_device

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.base import AlternatingRun, Descent, Method, Round, Run, Stepper, alternating
from ebm_torch.methods.optimisers import OptimizerFactory
from ebm_torch.methods.setup import PRef, Setup, check_problem, make_setup
from ebm_torch.model.problem import Problem
from ebm_torch.potentials import BiasPotential
from ebm_torch.references import Normal
from ebm_torch.results.result import Result
from ebm_torch.training import checkpoints
from ebm_torch.training.internals import count_step
from ebm_torch.training.metrics import KernelSteinDiscrepancy
from ebm_torch.training.stopping import KSDStopping

METRICS = ("kl", "ksd", "p_value", "acceptance", "calls", "estimate", "testable")
IMPORT_ADVICE = "write `import pytorch_lightning as L`, and not `import lightning as L`"


class RareEventModule(pl.LightningModule):
    """Trains a bias potential for one problem. The arguments are those of `estimate`.

    One round of the method is one epoch and one step, so `max_epochs`, `max_steps` and
    `every_n_epochs` all count rounds. The module needs no data, and stops the Trainer itself.
    `result` ends the run, so save checkpoints before it. A subclass may return schedulers from
    `configure_optimizers`: each steps once a round, and a `ReduceLROnPlateau` watches `kl`.
    `on_after_backward` and `on_before_optimizer_step` fire at each of a round's many steps.

    Attributes:
        potential: The module's own copy of the potential, which is the one that is trained.
        hparams: The method, p_ref and the potential with their settings, and the seed.
        history: For each of kl, ksd, p_value, acceptance, calls, estimate and testable, a value
            a round.
        rounds: The number of rounds so far.
        stopped_by: "ksd" or "budget" once training is over, else None.

    Example:
        >>> from ebm_torch import problems
        >>> module = RareEventModule(problems.four_branch(), budget=2000)
        >>> pl.Trainer(accelerator="cpu", max_epochs=-1, barebones=True).fit(module)
        >>> module.result().calls
        2000
    """

    def __init__(
        self,
        problem: Problem,
        budget: int = 10_000,
        seed: int = 0,
        *,
        method: str | Method = "default",
        potential: str | BiasPotential | None = None,
        p_ref: PRef = "auto",
        optimizer: OptimizerFactory | None = None,
        target_cov: float | None = None,
        on_failure: str = "raise",
    ) -> None:
        super().__init__()
        check_problem(problem)
        _mention_other_lightning()
        self.automatic_optimization = False
        self._setup: Setup = make_setup(method, potential, p_ref, optimizer, seed, target_cov)
        self._evaluator = Evaluator(problem, budget, on_failure=on_failure)
        self.potential = self._setup.potential
        self.hparams.update(self._setup.describe(), potential_settings=_settings(self.potential))
        # Each round sets the reference. A caller's process group has no part in this run.
        self._stein = KernelSteinDiscrepancy(
            Normal(0.0, 1.0), self._setup.method.ksd_flip, sync_on_compute=False
        )
        self._ksd_level = self._setup.method.ksd_level
        self.history: dict[str, list[float]] = {name: [] for name in METRICS}
        self.stopped_by: str | None = None
        self._run: Run | None = None
        self._run_device = torch.device("cpu")
        self._optimizer: torch.optim.Optimizer | None = None
        self._result: Result | None = None
        self._finishing = False

    @property
    def rounds(self) -> int:
        return len(self.history["calls"])

    def result(self) -> Result:
        """The estimate. The first call ends the run and may spend the rest of the budget."""
        if self._result is None:
            if self._run is None or (self.rounds == 0 and not self._run.exhausted):
                raise RuntimeError("there is no result before training: call trainer.fit(module)")
            if self._finishing:
                raise RuntimeError("an earlier result() was interrupted; load a checkpoint")
            self._finishing = True
            self.potential.to(self._run_device)  # a Trainer leaves its module on the CPU
            self._catch_up(self._run)
            result = self._run.finish(self._history_copy(), self.stopped_by or "trainer")
            trace = result.trace and replace(result.trace, ksd_level=self._ksd_level)
            self._result = replace(result, trace=trace)
        return self._result

    def _catch_up(self, run: Run) -> None:
        """Trains again on the calls of a checkpoint whose other state this release cannot use."""
        while isinstance(run, AlternatingRun) and run.catching_up and not run.exhausted:
            self._test(run.round(self._optimizer_in_use()))

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        if trainer.world_size > 1:
            raise ValueError(
                "RareEventModule runs on one device: several would each spend the whole budget. "
                "Set devices=1; estimate(workers=...) evaluates the model in parallel"
            )
        if trainer.precision not in ("32-true", "64-true"):
            raise ValueError(f"precision={trainer.precision!r} is too coarse: runs are in float64")
        self._check_not_finished("train further")
        self._start(trainer.strategy.root_device)

    def _start(self, device: torch.device) -> Run:
        if device.type == "mps":
            raise ValueError("Apple's MPS has no float64: set accelerator='cpu'")
        if self._run is None:
            with torch.enable_grad():
                self._run, self._run_device = self._setup.start(self._evaluator, device), device
        elif device != self._run_device:
            raise ValueError(f"this run is on {self._run_device} and cannot move to {device}")
        return self._run

    def _check_not_finished(self, action: str) -> None:
        if self._finishing:
            raise RuntimeError(f"result() has ended this run, so it is too late to {action}")

    def configure_callbacks(self) -> list[pl.Callback]:
        level = self._setup.method.ksd_level
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        given = [callback.level for callback in callbacks if isinstance(callback, KSDStopping)]
        self._ksd_level = given[0] if given else level
        if level is None or given:
            return []
        return [KSDStopping(level)]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self._optimizer is None:  # a second fit goes on with the same momentum and rate
            self._optimizer = self._setup.make_optimizer()
        return self._optimizer

    def _optimizer_in_use(self) -> torch.optim.Optimizer:
        """A subclass may return it with schedulers, in any of the forms that Lightning takes."""
        found: Any = self._optimizer or self.configure_optimizers()
        while not isinstance(found, torch.optim.Optimizer):
            found = found["optimizer"] if isinstance(found, dict) else found[0]
        self._optimizer = found
        return found

    def on_train_start(self) -> None:
        if len(self.trainer.optimizers) != 1:
            raise ValueError("configure_optimizers must return one optimiser, for the potential")
        self._optimizer = self.trainer.optimizers[0]
        self.hparams.update(self._identity())
        del self.hparams["problem"]  # it may list thousands of inputs
        for logger in self.trainer.loggers:
            logger.log_hyperparams(dict(self.hparams))

    def train_dataloader(self) -> list[int]:
        # A DataLoader would draw a seed from torch's global generator.
        return [0]

    def training_step(self, batch: int, batch_idx: int) -> dict[str, Any] | None:
        """One round. Callbacks get its metrics."""
        run = self._start(self._run_device)
        outputs = None
        if self.stopped_by is None and not run.exhausted:
            chains = alternating(run)
            for descend in chains.move():  # batched Metropolis-Hastings moves under exp(−V)
                self._step_potential(descend)  # SGD with momentum
            metrics = self._test(chains.last_round)  # the kernel Stein discrepancy
            self._step_schedulers(metrics["kl"])
            self._publish(metrics)
            outputs = {**metrics, "testable": chains.last_round.testable}
        if self.stopped_by is None and run.exhausted:
            self.stopped_by = "budget"
        if self.stopped_by is not None:
            self.trainer.should_stop = True
        count_step(self.trainer)
        return outputs

    def _step_potential(self, descend: Descent) -> None:
        """The one place where V is trained."""
        try:
            descend(_HookedStepper(self))
        except StopIteration as error:  # Lightning would take it for the end of the data
            raise RuntimeError("the model or the potential raised StopIteration") from error

    def _step_schedulers(self, kl: float) -> None:
        for config in self.trainer.lr_scheduler_configs:
            on_plateau = isinstance(config.scheduler, torch.optim.lr_scheduler.ReduceLROnPlateau)
            self.lr_scheduler_step(config.scheduler, kl if on_plateau else None)

    def _test(self, done: Round) -> dict[str, float]:
        self._stein.reset()
        self._stein.reference = done.reference
        self._stein.seed = self._setup.bootstrap_seed(self.rounds)
        self._stein.update(done.states)
        test = self._stein.compute()
        metrics = {
            "kl": float(done.kl),
            "ksd": float(test["ksd"]),
            "p_value": float(test["p_value"]),
            "acceptance": float(done.acceptance),
            "calls": float(self._evaluator.calls),
            "estimate": float(done.estimate),
            "testable": float(done.testable),
        }
        for name, value in metrics.items():
            self.history[name].append(value)
        return metrics

    def _publish(self, metrics: dict[str, float]) -> None:
        # `self.log` costs more than half a millisecond a value, and skips most rounds by default.
        for logger in self.trainer.loggers:
            logger.log_metrics(dict(metrics), step=self.rounds - 1)
        tensors = torch.tensor(list(metrics.values()), dtype=torch.float64)
        self.trainer.callback_metrics.update(zip(metrics, tensors, strict=True))
        shown = {name: metrics[name] for name in ("calls", "p_value", "estimate")}
        self.trainer.progress_bar_metrics.update(shown)

    def _identity(self) -> dict[str, Any]:
        """What a checkpoint must agree on. The run must have started."""
        return {
            "problem": self._evaluator.problem.describe(),
            "budget": self._evaluator.budget,
            "on_failure": self._evaluator.on_failure,
            "device": self._run_device.type,
            "optimizer": type(self._optimizer_in_use()).__name__,
            **self._setup.describe(),
        }

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._check_not_finished("save a checkpoint")
        run = self._start(self._run_device)
        # `load_from_checkpoint` would take the names in it for the objects that they describe.
        checkpoint.pop(self.CHECKPOINT_HYPER_PARAMS_KEY, None)
        state = {
            "evaluator": self._evaluator.state_dict(),
            "history": self._history_copy(),
            "stopped_by": self.stopped_by,
            "run": run.state_dict(),
        }
        checkpoints.write(checkpoint, self._identity(), self.potential, state)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._check_not_finished("load a checkpoint")
        # Under `load_from_checkpoint` no Trainer has chosen a device yet.
        run = self._start(self._run_device if self._run else checkpoints.device_of(checkpoint))
        state = checkpoints.read(checkpoint, self._identity(), self.potential)
        # Lightning loads the weights after this hook, and the run may read them as it loads.
        self.load_state_dict(checkpoint["state_dict"])
        # `load_from_checkpoint` would leave out the momentum and the decayed rate.
        for optimizer_state in checkpoint.get("optimizer_states", ()):
            self._optimizer_in_use().load_state_dict(optimizer_state)
        self._evaluator.load_state_dict(state["evaluator"])
        run.load_state_dict(move_data_to_device(state["run"], self._run_device))
        unknown = [math.nan] * len(state["history"]["calls"])  # an earlier release logged less
        self.history = {name: list(state["history"].get(name, unknown)) for name in METRICS}
        self.stopped_by = None if getattr(run, "catching_up", False) else state["stopped_by"]

    def _history_copy(self) -> dict[str, list[float]]:
        return {name: list(values) for name, values in self.history.items()}


class _HookedStepper(Stepper):
    """Calls Lightning's hooks around each backward pass, and before each step."""

    def __init__(self, module: RareEventModule) -> None:
        super().__init__(module._optimizer_in_use())
        self._module = module

    def backward(self, loss: torch.Tensor) -> None:
        self._module.manual_backward(loss)

    def step(self) -> None:
        trainer: Any = self._module.trainer
        for callback in trainer.callbacks:
            callback.on_before_optimizer_step(trainer, self._module, self.optimizer)
        self._module.on_before_optimizer_step(self.optimizer)
        super().step()


def _settings(potential: BiasPotential) -> dict[str, Any]:
    """Those of its public attributes that are plain values."""
    plain = bool | int | float | str | tuple | None
    public = {name: value for name, value in vars(potential).items() if name[0] != "_"}
    return {n: v for n, v in public.items() if isinstance(v, plain) and n != "training"}


def _mention_other_lightning() -> None:
    """The other package's Trainer refuses the module before any hook, and does not say why."""
    if "lightning.pytorch" in sys.modules:
        warnings.warn(f"for RareEventModule's Trainer, {IMPORT_ADVICE}", stacklevel=3)
