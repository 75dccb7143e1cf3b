"""The local route with the model's gradients: planes, and chains that follow them."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from scipy import stats

from ebm_torch import Default, GaussianLikelihood, Problem, RareEventModule, estimate
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.local import blur, gradient_rounds, planes
from ebm_torch.methods.default.route import Handover
from ebm_torch.methods.default.span import from_gradients
from ebm_torch.methods.default.span.moments import Moments
from ebm_torch.methods.setup import make_setup

tail = stats.norm.sf
AXES = torch.from_numpy(stats.ortho_group.rvs(40, random_state=0))


@pytest.fixture(autouse=True)
def locally(monkeypatch):
    def no_span(context, route):
        return Moments(context.ledger.whole.u[:0], 0), Handover("local")

    monkeypatch.setattr(from_gradients, "search", no_span)


def sloped(quantity, threshold, data=None, dim=40):
    inputs = [stats.norm(np.zeros(dim))]
    return Problem(inputs, quantity, threshold, log_likelihood=data, gradient=True)


def peak(x):
    return (x @ AXES).abs().amax(1)


def peak_tail(threshold):
    return -np.expm1(40 * np.log1p(-2 * tail(threshold)))


def shell():
    return sloped(lambda x: x.square().sum(1), stats.chi2.isf(1e-4, 100), dim=100)


def measured(bare=False):
    """One precise, nonlinear reading, and the event's probability by quadrature."""
    z = np.linspace(0, 2, 4001)
    weight = stats.norm.pdf(z) * stats.norm.pdf(np.sinh(z), 1, 0.05)
    data = GaussianLikelihood(lambda x: (x @ AXES[:, :1]).sinh(), [1.0], 0.05)
    if bare:
        data = lambda x: -200 * ((x @ AXES[:, 0]).sinh() - 1) ** 2  # noqa: E731
    problem = sloped(lambda x: (x @ AXES[:, :2]).sum(1), 4.0, data)
    return problem, weight @ tail(4 - z) / weight.sum()


def curved(steepness=1.0):
    """A reading that confines the inputs to a thin paraboloid, the probability and the evidence."""

    def forward(x):
        value = x[:, 0] + 0.12 * (x[:, 2:32].square().sum(1) - 30)
        return value.detach().lerp(value, steepness)[:, None]

    square, step = np.linspace(0, 150, 15_001, retstep=True)
    first = 1 - 0.12 * (square - 30)  # the noise is too small to matter
    weight = stats.chi2.pdf(square, 30) * stats.norm.pdf(first) * step
    problem = sloped(lambda x: x[:, :2].sum(1), 4.5, GaussianLikelihood(forward, [1.0], 0.005))
    return problem, weight @ tail(4.5 - first) / weight.sum(), weight.sum()


def started(problem, budget):
    setup = make_setup("default", None, "auto", None, 0, None)
    return setup.start(Evaluator(problem, budget), torch.device("cpu")).context


def assert_near(result, truth, largest_cov):
    assert result.cov < largest_cov
    assert abs(np.log(result.probability / truth)) < 4 * result.cov


def test_many_planes_are_sampled_as_a_mixture(assert_right):
    result = estimate(sloped(peak, 5.0), 2000)
    assert_right(result, peak_tail(5.0), largest_cov=0.05)
    assert result.calls == 2000 and "batches" in result.details


@pytest.mark.slow
def test_the_stein_test_ends_the_search_for_planes():
    problem = sloped(peak, 5.0)
    untested = estimate(problem, 8000, method=Default(ksd_level=None)).details
    assert "batches" in untested and untested["stopped_by"] == "budget"
    tested = (estimate(problem, 8000, seed).details for seed in range(10))  # most pass in time
    assert any(
        details["stopped_by"] == "ksd" and details["training_calls"] < untested["training_calls"]
        for details in tested
    )


def test_a_steep_way_of_failing_that_no_chain_leads_to_is_found(assert_right):
    steepness = torch.tensor([0.7, 2.0], dtype=torch.float64)
    problem = sloped(lambda x: (steepness * (x @ AXES[:, :2] - 4.2)).amax(1), 0.0)
    assert_right(estimate(problem, 2000), 2 * tail(4.2), largest_cov=0.05)


def test_of_too_many_planes_the_truest_stay_and_so_does_a_lone_heavy_one(monkeypatch):
    monkeypatch.setattr(planes, "_MOST_PLANES", 20)
    context = started(sloped(lambda x: x[:, 0], 4.0), 100)
    u = torch.zeros(41, 40, dtype=torch.float64)
    u[:, 0] = torch.linspace(0, 3, 41)
    context.ledger(u)
    normal = torch.nn.functional.normalize(AXES[0] + 0.1 * AXES[[0, *range(40)]], dim=1)
    normal[0] = AXES[1]  # its call has the lowest score of all
    found = planes.Planes(normal, 4 + u[:, 0], torch.arange(41), torch.ones(41))
    kept = planes.PlaneMixture.of(context, found, tail(4)).planes.call.tolist()
    assert len(kept) == 20 and {0, *range(23, 41)} <= set(kept)


def test_the_chains_at_the_threshold_are_not_spent_on_the_bulk(monkeypatch):
    monkeypatch.setattr(gradient_rounds, "climb_calls", lambda context: 0)
    states = estimate(sloped(lambda x: x[:, 0], 5.0), 20_000).trace.states
    assert np.mean(states < 2) < 0.05  # p_ref has 0.1 % there


def test_a_shell_goes_to_the_chains():
    result = estimate(shell(), 4000)
    assert_near(result, 1e-4, largest_cov=0.35)
    assert "levels" in result.details


@pytest.mark.parametrize("bare", [False, True])
def test_precise_data(bare):
    problem, truth = measured(bare)
    assert_near(estimate(problem, 4000), truth, largest_cov=0.3)


@pytest.mark.slow
def test_more_precise_readings_than_there_are_chains():
    data = GaussianLikelihood(lambda x: x[:, :60], np.full(60, 0.5), 0.05)
    mean, spread = 0.5 / (1 + 0.05**2), (1 + 1 / (1 + 0.05**-2)) ** 0.5
    problem = sloped(lambda x: x[:, 0] + x[:, -1], mean + 3 * spread, data, dim=80)
    assert_near(estimate(problem, 12_000), tail(3), largest_cov=0.5)


def test_precise_data_on_a_curved_model(monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_SHORTCUT_CALLS", 10**6)
    problem, truth, _ = curved()
    result = estimate(problem, 6000)
    assert_near(result, truth, largest_cov=0.6)
    assert result.details["effective_size"] > 60  # one draw from the way up would outweigh most


@pytest.mark.parametrize("budget", [100, 152, 230])
def test_a_budget_that_ends_on_the_way_up_a_curved_model_gives_a_warning(budget):
    assert not estimate(curved()[0], budget).reliable


@pytest.mark.slow
def test_a_gradient_too_rough_to_find_the_sheet_costs_precision_or_is_named(assert_warned):
    problem, truth, _ = curved(0.9)
    if (result := estimate(problem, 6000)).reliable:
        assert_near(result, truth, largest_cov=0.5)
    else:
        assert_warned(result, "degenerate", "few first draws", "too large")


def test_exact_draws_undo_the_blur():
    problem, _, evidence = curved()
    context = started(problem, 60_000)
    u = torch.randn(20_000, 40, generator=context.generator, dtype=torch.float64)
    states = blur.blurred(context, 0.25, u)
    weight = (states.log_likelihood + blur.sharpen(context, 0.25, states, False).log_weight).exp()
    assert stats.sem(weight) < 0.05 * evidence
    assert weight.mean() == pytest.approx(evidence, abs=4 * stats.sem(weight))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda value, x: -value,
        lambda value, x: 1000 * value,
        lambda value, x: x[:, 0],
        lambda value, x: 0 * value,
        lambda value, x: (value - value.detach()).abs().sqrt(),
        lambda value, x: 0.8 * value + 0.3 * x[:, 0],
        lambda value, x: value.clamp(max=1.5),
    ],
    ids=["reversed", "too steep", "elsewhere", "zero", "nan", "askew", "zero in the tail"],
)
def test_a_wrong_gradient_costs_only_precision(spoil):
    def quantity(x):
        value = x @ AXES[:, 0]
        wrong = spoil(value, x)
        return value.detach() + (wrong - wrong.detach())

    assert_near(estimate(sloped(quantity, 2.5), 3000), tail(2.5), largest_cov=0.4)


def test_a_step_in_one_input_is_not_missed_silently(assert_warned):
    problem = sloped(lambda x: peak(x).maximum(5.11 * (x[:, 0] < -3.7)), 5.1)
    result = estimate(problem, 2000)
    if not result.interval[0] <= peak_tail(5.1) + tail(3.7) <= result.interval[1]:
        assert_warned(result, "did not keep", "degenerate", "few first draws")


def test_an_event_out_of_reach():
    result = estimate(sloped(lambda x: x[:, 0].clamp(max=1), 2.0), 1000)
    assert result.probability == 0 and "never reached" in result.warnings[0]


def test_a_target_cov_ends_the_run_early(assert_right):
    result = estimate(sloped(peak, 5.0), 100_000, target_cov=0.1)
    assert_right(result, peak_tail(5.0), largest_cov=0.1)
    assert result.calls < 3000


each_kind = pytest.mark.parametrize(
    "problem", [sloped(peak, 4.0), measured()[0], curved()[0]], ids=["planes", "data", "blurred"]
)


@pytest.mark.slow
@each_kind
def test_a_run_resumes_exactly(problem, tmp_path):
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    unbroken = estimate(problem, 1500, callbacks=[saver])
    for epoch in (2, len(unbroken.trace.history["calls"]) - 1):
        path = tmp_path / f"epoch={epoch}.ckpt"
        module = RareEventModule.load_from_checkpoint(path, problem=problem, budget=1500)
        pl.Trainer(accelerator="cpu", max_epochs=-1, barebones=True).fit(module)
        assert module.result() == unbroken


@pytest.mark.slow
@each_kind
def test_every_tensor_is_made_on_the_device_of_the_run(problem):
    setup = make_setup("default", None, "auto", None, 0, None)
    run = setup.start(Evaluator(problem, 1500), torch.device("cpu"))
    optimizer = setup.make_optimizer()
    with torch.device("meta"):
        while not run.exhausted:
            run.round(optimizer)
        assert run.finish({}, "budget").probability > 0
