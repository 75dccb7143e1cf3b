"""Telling an interrupted run from a failed call, and ending cleanly on SIGTERM."""

from __future__ import annotations

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

SIGNAL_STATUS = 128  # by the shells' custom, a process ended by signal n exits with 128 + n
# SIGHUP, SIGINT, SIGKILL and SIGTERM: what a user, a scheduler or a shutdown sends.
_SENT_FROM_OUTSIDE = (1, 2, 9, 15)
SECONDS_FOR_SIGNAL_TO_ARRIVE = 0.5


@dataclass(frozen=True)
class ExitOnSignal:
    """A handler that unwinds the stack, so that child processes end and files are closed."""

    pid: int = field(default_factory=os.getpid)

    def __call__(self, number: int, _frame: object) -> None:
        if os.getpid() != self.pid:  # inherited by a pool's worker, which would catch the exit
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        raise SystemExit(SIGNAL_STATUS + number)


@contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """Handle SIGTERM unless the caller does. Left alone, it would leave commands running."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, ExitOnSignal())
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def may_be_interruption(error: SystemExit) -> bool:
    """Whether a signal handler, ours or the application's, could have raised this."""
    if isinstance(error.code, int) and error.code > SIGNAL_STATUS:
        return True
    return any(
        callable(handler)
        and handler is not signal.default_int_handler
        and not isinstance(handler, ExitOnSignal)
        for handler in map(signal.getsignal, signal.valid_signals())
    )


def describe_exit(code: int) -> str:
    if code >= 0:
        return f"exited with status {code}"
    return f"was ended by signal {-code} ({signal.strsignal(-code)})"


def wait_if_killed(code: int) -> None:
    """Give a signal that ended a child process the time to reach this process too.

    A scheduler or a shutdown signals a job's processes one by one. That is an interruption, and
    must not go on record as a failed call.
    """
    if -code in _SENT_FROM_OUTSIDE or code - SIGNAL_STATUS in _SENT_FROM_OUTSIDE:
        time.sleep(SECONDS_FOR_SIGNAL_TO_ARRIVE)
