"""One run from a composed config, and the files it leaves in its folder."""

from __future__ import annotations

import re
import shlex
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ebm_torch import problems
from ebm_torch.api import estimate
from ebm_torch.cli.folders import (
    COST_FIGURE_FILE,
    FIGURE_FILE,
    holds_run,
    load_config,
    recorded_bytes,
    save_config,
)
from ebm_torch.config.checks import ConfigError, describe
from ebm_torch.config.settings import build_logger, build_settings, open_executor
from ebm_torch.config.targets import bind, chosen
from ebm_torch.errors import RunFolderError
from ebm_torch.evaluation.run_folder.files import CALLS_KEPT, replacing, writing
from ebm_torch.model.outputs import ModelOutputError
from ebm_torch.optimisation import Design, design
from ebm_torch.report import plot_run, write_result_json
from ebm_torch.report.jobs import ERROR_FILE, JSON_FILE
from ebm_torch.results.result import Result

# What `estimate` calls its arguments when it refuses one, and their keys in the config.
_KEYS = {
    "accelerator": "trainer.accelerator",
    "devices": "trainer.devices",
    "step": "sampler.step",
    "chains": "sampler.chains",
    "levels": "method.levels",
    "emulator": "emulator",
    **{key: key for key in ("budget", "workers", "target_cov", "p_ref", "potential", "method")},
}


class JobFailed(Exception):
    """A run that ended early. It holds only text, so it can come back from any launcher."""


@dataclass(frozen=True)
class CommandJob:
    config: dict[str, Any]
    started_in: Path  # relative paths in the config start here
    folder: Path
    overrides: Sequence[str]

    def is_requeued(self) -> bool:
        """Whether this very job has begun before, as when Slurm stops it and queues it again."""
        return holds_run(self.folder) and load_config(self.folder)[0] == self.config

    def run(self, *, resume: bool, quiet: bool = False) -> Result | Design:
        """Run to the end and write the results."""
        if not resume and holds_run(self.folder):
            raise RunFolderError(
                f"{self.folder} holds another run, which is never overwritten: "
                "hydra.sweep.subdir must give each job a folder of its own"
            )
        settings = build_settings(self.config, self.started_in, self.overrides, self.folder)
        if "potential" in settings:
            settings["logger"] = build_logger(self.config["logger"], self.started_in, self.folder)

        with open_executor(self.config["executor"], self.started_in) as executor:
            with writing(self.folder, CALLS_KEPT if resume else "The run has not begun"):
                save_config(self.folder, self.config, self.started_in)
            with _refusals_by_key(self.folder, settings.get("reuse", ())):
                run: Callable[..., Result | Design] = design if "cost" in settings else estimate
                result = run(
                    **settings,
                    executor=executor,
                    run_dir=self.folder,
                    resume=resume,
                    progress=self.config["progress"] and not quiet,
                )
        with writing(f"to {self.folder}", CALLS_KEPT):
            self._write(result)
        return result

    def _write(self, result: Result | Design) -> None:
        if isinstance(result, Design):
            with replacing(self.folder / COST_FIGURE_FILE) as draft:
                result.plot(draft)
            result = result.result
        write_result_json(result, self.folder / JSON_FILE, self._exact_probability())
        (self.folder / ERROR_FILE).unlink(missing_ok=True)
        with replacing(self.folder / FIGURE_FILE) as draft:
            plot_run(result, draft)

    def _exact_probability(self) -> float | None:
        problem = self.config["problem"]
        module, _, name = problem.get("_target_", "").rpartition(".")
        if module != problems.__name__:
            return None
        arguments = {key: value for key, value in chosen(problem).items() if key != "file"}
        checked = bind("problem", getattr(problems, name), arguments).keywords
        return problems.exact_probability(name, **checked)


@contextmanager
def _refusals_by_key(folder: Path, reuse: Sequence[Path]) -> Iterator[None]:
    """Some settings show as mistakes only beside the problem, when the run is about to begin."""
    before = recorded_bytes(folder)
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        if recorded_bytes(folder) != before:
            raise
        if not holds_run(folder) and any(str(path) in str(error) for path in reuse):
            raise ConfigError("reuse", str(error).removeprefix("reuse: ")) from error
        keys = [_KEYS[word] for word in re.findall(r"\w+", str(error)) if word in _KEYS]
        if not keys or isinstance(error, RunFolderError | ModelOutputError | OSError):
            raise
        key = next((key for key in keys if key != "method"), "method")
        raise ConfigError(key, str(error)) from error


@contextmanager
def record_failure(folder: Path) -> Iterator[None]:
    """Keep the traceback of any failure in the folder, and pass on one line."""
    try:
        yield
    except ConfigError as error:
        _write_error(folder, str(error))
        raise
    except RunFolderError as error:
        raise JobFailed(describe(error)) from error  # the folder may be another run's
    except Exception as error:
        is_written = _write_error(folder, describe(error))
        details = f"traceback: {folder / ERROR_FILE}" if is_written else f"in {folder}"
        raise JobFailed(f"{describe(error)} ({details}{_way_on(folder)})") from error
    except (KeyboardInterrupt, SystemExit):
        _write_error(folder, "interrupted")
        print(f"interrupted{_way_on(folder)}", file=sys.stderr)
        raise


def _way_on(folder: Path) -> str:
    command = shlex.join(["ebm-torch", f"resume={folder}"])
    return f"; to go on: {command}" if holds_run(folder) else ""


def _write_error(folder: Path, cause: str) -> bool:
    if (folder / JSON_FILE).exists():
        return False  # a continued run failed, and the earlier result still stands
    with suppress(OSError):  # a full disk must not hide the cause
        with replacing(folder / ERROR_FILE) as draft:
            draft.write_text(f"{cause}\n\n{traceback.format_exc()}", encoding="utf-8")
        return True
    return False
