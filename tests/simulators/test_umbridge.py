"""A real UM-Bridge server, on loopback."""

import math
import multiprocessing
import os
import socket
from contextlib import contextmanager

import pytest
import torch
from scipy import stats

from ebm_torch import ModelFailure, ModelUnavailable, Problem, UMBridgeModel, estimate
from ebm_torch.evaluation.evaluator import Evaluator

umbridge = pytest.importorskip("umbridge")

INPUTS = [stats.norm()] * 3
NAN, INFINITE, RAISES, CRASHES = 11.0, 12.0, 13.0, 14.0


class Beam(umbridge.Model):
    def get_input_sizes(self, config):
        return [1, 2]

    def get_output_sizes(self, config):
        return [1]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        (a,), (b, c) = parameters
        if a == RAISES:
            raise ArithmeticError("no convergence")
        if a == CRASHES:
            os._exit(1)
        return [[{NAN: math.nan, INFINITE: -math.inf}.get(a, config.get("scale", 1) * a + b - c)]]


def serve(listener):
    from aiohttp import web

    run_app = web.run_app  # serve_models has no option for the address, and would listen on all
    web.run_app = lambda app, port: run_app(app, sock=listener, print=None)
    umbridge.serve_models([Beam("forward")])


@contextmanager
def server():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        process = multiprocessing.get_context("fork").Process(target=serve, args=(listener,))
        process.start()
    try:
        yield url
    finally:
        process.kill()
        process.join()


@pytest.fixture(scope="module")
def url():
    with pytest.MonkeyPatch.context() as patch, server() as url:
        patch.setenv("no_proxy", "127.0.0.1")
        yield url


def points(*first_inputs):
    return torch.tensor([[a, 0.5, 0.25] for a in first_inputs], dtype=torch.float64)


def test_a_served_model_gives_the_result_of_the_same_function(url):
    served = Problem(INPUTS, UMBridgeModel(url + "/", config={"scale": 2}), 3.0)
    local = Problem(INPUTS, lambda x: 2 * x[:, 0] + x[:, 1] - x[:, 2], 3.0)
    assert estimate(served, 100, workers=2) == estimate(local, 100)


def test_nan_and_errors_are_failed_calls_and_infinity_is_a_value(url):
    problem = Problem(INPUTS, UMBridgeModel(url), 3.0)
    found = Evaluator(problem, 100, on_failure="event")(points(RAISES, NAN, INFINITE, 1))
    assert found.failed.tolist() == [True, True, False, False]
    assert found.score.tolist() == [math.inf, math.inf, -math.inf, 1.25]
    with pytest.raises(ModelFailure, match=r"x0=13\.0.*the server answered: 500"):
        Evaluator(problem, 100)(points(1, RAISES))


@pytest.mark.parametrize(
    ("name", "dim", "message"), [("backward", 3, "not supported"), ("forward", 2, "takes 3 inputs")]
)
def test_a_model_that_does_not_fit_stops_the_run(url, name, dim, message):
    problem = Problem(INPUTS[:dim], UMBridgeModel(url, name), 3.0)
    with pytest.raises(ModelUnavailable, match=message):
        Evaluator(problem, 100, on_failure="safe")(points(1)[:, :dim])


def test_a_server_that_dies_stops_the_run_and_blames_no_input(url):
    with server() as doomed:
        evaluator = Evaluator(Problem(INPUTS, UMBridgeModel(doomed), 3.0), 100, on_failure="safe")
        with pytest.raises(ModelUnavailable, match="lost the UM-Bridge server"):
            evaluator(points(1, CRASHES, 2))
    assert evaluator.failed_calls == 0


def test_a_server_that_is_not_up_is_named(url):
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        model = UMBridgeModel(f"http://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(ModelUnavailable, match="cannot connect to UMBridgeModel"):
            model(points(1))


def test_a_url_needs_its_scheme():
    with pytest.raises(ValueError, match="must start with http"):
        UMBridgeModel("127.0.0.1:4242")
