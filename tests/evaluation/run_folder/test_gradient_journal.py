"""Gradients in run folders.

tests/fixtures/run_v4 holds an unfinished synthetic run of `PROBLEM` with budget=100 and
on_failure="safe". It reused 3 calls with gradients, and then made those of `drive`. It stands for
users' folders, so never write it again.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from scipy import stats

from ebm_torch import GaussianLikelihood, Problem, RunFolderError, read_calls
from ebm_torch.errors import ReplayDiverged
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.reuse import gradients as reused
from ebm_torch.evaluation.reuse.snapshot import load_sources

FIXTURE = Path(__file__).parents[2] / "fixtures" / "run_v4"
U = torch.arange(18.0, dtype=torch.float64).sin().reshape(9, 2)
U[3, 0] = 5


def members(x):
    if x[0] > 4:
        raise ArithmeticError("no convergence")
    return x * x


PROBLEM = Problem(
    {"load": stats.norm(), "flaw": stats.norm(0, 2)},
    members,
    threshold=[4, 5],
    log_likelihood=GaussianLikelihood(None, [0.5, 0.0], 2.0),
    vectorized=False,
    system="any",
    gradient=True,
)


def opened(folder, problem=PROBLEM, **options):
    return Evaluator(problem, 100, on_failure="safe", run_dir=folder, **options)


def drive(evaluator):
    """Calls of all three kinds, of which one fails. Returns all the gradients."""
    evaluator(U[:2])
    first, second = evaluator.with_gradients(U[2:6])[1], evaluator.with_gradients(U[6:], True)[1]
    return torch.cat([part.flatten() for part in (*first[:2], *second)])


def test_a_resumed_run_is_served_the_same_gradients(tmp_path):
    with opened(tmp_path) as evaluator:
        expected = drive(evaluator)
    with opened(tmp_path, resume=True) as evaluator:
        assert torch.equal(drive(evaluator), expected) and evaluator.gradient_calls == 7
    assert len(read_calls(tmp_path)) == 9
    with pytest.raises(RunFolderError, match="gradient was True"):
        opened(tmp_path, replace(PROBLEM, gradient=False), resume=True)


DAMAGE = {
    "cut off": (lambda content: content[:-9], 1),
    "one wrong byte": (lambda content: content[:50] + b"\xff" + content[51:], 1),
    "empty": (lambda content: b"", 6),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_call_whose_gradient_is_lost_is_made_again_once(tmp_path, kind):
    with opened(tmp_path) as evaluator:
        expected = drive(evaluator)
    path, (damage, lost) = tmp_path / "gradients.bin", DAMAGE[kind]
    path.write_bytes(damage(path.read_bytes()))
    for _ in range(2):
        with opened(tmp_path, resume=True) as evaluator:
            assert torch.equal(drive(evaluator), expected)
        assert len(read_calls(tmp_path)) == 9 + lost


def test_a_call_stored_with_fewer_gradients_is_made_again(tmp_path):
    expected = opened(None).with_gradients(U[:2], True)[1].outputs
    with opened(tmp_path) as evaluator:
        evaluator.with_gradients(U[:2])
    for _ in range(2):
        with opened(tmp_path, resume=True) as evaluator:
            assert torch.equal(evaluator.with_gradients(U[:2], True)[1].outputs, expected)
    assert len(read_calls(tmp_path)) == 4


def test_a_run_that_starts_afresh_keeps_its_gradients(tmp_path):
    with opened(tmp_path) as evaluator:
        expected = evaluator.with_gradients(U[:3])[1]
    with opened(tmp_path, resume=True) as evaluator:
        with pytest.raises(ReplayDiverged) as strayed:
            evaluator.with_gradients(U[4:])
        with pytest.warns(UserWarning, match="starts afresh"):
            evaluator.restart(strayed.value)
        evaluator.load_reused()
    torch.testing.assert_close(evaluator.reused_gradients[1].score, expected.score)


def reusing(problem, source, folder=None, **options):
    with opened(folder, problem, reuse=source, **options) as evaluator:
        evaluator.load_reused()
    return evaluator.reused_gradients


def test_reused_gradients_are_those_of_todays_inputs(tmp_path):
    inputs = {"load": stats.logistic(), "flaw": stats.uniform(-1.95, 4)}  # which drops one point
    today = replace(PROBLEM, inputs=inputs)
    source = shutil.copytree(FIXTURE, tmp_path / "source")
    u, found = reusing(today, source, tmp_path / "run")
    expected = opened(None, today).with_gradients(u)[1]
    assert len(u) == 5 and found.outputs is None
    torch.testing.assert_close(found[:2], expected[:2])
    shutil.rmtree(source)
    assert torch.equal(reusing(today, None, tmp_path / "run", resume=True)[1].score, found.score)


def test_a_reused_gradient_of_another_value_is_zero():
    data = GaussianLikelihood(None, [1.0, 1.0], 2.0)
    today = replace(PROBLEM, log_likelihood=data, threshold=[4, 50])
    u, found = reusing(today, FIXTURE)
    expected, known = opened(None, today).with_gradients(u)[1], found.score.any(1)
    assert 0 < known.sum() < len(u) and not found.log_likelihood.any()
    torch.testing.assert_close(found.score[known], expected.score[known])


def test_only_so_many_gradients_are_reused(monkeypatch):
    monkeypatch.setattr(reused, "MOST_REUSED", 4)
    assert len(reusing(PROBLEM, [FIXTURE, FIXTURE])[0]) == 4
    assert reusing(replace(PROBLEM, gradient=False), FIXTURE) is None


def test_a_version_4_folder_opens_whole(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "run")
    with opened(folder, resume=True) as evaluator:
        torch.testing.assert_close(drive(evaluator), drive(opened(None)))
    assert len(read_calls(folder)) == 9
    (given,) = load_sources(folder, 1)
    expected = opened(None).with_gradients(given.u[given.gradient_rows])[1]
    torch.testing.assert_close(given.gradients, torch.stack(expected[:2], 1))
    assert len(given.gradients) == 3
