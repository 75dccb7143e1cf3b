"""Every kind of failed call under every policy."""

import errno
import math
import os
import pickle
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Command, ModelFailure, ModelUnavailable, Problem, estimate, signals
from ebm_torch.evaluation.evaluator import Evaluator

INPUTS = {"load": stats.norm()}
BAD = 4.0


def points(*bad_rows, count=40):
    u = torch.linspace(-1, 1, count, dtype=torch.float64)[:, None]
    u[list(bad_rows)] = BAD
    return u


def failing(fail, **options):
    """The identity, except that `fail` takes over when it is given a load above 3."""
    return Problem(INPUTS, lambda x: fail(x) if x.max() > 3 else x, 2.0, backend="numpy", **options)


def as_nan(x):
    return np.where(x > 3, np.nan, x)


def diverge(x):
    raise ArithmeticError("no convergence")


def hanging_command():
    script = 'if [ "$0" = 4.0 ]; then sleep 60; fi; echo "$0"'
    return Problem(INPUTS, Command(["sh", "-c", script, "{load}"], timeout=1), 2.0)


KINDS = {
    "nan": (lambda: failing(as_nan), {}, "the quantity is NaN"),
    "masked": (lambda: failing(lambda x: np.ma.masked_greater(x, 3)), {}, "the quantity is NaN"),
    "exception": (lambda: failing(diverge), {}, "ArithmeticError: no convergence"),
    "exception, one point": (lambda: failing(diverge, vectorized=False), {}, "no convergence"),
    "exception, batched": (lambda: failing(diverge, batch_size=16), {}, "no convergence"),
    "exception in a worker": (lambda: failing(diverge), {"workers": 2}, "no convergence"),
    "sys.exit": (lambda: failing(lambda x: sys.exit(0)), {}, "sys.exit(0)"),
    "crash": (lambda: failing(lambda x: os._exit(3)), {"workers": 2}, "exited with status 3"),
    "killed, batched": (
        lambda: failing(lambda x: signal.raise_signal(signal.SIGKILL), batch_size=16),
        {"workers": 2},
        "ended by signal 9",
    ),
    "time-out": (hanging_command, {"workers": 2}, "timed out after 1 s"),
}


@pytest.fixture(autouse=True)
def no_wait_for_signals(monkeypatch):
    monkeypatch.setattr(signals, "SECONDS_FOR_SIGNAL_TO_ARRIVE", 0)


@pytest.mark.parametrize(
    ("kind", "row"),
    [(kind, row) for kind in KINDS for row in (0, 39) if (kind, row) != ("time-out", 39)],
)
def test_by_default_the_run_stops_with_the_input_to_blame(kind, row):
    problem, options, cause = KINDS[kind]
    with pytest.raises(ModelFailure) as caught, Evaluator(problem(), 100, **options) as evaluator:
        evaluator(points(row))
    assert caught.value.inputs == [{"load": BAD}]
    assert "load=4.0" in str(caught.value) and cause in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize(("policy", "score"), [("event", math.inf), ("safe", -math.inf)])
@pytest.mark.parametrize("kind", KINDS)
def test_failed_points_are_counted_in_or_out_and_no_other_is_touched(kind, policy, score):
    problem, options, cause = KINDS[kind]
    u = points(0, 21)
    with Evaluator(problem(), 100, on_failure=policy, **options) as evaluator:
        found = evaluator(u)
    assert found.failed.nonzero().flatten().tolist() == [0, 21]
    assert torch.equal(found.score, u[:, 0].masked_fill(found.failed, score))
    assert not found.log_likelihood.any()
    assert (evaluator.calls, evaluator.failed_calls, evaluator.unweighted_calls) == (40, 2, 0)
    assert cause in evaluator.first_failure


@pytest.mark.parametrize(("policy", "exact"), [("event", 2.275e-2), ("safe", 2.140e-2)])
def test_the_probability_with_nan_beyond_three(policy, exact):
    result = estimate(failing(as_nan, batch_size=1000), 10_000, on_failure=policy)
    assert result.reliable
    assert result.cov < 0.012  # so that the two answers are more than 4 errors apart
    assert result.probability == pytest.approx(exact, rel=4 * result.cov + 3e-4)
    assert result.failed_calls > 100
    assert result.failed_probability == pytest.approx(
        stats.norm.sf(3), rel=4 / math.sqrt(result.failed_calls)
    )


def test_event_means_in_the_event_for_either_direction():
    found = Evaluator(failing(as_nan, event="<="), 100, on_failure="event")(points(3))
    assert found.score[3] == math.inf


def test_infinite_values_are_not_failures():
    problem = Problem(INPUTS, lambda x: x * math.inf, 2.0, log_likelihood=lambda x: (x > 0).log())
    evaluator = Evaluator(problem, 100)
    found = evaluator(points(count=2))
    assert found.score.tolist() == [-math.inf, math.inf]
    assert found.log_likelihood.tolist() == [-math.inf, 0]
    assert evaluator.failed_calls == 0


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_likelihood_that_cannot_be_computed_is_a_failure_without_weight(value):
    problem = Problem(
        INPUTS, lambda x: x, 2.0, log_likelihood=lambda x: x.masked_fill(x > 3, value)
    )
    with pytest.raises(ModelFailure, match=r"load=4\.0: the log-likelihood is"):
        Evaluator(problem, 100)(points(5))
    evaluator = Evaluator(problem, 100, on_failure="event")
    assert evaluator(points(5)).log_likelihood[5] == -math.inf
    assert (evaluator.failed_calls, evaluator.unweighted_calls) == (1, 1)


def test_the_culprit_is_found_in_the_last_batch_of_the_budget():
    with pytest.raises(ModelFailure) as caught:
        Evaluator(failing(diverge), 100)(points(99, count=100))
    assert isinstance(caught.value.__cause__, ArithmeticError)
    assert pickle.loads(pickle.dumps(caught.value)).inputs == [{"load": BAD}]


def test_an_exception_that_no_point_causes_alone_still_stops_the_run():
    problem = Problem(INPUTS, lambda x: diverge(x) if len(x) > 1 else x, 2.0, batch_size=8)
    with pytest.raises(ModelFailure, match="8 inputs given together") as caught:
        Evaluator(problem, 100)(points())
    assert len(caught.value.inputs) == 8


def test_the_failure_reported_is_the_first_in_order_not_the_first_to_finish():
    def fail(x):
        time.sleep(0.1 if x.item() == BAD else 0)
        raise ValueError(f"at {x.item()}")

    u = points(0, 1, count=4)
    u[1] = 5
    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(ModelFailure, match=r"at 4\.0"):
            Evaluator(failing(fail), 100, executor=pool)(u)
        evaluator = Evaluator(failing(fail), 100, executor=pool, on_failure="safe")
        evaluator(u)
    assert evaluator.first_failure == "ValueError: at 4.0"


@pytest.mark.parametrize("workers", [1, 2])
@pytest.mark.parametrize(
    "error", [ModelUnavailable("no licence"), OSError(errno.ENOSPC, "No space left on device")]
)
def test_what_is_no_fault_of_the_input_stops_the_run_under_any_policy(error, workers):
    def fail(x):
        raise error

    with (
        pytest.raises(ModelUnavailable),
        Evaluator(failing(fail), 100, on_failure="safe", workers=workers) as evaluator,
    ):
        evaluator(points(7))


def test_an_exit_from_the_applications_signal_handler_is_not_a_failed_call():
    problem = failing(lambda x: signal.raise_signal(signal.SIGUSR1))
    usual = signal.signal(signal.SIGUSR1, lambda *_: sys.exit(1))
    try:
        with pytest.raises(SystemExit):
            Evaluator(problem, 100, on_failure="safe")(points(7))
    finally:
        signal.signal(signal.SIGUSR1, usual)


def test_a_model_that_never_works_is_pointed_out_early_and_in_the_result():
    broken = Problem(INPUTS, lambda x: x[:, 1], 2.0)
    with pytest.warns(UserWarning, match="all of the first .* calls failed .IndexError"):
        result = estimate(broken, 100, method="monte_carlo", on_failure="event")
    assert result.failed_calls == 100 and not result.reliable
    assert any("Every model call failed" in text for text in result.warnings)
