import json
import sys
from dataclasses import dataclass

import pytest

from ebm_torch.cli import main

MODEL = """\
import os
import signal
from pathlib import Path

HERE = Path(__file__).parent


def total(x):
    return x[:, 0] + x[:, 1]


def nan_above_3(x):
    return x[:, 0].where(x[:, 0] <= 3, float("nan"))


def logged(x):
    '''Logs its calls, and acts once on the order in stop.txt when it has made 600.'''
    log, order = HERE / "calls.txt", HERE / "stop.txt"
    if order.exists() and log.exists() and log.stat().st_size >= 600:
        name = order.read_text()
        order.unlink()
        if name == "error":
            raise ArithmeticError("the solver diverged")
        os.kill(os.getpid(), getattr(signal, name))
    with log.open("a") as file:
        file.write("." * len(x))
    return total(x)
"""
PROBLEM = """\
inputs:
  wind: {distribution: normal, mean: 0, std: 1}
  snow: {distribution: normal, mean: 0, std: 1}
quantity: model.py:total
threshold: 5
"""


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command line in this process, in an empty folder."""
    (tmp_path / "start").mkdir()
    monkeypatch.chdir(tmp_path / "start")
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def run(*arguments):
        code = 0
        try:
            main(arguments)
        except SystemExit as exit:
            code = exit.code
        return Outcome(code, *capsys.readouterr())

    return run


@pytest.fixture
def no_run_figure(monkeypatch):
    """Drawing takes longer than a small run does."""
    monkeypatch.setattr("ebm_torch.cli.job.plot_run", lambda result, path: None)


@pytest.fixture
def roof(tmp_path):
    """The file of a user's problem, wind + snow >= 5, in a folder with an awkward name."""
    folder = tmp_path / "my roof (v2, Müller's)"
    folder.mkdir()
    (folder / "model.py").write_text(MODEL)
    (folder / "roof.yaml").write_text(PROBLEM)
    return folder / "roof.yaml"


@pytest.fixture
def record():
    """Reads the result.json of a folder, as strict JSON."""

    def read(folder):
        with open(f"{folder}/result.json", encoding="utf-8") as file:
            return json.load(file, parse_constant=pytest.fail)

    return read
