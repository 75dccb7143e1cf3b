"""Reading the model calls out of a run folder."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ebm_torch.evaluation.calls import failed_rows
from ebm_torch.evaluation.run_folder.manifest import open_run
from ebm_torch.frames import data_frame


@dataclass(frozen=True, eq=False)
class StoredCalls:
    """Every model call in a run folder, in the order that the run asked for them.

    Attributes:
        names: One name for each column of `x`.
        x: (calls, columns) inputs in physical units.
        quantity: (calls,), or (calls, margins) for a system; NaN where the model gave none.
        log_likelihood: (calls,), zero without data.
        failures: The cause of each failed call, by row.
        predictions: (calls, m) those of a `Likelihood`, NaN where the model gave none; else None.
    """

    names: tuple[str, ...]
    x: np.ndarray
    quantity: np.ndarray
    log_likelihood: np.ndarray
    failures: dict[int, str]
    predictions: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.quantity)

    def to_pandas(self) -> Any:
        """A DataFrame with a row for each call, in the form that `reuse` takes.

        After the inputs come `quantity`, or `quantity[0]`, … for a system, `log_likelihood`, any
        `prediction[0]`, …, and the cause of a `failure`.
        """
        outputs = {
            "quantity": self.quantity,
            "log_likelihood": self.log_likelihood,
            "prediction": self.predictions,
            "failure": [self.failures.get(row) for row in range(len(self))],
        }
        return data_frame(self.names, self.x, outputs)

    def __repr__(self) -> str:
        return f"StoredCalls({len(self)} calls, {len(self.failures)} failed)"


def read_calls(run_dir: str | os.PathLike[str]) -> StoredCalls:
    """Read the model calls of a finished, interrupted or running run. This needs no model.

    Example:
        >>> import tempfile, ebm_torch, scipy.stats
        >>> problem = ebm_torch.Problem([scipy.stats.norm()], lambda x: x, threshold=1)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = ebm_torch.estimate(problem, 100, method="monte_carlo", run_dir=folder)
        ...     read_calls(folder)
        StoredCalls(100 calls, 0 failed)
    """
    manifest, journal = open_run(Path(run_dir).expanduser())
    values = journal.read(slice(None), slice(len(manifest.names) + 2))
    failed = np.flatnonzero(failed_rows(torch.from_numpy(values[:, -2:])).numpy())
    failures = {row: journal.cause(row) for row in failed.tolist()}
    names = tuple(manifest.names)
    quantity = values[:, -2]
    width, margins = manifest.widths(journal)
    if margins:
        quantity = journal.read(slice(None), slice(-margins, None))
    predictions = (
        journal.read(slice(None), slice(-journal.extra, -margins or None)) if width else None
    )
    return StoredCalls(names, values[:, :-2], quantity, values[:, -1], failures, predictions)
