"""Running the model on a user's `concurrent.futures` executor or Dask client."""

from __future__ import annotations

import pickle
import signal
import time
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from functools import cached_property, lru_cache
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ebm_torch.errors import ModelUnavailable
from ebm_torch.evaluation import dask_cluster
from ebm_torch.evaluation.calls import (
    CallableModel,
    Finished,
    Outcome,
    Piece,
    Reply,
    Wanted,
    call_in_worker,
    ended_by,
    read_reply,
    rows_of,
)
from ebm_torch.model.outputs import Outputs

MOST_SUBMITTED = 4096  # more than any cluster runs at once, and few enough to keep track of
SECONDS_OF_GRACE = 5.0  # after Ctrl-C or SIGTERM; Slurm by default kills 30 s after the latter


class PortableModel:
    """Lets a lambda or a notebook function through the plain pickle that executors use."""

    def __init__(self, model: CallableModel) -> None:
        self._model = model

    def __call__(self, x: Tensor) -> Outputs:
        return self._model(x)

    def differentiate(self, x: Tensor, outputs: bool) -> tuple[Outputs, Tensor]:
        return self._model.differentiate(x, outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpickle, (self._pickled,)

    @cached_property
    def _pickled(self) -> bytes:
        import cloudpickle

        try:
            return cloudpickle.dumps(self._model)
        except Exception as error:
            raise ModelUnavailable(
                f"the model cannot be sent to another process ({error}): open files, locks and "
                "connections inside the function, or use a ThreadPoolExecutor"
            ) from error


@lru_cache(maxsize=1)  # the model comes with every piece, and loading it once is enough
def _unpickle(pickled: bytes) -> CallableModel:
    return pickle.loads(pickled)


class _Task(NamedTuple):
    piece: Piece
    key: str  # its name on a Dask cluster


class ExecutorRunner:
    """Runs pieces on an executor that belongs to the user, and so is never shut down here."""

    def __init__(self, model: CallableModel, executor: Any) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client, which by default caches results
            executor = executor.get_executor(pure=False)
        if not callable(getattr(executor, "submit", None)) or isinstance(executor, type):
            raise TypeError(
                f"executor must be a concurrent.futures executor or a Dask client, got {executor!r}"
            )
        self._executor = executor
        on_dask = type(executor).__module__.startswith("distributed.")
        self._client = getattr(executor, "_client", None) if on_dask else None
        self._model = PortableModel(model)

    def run(
        self, x: Tensor, pieces: Iterable[Piece], stop_at_failure: bool, wanted: Wanted
    ) -> Finished:
        points, request = x.cpu().numpy(), (str(x.device), wanted)
        lost: list[Piece] = []
        ended = False
        for task, outcome in self._run_together(points, request, pieces, stop_at_failure):
            if outcome is None:
                lost.append(task.piece)
            else:
                ended = ended or outcome.ends_batch(stop_at_failure)
                yield task.piece, outcome
        # Dask blames a dead worker on every task that it held. Only one that also kills a worker
        # when it runs alone may have failed.
        for suspect in sorted(lost, key=lambda piece: rows_of(piece)[0]):
            if ended:
                return
            for task, outcome in self._run_together(points, request, [suspect], False, watch=True):
                outcome = outcome or self._death_of(task)
                ended = outcome.ends_batch(stop_at_failure)
                yield task.piece, outcome

    def close(self) -> None:
        pass

    def _death_of(self, task: _Task) -> Outcome:
        number = self._client and dask_cluster.signal_that_ended(self._client, task.key)
        return ended_by(number or 0, "the Dask worker died")

    def _run_together(
        self,
        points: np.ndarray,
        request: tuple[str, Wanted],
        pieces: Iterable[Piece],
        stop_at_failure: bool,
        watch: bool = False,
    ) -> Iterator[tuple[_Task, Outcome | None]]:
        waiting = iter(pieces)
        submitted: dict[Future[Reply], _Task] = {}
        done: SimpleQueue[Future[Reply]] = SimpleQueue()
        ended = False
        try:
            while True:
                while not ended and done.empty() and len(submitted) < MOST_SUBMITTED:
                    if (piece := next(waiting, None)) is None:
                        break
                    task = _Task(piece, f"ebm_call-{uuid.uuid4().hex}")
                    future = self._submit(task.key, watch, self._model, points[piece], *request)
                    submitted[future] = task
                    future.add_done_callback(done.put)
                if not submitted:
                    return
                future = done.get()
                task = submitted.pop(future)
                if ended and future.cancelled():
                    continue
                outcome = _outcome_of(future)
                if not ended and outcome is not None and outcome.ends_batch(stop_at_failure):
                    ended = True
                    self._cancel_waiting(submitted)
                yield task, outcome
        except (KeyboardInterrupt, SystemExit):
            self._cancel_waiting(submitted)
            yield from _last_values(submitted, done)
            raise
        finally:
            for future in submitted:
                future.cancel()

    def _submit(self, key: str, watch: bool, *arguments: Any) -> Future[Reply]:
        try:
            if self._client is None:
                return self._executor.submit(call_in_worker, *arguments)
            call = (dask_cluster.watched, call_in_worker) if watch else (call_in_worker,)
            return self._executor.submit(*call, *arguments, key=key)
        except Exception as error:  # handled like any other answer, after those already in
            future: Future[Reply] = Future()
            future.set_exception(error)
            return future

    def _cancel_waiting(self, submitted: dict[Future[Reply], _Task]) -> None:
        """Other executors refuse to cancel what is running, but Dask would drop its value."""
        begun = set() if self._client is None else dask_cluster.begun(self._client)
        for future, task in submitted.items():
            if task.key not in begun:
                future.cancel()


def _last_values(
    submitted: dict[Future[Reply], _Task], done: SimpleQueue[Future[Reply]]
) -> Iterator[tuple[_Task, Outcome]]:
    """The calls that succeed soon after an interruption. A failure now may be its doing."""
    deadline = time.monotonic() + SECONDS_OF_GRACE
    with suppress(Empty):
        while submitted:
            future = done.get(timeout=max(0.0, deadline - time.monotonic()))
            task = submitted.pop(future)
            if not future.cancelled() and future.exception() is None:
                outcome = read_reply(future.result())
                if not outcome.cause:
                    yield task, outcome


def _outcome_of(future: Future[Reply]) -> Outcome | None:
    """Read a finished future. None means that it was on a Dask worker that died."""
    try:
        if isinstance(stopped := future.exception(), KeyboardInterrupt | SystemExit):
            return ended_by(signal.SIGTERM, f"a signal ended the worker with {stopped!r}")
        return read_reply(future.result())
    except Exception as error:  # the model's own exceptions are in the reply
        if type(error).__name__ == "KilledWorker":
            return None
        if isinstance(error, BrokenExecutor):
            message = (
                "a worker of the executor died, and this executor can neither go on nor say which "
                "call was to blame: workers=N and Dask can do both"
            )
        else:
            message = f"the executor could not run the model: {type(error).__name__}: {error}"
        unavailable = ModelUnavailable(message)
        unavailable.__cause__ = error
        return Outcome(None, message, unavailable)
