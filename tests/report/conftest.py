from pathlib import Path

import pytest

from ebm_torch.results.result import Result


@pytest.fixture(scope="session")
def stored_result():
    """A small result with a trace, for load >= 3."""
    return Result.load(Path(__file__).parents[1] / "fixtures" / "result_v1.npz")
