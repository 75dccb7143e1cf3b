"""Cutting a batch into pieces, and running the model on one piece wherever that happens."""

from __future__ import annotations

import errno
import math
import multiprocessing
import pickle
import subprocess
import traceback
from collections.abc import Generator, Iterable, Iterator
from enum import Enum
from itertools import chain, pairwise
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ebm_torch.errors import ModelUnavailable
from ebm_torch.model.outputs import ModelOutputError, Outputs
from ebm_torch.signals import KILL_SIGNAL, OUTSIDE_SIGNALS, ending_signal, is_interruption

# More pieces keep more workers busy and lose less to a kill, but each costs a cheap model a call.
PIECES_PER_BATCH = 16
LARGEST_PIECE = 1024
LARGEST_DEVICE_PIECE = 16_384  # a GPU wants its batch whole, as far as its memory allows
OUTAGE_RETRIES = 3
LONGEST_CAUSE = 2000  # characters; a cause is stored with every failed call

# These are no fault of the input, so they never count as a failed call.
FATAL_ERRORS = (ModelOutputError, ModelUnavailable)

Piece = slice | list[int]  # the rows of a batch that the model receives together


class Wanted(Enum):
    """What a call is asked for."""

    VALUES = "values"
    GRADIENTS = "also the gradients of the quantity and the log-likelihood"
    OUTPUTS = "also those of margins and data"


class CallableModel(Protocol):
    def __call__(self, x: Tensor, /) -> Outputs: ...

    def differentiate(self, x: Tensor, outputs: bool) -> tuple[Outputs, Tensor]: ...


class Outcome(NamedTuple):
    """What came of one piece.

    Attributes:
        table: One row a point: quantity, log-likelihood, then any residuals or predictions, and
            margins. None if the model did not return.
        cause: Empty if all went well, else what went wrong.
        error: The exception behind `cause`, if any.
        retries: How often to try again before this stands, as the input may not be to blame.
        data_columns: How many of the table's columns are residuals or predictions.
        jacobian: (points, rows, inputs) the gradients in physical units, if they were wanted.
    """

    table: Tensor | None
    cause: str = ""
    error: BaseException | None = None
    retries: int = 0
    data_columns: int = 0
    jacobian: Tensor | None = None

    @property
    def is_fatal(self) -> bool:
        return isinstance(self.error, FATAL_ERRORS)

    def ends_batch(self, stop_at_failure: bool) -> bool:
        return bool(self.cause) and not self.retries and (stop_at_failure or self.is_fatal)


def ended_by(number: int, cause: str, error: BaseException | None = None) -> Outcome:
    """The outcome of a call whose process was ended by this signal, or by none for 0."""
    if number in OUTSIDE_SIGNALS:
        message = (
            f"{cause}, also when the call was repeated. Signal {number} comes from outside, as at "
            "a scheduler's time limit, so no input is to blame"
        )
        return Outcome(None, cause, ModelUnavailable(message), OUTAGE_RETRIES)
    return Outcome(None, cause, error, int(number == KILL_SIGNAL))


Finished = Generator[tuple[Piece, Outcome], None, None]


class Runner(Protocol):
    """Somewhere to run the model: this process, worker processes or an executor."""

    def run(
        self, x: Tensor, pieces: Iterable[Piece], stop_at_failure: bool, wanted: Wanted
    ) -> Finished:
        """Start pieces in order, and yield each as soon as it has finished.

        Once an outcome ends the batch no more are started, but those under way are waited for.
        """

    def close(self) -> None: ...


class InProcess:
    """Runs the pieces one after another, on the device of the points."""

    def __init__(self, model: CallableModel) -> None:
        self._model = model

    def run(
        self, x: Tensor, pieces: Iterable[Piece], stop_at_failure: bool, wanted: Wanted
    ) -> Finished:
        for piece in pieces:
            outcome = call_model(self._model, x[piece], wanted)
            yield piece, outcome
            if outcome.ends_batch(stop_at_failure):
                return

    def close(self) -> None:
        pass


def cut(count: int, size: int | None, missing: np.ndarray | None = None) -> Iterator[Piece]:
    """Cut a batch of `count` points into pieces, keeping only the rows marked `missing`.

    A vectorised model's rounding can depend on how many points it gets. So the cuts depend on
    nothing but `count` and `size`: not on the workers, the clock or the run folder.
    """
    pieces = max(min(count, PIECES_PER_BATCH), math.ceil(count / LARGEST_PIECE))
    starts = range(0, count, size) if size else [count * k // pieces for k in range(pieces)]
    for start, stop in pairwise(chain(starts, [count])):
        piece = slice(start, stop)
        if missing is None or missing[piece].all():
            yield piece
        elif missing[piece].any():
            yield (start + np.flatnonzero(missing[piece])).tolist()


def rows_of(piece: Piece) -> range | list[int]:
    return range(piece.start, piece.stop) if isinstance(piece, slice) else piece


def failed_rows(table: Tensor) -> Tensor:
    """Mark the calls that failed. An infinite quantity is a value like any other."""
    return table[:, 0].isnan() | ~(table[:, 1] < math.inf)


def find_cause(table: Tensor) -> str:
    """Say what is wrong with the first failed call in `table`, if there is one."""
    if table.is_cpu and table.numpy()[:, :2].max() < math.inf:  # the usual case, in one step
        return ""
    if table.is_meta or not (rows := failed_rows(table)).any():  # a GPU sends one flag, no more
        return ""
    failed = table[rows].cpu()
    if math.isnan(failed[0, 0]):
        return "the quantity is NaN"
    return f"the log-likelihood is {'NaN' if math.isnan(failed[0, 1]) else '+inf'}"


def call_model(model: CallableModel, x: Tensor, wanted: Wanted = Wanted.VALUES) -> Outcome:
    """Run the model. A system's first column only shows a NaN, until its margins are combined."""
    try:
        if wanted is Wanted.VALUES:
            values, jacobian = model(x), None
        else:
            values, jacobian = model.differentiate(x, wanted is Wanted.OUTPUTS)
    except SystemExit as error:  # a script turned into a function may still end in sys.exit
        if is_interruption(error):
            raise
        # It may pass on the status of a shell that a signal ended. A negative code is its own.
        number = ending_signal(error.code) if isinstance(error.code, int) and error.code > 0 else 0
        return ended_by(number, f"the model called sys.exit({error.code!r})", error)
    except Exception as error:
        if is_interruption(error):
            raise
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            error = ModelUnavailable(f"the model ran out of disk space: {error}")
        if isinstance(error, pickle.PicklingError):
            error = ModelUnavailable(
                f"the model cannot send an object to a process of its own ({error}): define it "
                "in a module that can be imported, not in the script or notebook"
            )
        cause = f"{type(error).__name__}: {error}"[:LONGEST_CAUSE]
        code = error.returncode if isinstance(error, subprocess.CalledProcessError) else 0
        return ended_by(ending_signal(code), cause, error)
    quantity, log_likelihood, data = values
    rest = [] if data is None else [data]
    if quantity.ndim == 2:
        rest.append(quantity)
        quantity = torch.zeros_like(log_likelihood).masked_fill(quantity.isnan().any(1), math.nan)
    table = torch.stack((quantity, log_likelihood), dim=1)
    if rest:
        table = torch.cat((table, *rest), dim=1)
    columns = 0 if data is None else data.shape[1]
    return Outcome(table, find_cause(table), data_columns=columns, jacobian=jacobian)


class WorkerTraceback(Exception):
    """Stands in for an exception in a worker, which itself may not survive pickling."""


# Arrays travel between processes: torch would pass each tensor through shared memory.
Reply = tuple[np.ndarray | None, str, BaseException | None, int, int, np.ndarray | None]


def call_in_worker(model: CallableModel, x: np.ndarray, device: str, wanted: Wanted) -> Reply:
    _allow_own_processes()
    outcome = call_model(model, torch.tensor(x).to(_nearest(device)), wanted)
    error = outcome.error
    if error is not None and not isinstance(error, FATAL_ERRORS):
        error = WorkerTraceback("\n" + "".join(traceback.format_exception(error)))
    table, jacobian = (
        None if part is None else part.cpu().numpy() for part in (outcome.table, outcome.jacobian)
    )
    return table, outcome.cause, error, outcome.retries, outcome.data_columns, jacobian


def _allow_own_processes() -> None:
    """Let a model use `multiprocessing` in a worker, even in a daemon such as Dask's."""
    process = multiprocessing.current_process()
    if process.daemon or multiprocessing.get_start_method(allow_none=True) == "loky":
        process.daemon = False
        # A worker inherits the way in which it was started, and a pool of fresh interpreters
        # waits for ever for a function that they cannot import.
        multiprocessing.set_start_method(None, force=True)


def _nearest(name: str) -> torch.device:
    """The run's device, or what stands for it on a cluster's node that has fewer GPUs."""
    device = torch.device(name)
    if device.type != "cuda" or (device.index or 0) < torch.cuda.device_count():
        return device
    return torch.device("cuda" if torch.cuda.device_count() else "cpu")


def read_reply(reply: Reply) -> Outcome:
    table, jacobian = (
        None if part is None else torch.tensor(part) for part in (reply[0], reply[5])
    )
    return Outcome(table, *reply[1:5], jacobian)
