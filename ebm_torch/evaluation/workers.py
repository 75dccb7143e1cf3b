"""Worker processes on this machine, for `workers=N`.

The standard pools, and loky's, break as a whole when one worker dies and cannot say which call
killed it. Here each worker holds one piece at a time, so a crash costs that piece alone.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Iterable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.util import Finalize
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ebm_torch import signals
from ebm_torch.errors import ModelUnavailable
from ebm_torch.evaluation.calls import (
    CallableModel,
    Finished,
    Outcome,
    Piece,
    Wanted,
    call_in_worker,
    ended_by,
    read_reply,
)
from ebm_torch.evaluation.executors import PortableModel
from ebm_torch.signals import OUTSIDE_SIGNALS, ExitOnSignal, describe_exit, ending_signal

SECONDS_TO_CLEAN_UP = 2.0
SECONDS_BETWEEN_CHECKS = 1.0  # a child of the model can hold a dead worker's pipe open
STACK_BYTES = 2**28  # a new thread may get 2 MB, which Fortran solvers overflow; unused is free

_Points = tuple[np.ndarray, str, Wanted]  # with the device that the model expects them on


class WorkerPool:
    """Runs pieces in up to `size` processes, which start when there is work for them."""

    def __init__(self, model: CallableModel, size: int) -> None:
        self._model = PortableModel(model)
        self._size = size
        self._workers: list[_Worker] = []
        # Without this, a pool that nobody closed would keep the interpreter from exiting.
        Finalize(self, _stop, (self._workers,), exitpriority=0)

    def run(
        self, x: Tensor, pieces: Iterable[Piece], stop_at_failure: bool, wanted: Wanted
    ) -> Finished:
        points = x.cpu().numpy()
        waiting = iter(pieces)
        busy: dict[_Worker, Piece] = {}
        try:
            while True:
                growing = False  # starting a worker takes a while, so tend to the others between
                while len(busy) < self._size and not growing:
                    if (piece := next(waiting, None)) is None:
                        break
                    worker = self._idle_worker(busy)
                    growing = worker is None
                    worker = worker or self._new_worker()
                    busy[worker] = piece
                    worker.send((points[piece], str(x.device), wanted))
                if not busy:
                    return
                for worker in _finished(busy, timeout=0.0 if growing else SECONDS_BETWEEN_CHECKS):
                    outcome = worker.receive()
                    if outcome.ends_batch(stop_at_failure):
                        waiting = iter(())
                    yield busy.pop(worker), outcome
        finally:
            if busy:  # interrupted: a late answer must not pass for that of the next batch
                self.close()

    def close(self) -> None:
        _stop(self._workers)

    def _idle_worker(self, busy: dict[_Worker, Piece]) -> _Worker | None:
        for worker in [worker for worker in self._workers if worker not in busy]:
            if worker.process.is_alive():
                return worker
            worker.connection.close()
            self._workers.remove(worker)
        return None

    def _new_worker(self) -> _Worker:
        worker = _Worker(self._model)
        self._workers.append(worker)
        try:
            worker.start()
        except BaseException:
            self.close()
            raise
        return worker


class _Worker:
    def __init__(self, model: PortableModel) -> None:
        context = _process_context()
        self.connection, self._other_end = context.Pipe()
        like_here = (torch.get_num_threads(), torch.get_default_dtype())  # both affect rounding
        self.process = context.Process(
            target=_serve, args=(self._other_end, model, os.getpid(), *like_here)
        )
        self._started = False
        self._first_points: _Points | None = None
        self._starting = threading.Lock()
        self._cancelled = False

    def start(self) -> None:
        # OpenMP hangs in a process forked from a thread that has used it; a new thread has not.
        errors: list[Exception] = []

        def start_process() -> None:
            with self._starting, self._other_end:
                try:
                    if not self._cancelled:
                        self.process.start()
                except Exception as error:
                    errors.append(error)

        thread = threading.Thread(target=start_process)
        # This thread's stack becomes a forked worker's. Windows refuses one so large.
        usual = threading.stack_size(STACK_BYTES if can_fork() else 0)
        try:
            thread.start()
        finally:
            threading.stack_size(usual)
        thread.join()
        if errors:
            raise ModelUnavailable(f"cannot start a worker process: {errors[0]}") from errors[0]

    def terminate(self) -> None:
        """Ask the process to end, even if Ctrl-C came while it was being started."""
        with self._starting:
            self._cancelled = True
        if self.process.is_alive():
            if signals.ON_WINDOWS:  # no handler would run there, to end the worker's program
                signals.kill_windows_tree(self.process.pid)
            self.process.terminate()

    def wait_or_kill(self, seconds: float) -> None:
        if self.process.is_alive():
            self.process.join(seconds)
        if self.process.is_alive():  # stuck in compiled code, where no handler runs
            os.kill(self.process.pid, getattr(signal, "SIGKILL", signal.SIGTERM))
            self.process.join()
        self.connection.close()

    def send(self, points: _Points) -> None:
        if not self._started:
            self._first_points = points  # sending now could block while the process starts
            return
        with suppress(ConnectionError):  # it has just died, which receive() will report
            self.connection.send(points)

    def has_finished(self) -> bool:
        """Whether there is an answer, or never will be."""
        if not self._started and self.connection.poll():
            with suppress(EOFError, ConnectionError):
                self._started = self.connection.recv()
                assert self._first_points is not None
                self.send(self._first_points)
        return self.connection.poll() or not self.process.is_alive()

    def receive(self) -> Outcome:
        with suppress(EOFError, OSError):
            if self.connection.poll():
                return read_reply(self.connection.recv())
        self.process.join()
        ending = describe_exit(self.process.exitcode)
        outcome = ended_by(ending_signal(self.process.exitcode), f"the worker process {ending}")
        if self._started:
            return outcome
        error = ModelUnavailable(f"a worker process {ending} before it had loaded the model")
        return Outcome(None, str(error), error, outcome.retries)


def _finished(busy: dict[_Worker, Piece], timeout: float) -> list[_Worker]:
    ready = wait([worker.connection for worker in busy], timeout)
    return [
        worker
        for worker in busy
        if (not ready or worker.connection in ready) and worker.has_finished()
    ]


def _stop(workers: list[_Worker]) -> None:
    for worker in workers:
        worker.terminate()
    deadline = time.monotonic() + SECONDS_TO_CLEAN_UP
    for worker in workers:
        worker.wait_or_kill(max(0.0, deadline - time.monotonic()))
    workers.clear()


def can_fork() -> bool:
    """Forking takes milliseconds where a fresh interpreter takes seconds to import torch."""
    return (
        sys.platform == "linux"
        and not torch.cuda.is_initialized()
        and sys.modules.keys().isdisjoint({"jax", "tensorflow", "mpi4py.MPI", "juliacall"})
    )


def _process_context() -> Any:
    if can_fork():
        return multiprocessing.get_context("fork")
    from loky.backend import get_context

    return get_context("loky")  # unlike "spawn", it does not run the user's script again


def _serve(
    connection: Connection, model: PortableModel, parent: int, threads: int, dtype: torch.dtype
) -> None:
    for number in OUTSIDE_SIGNALS:  # a forked worker has the handlers of a job, such as submitit's
        if number == signal.SIGTERM or signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, ExitOnSignal())
    # Ctrl-C reaches every process of the terminal, and what to do about it is up to the parent.
    signal.signal(signal.SIGINT, lambda *_: None)
    threading.stack_size(0)
    signal.set_wakeup_fd(-1)  # a forked worker must not pass its signals to the parent's event loop
    if os.name == "posix":
        threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    torch.set_num_threads(threads)
    torch.set_default_dtype(dtype)
    # Forked workers would otherwise all give a stochastic model the same random numbers.
    torch.default_generator.seed()
    np.random.seed()  # noqa: NPY002
    with suppress(EOFError, ConnectionError):
        connection.send(True)
        while True:
            connection.send(call_in_worker(model, *connection.recv()))


def _end_with(parent: int) -> None:
    """Leave no orphan behind when the parent is killed outright."""
    while os.getppid() == parent:
        time.sleep(0.2)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    time.sleep(SECONDS_TO_CLEAN_UP)
    os._exit(1)
