"""What a failed call means under each policy, and the error that one can raise."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from ebm_torch.errors import ModelFailure

POLICIES = ("raise", "event", "safe")
MOST_INPUTS_SHOWN = 30
POLICY_ADVICE = 'To count such points in or out of the event, set on_failure="event" or "safe".'
SET_UP_ADVICE = (
    "No call has succeeded yet, so the likely cause is the model's set-up, not this input: check "
    "its paths, files and order of inputs, and try it at one ordinary point."
)


def check_policy(policy: str) -> str:
    if policy not in POLICIES:
        raise ValueError(f'on_failure must be "raise", "event" or "safe", got {policy!r}')
    return policy


def model_failure(
    names: Sequence[str], x: Tensor, cause: str, has_worked: bool, kept_in: Path | None
) -> ModelFailure:
    """The error that stops a run at the inputs `x`."""
    inputs = [dict(zip(names, row, strict=True)) for row in x.tolist()]
    if len(inputs) > 1:
        where = f"{len(inputs)} inputs given together (see .inputs), but at none of them alone"
    else:
        shown = [f"{name}={value!r}" for name, value in inputs[0].items()]
        if len(shown) > MOST_INPUTS_SHOWN:
            shown[MOST_INPUTS_SHOWN:] = ["... (see .inputs)"]
        where = ", ".join(shown)
    advice = POLICY_ADVICE if has_worked else SET_UP_ADVICE
    if kept_in is not None:
        advice += f" The calls so far are kept in {kept_in}, and the run can resume."
    return ModelFailure(f"the model failed at {where}: {cause}\n{advice}", inputs)
