import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest

import ebm_torch
from ebm_torch.config import load_problem

ROOT = Path(__file__).parents[2]
BUDGET = 2000  # the least for which a formula needs no emulator, which would take seconds
pytestmark = pytest.mark.usefixtures("no_run_figure")


@pytest.fixture
def arguments(roof):
    logged = "problem.quantity=model.py:logged"
    return [f"problem={roof}", logged, f"budget={BUDGET}", "progress=false", "hydra.run.dir=my run"]


@pytest.fixture
def finished(command, arguments):
    assert command(*arguments).code == 0
    return Path("my run")


def calls_made(roof):
    return (roof.parent / "calls.txt").stat().st_size


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_resumes(command, roof):
    """The run ends as an unbroken one does, and makes no call twice."""
    folder = Path("my run").absolute()
    assert 600 <= calls_made(roof) < BUDGET and not (folder / "result.json").exists()
    outcome = command(f"resume={folder}")
    assert outcome.code == 0, outcome.err
    assert calls_made(roof) == BUDGET
    assert not (folder / "error.txt").exists()
    unbroken = ebm_torch.estimate(load_problem(roof), BUDGET)
    assert ebm_torch.Result.load(folder / "result.npz") == unbroken


@pytest.mark.parametrize("name, code", [("SIGINT", 130), ("SIGTERM", 143)])
def test_an_interrupted_run_says_how_to_go_on(command, arguments, roof, name, code):
    (roof.parent / "stop.txt").write_text(name)
    # A shell starts its background jobs with Ctrl-C ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        outcome = command(*arguments)
    finally:
        signal.signal(signal.SIGINT, before)
    assert outcome.code == code
    assert f"to go on: ebm-torch 'resume={Path('my run').absolute()}'" in outcome.err
    assert_resumes(command, roof)


@pytest.mark.slow
def test_a_killed_process_is_resumed(command, arguments, roof):
    (roof.parent / "stop.txt").write_text("SIGKILL")
    script = [sys.executable, ROOT / "scripts" / "train.py"]
    assert subprocess.run([*script, *arguments], timeout=300).returncode == -signal.SIGKILL
    assert_resumes(command, roof)


def test_a_failed_call_stops_the_run_and_another_policy_finishes_it(
    command, arguments, roof, record
):
    outcome = command(*arguments, "problem.quantity=model.py:nan_above_3")
    (line,) = outcome.err.splitlines()
    assert outcome.code == 1 and "failed at wind=" in line and "resume=" in line
    assert "Traceback" in Path("my run/error.txt").read_text("utf-8")
    assert command("resume=my run", "on_failure=safe").code == 0
    assert record("my run")["failed_calls"] > 0


def test_a_finished_run_goes_on_from_anywhere_with_a_larger_budget(
    command, finished, roof, record, monkeypatch
):
    first, moved = record(finished), finished.rename(roof.parent / "moved")
    monkeypatch.chdir(roof.parent)
    assert command("resume=moved").code == 0
    assert (record(moved), calls_made(roof)) == (first, BUDGET)
    assert command("resume=moved", "budget=4000").code == 0
    assert record(moved)["calls"] == calls_made(roof) == 4000
    assert command("resume=moved").code == 0  # the larger budget is remembered
    assert record(moved)["calls"] == calls_made(roof) == 4000


def test_a_run_is_never_changed_by_what_is_refused(command, arguments, finished):
    before = contents(finished)
    for refused, cause in [
        (arguments, "hydra.run.dir: "),
        (["-m", "seed=0,1", "hydra.sweep.dir=."], "hydra.sweep.dir: "),
        (["resume=my run", "seed=1"], "seed: differs"),
        (["resume=my run", "problem.threshold=4"], "problem.threshold: differs"),
        (["resume=my run", "problem=four_branch"], "problem."),
        (["resume=my run", "potential=mlp"], "potential._target_: differs"),
        (["resume=my run", "budget=2000,3000"], "budget: "),
        (["resume=my run", "budget=4000", "workers=5000"], "workers: "),
        (["resume=my run", "budget=500"], f"budget={BUDGET}"),
        (["resume=my run", "-m"], "-m: "),
    ]:
        outcome = command(*refused)
        assert outcome.code != 0 and cause in outcome.err, (refused, outcome.err)
        assert len(outcome.err.splitlines()) == 1, outcome.err
        assert contents(finished) == before, refused


def test_an_edited_problem_file_is_pointed_out(command, finished, roof, record):
    roof.write_text(roof.read_text().replace("threshold: 5", "threshold: 4"))
    outcome = command("resume=my run")
    assert outcome.code == 0 and "roof.yaml has changed" in outcome.err
    assert record(finished)["threshold"] == 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, text, cause",
    [
        ("config.json", '{"format_ver', "damaged"),
        ("config.json", '{"format_version": 1, "started_in": ".", "config": {}}', "damaged"),
        ("config.json", '{"format_version": 9}', "format version 9"),
        ("run.json", "", "damaged"),
    ],
)
def test_a_damaged_folder_is_refused(command, finished, name, text, cause):
    (finished / name).write_text(text)
    outcome = command("resume=my run")
    assert outcome.code != 0 and name in outcome.err and cause in outcome.err


@pytest.mark.parametrize("version, calls", [(1, 500), (2, 2000), (3, 2000)])
def test_a_config_of_each_format_still_runs(command, record, version, calls):
    Path("run").mkdir()
    shutil.copy(ROOT / "tests" / "fixtures" / f"config_v{version}.json", "run/config.json")
    assert command("resume=run").code == 0
    found = record("run")
    assert (found["seed"], found["calls"], found["threshold"]) == (3, calls, 0)


def test_a_run_that_reuses_another_goes_on_without_it(command, arguments, finished, roof, record):
    again = [*arguments, "problem.threshold=4.5", "reuse=my run", "hydra.run.dir=next"]
    (roof.parent / "calls.txt").unlink()
    (roof.parent / "stop.txt").write_text("SIGTERM")
    assert command(*again).code == 143
    unbroken = ebm_torch.estimate(
        replace(load_problem(roof), threshold=4.5), BUDGET, reuse=finished
    )
    shutil.rmtree(finished)
    outcome = command("resume=next")
    assert outcome.code == 0, outcome.err
    assert record("next")["probability"] == unbroken.probability
