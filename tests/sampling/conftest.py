import pytest
import torch


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def normal(generator):
    """Draws standard normal numbers of a given shape."""
    return lambda *shape: torch.randn(shape, generator=generator, dtype=torch.float64)
