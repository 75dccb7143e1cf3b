"""Running the model on a user's `concurrent.futures` executor or Dask client."""

from __future__ import annotations

import pickle
from collections.abc import Iterable
from concurrent.futures import BrokenExecutor, Future
from functools import cached_property, lru_cache
from queue import SimpleQueue
from typing import Any

import numpy as np
from torch import Tensor

from ebm_torch.errors import ModelUnavailable
from ebm_torch.evaluation.calls import (
    Finished,
    Model,
    Outcome,
    Piece,
    Reply,
    call_in_worker,
    read_reply,
    rows_of,
)
from ebm_torch.model.outputs import Outputs

MOST_SUBMITTED = 4096  # more than any cluster runs at once, and few enough to keep track of


class PortableModel:
    """Lets a lambda or a notebook function through the plain pickle that executors use."""

    def __init__(self, model: Model) -> None:
        self._model = model

    def __call__(self, x: Tensor) -> Outputs:
        return self._model(x)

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
def _unpickle(pickled: bytes) -> Model:
    return pickle.loads(pickled)


class ExecutorRunner:
    """Runs pieces on an executor that belongs to the user, and so is never shut down here."""

    def __init__(self, model: Model, executor: Any) -> None:
        if hasattr(executor, "get_executor"):  # a Dask client, which by default caches results
            executor = executor.get_executor(pure=False)
        if not callable(getattr(executor, "submit", None)) or isinstance(executor, type):
            raise TypeError(
                f"executor must be a concurrent.futures executor or a Dask client, got {executor!r}"
            )
        self._executor = executor
        self._model = PortableModel(model)

    def run(self, x: Tensor, pieces: Iterable[Piece], stop_at_failure: bool) -> Finished:
        points = x.cpu().numpy()
        lost: list[Piece] = []
        ended = False
        for piece, outcome in self._run_together(points, pieces, stop_at_failure):
            if outcome is None:
                lost.append(piece)
            else:
                ended = ended or outcome.ends_batch(stop_at_failure)
                yield piece, outcome
        # Dask blames a dead worker on every task that it held. Only one that also kills a worker
        # when it runs alone has failed.
        for suspect in sorted(lost, key=lambda piece: rows_of(piece)[0]):
            if ended:
                return
            for piece, outcome in self._run_together(points, [suspect], stop_at_failure):
                outcome = outcome or Outcome(None, "the Dask worker died")
                ended = outcome.ends_batch(stop_at_failure)
                yield piece, outcome

    def close(self) -> None:
        pass

    def _run_together(
        self, points: np.ndarray, pieces: Iterable[Piece], stop_at_failure: bool
    ) -> Iterable[tuple[Piece, Outcome | None]]:
        waiting = iter(pieces)
        submitted: dict[Future[Reply], Piece] = {}
        done: SimpleQueue[Future[Reply]] = SimpleQueue()
        ended = False
        try:
            while True:
                while not ended and done.empty() and len(submitted) < MOST_SUBMITTED:
                    if (piece := next(waiting, None)) is None:
                        break
                    future = self._submit(points[piece])
                    submitted[future] = piece
                    future.add_done_callback(done.put)
                if not submitted:
                    return
                future = done.get()
                piece = submitted.pop(future)
                if ended and future.cancelled():
                    continue
                outcome = _outcome_of(future)
                if not ended and outcome is not None and outcome.ends_batch(stop_at_failure):
                    ended = True
                    _cancel(submitted)
                yield piece, outcome
        finally:
            _cancel(submitted)

    def _submit(self, points: np.ndarray) -> Future[Reply]:
        try:
            return self._executor.submit(call_in_worker, self._model, points)
        except Exception as error:  # handled like any other answer, after those already in
            future: Future[Reply] = Future()
            future.set_exception(error)
            return future


def _cancel(futures: Iterable[Future[Reply]]) -> None:
    for future in futures:
        future.cancel()


def _outcome_of(future: Future[Reply]) -> Outcome | None:
    """Read a finished future. None means that it was on a Dask worker that died."""
    try:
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
