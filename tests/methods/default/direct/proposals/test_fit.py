"""What the run learns from weighted points: mixtures, forecasts, quadratics and normal scores."""

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch.emulators.forecast import Forecast
from ebm_torch.methods.default.direct.proposals.fit import Responses, fit_mixture
from ebm_torch.methods.default.direct.proposals.quadratic import fit_quadratic
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.sampling import weights
from ebm_torch.sampling.moves import log_prior
from ebm_torch.sampling.normal_scores import NormalScores, normal_score


def fit(u, value, generator):
    even = torch.zeros_like(value)
    return fit_mixture(u, even, Responses(u, value, even), generator)


def test_few_points_in_many_dimensions_are_not_overfitted(normal, generator):
    shift = torch.full((100,), 0.4, dtype=torch.float64)
    u, fresh = normal(400, 100) + shift, normal(4000, 100) + shift
    divergence = (log_prior(fresh - shift) - fit(u, u.sum(1), generator).log_prob(fresh)).mean()
    assert divergence < 0.3  # a plain fit of 5,150 parameters to 400 points loses over 6 nats


@pytest.mark.parametrize("dim", [4, 30])
def test_every_mode_gets_a_part_with_its_share(normal, generator, dim):
    axes = 6 * torch.eye(dim, dtype=torch.float64)
    centres, sizes = torch.stack([axes[0], -axes[0], axes[1]]), torch.tensor([1400, 500, 100])
    u = centres.repeat_interleave(sizes, 0) + normal(2000, dim)
    mixture = fit(u, u[:, :2].abs().amax(1), generator)
    near = torch.cdist(centres, mixture.centres()) < 1
    assert ((near.double() @ mixture.share) > 0.5 * sizes / 2000).all()


def test_a_narrow_direction_is_found(normal, generator):
    across = torch.nn.functional.normalize(normal(20), dim=0)
    u = normal(1000, 20)
    u -= 0.99 * torch.outer(u @ across, across)
    root = fit(u, u[:, 0], generator).pooled_frame().root
    assert float((root @ across).norm()) == pytest.approx(0.01, rel=0.3)


@pytest.mark.parametrize("constant", [0, -1e6])
def test_a_forecast_learns_a_polynomial_and_its_noise(normal, generator, constant):
    def truth(u):
        return constant + u[:, 0] * u[:, 1] - u[:, 2] ** 3

    mixture, u, fresh = Mixture.spherical(3, 1.0, "cpu"), normal(2000, 3), normal(100, 3)
    weight = torch.ones_like(u[:, 0]) / 2000
    forecast = Forecast(mixture)
    forecast.fit(u, (truth(u) + 0.01 * normal(2000))[:, None], weight, generator)
    guess, error = forecast.predict(fresh)
    assert (guess[:, 0] - truth(fresh)).abs().max() < 0.02
    assert float(error[0]) == pytest.approx(0.01, rel=5 / 4000**0.5)


@pytest.mark.parametrize(("points", "with_residuals"), [(200, False), (20, True)])
def test_a_quadratic_gives_the_posterior_of_a_linear_model(normal, points, with_residuals):
    rays, measured, u = 10 * normal(4, 8), normal(4), normal(points, 8)
    residuals, identity = u @ rays.T - measured, torch.eye(8, dtype=torch.float64)
    posterior = fit_quadratic(
        u,
        -0.5 * residuals.square().sum(1),
        residuals if with_residuals else None,
        torch.ones_like(u[:, 0]) / points,
    ).gaussian(1.0)
    covariance = torch.linalg.inv(identity + rays.T @ rays)
    assert torch.allclose(posterior.root @ posterior.root, covariance, atol=1e-5)
    assert torch.allclose(posterior.centre, covariance @ rays.T @ measured, atol=1e-5)


def test_normal_scores_follow_the_order_and_keep_ties_together():
    u = torch.linspace(-8, 12, 20_001, dtype=torch.float64)
    log_weight, probes = log_prior(u[:, None]), u[[7000, 12_000, 17_000]]
    assert torch.allclose(
        NormalScores.fit((5 * u).exp(), log_weight)((5 * probes).exp()), probes, atol=1e-3
    )
    stepped = NormalScores.fit(u.floor(), log_weight)
    assert float(stepped.lower[stepped.step(4.0)]) == pytest.approx(4, abs=2e-3)


def test_normal_scores_beyond_float64s_probabilities():
    s = np.array([-2, 5, 37, 38, 100.0])
    assert normal_score(torch.tensor(stats.norm.logsf(s))).numpy() == pytest.approx(s, rel=1e-5)


def test_thinning_keeps_weighted_means(normal, generator):
    u = normal(20_000)
    rows, weight = weights.thin(u, 2000, generator)  # weights exp(u) shift the mean to 1
    assert len(rows) <= 2000
    assert float(weight @ u[rows]) == pytest.approx(1, abs=5 / 2000**0.5)


@pytest.mark.parametrize("most_elements", [1, 10**6])
def test_weighted_covariances_are_numpys(normal, monkeypatch, most_elements):
    monkeypatch.setattr(weights, "_MOST_ELEMENTS", most_elements)
    points, weight = normal(50, 3) + 7, normal(2, 50).softmax(1)
    expected = np.array([np.cov(points.T, aweights=row, bias=True) for row in weight])
    assert weights.covariances(points, weight).numpy() == pytest.approx(expected)
