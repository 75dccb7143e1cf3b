"""Two things that Dask's futures do not tell: which tasks have begun, and why a worker died."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ebm_torch.signals import OUTSIDE_SIGNALS

_TOPIC = "ebm_torch signals"
_SECONDS_TO_REPORT = 2.0


def begun(client: Any) -> set[str]:
    """The keys of tasks that are running or have ended. Cancelling one would discard its value."""
    with suppress(Exception):  # a cluster that is gone has nothing to keep
        running = {key for stacks in client.call_stack().values() for key in stacks}
        return running | {key for key, holders in client.who_has().items() if holders}
    return set()


def signal_that_ended(client: Any, key: str) -> int | None:
    """The signal from outside, if any, that ended a worker while it ran `watched` as this task."""
    return next((number for _, (keys, number) in client.get_events(_TOPIC) if key in keys), None)


def watched(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call `function` on a worker that will tell the scheduler of a signal before it dies of it."""
    import asyncio

    from distributed import get_worker

    worker, ready = get_worker(), threading.Event()

    async def report_and_die(keys: list[str], number: int) -> None:
        with suppress(Exception):
            report = worker.scheduler.log_event(topic=_TOPIC, msg=[keys, number])
            await asyncio.wait_for(report, _SECONDS_TO_REPORT)
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    def on_signal(number: int) -> None:
        worker.loop.add_callback(report_and_die, list(worker.active_keys), number)

    def listen() -> None:  # only a process's main thread can, and Dask's event loop is there
        with suppress(RuntimeError, ValueError):
            for number in OUTSIDE_SIGNALS:
                if signal.getsignal(number) == signal.SIG_DFL:
                    asyncio.get_running_loop().add_signal_handler(number, on_signal, number)
        ready.set()

    worker.loop.add_callback(listen)
    ready.wait(_SECONDS_TO_REPORT)
    return function(*arguments)
