"""Proposals have the density that they claim, which is what makes every estimate unbiased."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch.emulators.forecast import Forecast
from ebm_torch.evaluation.values import Calls
from ebm_torch.methods.default.cache import pack, unpack
from ebm_torch.methods.default.direct.proposals.archive import Archive
from ebm_torch.methods.default.direct.proposals.screen import Screen, select
from ebm_torch.proposals.mixture import Frame, Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.moves import log_prior
from ebm_torch.sampling.stratified import stratified_uniforms


def around(*centres):
    return Proposal.of(Mixture.around(torch.tensor(centres, dtype=torch.float64), None))


@pytest.fixture
def mixture_and_parts(normal):
    """A mixture in a frame, and the same mixture's shares and parts from SciPy."""
    factors = normal(3, 4, 6)
    *covariances, outer = factors @ factors.mT / 6
    share, mean, frame = normal(2).softmax(0), normal(2, 4), Frame.of(normal(4), outer)
    axis = torch.nn.functional.normalize(normal(2, 4), dim=1)
    mixture = Mixture.from_covariances(
        share, mean, torch.stack(covariances), normal(2, 4).exp(), axis
    )
    parts = [
        stats.multivariate_normal(frame.colour(centre), frame.root @ covariance @ frame.root)
        for centre, covariance in zip(mean, covariances, strict=True)
    ]
    return replace(mixture, frame=frame), share.numpy(), parts


def test_the_density_is_scipys(mixture_and_parts, normal):
    mixture, shares, parts = mixture_and_parts
    u = normal(50, 4)
    terms = np.log(shares)[:, None] + np.array([part.logpdf(u) for part in parts])
    assert mixture.log_prob(u).numpy() == pytest.approx(np.logaddexp(*terms))


def test_draws_follow_the_density(mixture_and_parts, normal, generator):
    mixture, shares, parts = mixture_and_parts
    u, _ = Proposal.of(mixture).draw(20_000, generator, 16)
    for direction in normal(5, 4).numpy():
        means = [part.mean @ direction for part in parts]
        spreads = [np.sqrt(direction @ part.cov @ direction) for part in parts]
        levels = stats.norm.cdf((u.numpy() @ direction)[:, None], means, spreads) @ shares
        assert stats.kstest(levels, "uniform").pvalue > 1e-4


def test_a_proposal_survives_a_checkpoint(mixture_and_parts, normal):
    proposal, u = Proposal.guarded(mixture_and_parts[0]), normal(5, 4)
    assert unpack(None, Proposal, pack(proposal)).log_prob(u).equal(proposal.log_prob(u))


def test_replicates_are_uniform_and_far_more_even_than_random_points(generator):
    points, replicate = stratified_uniforms(200 * 64, 3, 200, generator)
    means = torch.stack([points[replicate == r].square().mean(0) for r in range(200)]).numpy()
    assert (abs(means.mean(0) - 1 / 3) < 4 * stats.sem(means)).all()
    assert (means.std(0) < 0.3 * np.sqrt(4 / 45 / 64)).all()


def test_the_archive_weights_several_proposals_as_one(generator):
    archive, sizes, centres = Archive.empty(1, torch.device("cpu")), [300, 100], [0.0, 3.0]
    for size, centre in zip(sizes, centres, strict=True):
        u, _ = around([centre]).draw(size, generator)
        found = Calls(u, u[:, 0], -u[:, 0].square(), u[:, 0].isnan(), None)
        archive, _ = archive.extended(found, around([centre]), len(archive))
    u = archive.u.numpy()
    expected = stats.norm.pdf(u[:, 0]) / (stats.norm.pdf(u, centres) @ sizes)
    assert archive.log_weight(0.5).exp().numpy() == pytest.approx(
        expected / np.exp(u[:, 0] ** 2 / 2)
    )


@pytest.mark.parametrize("forecast_is_right", [True, False])
def test_screening_is_unbiased_whatever_the_forecast(generator, normal, forecast_is_right):
    proposal = around([3.0, 0.0])
    known, _ = proposal.draw(200, generator)
    margin = (known[:, 0] - 3 if forecast_is_right else known[:, 1]) + 0.4 * normal(200)
    forecast = Forecast(proposal.mixtures[0])
    forecast.fit(known, margin[:, None], torch.ones_like(margin), generator)
    screen, estimates, hits = Screen(proposal, forecast, heaviest=-4.5), [], []
    for _ in range(200):
        u, _, law = select(screen, 1600, 160, 16, generator)
        fails = u[:, 0] >= 3
        estimates.append(float(((log_prior(u) - law.log_prob(u)).exp() * fails).mean()))
        hits.append(int(fails.sum()))
    assert np.mean(estimates) == pytest.approx(stats.norm.sf(3), abs=4 * stats.sem(estimates))
    assert stats.sem(estimates) < 0.03 * stats.norm.sf(3) and min(hits) > 0
