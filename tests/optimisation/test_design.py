"""Designs whose risk and least cost are known in closed form."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import (
    Decision,
    Design,
    GaussianLikelihood,
    ModelUnavailable,
    Problem,
    Result,
    RunFolderError,
    design,
    estimate,
    read_calls,
)
from ebm_torch.distributions import conditional
from ebm_torch.optimisation.brief import Brief

FIXTURES = Path(__file__).parents[1] / "fixtures"
tail, index = stats.norm.sf, stats.norm.isf


def dike(quantity=lambda x: x[:, 1] - x[:, 0], **options):
    return Problem({"height": Decision(0, 8), "flood": stats.norm()}, quantity, 0, **options)


def height(height):
    return height


def assert_good(found, least_cost, risk_over_target):
    assert found.reliable, found.warnings
    assert found.cost <= 1.01 * least_cost and risk_over_target <= 1.1


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("design")
    return design(dike(), height, 1e-4, 60, run_dir=folder), folder


def test_the_cheapest_design_comes_with_an_estimate_from_the_model(plain):
    found, folder = plain
    truth = tail(found.values["height"])
    assert_good(found, index(1e-4), truth / 1e-4)
    assert found.result.probability == pytest.approx(truth, rel=5 * found.result.cov)
    checked = read_calls(folder / "estimate")
    assert len(checked) == found.result.calls and (checked.x[:, 0] == found.cost).all()
    assert len(read_calls(folder)) + len(checked) == found.calls == 60
    assert Result.load(folder / "result.npz") == found.result and not found.on_bounds


def test_it_prices_other_targets(plain, tmp_path):
    found, _ = plain
    assert found.cost_if_safer == pytest.approx(index(1e-5), rel=0.02)
    assert found.cost_if_looser == pytest.approx(index(1e-3), rel=0.02)
    assert f"tenfold safer      cost {found.cost_if_safer:.6g}" in str(found)
    targets, costs = found.plot(tmp_path / "cost.png").axes[0].lines[0].get_data()
    assert costs == pytest.approx(index(targets), rel=0.02) and (tmp_path / "cost.png").exists()


def test_it_is_saved_and_loaded(plain, tmp_path):
    found, folder = plain
    assert Design.load(folder / "design.npz") == found
    with pytest.raises(ValueError, match=r"holds ebm_torch\.Result"):
        Design.load(folder / "result.npz")
    (tmp_path / "cut.npz").write_bytes((folder / "design.npz").read_bytes()[:500])
    with pytest.raises(ValueError, match="is not a saved Design"):
        Design.load(tmp_path / "cut.npz")


def test_format_version_1_opens():
    stored = Design.load(FIXTURES / "design_v1.npz")
    assert stored.values["height"] == pytest.approx(index(1e-4), rel=0.01)
    assert stored.calls == 60 and len(stored.curve) == 5 and stored.result.design_points


@pytest.mark.slow
@pytest.mark.parametrize("stop_at", [20, 45], ids=["in the search", "in the estimate"])
def test_a_run_resumes_exactly(plain, tmp_path, stop_at):
    made, limit = [0], [stop_at]

    def licensed(x):
        if made[0] + len(x) > limit[0]:
            raise ModelUnavailable("no licence")
        made[0] += len(x)
        return x[:, 1] - x[:, 0]

    with pytest.raises(ModelUnavailable):
        design(dike(licensed), height, 1e-4, 60, run_dir=tmp_path)
    limit[0] = math.inf
    with pytest.warns(UserWarning, match="the model has changed"):
        found = design(dike(licensed), height, 1e-4, 60, run_dir=tmp_path, resume=True)
    assert found == plain[0] and made[0] <= 60 + 6  # each folder repeats three, as `limit` changed
    with pytest.raises(RunFolderError, match="other settings: cost"):
        design(dike(licensed), lambda height: 2 * height, 1e-4, 60, run_dir=tmp_path, resume=True)


@pytest.mark.slow
def test_another_target_reuses_the_calls(plain, tmp_path):
    found = design(dike(), height, 1e-6, 60, reuse=plain[1], run_dir=tmp_path)
    assert_good(found, index(1e-6), tail(found.cost) / 1e-6)
    with pytest.raises(ValueError, match="from another model"):
        design(dike(lambda x: x[:, 1] - 2 * x[:, 0]), height, 1e-6, 60, reuse=plain[1])


@pytest.mark.slow
def test_a_target_for_each_margin_with_a_constraint_and_a_bound():
    inputs = {"a": Decision(0, 9), "b": Decision(0, 9), "c": Decision(1, 2)}
    inputs |= {
        "p": conditional(lambda a: stats.norm(a, 1)),
        "q": conditional(lambda b: stats.norm(b, 2)),
    }
    problem = Problem(inputs, lambda x: x[:, 3:], 0, "<=", system="any")
    found = design(problem, lambda **v: sum(v.values()), [1e-2, 1e-4], 100, 0, [lambda a: a - 3])
    assert_good(found, 3 + 2 * index(1e-4) + 1, tail(found.values["b"] / 2) / 1e-4)
    assert found.values["a"] == pytest.approx(3) and found.on_bounds == {"c": "low"}


@pytest.mark.slow
def test_data_are_taken_into_account():
    inputs = {"height": Decision(0, 9), "level": stats.norm(), "wave": stats.norm()}
    gauge = GaussianLikelihood(lambda x: x[:, 1:2], [2.0], 0.5)
    problem = Problem(inputs, lambda x: x[:, 1] + x[:, 2] - x[:, 0], 0, log_likelihood=gauge)
    found, posterior = design(problem, height, 1e-4, 150), stats.norm(1.6, 1.2**0.5)
    assert_good(found, posterior.isf(1e-4), posterior.sf(found.cost) / 1e-4)


@pytest.mark.slow
def test_the_cheaper_of_two_local_optima_is_found():
    def capacity(place, size):  # the middle of the range lies on the slope of the lower hill
        return size * (1 + 0.5 * np.exp(-8 * (place - 0.3) ** 2) + np.exp(-8 * (place + 0.7) ** 2))

    inputs = {"place": Decision(-1, 1), "size": Decision(1, 4), "load": stats.norm()}
    problem = Problem(inputs, lambda x: x[:, 2] - capacity(*x.T[:2]), 0, backend="numpy")
    found = design(problem, lambda size: size, 1e-4, 200)
    assert_good(found, index(1e-4) / 2, tail(capacity(**found.values)) / 1e-4)


@pytest.mark.slow
def test_gradients_find_the_direction_among_many_inputs():
    inputs = {"height": Decision(0, 8), "rain": stats.norm(np.zeros(400))}
    problem = Problem(inputs, lambda x: x[:, 1:].sum(1) / 20 - x[:, 0], 0, gradient=True)
    found = design(problem, height, 1e-4, 200)
    assert_good(found, index(1e-4), tail(found.cost) / 1e-4)


@pytest.mark.slow
def test_a_solver_that_fails_past_the_threshold():
    def collapsing(x):
        return (x[:, 1] - x[:, 0]).where(x[:, 1] - x[:, 0] < 0.5, torch.nan)

    found = design(dike(collapsing), height, 1e-4, 120, on_failure="event", workers=2)
    assert_good(found, index(1e-4), tail(found.cost) / 1e-4)


@pytest.mark.slow
def test_a_way_of_failing_that_only_the_estimate_sees_is_a_warning(monkeypatch):
    at = Problem.at
    wetter = dike(lambda x: x[:, 1] + 1 - x[:, 0])
    monkeypatch.setattr(Problem, "at", lambda _, **values: at(wetter, **values))
    found = design(dike(), height, 1e-4, 60)
    assert [warning.code for warning in found.warnings] == ["design_misses_target"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"problem": dike(pytest.fail).at(height=3)}, "nothing to choose"),
        ({"cost": lambda hight: 1}, r"cost must take the decisions by name \(height\)"),
        ({"cost": lambda height: math.nan}, "cost at {'height'"),
        ({"cost": lambda height: [1, 2]}, "one number"),
        ({"cost": 3}, "must be a function"),
        ({"target": 0}, "target must be a probability"),
        ({"target": 0.999}, "target must be a probability"),
        ({"target": [0.1, 0.1]}, 'needs system="any"'),
        ({"budget": 59}, "budget must be at least 60"),
        ({"constraints": [lambda height: height - 9]}, "meets the constraints"),
        ({"constraints": [lambda height: height > 2]}, "write a - b for a >= b"),
    ],
)
def test_a_mistake_is_named_before_any_call(changes, message):
    arguments = {"problem": dike(pytest.fail), "cost": height, "target": 1e-3} | changes
    with pytest.raises((ValueError, TypeError), match=message):
        design(**arguments)


def test_an_estimate_asks_for_the_decisions_values():
    with pytest.raises(ValueError, match=r"problem\.at\(height=\.\.\.\)"):
        estimate(dike(pytest.fail))
    with pytest.raises(ValueError, match="'width' is not a decision; the problem has height"):
        dike().at(width=1)
    with pytest.raises(ValueError, match="low < high"):
        Decision(2, 2)


def test_a_correlation_matrix_covers_the_random_inputs_alone():
    inputs = [stats.norm(), Decision(0, 1), stats.norm()]
    problem = Problem(inputs, pytest.fail, 0, correlation=[[1, 0.6], [0.6, 1]])
    free, fixed = problem.to_physical(torch.eye(3)[::2]), problem.at(x1=0.5)
    assert free[:, ::2].T @ free[:, ::2] == pytest.approx(np.array([[1, 0.6], [0.6, 1]]))
    assert fixed.to_physical(torch.eye(2)) == pytest.approx(free)


def test_a_design_that_just_breaks_a_curved_constraint_is_mended():
    sizes = {"width": Decision(80, 300), "thickness": Decision(6, 30), "load": stats.norm()}
    brief = Brief(
        Problem(sizes, lambda x: x[:, 2], 0),
        lambda width: width,
        1e-4,
        [lambda width, thickness: 20 * thickness - width],
    )
    for share in np.linspace(0.4, 1, 30):
        width = brief.values(np.array([share, 0]))["width"]
        broken = np.array([share, math.log(width / 20 / 6) / math.log(5) - 2e-9])
        assert not brief.allows(broken)
        assert brief.nearest_allowed(broken) == pytest.approx(broken, abs=1e-7)


@pytest.mark.slow
def test_many_sizes_that_act_by_their_reciprocals():
    """Eight equal springs in series, each under a load of its own."""
    inputs = [Decision(1, 40)] * 8 + [stats.norm(1, 0.25)] * 8
    problem = Problem(inputs, lambda x: (x[:, 8:] / x[:, :8]).sum(1), 2)
    found = design(problem, lambda **stiffness: sum(stiffness.values()), 1e-5, 600)
    give = 1 / np.array(list(found.values.values()))
    risk = tail((2 - give.sum()) / (0.25 * np.linalg.norm(give)))
    assert_good(found, 8 * (8 + 0.25 * math.sqrt(8) * index(1e-5)) / 2, risk / 1e-5)


@pytest.mark.slow
def test_a_model_too_wavy_for_one_emulator_still_meets_its_target():
    def strength(d):
        return d[..., 5] + 0.35 * np.cos(4 * d[..., :5]).sum(-1)

    inputs = [*[Decision(0, 3)] * 5, Decision(0, 9), stats.norm()]
    problem = Problem(inputs, lambda x: x[:, 6] - strength(x), 0, backend="numpy")
    found = design(problem, lambda **chosen: list(chosen.values())[5], 1e-4, 800)
    assert 0.8 < tail(strength(np.array(list(found.values.values())))) / 1e-4 <= 1.1
