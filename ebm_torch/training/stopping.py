"""The callback that ends training."""

from __future__ import annotations

from typing import Any

import pytorch_lightning as pl

from ebm_torch.checks import real_number, whole_number


class KSDStopping(pl.Callback):
    """Stop once the Stein test no longer tells the chains' states from p_ref.

    `RareEventModule` adds one with its method's `ksd_level`, unless the Trainer has one already.
    Only rounds in which the logged value `testable` is 1 count.

    Args:
        level: The p-value to reach. A higher level asks for a closer match.
        patience: The number of rounds in a row that must reach it.

    Example:
        >>> from ebm_torch import KSDStopping, estimate, problems
        >>> never = KSDStopping(patience=100)
        >>> estimate(problems.four_branch(), 2000, callbacks=[never]).trace.stopped_by
        'budget'
    """

    def __init__(self, level: float = 0.05, patience: int = 1) -> None:
        self.level = real_number("level", level, 0, 1)
        self.patience = whole_number("patience", patience, 1)
        self._passes = 0

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: Any, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if not outputs:  # the run had ended already, and the Trainer only counts on
            return
        passed = outputs["testable"] and outputs["p_value"] >= self.level
        self._passes = self._passes + 1 if passed else 0
        least = max(trainer.min_epochs or 0, trainer.min_steps or 0)
        if self._passes >= self.patience and pl_module.rounds >= least:
            pl_module.stopped_by = "ksd"
            trainer.should_stop = True

    def on_train_start(self, trainer: pl.Trainer, pl_module: Any) -> None:
        if pl_module.rounds == 0:  # the same callback may serve one run after another
            self._passes = 0

    def state_dict(self) -> dict[str, int]:
        return {"passes": self._passes}

    def load_state_dict(self, state_dict: dict[str, int]) -> None:
        self._passes = state_dict["passes"]
