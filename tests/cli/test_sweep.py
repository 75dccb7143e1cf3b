import csv
from pathlib import Path

import numpy as np
import pytest

import ebm_torch
from ebm_torch.config import load_problem

pytestmark = pytest.mark.usefixtures("no_run_figure")


def sweep(command, *arguments):
    outcome = command("-m", *arguments, "hydra.sweep.dir=my sweep")
    with open("my sweep/summary.csv", encoding="utf-8") as file:
        return outcome, list(csv.DictReader(file))


@pytest.mark.slow
def test_a_sweep_ends_with_a_table_grouped_by_what_was_swept(command, record):
    arguments = "problem=four_branch p_ref=normal,gumbel,gev seed=0,1 budget=2000"
    outcome, rows = sweep(command, *arguments.split())
    assert (outcome.code, outcome.err) == (0, "")
    assert [(row["p_ref"], row["jobs"]) for row in rows] == [
        (name, "2") for name in ("normal", "gumbel", "gev")
    ]
    gumbel = np.mean([record(f"my sweep/{job}")["probability"] for job in (2, 3)])
    assert float(rows[1]["mean"]) == pytest.approx(gumbel)
    assert f"{gumbel:.3e}" in outcome.out and "rmse" in outcome.out
    assert Path("my sweep/summary.png").is_file()


@pytest.mark.slow
def test_p_ref_is_swept_in_the_units_of_the_quantity(command, roof):
    arguments = ["p_ref=normal", "p_ref.loc=4,5", "p_ref.scale=0.5,1", "budget=2000"]
    _, rows = sweep(command, f"problem={roof}", *arguments)
    assert len(rows) == 4
    for job, row in enumerate(rows):
        trace = ebm_torch.Result.load(f"my sweep/{job}/result.npz").trace
        loc, scale = float(row["p_ref.loc"]), float(row["p_ref.scale"])
        peak = trace.reference_density.argmax()
        assert trace.grid[peak] == pytest.approx(loc, abs=0.1)
        assert trace.reference_density[peak] == pytest.approx(0.3989 / scale, rel=0.02)


def test_failed_jobs_stop_no_others(command, roof):
    quantities = "problem.quantity=model.py:nan_above_3,model.py:totl,model.py:total"
    outcome, rows = sweep(command, f"problem={roof}", quantities, "budget=2000")
    assert outcome.code == 1
    assert [row["failed"] for row in rows] == ["1", "1", "0"]
    assert "job 1 failed: problem.quantity: model.py has no 'totl'" in outcome.out
    assert outcome.err.splitlines()[-1].startswith("error: not every job finished")


def test_problem_files_can_be_swept(command, roof, monkeypatch, record):
    monkeypatch.chdir(roof.parent)
    Path("low roof.yaml").write_text(roof.read_text().replace("threshold: 5", "threshold: 1"))
    problems = "problem=roof.yaml,low roof.yaml,four_branch"
    _, rows = sweep(command, problems, "budget=200", "method=monte_carlo")
    assert len(rows) == 3
    assert [record(f"my sweep/{job}")["threshold"] for job in range(3)] == [5, 1, 2]


@pytest.mark.slow
def test_a_job_that_is_run_again_goes_on_and_another_is_kept_out(command, roof, record):
    arguments = [f"problem={roof}", "problem.quantity=model.py:logged", "budget=2000"]
    outcome, _ = sweep(command, *arguments, "seed=0,0,1", "hydra.sweep.subdir=shared")
    assert "job 1: P(" in outcome.out and "job 2 failed" in outcome.err
    assert outcome.code == 1 and "hydra.sweep.subdir" in outcome.err
    assert (roof.parent / "calls.txt").stat().st_size == 2000
    assert record("my sweep/shared")["seed"] == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "plugin, arguments, failed",
    [
        ("joblib", "hydra/launcher=joblib hydra.launcher.n_jobs=2 budget=2000,5", ["0", "1"]),
        ("submitit", "hydra/launcher=submitit_local budget=2000", ["0"]),
    ],
)
def test_launchers_run_a_users_problem_elsewhere(command, roof, record, plugin, arguments, failed):
    pytest.importorskip(f"hydra_plugins.hydra_{plugin}_launcher")
    outcome, rows = sweep(command, f"problem={roof}", *arguments.split())
    assert [row["failed"] for row in rows] == failed
    assert outcome.code == ("1" in failed)
    assert Path("my sweep/0/run.png").is_file()  # figures are switched off in this process only
    here = ebm_torch.estimate(load_problem(roof), 2000)
    assert record("my sweep/0")["probability"] == pytest.approx(here.probability)
