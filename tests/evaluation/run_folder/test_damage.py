"""Damaged files, full disks, file systems without locks, and what Windows forbids."""

import errno
import mmap
import os
import shutil
import warnings
import weakref
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Problem, Result, RunFolderError, estimate, read_calls
from ebm_torch.errors import ReplayDiverged
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.reuse.snapshot import load_sources, save_sources
from ebm_torch.evaluation.reuse.source import Source
from ebm_torch.evaluation.run_folder.manifest import Manifest
from ebm_torch.results.storage import read_fields, write_fields

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PROBLEM = Problem([stats.norm()] * 2, lambda x: x.sum(1), 1.0, batch_size=10)
RECORD = 16 + 10 * 5 * 8  # bytes
U = torch.randn(100, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def made(monkeypatch):
    """The size of each piece that the model gets."""
    sizes, model = [], type(PROBLEM.model)
    real = model.__call__
    monkeypatch.setattr(model, "__call__", lambda self, x: sizes.append(len(x)) or real(self, x))
    return sizes


@pytest.fixture
def run(tmp_path):
    return partial(estimate, PROBLEM, budget=200, method="monte_carlo", run_dir=tmp_path)


def at(record, offset=0):
    return 24 + record * RECORD + offset


def flipped(content, *positions, bit=1):
    content = bytearray(content)
    for position in positions:
        content[position] ^= bit
    return bytes(content)


def zeroed(content, start, stop):
    return content[:start] + bytes(stop - start) + content[stop:]


def damage_journal(folder, damage):
    content = damage((folder / "calls.bin").read_bytes())
    (folder / "calls.bin").write_bytes(content)
    return content


DAMAGE = {  # with the records that it takes
    "a value": (lambda c: flipped(c, at(7, 100)), [7]),
    "a length": (lambda c: flipped(c, at(7, 2)), [7]),
    "the signature": (lambda c: flipped(c, 3), []),
    "the run's id": (lambda c: flipped(c, 18), []),
    "the end cut": (lambda c: c[:-5], [19]),
    "several records cut": (lambda c: c[: at(17)], [17, 18, 19]),
    "bytes cut from the middle": (lambda c: c[: at(4, 50)] + c[at(4, 53) :], [4]),
    "a zeroed block": (lambda c: zeroed(c, at(5, 30), at(8, 30)), [5, 6, 7, 8]),
    "a zeroed start": (lambda c: zeroed(c, 0, 512), [0, 1]),
    "many places": (lambda c: flipped(c, 0, at(2, 20), at(3), at(11, 13))[:-9], [2, 3, 11, 19]),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_journal_loses_only_the_records_that_were_hit(run, made, tmp_path, kind):
    damage, records = DAMAGE[kind]
    result, whole = run(), read_calls(tmp_path)
    content, lost = damage_journal(tmp_path, damage), 10 * len(records)
    kept = np.isin(np.arange(200) // 10, records, invert=True)
    message = rf"calls\.bin is damaged: (about )?{lost} of its calls are lost.* {200 - lost} sound"
    told = partial(pytest.warns, UserWarning, match=message)

    with told():
        np.testing.assert_array_equal(read_calls(tmp_path).x, whole.x[kept])
    with told():
        evaluator = Evaluator(PROBLEM, 100, reuse=tmp_path)
    evaluator.load_reused()
    np.testing.assert_array_equal(evaluator.reused.score, whole.quantity[kept])
    made.clear()
    with pytest.warns(UserWarning) as caught:
        assert run(resume=True) == result
    assert not lost or "move result.npz away" in str(caught[-1].message)
    assert not made and (tmp_path / "calls.bin").read_bytes() == content

    (tmp_path / "result.npz").unlink()
    with told():
        assert run(resume=True) == result
    assert sum(made) == lost and (tmp_path / "calls.damaged1.bin").read_bytes() == content
    np.testing.assert_array_equal(read_calls(tmp_path).x, whole.x)
    assert run(resume=True, budget=300).calls == 300 and sum(made) == lost + 100


def test_a_run_that_started_afresh_survives_damage_on_either_side_of_that(made, tmp_path):
    def go_on(u):
        made.clear()
        with Evaluator(PROBLEM, 200, run_dir=tmp_path, resume=True) as evaluator:
            try:
                found = evaluator(u)
            except ReplayDiverged as strayed:
                evaluator.restart(strayed)
                found = evaluator(u)
            assert torch.equal(found.score, u.sum(1))
            return evaluator.spent_before, sum(made)

    with Evaluator(PROBLEM, 200, run_dir=tmp_path) as evaluator:
        evaluator(U[:30])
    with pytest.warns(UserWarning, match="starts afresh"):
        assert go_on(U[30:70]) == (30, 40)
    first = damage_journal(tmp_path, lambda c: flipped(c, at(4, 100)))
    with pytest.warns(UserWarning, match="10 of its calls"):
        assert go_on(U[30:70]) == (30, 10)
    second = damage_journal(tmp_path, lambda c: c[: at(2, 50)])
    with pytest.warns(UserWarning, match="of its calls are lost"):
        assert go_on(U[30:70]) == (20, 40)
    assert go_on(U[30:70]) == (20, 0)
    assert [path.read_bytes() for path in sorted(tmp_path.glob("*damaged*"))] == [first, second]


def test_a_damaged_result_is_named_with_the_way_to_a_new_one(run, tmp_path):
    run()
    damage_journal(tmp_path, lambda c: c[:-5])
    (tmp_path / "result.npz").write_bytes(b"PK")
    with pytest.warns(UserWarning), pytest.raises(RunFolderError, match=r"result\.npz.*move that"):
        run(resume=True)


def store_sources(folder, run):
    u = U.repeat(4, 1)  # more than zipfile reads at once, which would check it by the way
    save_sources(folder, [Source("old", u, U[:3], 0.1, U[0], predictions=2)])
    return "reused.npz", lambda: vars(load_sources(folder, 1)[0])


def store_fields(folder, run):
    write_fields(folder / "result.npz", {"calls": 3, "sample": {"x": U.repeat(4, 1).numpy()}})
    return "result.npz", partial(read_fields, folder / "result.npz")


def store_manifest(folder, run):
    run()
    return "run.json", lambda: vars(Manifest.load(folder))


@pytest.mark.parametrize("store", [store_sources, store_fields, store_manifest])
def test_a_damaged_file_reads_as_it_was_or_is_refused_by_name(tmp_path, run, store):
    name, read = store(tmp_path, run)
    content, right = (tmp_path / name).read_bytes(), read()
    values = U.repeat(4, 1).numpy().tobytes()
    plain = range(content.find(values) + 8, content.find(values) + len(values))
    places = [p for p in range(len(content)) if values not in content or p not in plain]
    damaged = [flipped(content, place, bit=1 << place % 8) for place in places[::11]]
    damaged += [content[:size] for size in range(0, len(content), 397)]
    damaged.append(content.replace(b"(400, 2)", b"(000, 2)"))
    # An entry in an archive's index: its flag for a password, and the length of its comment.
    entries = [p for p in places if content.startswith(b"PK\1\2", p)]
    damaged += [flipped(content, entry + offset) for entry in entries for offset in (8, 33)]
    for one in damaged:
        (tmp_path / name).unlink()
        (tmp_path / name).write_bytes(one)
        try:
            found = read()
        except ValueError as error:
            assert name in str(error)
        else:
            np.testing.assert_equal(plainly(found), plainly(right))


def plainly(fields):
    return {key: item.numpy() if torch.is_tensor(item) else item for key, item in fields.items()}


def failing_with(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


def test_a_full_disk_at_the_result_names_it_and_loses_nothing(run, made, tmp_path, monkeypatch):
    first = run()
    with monkeypatch.context() as patch:
        patch.setattr(np.lib.format, "write_array", failing_with(errno.ENOSPC))
        with pytest.raises(OSError, match=r"result\.npz: No space.*calls so far are kept") as full:
            run(resume=True, budget=300)
    assert full.value.errno == errno.ENOSPC and Result.load(tmp_path / "result.npz") == first
    assert not list(tmp_path.glob(".*"))
    assert run(resume=True, budget=300).calls == sum(made) == 300


def test_a_full_disk_at_the_reused_calls_leaves_the_folder_free(tmp_path, monkeypatch):
    start = partial(Evaluator, PROBLEM, 100, run_dir=tmp_path, reuse=(U, U.sum(1)))
    with monkeypatch.context() as patch:
        patch.setattr(np.lib.format, "write_array", failing_with(errno.ENOSPC))
        with pytest.raises(OSError, match=r"reused\.npz: No space.*has not begun"):
            start()
    assert not list(tmp_path.glob("*.npz"))
    start().close()


def test_a_full_disk_at_the_very_end_is_a_warning(tmp_path, monkeypatch):
    with (
        pytest.warns(UserWarning, match=r"finished, but .*calls\.bin: No space"),
        Evaluator(PROBLEM, 100, run_dir=tmp_path),
    ):
        monkeypatch.setattr(os, "fsync", failing_with(errno.ENOSPC))


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def no_locks(request, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", failing_with(request.param))


def test_without_locks_a_killed_run_resumes(no_locks, run, made, tmp_path):
    with Evaluator(PROBLEM, 100, run_dir=tmp_path / "live") as evaluator:
        evaluator(U[:50])
        killed = shutil.copytree(tmp_path / "live", tmp_path / "killed")
        with Evaluator(PROBLEM, 100, run_dir=killed, resume=True) as requeued:
            requeued(U)
    assert sum(made) == len(read_calls(killed)) == 100


@pytest.mark.parametrize("winner", [0, 1])
def test_without_locks_the_second_run_to_write_stops(no_locks, tmp_path, winner):
    runs = [Evaluator(PROBLEM, 100, run_dir=tmp_path)]
    runs[0](U[:20])
    runs.append(Evaluator(PROBLEM, 150, run_dir=tmp_path, resume=True))
    runs[1](U[:20])
    with runs.pop(winner) as evaluator:
        evaluator(U[20:])
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(RunFolderError, match="another run has written"), runs[0]:
        with pytest.raises(RunFolderError, match="another run has written"):
            runs[0].store_result(Path.touch)
        runs[0](U[20:40])
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    np.testing.assert_array_equal(read_calls(tmp_path).x, U)


def test_without_locks_two_runs_that_begin_at_once_do_not_mix(no_locks, tmp_path):
    first = Evaluator(PROBLEM, 100, run_dir=tmp_path)
    (tmp_path / "run.json").unlink()  # as it is just before the first has written it
    with Evaluator(PROBLEM, 100, run_dir=tmp_path) as second:
        with pytest.raises(RunFolderError, match="another run has written"), first:
            first(-U)
        second(U)
    np.testing.assert_array_equal(read_calls(tmp_path).x, U)


def test_a_file_system_that_cannot_sync_still_keeps_a_run(run, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", failing_with(errno.EINVAL))
    assert run() == Result.load(tmp_path / "result.npz")


@pytest.mark.parametrize("damage", [lambda c: c + c[24:60], lambda c: flipped(c, at(3, 50))])
def test_the_journal_is_not_mapped_while_it_is_written(run, tmp_path, monkeypatch, damage):
    """Windows could neither cut off an unfinished record nor replace a damaged file."""
    run()
    damage_journal(tmp_path, damage)
    maps, model = weakref.WeakSet(), type(PROBLEM.model)
    call, seen = model.__call__, []

    class Watched(mmap.mmap):
        def __init__(self, *_, **__):
            maps.add(self)
            seen.append(True)

    def checked(self, x):
        assert not maps
        return call(self, x)

    monkeypatch.setattr(mmap, "mmap", Watched)
    monkeypatch.setattr(model, "__call__", checked)
    warnings.filterwarnings("ignore", ".*is damaged")
    assert run(resume=True, budget=300).calls == len(read_calls(tmp_path)) == 300
    assert seen


def test_a_reader_that_holds_a_file_for_a_moment_does_not_stop_the_run(run, tmp_path, monkeypatch):
    """Windows refuses to replace a file that is open."""
    replace, tried = Path.replace, set()

    def once_refused(draft, target):
        if draft not in tried:
            tried.add(draft)
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", once_refused)
    assert run() == Result.load(tmp_path / "result.npz") and tried
