"""Counting calls, cutting batches, and the limits on a budget."""

import math
import tracemalloc

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import GaussianLikelihood, Problem, estimate
from ebm_torch.evaluation.calls import LARGEST_PIECE, cut, rows_of
from ebm_torch.evaluation.evaluator import Evaluator


def never_called(x):
    raise AssertionError("the model was called")


def zeros(count, dim=1):
    return torch.zeros(count, dim, dtype=torch.float64)


def test_calls_are_counted_and_never_exceed_the_budget():
    given, progress = [], []
    problem = Problem([stats.norm()], lambda x: given.append(len(x)) or x, 0, event="<=")
    with Evaluator(problem, 100, progress=progress.append) as evaluator:
        assert evaluator(zeros(60) + 2).score.tolist() == [-2] * 60
        assert len(evaluator(zeros(0)).score) == 0
        with pytest.raises(RuntimeError, match="exceed the budget"):
            evaluator(zeros(41))
        assert (evaluator.calls, evaluator.remaining) == (60, 40)
    assert progress == np.cumsum(given).tolist()


@pytest.mark.parametrize("count", [0, 1, 15, 16, 17, 100, 50_000])
def test_pieces_cover_a_batch_evenly(count):
    pieces = [rows_of(piece) for piece in cut(count, None)]
    assert [row for piece in pieces for row in piece] == list(range(count))
    assert len(pieces) >= min(count, 16)
    sizes = sorted(map(len, pieces)) or [1]
    assert 1 <= sizes[0] <= sizes[-1] <= min(sizes[0] + 1, LARGEST_PIECE)


def test_pieces_keep_their_places_when_rows_are_already_known():
    missing = np.array([0, 0, 0, 0, 1, 1, 1, 1], bool)
    assert [list(rows_of(piece)) for piece in cut(8, 3, missing)] == [[4, 5], [6, 7]]


def test_batch_size_is_what_the_model_gets():
    given = []
    problem = Problem([stats.norm()], lambda x: given.append(len(x)) or x, 0, batch_size=40)
    Evaluator(problem, 100)(zeros(100))
    assert given == [40, 40, 20]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 29}, "too small.*at least 30"),
        ({"budget": 10**7 + 1}, "above the limit of 10,000,000"),
        ({"budget": 10**400}, "above the limit"),
        ({"budget": 100.5}, "whole number"),
        ({"budget": math.inf}, "whole number"),
        ({"budget": math.nan}, "whole number"),
        ({"budget": "1000"}, "whole number"),
        ({"workers": 0}, "workers must be at least 1"),
        ({"workers": 2.5}, "whole number"),
        ({"workers": 2, "executor": object()}, "either workers or executor"),
        ({"executor": "dask"}, "executor must be"),
        ({"on_failure": "ignore"}, "on_failure must be"),
        ({"resume": True}, "its folder as run_dir"),
        ({"resume": "runs/first"}, "resume=True"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Evaluator(Problem([stats.norm()], never_called, 0), **{"budget": 1000, **options})


def test_a_run_that_would_not_fit_in_memory_is_refused_before_it_makes_a_folder(tmp_path):
    wide = Problem([stats.norm()] * 1000, never_called, 0)
    with pytest.raises(ValueError, match="use at most 250,000 calls"):
        estimate(wide, 10**6, method="monte_carlo", run_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()
    data = GaussianLikelihood(never_called, np.zeros(499), 1.0)
    with pytest.raises(ValueError, match=r"499 observations.*at most 500,000 calls"):
        Evaluator(Problem([stats.norm()], never_called, 0, log_likelihood=data), 10**6)


def test_neither_storing_nor_resuming_keeps_the_calls_in_memory(tmp_path):
    problem = Problem([stats.norm()] * 10, lambda x: x.sum(1), 0)
    calls, batch = 200_000, zeros(5000, 10)
    for resume, bytes_a_call in ((False, 10), (True, 50)):  # a call takes 104 bytes on disk
        with Evaluator(problem, 100, run_dir=tmp_path / f"imports {resume}"):
            tracemalloc.start()
        try:
            with Evaluator(problem, calls, run_dir=tmp_path / "run", resume=resume) as evaluator:
                while evaluator.remaining:
                    evaluator(batch)
            assert tracemalloc.get_traced_memory()[1] < bytes_a_call * calls
        finally:
            tracemalloc.stop()


def test_values_on_another_device_stay_there_and_are_not_looked_at():
    problem = Problem([stats.norm()] * 2, lambda x: x.sum(1), 0, log_likelihood=lambda x: x[:, 0])
    found = Evaluator(problem, 100)(zeros(40, 2).to("meta"))  # reading a meta tensor would raise
    assert found.score.is_meta and found.log_likelihood.is_meta and found.failed.is_meta


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_a_failure_on_a_gpu_is_counted():
    evaluator = Evaluator(Problem([stats.norm()], lambda x: x / x, 0), 100, on_failure="safe")
    assert evaluator(zeros(3).cuda()).failed.all()
    assert evaluator.failed_calls == 3
