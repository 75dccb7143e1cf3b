"""All that reaches past Lightning's public hooks. A test for each fails if Lightning changes it."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any
from unittest.mock import patch

import pytorch_lightning as pl
from pytorch_lightning.trainer import trainer as trainer_module
from pytorch_lightning.utilities import rank_zero_only


def count_step(trainer: pl.Trainer) -> None:
    """Raises `global_step` by one. Lightning writes no checkpoint while it stands still.

    Its own optimiser wrapper would count each of a round's hundreds of steps, or none.
    """
    progress = trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
    progress.increment_ready()
    progress.increment_completed()


@contextmanager
def cuda_left_alone() -> Iterator[None]:
    """Lightning saves every GPU's random state around a validation step that we do not have.

    That would start CUDA even in a run on the CPU, after which workers cannot be forked.
    """
    with patch.object(trainer_module, "isolate_rng", nullcontext):
        yield


def as_first_rank() -> Any:
    """A context in which loggers write, as in any Slurm task but the first they would not."""
    return patch.object(rank_zero_only, "rank", 0)
