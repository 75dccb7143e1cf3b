"""The network's shortcut from the posterior to the event, on readings of a thin paraboloid."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from scipy import stats

from ebm_torch import GaussianLikelihood, Problem, RareEventModule, estimate
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.default.local.shortcut import estimate as shortcut
from ebm_torch.methods.default.local.shortcut import likeness, trial
from ebm_torch.methods.default.route import Handover
from ebm_torch.methods.default.span import from_gradients
from ebm_torch.methods.default.span.moments import Moments
from ebm_torch.methods.setup import make_setup

tail = stats.norm.sf
SQUARE, STEP = np.linspace(0, 150, 15_001, retstep=True)
FIRST = 1 - 0.12 * (SQUARE - 30)  # the first input, given the reading; its noise hardly matters
WEIGHT = stats.chi2.pdf(SQUARE, 30) * stats.norm.pdf(FIRST) * STEP


def sloped(quantity, threshold, data, dim=40):
    inputs = [stats.norm(np.zeros(dim))]
    return Problem(inputs, quantity, threshold, log_likelihood=data, gradient=True)


def curved(threshold=4.5, quantity=lambda x: x[:, :2].sum(1), dim=40):
    def forward(x):
        return x[:, :1] + 0.12 * (x[:, 2:32].square().sum(1, keepdim=True) - 30)

    return sloped(quantity, threshold, GaussianLikelihood(forward, [1.0], 0.005), dim)


def truth(threshold=4.5):
    return WEIGHT @ tail(threshold - FIRST) / WEIGHT.sum()


def assert_near(result, probability, largest_cov):
    assert result.cov < largest_cov
    assert abs(np.log(result.probability / probability)) < 4 * result.cov


@pytest.fixture
def locally(monkeypatch):
    def no_span(context, route):
        return Moments(context.ledger.whole.u[:0], 0), Handover("local")

    monkeypatch.setattr(from_gradients, "search", no_span)


@pytest.fixture
def briefly(locally, monkeypatch):
    """A network that is hardly trained."""
    monkeypatch.setattr(likeness, "_MOST_STEPS", 60)
    monkeypatch.setattr(shortcut, "_LEAST_FREE_CHAINS", 500)


@pytest.mark.slow
def test_the_probability_the_evidence_and_the_curve_are_right(locally):
    result = estimate(curved(), 6000)
    assert_near(result, truth(), largest_cov=0.15)  # a pass of chains gives about 0.25
    assert result.reliable and result.details["shortcuts"] == 1 and result.calls > 5990
    assert result.log_evidence == pytest.approx(np.log(WEIGHT.sum()), abs=4 * result.cov)
    for threshold in (1.0, 3.0, 4.8):
        found, low, high = result.exceedance(threshold)
        assert abs(np.log(found / truth(threshold))) < np.log(high / low)  # four standard errors


def test_a_poor_network_costs_only_precision(briefly, monkeypatch):
    monkeypatch.setattr(trial, "_LEAST_OVERLAP", 0.0)
    monkeypatch.setattr(trial, "_UNFORESEEN", np.inf)
    result = estimate(curved(), 6000)
    assert result.details["shortcuts"] == 1
    assert_near(result, truth(), largest_cov=0.5)


@pytest.mark.slow
def test_a_failed_trial_leaves_the_estimate_to_a_new_pass(briefly, monkeypatch):
    monkeypatch.setattr(trial, "_LEAST_OVERLAP", 2.0)
    result = estimate(curved(), 8000)
    assert result.details["shortcuts"] == 0 and result.details["passes"] == 1
    assert_near(result, truth(), largest_cov=0.6)


@pytest.mark.slow
def test_more_ways_of_failing_than_the_network_has_met_are_not_lost(locally, monkeypatch):
    monkeypatch.setattr(likeness, "_MOST_STEPS", 250)  # enough for its own draws to overlap well
    result = estimate(curved(5.0, lambda x: x[:, 32:].amax(1), dim=432), 10_000)
    assert result.details["shortcuts"] == 0
    assert_near(result, 400 * tail(5), largest_cov=0.6)


@pytest.mark.slow
def test_a_target_cov_is_met_by_further_shortcuts(briefly, monkeypatch):
    monkeypatch.setattr(shortcut, "_CALL_VARIANCE", 1)
    result = estimate(curved(), 200_000, target_cov=0.06)
    assert_near(result, truth(), largest_cov=0.06)
    assert result.details["shortcuts"] > 1 and result.calls < 100_000


def test_a_quantity_that_a_reading_pins_down_is_not_blurred(locally):
    data = GaussianLikelihood(lambda x: x[:, :1], [0.0], 0.05)
    result = estimate(sloped(lambda x: x[:, 0], 3.5 * (1 + 0.05**-2) ** -0.5, data), 5000)
    assert result.details["shortcuts"] == 0
    assert_near(result, tail(3.5), largest_cov=0.3)


@pytest.mark.slow
def test_a_quantity_that_a_reading_mostly_decides(briefly):
    data = GaussianLikelihood(lambda x: x[:, :1], [0.0], 0.1)
    spread = (1 / (1 + 0.1**-2) + 0.3**2) ** 0.5
    result = estimate(sloped(lambda x: x[:, 0] + 0.3 * x[:, 1], 4 * spread, data), 5000)
    assert result.details["shortcuts"] == 1
    assert_near(result, tail(4), largest_cov=0.3)


@pytest.mark.slow
def test_a_score_that_stops_at_the_threshold(briefly):
    result = estimate(curved(quantity=lambda x: x[:, :2].sum(1).clamp(max=4.5)), 6000)
    assert_near(result, truth(), largest_cov=0.6)


@pytest.mark.slow
def test_a_jump_into_the_event_is_aimed_at(briefly):
    # A quarter of the event's exact draws come from states that have yet to jump.
    problem = curved(6.0, lambda x: x[:, :2].sum(1) + 3 * (x[:, :2].sum(1) > 4.5))
    assert_near(estimate(problem, 40_000), truth(), largest_cov=0.07)


@pytest.mark.slow
def test_an_event_out_of_reach(briefly):
    result = estimate(curved(quantity=lambda x: x[:, 1].clamp(max=2)), 4500)
    assert result.probability == 0 and "never reached" in result.warnings[0]


@pytest.mark.slow
def test_a_rough_emulator_of_the_data_gives_way(monkeypatch):
    monkeypatch.setattr(likeness, "_MOST_STEPS", 200)

    def forward(x):
        return x[:, :1] + 0.3 * (x[:, 2:32].abs().sum(1, keepdim=True) - 24)

    grid, step = np.linspace(0, 80, 2**15, retstep=True)
    one = stats.halfnorm.pdf(grid) * step * np.where(grid, 1, 0.5)
    first, variance = 1 - 0.3 * (grid - 24), 1 + 0.1**2  # of the first input plus the noise
    weight = np.fft.irfft(np.fft.rfft(one) ** 30) * stats.norm.pdf(first, scale=variance**0.5)
    data = GaussianLikelihood(forward, [1.0], 0.1)
    result = estimate(sloped(lambda x: x[:, 1] + x[:, 0], 5.0, data), 10_000)
    assert result.route == "local" and result.details["shortcuts"] == 1
    chance = tail((5 - first / variance) / (2 - 1 / variance) ** 0.5)
    assert_near(result, weight @ chance / weight.sum(), largest_cov=0.25)


@pytest.mark.slow
def test_a_run_resumes_exactly(briefly, tmp_path):
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    unbroken = estimate(curved(), 4500, callbacks=[saver])
    path = tmp_path / "epoch=3.ckpt"
    module = RareEventModule.load_from_checkpoint(path, problem=curved(), budget=4500)
    pl.Trainer(accelerator="cpu", max_epochs=-1, barebones=True).fit(module)
    assert unbroken.details["shortcuts"] == 1 and module.result() == unbroken


@pytest.mark.slow
def test_every_tensor_is_made_on_the_device_of_the_run(briefly):
    setup = make_setup("default", None, "auto", None, 0, None)
    run = setup.start(Evaluator(curved(), 4500), torch.device("cpu"))
    optimizer = setup.make_optimizer()
    with torch.device("meta"):
        while not run.exhausted:
            run.round(optimizer)
        assert run.finish({}, "budget").details["shortcuts"] == 1
