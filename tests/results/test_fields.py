"""A weighted mean of a Gaussian field is normal, so every answer has a closed form."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial import distance

from ebm_torch import Problem, Result, estimate
from ebm_torch.distributions import random_field
from ebm_torch.report import plot_run

FIXTURE = Path(__file__).parents[1] / "fixtures" / "result_v4.npz"
GRID = np.indices((8, 8)).reshape(2, -1).T
WEIGHTS = np.exp(-((GRID - [2, 5]) ** 2).sum(1) / 4) / 12
INDEX = 3.2


def covariance(std=1.0, length=3.0):
    return std**2 * np.exp(-distance.cdist(GRID, GRID) / length)


def law(mean=1.0, **spread):
    """Of the weighted mean plus a load of spread 0.5."""
    variance = WEIGHTS @ covariance(**spread) @ WEIGHTS + 0.25
    return stats.norm(mean * WEIGHTS.sum(), variance**0.5)


THRESHOLD = law().isf(stats.norm.sf(INDEX))


def run_on_plane(importance_run, problem, n):
    """Draws around the origin and the design point of a limit state that is flat in u."""
    u = torch.zeros(1, problem.dim, dtype=torch.float64, requires_grad=True)
    value = problem.quantity(problem.to_physical(u)).sum()
    slope = torch.autograd.grad(value, u)[0][0]
    point = slope * (problem.threshold - value.detach()) / slope.square().sum()
    return importance_run(problem, [(0 * point).tolist(), *[point.tolist()] * 3], n=n)


@pytest.fixture(scope="module", params=["random_field", "multivariate_normal"])
def result(request, importance_run, tmp_path_factory):
    field = random_field(GRID, 1, 1, 3)
    if request.param == "multivariate_normal":
        field = stats.multivariate_normal(np.ones(64), covariance())
    weights = torch.tensor([1, *WEIGHTS])
    problem = Problem({"load": stats.norm(0, 0.5), "k.1": field}, lambda x: x @ weights, THRESHOLD)
    path = tmp_path_factory.mktemp("field") / "result.npz"
    (run := run_on_plane(importance_run, problem, 6000)).save(path)
    assert Result.load(path) == run == pickle.loads(pickle.dumps(run))
    return Result.load(path)


def test_a_field_is_one_input_with_values_by_cell(result):
    pull = covariance() @ WEIGHTS / law().std()
    shares, samples = result.importance["k.1"], result.failure_samples
    assert shares[3] == result.importance["k.1[3]"] and len(result.importance) == 65
    assert shares / shares.sum() == pytest.approx(pull**2 / (pull @ pull), abs=0.003)
    assert result.importance["load"] == pytest.approx(0.25 / law().var(), abs=0.04)
    assert (samples["k.1"][:, 3] == samples["k.1[3]"]).all()
    depth, error = stats.truncnorm.mean(INDEX, np.inf), np.linalg.norm(samples.weights)
    assert samples.weights @ samples["k.1"] == pytest.approx(1 + depth * pull, abs=4 * error)
    assert result.design_points[0].x["k.1"] == pytest.approx(1 + INDEX * pull, abs=0.01)
    assert "k.1: 64 cells from 64 modes" in str(result) and "driven by          k.1 " in str(result)


def test_the_sensitivities_of_a_field(result):
    slopes = result.sensitivities["k.1"]
    assert list(slopes) == ["mean", "std", "length"][: 1 + result.fields["k.1"].points.shape[1]]
    for name, slope in slopes.items():
        centre = {"length": 3}.get(name, 1)
        up, down = (law(**{name: centre + step}).logsf(THRESHOLD) for step in (1e-4, -1e-4))
        assert slope == pytest.approx((up - down) / 2e-4, abs=4 * slope.standard_error)
        assert slope.standard_error < 0.15 * slope
    cell = result.sensitivities["k.1[21]"]["mean"]
    assert cell == pytest.approx(slopes["mean"] * WEIGHTS[21], abs=4 * cell.standard_error)


@pytest.mark.parametrize("change", [{"mean": 1.3}, {"std": 1.04}, {"std": 0.95, "length": 2.8}])
def test_what_if_a_field_were_different(result, change):
    spread = {name: value for name, value in change.items() if name != "mean"}
    whole = stats.multivariate_normal(np.full(64, change.get("mean", 1)), covariance(**spread))
    new = result.what_if({"k.1": whole})
    assert new.reliable and new.cov < 0.1
    assert new.probability == pytest.approx(law(**change).sf(THRESHOLD), rel=4 * new.cov)
    field = random_field(GRID, **{"mean": 1, "std": 1, "length": 3} | change)
    for same in [field] + [change] * ("length" not in change):
        assert result.what_if({"k.1": same}).probability == pytest.approx(new.probability)
    again = new.what_if({"load": stats.norm(0.1, 0.5)})
    assert again.probability == pytest.approx(law(**change).sf(THRESHOLD - 0.1), rel=4 * again.cov)


def test_a_change_that_the_draws_cannot_support_says_so(result):
    new = result.what_if({"k.1": {"std": 3}})
    assert new.warnings[0].code == "what_if_few_draws" and new.interval == (0, 1)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"k.1": stats.norm()}, "normal distribution of all its columns"),
        ({"k.1": stats.norm(np.zeros(3))}, "64 columns"),
        ({"k.1": {"spread": 2}}, "no 'spread' to change"),
        ({"k.1": {"std": -1}}, "std must be positive"),
        ({"k.1": random_field(GRID, 1, 1, 3, lognormal=True)}, "must stay so"),
        ({"k.1": {"mean": 2}, "k.1[3]": stats.norm()}, "twice"),
    ],
)
def test_bad_changes_are_refused(result, changes, message):
    with pytest.raises(ValueError, match=message):
        result.what_if(changes)


def test_a_measured_lognormal_field_with_a_length_for_each_axis(importance_run):
    def field(mean=5.0, std=2.0, length=(3.0, 6.0)):
        measured = {"measured_at": [[7, 0]], "measured": [4]}
        return random_field(
            GRID, mean, std, length, "squared_exponential", lognormal=True, **measured
        )

    def log_p(**change):
        mean, covariance = field(**change).moments()
        return stats.norm.logsf(2.3, WEIGHTS @ mean, (WEIGHTS @ covariance @ WEIGHTS) ** 0.5)

    problem = Problem({"k": field()}, lambda x: x.log() @ torch.tensor(WEIGHTS), 2.3)
    result = run_on_plane(importance_run, problem, 6000)
    assert result.fields["k"].modes < 60 and result.importance["k"][56] == 0
    moves = {"mean": 5.001}, {"std": 2.001}, {"length": (3.001, 6)}, {"length": (3, 6.001)}
    for slope, move in zip(result.sensitivities["k"].values(), moves, strict=True):
        assert slope == pytest.approx(
            1000 * (log_p(**move) - log_p()), abs=4 * slope.standard_error
        )
    new = result.what_if({"k": {"mean": 5.1}})
    assert new.probability == pytest.approx(np.exp(log_p(mean=5.1)), rel=4 * new.cov)


def test_a_singular_normal_cannot_be_moved_off_its_line(importance_run):
    line = stats.multivariate_normal([0, 0], [[1, -1], [-1, 1]], allow_singular=True)
    result = run_on_plane(importance_run, Problem({"k": line}, lambda x: x[:, 0], 3), 2000)
    assert "did not in the run" in result.sensitivities["k"]["mean"].reason
    assert result.what_if({"k": {"mean": 0.3}}).warnings[0].code == "what_if_other_modes"
    new = result.what_if({"k": {"mean": [0.3, -0.3]}})
    assert new.reliable and new.probability == pytest.approx(stats.norm.sf(2.7), rel=4 * new.cov)


def test_thousands_of_independent_inputs(importance_run):
    problem = Problem([stats.norm(np.zeros(2500))], lambda x: x.sum(1) / 50, INDEX)
    result = run_on_plane(importance_run, problem, 1000)
    (point,) = result.design_points
    assert point.reliability_index == pytest.approx(INDEX, abs=4 * result.cov / INDEX)
    assert point.x["x0..x2499"].sum() / 50 == pytest.approx(INDEX, abs=0.1)
    slope = result.sensitivities["x0..x2499"]["mean"]
    assert slope == pytest.approx(
        50 * stats.truncnorm.mean(INDEX, np.inf), abs=4 * slope.standard_error
    )
    new = result.what_if({"x0..x2499": stats.norm(np.full(2500, 0.01))})
    assert new.reliable and new.probability == pytest.approx(stats.norm.sf(2.7), rel=4 * new.cov)


def test_a_vector_of_another_family_changes_column_by_column(importance_run):
    inputs = {"v": stats.lognorm([1.0, 1.0])}
    result = importance_run(Problem(inputs, lambda x: x.log().sum(1), 4), [[0, 0], [2, 2]], n=2000)
    new = result.what_if({"v": stats.lognorm([1.0, 1.0], scale=np.exp(0.2))})
    assert new.probability == pytest.approx(stats.norm.sf(3.6 / 2**0.5), rel=4 * new.cov)
    slopes = result.sensitivities
    assert slopes["v"]["std"] == pytest.approx(slopes["v[0]"]["std"] + slopes["v[1]"]["std"])


def test_form_gives_a_field_the_share_of_its_modes():
    inputs = {"load": stats.norm(), "k": random_field(GRID, 0, 1, 3)}
    result = estimate(Problem(inputs, lambda x: x[:, 0] + x[:, 9], 4), 300, method="form")
    assert result.importance["k"].sum() == pytest.approx(0.5, abs=0.01)


def test_a_large_tolerance_gets_a_warning():
    field = random_field(GRID, 0, 1, 3, tolerance=0.3)
    result = estimate(Problem({"k": field}, lambda x: x[:, 0], 1), 500, method="monte_carlo")
    assert [warning.code for warning in result.warnings] == ["modes_left_out"]
    assert result.fields["k"].left_out == field.left_out > 0.1


@pytest.mark.parametrize(
    "points", [GRID[:, :1] + GRID[:, 1:] / 8, GRID, GRID + np.sin(GRID[::-1, ::-1])]
)
def test_the_figure_maps_a_field(points):
    problem = Problem({"k": random_field(points, 0, 1, 2)}, lambda x: x[:, 21], 1.5)
    result = estimate(problem, 2000, method="monte_carlo")
    axes = plot_run(result).axes[2]
    assert axes.get_title("left") == "k: importance by cell, in %"
    if axes.lines:
        places, values = axes.lines[0].get_data()
    elif hasattr(shown := axes.collections[0], "get_coordinates"):
        corners, values = shown.get_coordinates(), shown.get_array().ravel()
        places = (corners[1:, 1:] + corners[:-1, :-1]).reshape(-1, 2) / 2
    else:
        places, values = shown.get_offsets().data, shown.get_array()
    np.testing.assert_allclose(places[values.argmax()], points[21])
    assert values.max() == pytest.approx(100 * result.importance["k[21]"])


def test_the_fourth_format_still_loads():
    result = Result.load(FIXTURE)
    assert result.fields["k"].points.tolist() == [[0], [1], [2]]
    assert list(result.sensitivities["k"]) == ["mean", "std", "length"]
    new = result.what_if({"k": {"mean": 0.1}, "pair": {"mean": 0.1}})
    assert new.probability == pytest.approx(stats.norm.sf(0.8 / 2**0.5), rel=4 * new.cov)
