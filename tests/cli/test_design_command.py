import csv
from pathlib import Path

import pytest
from scipy import stats

from ebm_torch import Design

DIKE = """\
inputs:
  height: {decision: [0, 8]}
  flood: {distribution: normal, mean: 0, std: 1}
quantity: dike.py:overflow
threshold: 0
design: {cost: "dike.py:soil", target: 1.0e-3}
"""
MODEL = "def overflow(x):\n    return x[:, 1] - x[:, 0]\n\ndef soil(height):\n    return height\n"


@pytest.fixture
def dike(tmp_path):
    (tmp_path / "dike.py").write_text(MODEL)
    (tmp_path / "dike.yaml").write_text(DIKE)
    return f"problem={tmp_path / 'dike.yaml'}"


@pytest.mark.slow
def test_a_sweep_over_targets_and_a_job_that_goes_on(command, dike, no_run_figure):
    done = command("-m", dike, "budget=60", "problem.design.target=1e-3,1e-5", "hydra.sweep.dir=s")
    assert done.code == 0 and "job 1: Design for a target of 1e-05" in done.out, done.err
    with open("s/summary.csv", encoding="utf-8-sig") as file:
        costs = [float(row["cost"]) for row in csv.DictReader(file)]
    assert costs == pytest.approx(stats.norm.isf([1e-3, 1e-5]), rel=0.01)

    assert command("resume=s/0", "budget=100").code == 0
    assert command("report", "s/0").code == 0
    assert "Design report" in Path("s/0/report.html").read_text("utf-8")
    longer = Design.load("s/0/design.npz")
    assert longer.cost == pytest.approx(costs[0]) and longer.calls == 100


def test_one_design_is_estimated_and_checked(command, dike, no_run_figure):
    done = command(dike, "problem.design=null", "problem.inputs.height=3", "budget=2000")
    assert done.code == 0 and done.out.startswith("P(overflow >= 0) = 1.3")
    assert command("check", dike).code == 0


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("problem.design=null", "problem.design: give a cost and a target"),
        ("problem.design.target=2", "target must be a probability"),
        ("problem.design.cost=dike.py:overflow", "cost must take the decisions by name"),
        ("problem.inputs.height.decision=[3,1]", "problem.inputs.height.decision: "),
        ("method=subset", "a design always takes the default method"),
        ("potential=mlp", "a design always takes the default method"),
    ],
)
def test_a_mistake_is_named_by_its_key(command, dike, override, message):
    done = command(dike, override)
    assert done.code == 2 and message in done.err
