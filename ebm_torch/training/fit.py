"""A Trainer that leaves no trace: no output, no files, and no change to the process."""

from __future__ import annotations

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import Checkpoint, ModelSummary, ProgressBar
from pytorch_lightning.loggers import Logger
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.warnings import PossibleUserWarning

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.results.result import Result
from ebm_torch.training.internals import as_first_rank, cuda_left_alone
from ebm_torch.training.module import IMPORT_ADVICE, RareEventModule

_LOGGERS = (
    "pytorch_lightning",
    "pytorch_lightning.utilities.rank_zero",
    "lightning_fabric",
    "lightning_fabric.utilities.rank_zero",
)
# With the first, a Trainer reseeds every global generator. It sets or deletes the others.
_VARIABLES = ("PL_GLOBAL_SEED", "WORLD_SIZE", "CUDA_DEVICE_ORDER")


def check_trainer_arguments(callbacks: Sequence[Any], logger: Any) -> None:
    loggers = logger if isinstance(logger, list | tuple) else [logger]
    for given in (*callbacks, *loggers):
        if any(kind.__module__.startswith("lightning.") for kind in type(given).__mro__):
            raise TypeError(f"for callbacks and loggers, {IMPORT_ADVICE}")
    for callback in callbacks:
        if not isinstance(callback, pl.Callback):
            raise TypeError(f"callbacks must be pytorch_lightning Callbacks, got {callback!r}")
    if logger and not all(isinstance(one, Logger) for one in loggers):
        raise TypeError(
            f"logger must be a pytorch_lightning Logger, such as CSVLogger(folder), got {logger!r}"
        )


def fit(
    module: RareEventModule,
    evaluator: Evaluator,
    device: torch.device,
    callbacks: Sequence[pl.Callback],
    logger: Any,
) -> Result:
    """Train a new module to its end, with `evaluator` in place of its own, and give the result."""

    def wanted(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    module._evaluator = evaluator
    module._start(device)  # refuses a bad setting before any logger makes its folder
    signals = _CallersSignals()
    with _quiet(), cuda_left_alone(), as_first_rank():
        trainer = _Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            max_epochs=-1,
            logger=logger or False,
            callbacks=[signals, *callbacks],
            enable_checkpointing=wanted(Checkpoint),
            enable_progress_bar=wanted(ProgressBar),
            enable_model_summary=wanted(ModelSummary),
            # Inside a Slurm or MPI job Lightning would otherwise take itself for one rank of many.
            plugins=[LightningEnvironment()],
        )
        try:
            trainer.fit(module)
        except SystemExit as exit:
            # Lightning turns Ctrl-C into exit(1), which would end an interactive session.
            if isinstance(exit.__context__, KeyboardInterrupt):
                raise exit.__context__ from None
            raise
        finally:
            signals.restore()
    return module.result()


class _Trainer(pl.Trainer):
    """Has no folder until it is fitting, and so finds no other Slurm job's `hpc_ckpt_1.ckpt`."""

    has_begun = False

    @property
    def default_root_dir(self) -> str:
        return super().default_root_dir if self.has_begun else os.devnull


class _CallersSignals(pl.Callback):
    """Gives SIGTERM back to the caller. Lightning would defer it and then exit with status 0."""

    def __init__(self) -> None:
        self._handlers = {sig: signal.getsignal(sig) for sig in (signal.SIGINT, signal.SIGTERM)}

    def restore(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number, handler in self._handlers.items():
                if handler is not None:
                    signal.signal(number, handler)

    def setup(self, trainer: Any, pl_module: pl.LightningModule, stage: str) -> None:
        trainer.has_begun = True

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.restore()
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM)


@contextmanager
def _quiet() -> Iterator[None]:
    levels = {logger: logger.level for logger in map(logging.getLogger, _LOGGERS)}
    variables = {name: os.environ.get(name) for name in _VARIABLES}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        os.environ.pop("PL_GLOBAL_SEED", None)
        with warnings.catch_warnings():
            # Only Lightning's own: a warning from the user's model still shows.
            warnings.filterwarnings("ignore", category=PossibleUserWarning)
            warnings.filterwarnings("ignore", module=r"pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
        for name, value in variables.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value
