"""A network that learns from gradients as well as from values (Czarnecki and others, 2017)."""

import math
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad, silu

from ebm_torch.emulators.soap import Soap

_WIDTH, _DEPTH = 128, 3  # twice the width takes 2.5 times as long, for 7 % less error
_BATCH, _RATE = 128, 2e-2
_DECAY = 0.1  # with less, or a start farther from linear, it errs more away from the calls
_FIRST_SPREAD = 0.5  # of the first layer's sums at the start
_WARM_UP = 20  # steps, while the optimiser's moments rest on few gradients


class SlopedNetwork:
    """A residual SiLU network in float32, for outputs whose gradients have a length near 1.

    Args:
        centre: (r,) a typical input.
        strength: (r,) how strongly the outputs depend on each input.
    """

    def __init__(
        self, centre: Tensor, strength: Tensor, outputs: int, generator: torch.Generator
    ) -> None:
        self._centre, self._gain = centre.float(), (strength / strength.norm()).float()
        sizes = [len(centre), *[_WIDTH] * _DEPTH, outputs]
        self._layers = []
        for index, shape in enumerate(pairwise(sizes)):
            weights = torch.randn(shape, generator=generator, device=centre.device).float()
            weights *= 1 / math.sqrt(shape[0]) if index else _FIRST_SPREAD
            self._layers.append(pad(weights, (0, 0, 0, 1)))  # the last row is the bias
        self._layers.append(self._gain.new_zeros(len(centre), outputs))

    def __call__(self, z: Tensor) -> Tensor:
        return self._forward(self._layers, z.float()).to(z)

    @torch.enable_grad()
    def fit(
        self,
        z: Tensor,
        values: Tensor,
        slopes: Tensor,
        weight: Tensor,
        steps: int,
        generator: torch.Generator,
    ) -> None:
        """Goes on from the last fit. The loss is a root, so that no odd call decides it.

        Args:
            values, weight: (n, m) the outputs, and the factor on each one's error.
            slopes: (n, k, r) the gradients of the first k outputs. Each step fits one sum of them
                with random signs, which costs as much as one gradient.
        """
        layers = [layer.detach().requires_grad_() for layer in self._layers]
        optimizer, shape = Soap(layers, _DECAY), (_BATCH, slopes.shape[1])
        z, values, slopes, weight = (table.float() for table in (z, values, slopes, weight))
        for step in range(steps):
            rows = torch.randint(len(z), (_BATCH,), generator=generator, device=z.device)
            signs = 2 * torch.randint(2, shape, generator=generator, device=z.device) - 1
            points, mixture = z[rows].requires_grad_(), signs * weight[rows, : shape[1]]
            found = self._forward(layers, points)
            mixed = (mixture * found[:, : shape[1]]).sum()
            (slope,) = torch.autograd.grad(mixed, points, create_graph=True)
            slope_error = slope - (mixture[:, None] @ slopes[rows])[:, 0]
            errors = torch.cat([slope_error, weight[rows] * (found - values[rows])], 1)
            loss = (1 + errors.square().sum(1)).sqrt().mean()
            rate = _RATE * min((step + 1) / _WARM_UP, 1 - step / steps)
            optimizer.step(torch.autograd.grad(loss, layers), rate)

    def _forward(self, layers: list[Tensor], z: Tensor) -> Tensor:
        first, *middle, last, linear = layers
        inputs = (z - self._centre) * self._gain
        hidden = silu(torch.addmm(first[-1], inputs, first[:-1]))
        for layer in middle:
            hidden = hidden + silu(torch.addmm(layer[-1], hidden, layer[:-1]))
        return torch.addmm(last[-1], hidden, last[:-1]) + inputs @ linear
