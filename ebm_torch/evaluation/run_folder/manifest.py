"""run.json, which says what run a folder belongs to."""

from __future__ import annotations

import json
import platform
import warnings
import zlib
from dataclasses import asdict, dataclass, replace
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import torch

from ebm_torch.errors import RunFolderError
from ebm_torch.evaluation.run_folder.files import replacing
from ebm_torch.evaluation.run_folder.journal import JournalReader

FORMAT_VERSION = 4  # which adds gradients.bin, and gradients in reused.npz
MANIFEST, JOURNAL, RESULT_FILE = "run.json", "calls.bin", "result.npz"
# Another release may have other options and defaults. These settings mean the same in all.
LASTING_SETTINGS = ("method", "seed", "target_cov")


@dataclass(frozen=True)
class Manifest:
    """The contents of run.json."""

    run_id: str  # also in the journal's header
    problem: dict[str, Any]
    settings: dict[str, Any]
    stages: list[int]  # the budgets that the run has had
    finished: bool  # whether it has ended and stored its result for the last of them
    on_failure: str
    names: list[str]
    outputs: int  # values that a call gives: quantity, log-likelihood, residuals
    journal_size: int  # bytes known to be on disk, which tells a cut-off copy from a killed run
    model: dict[str, str]
    model_state: list[str]  # parts of `model` that change as it runs, such as counters and caches
    torch_threads: int
    environment: dict[str, str]
    # Version 1 has none of these.
    device: str | None = None
    data: dict[str, Any] | None = None  # observations and noise, to turn residuals into predictions
    reused: int = 0  # how many sources of earlier calls are in reused.npz
    restart: int = 0  # the journal's size when the method last had to start afresh
    # From version 3. It is saved before the first record that has any.
    predictions: int = 0  # how many of the journal's extra columns are a Likelihood's

    def save(self, folder: Path) -> None:
        fields = asdict(self)
        content = {"format_version": FORMAT_VERSION, "checksum": _checksum(fields), **fields}
        with replacing(folder / MANIFEST) as draft:
            draft.write_bytes(json.dumps(content, indent=1).encode() + b"\n")

    @classmethod
    def load(cls, folder: Path) -> Manifest:
        path = folder / MANIFEST
        if not path.is_file():
            cause = f"it has no {MANIFEST}" if folder.is_dir() else "there is no such folder"
            raise RunFolderError(f"{folder} holds no run: {cause}")
        try:
            fields = json.loads(path.read_bytes())
            version = fields.pop("format_version")
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise RunFolderError(f"{path} is damaged or is not from ebm_torch: {error}") from None
        if version not in range(1, FORMAT_VERSION + 1):
            raise RunFolderError(
                f"{path} has format version {version}, and this ebm_torch reads up to "
                f"{FORMAT_VERSION}: if a newer release wrote it, upgrade"
            )
        if fields.pop("checksum", None) != _checksum(fields):
            raise RunFolderError(f"{path} is damaged or was edited: its checksum does not match")
        return cls(**fields)

    def check_same_run(self, new: Manifest, folder: Path) -> None:
        """Refuse to let `new` go on with this run, unless it is the same but for more budget."""
        settings = [self.settings, new.settings]
        if self.environment["ebm_torch"] != new.environment["ebm_torch"]:
            settings = [{key: one.get(key) for key in LASTING_SETTINGS} for one in settings]
        for kind, before, now in (
            ("a different problem", self.problem, new.problem),
            ("a different problem", {"outputs": self.outputs}, {"outputs": new.outputs}),
            ("other settings", *settings),
        ):
            if (change := first_change(before, now)) is not None:
                raise RunFolderError(f"{folder} holds a run with {kind}: {change}")
        if new.stages[0] < self.stages[-1]:
            raise RunFolderError(
                f"{folder} holds a run with budget={self.stages[-1]}: resume it with that budget "
                f"or a larger one, not {new.stages[0]}"
            )

    def open_journal(self, folder: Path) -> JournalReader:
        columns = len(self.names) + self.outputs
        return JournalReader(folder / JOURNAL, self.run_id, columns, self.journal_size)

    def widths(self, journal: JournalReader) -> tuple[int, int]:
        """How many predictions and margins the stored calls have."""
        return (self.predictions, journal.extra - self.predictions) if journal.extra else (0, 0)


def open_run(folder: Path) -> tuple[Manifest, JournalReader]:
    """Open a folder that a run may still be writing to."""
    manifest = Manifest.load(folder)
    journal = manifest.open_journal(folder)
    if journal.damage:
        warnings.warn(journal.damage, stacklevel=3)
    # Its first call may have returned between the two.
    return replace(manifest, predictions=Manifest.load(folder).predictions), journal


def as_json(value: dict[str, Any]) -> dict[str, Any]:
    """Return `value` as it will read back: tuples as lists, and infinities as text."""
    return json.loads(json.dumps(value), parse_constant=str)


def _checksum(fields: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(fields, sort_keys=True).encode())


def first_change(old: Any, new: Any, name: str = "") -> str | None:
    """Describe the first difference between two JSON values."""
    if old == new:
        return None
    if isinstance(old, dict) and isinstance(new, dict):
        key = next(key for key in {**old, **new} if old.get(key, ...) != new.get(key, ...))
        return first_change(old.get(key, "not set"), new.get(key, "not set"), f"{name}.{key}")
    if isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        index = next(index for index in range(len(old)) if old[index] != new[index])
        return first_change(old[index], new[index], f"{name}[{index}]")
    return f"{name.lstrip('.')} was {old!s:.100} and is now {new!s:.100}"


@cache
def environment() -> dict[str, str]:
    """What decides, besides its settings, exactly which points a run draws."""
    return {
        "ebm_torch": _release(),
        "torch": str(torch.__version__),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
        "processor": f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()}",
    }


def _release() -> str:
    """The version and a checksum of the source, since installs from git share a version."""
    checksum = 0
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        checksum = zlib.crc32(path.read_bytes(), checksum)
    try:
        return f"{metadata.version('ebm_torch')}+{checksum:08x}"
    except metadata.PackageNotFoundError:  # a checkout that was never installed
        return f"0+{checksum:08x}"
