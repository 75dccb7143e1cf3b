"""Stopping, resuming and reusing on the emulated route."""

import dataclasses

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import (
    Default,
    GaussianLikelihood,
    MLPEmulator,
    ModelUnavailable,
    estimate,
)
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.setup import make_setup

tail = stats.norm.sf


def curved(x):
    return np.sinh((x[:, 0] + x[:, 1]) / 2**0.5)


def measured(value):
    return GaussianLikelihood(lambda x: x[:, :1] - x[:, 1:2], [value], 0.5)


def test_a_target_ends_the_run_early(normals, assert_right):
    problem = normals(2, curved, np.sinh(4))
    result = estimate(problem, 1500, target_cov=0.05)
    assert_right(result, tail(4), largest_cov=0.05)
    assert result.route == "emulated" and result.calls < 400


@pytest.mark.slow
@pytest.mark.parametrize("emulator", ["gp", MLPEmulator(steps=30)], ids=["gp", "mlp"])
def test_a_checkpoint_resumes_exactly(normals, assert_resumes_exactly, emulator):
    problem = normals(2, curved, 9.0)
    assert_resumes_exactly(problem=problem, budget=40, method=Default(emulator=emulator))


def test_a_run_folder_resumes_exactly_and_continues(normals, assert_right, tmp_path):
    made, licence = [], [30]

    def model(x):
        if len(made) >= licence[0]:
            raise ModelUnavailable("no licence")
        made.extend(x)
        return curved(x)

    problem = normals(2, model, np.sinh(4))
    with pytest.raises(ModelUnavailable):
        estimate(problem, 50, run_dir=tmp_path)
    licence[0] = 1000
    with pytest.warns(match="has changed"):  # its licence has
        resumed = estimate(problem, 50, run_dir=tmp_path, resume=True)
    longer = estimate(problem, 120, run_dir=tmp_path, resume=True)
    assert len(made) <= 120 + 3 and longer.calls == 120  # three calls checked the model
    assert resumed == estimate(problem, 50)
    assert_right(longer, tail(4), largest_cov=0.05)


def test_old_calls_make_a_new_threshold_and_new_data_cheap(normals, assert_right, tmp_path):
    old = normals(6, curved, np.sinh(3.5), measured(0.0))
    estimate(old, 300, run_dir=tmp_path, method="monte_carlo")
    new = dataclasses.replace(old, threshold=np.sinh(4), log_likelihood=measured(1.0))
    result = estimate(new, 100, reuse=tmp_path)
    assert_right(result, tail(4), largest_cov=0.1)  # the data are across the event's direction
    assert result.calls == 100


def test_every_tensor_is_made_on_the_runs_device(normals, assert_right):
    """The run is on the CPU and torch's default is not, so a tensor without a device raises."""
    setup = make_setup("default", None, "auto", None, 0, None)
    problem = normals(2, curved, np.sinh(4), measured(0.0))
    run = setup.start(Evaluator(problem, 220), torch.device("cpu"))
    optimizer = setup.make_optimizer()
    with torch.device("meta"):
        for _ in range(3):
            run.round(optimizer)
        result = run.finish({}, "trainer")
    assert result.cov < 0.1
    assert result.probability == pytest.approx(tail(4), rel=5 * result.cov)
