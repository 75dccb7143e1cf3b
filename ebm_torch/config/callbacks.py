"""From the `callbacks` group to Lightning callbacks."""

from pathlib import Path
from typing import Any

from ebm_torch.config.checks import AUTO, ConfigError, checked
from ebm_torch.config.targets import build, chosen
from ebm_torch.methods.base import Method


def build_callbacks(
    nodes: dict[str, Any], method: Method, folder: Path, run_folder: Path | None
) -> list[Any]:
    """One callback for each entry. An untouched `ksd` is left to the method."""
    callbacks = []
    for name, node in nodes.items():
        key = f"callbacks.{name}"
        node = checked(key, node, dict)
        if name == "ksd":
            if not (given := chosen(node)):
                continue
            node = {"_target_": "ebm_torch.training.KSDStopping", "level": method.ksd_level} | given
            if node["level"] is None:
                raise ConfigError(f"{key}.level", "the method has no ksd_level, so give one here")
        if node.get("dirpath") == AUTO and run_folder is not None:
            node = node | {"dirpath": str(run_folder)}
        callbacks.append(_checked_callback(key, build(key, node, folder)))
    return callbacks


def _checked_callback(key: str, built: Any) -> Any:
    from pytorch_lightning import Callback

    if not isinstance(built, Callback):
        raise ConfigError(f"{key}._target_", f"{type(built).__name__} is not a Lightning callback")
    return built
