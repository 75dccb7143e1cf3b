"""A problem stated in YAML. Its keys are the arguments of `Problem`."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from ebm_torch.config.arrays import build_array
from ebm_torch.config.checks import ConfigError, blame, check_keys, checked, join
from ebm_torch.config.inputs import build_correlation, build_inputs
from ebm_torch.config.targets import build, call, parameters
from ebm_torch.config.user_code import find_file, find_function, split_file_address
from ebm_torch.config.yaml_file import read_yaml
from ebm_torch.model.data.likelihood import GaussianLikelihood, Likelihood
from ebm_torch.model.named import by_name, output_names
from ebm_torch.model.outputs import ModelOutputError
from ebm_torch.model.problem import Problem
from ebm_torch.simulators.command import Command
from ebm_torch.simulators.umbridge import UMBridgeModel

_REQUIRED = ("inputs", "quantity", "threshold")
_PLAIN: tuple[str, ...] = (
    "event",
    "backend",
    "vectorized",
    "batch_size",
    "correlation_kind",
    "system",
    "name",
    "gradient",
    "label",
    "units",
)
_OPTIONAL = (*_PLAIN, "correlation", "simulator", "likelihood", "log_likelihood")
_PICKERS = ("problem.quantity", "problem.log_likelihood", "problem.likelihood.forward")
_RUN_KEYS = ("budget", "seed", "workers", "on_failure", "target_cov", "method", "emulator", "reuse")


def load_problem(path: str | os.PathLike[str]) -> Problem:
    """Build the problem that a YAML file states. This imports the Python files that it names.

    Example:
        >>> from tempfile import TemporaryDirectory
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "problem.yaml")
        ...     _ = path.write_text(
        ...         "inputs: {load: {distribution: gumbel, mean: 10, std: 1.5}}\\n"
        ...         "quantity: torch.square\\n"
        ...         "threshold: 400"
        ...     )
        ...     load_problem(path).names
        ('load',)
    """
    with blame("problem"):
        config: Any = OmegaConf.to_container(
            OmegaConf.create({"problem": read_problem(path)}), resolve=True, throw_on_missing=True
        )
    return build_problem(config["problem"], Path.cwd())


def read_problem(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's keys, and under `file` its own path, which the paths in it are relative to."""
    file = find_file("problem", os.fspath(path), Path.cwd())
    with blame("problem"):
        content = read_yaml(file)
    if not isinstance(content, dict):
        raise ConfigError("problem", f"{file} must hold the keys {', '.join(_REQUIRED)}")
    for name in _RUN_KEYS:
        if name in content and "_target_" not in content:
            cause = f"this belongs to a run, so give it on the command line: {name}={content[name]}"
            raise ConfigError(join("problem", name), cause)
    if "_target_" not in content:
        check_keys("problem", content, optional=[*_REQUIRED, *_OPTIONAL, "design"])
    _escape_placeholders(content)
    return content | {"file": str(file)}


def _escape_placeholders(node: Any) -> None:
    """Where a command's placeholders open with `${`, that is no reference to another key."""
    if not isinstance(node, dict):
        return
    delimiters = node.get("delimiters")
    if "command" in node and isinstance(delimiters, list) and delimiters[:1] == ["${"]:
        node["delimiters"], node["command"] = _escaped(delimiters), _escaped(node["command"])
    for child in node.values():
        _escape_placeholders(child)


def _escaped(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_escaped, value))
    return value.replace("${", r"\${") if isinstance(value, str) else value


def build_problem(node: dict[str, Any], folder: Path) -> Problem:
    """The problem in a config, either stated key by key or made by a `_target_`."""
    node = {name: value for name, value in node.items() if name != "design"}
    if "file" in node:
        file = folder / checked("problem.file", node.pop("file"), str)
        folder = file.parent
        if "_target_" not in node:
            node["name"] = str(file.stem if node.get("name") is None else node["name"])
    if "_target_" not in node:
        return _build_stated(node, folder)
    problem = build("problem", node, folder)
    if not isinstance(problem, Problem):
        raise ConfigError("problem._target_", f"gave a {type(problem).__name__}, not a Problem")
    return problem


def build_design(node: dict[str, Any], folder: Path) -> dict[str, Any] | None:
    """The cost, target and constraints for `design`, if the problem in a config has them."""
    if node.get("design") is None:
        return None
    key, folder = "problem.design", (folder / node["file"]).parent if "file" in node else folder
    brief = check_keys(key, node["design"], required=["cost", "target"], optional=["constraints"])

    def function(where: str, address: Any) -> Callable[..., Any]:
        return find_function(join(key, where), checked(join(key, where), address, str), folder)

    rules = checked(join(key, "constraints"), brief.get("constraints") or [], list | str)
    rules = [rules] if isinstance(rules, str) else rules
    return {
        "cost": function("cost", brief["cost"]),
        "target": checked(join(key, "target"), brief["target"], float | Sequence[float]),
        "constraints": [function("constraints", address) for address in rules],
    }


def _build_stated(node: dict[str, Any], folder: Path) -> Problem:
    check_keys("problem", node, required=_REQUIRED, optional=_OPTIONAL)
    # `problem.likelihood=null` on the command line takes the data away.
    node = {name: value for name, value in node.items() if value is not None or name in _REQUIRED}
    if "likelihood" in node and "log_likelihood" in node:
        raise ConfigError("problem.log_likelihood", "give either this or likelihood, not both")
    if "correlation_kind" in node and "correlation" not in node:
        raise ConfigError("problem.correlation_kind", "there is no correlation for it to describe")

    functions = _Functions(folder, "simulator" in node, node.get("vectorized", True))
    arguments = {name: node[name] for name in _PLAIN if name in node}
    if "system" in node or isinstance(node["threshold"], list):
        arguments["threshold"] = build_array(
            "problem.threshold", node["threshold"], folder
        ).tolist()
    else:
        arguments["threshold"] = checked("problem.threshold", node["threshold"], float)
    arguments["inputs"] = build_inputs("problem.inputs", node["inputs"], folder)
    if "correlation" in node:
        key = "problem.correlation"
        arguments["correlation"] = build_correlation(key, node["correlation"], folder)
    for name in ("simulator", "quantity", "log_likelihood"):
        if name in node:
            arguments[name] = functions.build(join("problem", name), node[name])
    if "likelihood" in node:
        arguments["log_likelihood"] = _build_likelihood(node["likelihood"], functions)
    return call("problem", Problem, arguments)


def _build_likelihood(node: Any, functions: _Functions) -> GaussianLikelihood | Likelihood:
    key, gaussian = "problem.likelihood", ["observations", "noise"]
    check_keys(key, node, optional=["forward", *gaussian, "log_density"])
    # On the command line, null takes away the keys of the other kind.
    node = {name: value for name, value in node.items() if value is not None or name == "forward"}
    if not node.keys() - {"forward"}:
        raise ConfigError(key, "give observations and noise, or log_density")
    if "log_density" not in node:
        check_keys(key, node, required=gaussian, optional=["forward"])
    elif node.keys() & gaussian:
        cause = "give either this, which holds the data, or observations and noise, not both"
        raise ConfigError(join(key, "log_density"), cause)
    arguments: dict[str, Any] = {"forward": None}
    if "forward" in node:
        arguments["forward"] = functions.build(join(key, "forward"), node["forward"])
    elif not functions.has_simulator:
        raise ConfigError(join(key, "forward"), "this key is required unless there is a simulator")
    if "log_density" in node:
        where = join(key, "log_density")
        if not isinstance(address := node["log_density"], str):
            raise ConfigError(where, f"expected file.py:name, found {address!r:.60}")
        return call(key, Likelihood, arguments | {"log_density": functions.build(where, address)})
    for name in gaussian:
        value = node[name]
        if name == "observations" and isinstance(value, str) and not _is_array_address(value):
            value = {"file": value}
        arguments[name] = build_array(join(key, name), value, functions.folder)
    return call(key, GaussianLikelihood, arguments)


def _is_array_address(text: str) -> bool:
    return split_file_address(text) is not None or text.lower().endswith(".npy")


@dataclass(frozen=True)
class _Functions:
    """Builds a problem's functions from the ways in which YAML can name one."""

    folder: Path
    has_simulator: bool
    vectorized: bool

    def build(self, key: str, node: Any) -> Any:
        names = output_names(node)
        is_address = isinstance(node, str) and ("." in node or ":" in node)
        if names and self.has_simulator and key in _PICKERS and not is_address:
            return node
        if isinstance(node, str):
            return find_function(key, node, self.folder)
        if isinstance(node, dict) and "by_name" in node:
            address = check_keys(key, node, required=["by_name"])["by_name"]
            function = find_function(key, checked(join(key, "by_name"), address, str), self.folder)
            with blame(key):
                return by_name(function)
        if type(node) is int or (isinstance(node, list) and {type(i) for i in node} == {int}):
            return self._columns(key, node)
        if isinstance(node, dict) and "command" in node:
            return self._command(key, node)
        if isinstance(node, dict) and "umbridge" in node:
            return self._umbridge(key, node)
        forms = "file.py:name, {by_name: ...}, {command: [program, ...]} or {umbridge: URL}"
        raise ConfigError(key, f"expected {forms}, found {node!r:.60}")

    def _columns(self, key: str, columns: int | list[int]) -> Callable[..., Any]:
        if not self.has_simulator or key == "problem.simulator":
            raise ConfigError(key, "a number picks a column of the simulator's output: add one")
        return _Columns(key, [columns] if isinstance(columns, int) else columns, self.vectorized)

    def _umbridge(self, key: str, node: dict[str, Any]) -> UMBridgeModel:
        known = ["model", "config", "timeout", "retries", "null_means"]
        options = dict(check_keys(key, node, required=["umbridge"], optional=known))
        url = checked(join(key, "umbridge"), options.pop("umbridge"), str)
        name = checked(join(key, "model"), options.pop("model", "forward"), str)
        checked(join(key, "config"), options.get("config", {}), dict)
        with blame(join(key, "umbridge")):
            UMBridgeModel(url)
        return call(key, UMBridgeModel, {"url": url, "name": name, **options})

    def _command(self, key: str, node: dict[str, Any]) -> Command:
        known = [name for name in parameters(Command) if name not in ("args", "folder")]
        options = dict(check_keys(key, node, required=["command"], optional=known))
        words = checked(join(key, "command"), options.pop("command"), list | str)
        if isinstance(words, list):
            words = [_command_word(join(key, "command"), word) for word in words]
        if "parse" in options:
            options["parse"] = self.build(join(key, "parse"), options["parse"])
        return call(key, Command, {"args": words, **options, "folder": self.folder})


def _command_word(key: str, word: Any) -> str:
    if isinstance(word, dict) and list(word.values()) == [None]:
        return f"{{{next(iter(word))}}}"  # without quotes, YAML reads {load} as a mapping
    if isinstance(word, dict | list | None):
        raise ConfigError(key, f"put the argument {word!r} in quotes")
    return str(word)


@dataclass(frozen=True)
class _Columns:
    """Picks values out of a simulator's output, counting from 0."""

    key: str
    columns: list[int]
    vectorized: bool

    def __call__(self, output: Any) -> Any:
        if not hasattr(output, "reshape"):
            try:
                output = np.asarray(output, dtype=np.float64)
            except (TypeError, ValueError):
                raise ModelOutputError(
                    f"{self.key} needs the simulator to return an array"
                ) from None
        table = output.reshape(len(output) if self.vectorized else 1, -1)
        width = table.shape[1]
        if not all(-width <= column < width for column in self.columns):
            raise ModelOutputError(
                f"{self.key} picks {self.columns}, counted from 0, of only {width} outputs"
            )
        picked = table[:, self.columns]
        return picked if self.vectorized else picked[0]
