"""A Metropolis-Hastings move that follows the model's gradients, at one call for each chain."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import MoveInfo, accept_or_reject, standard_normal

_MEMORY = 1.0  # the angle over which a chain forgets its velocity; the prior's orbit takes 2π
_STEP_SPREAD = 0.3  # in log: chains in narrow places need shorter steps than the others
_LEAST_STIFFNESS = 1e-12  # keeps the axes finite where a gradient is zero


@dataclass(frozen=True)
class Sloped(Chains):
    """Chains with the gradients (c, d) of their values, and of k whitened residuals (c, k · d)."""

    by_score: Tensor
    by_likelihood: Tensor | None = None
    by_residuals: Tensor | None = None
    velocity: Tensor | None = None


class Target(Protocol):
    """A log tilt of the prior. Its other two functions only steer, so they need not be right."""

    def __call__(self, score: Tensor, log_likelihood: Tensor) -> Tensor: ...

    def pull(self, chains: Sloped) -> Tensor:
        """The log tilt's gradient."""

    def stiffness(self, chains: Sloped) -> Tensor:
        """Rows J (c or 1, k, d) for which the target's precision is about I + JᵀJ."""


def langevin(
    generator: torch.Generator,
    chains: Sloped,
    evaluate: Callable[[Tensor], Sloped],
    target: Target,
    step: float,
) -> tuple[Sloped, MoveInfo]:
    """Turns each chain by the angle `step` about the normal that fits the target where it stands.

    This is pCN-Langevin (Cotter, Roberts, Stuart and White, 2013) in a Gauss-Newton metric (Beskos
    and others, 2017). It is exact for a linear model, so the step need not shrink with the number
    of inputs. Part of the velocity is kept from move to move (Horowitz, 1991), so that short steps
    add up to a path and not to a random walk.
    """
    noise = standard_normal(generator, (len(chains), chains.u.shape[1] + 1), chains.u.device)
    angle, velocity = step * (_STEP_SPREAD * noise[:, :1]).exp(), noise[:, 1:]
    if chains.velocity is not None:
        kept = (-angle / _MEMORY).exp()
        velocity = kept * chains.velocity + (1 - kept**2).sqrt() * velocity
    own = chains.by_residuals is not None
    here = _Turn(target.stiffness(chains), angle, own)
    shift = here(here.drift, target.pull(chains) - chains.u) + here(here.spread, velocity)
    offered = evaluate(chains.u + shift.nan_to_num(0.0, 0.0, 0.0))
    there = _Turn(target.stiffness(offered), angle, own)
    arrival = there(1 / there.spread, shift + there(there.drift, target.pull(offered) - offered.u))
    energy = (chains.u**2 - offered.u**2 + velocity**2 - arrival**2).sum(1)
    log_ratio = energy / 2 + (here.spread / there.spread).log().sum(1)
    _, info = accept_or_reject(generator, chains, offered, target, log_ratio)
    turned_back = replace(chains, velocity=-velocity)
    return turned_back.replaced(info.accepted, replace(offered, velocity=arrival)), info


class _Turn:
    """The motion under a precision of I + JᵀJ, found from the k × k matrix JJᵀ.

    If J is each chain's `own`, stiff directions turn faster, up to the quarter turn that draws them
    afresh. That takes up what a curved constraint adds to a straight step. A shared J is too rough
    for it.

    Attributes:
        drift, spread: (c, k + 1) the shift for a unit of force and of velocity, along each stiff
            direction and then along all others.
    """

    def __init__(self, rows: Tensor, angle: Tensor, own: bool) -> None:
        values, turn = torch.linalg.eigh((rows @ rows.mT).nan_to_num(0.0, 0.0, 0.0))
        values = values.clamp(min=_LEAST_STIFFNESS)
        self._axes = (turn / values[:, None].sqrt()).mT @ rows
        precision = 1 + torch.nn.functional.pad(values, (0, 1))
        angle = (angle * precision.sqrt() if own else angle).clamp(max=torch.pi / 2)
        self.drift, self.spread = (1 - angle.cos()) / precision, angle.sin() / precision.sqrt()

    def __call__(self, gain: Tensor, vectors: Tensor) -> Tensor:
        along = (vectors[:, None] @ self._axes.mT) * (gain[:, None, :-1] - gain[:, None, -1:])
        return gain[:, -1:] * vectors + (along @ self._axes)[:, 0]
