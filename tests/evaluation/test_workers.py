"""`workers=N`, and the standard library's executors."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Default, ModelFailure, ModelUnavailable, Problem, estimate
from ebm_torch.evaluation import workers
from ebm_torch.evaluation.evaluator import Evaluator

U = torch.linspace(-1, 1, 32, dtype=torch.float64)[:, None]


def problem_of(quantity, **options):
    return Problem([stats.norm()], quantity, 3.0, **options)


def process_pool():
    return ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("fork"))


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = set(multiprocessing.active_children())
    yield
    assert set(multiprocessing.active_children()) <= before


@pytest.mark.slow
@pytest.mark.parametrize("on_failure", ["raise", "safe"])
def test_the_result_is_identical_however_the_calls_are_shared_out(on_failure):
    def quantity(x):
        # Like a matrix product's, this rounding depends on how many points come together.
        value = x.sum(1) + 1e-9 * len(x)
        return value if on_failure == "raise" else value.masked_fill(x[:, 0] > 3, torch.nan)

    problem = Problem([stats.norm()] * 2, quantity, 4, log_likelihood=lambda x: -(x[:, 1] ** 2))

    def run(**options):
        return estimate(
            problem, 300, 3, method=Default(emulator=None), on_failure=on_failure, **options
        )

    alone = run()
    with ThreadPoolExecutor(3) as threads, process_pool() as processes:
        for result in (
            run(workers=2),
            run(workers=5),
            run(executor=threads),
            run(executor=processes),
        ):
            assert result == alone
            assert np.array_equal(result.failure_samples.quantity, alone.failure_samples.quantity)
        assert threads.submit(int, "1").result() == 1  # the user's executor is still running


def test_workers_run_at_the_same_time_and_are_reused():
    together = multiprocessing.get_context("fork").Barrier(4)

    def quantity(x):
        together.wait(timeout=20)
        return os.getpid()

    with Evaluator(problem_of(quantity, vectorized=False), 100, workers=4) as evaluator:
        pids = {*evaluator(U[:4]).score.tolist(), *evaluator(U[:4]).score.tolist()}
    assert len(pids) == 4 and os.getpid() not in pids


@pytest.mark.slow
def test_workers_that_cannot_be_forked_receive_a_lambda_that_starts_processes(monkeypatch, pooled):
    def as_on_windows(size):
        if size >= 2**28:
            raise ValueError(f"size not valid: {size} bytes")
        return stack_size(size)

    stack_size, square, slope = threading.stack_size, pooled.quantity, 3
    monkeypatch.setattr(threading, "stack_size", as_on_windows)
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    problem = problem_of(lambda x: slope * np.array(square(x)), batch_size=32)
    with Evaluator(problem, 100, workers=2) as evaluator:
        assert torch.allclose(evaluator(U).score, 3 * U[:, 0] ** 2)


def test_a_model_may_start_processes_of_its_own(pooled):
    with Evaluator(pooled, 100, workers=2) as evaluator:
        assert evaluator(U).score.tolist() == [value**2 for value in U[:, 0].tolist()]


def test_a_function_that_the_models_pool_cannot_receive_blames_no_input():
    def helper(value):
        return value

    def quantity(x):
        with multiprocessing.Pool(1) as pool:
            return pool.map(helper, x.tolist())

    helper.__qualname__ = "helper"  # as a script's function is in a fresh interpreter
    with pytest.raises(ModelUnavailable, match="in a module that"):
        Evaluator(problem_of(quantity), 100, on_failure="safe")(U)


def test_a_model_that_cannot_be_pickled_is_explained(monkeypatch):
    lock = threading.Lock()
    problem = problem_of(lambda x: x + lock.locked())
    with process_pool() as pool, pytest.raises(ModelUnavailable, match="cannot be sent"):
        Evaluator(problem, 100, executor=pool, on_failure="safe")(U)
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    with pytest.raises(ModelUnavailable, match="cannot be sent"):
        Evaluator(problem, 100, workers=2)(U)


def test_workers_do_not_hang_after_this_process_has_used_several_threads():
    def quantity(x):
        signal.alarm(0 if os.getpid() == parent else 20)
        return x + torch.ones(200_000).exp().mean().round()

    parent, threads = os.getpid(), torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected = quantity(U[:2])[:, 0]
        with Evaluator(problem_of(quantity), 100, workers=2) as evaluator:
            assert torch.equal(evaluator(U[:2]).score, expected)
    finally:
        torch.set_num_threads(threads)


def test_workers_do_not_share_a_stream_of_random_numbers():
    problem = problem_of(lambda x: torch.rand((), dtype=torch.float64), vectorized=False)
    with Evaluator(problem, 100, workers=4) as evaluator:
        assert len(evaluator(U).score.unique()) == len(U)


def test_a_workers_traceback_comes_with_the_failure():
    def fragile_solver(x):
        raise KeyError(threading.Lock())  # an exception that cannot be pickled

    with (
        pytest.raises(ModelFailure) as caught,
        Evaluator(problem_of(fragile_solver), 100, workers=2) as run,
    ):
        run(U)
    assert "in fragile_solver" in str(caught.value.__cause__)


def test_an_answer_that_comes_after_an_interruption_is_not_taken_for_the_next():
    def interrupt_once(calls):
        if calls == 1:
            raise KeyboardInterrupt

    problem = problem_of(lambda x: time.sleep(0.01) or x, vectorized=False)
    with Evaluator(problem, 100, workers=3, progress=interrupt_once) as evaluator:
        with pytest.raises(KeyboardInterrupt):
            evaluator(U + 10)
        assert torch.equal(evaluator(U).score, U[:, 0])


def test_a_broken_process_pool_stops_the_run_and_blames_no_input():
    problem = problem_of(lambda x: os._exit(1) if x.max() > 0.9 else x)
    with (
        process_pool() as pool,
        Evaluator(problem, 100, executor=pool, on_failure="safe") as evaluator,
        pytest.raises(ModelUnavailable, match="workers=N and Dask"),
    ):
        evaluator(U)
    assert evaluator.failed_calls == 0


def test_ctrl_c_while_a_worker_starts_leaves_no_process(monkeypatch):
    start, started = multiprocessing.process.BaseProcess.start, threading.Event()

    def interrupted_start(process):
        time.sleep(0.05)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        time.sleep(0.05)
        start(process)
        started.set()

    monkeypatch.setattr(multiprocessing.process.BaseProcess, "start", interrupted_start)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt), Evaluator(problem_of(abs), 100, workers=2) as run:
            run(U)
    finally:
        signal.signal(signal.SIGINT, usual)
    assert started.wait(10)  # and then the fixture looks for the process
