import ast
import inspect
import json
import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from scipy import stats
from torch import nn

import ebm_torch
from ebm_torch import BiasPotential, Paper, Problem, Result, estimate

PROBLEM = Problem([stats.norm(), stats.norm()], lambda x: x.sum(1), 4.0)
TRUTH = stats.norm.sf(8**0.5)
METHODS = ["default", Paper(chains=50, samples=2, thinning=1, burn_in=2), "subset"]
NEVER_CALLED = Problem([stats.norm()], lambda x: pytest.fail("the model was called"), 3.0)


class Quadratic(BiasPotential):
    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(2))  # float32, as a user would write it

    def forward(self, x):
        return self.weights[0] * x + self.weights[1] * x**2


class Wrapped(BiasPotential):
    def __init__(self, *layers):
        super().__init__()
        self.layers = nn.Sequential(*layers)

    def forward(self, x):
        return self.layers(x[:, None])


@pytest.mark.parametrize("method", METHODS, ids=["default", "paper", "subset"])
def test_the_seed_alone_decides_the_result(method):
    first = estimate(PROBLEM, 2000, 5, method=method)
    with torch.random.fork_rng(), torch.inference_mode():
        torch.manual_seed(1234)
        assert estimate(PROBLEM, 2e3, 5, method=method) == first
    assert estimate(PROBLEM, 2000, 6, method=method).probability != first.probability


def test_a_users_potential_needs_only_forward_and_is_left_untrained():
    potential = Quadratic()
    result = estimate(PROBLEM, 4000, potential=potential)
    assert result.probability == pytest.approx(TRUTH, rel=5 * result.cov)
    assert result.cov < 0.05
    assert result.potential.weights.abs().sum() > 0
    assert result.potential.weights.dtype == torch.float64
    assert not potential.weights.any()


def test_a_users_optimiser_and_p_ref_are_used():
    made = []

    def adam(parameters):
        made.append(torch.optim.Adam(parameters, lr=0.1))
        return made[-1]

    result = estimate(PROBLEM, 4000, optimizer=adam, p_ref=torch.distributions.Normal(4.0, 1.5))
    assert result.probability == pytest.approx(TRUTH, rel=5 * result.cov)
    assert result.cov < 0.05
    assert len(made) == 1
    assert made[0].state
    expected = stats.norm(4, 1.5).pdf(result.trace.grid)
    assert result.trace.reference_density == pytest.approx(expected, rel=1e-5)


def test_it_runs_in_another_thread():
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(estimate, PROBLEM, 2000).result() == estimate(PROBLEM, 2000)


def test_ctrl_c_is_a_keyboard_interrupt_and_the_handlers_come_back():
    class Interrupt(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            raise KeyboardInterrupt

    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    with pytest.raises(KeyboardInterrupt):
        estimate(PROBLEM, 2000, callbacks=Interrupt())
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == handlers


def test_sigterm_reaches_the_callers_handler_in_the_middle_of_a_round():
    class Signals(Quadratic):
        def loss(self, *arguments):
            signal.raise_signal(signal.SIGTERM)
            pytest.fail("Lightning deferred the signal")

    previous = signal.signal(signal.SIGTERM, lambda *_: sys.exit(77))
    try:
        with pytest.raises(SystemExit, match="77"):
            estimate(PROBLEM, 2000, potential=Signals())
    finally:
        signal.signal(signal.SIGTERM, previous)


def test_a_stop_iteration_is_not_taken_for_the_end_of_training():
    class Stops(Quadratic):
        def loss(self, *arguments):
            raise StopIteration

    with pytest.raises(RuntimeError, match="StopIteration"):
        estimate(PROBLEM, 2000, potential=Stops())


def test_progress_is_a_few_plain_lines_in_a_log(capsys):
    result = estimate(PROBLEM, 2000, progress=True)
    output = capsys.readouterr()
    lines = output.err.split("\n")[:-1]
    assert output.out == "" and "\r" not in output.err and 2 <= len(lines) <= 7
    assert lines[-1].startswith(f"model calls: {result.calls}/2000 after 0:")


def test_a_terminal_gets_a_bar(capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    estimate(PROBLEM, 200, method="monte_carlo", progress=True)
    assert "\rmodel calls: 100%" in capsys.readouterr().err


@pytest.mark.parametrize("run_dir", ["~/run", "run"])
def test_a_run_folder_gets_the_result_though_the_directory_changes(run_dir, tmp_path, monkeypatch):
    class Wanders(pl.Callback):
        def on_train_start(self, trainer, module):
            os.chdir(tmp_path / "elsewhere")

    (tmp_path / "elsewhere").mkdir()
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    result = estimate(PROBLEM, 2000, run_dir=run_dir, callbacks=[Wanders()])
    assert Result.load(tmp_path / "run" / "result.npz") == result


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"problem": ebm_torch.problems.four_branch}, "call it to get one"),
        ({"budget": 2000.5}, "budget"),
        ({"budget": "2000"}, "budget"),
        ({"seed": -1}, "seed"),
        ({"seed": None}, "seed"),
        ({"method": "sorm"}, "method must be one of"),
        ({"method": Paper}, "method must be one of"),
        ({"method": "subset", "potential": "rbf"}, "no use for potential"),
        ({"potential": Quadratic}, "potential"),
        ({"potential": Wrapped(nn.Linear(1, 1))}, r"must map \(n,\) to \(n,\)"),
        ({"potential": Wrapped(nn.Flatten(0))}, "trainable parameter"),
        ({"potential": Wrapped(nn.Linear(1, 1), nn.Dropout(), nn.Flatten(0))}, "Dropout"),
        ({"optimizer": "adam"}, "optimizer must be a function"),
        ({"optimizer": list}, "must give a torch optimiser"),
        ({"optimizer": partial(torch.optim.LBFGS)}, "LBFGS"),
        ({"callbacks": [print]}, "Callbacks"),
        ({"logger": True}, "CSVLogger"),
        ({"target_cov": 0}, "target_cov"),
        ({"accelerator": "mps"}, "accelerator"),
        ({"devices": 2}, "one device"),
        ({"devices": [0, 1]}, "one device"),
    ],
)
def test_a_bad_argument_is_named_before_any_call(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimate(**{"problem": NEVER_CALLED} | arguments)


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_a_missing_gpu_is_named():
    with pytest.raises(ValueError, match="CUDA"):
        estimate(NEVER_CALLED, accelerator="gpu")


def test_every_public_name_resolves_and_type_checkers_see_the_same_ones():
    assert all(getattr(ebm_torch, name) for name in ebm_torch.__all__)
    nodes = ast.walk(ast.parse(inspect.getsource(ebm_torch)))
    typed = {node.asname for node in nodes if isinstance(node, ast.alias) and node.asname}
    assert typed == set(ebm_torch.__all__)


FRESH_PROCESS = """
import json, logging, os, random, signal, sys, warnings
import numpy as np, torch
import ebm_torch

def loaded():
    return sorted({"pytorch_lightning", "torchmetrics", "matplotlib"} & set(sys.modules))

def state():
    return {
        "torch": torch.get_rng_state().tolist(),
        "numpy": repr(np.random.get_state()),
        "random": random.getstate(),
        "flags": [torch.get_default_dtype(), torch.is_grad_enabled(), torch.get_num_threads()],
        "deterministic": torch.are_deterministic_algorithms_enabled(),
        "environment": dict(os.environ),
        "signals": [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
        "filters": list(warnings.filters),
        "logging": [logging.root.level, list(logging.root.handlers)],
        "files": os.listdir(),
    }

problem, estimate = ebm_torch.problems.four_branch(), ebm_torch.estimate
report = {"loaded": loaded()}
before = state()
estimate(problem, 2000)
estimate(problem, 2000, method=ebm_torch.Paper(chains=20, samples=2), potential="mlp")
report["changed"] = [name for name, value in state().items() if value != before[name]]

from pytorch_lightning.loggers import CSVLogger
estimate(problem, 2000, logger=CSVLogger("logs", name="", version=""))
report["logged"] = os.path.exists("logs/metrics.csv")
print(json.dumps(report))
"""


@pytest.mark.slow
def test_a_call_leaves_no_trace_even_inside_a_slurm_task(tmp_path):
    slurm = {"SLURM_NTASKS": "4", "SLURM_PROCID": "2", "SLURM_JOB_NAME": "job", "WORLD_SIZE": "4"}
    finished = subprocess.run(
        [sys.executable, "-c", FRESH_PROCESS],
        cwd=tmp_path,
        env=os.environ | slurm | {"PL_GLOBAL_SEED": "7"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert finished.stderr == ""
    assert json.loads(finished.stdout) == {"loaded": [], "changed": [], "logged": True}
