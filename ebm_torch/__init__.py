"""Rare-event probabilities from a learned bias potential."""

from importlib import import_module
from typing import Any

_HOMES = {
    "estimate": "api",
    "Problem": "model.problem",
    "Result": "estimators.result",
    "GaussianLikelihood": "model.likelihood",
    "read_observations": "model.observations",
    "Command": "model.command",
    "UMBridgeModel": "model.umbridge",
    "ModelFailure": "model.errors",
    "BiasPotential": "potentials",
    "GridPotential": "potentials",
    "MLPPotential": "potentials",
    "RBFPotential": "potentials",
    "Default": "methods.default",
    "Paper": "methods.paper",
    "MonteCarlo": "baselines",
    "Subset": "baselines",
    "Bus": "baselines",
    "RareEventModule": "training",
    "KSDStopping": "training",
    "KernelSteinDiscrepancy": "training",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in ("distributions", "problems", "references"):
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
