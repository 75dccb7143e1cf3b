"""Resuming, continuing and refusing run folders. Real kills are in test_interruptions.py."""

import dataclasses
import json
import pickle
import shutil
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import (
    Command,
    Default,
    GaussianLikelihood,
    ModelFailure,
    Paper,
    Problem,
    Result,
    RunFolderError,
    estimate,
    read_calls,
)
from ebm_torch.errors import ReplayDiverged
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.run_folder import folder as run_folder
from ebm_torch.evaluation.run_folder import lock, manifest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


class Bench:
    """Counts and disturbs the model's calls. It acts through `Evaluator`, as the model must not
    seem to have been edited."""

    def __init__(self, monkeypatch):
        self.calls, self.stop_at, self.failing = 0, None, False
        model = PROBLEM.model.__class__
        real = model.__call__

        def watched(model, x):
            if self.stop_at is not None and self.calls >= self.stop_at:
                self.stop_at = None
                raise KeyboardInterrupt
            self.calls += len(x)
            if self.failing and x.max() > 2:
                raise ArithmeticError("no convergence")
            return real(model, x)

        monkeypatch.setattr(model, "__call__", watched)

    def interrupt(self, run, after):
        self.stop_at = self.calls + after
        with pytest.raises(KeyboardInterrupt):
            run()

    def spent(self):
        calls, self.calls = self.calls, 0
        return calls


PROBLEM = Problem({"a": stats.norm(), "b": stats.norm()}, lambda x: x.sum(1), 3.0)
DIRECT = Default(emulator=None)  # fitting an emulator takes seconds
EMULATED = pytest.param("default", marks=pytest.mark.study)
BATCHED_PAPER = Paper(chains=20, samples=3, ksd_level=None)
WITH_DATA = dataclasses.replace(PROBLEM, log_likelihood=GaussianLikelihood(None, [0.5, 0], 2.0))


@pytest.fixture
def bench(monkeypatch):
    return Bench(monkeypatch)


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "my runs" / "run 1"


@pytest.fixture
def run(folder):
    return partial(estimate, problem=PROBLEM, budget=400, method="monte_carlo", run_dir=folder)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.suffix != ".lock"}


def change_environment(monkeypatch, **changes):
    monkeypatch.setattr(run_folder, "environment", lambda: manifest.environment() | changes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "problem", "budget"),
    [
        ("default", PROBLEM, 40),
        ("default", WITH_DATA, 2000),
        (BATCHED_PAPER, PROBLEM, 2000),
        ("monte_carlo", WITH_DATA, 500),
        ("subset", PROBLEM, 1000),
        ("bus", WITH_DATA, 2000),
    ],
)
def test_each_method_resumes_and_continues_without_repeating_a_call(
    run, bench, folder, method, problem, budget
):
    run = partial(run, problem=problem, method=method, budget=budget)
    unbroken = run(run_dir=None)
    bench.spent()
    bench.interrupt(run, after=unbroken.calls // 3)
    bench.interrupt(partial(run, resume=True), after=unbroken.calls // 2)
    assert run(resume=True) == unbroken == Result.load(folder / "result.npz")
    assert bench.spent() == unbroken.calls

    longer = run(resume=True, budget=2 * budget)
    assert bench.spent() == longer.calls - unbroken.calls
    assert longer.calls == len(read_calls(folder)) <= 2 * budget
    assert longer.calls > budget
    assert run(resume=True, budget=2 * budget) == longer
    assert bench.spent() == 0


@pytest.mark.parametrize("method", [DIRECT, EMULATED])
def test_a_continued_run_can_itself_be_interrupted(run, bench, folder, tmp_path, method):
    first = run(method=method)
    twin = shutil.copytree(folder, tmp_path / "twin")
    go_on = partial(run, method=method, resume=True, budget=800)
    bench.interrupt(go_on, after=100)
    assert Result.load(folder / "result.npz") == first
    assert go_on() == go_on(run_dir=twin)


def test_the_calls_can_be_read_back(run, folder):
    run(problem=WITH_DATA, workers=2)
    calls = read_calls(folder)
    assert (calls.names, len(calls), calls.failures) == (("a", "b"), 400, {})
    np.testing.assert_allclose(calls.quantity, calls.x.sum(1))
    exact = stats.norm([0.5, 0], 2).logpdf(calls.x).sum(1)
    np.testing.assert_allclose(calls.log_likelihood, exact)


def test_a_failure_that_was_put_right_is_tried_again(run, bench, folder):
    bench.failing = True
    with pytest.raises(ModelFailure, match="the run can resume") as caught:
        run()
    calls = read_calls(folder)
    ((row, cause),) = calls.failures.items()
    assert cause == "ArithmeticError: no convergence"
    assert calls.x[row].tolist() == list(caught.value.inputs[0].values())
    bench.failing = False
    bench.spent()
    resumed = run(resume=True)
    assert bench.spent() == 400 - (len(calls) - 1)
    assert resumed == run(resume=True) == run(run_dir=None)


def test_a_stopped_run_can_go_on_under_a_policy_and_then_keeps_it(run, bench):
    bench.failing = True
    with pytest.raises(ModelFailure):
        run()
    counted = run(run_dir=None, on_failure="safe")
    resumed = run(resume=True, on_failure="safe")
    assert resumed == counted and resumed.first_failure == counted.first_failure
    with pytest.raises(RunFolderError, match="counted with on_failure='safe'"):
        run(resume=True, on_failure="event")


def test_an_existing_run_is_never_overwritten(run, folder):
    run()
    before = contents(folder)
    for removed in ([], ["run.json"], ["run.json", "calls.bin"], ["run.json", "result.npz"]):
        for name in removed:
            (folder / name).unlink()
        with pytest.raises(RunFolderError, match="never overwritten"):
            run(seed=1)
        assert contents(folder) == {k: v for k, v in before.items() if k not in removed}
        for name in removed:
            (folder / name).write_bytes(before[name])


def test_a_folder_in_use_is_refused(folder, monkeypatch):
    monkeypatch.setattr(lock, "SECONDS_TO_WAIT_FOR_LOCK", 0)
    with Evaluator(PROBLEM, 100, run_dir=folder) as evaluator:
        evaluator(torch.zeros(30, 2))
        with pytest.raises(RunFolderError, match="in use"):
            Evaluator(PROBLEM, 100, run_dir=folder, resume=True)
        assert len(read_calls(folder)) == 30


def test_what_is_not_a_run_is_refused(run, folder):
    with pytest.raises(RunFolderError, match="no such folder"):
        run(resume=True)
    folder.mkdir(parents=True)
    with pytest.raises(RunFolderError, match=r"has no run\.json"):
        run(resume=True)
    assert not any(folder.iterdir())
    (folder / "notes").touch()
    with pytest.raises(RunFolderError, match="is a file"):
        run(run_dir=folder / "notes")


def edited(**changes):
    return {"problem": dataclasses.replace(WITH_DATA, **changes)}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (edited(threshold=3.5), "different problem: threshold was 3.0 and is now 3.5"),
        (edited(event="<="), "different problem: event"),
        (edited(inputs={"a": stats.norm(), "b": stats.norm(0, 2)}), "different problem: inputs.b"),
        (edited(inputs={"b": stats.norm(), "a": stats.norm()}), "different problem: names"),
        (edited(correlation={("a", "b"): 0.3}), "different problem"),
        (edited(log_likelihood=None), "different problem"),
        (edited(log_likelihood=GaussianLikelihood(None, [0.6, 0], 2.0)), "observations"),
        (edited(quantity=lambda x: 1.001 * x.sum(1)), "different model.*the quantity was"),
        (edited(quantity=lambda x: x[:, 2]), "different model.*succeeded then, IndexError"),
        ({"seed": 1}, "other settings: seed was 0 and is now 1"),
        ({"method": "bus"}, "other settings: method"),
        ({"budget": 300}, "budget=400"),
    ],
)
def test_another_run_is_refused_with_the_cause_and_left_as_it_was(run, folder, options, message):
    run(problem=WITH_DATA)
    before = contents(folder)
    with pytest.raises(RunFolderError, match=message):
        run(**{"problem": WITH_DATA, "resume": True, **options})
    assert contents(folder) == before


def test_an_edit_that_changes_no_value_costs_three_calls_and_a_warning(run, bench):
    unbroken = run(run_dir=None)
    bench.spent()
    bench.interrupt(run, after=100)
    tidied = dataclasses.replace(PROBLEM, quantity=lambda x: x[:, 0] + x[:, 1])
    with pytest.warns(UserWarning, match=r"model has changed.*quantity\.code"):
        assert run(problem=tidied, resume=True) == unbroken
    assert bench.spent() == 400 + 3


def test_failures_of_a_model_that_was_since_mended_are_not_served(run):
    fragile = dataclasses.replace(PROBLEM, quantity=lambda x: x.sum(1) + 0 * (2 - x[:, 0]).log())
    assert run(problem=fragile, on_failure="safe").failed_calls
    with pytest.raises(RunFolderError, match="which failed then, it now succeeds"):
        run(on_failure="safe", resume=True, budget=500)


def test_a_model_that_counts_its_own_calls_does_not_seem_edited(run):
    seen = []
    run = partial(run, problem=Problem([stats.norm()], lambda x: seen.append(len(x)) or x, 2.0))
    run()
    run(resume=True, budget=500)
    assert sum(seen) == 500


def test_a_command_may_move_or_get_more_time_but_not_be_edited(folder, tmp_path):
    def run(home, text, resume, **options):
        home.mkdir()
        (home / "solver.sh").write_text(text)
        problem = Problem([stats.norm()], Command("sh solver.sh {x0}", folder=home, **options), 2)
        with Evaluator(problem, 100, run_dir=folder, resume=resume) as evaluator:
            evaluator(torch.tensor([[1.0], [2.0]]))

    run(tmp_path / "here", "echo $1", resume=False, timeout=60)
    run(tmp_path / "there", "echo $1", resume=True, timeout=600)
    with pytest.raises(RunFolderError, match=r"different model \(changed: quantity.contents"):
        run(tmp_path / "edited", "echo -$1", resume=True)


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("calls.bin", lambda content: None, "is missing"),
        ("calls.bin", lambda content: b"", "does not start like a journal"),
        ("calls.bin", lambda content: content[:16] + b"other id" + content[24:], "another run"),
        ("run.json", lambda content: content[:100], "is damaged"),
        ("run.json", lambda content: b"[1, 2]", "not from ebm_torch"),
        ("run.json", lambda content: content.replace(b"400", b"500"), "was edited"),
        ("run.json", lambda content: json.dumps({"format_version": 99}).encode(), "upgrade"),
    ],
)
def test_a_damaged_folder_is_refused_with_the_cause(run, folder, name, damage, message):
    run()
    damaged = damage((folder / name).read_bytes())
    (folder / name).unlink()
    if damaged is not None:
        (folder / name).write_bytes(damaged)
    before = contents(folder)
    for attempt in (partial(run, resume=True), partial(read_calls, folder)):
        with pytest.raises(RunFolderError, match=message):
            attempt()
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["run.json", "calls.bin", "result.npz"])
def test_loading_runs_no_code(run, folder, tmp_path, monkeypatch, name):
    run()
    change_environment(monkeypatch, ebm_torch="9.0")  # so that the stored result is read too
    (folder / name).write_bytes(pickle.dumps(Trap(tmp_path / "sprung")))
    with pytest.raises(ValueError, match="damaged"):
        run(resume=True)
    assert not (tmp_path / "sprung").exists()


def test_a_lost_result_is_rebuilt_from_the_calls(run, bench, folder, monkeypatch):
    result = run()
    (folder / "result.npz").unlink()
    change_environment(monkeypatch, processor="another")
    assert run(resume=True) == result == Result.load(folder / "result.npz")
    assert bench.spent() == 400


def test_a_run_resumes_with_the_thread_count_that_it_began_with(folder):
    Evaluator(PROBLEM, 100, run_dir=folder).close()
    threads = torch.get_num_threads()
    torch.set_num_threads(threads + 1)
    try:
        with Evaluator(PROBLEM, 100, run_dir=folder, resume=True):
            assert torch.get_num_threads() == threads
        assert torch.get_num_threads() == threads + 1
    finally:
        torch.set_num_threads(threads)


@pytest.fixture
def other_draws(monkeypatch):
    """Gives a switch that makes the methods draw other points, as a later release may."""
    real = torch.Generator

    class Reseeded(real):
        def manual_seed(self, seed):
            return super().manual_seed(seed + 1)

    def switch(on):
        monkeypatch.setattr(torch, "Generator", Reseeded if on else real)
        change_environment(monkeypatch, **({"ebm_torch": "9.0"} if on else {}))

    return switch


def test_a_finished_run_gives_its_stored_result_in_a_later_release(run, bench, folder, other_draws):
    result = run(method=DIRECT)
    before = contents(folder)
    other_draws(True)
    assert run(method=DIRECT, resume=True) == result
    with pytest.warns(UserWarning, match="stored result is returned, although potential was"):
        assert run(method=DIRECT, resume=True, potential="mlp") == result
    with pytest.raises(RunFolderError, match="seed was 0"):
        run(method=DIRECT, resume=True, seed=1)
    assert bench.spent() == result.calls and contents(folder) == before


def test_a_finished_run_is_not_paid_for_again_when_it_strays(run, bench, folder):
    result = run(method=BATCHED_PAPER, budget=2000)
    other = partial(torch.optim.SGD, lr=0.01)
    with pytest.warns(UserWarning, match="stored result is returned"):
        assert run(method=BATCHED_PAPER, budget=2000, resume=True, optimizer=other) == result
    assert bench.spent() == result.calls


@pytest.mark.parametrize("method", ["monte_carlo", "subset", DIRECT, EMULATED])
def test_an_unfinished_run_goes_on_in_a_later_release_within_its_budget(
    run, bench, folder, tmp_path, other_draws, method
):
    run = partial(run, method=method, budget=600)
    bench.interrupt(run, after=200)
    stored, twin = read_calls(folder), shutil.copytree(folder, tmp_path / "twin")

    other_draws(True)
    strayed = partial(pytest.warns, UserWarning, match=rf"now 9\.0.* {len(stored)} stored calls")
    with strayed():
        result = run(resume=True)
    both = read_calls(folder)
    assert len(stored) < bench.spent() == len(both) == result.calls <= 600
    assert set(stored.quantity) <= set(both.quantity)

    with strayed():
        bench.interrupt(partial(run, resume=True, run_dir=twin), after=100)
    assert run(resume=True, run_dir=twin) == result == run(resume=True)
    assert bench.spent() == result.calls - len(stored)
    assert run(resume=True, budget=900).calls == result.calls + bench.spent() > 600


def test_the_calls_set_aside_are_offered_to_the_method(folder, normal):
    u = normal(50, 2)
    with Evaluator(WITH_DATA, 100, run_dir=folder) as evaluator:
        found = evaluator(u)
    with Evaluator(WITH_DATA, 100, run_dir=folder, resume=True) as evaluator:
        with pytest.raises(ReplayDiverged) as caught:
            evaluator(-u)
        with pytest.warns(UserWarning, match="count against the budget"):
            evaluator.restart(caught.value)
        evaluator.load_reused()
        assert (evaluator.calls, evaluator.remaining, evaluator.stages) == (0, 50, (50,))
        torch.testing.assert_close(evaluator.reused.u, u)
        assert torch.equal(evaluator.reused.residuals, found.residuals)


@pytest.mark.parametrize(("method", "left"), [("monte_carlo", 10), ("subset", 60)])
def test_a_remainder_too_small_to_use_asks_for_more_and_loses_nothing(
    run, bench, folder, other_draws, method, left
):
    run = partial(run, problem=dataclasses.replace(PROBLEM, batch_size=1), method=method)
    bench.interrupt(run, after=400 - left)
    before = contents(folder)
    other_draws(True)
    warnings.filterwarnings("ignore", "from call")
    with pytest.raises(RunFolderError, match=rf"{400 - left} .*calls.* resum"):
        run(resume=True)
    assert contents(folder) == before
    assert 400 < run(resume=True, budget=600).calls == bench.spent() <= 600


def test_a_model_with_its_own_randomness_resumes_with_the_values_that_it_gave(run, bench, folder):
    noisy = dataclasses.replace(PROBLEM, quantity=lambda x: x.sum(1) + torch.randn(len(x)))
    bench.interrupt(partial(run, problem=noisy), after=100)
    stored = read_calls(folder)
    tidied = dataclasses.replace(PROBLEM, quantity=lambda x: torch.randn(len(x)) + x.sum(1))
    with pytest.warns(UserWarning, match="values are random"):
        result = run(problem=tidied, resume=True)
    quantity = read_calls(folder).quantity
    assert 400 < bench.spent() <= 404 and len(quantity) == 400
    np.testing.assert_array_equal(quantity[: len(stored)], stored.quantity)
    assert result.probability == pytest.approx((quantity >= 3).mean())


@pytest.mark.parametrize(
    ("inputs", "correlation"),
    [
        ([stats.norm(), stats.poisson(1e4), 7.0], None),
        ([stats.norm(1e9, 1)], None),
        ([stats.lognorm(20)], None),
        ([stats.norm(), stats.gumbel_r()], {("x0", "x1"): -(0.5**0.5)}),
    ],
)
@pytest.mark.parametrize(("shift", "served"), [(1e-12, True), (0.05, False)])
def test_points_that_differ_by_rounding_are_served_and_others_are_not(
    folder, bench, inputs, correlation, shift, served
):
    problem = Problem(inputs, lambda x: x[:, 0], 0, correlation=correlation)
    generator = torch.Generator().manual_seed(0)
    u = 2 * torch.randn(200, problem.dim, dtype=torch.float64, generator=generator)
    u[0] = 0
    with Evaluator(problem, 200, run_dir=folder) as evaluator:
        evaluator(u)
    bench.spent()
    u += shift * (0.5 + torch.rand(u.shape, dtype=torch.float64, generator=generator))
    with Evaluator(problem, 200, run_dir=folder, resume=True) as evaluator:
        if served:
            score = torch.cat([evaluator(part).score for part in u.split([1, 199])])
            torch.testing.assert_close(score, problem.to_physical(u)[:, 0], rtol=1e-10, atol=1e-10)
        else:
            with pytest.raises(ReplayDiverged, match="from call 0 on"):
                evaluator(u[:1])
    assert bench.spent() == 0
