"""The user's choices for a trained method, checked and turned into objects."""

from __future__ import annotations

import copy
import dataclasses
import json
from dataclasses import dataclass
from typing import Any

import torch
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from ebm_torch.checks import checked_seed, derived_seed, real_number
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.base import Method, Run
from ebm_torch.methods.default import Default
from ebm_torch.methods.optimisers import OptimizerFactory, SGDMomentum
from ebm_torch.methods.paper import Paper
from ebm_torch.methods.paper.learner import STANDARD_RANGE
from ebm_torch.model.problem import Problem
from ebm_torch.potentials import BiasPotential, make_potential
from ebm_torch.references import Reference, make_reference

PRef = str | Reference | torch.distributions.Distribution | None

_BOOTSTRAP_STREAM = 1000  # apart from the streams that a method derives from the seed
_PROBES = 24


@dataclass(frozen=True)
class Setup:
    """Everything that decides which points a run evaluates, apart from problem and budget."""

    method: Method
    potential: BiasPotential
    reference: Reference
    optimizer: OptimizerFactory | None
    seed: int
    target_cov: float | None

    def start(self, evaluator: Evaluator, device: torch.device) -> Run:
        run = self.method.start(
            evaluator, self.potential, self.reference, self.seed, device, self.target_cov
        )
        self.potential.to(device)
        _check_forward(self.potential, device)
        return run

    def make_optimizer(self) -> torch.optim.Optimizer:
        parameters = [p for p in self.potential.parameters() if p.requires_grad]
        if self.optimizer is None:
            return SGDMomentum(parameters, self.method.learning_rate, self.method.momentum)
        optimizer = self.optimizer(parameters)
        if not isinstance(optimizer, torch.optim.Optimizer):
            raise TypeError(f"optimizer(parameters) must give a torch optimiser, got {optimizer!r}")
        if isinstance(optimizer, torch.optim.LBFGS):
            raise ValueError("optimizer: LBFGS needs a line search, which a sampled loss defeats")
        return optimizer

    def bootstrap_seed(self, round_index: int) -> int:
        """The seed of one round's Stein test."""
        return derived_seed(self.seed, _BOOTSTRAP_STREAM, round_index)

    def describe(self) -> dict[str, Any]:
        """Primitives that tell one setup from another, for run folders and checkpoints."""
        support = self.potential.support
        return {
            **describe_method(self.method, self.seed, self.target_cov),
            "potential": type(self.potential).__name__,
            "potential_support": support and [float(end) for end in support],
            "p_ref": {"family": type(self.reference).__name__, **_fields(self.reference)},
        }


def make_setup(
    method: str | Method,
    potential: str | BiasPotential | None,
    p_ref: PRef,
    optimizer: OptimizerFactory | None,
    seed: int,
    target_cov: float | None,
) -> Setup:
    """Check the choices. The potential is copied, so the caller's own stays untrained."""
    if optimizer is not None and not callable(optimizer):
        raise TypeError(
            "optimizer must be a function from parameters to an optimiser, such as "
            f"functools.partial(torch.optim.Adam, lr=0.1), got {type(optimizer).__name__}"
        )
    method = _method(method)
    if optimizer is not None:
        _refuse_sgd_options(method)
    return Setup(
        method,
        copy.deepcopy(make_potential(potential)).double(),
        make_reference(p_ref),
        optimizer,
        checked_seed(seed),
        checked_target(target_cov),
    )


def probe(potential: BiasPotential, device: torch.device) -> torch.Tensor:
    """V at a few points across its range."""
    low, high = potential.support or STANDARD_RANGE
    return potential(torch.linspace(low, high, _PROBES, dtype=torch.float64, device=device))


def checked_target(target_cov: object) -> float | None:
    return None if target_cov is None else real_number("target_cov", target_cov)


def check_problem(problem: object, with_decisions: bool = False) -> None:
    if not isinstance(problem, Problem):
        hint = "; call it to get one" if callable(problem) else ""
        raise TypeError(f"problem must be an ebm_torch.Problem, got {type(problem).__name__}{hint}")
    if problem.decisions and not with_decisions:
        example = ", ".join(f"{name}=..." for name in problem.decisions)
        raise ValueError(
            f"the problem has decisions, and an estimate needs their values: give a number for "
            f"each, as in problem.at({example:.200}), or let ebm_torch.design choose them"
        )


def describe_method(method: Any, seed: int, target_cov: float | None) -> dict[str, Any]:
    return {
        "method": method.name,
        "options": _fields(method),
        "seed": seed,
        "target_cov": target_cov,
    }


def _fields(options: Any) -> dict[str, Any]:
    """A dataclass's fields as values that JSON can hold. A module stands as its class name."""
    fields = dataclasses.fields(options) if dataclasses.is_dataclass(options) else ()
    values = {field.name: getattr(options, field.name) for field in fields}
    return json.loads(json.dumps(values, default=_plain))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else type(value).__name__


def _method(method: str | Method) -> Method:
    if method == "paper":
        return Paper()
    if method == "default":
        return Default()
    if isinstance(method, str | type) or not isinstance(method, Method):
        raise ValueError(
            "method must be one that trains a potential: 'default', 'paper', Default(...) or "
            f"Paper(...), got {method!r}"
        )
    return method


def _refuse_sgd_options(method: Method) -> None:
    for name in ("learning_rate", "momentum"):
        if getattr(method, name) != getattr(type(method), name):  # the class has the default
            raise ValueError(
                f"{name} is an option of the built-in SGD with momentum, so the given optimizer "
                "would ignore it: set it on the optimizer"
            )


def _check_forward(potential: BiasPotential, device: torch.device) -> None:
    """Try the potential before a model call is spent on it."""
    name = type(potential).__name__
    for layer in potential.modules():
        if isinstance(layer, _DropoutNd | _BatchNorm) and layer.training:
            raise ValueError(
                f"the potential {name} holds a {type(layer).__name__} layer, but V must be a "
                "fixed function of one point: the chains would not sample what it implies"
            )
    values = probe(potential, device)
    if not isinstance(values, torch.Tensor) or values.shape != (_PROBES,):
        got = tuple(values.shape) if isinstance(values, torch.Tensor) else type(values).__name__
        raise ValueError(f"{name}.forward must map (n,) to (n,); for n = {_PROBES} it gave {got}")
    if not values.requires_grad:
        raise ValueError(f"{name}.forward does not depend on any trainable parameter")
