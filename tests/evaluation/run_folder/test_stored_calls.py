"""Run folders of format versions 1 to 3, which every later release must open.

tests/fixtures/run_v1 holds two synthetic runs of `PROBLEM` with the default method, budget=200 and
on_failure="event": one finished, and one killed while it was writing a record. They stand for
users' folders, so never write them again. Nothing here depends on which points a method draws.

tests/fixtures/run_v2 holds an unfinished run of `SYSTEM` with budget=100 and on_failure="safe",
driven by hand. It was given 5 calls to reuse, restarted after 8 of its own, and then made 12 more.

tests/fixtures/run_v3 holds an unfinished run of `PREDICTING`, with the same budget and policy. It
was given 5 calls to reuse, and made one that failed and then 6 more.
"""

import dataclasses
import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import GaussianLikelihood, Likelihood, Problem, Result, estimate, read_calls
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.reuse.snapshot import load_sources

FIXTURES = Path(__file__).parents[2] / "fixtures" / "run_v1"
KILLED_AT = 120


def stress(x):
    return np.where(x[:, 0] > 2, np.nan, x.sum(1))


PROBLEM = Problem(
    {"load": stats.norm(), "flaw": stats.norm()},
    stress,
    threshold=2.5,
    log_likelihood=GaussianLikelihood(None, [0.5, 0.0], 2.0),
    backend="numpy",
)


def members(x):
    if x[0] > 2:
        raise ArithmeticError("no convergence")
    return [x[0], x[1], x.sum()]


SYSTEM = Problem(
    PROBLEM.inputs,
    members,
    threshold=[2, 2, 3],
    log_likelihood=PROBLEM.log_likelihood,
    backend="numpy",
    vectorized=False,
    system=[[0, 1], [2]],
)
PREDICTING = dataclasses.replace(SYSTEM, log_likelihood=Likelihood(None, lambda y: -abs(y).sum(1)))


@pytest.fixture(autouse=True)
def any_interpreter():
    with warnings.catch_warnings():  # another Python has other bytecode, which looks like an edit
        warnings.filterwarnings("ignore", "the model has changed")
        warnings.filterwarnings("ignore", "from call .* other points")
        warnings.filterwarnings("ignore", ".*stored result is returned")
        yield


def copy_of(name, tmp_path):
    return shutil.copytree(FIXTURES / name, tmp_path / name)


def resume(folder, budget=200):
    return estimate(PROBLEM, budget, on_failure="event", run_dir=folder, resume=True)


@pytest.mark.parametrize(("name", "count"), [("finished", 200), ("killed", KILLED_AT)])
def test_every_call_is_there(name, count):
    calls = read_calls(FIXTURES / name)
    assert (calls.names, len(calls)) == (("load", "flaw"), count)
    np.testing.assert_array_equal(calls.quantity, stress(calls.x))
    exact = stats.norm([0.5, 0], 2).logpdf(calls.x).sum(1)
    np.testing.assert_allclose(calls.log_likelihood, exact)
    failed = np.flatnonzero(calls.x[:, 0] > 2).tolist()
    assert failed and calls.failures == dict.fromkeys(failed, "the quantity is NaN")


def test_the_calls_are_served_to_a_method_that_asks_for_the_same_points(tmp_path):
    folder = copy_of("killed", tmp_path)
    calls, settings = read_calls(folder), json.loads((folder / "run.json").read_text())["settings"]
    with Evaluator(
        PROBLEM, 200, on_failure="event", run_dir=folder, resume=True, settings=settings
    ) as evaluator:
        found = evaluator(torch.from_numpy(calls.x))  # the inputs are standard normal
    assert len(read_calls(folder)) == KILLED_AT  # a new call would have been stored
    np.testing.assert_array_equal(found.score, np.nan_to_num(calls.quantity, nan=np.inf))
    np.testing.assert_allclose(found.residuals, (calls.x - [0.5, 0]) / 2)


def test_the_finished_run_gives_its_result_and_stays_as_it_is(tmp_path):
    folder = copy_of("finished", tmp_path)
    result = resume(folder)
    assert result == Result.load(FIXTURES / "finished" / "result.npz")
    assert result.failed_calls == len(read_calls(folder).failures)
    for stored in (FIXTURES / "finished").iterdir():
        assert (folder / stored.name).read_bytes() == stored.read_bytes()


def test_the_killed_run_ends_within_its_budget_and_keeps_its_calls(tmp_path):
    folder = copy_of("killed", tmp_path)
    assert KILLED_AT < resume(folder).calls == len(read_calls(folder)) <= 200
    assert set(read_calls(FIXTURES / "killed").x[:, 0]) <= set(read_calls(folder).x[:, 0])


def test_the_finished_run_can_be_continued(tmp_path):
    folder = copy_of("finished", tmp_path)
    assert 200 < resume(folder, 400).calls <= 400
    assert set(read_calls(FIXTURES / "finished").x[:, 0]) <= set(read_calls(folder).x[:, 0])


def test_a_version_2_folder_opens_whole(tmp_path):
    folder = shutil.copytree(FIXTURES.with_name("run_v2"), tmp_path / "run")
    calls = read_calls(folder)
    assert (len(calls), calls.failures) == (20, {0: "ArithmeticError: no convergence"})
    np.testing.assert_array_equal(calls.quantity[1:], [members(x) for x in calls.x[1:]])
    with Evaluator(SYSTEM, 100, on_failure="safe", run_dir=folder, resume=True) as evaluator:
        assert (evaluator.spent_before, evaluator.budget) == (8, 92)
        found = evaluator(torch.from_numpy(calls.x[8:]))
    assert len(read_calls(folder)) == 20
    np.testing.assert_array_equal(found.margins, calls.quantity[8:] - [2, 2, 3])
    (given,) = load_sources(folder, 1)
    np.testing.assert_allclose(given.table[:, 4:], [members(x) for x in given.u.numpy()], atol=1e-9)

    data = GaussianLikelihood(None, [1.0, -1.0], 0.5)
    evaluator = Evaluator(dataclasses.replace(SYSTEM, log_likelihood=data), 100, reuse=folder)
    evaluator.load_reused()
    np.testing.assert_allclose(evaluator.reused.residuals, 2 * (calls.x[1:] - [1, -1]))


def test_a_version_3_folder_opens_whole(tmp_path):
    folder = shutil.copytree(FIXTURES.with_name("run_v3"), tmp_path / "run")
    calls = read_calls(folder)
    assert (len(calls), calls.failures) == (7, {0: "ArithmeticError: no convergence"})
    np.testing.assert_array_equal(calls.quantity[1:], [members(x) for x in calls.x[1:]])
    with Evaluator(PREDICTING, 100, on_failure="safe", run_dir=folder, resume=True) as evaluator:
        found = evaluator(torch.from_numpy(calls.x))
    assert len(read_calls(folder)) == 7
    np.testing.assert_array_equal(found.predictions, [[np.nan] * 2, *calls.x[1:]])
    (given,) = load_sources(folder, 1)
    np.testing.assert_allclose(given.table[:, 2 : 2 + given.predictions], given.u, atol=1e-9)
