"""A Metropolis-Hastings move that follows the model's gradients, at one call for each chain."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import MoveInfo, log_tilt_ratio, standard_normal

_MEMORY = 2.0  # the angle over which a chain forgets its velocity; the prior's orbit takes 2π
_STEP_SPREAD = 0.15  # in log: chains in narrow places need shorter steps than the others
_BAR_DRIFT = 0.08  # each move; from 0.02 to 0.1 all do about as well
_LEAST_STIFFNESS = 1e-12  # keeps the axes finite where a gradient is zero


@dataclass(frozen=True)
class Sloped(Chains):
    """Chains with the gradients (c, d) of their values, and of k whitened residuals (c, k · d).

    Attributes:
        residuals, spread: Under a blurred likelihood, its own, and the score's within the blur.
        bar: Uniform on (−1, 1). A move is accepted if its ratio of densities is above |bar|.
    """

    by_score: Tensor
    by_likelihood: Tensor | None = None
    by_residuals: Tensor | None = None
    residuals: Tensor | None = None
    spread: Tensor | None = None
    velocity: Tensor | None = None
    bar: Tensor | None = None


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
    add up to a path and not to a random walk. A refusal turns the path back. So the bar for
    acceptance drifts and is not drawn afresh, which gathers refusals into runs (Neal, 2020).
    """
    noise = standard_normal(generator, (len(chains), chains.u.shape[1] + 2), chains.u.device)
    angle, bar, velocity = step * (_STEP_SPREAD * noise[:, :1]).exp(), noise[:, 1], noise[:, 2:]
    bar = torch.erf(bar / math.sqrt(2)) if chains.bar is None else chains.bar
    bar = (bar + _BAR_DRIFT + 1) % 2 - 1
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
    ratio = (log_ratio + log_tilt_ratio(chains, offered, target)).exp()
    info = MoveInfo(bar.abs() < ratio, offered)
    moved = replace(offered, velocity=arrival, bar=bar / ratio)
    return replace(chains, velocity=-velocity, bar=bar).replaced(info.accepted, moved), info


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
