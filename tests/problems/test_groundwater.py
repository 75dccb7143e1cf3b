"""examples/groundwater."""

import runpy
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[2] / "examples" / "groundwater"
# The risk and its standard error, from `python examples/groundwater/monte_carlo.py`.
MONTE_CARLO = {"before the data": (2.8725e-2, 5.3e-5), "after the data": (9.5481e-4, 2.5e-5)}


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(FOLDER)
    return lambda name: runpy.run_path(str(FOLDER / name))


def test_the_solver_gives_the_parabola_of_a_uniform_aquifer(script):
    head = script("aquifer.py")["heads"](
        np.full((1, 32), 80.0), np.array([[2.0]]), np.array([[9.0]])
    )
    east = np.tile(np.arange(50, 800, 100), 4)
    exact = 10 - east / 800 + 0.002 * east * (800 - east) / (2 * 80)
    # The half cells at the banks lift the whole discrete solution by recharge × size² / 8 T.
    np.testing.assert_allclose(head[0, :, 0], exact + 0.002 * 100**2 / (8 * 80))


def test_the_solver_adds_resistances_in_series(script):
    strips = np.array([10.0, 200, 30, 5, 80, 80, 400, 20])
    head = script("aquifer.py")["heads"](
        np.tile(strips, (1, 4)), np.zeros((1, 1)), np.array([[9.0]])
    )
    upstream = np.cumsum(1 / strips) - 0.5 / strips
    np.testing.assert_allclose(head[0, :, 0], np.tile(10 - upstream / (1 / strips).sum(), 4))


def test_all_the_recharge_of_a_rough_aquifer_leaves_by_the_banks(script):
    field = np.random.default_rng(0).lognormal(4.6, 1, (4, 8))
    head = script("aquifer.py")["heads"](field.reshape(1, 32), np.array([[2.0]]), np.array([[9.0]]))
    outflow = 2 * field[:, [0, -1]] * (head.reshape(4, 8)[:, [0, -1]] - [10, 9])
    assert outflow.sum() == pytest.approx(0.002 * 800 * 400)


def test_the_measurements_are_those_that_their_script_makes(script, capsys):
    script("make_wells.py")
    assert capsys.readouterr().out == (FOLDER / "wells.csv").read_text()


@pytest.mark.slow
def test_the_risks_agree_with_a_large_monte_carlo_run(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    results = script("run.py")["main"]("figure.png")
    for label, (risk, error) in MONTE_CARLO.items():
        result = results[label]
        assert result.reliable and result.cov < 0.1
        assert abs(result.probability - risk) < 4 * np.hypot(error, result.cov * risk)
    assert (tmp_path / "figure.png").stat().st_size > 10_000


def test_a_short_monte_carlo_run_agrees_with_the_large_one(script):
    risks = script("monte_carlo.py")["risks"](20_000)
    risk, error = risks["before the data"]
    assert risk == pytest.approx(MONTE_CARLO["before the data"][0], abs=5 * error)
    assert risks["after the data"][0] < risk / 5  # too few samples to say more
