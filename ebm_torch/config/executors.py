"""Executors that a config can ask for."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

from ebm_torch.checks import whole_number


@contextmanager
def dask_executor(address: str | None = None, workers: int | None = None) -> Iterator[Executor]:
    """Run the model on the Dask scheduler at `address`, or on a cluster started on this machine."""
    if address is not None and workers is not None:
        raise ValueError("workers sizes a local cluster; a running scheduler brings its own")
    if workers is not None:
        whole_number("workers", workers, 1)
    try:
        from distributed import Client
    except ImportError as error:
        raise RuntimeError(
            'Dask is missing; install it: pip install "dask[distributed]"'
        ) from error

    local: dict[str, Any] = {
        "n_workers": workers,
        "threads_per_worker": 1,
        "dashboard_address": None,
    }
    with Client(address, set_as_default=False, **({} if address else local)) as client:
        yield client.get_executor(pure=False)
