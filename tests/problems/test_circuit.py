"""examples/circuit, with the real ngspice."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from ebm_torch.config import load_problem

FOLDER = Path(__file__).parents[2] / "examples" / "circuit"


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
@pytest.mark.filterwarnings("error::UserWarning")
def test_ngspice_gives_the_overshoot_of_a_second_order_system():
    u = torch.tensor([[0.0, 0, 0], [-3, 2, -2], [5, -3, 3]])
    for problem in (
        load_problem(FOLDER / "problem.yaml"),
        runpy.run_path(str(FOLDER / "run.py"))["problem"],
    ):
        x = problem.to_physical(u)
        resistance, inductance, capacitance = x.numpy().T
        damping = resistance / 2 * np.sqrt(capacitance / inductance)
        peak = 1 + np.exp(-np.pi * damping / np.sqrt(1 - damping**2))
        np.testing.assert_allclose(problem.model(x).quantity, peak, rtol=1e-4)
        assert (peak >= problem.threshold).tolist() == [False, True, False]
