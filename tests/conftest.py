import os

# Tests use small tensors and run side by side, so more threads only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
import torch


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def normal(generator):
    """Draws standard normal numbers of a given shape."""
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)
