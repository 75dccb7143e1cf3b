"""Design points from draws, against geometry."""

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Problem, estimate, problems

NORMAL = stats.norm()


def coordinates(point):
    return np.array(list(point.x.values()))


def measured(x):
    """A log-likelihood that makes the posterior of x0 N(0.8, 0.2)."""
    return -2 * (x[:, 0] - 1) ** 2


def test_a_lognormal_margin_in_physical_units(importance_run):
    inputs = {"strength": stats.lognorm(0.3, scale=20), "area": 2.0, "load": stats.lognorm(0.4)}
    problem = Problem(inputs, lambda x: x[:, 0] * x[:, 1] / x[:, 2], 40 * np.exp(-2), "<=")
    run = importance_run(problem, [[0, 0], [-2.4, 3.2]], n=3000)
    (point,) = run.design_points
    truth = {"strength": 20 * np.exp(-0.3 * 2.4), "area": 2, "load": np.exp(0.4 * 3.2)}
    assert point.x == pytest.approx(truth, rel=0.01)
    assert (point.reliability_index, point.share) == pytest.approx((4, 1), abs=0.01)
    assert "design point" in str(run) and "index 4.00" in str(run)


def test_the_four_branches_come_likeliest_first(importance_run):
    corners = np.array([[1, 1], [-1, -1], [1, -1], [-1, 1]]) / 2**0.5
    run = importance_run(problems.four_branch(0), [[0, 0], *(3 * corners).tolist()])
    points = run.design_points
    assert [point.reliability_index for point in points] == pytest.approx([3] * 4, abs=0.02)
    assert sorted(np.argmax(corners @ coordinates(point)) for point in points) == [0, 1, 2, 3]
    for point in points:  # the straight branches have Φ(−3) each
        if np.prod(coordinates(point)) < 0:
            assert point.share == pytest.approx(NORMAL.sf(3) / 4.457e-3, abs=0.05)


def test_two_modes_among_many_inputs(importance_run):
    def quantity(x):
        return torch.maximum(x[:, :25].sum(1) / 5, x[:, 25:].sum(1) / 5 - 0.4)

    centres = [[0] * 50, [0.8] * 25 + [0] * 25, [0] * 25 + [0.88] * 25]
    run = importance_run(Problem([NORMAL] * 50, quantity, 4), centres, n=6000)
    first, second = run.design_points
    assert coordinates(first) == pytest.approx(centres[1], abs=0.05)
    assert (first.reliability_index, second.reliability_index) == pytest.approx((4, 4.4), abs=0.03)
    assert second.share == pytest.approx(NORMAL.sf(4.4) / NORMAL.sf([4, 4.4]).sum(), abs=0.05)


@pytest.mark.parametrize("bend", [-0.2, 0.08])
def test_a_curved_limit_state_has_one_point_for_chains_too(bend):
    problem = Problem([NORMAL] * 4, lambda x: x[:, 0] + bend * x[:, 1] ** 2, 3.5)
    (point,) = estimate(problem, 5000, method="subset").design_points
    assert coordinates(point) == pytest.approx([3.5, 0, 0, 0], abs=0.1)


def test_a_flag_has_no_slope_but_still_a_point(importance_run):
    problem = Problem([NORMAL] * 3, lambda x: (x[:, 0] + x[:, 1] > 4).double(), 1)
    (point,) = importance_run(problem, [[0, 0], [2, 2]]).design_points
    assert coordinates(point) == pytest.approx([2, 2, 0], abs=0.15) and not point.located


def test_a_switch_is_on_in_its_own_way_of_failing(importance_run):
    problem = Problem([stats.bernoulli(0.001), NORMAL], lambda x: 3 * x[:, 0] + x[:, 1], 4)
    run = importance_run(problem, [[0, 0], [3.2, 1.3], [0, 4]])
    assert [point.x["x0"] for point in run.design_points] == [1, 0]
    assert [point.located for point in run.design_points] == [True, True]
    assert [point.x["x1"] for point in run.design_points] == pytest.approx([1, 4], abs=1e-3)


def test_with_data_the_point_is_the_posteriors(importance_run):
    # The sum has mean 0.8 and variance 1.2.
    problem = Problem([NORMAL] * 2, lambda x: x.sum(1), 5, ">=", measured)
    (point,) = importance_run(problem, [[0.8, 0], [1.5, 3.5]]).design_points
    assert coordinates(point) == pytest.approx([1.5, 3.5], abs=0.07)
    assert point.reliability_index == pytest.approx(4.2 / 1.2**0.5, abs=0.05)


@pytest.mark.parametrize("dim", [4, 40])
def test_with_data_a_bent_peak_is_one_way_of_failing(importance_run, dim):
    problem = Problem([NORMAL] * dim, lambda x: x[:, 1] + 0.1 * x[:, 2] ** 2, 3.5, ">=", measured)
    centres = np.zeros((4, dim))
    centres[:, :3] = [[0.8, 0, 0], [0.8, 3.5, 0], [0.8, 3.1, 2], [0.8, 3.1, -2]]
    (point,) = importance_run(problem, centres.tolist(), n=10_000).design_points
    assert coordinates(point)[:3] == pytest.approx([0.8, 3.5, 0], abs=0.25)


def test_with_data_a_small_way_of_failing_stays_apart(importance_run):
    problem = Problem(
        [NORMAL] * 40, lambda x: torch.maximum(x[:, 1], x[:, 2] - 0.6), 3.5, ">=", measured
    )
    centres = np.zeros((3, 40))
    centres[:, :3] = [[0.8, 0, 0], [0.8, 3.5, 0], [0.8, 0, 4.1]]
    _, second = importance_run(problem, centres.tolist(), n=10_000).design_points
    share = NORMAL.sf(4.1) / NORMAL.sf([3.5, 4.1]).sum()
    effective_draws = 700  # of the 1,000 that are clustered
    assert second.share == pytest.approx(share, abs=4 * (share / effective_draws) ** 0.5)


def test_each_peak_of_a_posterior_has_its_own_point(importance_run):
    # The posterior of x0 is an even mixture of N(±1.6, 0.2), and next to nothing lies between.
    problem = Problem(
        [NORMAL] * 2, lambda x: x[:, 1], 3.5, ">=", lambda x: -2 * (x[:, 0].abs() - 2) ** 2
    )
    run = importance_run(problem, [[1.6, 0], [-1.6, 0], [1.6, 3.5], [-1.6, 3.5]], n=10_000)
    found = sorted(coordinates(point).tolist() for point in run.design_points)
    assert np.array(found) == pytest.approx(np.array([[-1.6, 3.5], [1.6, 3.5]]), abs=0.15)


def test_an_event_without_a_peak_says_so(importance_run):
    run = importance_run(Problem([NORMAL] * 30, lambda x: x.norm(dim=1), 6.5), [0])
    (point,) = run.design_points
    assert not point.located and point.reliability_index >= 6.5 and "design" not in str(run)


def test_unreached_and_certain_events(importance_run):
    unreached, certain = (Problem([NORMAL], lambda x: x[:, 0], t) for t in (50, -50))
    assert importance_run(unreached, [0], n=100).design_points == []
    (point,) = importance_run(certain, [0], n=100).design_points
    assert point.x == {"x0": 0} and not point.located  # the threshold is far from there


def load(x):
    return (x[:, 0] + x[:, 1]) / 2**0.5


def replaced(where, value):
    return lambda x: torch.where(where(x), value, load(x))


def located_values(run, model):
    """What the model itself gives at the located points."""
    points = [torch.tensor(coordinates(point)) for point in run.design_points if point.located]
    return [float(model(point[None])) for point in points]


AWKWARD = {
    "fails before the threshold": replaced(lambda x: load(x) > 2.8, torch.nan),
    "fails to one side": replaced(lambda x: x[:, 0] > 1.9, torch.nan),
    "fails in a band": replaced(
        lambda x: ((x[:, 0] - x[:, 1]).abs() < 0.5) & (load(x) > 2), torch.nan
    ),
    "high flag": replaced(lambda x: load(x) > 2.9, 1e30),
    "low flag": replaced(lambda x: load(x) > 3.3, -999.0),
    "flag to one side": replaced(lambda x: x[:, 0] > 2, -999.0),
    "jump": lambda x: load(x) - 0.3 + (load(x) > 2.8),
    "kink": lambda x: x[:, :2].amin(1) + 0.9,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.parametrize("dim, calls", [(2, 60), (2, 3000), (5, 300), (20, 2000), (3, "chains")])
def test_a_located_point_is_at_the_models_own_threshold(importance_run, name, dim, calls):
    problem = Problem([NORMAL] * dim, AWKWARD[name], 3)
    for on_failure in ("event", "safe") if name.startswith("fails") else ("raise",):
        if calls == "chains":
            run = estimate(problem, 3000, method="subset", on_failure=on_failure)
        else:
            run = importance_run(problem, [[0, 0], [2.1, 2.1]], n=calls, on_failure=on_failure)
        values = located_values(run, AWKWARD[name])
        assert values == pytest.approx([3] * len(values), abs=0.1)


def test_a_cap_at_the_threshold_does_not_show_where_it_begins(importance_run):
    problem = Problem([NORMAL] * 2, lambda x: load(x).clamp(max=3), 3)
    (point,) = importance_run(problem, [[0, 0], [2.1, 2.1]], n=3000).design_points
    assert not point.located


@pytest.mark.parametrize(
    "dim, model",
    [
        (2, replaced(lambda x: load(x) > 3.5, torch.nan)),
        (20, replaced(lambda x: x[:, 2] < -3, torch.nan)),
        (300, lambda x: load(x) - 0.002 * x[:, 2:].square().sum(1) + 0.6),  # no draw is near
    ],
)
def test_trouble_elsewhere_leaves_a_point_located(importance_run, dim, model):
    problem = Problem([NORMAL] * dim, model, 3)
    run = importance_run(problem, [[0, 0], [2.1, 2.1]], n=3000, on_failure="safe")
    assert located_values(run, model) == pytest.approx([3], abs=0.01)


@pytest.mark.parametrize("sign, event", [(1, ">="), (-1, "<=")])
def test_a_skewed_quantity_is_located_by_its_logarithm(importance_run, sign, event):
    problem = Problem([NORMAL] * 20, lambda x: (4 * sign * load(x)).exp(), np.exp(12 * sign), event)
    run = importance_run(problem, [[0, 0], [2.1, 2.1]], n=2000)
    assert located_values(run, load) == pytest.approx([3], abs=0.01)
