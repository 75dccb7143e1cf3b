"""Steady flow and 60 days of transport in a square aquifer, with adjoint gradients by ln T.

Finite volumes, in metres and seconds. Cells are numbered down one column after another, so the
matrices are banded, and the two columns of fixed head are the first and last cells.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse
from scipy.linalg import blas, lapack

# Friedli and Linde's figures. A place is a (row, column) of their 51 × 51 cells.
CELL = THICKNESS = 250 / 51
INLET_HEAD, PUMPING = 2.5, 5e-4
PUMP, WELLS = (25, 25), [(12, 12), (12, 38), (38, 12), (38, 38)]
POROSITY, LONGITUDINAL, TRANSVERSE = 0.3, 1.0, 0.1
INLET_CONCENTRATION, DURATION = 1000.0, 60 * 86400.0  # mg/l and s
WATCHED = [(row, 49) for row in range(23, 28)]

TRACE = 1e-200  # mg/l; keeps the logarithm and its gradient finite where nothing arrives

Adjoint = Callable[[np.ndarray], np.ndarray]


class Grid:
    """side × side cells. The fixed heads, the wells and the banks stay where they are at 51."""

    def __init__(self, side: int = 51, steps: int = 40) -> None:
        if side < 3 or steps < 1:
            raise ValueError(f"side must be at least 3 and steps 1, got {side} and {steps}")
        self.side, self.steps, self.size = side, steps, side**2
        self.rows = (np.arange(side) + 0.5) * 51 / side - 0.5
        self.columns = np.linspace(0, 50, side)
        self.points = CELL * np.column_stack(
            [np.tile(self.rows, side), np.repeat(self.columns, side)]
        )
        dx, dy = CELL * 50 / (side - 1), CELL * 51 / side
        self.pore_volume = POROSITY * THICKNESS * dx * dy

        # The two cells at each face: first the faces between columns, then those between rows.
        cells = np.arange(self.size).reshape(side, side)
        self.behind = np.concatenate([cells[:-1].ravel(), cells[:, :-1].ravel()])
        self.ahead = np.concatenate([cells[1:].ravel(), cells[:, 1:].ravel()])
        along = self.ahead - self.behind == side
        self.spacing, self.width = np.where(along, dx, dy), np.where(along, dy, dx)

        # The flow parallel to a face is the mean of the four crosswise faces that touch it.
        one = sparse.eye_array(self.size, format="csr")
        touches = one[self.behind] + one[self.ahead]
        i, j = (touches @ touches.T).nonzero()
        i, j = i[along[i] != along[j]], j[along[i] != along[j]]
        self.parallel = sparse.csr_array((self.width[i] / self.width[j] / 4, (i, j)))
        self.pump, self.wells, self.watched = self.at([PUMP])[0], self.at(WELLS), self.at(WATCHED)

    def at(self, places: ArrayLike) -> np.ndarray:
        """The weights (places, cells) that interpolate the cells' values bilinearly."""
        rows, columns = np.transpose(places)
        down = [np.interp(rows, self.rows, unit) for unit in np.eye(self.side)]
        across = [np.interp(columns, self.columns, unit) for unit in np.eye(self.side)]
        return np.einsum("cp,rp->pcr", across, down).reshape(-1, self.size)

    def drop(self, values: np.ndarray) -> np.ndarray:
        """By how much the cells' values fall across each face."""
        return values[self.behind] - values[self.ahead]

    def gather(self, behind: np.ndarray, ahead: np.ndarray) -> np.ndarray:
        """Each cell's sum of what its faces give to the cell behind and to the cell ahead."""
        total = np.bincount(self.behind, behind, self.size)
        return total + np.bincount(self.ahead, ahead, self.size)


class Flow:
    """The heads in a field of ln T, with and without pumping, from one factorisation."""

    def __init__(self, grid: Grid, log_transmissivity: np.ndarray) -> None:
        self.grid, side = grid, grid.side
        resistance = np.exp(-log_transmissivity)
        in_series = resistance[grid.behind] + resistance[grid.ahead]
        self.conductance = 2 * grid.width / grid.spacing / in_series
        self._share_behind = resistance[grid.behind] / in_series

        band = np.zeros((side + 1, grid.size), order="F")
        band[0] = grid.gather(self.conductance, self.conductance)
        band[grid.ahead - grid.behind, grid.behind] = -self.conductance
        self._factor = linalg.cholesky_banded(
            band[:, side:-side], overwrite_ab=True, lower=True, check_finite=False
        )
        inflow = np.zeros(grid.size)
        inflow[side : 2 * side] = INLET_HEAD * self.conductance[:side]
        self.head = self._response(inflow)
        self.head[:side] = INLET_HEAD
        self.pumped_head = self.head - PUMPING * self._response(grid.pump)
        self.discharge = self.conductance * grid.drop(self.head)  # m³/s through each face

    def gradient(
        self, head: np.ndarray, by_head: np.ndarray, by_conductance: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """The gradient by ln T of a function of either `head`, from its partial derivatives."""
        grid = self.grid
        by_conductance = by_conductance - grid.drop(self._response(by_head)) * grid.drop(head)
        by_log = by_conductance * self.conductance
        return grid.gather(by_log * self._share_behind, by_log * (1 - self._share_behind))

    def _response(self, inflow: np.ndarray) -> np.ndarray:
        """The heads that these inflows raise when both fixed heads are zero."""
        head, free = np.zeros(self.grid.size), slice(self.grid.side, -self.grid.side)
        head[free] = lapack.dpbtrs(self._factor, inflow[free], lower=True)[0]
        return head


class Transport:
    """The concentrations that the flow without pumping has brought after 60 days.

    Central differences and Crank-Nicolson steps, with just enough further mixing at each face,
    and weight on the step's end in each cell, that no concentration can become negative.
    """

    def __init__(self, flow: Flow) -> None:
        self.flow, grid, side = flow, flow.grid, flow.grid.side
        through, beside = flow.discharge, grid.parallel @ flow.discharge
        speed = np.sqrt(through**2 + beside**2) + 1e-30  # nothing flows along a fixed head
        spread = (LONGITUDINAL * through**2 + TRANSVERSE * beside**2) / speed + 1e-30
        mixing, by_dispersion, by_half = _smooth_max(spread / grid.spacing, through / 2)
        scale = by_dispersion / (grid.spacing * speed)
        self._mixing_by_through = scale * through * (2 * LONGITUDINAL - spread / speed)
        self._mixing_by_through += by_half / 2
        self._mixing_by_beside = scale * beside * (2 * TRANSVERSE - spread / speed)

        # A face carries forward × (concentration behind) − backward × (concentration ahead).
        self.forward = np.maximum(mixing + through / 2, 0)  # against rounding
        self.backward = np.maximum(mixing - through / 2, 0)
        exchange = grid.gather(self.backward, self.forward)
        self._capacity = grid.pore_volume * grid.steps / DURATION
        limit, _, slope = _smooth_max(2.0, exchange / self._capacity)
        self._implicit = 1 - 1 / limit  # ½ in slow cells, and toward 1 in fast ones
        self._implicit_by_exchange = slope / (limit**2 * self._capacity)
        self._storage = self._capacity / self._implicit

        band = np.zeros((3 * side + 1, grid.size), order="F")
        band[2 * side] = self._storage + exchange
        band[2 * side + grid.ahead - grid.behind, grid.behind] = -self.forward
        band[2 * side + grid.behind - grid.ahead, grid.ahead] = -self.backward
        # The diagonal dominates each column, so no rows are swapped and L and U keep the band.
        factors = lapack.dgbtrf(band[:, side:], side, side, overwrite_ab=True)[0]
        self._lower = np.asfortranarray(factors[2 * side :])
        self._upper = np.asfortranarray(factors[side : 2 * side + 1])

        # Each step solves for its weighted mean concentration, and goes on from that to its end.
        self.ends, self.means = np.zeros((2, grid.steps + 1, grid.size))
        self.ends[:, :side] = self.means[:, :side] = INLET_CONCENTRATION
        storage, implicit = self._storage[side:], self._implicit[side:]
        supply, now = INLET_CONCENTRATION * self.forward[:side], self.ends[0, side:]
        for step in range(1, grid.steps + 1):
            load = storage * now
            load[:side] += supply
            load = blas.dtbsv(side, self._lower, load, lower=True, diag=True, overwrite_x=True)
            self.means[step, side:] = mean = blas.dtbsv(side, self._upper, load, overwrite_x=True)
            self.ends[step, side:] = now = now + (mean - now) / implicit
        self.concentration = self.ends[-1]

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """The gradient of weights · concentration by ln T: the same steps, taken backward."""
        flow, grid, side = self.flow, self.flow.grid, self.flow.grid.side
        storage, implicit = self._storage[side:], self._implicit[side:]
        by_load, by_end = np.zeros((2, grid.steps, grid.size))
        now = weights[side:]
        for step in reversed(range(grid.steps)):
            by_end[step, side:], by_mean = now, now / implicit
            load = blas.dtbsv(side, self._upper, by_mean, trans=True)
            load = blas.dtbsv(side, self._lower, load, lower=True, trans=True, diag=True)
            by_load[step, side:] = load
            now = now - by_mean + storage * load

        def over_time(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.einsum("ti,ti->i", a, b)

        means = self.means[1:]
        rise = over_time(self._capacity * by_load - by_end, means - self.ends[:-1])
        by_exchange = rise / self._implicit**2 * self._implicit_by_exchange
        by_exchange -= over_time(by_load, means)
        by_forward, by_backward = by_exchange[grid.ahead], by_exchange[grid.behind]
        # Shifted slices are much faster than picking each face's cells in every step.
        for faces, shift in zip(np.split(np.arange(len(by_forward)), 2), (side, 1), strict=True):
            behind = grid.behind[faces]
            by_forward[faces] += over_time(by_load[:, shift:], means[:, :-shift])[behind]
            by_backward[faces] += over_time(by_load[:, :-shift], means[:, shift:])[behind]

        by_mixing = by_forward + by_backward
        by_discharge = (by_forward - by_backward) / 2 + by_mixing * self._mixing_by_through
        by_discharge += (by_mixing * self._mixing_by_beside) @ grid.parallel
        by_drop = by_discharge * flow.conductance
        by_head = grid.gather(by_drop, -by_drop)
        return flow.gradient(flow.head, by_head, by_discharge * grid.drop(flow.head))


class Aquifer:
    """One field of ln T. Each output comes with its adjoint, which costs nothing until called."""

    def __init__(self, grid: Grid, log_transmissivity: np.ndarray) -> None:
        self.grid, self.flow = grid, Flow(grid, log_transmissivity)

    @cached_property
    def transport(self) -> Transport:
        return Transport(self.flow)

    def heads(self) -> tuple[np.ndarray, Adjoint]:
        """The heads at the four wells during pumping."""
        wells, head = self.grid.wells, self.flow.pumped_head
        return wells @ head, lambda weights: self.flow.gradient(head, weights @ wells)

    def contamination(self) -> tuple[float, Adjoint]:
        """log₁₀ of the greatest watched concentration at day 60, in mg/l."""
        found = self.grid.watched @ self.transport.concentration
        place, greatest = self.grid.watched[found.argmax()], max(found.max(), 0) + TRACE
        slope = place / (greatest * np.log(10))
        return np.log10(greatest), lambda weight: weight * self.transport.gradient(slope)


def _smooth_max(a: np.ndarray | float, b: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(a⁴ + b⁴)^¼, which is a little above both |a| and |b|, and its derivatives by a and b."""
    value = np.sqrt(np.sqrt(np.square(a * a) + np.square(b * b)))
    a, b = a / value, b / value
    return value, a * a * a, b * b * b
