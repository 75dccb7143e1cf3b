"""A real Dask cluster, on loopback."""

import logging
import os
import signal
import time
from multiprocessing import forkserver

import pytest
import torch
from scipy import stats

from ebm_torch import ModelFailure, ModelUnavailable, Problem, estimate, read_calls, signals
from ebm_torch.evaluation import calls
from ebm_torch.evaluation.evaluator import Evaluator

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

U = torch.tensor([[0.0], [4.0], [1.0], [2.0]], dtype=torch.float64)


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    # Workers then import torch once between them, and a dead one is replaced at once.
    forkserver.set_forkserver_preload(["distributed", "ebm_torch.evaluation.evaluator"])
    forkserver.ensure_running()
    settings = {
        "distributed.scheduler.allowed-failures": 0,
        "distributed.worker.multiprocessing-method": "forkserver",
        "temporary-directory": str(tmp_path_factory.mktemp("dask")),
    }
    with (
        dask.config.set(settings),
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client
        client.wait_for_workers(2, timeout=60)  # Dask cannot close a worker that is restarting


@pytest.mark.slow
def test_a_client_or_its_executor_gives_the_result_of_one_process(client):
    problem = Problem([stats.norm()] * 2, lambda x: x.sum(1), 3.0, batch_size=20)
    alone = estimate(problem, 2000)
    assert estimate(problem, 2000, executor=client) == alone
    assert estimate(problem, 2000, executor=client.get_executor()) == alone


def test_a_model_may_start_processes_on_daemon_workers(client, pooled):
    assert Evaluator(pooled, 100, executor=client)(U).score.tolist() == [0, 16, 1, 4]


def test_calls_run_on_the_cluster(client):
    problem = Problem([stats.norm()], lambda x: os.getpid(), 3.0, vectorized=False)
    pids = set(Evaluator(problem, 100, executor=client)(U).score.tolist())
    assert pids <= set(client.run(os.getpid).values())


def test_an_exception_names_its_input(client):
    problem = Problem([stats.norm()], lambda x: 1 / (4 - x.item()), 3.0)
    with pytest.raises(ModelFailure, match=r"x0=4\.0: ZeroDivisionError"):
        Evaluator(problem, 100, executor=client)(U)


def test_only_the_call_that_kills_a_worker_has_failed(client):
    problem = Problem([stats.norm()], lambda x: os._exit(1) if x > 3 else x, 3.0)
    evaluator = Evaluator(problem, 100, executor=client, on_failure="event")
    assert evaluator(U).score.tolist() == [0, torch.inf, 1, 2]
    assert evaluator.first_failure == "the Dask worker died"


def test_a_worker_that_is_terminated_again_and_again_is_an_outage(client, monkeypatch):
    monkeypatch.setattr(signals, "SECONDS_FOR_SIGNAL_TO_ARRIVE", 0)
    monkeypatch.setattr(calls, "OUTAGE_RETRIES", 1)
    problem = Problem([stats.norm()], lambda x: os.kill(os.getpid(), 15) or time.sleep(30), 3.0)
    evaluator = Evaluator(problem, 100, executor=client, on_failure="event")
    with pytest.raises(ModelUnavailable, match="Signal 15 comes from outside"):
        evaluator(U[:1])
    assert evaluator.failed_calls == 0


@pytest.mark.slow
@pytest.mark.parametrize("stop", [ModelUnavailable, KeyboardInterrupt])
def test_a_call_that_finishes_after_the_run_was_stopped_is_kept(client, tmp_path, stop):
    begun, parent = tmp_path / "begun", os.getpid()

    def model(x):
        if x == 0:
            begun.touch()
            time.sleep(1)
            return x
        while not begun.exists():
            time.sleep(0.01)
        if stop is KeyboardInterrupt:
            os.kill(parent, signal.SIGINT)
        raise ModelUnavailable("no licence")

    client.wait_for_workers(2)
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    problem, folder = Problem([stats.norm()], model, 3.0), tmp_path / "run"
    try:
        with pytest.raises(stop), Evaluator(problem, 100, executor=client, run_dir=folder) as run:
            run(U[:2])
    finally:
        signal.signal(signal.SIGINT, usual)
    assert read_calls(folder).quantity.tolist() == [0]
