import runpy
from pathlib import Path

import numpy as np


def test_the_example_gives_the_step_response_of_an_oscillator():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "first_passage.py"))
    omega, zeta, t = 2 * np.pi, 0.05, 0.02 * np.arange(200)
    root = np.sqrt(1 - zeta**2)
    swing = np.cos(omega * root * t) + zeta / root * np.sin(omega * root * t)
    exact = (1 - np.exp(-zeta * omega * t) * swing) / omega**2
    np.testing.assert_allclose(example["problem"].quantity(np.ones((1, 200)))[0], exact, atol=1e-9)
