"""Cutting a batch into pieces, and running the model on one piece wherever that happens."""

from __future__ import annotations

import errno
import math
import traceback
from collections.abc import Callable, Generator, Iterable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ebm_torch.errors import ModelUnavailable
from ebm_torch.model.outputs import ModelOutputError, Outputs
from ebm_torch.signals import may_be_interruption

# More pieces keep more workers busy and lose less to a kill, but each costs a cheap model a call.
PIECES_PER_BATCH = 16
LARGEST_PIECE = 1024
LONGEST_CAUSE = 2000  # characters; a cause is stored with every failed call

# These are no fault of the input, so they never count as a failed call.
FATAL_ERRORS = (ModelOutputError, ModelUnavailable)

Model = Callable[[Tensor], Outputs]
Piece = slice | list[int]  # the rows of a batch that the model receives together


class Outcome(NamedTuple):
    """What came of one piece.

    Attributes:
        table: One row a point: quantity, log-likelihood, then any residuals and margins.
            None if the model did not return.
        cause: Empty if all went well, else what went wrong.
        error: The exception behind `cause`, if any.
    """

    table: Tensor | None
    cause: str = ""
    error: BaseException | None = None

    @property
    def is_fatal(self) -> bool:
        return isinstance(self.error, FATAL_ERRORS)

    def ends_batch(self, stop_at_failure: bool) -> bool:
        return bool(self.cause) and (stop_at_failure or self.is_fatal)


Finished = Generator[tuple[Piece, Outcome], None, None]


class Runner(Protocol):
    """Somewhere to run the model: this process, worker processes or an executor."""

    def run(self, x: Tensor, pieces: Iterable[Piece], stop_at_failure: bool) -> Finished:
        """Start pieces in order, and yield each as soon as it has finished.

        Once an outcome ends the batch no more are started, but those under way are waited for.
        """

    def close(self) -> None: ...


class InProcess:
    """Runs the pieces one after another, on the device of the points."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def run(self, x: Tensor, pieces: Iterable[Piece], stop_at_failure: bool) -> Finished:
        for piece in pieces:
            outcome = call_model(self._model, x[piece])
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


def call_model(model: Model, x: Tensor) -> Outcome:
    """Run the model. A system's first column only shows a NaN, until its margins are combined."""
    try:
        quantity, log_likelihood, residuals = model(x)
    except SystemExit as error:  # a script turned into a function may still end in sys.exit
        if may_be_interruption(error):
            raise
        return Outcome(None, f"the model called sys.exit({error.code!r})", error)
    except Exception as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            error = ModelUnavailable(f"the model ran out of disk space: {error}")
        return Outcome(None, f"{type(error).__name__}: {error}"[:LONGEST_CAUSE], error)
    rest = [] if residuals is None else [residuals]
    if quantity.ndim == 2:
        rest.append(quantity)
        quantity = torch.zeros_like(log_likelihood).masked_fill(quantity.isnan().any(1), math.nan)
    table = torch.stack((quantity, log_likelihood), dim=1)
    if rest:
        table = torch.cat((table, *rest), dim=1)
    return Outcome(table, find_cause(table))


class WorkerTraceback(Exception):
    """Stands in for an exception in a worker, which itself may not survive pickling."""


# Arrays travel between processes: torch would pass each tensor through shared memory.
Reply = tuple[np.ndarray | None, str, BaseException | None]


def call_in_worker(model: Model, x: np.ndarray) -> Reply:
    table, cause, error = call_model(model, torch.tensor(x))
    if error is not None and not isinstance(error, FATAL_ERRORS):
        error = WorkerTraceback("\n" + "".join(traceback.format_exception(error)))
    return None if table is None else table.numpy(), cause, error


def read_reply(reply: Reply) -> Outcome:
    table, cause, error = reply
    return Outcome(None if table is None else torch.tensor(table), cause, error)
