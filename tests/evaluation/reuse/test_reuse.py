"""Earlier calls from folders, files and arrays, as today's problem sees them."""

import dataclasses
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import GaussianLikelihood, Problem, RunFolderError, estimate, read_calls
from ebm_torch.evaluation.evaluator import Evaluator

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIXTURES = Path(__file__).parents[2] / "fixtures"
INPUTS = {"Load": stats.gumbel_r(10, 1), "k": stats.lognorm(0.1, scale=5), "span": 2.0}
PLAIN = Problem(INPUTS, lambda x: x[:, 0] * x[:, 2] / x[:, 1], 6.0, backend="numpy")
DATA = GaussianLikelihood(lambda x: x[:, :2] ** 2, [110, 24], [20, 5])
but = partial(dataclasses.replace, PLAIN)
U = torch.randn(60, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
X = PLAIN.to_physical(U).numpy()
Q = PLAIN.quantity(X)


def stored(problem, folder, **options):
    with Evaluator(problem, 100, run_dir=folder, **options) as evaluator:
        evaluator(U)
    (folder / "run.lock").unlink(missing_ok=True)
    return folder


def reusing(problem, reuse, **options):
    with Evaluator(problem, 100, reuse=reuse, **options) as evaluator:
        evaluator.load_reused()
    return evaluator


def assert_true_to(problem, reused, count=60, tolerance=1e-7):
    """The reused values are those that the model gives now."""
    assert len(reused.u) == count and reused.has_likelihood.all()
    fresh = Evaluator(problem, 1000)(reused.u)
    fresh = dataclasses.replace(fresh, unmeasured=~fresh.has_likelihood)
    torch.testing.assert_close(vars(reused), vars(fresh), rtol=tolerance, atol=tolerance)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    "today",
    [
        but(threshold=3.0, event="<="),
        but(log_likelihood=DATA),
        but(log_likelihood=GaussianLikelihood(DATA.forward, [90, 27], [[99, 9], [9, 4]])),
        but(log_likelihood=DATA, inputs=INPUTS | {"k": stats.norm(5, 1)}),
        but(log_likelihood=DATA, correlation={("Load", "k"): 0.5}),
        but(
            inputs={"K": INPUTS["k"], "load": INPUTS["Load"]},
            quantity=lambda x: 2 * x[:, 1] / x[:, 0],
        ),
    ],
)
def test_a_folder_serves_another_question_and_is_left_as_it_was(tmp_path, today):
    correlated = GaussianLikelihood(DATA.forward, [100, 25], [[400, 30], [30, 25]])
    folder = stored(but(log_likelihood=correlated), tmp_path)
    before, evaluator = contents(folder), reusing(today, folder)
    assert_true_to(today, evaluator.reused)
    assert (evaluator.calls, evaluator.warnings) == (3, []) and contents(folder) == before


def test_margins_are_combined_by_todays_rule(tmp_path):
    then = but(quantity=lambda x: x[:, :2], system="any", log_likelihood=DATA)
    today = dataclasses.replace(then, system="all", threshold=[12, 5], event="<=")
    assert_true_to(today, reusing(today, stored(then, tmp_path)).reused)
    with pytest.raises(ValueError, match="2 columns: the problem has no system="):
        reusing(PLAIN, tmp_path)
    with pytest.raises(ValueError, match="another model, with 2 margins, not 3"):
        reusing(but(quantity=lambda x: x, system="any"), tmp_path)


def test_failed_calls_and_points_outside_the_support_are_dropped(tmp_path):
    fragile = but(quantity=lambda x: np.where(x[:, 0] > 12, np.nan, PLAIN.quantity(x)))
    today = but(inputs=INPUTS | {"k": stats.uniform(4.5, 2)})
    reused = reusing(today, stored(fragile, tmp_path, on_failure="event")).reused
    assert_true_to(today, reused, ((X[:, 0] <= 12) & (abs(X[:, 1] - 5.5) < 1)).sum())
    with pytest.raises(ValueError, match="same constants"):
        reusing(but(inputs=INPUTS | {"span": 3.0}), tmp_path)


@pytest.mark.parametrize(
    ("observations", "noise", "known"),
    [([0.5, 0], 2, True), ([1, -1], 2, True), ([1, 0], 3, False)],
)
def test_a_version_1_folder_is_used_as_far_as_it_can_be(observations, noise, known):
    data = GaussianLikelihood(None, observations, noise)
    today = Problem({"load": stats.norm(), "flaw": stats.norm()}, lambda x: x.sum(1), 3, ">=", data)
    folder = FIXTURES / "run_v1" / "finished"
    reused, calls = reusing(today, folder).reused, read_calls(folder)
    assert len(reused.u) == len(calls) - len(calls.failures)
    if known:
        assert_true_to(today, reused, len(reused.u))
    else:
        assert not reused.has_likelihood.any() and not reused.log_likelihood.any()


@pytest.mark.parametrize(
    "arrays",
    [
        (X, Q),
        [X.tolist(), Q.tolist()],
        (torch.tensor(X), torch.tensor(Q)[:, None]),
        {"x": X, "quantity": Q},
        {"quantity": Q, "K": X[:, 1], "note": ["a"] * 60, "load": X[:, 0]},
        [(X[:40], Q[:40]), (X[20:], Q[20:])],
        [(X[:30], Q[:30]), (X[30:], Q[30:])],
    ],
)
def test_arrays(arrays):
    assert_true_to(PLAIN, reusing(PLAIN, arrays).reused)


def test_the_likelihood_is_known_only_where_it_was_given(tmp_path):
    problem = but(log_likelihood=DATA)
    assert_true_to(problem, reusing(problem, (X, Q, DATA.forward(X))).reused)
    reused = reusing(problem, [(X, Q), (X[:10], Q[:10], DATA.forward(X[:10]))]).reused
    assert len(reused.u) == 60 and reused.has_likelihood.sum() == 10
    bare = but(log_likelihood=lambda x: -x[:, 0])
    assert_true_to(bare, reusing(bare, read_calls(stored(bare, tmp_path))).reused)


@pytest.mark.parametrize("form", ["{!r}", "{:.3g}", "{:.2f}", "{:.4e}"])
@pytest.mark.parametrize(("delimiter", "decimal"), [",.", ";,", "\t."])
def test_a_csv_file_as_people_save_it(tmp_path, form, delimiter, decimal):
    rows = [["Run", "QUANTITY", " K", "load"]]
    for (load, k, _), quantity in zip(X.tolist(), Q.tolist(), strict=True):
        rows.append(["a", *(form.format(v).replace(".", decimal) for v in (quantity, k, load))])
    rows += [["b", missing, "5", "10"] for missing in ("", "NaN", "#N/A")]
    path = tmp_path / "runs.csv"
    path.write_text("Beam study\n\n" + "\r\n".join(map(delimiter.join, rows)), encoding="utf-8-sig")
    assert_true_to(PLAIN, reusing(PLAIN, path).reused, tolerance=0.01)
    with pytest.raises(ValueError, match="another model"):
        reusing(but(quantity=lambda x: 1.1 * PLAIN.quantity(x)), path)


def test_a_csv_file_with_margins_and_predictions(tmp_path):
    problem = but(quantity=lambda x: x[:, :2], system=2, log_likelihood=DATA)
    header = "load,k,span,quantity[1],quantity[0],prediction[0],prediction[1]"
    table = np.hstack([X, X[:, [1, 0]], DATA.forward(X)])
    np.savetxt(tmp_path / "runs.csv", table, delimiter=",", header=header)
    assert_true_to(problem, reusing(problem, tmp_path / "runs.csv").reused)


@pytest.mark.parametrize(
    ("reuse", "message"),
    [
        ("load,k,result\n10,5,4\n", "no column 'quantity' among 'load', 'k', 'result'"),
        ("load,c,quantity\n10,5,4\n", "no column 'k'"),
        ("load,k,K,k,quantity\n10,5,5,5,4\n", "2 columns named 'k'"),
        ("load,k,quantity\n10,5,4\n10,5,4 mm\n", "line 3: '4 mm' is not a number"),
        ("load,k,quantity\n10,5,4\n10,5,1,4\n", "line 3 has 4 cells"),
        ((X, Q[1:]), r"lengths are \[59, 60\]"),
        ((X[:, :2], Q), "x has 2 columns, but there are 3 inputs"),
        (X, "must be a run folder"),
        (Path("nowhere"), "no run folder or file nowhere"),
    ],
)
def test_what_cannot_be_read_is_refused_before_a_folder_is_made(tmp_path, reuse, message):
    if isinstance(reuse, str):
        (tmp_path / "runs.csv").write_text(reuse)
        reuse = tmp_path / "runs.csv"
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=message):
        estimate(PLAIN, 100, reuse=reuse, run_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    "other",
    [
        lambda x: 1.01 * PLAIN.quantity(x),
        lambda x: np.minimum(PLAIN.quantity(x), np.sort(Q)[-3]),
        lambda x: np.nan * x[:, 0],
    ],
)
def test_calls_of_another_model_are_refused(other):
    with pytest.raises(ValueError, match=r"reuse\[0\] are from another model.*at Load="):
        reusing(but(quantity=other), [(X, Q)], on_failure="safe")


def test_another_likelihood_is_left_out_with_a_warning(tmp_path):
    other = GaussianLikelihood(lambda x: x[:, :2] ** 2.1, DATA.observations, DATA.noise)
    evaluator = reusing(but(log_likelihood=other), stored(but(log_likelihood=DATA), tmp_path / "a"))
    assert "another forward model" in evaluator.warnings[0]
    assert evaluator.warnings[0].code == "other_forward_model"
    assert not evaluator.reused.has_likelihood.any()
    folder = stored(but(log_likelihood=lambda x: -((x[:, 0] - 10) ** 2)), tmp_path / "b")
    with pytest.warns(UserWarning, match="only their quantity"):
        evaluator = reusing(but(log_likelihood=lambda x: -((x[:, 0] - 11) ** 2)), folder)
    assert not evaluator.reused.has_likelihood.any() and not evaluator.warnings


def test_a_model_with_its_own_randomness_is_not_taken_for_another():
    rng = np.random.default_rng(0)
    noisy = but(quantity=lambda x: PLAIN.quantity(x) + rng.normal(0, 0.3, len(x)))
    with pytest.warns(UserWarning, match="could not be checked"):
        evaluator = reusing(noisy, (X, noisy.quantity(X)))
    assert len(evaluator.reused.u) == 60 and evaluator.calls == 4


@pytest.mark.parametrize("method", ["paper", "monte_carlo", "subset"])
def test_methods_that_cannot_learn_from_earlier_calls_say_so(method):
    with pytest.raises(ValueError, match="no use for reuse"):
        estimate(PLAIN, 2000, method=method, reuse=(X, Q))


def test_a_run_resumes_exactly_when_its_source_has_gone(tmp_path, monkeypatch):
    source, made, model = stored(PLAIN, tmp_path / "source"), [], type(PLAIN.model).__call__
    run = partial(estimate, PLAIN, 40, reuse=source, run_dir=tmp_path / "run")
    unbroken = run(run_dir=None)
    with pytest.raises(ValueError, match="its own folder"):
        run(run_dir=source)
    with pytest.raises(RunFolderError, match="began without reuse"):
        Evaluator(PLAIN, 100, run_dir=source, resume=True, reuse=(X, Q))

    def interrupted_once(self, x):
        if sum(made) >= 20 and 0 not in made:
            made.append(0)
            raise KeyboardInterrupt
        made.append(len(x))
        return model(self, x)

    monkeypatch.setattr(type(PLAIN.model), "__call__", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        run()
    shutil.rmtree(source)
    assert run(resume=True) == unbroken
    assert sum(made) == unbroken.calls == len(read_calls(tmp_path / "run")) <= 40
    (tmp_path / "run" / "reused.npz").write_bytes(b"PK")
    with pytest.raises(RunFolderError, match=r"reused\.npz is missing or damaged"):
        run(resume=True)
