"""`resume=<run folder>`: go on with the config that the run stored.

Hydra takes no part here, as it would start a new folder or write over the record in this one.
"""

from __future__ import annotations

import copy
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override

from ebm_torch.cli.folders import CONFIG_FILE, holds_run, load_config
from ebm_torch.cli.job import CommandJob, JobFailed, record_failure
from ebm_torch.config.checks import ConfigError, blame, join
from ebm_torch.config.composition import compose_config, for_hydra, hydra_mistakes, unquoted
from ebm_torch.config.settings import GROUPS, override_key
from ebm_torch.errors import RunFolderError
from ebm_torch.optimisation import Design
from ebm_torch.results.result import Result
from ebm_torch.results.storage import write_atomically

# None of these changes which calls are made or what they give.
_MAY_CHANGE = ("budget", "workers", "executor", "on_failure", "logger", "progress")
# A run that a null has stopped needs `null_means` to go on; its folder notices a change of it.
_MAY_CHANGE_IN_PROBLEM = ("file", "name", "timeout", "retries", "umbridge", "null_means")


def resume_folder(arguments: Sequence[str]) -> Path | None:
    values = [unquoted(a.partition("=")[2]) for a in arguments if override_key(a) == "resume"]
    if not values or values[-1] == "null":
        return None
    if not values[-1]:
        raise ConfigError("resume", "give the folder of a run")
    return Path(values[-1]).expanduser().resolve()


def resume(folder: Path, arguments: Sequence[str]) -> Result | Design:
    """Finish the run in `folder`, or continue it with a larger budget."""
    with blame("resume"):
        stored, started_in = load_config(folder)
    overrides = [a for a in arguments if not _names_the_folder(a, folder)]
    config = _overridden(stored, overrides)
    if (key := _first_difference(stored, config)) is not None:
        raise ConfigError(
            key, f"differs from the run in {folder}; only {', '.join(_MAY_CHANGE)} may change"
        )
    if "problem" not in map(override_key, overrides):
        _mention_edits(config["problem"], folder)

    before = (folder / CONFIG_FILE).read_bytes()
    try:
        with record_failure(folder):
            # A run that was killed before its first call has a config and nothing else.
            return CommandJob(config, started_in, folder, overrides).run(resume=holds_run(folder))
    except (ConfigError, JobFailed) as error:
        if isinstance(error, ConfigError) or isinstance(error.__cause__, RunFolderError):
            # What was refused must not be remembered.
            write_atomically(folder / CONFIG_FILE, lambda file: file.write(before))
        raise


def _names_the_folder(argument: str, folder: Path) -> bool:
    key = override_key(argument)
    if key == "hydra.run.dir" and Path(unquoted(argument.partition("=")[2])).resolve() == folder:
        return True
    if key.startswith(("-", "hydra")):
        raise ConfigError(key, "has no use with resume=, which goes on with one run in its folder")
    return key == "resume"


def _overridden(stored: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    """Apply overrides to a stored config as Hydra would: choices of groups first, then values."""
    config = copy.deepcopy(stored)
    choices = [o for o in overrides if override_key(o) in (*GROUPS, "experiment")]
    if choices:
        composed, groups = compose_config(choices), set(map(override_key, choices))
        config |= {k: v for k, v in composed.items() if k in groups or "experiment" in groups}
    with hydra_mistakes():
        values = [for_hydra(override) for override in overrides if override not in choices]
        for override in OverridesParser.create().parse_overrides(values):
            _apply(config, override)
    return config


def _apply(config: dict[str, Any], override: Override) -> None:
    key = override.key_or_group
    if override.is_sweep_override():
        raise ConfigError(key, "resume= goes on with one run, so give one value")
    *parents, name = key.split(".")
    node: Any = config
    for parent in parents:
        node = node.get(parent) if isinstance(node, dict) else None
    if not isinstance(node, dict):
        raise ConfigError(key, "no such key")
    if override.is_delete():
        node.pop(name, None)
    else:
        node[name] = override.value()


def _first_difference(old: Any, new: Any, key: str = "") -> str | None:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return None if old == new else key
    free = _MAY_CHANGE_IN_PROBLEM if key.startswith("problem") else () if key else _MAY_CHANGE
    differences = (
        _first_difference(old.get(name), new.get(name), join(key, name))
        for name in {**old, **new}
        if name not in free
    )
    return next(filter(None, differences), None)


def _mention_edits(problem: dict[str, Any], folder: Path) -> None:
    """Someone who has edited the problem file may expect the edit to count."""
    file = Path(str(problem.get("file", "")))
    if file.is_file() and file.stat().st_mtime > (folder / CONFIG_FILE).stat().st_mtime:
        print(f"note: {file} has changed; the run keeps the problem it stored", file=sys.stderr)
