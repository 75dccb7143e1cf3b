"""Optimiser steps on KL(p_ref ‖ p_V), with a learning rate that looks after itself."""

import math
from collections.abc import Generator

import torch
from torch import Tensor

from ebm_torch.methods.base import Descent, Stepper
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.bias import Bias
from ebm_torch.potentials import BiasPotential, Weighted
from ebm_torch.results import diagnostics

_SGD_BLOCK = 8  # steps between looks at the divergence; momentum needs a few to show a trend
_SETTLED = 0.3  # below this, slow progress means that the fit is done and not that it is stuck
_RATE_UP, _RATE_DOWN = 1.5, 0.5  # down is the larger step, so that the rate cannot oscillate

_FAR = 1.0  # a divergence; where V = 0 has less, the event is common and needs no potential
_LEAST_PROGRESS = 0.8  # of that of V = 0; one block of steps takes a sound potential far below


def train(
    bias: Bias, most_steps: int, states: Weighted | None = None
) -> Generator[Descent, None, float]:
    """Pauses a route's moves while V is trained for this p_ref. Gives the KL, or NaN if skipped."""
    divergence = math.nan

    def descent(stepper: Stepper) -> None:
        nonlocal divergence
        divergence = descend(bias.potential, stepper, *bias.histogram(states), most_steps)

    yield descent
    return divergence


@torch.no_grad()
def untrained(bias: Bias | None, losses: list[float]) -> str | None:
    """A warning if p_V is far from p_ref, and hardly nearer to it than with no potential."""
    if bias is None:
        return None
    reference, log_mass = bias.histogram()
    left, without = (
        _divergence(reference, (log_mass - energy).log_softmax(0))
        for energy in (bias.potential(reference.points), 0)
    )
    # A potential that fitted what its chains showed is not to blame if they were stuck.
    loss = min(filter(math.isfinite, losses[-2:]), default=0.0)
    if loss > _FAR and left > max(_FAR, _LEAST_PROGRESS * without):
        return diagnostics.potential_not_trained(type(bias.potential).__name__, left, without)
    return None


def _divergence(reference: Weighted, log_biased: Tensor) -> float:
    weights = reference.weights
    return float(torch.special.xlogy(weights, weights).sum() - weights @ log_biased)


def restart(stepper: Stepper) -> None:
    """For a new route V stays. The momentum and the adapted rate belong to a loss that is gone."""
    optimizer = stepper.optimizer
    optimizer.state.clear()
    for group in optimizer.param_groups:
        group["lr"] = optimizer.defaults["lr"]


@torch.enable_grad()
def descend(
    potential: BiasPotential,
    stepper: Stepper,
    reference: Weighted,
    log_mass: Tensor,
    most_steps: int,
) -> float:
    """Trains V so that exp(log_mass − V) matches the reference on its points; returns the KL.

    Users' potentials need very different rates. So a block of steps that makes things worse is
    undone and the rate halved, and the rate grows while the fit is poor and improving slowly.
    """
    optimizer = stepper.optimizer
    parameters = [p for group in optimizer.param_groups for p in group["params"]]

    def log_biased() -> Tensor:
        with torch.no_grad():
            return (log_mass - potential(reference.points)).log_softmax(0)

    current = log_biased()
    divergence = _divergence(reference, current)
    if not math.isfinite(divergence):
        raise ValueError(f"{type(potential).__name__} returned NaN or inf before a training step")
    for done in range(0, most_steps, _SGD_BLOCK):
        if divergence < tuning.GOOD_ENOUGH:
            break
        saved, before = [p.detach().clone() for p in parameters], current
        for _ in range(min(_SGD_BLOCK, most_steps - done)):
            for parameter in parameters:
                parameter.grad = None
            stepper.backward(potential.loss(reference, Weighted(reference.points, current.exp())))
            stepper.step()
            current = log_biased()
        gain = divergence - _divergence(reference, current)
        if not gain >= 0:  # true for NaN as well
            with torch.no_grad():
                for parameter, value in zip(parameters, saved, strict=True):
                    parameter.copy_(value)
            current = before
            optimizer.state.clear()
        else:
            divergence -= gain
        if abs(gain) < tuning.GOOD_ENOUGH and divergence < _SETTLED:
            break
        if not gain >= 0.5 * divergence:
            for group in optimizer.param_groups:
                group["lr"] *= _RATE_UP if gain >= 0 else _RATE_DOWN
    return max(divergence, 0.0)
