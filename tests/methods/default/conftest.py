import math

import pytest
import pytorch_lightning as pl
import torch
from scipy import stats

from ebm_torch import Problem, RareEventModule, estimate


@pytest.fixture
def normals():
    """Makes a problem of NumPy functions with standard normal inputs."""

    def make(dim, quantity, threshold, log_likelihood=None):
        inputs = [stats.norm()] * dim
        return Problem(inputs, quantity, threshold, log_likelihood=log_likelihood, backend="numpy")

    return make


@pytest.fixture
def assert_right():
    """Checks a result to five of its standard errors, which must themselves be small."""

    def check(result, truth, largest_cov=0.02):
        assert result.reliable, result.warnings
        assert result.cov <= largest_cov
        assert result.probability == pytest.approx(truth, rel=5 * result.cov, abs=0)
        assert math.log(result.probability / truth) > -5 * result.cov  # sharper on the low side
        assert result.interval[0] <= result.probability <= result.interval[1]

    return check


@pytest.fixture
def assert_warned():
    """Checks that a result is flagged, by a warning that has one of the given phrases."""

    def check(result, *phrases):
        assert not result.reliable
        assert any(words in text for words in phrases for text in result.warnings), result.warnings

    return check


@pytest.fixture
def assert_resumes_exactly(tmp_path):
    """Checks that a run from a checkpoint after two rounds ends as the whole run does."""

    def check(**arguments):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        first = pl.Trainer(accelerator="cpu", max_epochs=2, **quiet)
        first.fit(RareEventModule(**arguments))
        first.save_checkpoint(tmp_path / "two.ckpt")
        assert torch.load(tmp_path / "two.ckpt", weights_only=True)
        module = RareEventModule.load_from_checkpoint(tmp_path / "two.ckpt", **arguments)
        pl.Trainer(accelerator="cpu", max_epochs=-1, **quiet).fit(module)
        assert module.rounds > 2 and module.result() == estimate(**arguments)

    return check
