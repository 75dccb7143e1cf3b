"""What every emulator has in common."""

import copy
import math
from collections.abc import Mapping
from typing import Self

import torch
from torch import Tensor, nn

_STEPS, _BATCH, _RATE = 600, 256, 1e-2  # enough for a small network that starts from its last fit


def effort(calls: int, seen: int) -> float:
    """The share of a full fit that is worth making, if the last one had seen so many calls."""
    return min(max(2 * (1 - seen / calls), 0.3), 1.0)


class Emulator(nn.Module):
    """A cheap, differentiable stand-in for the model, from points u (n, d) to values (n, k).

    u is in standard normal space. The values are the model's outputs on a scale that the run
    chooses, where they are of order one. A run works on copies: one for the quantity and, with
    data, one for the likelihood. The model corrects the estimate, so a poor emulator costs
    precision but causes no bias.

    A subclass needs `prepare` and `forward`, and keeps its state in parameters and buffers:

        >>> class Plane(Emulator):
        ...     def prepare(self, inputs, outputs):
        ...         self.layer = nn.Linear(inputs, outputs)
        ...
        ...     def forward(self, u):
        ...         return self.layer(u)

    Attributes:
        capacity: The most model calls that are worth spending on its training.
        sees_states: Whether a discrete input comes as its state, with a further column for each
            state if it has a few, in place of its coordinate of u.
    """

    capacity: int = 8000
    sees_states: bool = False

    @property
    def name(self) -> str:
        """What a result calls it."""
        return type(self).__name__

    def prepare(self, inputs: int, outputs: int) -> None:
        """Create the parameters. Called once, with torch's global generator seeded by the run."""

    def forward(self, u: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(u), (n, d) -> (n, k)")

    def predict(self, u: Tensor) -> tuple[Tensor, Tensor | None]:
        """The values and, if the emulator knows where it is unsure, their standard deviations."""
        return self(u), None

    def fit(self, u: Tensor, values: Tensor, weight: Tensor, generator: torch.Generator) -> None:
        """Lower Σ weight · (self(u) − values)², by default with Adam. Called after each batch.

        Args:
            weight: (n,) at most 1, and smaller at points that need only be roughly right.
        """
        parameters = [p for p in self.parameters() if p.requires_grad]
        if not parameters:
            return
        optimizer = torch.optim.Adam(parameters)
        rows = torch.multinomial(weight, _STEPS * _BATCH, replacement=True, generator=generator)
        for step, batch in enumerate(rows.view(_STEPS, _BATCH)):
            optimizer.param_groups[0]["lr"] = _RATE * math.cos(math.pi / 2 * step / _STEPS) ** 2
            optimizer.zero_grad()
            (self(u[batch]).reshape(_BATCH, -1) - values[batch]).square().mean().backward()
            optimizer.step()

    def prepared(self, inputs: int, outputs: int, seed: int) -> Self:
        """A prepared copy. torch's layers take no generator, so the global one is borrowed."""
        emulator = copy.deepcopy(self)
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            torch.default_generator.manual_seed(seed)
            emulator.prepare(inputs, outputs)
        return emulator.eval()

    def restore(self, state: Mapping[str, Tensor]) -> None:
        """`load_state_dict`, for buffers that have grown with the calls."""
        for name, _ in list(self.named_buffers()):
            owner, _, attribute = name.rpartition(".")
            if name in state:
                setattr(self.get_submodule(owner), attribute, state[name].clone())
        self.load_state_dict(state)

    def check(self, u: Tensor, outputs: int) -> None:
        """Refuses values of the wrong shape, or that are not numbers."""
        for values in (self(u), *(part for part in self.predict(u) if part is not None)):
            if not isinstance(values, Tensor) or values.shape != (len(u), outputs):
                got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
                raise ValueError(
                    f"the emulator {self.name} must map (n, d) to (n, k): "
                    f"expected {(len(u), outputs)}, got {got}"
                )
            if not values.isfinite().all():
                raise ValueError(f"the emulator {self.name} returned NaN or inf after its fit")
