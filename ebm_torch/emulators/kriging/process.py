"""Fits a Gaussian process together with the scale of its outputs, to exact values and bounds."""

import math
from typing import NamedTuple

import torch
from scipy.optimize import minimize
from torch import Tensor

from ebm_torch.emulators.bounds import Readings
from ebm_torch.emulators.kriging import kernel
from ebm_torch.emulators.scales import Basis, Scale, likeliest

_KEPT = 3.0  # standard errors by which the exact values must keep a bound for it to be left out
_LEAST_GAIN = 0.03  # of a fit's gain so far; a step that adds less ends it
_LEAST_WEIGHT = 1e-4  # a call with more noise would have the scale stretched to fit that noise
_TURNING_OUTPUTS = 8  # whose slopes choose the directions
_MOST_BOUNDS = 80  # of an output; once the worst so many hold, the others do too
_SWEEPS, _DAMPING = 5, 0.6  # of expectation propagation, with all bounds updated at once


class OutputGroup(NamedTuple):
    """Outputs (p,) that are known at the same rows (m,), and so share a factorisation.

    A bound stands in as a value at `shift` from it, with a variance of `noise`.
    """

    outputs: Tensor
    rows: Tensor
    shift: Tensor
    noise: Tensor


class Solved(NamedTuple):
    """A group's Cholesky factor, its latent values y (m, p), and K⁻¹y."""

    root: Tensor
    values: Tensor
    coefficients: Tensor


class Process:
    """Latent outputs with a common kernel, each of which is a learned scale of one column.

    Attributes:
        side: (n, outputs) as in `Readings`. With one column, any number of outputs may share it.
        c: (k, J) the coefficients of each column's scale.
    """

    def __init__(
        self, u: Tensor, readings: Readings, weight: Tensor, shape: kernel.Shape, basis: Basis
    ) -> None:
        self.u, self.weight, self.basis = shape.widened(u), weight.clamp(min=_LEAST_WEIGHT), basis
        self.directions, self._separable = shape.directions, kernel.separable_terms(self.u)
        self._take(shape.settings)
        self.readings, self._exact = readings, (readings.side == 0).T[:, :, None].to(u)
        table, self._slopes = basis(readings.x)
        self._mean = (table * self._exact).sum(1) / self._exact.sum(1).clamp(min=1)
        self._table = table - self._mean[:, None]
        self.c = torch.full_like(self._mean, 0.01)
        self.c[:, 0] = 1.0
        self.side, self.groups = readings.side, self._exact_groups(readings.side)
        self.solved: list[Solved] = []
        self._left_out: tuple[list[Solved], tuple[Tensor, Tensor]] | None = None

    @property
    def settings(self) -> Tensor:
        return self.kernel.settings

    @property
    def centre(self) -> Tensor:
        """(k,) what the process's values are measured from."""
        return (self._mean * self.c).sum(1)

    @property
    def latent(self) -> Tensor:
        """(n, k) each value or bound on the learned scale, less `centre`."""
        return (self._table @ self.c[:, :, None])[:, :, 0].T

    @property
    def log_slope(self) -> Tensor:
        """(n, k) of the scale, at each value."""
        return (self._slopes @ self.c[:, :, None])[:, :, 0].T.log()

    def scale(self) -> Scale:
        return self.basis.scale(self.c)

    def fit(self, evaluations: int) -> "Process":
        """Improves the settings with so many evaluations of the marginal likelihood."""
        bounded = bool((self.side.abs() == 1).any())
        if evaluations:
            self._restart_if_better()
        else:
            self._solve()
        if bounded:
            self.bind(self.side)
        if evaluations:
            self.tune(evaluations)
        if bounded and evaluations:
            self.bind(self.side)
        return self

    def bind(self, side: Tensor) -> None:
        """Takes these values and bounds, with the settings as they are."""
        covariance, latent = self.covariance, self.latent.expand_as(side)
        groups, free = [], torch.ones_like(side[0], dtype=torch.bool)
        for output in (side.abs() == 1).any(0).nonzero():
            column = int(output)
            if bound := _stand_ins(covariance, latent[:, column], side[:, column]):
                groups.append(OutputGroup(output, *bound))
                free[output] = False
        self.side, self.groups = side, groups + self._exact_groups(side, free)
        self._solve()

    def left_out(self) -> tuple[Tensor, Tensor]:
        """Each output's mean (n, outputs) and standard error at each point, from the others."""
        if self._left_out is None or self._left_out[0] is not self.solved:
            self._left_out = self.solved, self._leave_out()
        return self._left_out[1]

    def _leave_out(self) -> tuple[Tensor, Tensor]:
        covariance = self.covariance
        mean, variance = torch.empty_like(self.side), torch.empty_like(self.side)
        for group, (root, values, coefficients) in zip(self.groups, self.solved, strict=True):
            cross, precision = covariance[group.rows], torch.cholesky_inverse(root).diagonal()
            own, own_variance = cross.T @ coefficients, covariance.diagonal().clone()
            rest = torch.ones_like(own_variance, dtype=torch.bool).index_fill_(0, group.rows, False)
            white = torch.linalg.solve_triangular(root, cross[:, rest], upper=False)
            own_variance[rest] -= white.square().sum(0)
            own[group.rows] = values - coefficients / precision[:, None]
            own_variance[group.rows] = 1 / precision - group.noise
            mean[:, group.outputs], variance[:, group.outputs] = own, own_variance[:, None]
        return mean, variance.maximum(kernel.JITTER * covariance.diagonal()[:, None]).sqrt()

    def gradients(self) -> Tensor:
        """(outputs, n, d) of the first few outputs, at the points."""
        block, dim, found = self.kernel.at(self.u), len(self.directions), []
        for alpha in self.coefficients().T[:_TURNING_OUTPUTS]:
            both = self.kernel.toward_points(block, self.u, alpha, alpha @ self.kernel.trend)
            found.append(both[:, :dim].addmm(both[:, dim:], self.directions.T))
        return torch.stack(found)

    def next_shape(self) -> kernel.Shape:
        """The settings, and the directions along which this fit's slopes change the most."""
        gradients = self.gradients()
        weight = (self.weight * (self.side.T[: len(gradients)] == 0))[:, None] + 1e-300
        change = (gradients - weight @ gradients / weight.sum(2, keepdim=True)) * weight.mT.sqrt()
        change = change.flatten(0, 1)
        return kernel.Shape(self.settings, self.directions).turned(change.T @ change)

    def coefficients(self) -> Tensor:
        """(n, outputs): an output's mean is its covariance with the points, times these."""
        table = torch.zeros_like(self.side)
        for group, solved in zip(self.groups, self.solved, strict=True):
            table[group.rows[:, None], group.outputs] = solved.coefficients
        return table

    def root(self, rows: Tensor, noise: Tensor) -> Tensor:
        """Cholesky's factor of the covariance among these rows, with this further noise."""
        if len(rows) == len(self.covariance) and not noise.any():
            return kernel.root_of(self.covariance)
        among = self.covariance.index_select(0, rows).index_select(1, rows)
        return kernel.root_of(among + noise.diag())

    def _take(self, settings: Tensor) -> None:
        self.kernel = kernel.Kernel(self.u, settings)
        self.covariance = self.kernel.among(self.weight, self._separable)[1]

    def _exact_groups(self, side: Tensor, wanted: Tensor | None = None) -> list[OutputGroup]:
        outputs = torch.arange(side.shape[1], device=side.device)
        outputs, groups = outputs if wanted is None else outputs[wanted], []
        while len(outputs):
            exact = side[:, outputs] == 0
            alike, rows = (exact == exact[:, :1]).all(0), exact[:, 0].nonzero()[:, 0]
            groups.append(OutputGroup(outputs[alike], rows, *self.u.new_zeros(2, len(rows))))
            outputs = outputs[~alike]
        return groups

    def _solve(self) -> float:
        """Finds the best scale for this covariance. Gives the negative log marginal likelihood."""
        count, size = self.c.shape
        moments, parts = self.u.new_zeros(count, size + 1, size + 1), []
        for outputs, rows, shift, noise in self.groups:
            columns = outputs.clamp(max=count - 1)
            root = self.root(rows, noise)
            table = self._table[columns][:, rows].transpose(0, 1)
            table = torch.cat([table, shift[:, None, None].expand(-1, len(outputs), 1)], 2)
            white = torch.linalg.solve_triangular(root, table.flatten(1), upper=False)
            white = white.view_as(table).transpose(0, 1)
            moments[columns] += white.mT @ white
            parts.append((root, columns, white))
        self.c, loss = likeliest(moments, self._slopes, self._exact, self.c)
        c, self.solved = torch.cat([self.c, torch.ones_like(self.c[:, :1])], 1), []
        for root, columns, white in parts:
            white = (white @ c[columns, :, None])[:, :, 0].T
            loss += float(white.square().sum() / 2 + len(columns) * root.diagonal().log().sum())
            coefficients = torch.linalg.solve_triangular(root.T, white, upper=True)
            self.solved.append(Solved(root, root @ white, coefficients))
        return loss / count

    def tune(self, evaluations: int) -> None:
        """Maximises the marginal likelihood (Rasmussen and Williams, 2006, chapter 5)."""
        best = math.inf, self.kernel, self.covariance, self.c, self.solved
        first = math.nan

        def objective(point: object) -> tuple[float, object]:
            nonlocal best, first
            trial = kernel.Kernel(self.u, self.u.new_tensor(point))
            block, self.covariance = trial.among(self.weight, self._separable)
            penalty, gradient = kernel.penalty(trial.settings)
            if (loss := self._solve() + penalty) < best[0]:
                best = loss, trial, self.covariance, self.c, self.solved
            pull = torch.zeros_like(self.covariance)  # the gradient is ½ tr((K⁻¹ − ααᵀ) ∂K)
            for (outputs, rows, _, noise), (root, _, alpha) in zip(
                self.groups, self.solved, strict=True
            ):
                part = torch.cholesky_inverse(root).addmm_(
                    alpha, alpha.T, beta=len(outputs), alpha=-1
                )
                if len(rows) == len(pull) and not noise.any():  # and so they are in order
                    pull += part
                else:
                    pull[rows] += pull.new_zeros(len(rows), len(pull)).index_copy_(1, rows, part)
            pull /= 2 * len(self.c)
            gradient += trial.toward_settings(block, pull, self.weight, self._separable)
            first = loss if math.isnan(first) else first
            return loss - first, gradient.numpy(force=True)

        minimize(
            objective,
            self.settings.numpy(force=True),
            jac=True,
            method="L-BFGS-B",
            bounds=kernel.ranges(self.u.shape[1]),
            options={"maxfun": evaluations, "maxls": 4, "ftol": _LEAST_GAIN},
        )
        _, self.kernel, self.covariance, self.c, self.solved = best

    def _restart_if_better(self) -> None:
        """One surprising call can make the last settings a worse start than none."""
        held = self.kernel, self.covariance
        loss = self._solve() + kernel.penalty(self.settings)[0]
        solution = self.c, self.solved
        self._take(kernel.Shape.first(len(self.directions), self.u.device).settings)
        if not self._solve() < loss:
            (self.kernel, self.covariance), (self.c, self.solved) = held, solution


def _stand_ins(covariance: Tensor, latent: Tensor, side: Tensor) -> tuple[Tensor, ...]:
    """One output's rows, shifts and noises, with the bounds that its exact values may not keep.

    Those become noisy values by expectation propagation (Minka, 2001). Empty if there are none.
    """
    exact, bounds = (side == 0).nonzero()[:, 0], (side.abs() == 1).nonzero()[:, 0]
    known = covariance[exact]
    given = torch.cat([known[:, bounds], latent[exact, None]], 1)
    white = torch.linalg.solve_triangular(
        kernel.root_of(known.index_select(1, exact)), given, upper=False
    )
    white, prior = white[:, :-1], white[:, :-1].T @ white[:, -1]
    own = covariance.diagonal()[bounds]
    error = (own - white.square().sum(0)).maximum(kernel.JITTER * own).sqrt()
    room, worst = (side[bounds] * (prior - latent[bounds]) / error).sort()
    worst = worst[room < _KEPT][:_MOST_BOUNDS]
    if not len(worst):
        return ()
    bounds, room, white = bounds[worst], room[: len(worst)], white[:, worst]
    unit = side[bounds] * error[worst]  # in these units, each bound says "at least 0"
    correlation = (covariance[bounds][:, bounds] - white.T @ white) / unit / unit[:, None]

    mean, variance = room, torch.ones_like(room)
    precision, pull = torch.zeros_like(room), torch.zeros_like(room)
    for sweep in range(_SWEEPS):
        if sweep:  # what the other bounds say of each
            inverse = torch.linalg.inv_ex(correlation + (1 / precision).diag())[0]
            mean = pull / precision - inverse @ (pull / precision - room) / inverse.diagonal()
            variance = (1 / inverse.diagonal() - 1 / precision).clamp(1e-8, 1)
        z = (mean / variance.sqrt()).clamp(-2 * _KEPT, 1.5 * _KEPT)
        hazard = (-z.square() / 2 - torch.special.log_ndtr(z)).exp() / math.sqrt(2 * math.pi)
        shrink = hazard * (hazard + z)
        new = shrink / (1 - shrink) / variance
        precision = precision.lerp(new, _DAMPING)
        value = mean.maximum(z * variance.sqrt()) + variance.sqrt() / (hazard + z)
        pull = pull.lerp(new * value, _DAMPING)
    none = latent.new_zeros(len(exact))
    shift, noise = unit * pull / precision, unit.square() / precision
    return torch.cat([exact, bounds]), torch.cat([none, shift]), torch.cat([none, noise])
