"""From a composed config to the arguments of `estimate`, or of `design`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import Any, Literal

import torch

from ebm_torch.checks import MAX_SEED, finite_number, whole_number
from ebm_torch.config.callbacks import build_callbacks
from ebm_torch.config.checks import AUTO, ConfigError, blame, check_keys, checked
from ebm_torch.config.problem_file import build_design, build_problem
from ebm_torch.config.targets import (
    bind,
    build,
    build_arguments,
    checked_argument,
    chosen,
    find_target,
    parameters,
)
from ebm_torch.methods.base import Baseline, Method
from ebm_torch.methods.default import Default
from ebm_torch.model.limits import check_budget
from ebm_torch.optimisation import design
from ebm_torch.optimisation.brief import Brief
from ebm_torch.potentials import BiasPotential
from ebm_torch.references import make_reference

GROUPS = (
    *("problem", "method", "potential", "p_ref", "emulator"),
    *("sampler", "optimizer", "logger", "executor", "callbacks", "trainer"),
)
_VALUES = {
    "budget": int,
    "seed": int,
    "target_cov": float | None,
    "workers": int,
    "on_failure": Literal["raise", "event", "safe"],
    "progress": bool,
    "resume": str | None,
    "reuse": str | Sequence[str] | None,
}
KEYS = (*GROUPS, *_VALUES)
_NO_CALLBACKS = {"ksd": {"level": AUTO, "patience": AUTO}}
# A config from an earlier release, whether stored or a user's own, may lack these.
ADDED_KEYS = {"emulator": {"_target_": AUTO}, "reuse": None, "callbacks": _NO_CALLBACKS}
# What these groups hold when nobody has touched them. A baseline uses none of them.
_UNTOUCHED = {
    "potential": "ebm_torch.potentials.RBFPotential",
    "p_ref": "ebm_torch.references.Normal",
    "sampler": AUTO,
    "optimizer": AUTO,
    "logger": "pytorch_lightning.loggers.CSVLogger",
}
# Keys of other groups that are options of the method, and the names that a method may give them.
METHOD_OPTIONS = {
    "emulator": ("emulator",),
    "sampler.move": ("move", "local_move"),
    "sampler.chains": ("chains",),
    "sampler.step": ("step",),
    "sampler.samples": ("samples",),
    "sampler.thinning": ("thinning",),
    "sampler.burn_in": ("burn_in",),
    "optimizer.lr": ("learning_rate",),
    "optimizer.momentum": ("momentum",),
}


def override_key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def build_settings(
    config: dict[str, Any],
    folder: Path,
    overrides: Sequence[str] = (),
    run_folder: Path | None = None,
) -> dict[str, Any]:
    """Check the whole config and build what needs no closing. Paths are relative to `folder`."""
    config = check_keys("", ADDED_KEYS | config, required=KEYS)
    for group in GROUPS:
        checked(group, config[group], dict)
    settings = _plain_values(config)
    method = settings["method"] = _build_method(config, folder, overrides)
    if isinstance(method, Method):
        settings["potential"] = _build_potential(config["potential"], folder)
        settings["p_ref"] = _build_reference(config["p_ref"], folder)
        settings["optimizer"] = _build_optimizer(config["optimizer"], folder)
        if callbacks := build_callbacks(config["callbacks"], method, folder, run_folder):
            settings["callbacks"] = callbacks
    if method.name in ("paper", "form") and settings["target_cov"] is not None:
        cause = f"method={method.name} has no error bar, so it would ignore this"
        raise ConfigError("target_cov", cause)
    if reuse := settings.pop("reuse"):
        if method.name != "default":
            raise ConfigError("reuse", f"method={method.name} cannot learn from earlier calls")
        paths = [reuse] if isinstance(reuse, str) else reuse
        settings["reuse"] = [folder / Path(path).expanduser() for path in paths]
    settings["problem"] = build_problem(config["problem"], folder)
    if (brief := build_design(config["problem"], folder)) is not None:
        return _for_design(config, overrides, settings | brief)
    if names := ", ".join(settings["problem"].decisions):
        cause = f"give a cost and a target, or a number for each of the decisions: {names:.200}"
        raise ConfigError("problem.design", cause)
    return settings


def _for_design(
    config: dict[str, Any], overrides: Sequence[str], settings: dict[str, Any]
) -> dict[str, Any]:
    """The arguments of `design`, which always takes the default method as it is."""
    _refuse_training_keys(config, overrides, "a design always takes the default method")
    for key, is_set in (
        ("method", settings["method"] != Default()),
        ("target_cov", settings["target_cov"]),
    ):
        if is_set:
            raise ConfigError(
                key, "a design always takes the default method, and would ignore this"
            )
    with blame("problem.design"):
        Brief(*(settings[name] for name in ("problem", "cost", "target", "constraints")))
    return {name: value for name, value in settings.items() if name in parameters(design)}


def _plain_values(config: dict[str, Any]) -> dict[str, Any]:
    values = {key: checked(key, config[key], kind) for key, kind in _VALUES.items()}
    if values.pop("resume") is not None:
        raise ConfigError("resume", "give it on the command line, for one run and not a sweep")
    del values["progress"]
    with blame("budget"):
        check_budget(values["budget"], 1)
    if not 0 <= values["seed"] <= MAX_SEED:
        raise ConfigError("seed", f"must be from 0 to 2^63 - 1, found {values['seed']}")
    with blame("workers"):
        whole_number("workers", values["workers"], 1)
    if values["target_cov"] is not None:
        with blame("target_cov"):
            finite_number("target_cov", values["target_cov"], positive=True)
    if values["workers"] > 1 and config["executor"].get("_target_") is not None:
        raise ConfigError("workers", "an executor brings its own workers and would ignore this")

    trainer = check_keys("trainer", config["trainer"], required=["accelerator", "devices"])
    return values | {
        "accelerator": checked("trainer.accelerator", trainer["accelerator"], str),
        "devices": trainer["devices"],
    }


def _build_method(config: dict[str, Any], folder: Path, overrides: Sequence[str]) -> Any:
    kind = find_target("method", config["method"], folder)
    title = f"method={getattr(kind, 'name', config['method']['_target_'])}"
    if hasattr(kind, "run"):
        _refuse_training_keys(config, overrides, f"{title} trains no potential")

    options = dict(
        bind("method", kind, build_arguments("method", config["method"], folder)).keywords
    )
    keys = {name: f"method.{name}" for name in options}
    for key, value in _borrowed_options(config, folder).items():
        name = next((name for name in METHOD_OPTIONS[key] if name in parameters(kind)), None)
        if name is None:
            raise ConfigError(key, f"{title} would ignore this")
        if name in options:
            raise ConfigError(keys[name], f"{key} sets the same thing; give only that")
        options[name], keys[name] = checked_argument(key, kind, name, value), key
    if options.get("local_move") == "none" and "step" in options:
        raise ConfigError(keys["step"], "sampler=global makes no local move, so would ignore this")
    if config["optimizer"].get("_target_") != AUTO:
        for name in {"learning_rate", "momentum"} & set(options):
            raise ConfigError(keys[name], "the chosen optimizer would ignore this")

    try:
        with blame("method", options):
            method = kind(**options)
    except ConfigError as error:
        raise ConfigError(keys.get(error.key.partition(".")[2], error.key), error.cause) from error
    if not isinstance(method, Method | Baseline):
        raise ConfigError("method._target_", f"{type(method).__name__} is not a method")
    return method


def _borrowed_options(config: dict[str, Any], folder: Path) -> dict[str, Any]:
    borrowed: dict[str, Any] = {}
    for group in ("sampler", "optimizer"):
        node = dict(config[group])
        if group == "optimizer" and node.pop("_target_", None) != AUTO:
            continue
        names = [key.partition(".")[2] for key in METHOD_OPTIONS if key.startswith(group)]
        check_keys(group, node, optional=names)
        borrowed |= {f"{group}.{name}": value for name, value in chosen(node).items()}
    if (emulator := _build_emulator(config["emulator"], folder)) != AUTO:
        borrowed["emulator"] = emulator
    return borrowed


def _build_emulator(node: dict[str, Any], folder: Path) -> Any:
    """What `Default` takes: a name, None, or the user's own, which `Default` then checks."""
    if (target := node.get("_target_")) not in (AUTO, None, "gp", "mlp"):
        return _build_seeded("emulator", node, folder)
    for name in chosen(node):
        raise ConfigError(f"emulator.{name}", f"emulator={target or 'none'} would ignore this")
    return target


def _refuse_training_keys(config: dict[str, Any], overrides: Sequence[str], why: str) -> None:
    touched = [key for key in map(override_key, overrides) if key.partition(".")[0] in _UNTOUCHED]
    for group, target in _UNTOUCHED.items():
        if config[group].get("_target_", AUTO) != target:
            touched.append(group)
        elif group != "logger":
            touched += [f"{group}.{name}" for name in chosen(config[group])]
    if config["callbacks"] not in ({}, _NO_CALLBACKS):
        touched.append("callbacks")
    for key in touched:
        if not (key == "logger" and config["logger"].get("_target_") is None):
            raise ConfigError(key, f"{why}, so it would ignore this")


def _build_seeded(key: str, node: dict[str, Any], folder: Path) -> Any:
    # A user's layers draw their first weights from torch's global generator. Seeding it here makes
    # the run repeatable, which resuming depends on.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        return build(key, node, folder)


def _build_potential(node: dict[str, Any], folder: Path) -> BiasPotential:
    potential = _build_seeded("potential", node, folder)
    if not isinstance(potential, BiasPotential):
        found = type(potential).__name__
        raise ConfigError("potential._target_", f"{found} is not a subclass of BiasPotential")
    return potential


def _build_reference(node: dict[str, Any], folder: Path) -> Any:
    reference = build("p_ref", node, folder)
    with blame("p_ref._target_"):
        return make_reference(reference)


def _build_optimizer(node: dict[str, Any], folder: Path) -> Any:
    if node.get("_target_") == AUTO:
        return None
    # Hydra's users write `_partial_: true` here from habit, and that is what happens anyway.
    arguments = build_arguments("optimizer", node, folder)
    arguments.pop("_partial_", None)
    factory = bind("optimizer", find_target("optimizer", node, folder), arguments)
    with blame("optimizer", arguments):
        trial = factory([torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))])
    if not isinstance(trial, torch.optim.Optimizer):
        raise ConfigError("optimizer._target_", f"{type(trial).__name__} is not a torch optimiser")
    return factory


def build_logger(node: dict[str, Any], folder: Path, run_folder: Path) -> Any:
    """The Lightning logger. One that takes a `save_dir` writes into the run folder by default."""
    if _is_off("logger", node):
        return None
    from pytorch_lightning.loggers import Logger

    takes_folder = "save_dir" in parameters(find_target("logger", node, folder))
    if takes_folder and node.get("save_dir", AUTO) == AUTO:
        node = node | {"save_dir": str(run_folder)}
    logger = build("logger", node, folder)
    if not isinstance(logger, Logger):
        raise ConfigError("logger._target_", f"{type(logger).__name__} is not a Lightning logger")
    return logger


@contextmanager
def open_executor(node: dict[str, Any], folder: Path) -> Iterator[Executor | None]:
    if _is_off("executor", node):
        yield None
        return
    executor = build("executor", node, folder)
    with ExitStack() as stack:
        if isinstance(executor, AbstractContextManager):
            with blame("executor", chosen(node)):
                executor = stack.enter_context(executor)
        if not isinstance(executor, Executor):
            found = type(executor).__name__
            raise ConfigError("executor._target_", f"{found} is not a concurrent.futures executor")
        yield executor


def _is_off(key: str, node: dict[str, Any]) -> bool:
    if node.get("_target_") is None:
        for name in chosen(node):
            raise ConfigError(f"{key}.{name}", f"no {key} is chosen, so this would be ignored")
    return node.get("_target_") is None
