"""What the command keeps in a run folder, and the guard that stops Hydra writing over a run."""

from __future__ import annotations

import json
import sys
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from ebm_torch.config.checks import check_keys
from ebm_torch.config.settings import ADDED_KEYS, KEYS
from ebm_torch.errors import RunFolderError
from ebm_torch.evaluation.run_folder.journal import is_unused
from ebm_torch.evaluation.run_folder.manifest import JOURNAL, MANIFEST
from ebm_torch.report.jobs import JSON_FILE
from ebm_torch.results.storage import write_atomically

FORMAT_VERSION = 3
CONFIG_FILE = "config.json"
FIGURE_FILE, COST_FIGURE_FILE = "run.png", "cost.png"

# Hydra tells only its callbacks where a sweep goes, and calls none of them after a failed job.
STARTED_SWEEP: ContextVar[Path | None] = ContextVar("started_sweep", default=None)


def holds_run(folder: Path) -> bool:
    return (folder / MANIFEST).exists() or (folder / JSON_FILE).exists()


def recorded_bytes(folder: Path) -> int:
    """A figure that is 0 before the first model call, and grows with each."""
    journal = folder / JOURNAL
    return journal.stat().st_size if journal.is_file() and not is_unused(journal) else 0


class FolderGuard(Callback):
    """Refuses a folder that holds a run, before Hydra writes its own files there."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.run.dir).absolute()
        if holds_run(folder):
            advice = f"choose another folder, or go on with it: resume={folder}"
            _refuse(f"hydra.run.dir: {folder} holds a run, which is never overwritten; {advice}")

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir).absolute()
        if any(holds_run(found.parent) for found in folder.glob("**/.hydra")):
            _refuse(f"hydra.sweep.dir: {folder} holds runs, which are never overwritten")
        STARTED_SWEEP.set(folder)


def _refuse(message: str) -> None:
    # Hydra turns a callback's exceptions into warnings and goes on, but it lets an exit through.
    print(f"error: {message}", file=sys.stderr)
    sys.exit(2)


def save_config(folder: Path, config: dict[str, Any], started_in: Path) -> None:
    """Store all that `resume=` needs: the resolved config, and where its relative paths start."""
    record = {"format_version": FORMAT_VERSION, "started_in": str(started_in), "config": config}
    text = json.dumps(record, indent=1, default=str) + "\n"
    write_atomically(folder / CONFIG_FILE, lambda file: file.write(text.encode()))


def load_config(folder: Path) -> tuple[dict[str, Any], Path]:
    """What `save_config` stored."""
    path = folder / CONFIG_FILE
    if not path.is_file():
        raise RunFolderError(_why_no_config(folder))
    try:
        record = json.loads(path.read_bytes())
        if (version := record["format_version"]) in range(1, FORMAT_VERSION + 1):
            config = check_keys("config", ADDED_KEYS | record["config"], required=KEYS)
            return config, Path(record["started_in"])
    except (ValueError, KeyError, TypeError) as error:
        raise RunFolderError(f"{path} is damaged: {error}") from error
    raise RunFolderError(
        f"{path} has format version {version}, and this ebm_torch reads up to {FORMAT_VERSION}"
    )


def _why_no_config(folder: Path) -> str:
    if not folder.is_dir():
        return f"there is no folder {folder}; give the folder of a run"
    if (folder / "multirun.yaml").exists():
        return f"{folder} holds a sweep; give the folder of one of its jobs"
    if holds_run(folder):
        return f"{folder} has no {CONFIG_FILE}; a run begun in Python is resumed with resume=True"
    return f"{folder} holds no run"
