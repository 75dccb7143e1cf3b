"""Signals from outside are no fault of the input, and a model's own exit is no signal."""

import os
import signal
import subprocess
import sys
from contextlib import nullcontext
from functools import partial

import cloudpickle
import pytest
import torch
from scipy import stats

from ebm_torch import ModelFailure, ModelUnavailable, Problem, read_calls, signals
from ebm_torch.evaluation.evaluator import Evaluator

if sys.platform != "linux":
    pytest.skip("needs POSIX signals and fork", allow_module_level=True)

U = torch.tensor([[0.0], [4.0], [1.0]], dtype=torch.float64)


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(signals, "SECONDS_FOR_SIGNAL_TO_ARRIVE", 0)


def disturbed(disturb, tickets=None):
    """The identity. Above 3 it calls `disturb` first, once for each file in `tickets` or always."""

    def model(x):
        if x > 3 and (tickets is None or any(not file.unlink() for file in tickets.glob("*.1"))):
            disturb()
        return x

    return Problem([stats.norm()], model, 3.0)


def signal_a_child(number):
    subprocess.run(["sh", "-c", f"kill -{number:d} $$"], check=True)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR2, signal.SIGKILL])
@pytest.mark.parametrize(("send", "workers"), [(signal.raise_signal, 2), (signal_a_child, 1)])
@pytest.mark.parametrize("policy", ["raise", "event"])
def test_a_call_that_a_signal_cuts_short_is_repeated(tmp_path, number, send, workers, policy):
    (tmp_path / "ticket.1").touch()
    problem = disturbed(partial(send, number), tmp_path)
    with Evaluator(problem, 100, workers=workers, on_failure=policy) as evaluator:
        assert torch.equal(evaluator(U).score, U[:, 0])
    assert (evaluator.calls, evaluator.failed_calls) == (3, 0) and not any(tmp_path.iterdir())


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2])
def test_signals_that_keep_coming_stop_the_run_resumably(tmp_path, monkeypatch, number):
    monkeypatch.setenv("SIGNAL", str(int(number)))
    problem = disturbed(lambda: signal.raise_signal(int(os.environ["SIGNAL"])))
    run = partial(Evaluator, problem, 100, workers=2, on_failure="event", run_dir=tmp_path)
    with pytest.raises(ModelUnavailable, match="comes from outside"), run() as evaluator:
        evaluator(U)
    assert read_calls(tmp_path).quantity.tolist() == [0, 1]
    monkeypatch.setenv("SIGNAL", str(int(signal.SIGWINCH)))  # which does nothing
    with run(resume=True) as evaluator:
        assert torch.equal(evaluator(U).score, U[:, 0])


@pytest.mark.parametrize(("number", "fails"), [(signal.SIGUSR2, False), (signal.SIGALRM, True)])
def test_an_exception_from_a_handler_is_a_failure_only_for_a_time_limit(number, fails):
    def handler(number, frame):
        raise TimeoutError

    evaluator = Evaluator(disturbed(partial(signal.raise_signal, number)), 100, on_failure="safe")
    usual = signal.signal(number, handler)
    try:
        with nullcontext() if fails else pytest.raises(TimeoutError):
            evaluator(U)
    finally:
        signal.signal(number, usual)
    assert evaluator.failed_calls == fails


def test_when_the_very_first_call_fails_the_set_up_is_blamed():
    problem = disturbed(lambda: 1 / 0)
    with pytest.raises(ModelFailure, match="likely cause is the model's set-up") as caught:
        Evaluator(problem, 100)(U[1:])
    assert "on_failure" not in str(caught.value)
    with pytest.raises(ModelFailure, match="set on_failure"):
        Evaluator(problem, 100)(U)


@pytest.mark.slow
def test_inside_a_submitit_job(tmp_path):
    submitit = pytest.importorskip("submitit")

    def job():
        def failures(disturb, tickets=None, **options):
            problem = disturbed(disturb, tickets)
            with Evaluator(problem, 100, on_failure="event", **options) as evaluator:
                evaluator(U)
            return evaluator.failed_calls

        counts = [failures(partial(sys.exit, code), workers=n) for code in (1, -1) for n in (1, 2)]
        for number in (signal.SIGTERM, signal.SIGUSR2):
            (tmp_path / "ticket.1").touch()
            counts.append(failures(partial(signal.raise_signal, number), tmp_path, workers=2))
        (tmp_path / "ticket.1").touch()  # the job outlives SIGTERM, but the model's program has not
        counts.append(failures(lambda: signal.raise_signal(signal.SIGTERM) or float(""), tmp_path))
        return counts

    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    try:
        submitted = submitit.LocalExecutor(tmp_path / "jobs").submit(job)
    finally:
        cloudpickle.unregister_pickle_by_value(sys.modules[__name__])
    assert submitted.result() == [1, 1, 1, 1, 0, 0, 0]
