"""Our entry in a Lightning checkpoint, and the checks that it belongs to the run at hand.

It holds only tensors and primitives, so `torch.load(path, weights_only=True)` reads it.
"""

from __future__ import annotations

import copy
import json
import warnings
import zlib
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ebm_torch.methods.setup import probe
from ebm_torch.potentials import BiasPotential

KEY = "ebm_torch"
FORMAT_VERSION = 3  # versions differ only in the default method's state, which reads them all


def write(
    checkpoint: dict[str, Any],
    identity: dict[str, Any],
    potential: BiasPotential,
    state: dict[str, Any],
) -> None:
    checkpoint[KEY] = {
        "format_version": FORMAT_VERSION,
        "identity": json.dumps(identity),
        "potential_values": _values(potential),
        **state,
    }


def read(
    checkpoint: dict[str, Any], identity: dict[str, Any], potential: BiasPotential
) -> Mapping[str, Any]:
    """The state that `write` was given, provided that it is from the same run."""
    saved = checkpoint.get(KEY)
    if not isinstance(saved, Mapping):
        raise ValueError("this checkpoint was not written by a RareEventModule")
    if saved.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"this checkpoint has format version {saved.get('format_version')}, and this "
            f"release of ebm_torch reads versions up to {FORMAT_VERSION}"
        )
    theirs = json.loads(saved["identity"])
    device = theirs.pop("device")
    _compare(theirs, json.loads(json.dumps(identity)))
    _check_potential(potential, checkpoint["state_dict"], saved["potential_values"])
    if device == identity["device"]:
        return saved
    warnings.warn(
        f"this checkpoint is from a run on {device}, whose random numbers cannot be continued on "
        f"{identity['device']}: the run goes on with others, and is valid but not the same",
        stacklevel=2,
    )
    run = dict(saved["run"])
    for name in [name for name in run if name.endswith("generator")]:
        seed = zlib.crc32(run[name].numpy(force=True).tobytes())
        run[name] = torch.Generator(identity["device"]).manual_seed(seed).get_state()
    return {**saved, "run": run}


def device_of(checkpoint: dict[str, Any]) -> torch.device:
    """A GPU if the checkpoint was written on one and this machine has one, and else the CPU."""
    saved = checkpoint.get(KEY)
    identity = json.loads(saved.get("identity", "{}")) if isinstance(saved, Mapping) else {}
    if identity.get("device") == "cuda" and torch.cuda.is_available():
        return torch.device("cuda", torch.cuda.current_device())
    return torch.device("cpu")


def _compare(theirs: dict[str, Any], ours: dict[str, Any], prefix: str = "") -> None:
    # Only the checkpoint's keys count, so that a later release may add an option.
    for name, saved in theirs.items():
        current = ours.get(name)
        if name == "options" and isinstance(current, dict):
            _compare(saved, current, "option ")
        elif saved != current:
            raise ValueError(
                f"this checkpoint is from a run with a different {prefix}{name}: "
                f"it has {saved!s:.300}, and this module has {current!s:.300}"
            )


def _check_potential(potential: BiasPotential, weights: dict[str, Tensor], values: Tensor) -> None:
    """The same weights give another V if an option such as a width differs."""
    trial = copy.deepcopy(potential)
    mismatch = f"this checkpoint's {type(potential).__name__} was built with other options"
    own = [key for key in weights if key.startswith("potential.")]
    try:
        trial.load_state_dict({key.removeprefix("potential."): weights[key] for key in own})
    except RuntimeError as error:
        raise ValueError(f"{mismatch}: its weights do not fit") from error
    if not torch.allclose(_values(trial), values.cpu(), equal_nan=True):
        raise ValueError(f"{mismatch}: its weights give a different V here")


@torch.no_grad()
def _values(potential: BiasPotential) -> Tensor:
    return probe(potential, next(potential.parameters()).device).cpu()
