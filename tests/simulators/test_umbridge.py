"""A real UM-Bridge server, on loopback."""

import json
import math
import multiprocessing
import os
import socket
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Default, ModelFailure, ModelUnavailable, Problem, UMBridgeModel, estimate
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.model.outputs import ModelOutputError
from ebm_torch.simulators import external

umbridge = pytest.importorskip("umbridge")

INPUTS = [stats.norm()] * 3
NAN, INFINITE, RAISES, CRASHES = 11.0, 12.0, 13.0, 14.0


class Beam(umbridge.Model):
    def get_input_sizes(self, config):
        return [1, 2]

    def get_output_sizes(self, config):
        return [1, 2] if config.get("margins") else [1]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        (a,), (b, c) = parameters
        if config.get("margins"):
            return [[a], [c, b]]
        if a == RAISES:
            raise ArithmeticError("no convergence")
        if a == CRASHES:
            os._exit(1)
        return [[{NAN: math.nan, INFINITE: -math.inf}.get(a, config.get("scale", 1) * a + b - c)]]


class Sloped(Beam):
    """Its name says which request it supports. The Jacobian is that of Beam's margins."""

    blocks = ([[[1]], [[0, 0]]], [[[0], [0]], [[0, 1], [1, 0]]])

    def supports_gradient(self):
        return self.name == "Gradient"

    def supports_apply_jacobian(self):
        return self.name == "ApplyJacobian"

    def block(self, output, vector, parameters):
        if parameters[0] == [RAISES]:
            raise ArithmeticError("no adjoint")
        return np.array(self.blocks[output][vector])

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return (sens @ self.block(out_wrt, in_wrt, parameters)).tolist()

    def apply_jacobian(self, out_wrt, in_wrt, parameters, vec, config):
        return (self.block(out_wrt, in_wrt, parameters) @ vec).tolist()


def serve(listener):
    from aiohttp import web

    run_app = web.run_app  # serve_models has no option for the address, and would listen on all
    web.run_app = lambda app, port: run_app(app, sock=listener, print=None)
    umbridge.serve_models([Beam("forward"), Sloped("Gradient"), Sloped("ApplyJacobian")])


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


@pytest.fixture(autouse=True)
def short_pauses(monkeypatch):
    monkeypatch.setattr(external, "FIRST_PAUSE", 0.001)


class Flaky(BaseHTTPRequestHandler):
    """Answers with the sum of the inputs, once the server's list of mishaps is used up."""

    def do_GET(self):
        self.answer(200, json.dumps({"protocolVersion": 1.0, "models": ["forward"]}))

    def do_POST(self):
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.server.is_cut_off:
            self.answer(500, "")
        elif self.path != "/Evaluate":
            self.answer(200, json.dumps({"support": {"Evaluate": True}, "inputSizes": [3]}))
        elif not self.server.mishaps:
            self.answer(200, json.dumps({"output": [[sum(request["input"][0])]]}))
        elif (mishap := self.server.mishaps.pop()) == "hang":
            time.sleep(1)
        elif mishap != "drop":
            self.answer(*mishap)

    def answer(self, status, text, exception=None):
        self.send_response(status)
        if exception:
            self.send_header("EXCEPTION_WHAT", exception)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *args):
        pass


@pytest.fixture
def flaky(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Flaky) as server:
        server.url = f"http://127.0.0.1:{server.server_port}"
        server.mishaps, server.is_cut_off = [], False
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def points(*first_inputs):
    return torch.tensor([[a, 0.5, 0.25] for a in first_inputs], dtype=torch.float64)


def test_a_served_model_gives_the_result_of_the_same_function(url):
    served = Problem(INPUTS, UMBridgeModel(url + "/", config={"scale": 2}), 3.0)
    local = Problem(INPUTS, lambda x: 2 * x[:, 0] + x[:, 1] - x[:, 2], 3.0)
    direct = Default(emulator=None)
    assert estimate(served, 100, method=direct, workers=2) == estimate(local, 100, method=direct)


def test_a_served_model_may_give_the_margins_of_a_system(url):
    def run(quantity):
        return estimate(Problem(INPUTS, quantity, 0.5, system=2), 50, method="monte_carlo")

    assert run(UMBridgeModel(url, config={"margins": True})) == run(lambda x: x[:, [0, 2, 1]])


@pytest.mark.parametrize(("name", "backend"), [("Gradient", "torch"), ("ApplyJacobian", "numpy")])
def test_a_server_gives_gradients_by_either_request(url, name, backend):
    model = UMBridgeModel(url, name, {"margins": True})
    problem = Problem(INPUTS, model, 1, backend=backend, system="any", gradient=True)
    with pytest.warns(UserWarning, match="gradient of quantity failed"):
        calls, gradients = Evaluator(problem, 30).with_gradients(points(0.0, RAISES), outputs=True)
    assert gradients.score.tolist() == [[0, 1, 0], [0, 0, 0]] and not calls.failed.any()
    assert gradients.outputs[0].tolist() == [[1, 0, 0], [0, 0, 1], [0, 1, 0]]


def test_a_server_without_gradients_is_refused_only_when_they_are_needed(url):
    evaluator = Evaluator(Problem(INPUTS, UMBridgeModel(url), 1, gradient=True), 30)
    assert evaluator(points(1.0)).score.tolist() == [1.25]
    with pytest.raises(ModelOutputError, match="neither Gradient nor ApplyJacobian"):
        evaluator.with_gradients(points(1.0))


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


@pytest.mark.parametrize(
    "mishap",
    [
        *((status, "<html>try later</html>") for status in (502, 503, 504, 429, 404, 200)),
        (400, '{"error": {"type": "ModelNotFound", "message": "not yet"}}'),
        (500, "", "POST Evaluate failed with error type 'Read'"),
        (500, "", "GET Info failed with error type 'Connection'"),
        (500, "", "Model server returned error of type ModelNotFound, message: not yet"),
        "drop",
    ],
    ids=str,
)
def test_an_outage_is_waited_out_or_stops_the_run(flaky, mishap):
    problem = Problem(INPUTS, UMBridgeModel(flaky.url, retries=2), 3.0)
    evaluator = Evaluator(problem, 100, on_failure="event")
    flaky.mishaps = [mishap] * 2
    assert evaluator(points(1)).score.tolist() == [1.75]
    flaky.mishaps = [mishap] * 100
    with pytest.raises(ModelUnavailable, match="lost the UM-Bridge server"):
        evaluator(points(2))
    assert evaluator.failed_calls == 0


def test_a_balancer_that_answers_nothing_any_more_is_an_outage(flaky):
    evaluator = Evaluator(Problem(INPUTS, UMBridgeModel(flaky.url), 3.0), 100, on_failure="event")
    evaluator(points(1))
    flaky.is_cut_off = True
    with pytest.raises(ModelUnavailable, match="lost the UM-Bridge server"):
        evaluator(points(2))
    assert evaluator.failed_calls == 0


def test_an_exception_in_a_cpp_model_is_a_failed_call(flaky):
    flaky.mishaps = [(500, "", "singular matrix")]
    with pytest.raises(ModelFailure, match="500 singular matrix"):
        Evaluator(Problem(INPUTS, UMBridgeModel(flaky.url), 3.0), 100)(points(1))


NULL = (200, '{"output": [[null]]}')
BALANCED_NULL = (500, "", "[json.exception.type_error.302] type must be number, but is null")


@pytest.mark.parametrize("answer", [NULL, BALANCED_NULL])
@pytest.mark.parametrize("policy", ["event", "safe"])
def test_null_is_a_failed_call_of_which_the_result_warns(flaky, answer, policy):
    flaky.mishaps = [(400, '{"error": {"type": "Other", "message": "diverged"}}'), answer]
    problem = Problem(INPUTS, UMBridgeModel(flaky.url), 1.0)
    result = estimate(problem, 30, method="monte_carlo", on_failure=policy)
    (warning,) = (one for one in result.warnings if one.code == "failed_or_infinite")
    assert "null_means" in warning and result.failed_calls == 2 and not result.reliable


def test_a_resumed_run_still_knows_of_a_null_after_another_failure(flaky, tmp_path):
    flaky.mishaps = [NULL, (400, '{"error": {"type": "Other", "message": "diverged"}}')]
    problem = Problem(INPUTS, UMBridgeModel(flaky.url), 1.0)
    for resume in (False, True):
        with Evaluator(problem, 30, on_failure="safe", run_dir=tmp_path, resume=resume) as run:
            assert run(points(0.0, 1.0, 2.0)).failed.tolist() == [True, True, False]
        assert "null_means" in run.first_failure


@pytest.mark.parametrize(
    ("answer", "meaning", "score", "failed"),
    [
        (NULL, "inf", math.inf, 0),
        (NULL, -math.inf, -math.inf, 0),
        (NULL, "nan", -math.inf, 1),
        (BALANCED_NULL, "nan", -math.inf, 1),
        ((500, "", """Not parsed. Response body: '{"output": [[inf]] }'"""), None, math.inf, 0),
    ],
)
def test_a_value_that_json_lacks_is_read_as_meant(flaky, answer, meaning, score, failed):
    flaky.mishaps = [answer]
    model = UMBridgeModel(flaky.url, null_means=meaning)
    evaluator = Evaluator(Problem(INPUTS, model, 3.0), 100, on_failure="safe")
    assert evaluator(points(1)).score.tolist() == [score] and evaluator.failed_calls == failed


def test_null_cannot_mean_a_number():
    with pytest.raises(ValueError, match="null_means must be"):
        UMBridgeModel("http://127.0.0.1", null_means=0)


def test_a_request_that_passes_its_time_limit_is_an_outage(flaky):
    flaky.mishaps = ["hang"]
    with pytest.raises(ModelUnavailable, match="timed out"):
        UMBridgeModel(flaky.url, timeout=0.3, retries=0)(points(1))


def test_the_pauses_double_up_to_a_limit(flaky, monkeypatch):
    pauses = []
    monkeypatch.setattr(external, "FIRST_PAUSE", 10)
    monkeypatch.setattr(time, "sleep", pauses.append)
    flaky.mishaps = [(503, "")] * 5
    assert UMBridgeModel(flaky.url)(points(1)).tolist() == [[1.75]]
    assert pauses == [10, 20, 40, 60, 60]
