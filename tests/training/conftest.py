import pytest
import pytorch_lightning as pl
from scipy import stats

from ebm_torch import Default, Paper, Problem


@pytest.fixture
def problem():
    return Problem([stats.norm(), stats.norm()], lambda x: x.sum(1), 4.0)


@pytest.fixture(
    params=[
        Default(ksd_level=None),
        Paper(chains=50, samples=2, thinning=1, burn_in=2, decay=0.01, ksd_level=None),
    ],
    ids=["default", "paper"],
)
def method(request):
    """Either method, set to train until its budget ends."""
    return request.param


@pytest.fixture
def make_trainer(tmp_path):
    def make(**arguments):
        defaults = {
            "accelerator": "cpu",
            "max_epochs": -1,
            "logger": False,
            "enable_checkpointing": False,
            "enable_progress_bar": False,
            "enable_model_summary": False,
            "default_root_dir": tmp_path,
        }
        return pl.Trainer(**defaults | arguments)

    return make
