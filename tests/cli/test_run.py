import csv
import math
from pathlib import Path

import pytest
from scipy import stats

import ebm_torch
from ebm_torch.config import load_problem

POTENTIAL = """\
import torch
from ebm_torch import BiasPotential


class Polynomial(BiasPotential):
    def __init__(self, degree: int = 1):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.zeros(degree, dtype=torch.float64))

    def forward(self, x):
        return sum(w * (x / 3) ** (n + 1) for n, w in enumerate(self.weights))
"""
EMULATOR = """\
import torch
from ebm_torch.emulators import Emulator


class Plane(Emulator):
    def __init__(self, note: str):
        super().__init__()
        self.note = note

    def prepare(self, inputs, outputs):
        print(self.note)
        self.layer = torch.nn.Linear(inputs, outputs)

    def forward(self, u):
        return self.layer(u)
"""


def assert_close(found, truth):
    assert found["cov"] < 0.1
    assert found["probability"] == pytest.approx(truth, rel=5 * found["cov"])


def test_the_main_job(command, record):
    outcome = command("problem=four_branch", "problem.threshold=0", "budget=3000", "seed=4")
    (folder,) = Path("outputs").absolute().glob("*/*")
    found = record(folder)
    assert outcome.code == 0
    assert "3000/3000" in outcome.err
    assert outcome.out.startswith(f"P(overload >= 0) = {found['probability']:.3e}\n")
    assert outcome.out.endswith(f"Run folder: {folder}\n")

    assert found["exact"] == pytest.approx(4.457e-3, rel=1e-3)
    assert_close(found, found["exact"])
    in_python = ebm_torch.estimate(ebm_torch.problems.four_branch(threshold=0), 3000, seed=4)
    assert found["probability"] == in_python.probability
    assert ebm_torch.Result.load(folder / "result.npz") == in_python

    assert (folder / "run.png").read_bytes().startswith(b"\x89PNG")
    with next(folder.rglob("metrics.csv")).open() as file:
        rows = list(csv.DictReader(file))
    assert {"kl", "ksd", "p_value", "acceptance", "calls", "estimate"} <= set(rows[0])
    assert [float(row["ksd"]) for row in rows] == pytest.approx(in_python.trace.history["ksd"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["paper", "monte_carlo", "subset", "bus"])
def test_every_other_method_ends_with_its_files(command, record, method):
    arguments = ["problem.threshold=-1", "budget=1500", "progress=false", "hydra.run.dir=run"]
    outcome = command(f"method={method}", *arguments)
    assert (outcome.code, outcome.err) == (0, "")
    assert record("run")["method"] == method
    assert Path("run/run.png").is_file()


@pytest.mark.usefixtures("no_run_figure")
class TestUsersFiles:
    def test_a_problem_elsewhere_can_be_overridden(self, command, roof, record):
        outcome = command(
            f"problem=../{roof.parent.name}/roof.yaml",
            "problem.inputs.wind.std=2",
            "budget=2000",
            "hydra.run.dir=Ann's run (1)",
        )
        assert outcome.code == 0, outcome.err
        assert_close(record("Ann's run (1)"), stats.norm.sf(5 / math.sqrt(5)))
        assert "driven by          wind" in outcome.out

    def test_a_users_emulator(self, command, roof, record):
        Path("plane.py").write_text(EMULATOR)
        arguments = ["emulator._target_=plane.py:Plane", "+emulator.note=mine", "budget=200"]
        outcome = command(f"problem={roof}", *arguments, "hydra.run.dir=run")
        assert outcome.code == 0 and outcome.out.startswith("mine\n"), outcome.err
        found = record("run")
        assert found["route"] == "emulated" and found["cov"] < 0.15
        truth = stats.norm.sf(5 / math.sqrt(2))
        assert found["probability"] == pytest.approx(truth, rel=5 * found["cov"])

    def test_form_is_exact_for_a_linear_model(self, command, roof, record):
        outcome = command(f"problem={roof}", "method=form", "method.step=0.01", "hydra.run.dir=run")
        assert outcome.code == 0, outcome.err
        assert record("run")["probability"] == pytest.approx(stats.norm.sf(5 / math.sqrt(2)))

    @pytest.mark.parametrize("target", ["mine.py:Polynomial", "my_potentials.Polynomial"])
    def test_a_users_potential(self, command, record, target):
        Path(f"{target.partition('.')[0]}.py").write_text(POTENTIAL)
        arguments = [f"potential._target_={target}", "+potential.degree=2", "problem.threshold=0"]
        outcome = command(*arguments, "budget=2000", "hydra.run.dir=run")
        assert outcome.code == 0, outcome.err
        assert_close(record("run"), record("run")["exact"])
        assert ebm_torch.Result.load("run/result.npz").trace.potential.std() > 0.1

    @pytest.mark.parametrize("on_failure, truth", [("event", 2.275e-2), ("safe", 2.140e-2)])
    def test_failed_calls(self, command, roof, record, on_failure, truth):
        arguments = ["problem.quantity=model.py:nan_above_3", "problem.threshold=2", "budget=2000"]
        outcome = command(
            f"problem={roof}", *arguments, f"on_failure={on_failure}", "hydra.run.dir=run"
        )
        assert f"counted as {on_failure}" in outcome.out
        assert_close(record("run"), truth)

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "parallel",
        [
            "workers=2",
            "executor._target_=concurrent.futures.ThreadPoolExecutor +executor.max_workers=2",
            "executor=dask executor.workers=1",
        ],
    )
    def test_parallel_runs_give_the_same_result(self, command, roof, record, parallel):
        if "dask" in parallel:
            pytest.importorskip("distributed")
        outcome = command(f"problem={roof}", *parallel.split(), "budget=2000", "hydra.run.dir=run")
        assert outcome.code == 0, outcome.err
        alone = ebm_torch.estimate(load_problem(roof), 2000)
        assert record("run")["interval"] == list(alone.interval)


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments, key, hint",
    [
        ("budgt=3", "budgt", "did you mean budget?"),
        ("budget", "budget", "key=value"),
        ("budget=ten", "budget", "whole number"),
        ("budget=${nothing}", "budget", "nothing"),
        ("seed=0,1", "seed", "-m"),
        ("problem=four_brunch", "problem", "did you mean four_branch?"),
        ("problem=missing.yaml", "problem", "no file"),
        ("problem.treshold=1", "problem.treshold", "did you mean threshold?"),
        ("logger=null", "logger", "csv, none"),
        ("-m hydra/launcher=ray", "hydra/launcher", "basic"),
        ("resume=missing", "resume", "no folder"),
        ("reuse=missing", "reuse", "no run folder or file"),
        ("check", "check", "problem.yaml"),
        ("check missing.yaml", "problem", "no file"),
        # These show only once `estimate` has the problem before it.
        ("trainer.devices=2", "trainer.devices", "workers"),
        ("method=form problem=contamination", "method", "data"),
        ("method=paper budget=100", "budget", "too small"),
    ],
)
def test_a_mistake_gets_one_line_that_names_the_key(command, arguments, key, hint):
    outcome = command(*arguments.split())
    assert (outcome.code, outcome.out) == (2, "")
    (line,) = outcome.err.splitlines()
    assert line.startswith(f"error: {key}: ") and hint in line


def test_help_shows_the_groups(command):
    outcome = command("--help")
    assert outcome.code == 0
    assert "resume=<run folder>" in outcome.out and "four_branch" in outcome.out
    assert list(Path().iterdir()) == []
