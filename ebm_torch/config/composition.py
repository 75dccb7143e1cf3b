"""Compose a config from conf/ and command-line overrides."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ebm_torch.checks import suggest
from ebm_torch.config.checks import ConfigError, blame, one_line
from ebm_torch.config.problem_file import read_problem
from ebm_torch.config.settings import GROUPS, build_settings

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries conf/ inside the package; a checkout has it beside the package.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")
# An item of a list or a sweep. The group holds one that Hydra can read as it is.
_PATH = re.compile(r"""((?:'[^']*'|"[^"]*"|null)(?=\s*(?:[],]|$)))|[^][,\s](?:[^][,]*[^][,\s])?""")


def compose(overrides: Sequence[str] = ()) -> dict[str, Any]:
    """The keyword arguments of `estimate` that these command-line overrides stand for.

    Those that need a run folder or have to be closed afterwards (logger, executor) are left out,
    and so is the progress bar.

    Example:
        >>> settings = compose(["problem=four_branch", "problem.threshold=0", "budget=2000"])
        >>> settings["problem"].threshold, settings["budget"]
        (0.0, 2000)
    """
    return build_settings(compose_config(overrides), Path.cwd(), overrides)


def compose_config(overrides: Sequence[str]) -> dict[str, Any]:
    """The composed config as plain data."""
    with hydra_mistakes(), hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return plain(hydra.compose("config", [for_hydra(override) for override in overrides]))


def plain(config: DictConfig) -> Any:
    with hydra_mistakes():
        return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def for_hydra(argument: str) -> str:
    """Rewrite an override that holds a path, since Hydra's grammar rejects many of them."""
    key, _, value = argument.partition("=")
    if key in _FOLDER_KEYS and value == unquoted(value):
        return f"{key}={_quoted(value)}"
    if key in GROUPS and re.fullmatch(r"null|true|false|[\d.]+", value, re.IGNORECASE):
        raise ConfigError(key, f"there is no {value!r}; {suggest(value, _choices(key))}")
    if key == "reuse" and value not in ("", "null"):
        return f"reuse={_quoted_paths(value)}"
    if key != "problem":
        return argument
    whole = unquoted(value)
    choices = [whole] if Path(whole).is_file() else [unquoted(part) for part in value.split(",")]
    if not any(map(_is_yaml, choices)):
        return argument
    return "problem=" + ",".join(_register(c) if _is_yaml(c) else c for c in choices)


def unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value


def _quoted(value: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), value)
    return f"'{escaped}'"


def _quoted_paths(value: str) -> str:
    """One path, a [list] of paths, or a sweep over either."""
    if os.path.exists(value):
        return _quoted(value)
    return _PATH.sub(lambda path: path[0] if path[1] else _quoted(path[0]), value)


def _is_yaml(choice: str) -> bool:
    return choice.lower().endswith((".yaml", ".yml"))


def _register(path: str) -> str:
    """Offer a problem file to Hydra as a choice, so that its keys can be overridden and swept."""
    problem = read_problem(path)
    store = ConfigStore.instance()
    stem = re.sub(r"\W", "_", Path(path).stem, flags=re.ASCII)
    # The suffix keeps a user's four_branch.yaml apart from the built-in problem.
    name, copies = f"{stem}_yaml", 1
    while taken := store.repo.get("problem", {}).get(f"{name}.yaml"):
        if taken.node.file == problem["file"]:
            break
        copies += 1
        name = f"{stem}_{copies}_yaml"
    with blame("problem"):
        store.store(name, problem, group="problem")
    return name


@contextmanager
def hydra_mistakes() -> Iterator[None]:
    """Turn Hydra's and OmegaConf's reports, which run to many lines, into a ConfigError."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise _translated(error) from error


def _translated(error: Exception) -> ConfigError:
    text = str(error)
    if isinstance(error, OmegaConfBaseException):
        return ConfigError(error.full_key or "config", text.splitlines()[0])
    if isinstance(error, OverrideParseException):
        key = error.override.partition("=")[0]
        return ConfigError(
            key, f"cannot read {error.override!r}; write key=value or key=\"'text'\""
        )
    if isinstance(error, MissingConfigException) and "/" in (error.missing_cfg_file or ""):
        group, choice = _split_choice(str(error.missing_cfg_file))
        hint = suggest(choice, error.options or _choices(group))
        own = " (your own problem is a path that ends in .yaml)" if group == "problem" else ""
        if group == "hydra/launcher" and choice.startswith(("joblib", "submitit")):
            plugin = choice.partition("_")[0]
            hint = f"install it: pip install hydra-{plugin}-launcher"
        return ConfigError(group, f"there is no {choice!r}; {hint}{own}")
    if found := re.search(r"Ambiguous value for argument '([^=]*)=", text):
        return ConfigError(found[1], "several values need -m for a sweep, or [ ] for a list")
    if found := re.search(r"Could not override '([^']*)'", text):
        return ConfigError(found[1], _no_such_key(found[1], error))
    named = re.search(r"'[+~]*([\w./]+)[='@]|(?:override|values for) [+~]*([\w./]+)", text)
    return ConfigError((named[1] or named[2]) if named else "config", one_line(text))


def _split_choice(path: str) -> tuple[str, str]:
    parts = path.split("/")
    depth = 2 if parts[0] == "hydra" else 1
    return "/".join(parts[:depth]), "/".join(parts[depth:])


def _choices(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def _no_such_key(key: str, error: Exception) -> str:
    name = key.rpartition(".")[2]
    parent = getattr(error.__cause__, "parent_node", None)
    siblings: Iterable[Any] = parent.keys() if isinstance(parent, DictConfig) else ()
    known = [str(sibling) for sibling in siblings if sibling not in ("_target_", "hydra")]
    addable = f" (+{key}=... adds a key)" if "." in key else ""
    return f"no such key; {suggest(name, known)}{addable}"
