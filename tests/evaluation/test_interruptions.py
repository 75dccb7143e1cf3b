"""Real signals to real processes, and a disk that fills up.

The runs are forked from the test process, which saves each of them the import of torch.
"""

import errno
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import ebm_torch
from ebm_torch import Command, Default, Problem, Result, estimate, read_calls
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.run_folder.journal import JournalWriter
from ebm_torch.evaluation.run_folder.manifest import Manifest

if sys.platform != "linux":
    pytest.skip("needs fork and /proc", allow_module_level=True)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

BUDGET = 300
FORK = multiprocessing.get_context("fork")
SIGNALS = [signal.SIGINT, signal.SIGTERM, signal.SIGKILL]


def logged_model(x):
    """Logs each call with one byte. It is steered by the environment, so as not to seem edited."""
    with open(os.environ["CALL_LOG"], "ab", buffering=0) as log:
        log.write(b".")
        if log.tell() == int(os.environ.get("PAUSE_AT_CALL", 0)):
            pause()
    return np.nan if x[0] > 3 else x.sum()


def pause(*_, **__):
    Path(os.environ["CALL_LOG"]).with_name("paused").touch()
    for _ in range(6000):
        time.sleep(0.01)


PROBLEM = Problem([stats.norm()] * 2, logged_model, 4.0, backend="numpy", vectorized=False)


def run(folder, **options):
    # Under a policy that counts failures, an interruption mistaken for one would change the result.
    options |= {"method": Default(emulator=None), "on_failure": "event", "run_dir": folder}
    return estimate(PROBLEM, BUDGET, **options)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CALL_LOG", str(tmp_path_factory.mktemp("unbroken") / "log"))
        return run(None)


@pytest.fixture
def log(tmp_path, monkeypatch, unbroken):
    monkeypatch.setenv("CALL_LOG", str(tmp_path / "log"))
    (tmp_path / "log").touch()
    return tmp_path / "log"


@pytest.fixture
def start():
    """Runs a function in a process with a session of its own, of which nothing is left after."""
    started = []

    def in_own_session(target):
        os.setsid()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        target()

    def start(target):
        process = FORK.Process(target=in_own_session, args=(target,))
        process.start()
        started.append(process)
        return process

    yield start
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.join()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


def alive_in_session(session):
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if os.getsid(int(stat.parent.name)) == session and ") Z " not in stat.read_text():
                return True
    return False


def interrupt(process, number, tmp_path, send=os.killpg):
    wait_until((tmp_path / "paused").exists)
    (tmp_path / "paused").unlink()
    send(process.pid, number)
    wait_until(lambda: process.exitcode is not None)
    # multiprocessing turns a KeyboardInterrupt into status 1.
    assert process.exitcode == {signal.SIGINT: 1, signal.SIGTERM: 143}.get(number, -number)


def pausing_at(call, folder, **options):
    def target():
        os.environ["PAUSE_AT_CALL"] = str(call)
        run(folder, **options)

    return target


def assert_resumes(folder, unbroken):
    result = run(folder, resume=True)
    assert result == unbroken == Result.load(folder / "result.npz")
    assert np.array_equal(result.failure_samples.x, unbroken.failure_samples.x)
    assert len(read_calls(folder)) == unbroken.calls


@pytest.mark.parametrize("number", SIGNALS)
def test_a_run_interrupted_again_and_again_repeats_only_the_calls_in_flight(
    start, log, tmp_path, unbroken, number
):
    folder = tmp_path / "run"
    moments = [1, 60, unbroken.calls]  # the first call, in training, and the last of the estimate
    for repeats, call in enumerate(moments):
        process = start(pausing_at(call + repeats, folder, resume=repeats > 0))
        interrupt(process, number, tmp_path)
        assert len(read_calls(folder)) == call - 1
    assert_resumes(folder, unbroken)
    assert log.stat().st_size == unbroken.calls + len(moments)


@pytest.mark.slow
@pytest.mark.parametrize("send", [os.kill, os.killpg])
@pytest.mark.parametrize("number", SIGNALS)
def test_workers_end_with_the_run_and_no_interruption_counts_as_a_failure(
    start, log, tmp_path, unbroken, number, send
):
    process = start(pausing_at(100, tmp_path / "run", workers=3))
    interrupt(process, number, tmp_path, send)
    wait_until(lambda: not alive_in_session(process.pid))
    assert_resumes(tmp_path / "run", unbroken)
    assert 1 <= log.stat().st_size - unbroken.calls <= 3


def test_workers_that_outlive_a_killed_run_do_not_keep_its_folder_locked(
    start, log, tmp_path, unbroken
):
    def target():
        pausing_at(100, tmp_path / "run", executor=ProcessPoolExecutor(2, mp_context=FORK))()

    process = start(target)
    interrupt(process, signal.SIGKILL, tmp_path, os.kill)
    assert alive_in_session(process.pid)
    assert_resumes(tmp_path / "run", unbroken)


def pause_in_a_record():
    write = JournalWriter._write

    def write_half(self, data):
        if self.size > 5000:
            write(self, data[: len(data) // 2])
            pause()
        write(self, data)

    JournalWriter._write = write_half


def pause_in_an_optimiser_step():
    from torch.optim.optimizer import register_optimizer_step_pre_hook

    torch.Tensor.backward = pause
    register_optimizer_step_pre_hook(pause)


def pause_before_the_result_is_saved():
    Result.save = pause


def pause_after_the_result_is_saved():
    save = Manifest.save
    Manifest.save = lambda self, folder: pause() if self.finished else save(self, folder)


@pytest.mark.parametrize(
    ("arrange", "number", "repeats"),
    [
        (pause_in_a_record, signal.SIGKILL, 1),
        (pause_in_an_optimiser_step, signal.SIGINT, 0),
        (pause_in_an_optimiser_step, signal.SIGTERM, 0),
        (pause_before_the_result_is_saved, signal.SIGKILL, 0),
        (pause_after_the_result_is_saved, signal.SIGKILL, 0),
    ],
)
def test_an_interruption_outside_the_model(
    start, log, tmp_path, unbroken, arrange, number, repeats
):
    process = start(lambda: (arrange(), run(tmp_path / "run")))
    interrupt(process, number, tmp_path)
    assert_resumes(tmp_path / "run", unbroken)
    assert log.stat().st_size == unbroken.calls + repeats


def fill_the_disk_at(size, folder, message):
    """No file can grow beyond `size` bytes: the kernel writes what fits and then refuses."""

    def target():
        import resource

        sys.stdout = sys.stderr = open(os.devnull, "w")  # noqa: SIM115
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
        with pytest.raises(OSError, match=message) as caught:
            run(folder)
        assert caught.value.errno == errno.EFBIG

    return target


@pytest.mark.parametrize("size", [3001, 12_000])
def test_a_full_disk_stops_the_run_and_loses_one_call(start, log, tmp_path, unbroken, size):
    process = start(fill_the_disk_at(size, tmp_path / "run", "the run can resume"))
    process.join()
    assert process.exitcode == 0 and (tmp_path / "run" / "calls.bin").stat().st_size == size
    assert_resumes(tmp_path / "run", unbroken)
    assert log.stat().st_size == unbroken.calls + 1


def test_a_disk_that_is_full_from_the_start_costs_no_call(start, log, tmp_path, unbroken):
    process = start(fill_the_disk_at(20, tmp_path / "run", "has not begun"))
    process.join()
    assert process.exitcode == 0 and log.stat().st_size == 0
    assert run(tmp_path / "run") == unbroken


@pytest.mark.parametrize(
    ("number", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 1), (signal.SIGKILL, 2)]
)
def test_a_running_command_ends_with_the_run(start, tmp_path, number, workers):
    script = 'echo $$ > "$0/pid"; touch "$0/paused"; sleep 60'
    problem = Problem([stats.norm()], Command(["sh", "-c", script, tmp_path], scratch=tmp_path), 0)

    def target():
        with Evaluator(problem, 100, workers=workers) as evaluator:
            evaluator(torch.zeros(1, 1))

    interrupt(start(target), number, tmp_path, os.kill)
    wait_until(lambda: not alive_in_session(int((tmp_path / "pid").read_text())))
    wait_until(lambda: not any(tmp_path.glob("ebm_call_*")))


SCRIPT = """
import os, signal, sys
from scipy import stats
import ebm_torch

def model(x, options=frozenset({"fast", "stable", "quiet"})):
    print(end=".", flush=True)
    if "INTERRUPT" in os.environ and x[0] > 2:
        signal.raise_signal(signal.SIGTERM)
    return x.sum()

problem = ebm_torch.Problem([stats.norm()] * 2, model, 2.0, vectorized=False)
ebm_torch.estimate(problem, 300, method="monte_carlo", run_dir="run", resume=os.path.exists("run"))
"""


@pytest.mark.slow
def test_a_script_resumes_in_a_new_interpreter(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT)

    def python(**variables):
        variables["PYTHONPATH"] = str(Path(ebm_torch.__file__).parents[1])
        command, environment = [sys.executable, "study.py"], os.environ | variables
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)

    first, second = python(INTERRUPT="1"), python()
    assert (first.returncode, second.returncode, second.stderr) == (143, 0, b"")
    assert len(first.stdout + second.stdout) == 301
    same = Problem([stats.norm()] * 2, lambda x: x.sum(1), 2.0)
    assert Result.load(tmp_path / "run" / "result.npz") == estimate(same, 300, method="monte_carlo")
