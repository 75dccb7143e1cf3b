"""A surrogate as tensors and primitives, for checkpoints."""

from dataclasses import replace
from typing import Any

import torch

from ebm_torch.emulators import Emulator, GPEmulator, MLPEmulator
from ebm_torch.emulators.contest import built
from ebm_torch.emulators.data import Data
from ebm_torch.emulators.fit import Fit
from ebm_torch.emulators.scales import Scale
from ebm_torch.emulators.states import States
from ebm_torch.emulators.surrogate import Surrogate
from ebm_torch.model.problem import Problem


def saved(surrogate: Surrogate) -> dict[str, Any]:
    def fit(one: Fit) -> dict[str, Any]:
        weights, rivals = dict(one.emulator.state_dict()), [*map(fit, one.rivals)]
        return vars(one) | {"emulator": weights, "scale": [*one.scale], "rivals": rivals}

    plain = {name: x for name, x in vars(surrogate).items() if name not in ("problem", "states")}
    data = surrogate.data and vars(surrogate.data) | {"fit": fit(surrogate.data.fit)}
    return plain | {"quantity": fit(surrogate.quantity), "data": data}


def restored(
    state: dict[str, Any],
    problem: Problem,
    states: States,
    dim: int,
    template: Emulator | None,
    generator: torch.Generator,
) -> Surrogate:
    width = states.features(state["edge"].new_zeros(1, dim)).shape[1]

    def fit(one: dict[str, Any]) -> Fit:
        kind = (template or MLPEmulator()) if one["role"] == "other" else GPEmulator()
        inputs = width if kind.sees_states else dim
        emulator = built(kind, inputs, len(one["centre"]), generator)
        emulator.restore(one["emulator"])
        scale, rivals = Scale(*one["scale"]), tuple(map(fit, one["rivals"]))
        return replace(Fit(**one), emulator=emulator, scale=scale, rivals=rivals)

    data = state["data"] and replace(Data(**state["data"]), fit=fit(state["data"]["fit"]))
    return replace(Surrogate(problem, states, **state), quantity=fit(state["quantity"]), data=data)
