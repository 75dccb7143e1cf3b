"""A neural network, for runs with many calls, inputs or observations."""

import math
from itertools import pairwise

import torch
from torch import Tensor, nn

from ebm_torch.checks import whole_number
from ebm_torch.emulators.base import Emulator, effort
from ebm_torch.emulators.polynomial import Polynomial, fit_polynomial
from ebm_torch.emulators.soap import Soap

_BATCH, _RATE = 256, 1e-2
_DECAY = 0.01  # models have no noise to smooth away; it only keeps unused weights from drifting
_WARM_UP = 10  # steps, while the optimiser's moments rest on few gradients
_SHRINK_EVERY = 10  # steps; each time takes an eigendecomposition
_CALLS_PER_WEIGHT = 1.5  # of the first layer; with more, shrinking it only costs precision
_EXACT = 1e-4  # of values of order one; a trend this good leaves nothing to learn


class MLPEmulator(Emulator):
    """A polynomial trend, fitted by least squares, plus a SiLU network for what it leaves.

    The trend is exact for a linear model from about as many calls as there are inputs. The
    network works in float32, and each fit starts from the last.

    Args:
        hidden: The widths of the hidden layers.
        steps: Optimiser steps in the first fit. Later ones take fewer if few calls are new.

    Example:
        >>> u = torch.linspace(-3, 3, 200, dtype=torch.float64)[:, None]
        >>> emulator = MLPEmulator(hidden=(16, 16), steps=1000)
        >>> emulator.prepare(1, 1)
        >>> emulator.fit(u, u.sin(), torch.ones_like(u[:, 0]), torch.Generator().manual_seed(0))
        >>> round(float(emulator(u.new_tensor([[1.0]]))), 2)
        0.84
    """

    name = "mlp"
    sees_states = True
    gain: Tensor
    seen: Tensor
    product: Tensor

    def __init__(self, hidden: tuple[int, ...] = (64, 64), steps: int = 300) -> None:
        super().__init__()
        self.hidden = tuple(whole_number("hidden", width, 1, 4096) for width in hidden)
        self.steps = whole_number("steps", steps, 1)

    def prepare(self, inputs: int, outputs: int) -> None:
        shapes = pairwise([inputs, *self.hidden, outputs])
        layers = [
            torch.randn(n + 1, m) / math.sqrt(n) for n, m in shapes
        ]  # the last row is the bias
        # It starts at zero, and close to linear, the more so with many inputs.
        layers[0] *= min(1.0, math.sqrt(10 / inputs)) / 2
        layers[-1].zero_()
        self.layers = nn.ParameterList(nn.Parameter(layer, requires_grad=False) for layer in layers)
        for name in (*Polynomial._fields, "gain"):
            self.register_buffer(name, torch.empty(0, dtype=torch.float64))
        self.register_buffer("seen", torch.tensor(0))

    def forward(self, u: Tensor) -> Tensor:
        values = Polynomial(*(getattr(self, name) for name in Polynomial._fields))(u)
        if not len(self.gain):
            return values
        rest = _network([layer.float() for layer in self.layers], u.float())
        return torch.addcmul(values, rest.to(u), self.gain)

    def fit(self, u: Tensor, values: Tensor, weight: Tensor, generator: torch.Generator) -> None:
        trend, _ = fit_polynomial(u, values, weight, 0 if len(self.product) else int(self.seen))
        for name, tensor in trend._asdict().items():
            setattr(self, name, tensor.contiguous())
        rest = values - trend(u)
        size = (weight @ rest.square() / weight.sum()).sqrt()
        self.gain = size.clamp(min=_EXACT) if size.max() > _EXACT else size[:0]
        if not len(self.gain):
            return
        # Light points are drawn more often than their weight says, and count for less each time.
        x, target, chance = u.float(), (rest / self.gain).float(), weight.sqrt().float()
        column = (size / size.norm()).square().float()
        seen = min(int(self.seen), len(u))
        steps = math.ceil(
            self.steps * min(effort(len(u), seen) + (len(u) - seen) / self.steps / 3, 1)
        )
        self.seen.fill_(len(u))
        rows = torch.multinomial(chance, steps * _BATCH, replacement=True, generator=generator)
        self._descend(x, target, 2 * chance[:, None] * column, rows.view(steps, _BATCH))

    @torch.inference_mode()
    def _descend(self, x: Tensor, target: Tensor, weights: Tensor, batches: Tensor) -> None:
        layers = [layer.to(torch.float32, copy=True) for layer in self.layers]
        optimizer = Soap(layers, _DECAY)
        shrink = _SHRINK_EVERY * (1 - len(x) / (_CALLS_PER_WEIGHT * layers[0].numel()))
        for step, rows in enumerate(batches):
            batch = (table.index_select(0, rows) for table in (x, target, weights))
            rate = _RATE * min((step + 1) / _WARM_UP, 1 - step / len(batches))
            optimizer.step(_gradients(layers, *batch), rate)
            if shrink > 0 and (step + 1) % _SHRINK_EVERY == 0:
                _shrink_weak_directions(layers[0][:-1], shrink * rate)
        for parameter, layer in zip(self.layers, layers, strict=True):
            parameter.copy_(layer)


def _shrink_weak_directions(weights: Tensor, amount: float) -> None:
    """Takes up to `amount` off each singular value, in place, and little off those above 1.

    Most models vary in a few directions, and weights along the others only fit the calls by chance.
    With 100 inputs, this can halve the error.
    """
    square, axes = torch.linalg.eigh(weights.T.double() @ weights.double())
    square = square.clamp(min=1e-12)
    kept = (1 - amount * square.rsqrt() / (1 + square)).clamp(min=0)
    weights.copy_(weights @ (axes * kept @ axes.T).float())


def _network(layers: list[Tensor], x: Tensor) -> Tensor:
    for index, layer in enumerate(layers):
        x = torch.addmm(layer[-1], nn.functional.silu(x) if index else x, layer[:-1])
    return x


def _gradients(layers: list[Tensor], x: Tensor, target: Tensor, weights: Tensor) -> list[Tensor]:
    """Of ½ Σ weights · (network − target)², by layer. Autograd takes nearly twice as long."""
    inputs, sums = [x], [torch.addmm(layers[0][-1], x, layers[0][:-1])]
    for layer in layers[1:]:
        inputs.append(nn.functional.silu(sums[-1]))
        sums.append(torch.addmm(layer[-1], inputs[-1], layer[:-1]))
    pull, gradients = (sums.pop() - target).mul_(weights), []
    for layer in reversed(layers):
        gradients.append(torch.cat([inputs.pop().T @ pull, pull.sum(0, keepdim=True)]))
        if sums:
            pull = torch.ops.aten.silu_backward(pull @ layer[:-1].T, sums.pop())
    return gradients[::-1]
