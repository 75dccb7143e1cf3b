"""Saving, copying and showing a Result."""

import copy
import dataclasses
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch.model.problem import Problem
from ebm_torch.results import storage
from ebm_torch.results.draws import Draws
from ebm_torch.results.result import Result
from ebm_torch.results.trace import EmulatorCheck, Trace

FIXTURE = Path(__file__).parents[1] / "fixtures" / "result_v1.npz"
NAME = "<b>$load_1$\x1b[2J"


@pytest.fixture(scope="module")
def result(importance_run):
    inputs = {NAME: stats.norm(), "other": stats.norm()}
    run = importance_run(Problem(inputs, lambda x: x[:, 0], -3, "<="), [0, -3], n=2000)
    grid = np.linspace(-4, 0, 5)
    trace = Trace({"ksd": [np.nan, 0.5]}, "ksd", grid, grid**2, np.exp(grid), grid[:3])
    details = {"rounds": np.int64(2), "spread": np.inf, "family": "full"}
    run = dataclasses.replace(
        run, route="emulated", emulator_check=EmulatorCheck("gp", grid + 0.25, grid)
    )
    return dataclasses.replace(run, trace=trace, details=details, potential=torch.nn.Linear(1, 1))


def saved_and_loaded(result, folder):
    result.save(folder / "new folder" / "any.name")
    return Result.load(folder / "new folder" / "any.name")


@pytest.mark.parametrize(
    "clone",
    [
        saved_and_loaded,
        lambda result, _: copy.deepcopy(result),
        lambda result, _: pickle.loads(pickle.dumps(result)),
    ],
)
def test_a_copy_answers_like_the_original(result, clone, tmp_path):
    twin, t = clone(result, tmp_path), np.linspace(-6, 4, 50)
    assert twin == result and str(twin) == str(result) and twin.details == result.details
    np.testing.assert_equal(twin.exceedance(t), result.exceedance(t))
    np.testing.assert_equal(twin.density(t), result.density(t))
    assert twin.design_points == result.design_points
    assert repr(twin.sensitivities) == repr(result.sensitivities)
    np.testing.assert_equal(twin.fragility(NAME), result.fragility(NAME))
    assert twin.what_if({NAME: stats.norm(0.2)}) == result.what_if({NAME: stats.norm(0.2)})
    np.testing.assert_equal(vars(twin.emulator_check), vars(result.emulator_check))
    np.testing.assert_equal(vars(twin.trace), vars(result.trace))
    np.testing.assert_equal(vars(twin.failure_samples), vars(result.failure_samples))


def test_a_bare_result_survives_saving(result, tmp_path):
    missing = dict.fromkeys(["interval", "trace", "failure_samples", "_curve"])
    bare = dataclasses.replace(result, probability=0.0, cov=np.inf, importance={}, **missing)
    assert saved_and_loaded(bare, tmp_path) == bare != result
    with pytest.raises(ValueError, match="without an estimate of the quantity's distribution"):
        bare.exceedance(0)


def test_the_first_format_still_loads():
    stored = Result.load(FIXTURE)  # load >= 3 for a standard normal load, from 600 calls
    assert (stored.calls, stored.threshold, stored.reliable) == (600, 3, True)
    assert stored.probability == pytest.approx(stats.norm.sf(3), rel=4 * stored.cov)
    assert stored.exceedance(1).probability == pytest.approx(stats.norm.sf(1), rel=0.4)
    assert stored.failure_samples["load"].min() >= 3 and stored.importance["load"] > 0.95
    assert stored.trace.grid.shape == stored.trace.potential.shape


@pytest.mark.parametrize(
    "ask",
    [
        lambda result: result.design_points,
        lambda result: result.sensitivities,
        lambda result: result.fragility("load"),
        lambda result: result.what_if({"load": stats.norm(0.1)}),
    ],
)
def test_the_first_format_says_what_it_cannot_answer(ask):
    with pytest.raises(ValueError, match="saved in format version 1"):
        ask(Result.load(FIXTURE))


def test_the_second_format_still_loads():
    """load + 2·switch or snow reaches 3, and snow was read as 1 with noise 1; 600 calls."""
    stored = Result.load(FIXTURE.with_name("result_v2.npz"))

    def margins(mean):
        load = 0.9 * stats.norm.sf(3 - mean) + 0.1 * stats.norm.sf(1 - mean)
        return np.array([load, stats.norm(0.5, 0.5**0.5).sf(3)])

    assert stored.probability == pytest.approx(margins(0).sum(), rel=4 * stored.cov)
    changed = stored.what_if({"load": stats.norm(0.3)})
    assert changed.probability == pytest.approx(margins(0.3).sum(), rel=4 * changed.cov)
    assert stored.margin_shares[0] > 0.9 and stored.design_points[0].x["switch"] == 1
    assert stored.predictions.mean == pytest.approx([0.5], abs=0.2)
    assert len(stored.posterior_samples) > len(stored.failure_samples) > 0
    assert (stored.route, stored.emulator_check.kind) == ("emulated", "gp")


@pytest.mark.parametrize("keep", [0, 0.01, 0.5, 0.99])
def test_a_cut_off_file_is_refused(tmp_path, keep):
    data = FIXTURE.read_bytes()
    (tmp_path / "cut.npz").write_bytes(data[: int(keep * len(data))])
    with pytest.raises(ValueError, match=r"cut\.npz is damaged"):
        Result.load(tmp_path / "cut.npz")


def test_pickled_content_is_refused(tmp_path):
    with np.load(FIXTURE) as archive:
        arrays = dict(archive) | {"curve.score": np.array([{}], dtype=object)}
    np.savez(tmp_path / "pickled.npz", **arrays)
    with pytest.raises(ValueError, match="allow_pickle"):
        Result.load(tmp_path / "pickled.npz")


def test_a_newer_format_is_refused(result, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", 5)
        result.save(tmp_path / "newer.npz")
    with pytest.raises(ValueError, match=r"version 5.*upgrade"):
        Result.load(tmp_path / "newer.npz")


def test_a_failed_save_leaves_the_old_file(tmp_path):
    def fill_the_disk(file):
        file.write(b"new")
        raise OSError("No space left on device")

    (tmp_path / "result").write_bytes(b"old")
    with pytest.raises(OSError, match="No space"):
        storage.write_atomically(tmp_path / "result", fill_the_disk)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_the_terminal_summary(result):
    text = str(result)
    assert text.startswith(f"P(R <= -3) = {result.probability:.3e}\n")
    assert f"{result.interval[0]:.3e} to {result.interval[1]:.3e}" in text
    assert "2,000" in text and "<b>$load_1$" in text and "\x1b" not in text
    assert "emulated route" in text and "gp, RMS error 0.25 in R at 5 calls" in text
    flagged = str(dataclasses.replace(result, warnings=["Too few draws. " * 20]))
    assert "NOT RELIABLE" in flagged and "warning: Too few draws." in flagged
    assert max(map(len, flagged.splitlines())) <= 88


def test_names_and_warnings_stay_text_in_a_notebook(result):
    page = dataclasses.replace(result, warnings=["<i>careful</i>"])._repr_html_()
    assert "&lt;b&gt;$load_1$" in page and "&lt;i&gt;careful" in page and "R &lt;= -3" in page
    assert "<b>" not in page and "<i>" not in page


def test_a_result_stays_small(importance_run, tmp_path):
    problem = Problem([stats.norm()] * 20, lambda x: x[:, 0], 3)
    importance_run(problem, [0, 3], n=100_000).save(tmp_path / "large.npz")
    assert (tmp_path / "large.npz").stat().st_size < 2e6


def test_draws_of_unequal_lengths_are_refused():
    with pytest.raises(ValueError, match="shapes"):
        Draws(torch.zeros(3, 2), torch.zeros(3), torch.zeros(2), torch.zeros(3, dtype=bool))
