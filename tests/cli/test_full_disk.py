"""Whichever file a full disk hits, the error names it, and no half of it is left."""

import errno
import io
import os
from pathlib import Path

import pytest

RUN = ("problem=four_branch", "method=monte_carlo", "budget=200", "progress=false")


@pytest.fixture
def fill_the_disk(monkeypatch):
    """Files whose name has this stem and suffix can be created, and no more."""
    real = io.open

    def fill(name):
        def opened(path, mode="r", *arguments, **options):
            file = real(path, mode, *arguments, **options)
            found, wanted = Path(str(path)), Path(name)
            if "w" in mode and wanted.stem in found.name and found.suffix == wanted.suffix:
                file.close()
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            return file

        monkeypatch.setattr(io, "open", opened)
        monkeypatch.setattr("builtins.open", opened)

    return fill


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["config.json", "run.json", "result.npz", "result.json", "run.png"]
)
def test_a_continued_run_keeps_the_file_that_it_cannot_replace(command, fill_the_disk, name):
    assert command(*RUN, "hydra.run.dir=run").code == 0
    before = Path("run", name).read_bytes()
    fill_the_disk(name)
    outcome = command("resume=run", "budget=300")
    assert outcome.code == 1 and "error.txt" not in outcome.err
    assert f"{name}: No space left on device. The calls so far are kept" in outcome.err
    assert Path("run", name).read_bytes() == before
    assert [path.name for path in Path("run").glob(".*")] == [".hydra"]


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("overrides.yaml", RUN, "cannot write Hydra's record"),
        ("metrics.csv", ("problem=four_branch", "budget=2000"), "a file of a logger or callback"),
        ("summary.csv", ("-m", *RUN), "calls and results are kept"),
    ],
)
def test_other_files_are_named(command, fill_the_disk, no_run_figure, name, arguments, message):
    fill_the_disk(name)
    outcome = command(*arguments)
    assert outcome.code == 1 and message in outcome.err
