"""A `Likelihood` in a run: its predictions are kept, though only a call shows how many they are."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from ebm_torch import (
    Default,
    GaussianLikelihood,
    Likelihood,
    Problem,
    RunFolderError,
    estimate,
    read_calls,
)
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.default.ledger import Ledger
from ebm_torch.model.outputs import ModelOutputError

U = torch.randn(12, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
BAD = torch.full((2, 2), 9.0, dtype=torch.float64)


def forward(x):
    if (x > 8).any():
        raise ArithmeticError("no convergence")
    return np.column_stack([x[:, 0], 2 * x[:, 1], x.sum(1)])


def laplace(y):
    return -np.abs(y - [0.5, 0, 1]).sum(1)


def cauchy(y):
    return -np.log1p((y - [1, 1, 0]) ** 2).sum(1)


PLAIN = Problem(
    {"a": stats.norm(), "b": stats.norm()},
    lambda x: x.sum(1),
    2,
    log_likelihood=Likelihood(forward, laplace),
    backend="numpy",
)
SYSTEM = replace(PLAIN, quantity=lambda x: x, system="any")
PREDICTED = forward(U.numpy())
both = pytest.mark.parametrize("problem", [PLAIN, SYSTEM], ids=["plain", "system"])


def with_data(data, problem=PLAIN):
    return replace(problem, log_likelihood=data)


def stored(problem, folder):
    with Evaluator(problem, 100, on_failure="safe", run_dir=folder) as evaluator:
        evaluator(BAD), evaluator(U)
    return folder


def reusing(problem, source, **options):
    with Evaluator(problem, 100, reuse=source, **options) as evaluator:
        evaluator.load_reused()
    return evaluator


@pytest.mark.parametrize(
    ("method", "budget"),
    [("monte_carlo", 4000), ("subset", 4000), ("bus", 4000), (Default(emulator=None), 3000)],
)
def test_methods_find_the_posterior_probability(method, budget):
    def posterior(x):
        return math.exp(-x * x / 2 - abs(x - 1))

    data = Likelihood(lambda x: x[:, 0], lambda y: -(y - 1).abs().sum(1))
    problem = Problem([stats.norm()], lambda x: x[:, 0], 1.5, log_likelihood=data)
    truth = integrate.quad(posterior, 1.5, 9)[0] / integrate.quad(posterior, -9, 9, points=[1])[0]
    result = estimate(problem, budget, method=method)
    assert result.cov < 0.3 and result.predictions is None
    assert abs(math.log(result.probability / truth)) < 4 * result.cov


@both
def test_they_outlive_a_first_batch_that_failed(problem):
    ledger = Ledger(Evaluator(problem, 100, on_failure="safe"), torch.Generator())
    first, second, _ = ledger(BAD), ledger(U), ledger(BAD)
    assert first.predictions.isnan().all() and second.residuals is None
    for calls in (ledger.calls[:14], second.after(first)):
        assert calls.predictions[:2].isnan().all()
        np.testing.assert_array_equal(calls.predictions[2:], PREDICTED)
        np.testing.assert_allclose(calls.log_likelihood[2:], laplace(PREDICTED))
    if problem.system:
        np.testing.assert_array_equal(ledger.calls.margins[1:3], [[-math.inf] * 2, U[0] - 2])


def test_infinities_are_kept_and_a_nan_is_a_failed_call():
    values = np.array([[math.inf, 0, 1], [math.nan, 0, 1], [0.5, 0, 1]])
    problem = replace(with_data(Likelihood(lambda x: values, laplace)), batch_size=3)
    found = Evaluator(problem, 100, on_failure="safe")(U[:3])
    np.testing.assert_array_equal(found.predictions, values)
    assert found.failed.tolist() == [False, True, False]
    assert found.log_likelihood.tolist() == [-math.inf, -math.inf, 0]


def test_they_come_back_from_an_executor():
    with ThreadPoolExecutor(2) as pool, Evaluator(SYSTEM, 100, executor=pool) as evaluator:
        found = evaluator(U)
    np.testing.assert_array_equal(found.predictions, PREDICTED)
    np.testing.assert_array_equal(found.margins, U - 2)


@pytest.mark.parametrize(
    ("density", "message"),
    [(lambda y: y[:, 0], "2 predictions for a point, and 3 before"), (laplace, r"shape \(1, 2\)")],
)
def test_a_width_that_changes_stops_the_run_under_any_policy(density, message):
    problem = with_data(Likelihood(lambda x: np.zeros((1, 2 if x[0, 0] > 8 else 3)), density))
    first, second = (Evaluator(problem, 100, on_failure="safe") for _ in range(2))
    first(U)
    second.load_state_dict(first.state_dict())
    for evaluator in (first, second):
        with pytest.raises(ModelOutputError, match=message):
            evaluator(BAD)


def test_they_count_against_the_memory_limit():
    problem = with_data(Likelihood(lambda x: np.zeros((len(x), 1000)), lambda y: y[:, 0]))
    with pytest.raises(ValueError, match="2 inputs and 1,000 predictions is above the limit"):
        Evaluator(problem, 1_000_000)(U)


@both
def test_a_run_folder_serves_them(problem, tmp_path):
    calls = read_calls(stored(problem, tmp_path))
    assert np.isnan(calls.predictions[:2]).all()
    np.testing.assert_array_equal(calls.predictions[2:], PREDICTED)
    np.testing.assert_array_equal(calls.quantity[2:], problem.quantity(U.numpy()))
    with Evaluator(problem, 100, on_failure="safe", run_dir=tmp_path, resume=True) as evaluator:
        assert evaluator(BAD).failed.all()
        np.testing.assert_array_equal(evaluator(U).predictions, PREDICTED)
        evaluator(-U)
    np.testing.assert_array_equal(read_calls(tmp_path).predictions[14:], -PREDICTED)


def test_a_folder_with_only_a_failure_goes_on(tmp_path):
    with Evaluator(SYSTEM, 100, on_failure="safe", run_dir=tmp_path) as evaluator:
        evaluator(BAD)
    with Evaluator(SYSTEM, 100, on_failure="safe", run_dir=tmp_path, resume=True) as evaluator:
        evaluator(BAD), evaluator(U)
    np.testing.assert_array_equal(read_calls(tmp_path).predictions[2:], PREDICTED)


@pytest.mark.parametrize(
    ("data", "name"),
    [
        (Likelihood(forward, cauchy), "log_density"),
        (Likelihood(lambda x: 2 * forward(x), laplace), "forward"),
    ],
)
def test_resuming_notices_a_change_to_either_function(data, name, tmp_path):
    stored(PLAIN, tmp_path)
    with pytest.raises(RunFolderError, match=f"different model .*log_likelihood.{name}"):
        Evaluator(with_data(data), 100, on_failure="safe", run_dir=tmp_path, resume=True)


@both
@pytest.mark.parametrize("old", [PLAIN.log_likelihood, GaussianLikelihood(forward, [1, 2, 3], 2)])
def test_a_reused_folder_is_weighed_by_the_new_density(problem, old, tmp_path):
    source = stored(with_data(old, problem), tmp_path / "old")
    new, folder = with_data(Likelihood(forward, cauchy), problem), tmp_path / "new"
    for options in ({"source": source}, {"source": None, "resume": True}):
        evaluator = reusing(new, run_dir=folder, **options)
        assert not evaluator.warnings and evaluator.reused.has_likelihood.all()
        np.testing.assert_allclose(evaluator.reused.predictions, PREDICTED)
        np.testing.assert_allclose(evaluator.reused.log_likelihood, cauchy(PREDICTED))


def test_gaussian_data_reuse_them_too(tmp_path):
    problem = with_data(GaussianLikelihood(forward, [1, 2, 3], 2))
    for source in (stored(PLAIN, tmp_path), read_calls(tmp_path)):
        reused = reusing(problem, source).reused
        np.testing.assert_allclose(reused.residuals, (PREDICTED - [1, 2, 3]) / 2)
        assert reused.predictions is None


@pytest.mark.parametrize("other", [2 * PREDICTED, PREDICTED[:, :2]], ids=["values", "width"])
def test_those_of_another_forward_model_are_left_out(other):
    evaluator = reusing(PLAIN, (U, U.sum(1), other))
    assert "another forward model" in evaluator.warnings[0]
    assert evaluator.reused.unmeasured.all() and not evaluator.reused.log_likelihood.any()
    assert evaluator.reused.predictions.shape == (12, 3)
    assert evaluator.reused.predictions.isnan().all()


def test_a_csv_file_joins_calls_without_predictions(tmp_path):
    header = "a,b,quantity,prediction[0],prediction[1],prediction[2]"
    table = np.column_stack([U, U.sum(1), PREDICTED])
    np.savetxt(tmp_path / "a.csv", table, "%.6g", ",", header=header, comments="")
    evaluator = reusing(PLAIN, [tmp_path / "a.csv", (-U, -U.sum(1))])
    calls = evaluator.reused
    assert not evaluator.warnings and calls.unmeasured.tolist() == [False] * 12 + [True] * 12
    np.testing.assert_allclose(calls.log_likelihood[:12], laplace(PREDICTED), rtol=1e-4)
    np.testing.assert_allclose(calls.predictions[:12], PREDICTED, rtol=1e-5)
    assert calls.predictions[12:].isnan().all()
