"""Whole runs in a subspace: from gradients, from a field's modes, and from a regression."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial import distance

from ebm_torch import GaussianLikelihood, Problem, distributions, estimate
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.span import from_gradients

tail = stats.norm.sf


def frame(dim, count):
    return torch.from_numpy(np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, count)))[0])


def wide(dim, quantity, threshold, **more):
    return Problem([stats.norm(np.zeros(dim))], quantity, threshold, gradient=True, **more)


def test_a_way_of_failing_that_never_decides_near_the_prior_is_found(assert_right):
    axes = frame(2000, 2)

    def either(x):
        first, second = (x @ axes).T
        return torch.maximum(first - 4, 3 * (second - 4))

    result = estimate(wide(2000, either, 0), 400)
    assert_right(result, 1 - (1 - tail(4)) ** 2, largest_cov=0.05)
    assert result.details["directions"] == 2 and 0 < result.gradient_calls < result.calls
    assert result.failure_samples.x.shape[1] == 2000
    assert f"{result.gradient_calls} of those calls" in str(result)


def test_a_jump_outside_the_gradients_span_is_not_lost(assert_right):
    result = estimate(wide(8, lambda x: x[:, 0] + 20 * (x[:, 1] > 3.5), 4), 4000)
    assert_right(result, 1 - (1 - tail(4)) * (1 - tail(3.5)), largest_cov=0.1)
    assert "directions" not in result.details


def test_data_and_a_discrete_input_get_their_own_directions(assert_right):
    axes = frame(300, 2)
    problem = Problem(
        [stats.bernoulli(0.01), stats.norm(np.zeros(300))],
        lambda x: (x[:, 1:] @ axes).sum(1) + 2 * x[:, 0],
        5.0,
        log_likelihood=GaussianLikelihood(lambda x: x[:, 1:] @ axes[:, :1], [1.0], 0.5),
        gradient=True,
    )
    result, posterior = estimate(problem, 120), stats.norm(0.8, 1.2**0.5)
    assert_right(result, 0.99 * posterior.sf(5) + 0.01 * posterior.sf(3), largest_cov=0.1)
    assert result.details["directions"] == 3


@pytest.mark.parametrize(
    "spoil",
    [lambda g: g.roll(1, 1), lambda g: 0 * g, lambda g: g * torch.nan],
    ids=["turned", "zero", "nan"],
)
def test_a_wrong_gradient_is_named_and_causes_no_bias(spoil):
    slope = torch.tensor([0.8, 0.0, -0.6], dtype=torch.float64)
    result = estimate(wide(3, lambda x: (x @ slope, spoil(slope.expand_as(x))), 3.5), 2000)
    assert [warning.code for warning in result.warnings] == ["wrong_gradient"]
    assert result.cov < 0.05 and result.probability == pytest.approx(tail(3.5), rel=5 * result.cov)


def test_a_subspace_that_misses_part_of_the_model_causes_no_bias(monkeypatch):
    monkeypatch.setattr(from_gradients, "check_gradients", lambda *_: None)
    monkeypatch.setattr(from_gradients, "hits_outside", lambda *_: [])
    given, missed = frame(200, 2).T
    problem = wide(200, lambda x: (x @ (0.8 * given + 0.6 * missed), given.expand_as(x)), 2)
    result = estimate(problem, 500)
    assert result.details["directions"] == 1
    # With the rest of u at zero, it would be a precise 0.27 of the truth.
    assert abs(np.log(result.probability / tail(2))) < 4 * result.cov < 2


def test_a_subspace_that_is_hard_to_emulate_gives_way_to_planes(assert_right):
    axes = frame(100, 12)
    result = estimate(wide(100, lambda x: (x @ axes).amax(1), 4), 2000)
    assert_right(result, 1 - (1 - tail(4)) ** 12, largest_cov=0.04)  # the emulator's is 0.2


def test_a_checkpoint_in_a_subspace_resumes_exactly(assert_resumes_exactly):
    axes = frame(100, 2)
    assert_resumes_exactly(problem=wide(100, lambda x: (x @ axes).exp().sum(1), 30), budget=60)


@pytest.mark.slow
@pytest.mark.parametrize("as_field", [True, False], ids=["random_field", "multivariate_normal"])
def test_a_measured_field_needs_no_gradients(assert_right, as_field):
    places = np.linspace(0, 1, 300)
    covariance = np.exp(-abs(places[:, None] - places) / 0.5)
    field = distributions.random_field(places, 0, 1, 0.5)
    seen, wanted = (places < 0.4) / 120, (places > 0.6) / 120
    problem = Problem(
        {"k": field if as_field else stats.multivariate_normal(0 * places, covariance)},
        lambda x: x @ wanted,
        3.0,
        log_likelihood=GaussianLikelihood(lambda x: x @ seen[:, None], [0.5], 0.2),
        backend="numpy",
    )
    shared = wanted @ covariance @ seen
    gain = shared / (seen @ covariance @ seen + 0.2**2)
    posterior = stats.norm(0.5 * gain, (wanted @ covariance @ wanted - gain * shared) ** 0.5)
    result = estimate(problem, 200)
    assert_right(result, posterior.sf(3), largest_cov=0.15)
    assert result.details["directions"] < 15


@pytest.mark.slow
def test_dozens_of_precise_readings_each_get_a_direction(assert_right):
    axes = frame(300, 41)
    data = GaussianLikelihood(lambda x: x @ axes[:, :40], np.full(40, 0.5), 0.1)
    mean, spread = 0.5 / (1 + 0.1**2), (1 + 1 / (1 + 0.1**-2)) ** 0.5
    problem = wide(300, lambda x: x @ (axes[:, 0] + axes[:, 40]), 4.0, log_likelihood=data)
    result = estimate(problem, 700)
    assert_right(result, tail((4 - mean) / spread), largest_cov=0.15)
    assert result.details["directions"] == 41


@pytest.mark.slow
def test_a_field_with_a_few_calls_for_each_cell_stays_in_its_modes(assert_right):
    places = np.linspace(0, 1, 900)
    spread = np.exp(-abs(places[:, None] - places) / 0.3).mean() ** 0.5
    field = distributions.random_field(places, 0, 1, 0.3)
    result = estimate(Problem({"k": field}, lambda x: x.mean(1).abs(), 4 * spread), 2000)
    assert_right(result, 2 * tail(4), largest_cov=0.03)


@pytest.mark.slow
def test_an_event_that_curves_around_the_origin_is_not_taken_for_unlearned_modes(assert_right):
    places = np.indices((20, 20)).reshape(2, -1).T / 20
    covariance = np.exp(-distance.cdist(places, places) / 0.3)
    # The truth: draws of the field less its mean, each with the mean at which it fails.
    rest = np.random.default_rng(0).multivariate_normal(np.zeros(400), covariance, 10_000)
    rest -= np.outer(rest.mean(1), covariance.mean(1) / covariance.mean())
    slope, needed = covariance.mean(1) / covariance.mean() ** 0.5, np.zeros(len(rest))
    for _ in range(5):
        values = np.exp(rest + np.outer(needed, slope))
        needed -= np.log(values.mean(1) / 11) * values.sum(1) / (values @ slope)
    field = distributions.random_field(places, 0, 1, 0.3)
    result = estimate(Problem({"k": field}, lambda x: x.exp().mean(1), 11), 2500)
    assert_right(result, tail(needed).mean(), largest_cov=0.2)


@pytest.mark.parametrize("two_sided", [False, True])
def test_too_many_independent_inputs_take_their_slope_or_else_local_moves(
    monkeypatch, normals, assert_right, two_sided
):
    monkeypatch.setattr(tuning, "MOST_DENSE_INPUTS", 50)
    problem = normals(100, lambda x: (abs if two_sided else np.positive)(x.sum(1) / 10), 3)
    result = estimate(problem, 4000 if two_sided else 800)
    assert result.route == ("local" if two_sided else "emulated")
    assert_right(result, (1 + two_sided) * tail(3), largest_cov=0.3 if two_sided else 0.05)
