"""The hand-over to local chains, and what they then do."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from scipy import stats

from ebm_torch import Default, GaussianLikelihood, RareEventModule, estimate
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.default import run as loop
from ebm_torch.methods.setup import make_setup
from ebm_torch.references import Normal

tail = stats.norm.sf
AXES = stats.ortho_group.rvs(150, random_state=0)


def peak(x):
    """The largest of 300 planes, none of which involves only a few inputs."""
    return abs(x[:, :150] @ AXES).max(1)


def peak_tail(threshold):
    return -np.expm1(150 * np.log1p(-2 * tail(threshold)))


def assert_near(result, truth, largest_cov=0.45):
    assert result.route == "local" and result.cov < largest_cov
    assert abs(np.log(result.probability / truth)) < 4 * result.cov


@pytest.fixture
def locally(monkeypatch):
    """Starts runs on the local route, so that a problem of two inputs can test it."""
    monkeypatch.setattr(loop, "first_route", lambda context: "local")


def test_many_modes_in_many_inputs_go_over_early(normals):
    result = estimate(normals(150, peak, 4.8))
    assert_near(result, peak_tail(4.8))
    calls, levels = result.trace.history["calls"], result.details["levels"]
    assert result.calls == 10_000 and calls[-levels] < 3500


def test_the_hand_over_works_with_data(normals):
    data = GaussianLikelihood(lambda x: x[:, 150:], [1.0], 0.1)
    result = estimate(normals(151, lambda x: peak(x) + x[:, 150], 5.5, data))
    shift = stats.norm(1 / 1.01, (0.01 / 1.01) ** 0.5)
    assert_near(result, shift.expect(lambda x: peak_tail(5.5 - x), lb=0, ub=2))
    assert result.log_evidence == pytest.approx(stats.norm.logpdf(1, 0, 1.01**0.5), abs=0.3)


@pytest.mark.slow
def test_it_can_be_forbidden(normals, assert_warned):
    result = estimate(normals(150, peak, 4.8), 4000, method=Default(local_move="none"))
    assert result.route == "direct"
    assert_warned(result, "modes were still turning up", "weights are degenerate")


def test_a_run_resumes_exactly_across_the_hand_over(normals, tmp_path):
    problem = normals(150, peak, 4.4)
    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    unbroken = estimate(problem, callbacks=[saver])
    assert unbroken.route == "local"
    for epoch in (0, len(unbroken.trace.history["calls"]) - 3):
        path = tmp_path / f"epoch={epoch}.ckpt"
        module = RareEventModule.load_from_checkpoint(path, problem=problem)
        pl.Trainer(accelerator="cpu", max_epochs=-1, barebones=True).fit(module)
        assert module.result() == unbroken


@pytest.mark.parametrize("count", [10, pytest.param(20, marks=pytest.mark.study)])
@pytest.mark.parametrize("with_data", [False, True])
def test_the_reported_error_is_the_real_one(normals, locally, with_data, count):
    data = (lambda x: -50 * (x[:, 0] - 1) ** 2) if with_data else None
    mean, variance = (1 / 1.01, 1 + 0.01 / 1.01) if with_data else (0, 2)
    truth, problem = tail(4, mean, variance**0.5), normals(2, lambda x: x.sum(1), 4, data)
    runs = [estimate(problem, 4000, seed) for seed in range(count)]
    errors = np.array([np.log(run.probability / truth) / run.cov for run in runs])
    assert abs(errors.mean()) < 4 / count**0.5
    assert errors.std() == pytest.approx(1, abs=4 / (2 * count) ** 0.5)
    covered = sum(run.interval[0] <= truth <= run.interval[1] for run in runs)
    assert covered >= stats.binom.ppf(1e-3, count, 0.95)


@pytest.mark.parametrize(
    "choice",
    [{"potential": "mlp"}, {"potential": "grid"}, {"p_ref": "gumbel"}, {"p_ref": Normal(3.5, 0.3)}],
    ids=str,
)
def test_each_choice_of_parts_gives_the_answer(normals, locally, choice):
    assert_near(estimate(normals(1, lambda x: x[:, 0], 3.5), **choice), tail(3.5))


def test_the_potential_sets_where_the_chains_are(normals, locally):
    result = estimate(normals(1, lambda x: x[:, 0], 4))
    grid, potential = result.trace.grid, result.trace.potential
    assert np.interp(3.5, grid, potential) > np.interp(3.9, grid, potential) + 2
    assert np.median(result.trace.states) == pytest.approx(4, abs=0.15)


@pytest.mark.parametrize(
    ("quantity", "threshold", "truth"),
    [
        (np.floor, 3, tail(3)),
        (lambda x: np.where(x > 3, np.inf, x), 9, tail(3)),
        (abs, 0.5, 2 * tail(0.5)),
    ],
    ids=["ties", "infinite", "common"],
)
def test_shapes_of_the_quantity(normals, locally, quantity, threshold, truth):
    assert_near(estimate(normals(1, quantity, threshold)), truth)


def test_an_event_out_of_reach(normals, locally):
    result = estimate(normals(1, np.tanh, 2), 3000)
    assert result.probability == 0 and "never reached" in result.warnings[0]


def test_a_target_cov_ends_the_run_early(normals, locally):
    result = estimate(normals(1, lambda x: x[:, 0], 3), 1_000_000, target_cov=0.1)
    assert_near(result, tail(3), largest_cov=0.1)
    assert result.calls < 60_000


def test_a_continued_run_adds_a_pass(normals, locally, tmp_path):
    problem = normals(1, lambda x: x[:, 0], 3)
    short = estimate(problem, 3000, run_dir=tmp_path)
    long = estimate(problem, 20_000, run_dir=tmp_path, resume=True)
    assert_near(long, tail(3), largest_cov=0.7 * short.cov)
    assert long.details["passes"] > short.details["passes"]


def test_a_way_of_failing_that_the_chains_lost_is_named(normals, locally):
    problem = normals(2, lambda x: x[:, 0] + 20 * (x[:, 1] > 7), 3)
    setup = make_setup("default", None, "auto", None, 0, None)
    run = setup.start(Evaluator(problem, 5000), torch.device("cpu"))
    run.context.ledger(torch.tensor([[0.0, 7.5]], dtype=torch.float64))  # as a scout might have
    optimizer = setup.make_optimizer()
    with torch.device("meta"):  # so that a tensor made without the run's device raises
        while not run.exhausted:
            run.round(optimizer)
        result = run.finish({}, "budget")
    assert any("did not keep" in warning for warning in result.warnings)


@pytest.mark.parametrize("seed", range(4))
def test_a_step_in_one_of_many_inputs_is_never_missed_silently(normals, assert_warned, seed):
    problem = normals(151, lambda x: np.maximum(peak(x), 5.11 * (x[:, 150] < -3.7)), 5.1)
    result = estimate(problem, seed=seed)
    truth = peak_tail(5.1) + tail(3.7)
    assert result.route == "local"
    if result.reliable:
        assert result.cov < 0.45 and abs(np.log(result.probability / truth)) < 3 * result.cov
    else:
        assert_warned(result, "input x150", "chains did not keep", "few first draws", "COV is")
    if result.probability < truth / 2:
        assert any("input x150" in warning for warning in result.warnings)


def test_inputs_that_fail_in_pairs_are_not_taken_for_switches(normals, locally):
    result = estimate(normals(60, lambda x: (x[:, ::2] + x[:, 1::2]).max(1) / 2**0.5, 4.5))
    assert_near(result, 30 * tail(4.5))
    assert not any("rare value" in warning for warning in result.warnings)
