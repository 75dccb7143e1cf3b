"""A Gaussian process, for runs with few model calls.

It is written out, and not taken from GPyTorch, because the chains ask for the gradient of its mean
and variance a thousand times a run. At 130 points and 1,024 chains, GPyTorch 1.15 took about 30
times as long for that, and 3 times as long for a step of the fit.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ebm_torch.emulators.base import Emulator
from ebm_torch.emulators.bounds import Readings
from ebm_torch.emulators.kriging import kernel
from ebm_torch.emulators.kriging.process import OutputGroup, Process
from ebm_torch.emulators.scales import Basis

EVALUATIONS = 16  # of the marginal likelihood in a fit, which starts from the last one
# A variance costs the square of its points. Several pieces or groups share that time, down to the
# fewest points. One process with more, or groups with more numbers, get one error for everywhere.
_MOST_ROWS, _FEWEST_ROWS, _MOST_NUMBERS = 330, 150, 1_500_000
_IN_CACHE = 2**16  # numbers in one block of the covariance; larger blocks take twice as long
_TRIANGLE_ROWS = 64  # multiplied at a time; narrower bands lose more time than they save
_TRIED_POINTS = 32  # show how large rounding errors are
_ROUNDING = 0.1  # of the process's own error; if float32 adds less, it serves in half the time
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

    k(u, v) = a₀ Matérn(‖z − w‖) + a₁ u·v + a₂ u²·v² + a₃ (z·w)² + a₄ h(u)·h(v) + const, with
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
    is_single: Tensor
    _built: kernel.Mean | None = None

    def prepare(self, inputs: int, outputs: int) -> None:
        first = kernel.Shape.first(inputs, torch.device("cpu"))
        self.register_buffer("log_settings", first.settings)
        self.register_buffer("next_directions", first.directions)
        self.register_buffer("is_single", torch.tensor(False, device="cpu"))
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
        cross, own = self._mean.kernel.completed(u.detach(), curved.to(u))
        whole = self.rows.shape == (1, len(self.points))
        cross = cross.T[None] if whole else cross.T.contiguous()[self.rows]
        variance = own - _explained(self.inverse_root, cross)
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
            .split(_IN_CACHE * (1 + bool(self.is_single)) // len(self.points))
        )

    @property
    def _mean(self) -> kernel.Mean:
        if self._built is None or self._built.coefficients is not self.coefficients:
            own = kernel.Kernel(self.points, self.log_settings)
            dtype = torch.float32 if self.is_single else torch.float64
            self._built = kernel.Mean(own, self.coefficients, dtype)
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
        first = processes[0]  # autograd refuses what was made in inference mode, but not a copy
        self.log_settings, self.points = first.settings.clone(), first.u.clone()
        self.directions, self.next_directions = first.directions.clone(), first.next_shape()[1]
        self.coefficients = torch.cat([one.coefficients() for one in processes], 1) / unit
        self.centre = torch.cat([process.centre for process in processes]) / unit
        self.amplitude = (1 / unit).expand(self.coefficients.shape[1]).clone()
        self.is_single = torch.zeros_like(self.is_single, device=unit.device)
        self._adopt_variance(processes)
        self._try_single(torch.cat([one.left_out()[1] for one in processes], 1) / unit)

    def _try_single(self, errors: Tensor) -> None:
        """Goes over to float32, unless that shows beside the left-out `errors` (n, outputs)."""
        some = self.points[:: len(self.points) // _TRIED_POINTS + 1]
        between = some.lerp(some.roll(1, 0), 0.25)
        mean, spread = self._predict(between)
        self.is_single, self._built = ~self.is_single, None
        rough_mean, rough_spread = self._predict(between)
        shift = (rough_mean - mean).abs().amax(0) / errors.quantile(0.25, 0)
        if not (shift.max() < _ROUNDING and (rough_spread / spread).log().abs().max() < _ROUNDING):
            self.is_single, self._built = ~self.is_single, None

    def _adopt_variance(self, processes: Sequence[Process]) -> None:
        self.group, groups = _shared_groups(processes)
        size = max(len(group.rows) for group in groups)
        most = max(int(_MOST_ROWS / len(groups) ** 0.5), _FEWEST_ROWS)
        is_thinned, size = size > most, min(size, most)
        if (is_thinned and len(groups) == 1) or len(groups) * size**2 > _MOST_NUMBERS:
            is_thinned, groups = True, []
        self.rows = self.group.new_zeros(len(groups), size)
        self.inverse_root = self.points.new_zeros(len(groups), size, size)
        unused = torch.ones_like(self.coefficients, dtype=torch.bool)
        for index, (_, rows, _, noise) in enumerate(groups):
            count = min(len(rows), size)
            kept = torch.arange(count, device=rows.device) * len(rows) // count
            rows, order = rows[kept].sort()
            root = processes[0].root(rows, noise[kept][order])
            identity = torch.ones_like(rows).to(root).diag()
            self.rows[index, :count] = rows
            self.inverse_root[index, :count, :count] = solve_triangular(root, identity, upper=False)
            unused[rows[:, None], (self.group == index).nonzero()[:, 0]] = False
        if is_thinned:  # at the points that it did not use, it is to match the left-out errors
            errors = torch.cat([process.left_out()[1] for process in processes], 1)
            ratio = (errors / self._predict(self.points)[1]).masked_fill(~unused, math.nan)
            self.amplitude *= ratio.nanquantile(0.5, 0).nan_to_num(1.0)


def _explained(inverse_root: Tensor, cross: Tensor) -> Tensor:
    """Σ (inverse_root @ cross)² over the rows, without most of the triangle's zeros."""
    ends = range(_TRIANGLE_ROWS, cross.shape[1] + _TRIANGLE_ROWS, _TRIANGLE_ROWS)
    bands = (inverse_root[:, end - _TRIANGLE_ROWS : end, :end] @ cross[:, :end] for end in ends)
    return torch.cat(list(bands), 1).square_().sum(1)


def _shared_groups(processes: Sequence[Process]) -> tuple[Tensor, list[OutputGroup]]:
    """Each output's index among the groups. Those with the same exact rows count as one."""
    indices: list[Tensor] = []
    groups: list[OutputGroup] = []
    plain: dict[tuple[int, ...], int] = {}
    for process in processes:
        indices.append(torch.zeros_like(process.side[0], dtype=torch.long))
        for group in process.groups:
            index = len(groups)
            if not group.noise.any():
                index = plain.setdefault(tuple(group.rows.tolist()), index)
            indices[-1][group.outputs] = index
            groups += [group] * (index == len(groups))
    return torch.cat(indices), groups
