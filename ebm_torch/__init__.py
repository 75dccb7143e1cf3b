"""Rare-event probabilities from a learned bias potential.

Each name is imported on first use, so `import ebm_torch` is quick and loads no Lightning.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

_EXPORTS = {
    "api": ("estimate",),
    "optimisation": ("Design", "design"),
    "model.decision": ("Decision",),
    "baselines": ("Bus", "MonteCarlo", "Subset"),
    "results.result": ("Result",),
    "baselines.form": ("Form",),
    "emulators": ("Emulator", "GPEmulator", "MLPEmulator"),
    "methods.default": ("Default",),
    "methods.paper": ("Paper",),
    "simulators.command": ("Command",),
    "errors": ("ModelFailure", "ModelUnavailable", "RunFolderError"),
    "model.data.likelihood": ("GaussianLikelihood", "Likelihood"),
    "model.data.observations": ("read_observations",),
    "model.named": ("by_name",),
    "model.problem": ("Problem",),
    "evaluation.run_folder.stored_calls": ("read_calls",),
    "simulators.umbridge": ("UMBridgeModel",),
    "potentials": ("BiasPotential", "GridPotential", "MLPPotential", "RBFPotential"),
    "training": ("KSDStopping", "KernelSteinDiscrepancy", "RareEventModule"),
}
_SUBMODULES = ("config", "distributions", "problems", "references", "report")
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

__all__ = sorted([*_HOMES, *_SUBMODULES])

if TYPE_CHECKING:  # the same names again, for editors and type checkers
    from ebm_torch import config as config
    from ebm_torch import distributions as distributions
    from ebm_torch import problems as problems
    from ebm_torch import references as references
    from ebm_torch import report as report
    from ebm_torch.api import estimate as estimate
    from ebm_torch.baselines import Bus as Bus
    from ebm_torch.baselines import MonteCarlo as MonteCarlo
    from ebm_torch.baselines import Subset as Subset
    from ebm_torch.baselines.form import Form as Form
    from ebm_torch.emulators import Emulator as Emulator
    from ebm_torch.emulators import GPEmulator as GPEmulator
    from ebm_torch.emulators import MLPEmulator as MLPEmulator
    from ebm_torch.errors import ModelFailure as ModelFailure
    from ebm_torch.errors import ModelUnavailable as ModelUnavailable
    from ebm_torch.errors import RunFolderError as RunFolderError
    from ebm_torch.evaluation.run_folder.stored_calls import read_calls as read_calls
    from ebm_torch.methods.default import Default as Default
    from ebm_torch.methods.paper import Paper as Paper
    from ebm_torch.model.data.likelihood import GaussianLikelihood as GaussianLikelihood
    from ebm_torch.model.data.likelihood import Likelihood as Likelihood
    from ebm_torch.model.data.observations import read_observations as read_observations
    from ebm_torch.model.decision import Decision as Decision
    from ebm_torch.model.named import by_name as by_name
    from ebm_torch.model.problem import Problem as Problem
    from ebm_torch.optimisation import Design as Design
    from ebm_torch.optimisation import design as design
    from ebm_torch.potentials import BiasPotential as BiasPotential
    from ebm_torch.potentials import GridPotential as GridPotential
    from ebm_torch.potentials import MLPPotential as MLPPotential
    from ebm_torch.potentials import RBFPotential as RBFPotential
    from ebm_torch.results.result import Result as Result
    from ebm_torch.simulators.command import Command as Command
    from ebm_torch.simulators.umbridge import UMBridgeModel as UMBridgeModel
    from ebm_torch.training import KernelSteinDiscrepancy as KernelSteinDiscrepancy
    from ebm_torch.training import KSDStopping as KSDStopping
    from ebm_torch.training import RareEventModule as RareEventModule


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
