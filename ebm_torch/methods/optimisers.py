"""Stochastic gradient descent with momentum, as the paper writes it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

OptimizerFactory = Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]


class SGDMomentum(torch.optim.Optimizer):
    """m ← β m + (1 − β) g, then ψ ← ψ − γ m, starting from m = 0.

    `torch.optim.SGD` with `momentum = dampening = β` differs in its first step, where it takes
    m = g. With `lr=None` the rate γ is NaN until the method sets it, before the first step.
    """

    def __init__(self, params: Iterable[Any], lr: float | None, momentum: float = 0.0) -> None:
        if lr is not None and not 0 < lr < math.inf:
            raise ValueError(f"the learning rate must be positive and finite, got {lr}")
        if not 0 <= momentum < 1:
            raise ValueError(f"momentum must be at least 0 and below 1, got {momentum}")
        super().__init__(params, {"lr": math.nan if lr is None else lr, "momentum": momentum})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                state = self.state[parameter]
                if "momentum_buffer" not in state:
                    state["momentum_buffer"] = torch.zeros_like(parameter)
                velocity = state["momentum_buffer"].lerp_(parameter.grad, 1 - group["momentum"])
                parameter.sub_(velocity, alpha=group["lr"])
        return loss


def decay_rate(optimizer: torch.optim.Optimizer, step: int, decay: float, floor: float) -> None:
    """Multiply the rate by exp(−decay · step), as the paper does after each step.

    The factors compound, so the rate falls like a Gaussian in `step`. It stops at `floor`.
    """
    for group in optimizer.param_groups:
        rate = group["lr"]
        group["lr"] = max(rate * math.exp(-decay * step), min(floor, rate))
