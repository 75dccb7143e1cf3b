"""A Gaussian process, for runs with few model calls.

It is written out, and not taken from GPyTorch, because the chains ask for the gradient of its mean
and variance a thousand times a run. At 130 points and 1,024 chains, GPyTorch 1.15 took about 30
times as long for that, and 3 times as long for a step of the fit.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ebm_torch.emulators.base import Emulator
from ebm_torch.emulators.bounds import Readings
from ebm_torch.emulators.kriging import kernel
from ebm_torch.emulators.kriging.process import Process
from ebm_torch.emulators.scales import Basis

EVALUATIONS = 20  # of the marginal likelihood in a fit, which starts from the last one
# Points and numbers up to which a variance is worth its time. Pieces need theirs, however large.
_MOST_ROWS, _MOST_NUMBERS = 330, 1_500_000
_IN_CACHE = 2**16  # numbers in one block of the covariance; larger blocks take twice as long
_BUFFERS = (
    "directions",
    "points",
    "coefficients",
    "centre",
    "amplitude",
    "group",
    "rows",
    "inverse_root",
)


class GPEmulator(Emulator):
    """Kriging with a Matérn 5/2 kernel, a length for each input, and a quadratic trend.

    k(u, v) = a₀ Matérn(|z − w|) + a₁ u·v + a₂ u²·v² + a₃ (z·w)² + a₄ h(u)·h(v) + const, with
    z = u / ℓ, w = v / ℓ and h(u) = u √(1 + u²). A point of weight ω has noise a₅ / ω.
    u is widened by its projections on the few directions in which the last fit bent the most.
    The a and ℓ maximise the marginal likelihood
    (Rasmussen and Williams, 2006, chapter 5); all outputs share them, up to a factor each.

    Example:
        >>> u = torch.linspace(-3, 3, 12, dtype=torch.float64)[:, None]
        >>> emulator = GPEmulator()
        >>> emulator.prepare(1, 1)
        >>> emulator.fit(u, u.sin(), torch.ones_like(u[:, 0]), torch.Generator())
        >>> round(float(emulator(u.new_tensor([[1.0]]))), 2)
        0.84
    """

    name = "gp"
    sees_states = True
    capacity = 500  # a fit takes the cube of this, and each move of a chain its square

    log_settings: Tensor
    directions: Tensor
    next_directions: Tensor
    points: Tensor
    coefficients: Tensor
    centre: Tensor
    amplitude: Tensor
    group: Tensor  # of each output. A group has `rows` of the points, and an `inverse_root` there
    rows: Tensor
    inverse_root: Tensor
    _built: kernel.Mean | None = None

    def prepare(self, inputs: int, outputs: int) -> None:
        first = kernel.Shape.first(inputs, torch.device("cpu"))
        self.register_buffer("log_settings", first.settings)
        self.register_buffer("next_directions", first.directions)
        for name in _BUFFERS:
            self.register_buffer(name, torch.empty(0, dtype=torch.float64, device="cpu"))

    def forward(self, u: Tensor) -> Tensor:
        return torch.cat([self._mean(part)[0] for part in self._split(u)]) + self.centre

    def predict(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The standard deviations have no gradient."""
        means, spreads = zip(*map(self._predict, self._split(u)), strict=True)
        return torch.cat(means) + self.centre, torch.cat(spreads) * self.amplitude

    def _predict(self, u: Tensor) -> tuple[Tensor, Tensor]:
        mean, curved = self._mean(u)
        if not len(self.rows):
            return mean, torch.ones_like(mean)
        cross, own = self._mean.kernel.completed(u.detach(), curved)
        whole = self.rows.shape == (1, len(self.points))
        cross = cross.T[None] if whole else cross.T.contiguous()[self.rows]
        variance = own - (self.inverse_root @ cross).square_().sum(1)
        variance = variance.maximum(kernel.JITTER * own) + self._mean.kernel.variance[-1]
        return mean, variance.sqrt()[self.group].T

    @property
    def shape(self) -> kernel.Shape:
        """What the next fit starts from."""
        return kernel.Shape(self.log_settings, self.next_directions)

    def _split(self, u: Tensor) -> tuple[Tensor, ...]:
        return (
            kernel.Shape(self.log_settings, self.directions)
            .widened(u)
            .split(_IN_CACHE // len(self.points))
        )

    @property
    def _mean(self) -> kernel.Mean:
        if self._built is None or self._built.coefficients is not self.coefficients:
            self._built = kernel.Mean(
                kernel.Kernel(self.points, self.log_settings), self.coefficients
            )
        return self._built

    def fit(self, u: Tensor, values: Tensor, weight: Tensor, generator: torch.Generator) -> None:
        if len(u) > self.capacity:
            rows = torch.multinomial(weight, self.capacity, generator=generator)
            u, values, weight = u[rows], values[rows], weight[rows]
        readings = Readings.exact(values)
        with torch.no_grad():
            process = Process(u, readings, weight, self.shape, Basis(readings, None))
            process.fit(EVALUATIONS)
            self.adopt([process], process.log_slope[0].exp())

    def adopt(self, processes: Sequence[Process], unit: Tensor) -> None:
        """Takes over fits to the same points and settings, with their outputs divided by `unit`."""
        self.log_settings, self.points = processes[0].settings, processes[0].u
        self.directions, self.next_directions = (
            processes[0].directions,
            processes[0].next_shape()[1],
        )
        groups: list[Tensor] = []
        factors: list[tuple[Tensor, Tensor]] = []
        plain: dict[tuple[int, ...], int] = {}
        for process in processes:
            groups.append(torch.zeros_like(process.side[0], dtype=torch.long))
            for (outputs, rows, _, noise), solved in zip(
                process.groups, process.solved, strict=True
            ):
                index = len(factors)
                index = index if noise.any() else plain.setdefault(tuple(rows.tolist()), index)
                groups[-1][outputs] = index
                factors += [(rows, solved.root)] * (index == len(factors))
        self.coefficients, self.group = (
            torch.cat([one.coefficients() for one in processes], 1) / unit,
            torch.cat(groups),
        )
        self.centre = torch.cat([process.centre for process in processes]) / unit
        self.amplitude = (1 / unit).expand(len(self.group)).clone()

        size = max(len(rows) for rows, _ in factors)
        is_large = len(factors) == 1 and size > _MOST_ROWS
        if is_large or len(factors) * size**2 > _MOST_NUMBERS:  # one error then serves everywhere
            errors = torch.cat([process.left_out()[1] for process in processes], 1)
            self.amplitude, factors = self.amplitude * errors.sort(0)[0][len(errors) // 2], []
        self.rows = self.group.new_zeros(len(factors), size)
        self.inverse_root = self.points.new_zeros(len(factors), size, size)
        for index, (rows, root) in enumerate(factors):
            identity, count = torch.ones_like(rows).to(root).diag(), len(rows)
            inverse = torch.linalg.solve_triangular(root, identity, upper=False)
            rows, order = rows.sort()
            self.rows[index, :count] = rows
            self.inverse_root[index, :count, :count] = inverse[:, order]
