"""The solver, the problem and the reference of examples/aquifer."""

import importlib
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import special, stats

FOLDER = Path(__file__).parents[2] / "examples" / "aquifer"
LENGTH = 250 * 50 / 51  # m, between the two fixed heads


@pytest.fixture(scope="module")
def example():
    names = "solver", "run", "reference"
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(FOLDER)
        yield SimpleNamespace(**{name: importlib.import_module(name) for name in names})
    for name in names:  # other examples use the same names
        del sys.modules[name]


@pytest.fixture
def solver(example):
    return example.solver


def rough_field(example, grid, shift):
    mean, root = example.reference.prior(grid)
    return shift + mean + root @ np.random.default_rng(0).standard_normal(grid.size)


def uniform_field(grid, velocity):
    """The ln T at which the water moves at this velocity in m/day."""
    return np.full(grid.size, np.log(velocity / 86400 * 0.3 * (250 / 51) * LENGTH / 2.5))


@pytest.mark.parametrize("shift", [0, 4], ids=["clean", "near the event"])
def test_the_gradients_match_central_differences(example, solver, shift):
    grid = solver.Grid(7)
    field = rough_field(example, grid, shift)

    def outputs(field):
        aquifer = solver.Aquifer(grid, field)
        return np.append(aquifer.heads()[0], aquifer.contamination()[0])

    aquifer = solver.Aquifer(grid, field)
    adjoints = [*map(aquifer.heads()[1], np.eye(4)), aquifer.contamination()[1](1.0)]
    differences = [(outputs(field + h) - outputs(field - h)) / 2e-5 for h in 1e-5 * np.eye(49)]
    np.testing.assert_allclose(np.transpose(adjoints), differences, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("side", [9, 16, 51])
def test_the_head_falls_linearly_in_a_uniform_aquifer(solver, side):
    grid = solver.Grid(side)
    head = solver.Flow(grid, np.full(grid.size, -9.0)).head
    np.testing.assert_allclose(head, 2.5 * (1 - grid.points[:, 1] / LENGTH), atol=1e-10)
    np.testing.assert_allclose(grid.wells @ head, [1.9, 0.6, 1.9, 0.6])


def test_the_drawdown_in_a_uniform_aquifer_is_that_of_a_sine_series(solver):
    grid = solver.Grid(25)
    flow = solver.Flow(grid, np.full(grid.size, np.log(1e-4)))
    k, (y, x) = np.arange(1, 60) * np.pi / LENGTH, np.array([13, 12]) * 250 / 51
    terms = np.sin(k * x) * np.sin(k * LENGTH / 2) * np.cosh(k * (125 - y)) / np.sinh(k * 125)
    exact = 5e-4 / 1e-4 * (terms / (k * LENGTH)).sum()
    np.testing.assert_allclose(grid.wells @ (flow.head - flow.pumped_head), exact, rtol=0.005)


@pytest.mark.parametrize(("dispersivity", "acting"), [(10.0, 10.0), (1.0, 2.47)])
def test_a_uniform_front_is_that_of_ogata_and_banks(solver, monkeypatch, dispersivity, acting):
    """To stay positive, the scheme raises a dispersivity below half a cell to about that."""
    monkeypatch.setattr(solver, "LONGITUDINAL", dispersivity)
    grid = solver.Grid(51)
    found = solver.Aquifer(grid, uniform_field(grid, 1.5)).transport.concentration
    x, travelled = grid.points[:, 1], 1.5 * 60
    width = 2 * np.sqrt(acting * travelled)
    reflected = np.exp(x / acting) * special.erfc((x + travelled) / width)
    exact = 500 * (special.erfc((x - travelled) / width) + reflected)
    np.testing.assert_allclose(found, exact, atol=5 if dispersivity == acting else 20)


def test_the_water_of_a_rough_aquifer_balances_in_every_cell(example, solver):
    grid = solver.Grid(17)
    flow = solver.Flow(grid, rough_field(example, grid, 0))
    for head, pumped in (flow.head, 0), (flow.pumped_head, 5e-4):
        discharge = flow.conductance * grid.drop(head)
        gained = grid.gather(-discharge, discharge)
        np.testing.assert_allclose(gained[17:-17], pumped * grid.pump[17:-17], atol=1e-14)


def test_the_solute_that_came_in_has_stayed_or_left_by_the_outlet(example, solver):
    grid = solver.Grid(17)
    aquifer = solver.Aquifer(grid, rough_field(example, grid, 5))
    transport, step = aquifer.transport, 60 * 86400 / grid.steps
    means, outlet = transport.means[1:], grid.ahead - grid.behind == 17
    outlet &= grid.ahead >= grid.size - 17
    came = step * (1000 * transport.forward[:17] - transport.backward[:17] * means[:, 17:34]).sum()
    left = step * (aquifer.flow.discharge[outlet] * means[:, -17:]).sum()
    stayed = grid.pore_volume * transport.concentration[17:].sum()
    assert left > 0.01 * came
    assert stayed + left == pytest.approx(came, rel=1e-9)


def test_the_quantity_rises_over_many_decades_and_nothing_overshoots(example, solver):
    grid, quantities = solver.Grid(17), []
    for shift in range(-6, 7, 2):
        aquifer = solver.Aquifer(grid, rough_field(example, grid, shift))
        quantities.append(aquifer.contamination()[0])
        assert 0 <= aquifer.transport.ends.min() <= aquifer.transport.ends.max() < 1000 + 1e-6
    assert (np.diff(quantities) > 0).all() and quantities[0] < -40 and quantities[-1] > 0


def test_halving_the_time_step_hardly_moves_the_quantity(example, solver):
    field = rough_field(example, solver.Grid(17), 4.4)
    found = [solver.Aquifer(solver.Grid(17, n), field).contamination()[0] for n in (40, 80)]
    assert abs(found[0]) < 0.5 and 0 < abs(found[0] - found[1]) < 0.02


def test_a_grid_without_free_cells_is_refused(solver):
    with pytest.raises(ValueError, match="at least 3"):
        solver.Grid(2)


def test_the_problem_and_the_reference_state_the_same_question(example, solver):
    problem, cloud = example.run.problem(7), example.reference.Particles(solver.Grid(7), 3, 0)
    x = problem.to_physical(torch.eye(50, 49, dtype=torch.float64)).numpy()
    np.testing.assert_allclose(x[-1], cloud.mean)
    root = (x[:-1] - x[-1]).T
    np.testing.assert_allclose(root @ root.T, cloud.root @ cloud.root.T, atol=1e-9)

    field = torch.from_numpy(cloud.mean + cloud.u[:1] @ cloud.root.T)
    outputs, jacobian = problem.model.differentiate(field, outputs=False)
    quantity, fit = cloud.solve_transport(cloud.u)[0], cloud.fit[0]
    assert outputs.quantity.item() == pytest.approx(quantity[0])
    assert outputs.log_likelihood.item() == pytest.approx(
        fit[0] + 4 * stats.norm(0, 0.02).logpdf(0)
    )
    np.testing.assert_allclose(jacobian[0].numpy() @ cloud.root, [quantity[1:], fit[1:]], atol=1e-6)


def test_the_reference_finds_a_known_probability(example, solver):
    """A linear quantity, and a measurement of one of its two inputs."""

    class Linear(example.reference.Particles):
        def solve_flow(self, u):
            misfit = (1 - u[:, :1]) / 0.1
            return np.hstack([-(misfit**2) / 2, misfit / 0.1 * np.eye(9)[0]])

        def solve_transport(self, u):
            slope = 4 * np.eye(9)[:2].sum(0)
            return np.column_stack([u @ slope - 20, np.tile(slope, (len(u), 1))])

    cloud = Linear(solver.Grid(3), 1000, 0)
    cloud.learn_heads()
    exact = stats.norm.sf(5, 100 / 101, np.sqrt(1 + 1 / 101))
    assert cloud.risk() == pytest.approx(exact, rel=0.15)
