"""Progress on standard error: a bar in a terminal or a notebook, and a few lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

_LINES = 5  # over a whole budget, besides the first


class _Lines:
    """Stands in for the bar, whose carriage returns would fill a log with one endless line."""

    def __init__(self, total: int, title: str) -> None:
        self.total, self.title, self.start = total, title, time.monotonic()
        self.n, self.shown = 0, -1

    def update(self, calls: int) -> None:
        self.n += calls
        if _LINES * self.n // self.total > _LINES * self.shown // self.total:
            self.close()

    def close(self) -> None:
        if self.n != self.shown:
            self.shown, spent = self.n, timedelta(seconds=round(time.monotonic() - self.start))
            print(f"{self.title}: {self.n}/{self.total} after {spent}", file=sys.stderr, flush=True)


@contextmanager
def progress_bar(
    budget: int, shown: bool, title: str = "model calls"
) -> Iterator[Callable[[int], object] | None]:
    """Gives a function that takes the number of calls so far."""
    # The bar opens with the first call, so that a refused argument has no empty bar above it.
    bars: list[Any] = []

    def advance(calls: int) -> None:
        if not bars:
            bars.append(_opened(budget, title))
        bars[0].update(calls - bars[0].n)

    try:
        yield advance if shown and sys.stderr is not None else None
    finally:
        for bar in bars:
            bar.close()


def _opened(budget: int, title: str) -> Any:
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        return _Lines(budget, title)
    from tqdm.auto import tqdm

    return tqdm(total=budget, unit=" calls", desc=title)
