"""On every route the potential, the chains and the Stein test each do work that a run needs."""

import math

import numpy as np
import pytest
import torch
from pytorch_lightning.loggers import CSVLogger
from scipy import stats

from ebm_torch import BiasPotential, Default, Problem, estimate, problems
from ebm_torch.methods.default import run as loop
from ebm_torch.sampling import annealing, moves

BUDGETS = {"direct": 5000, "emulated": 80, "local": 6000}


class Straight(BiasPotential):
    """Training cannot change its slope."""

    def __init__(self, slope):
        super().__init__()
        self.slope, self.height = slope, torch.nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return self.height + self.slope * x


def plane(index, dim=20):
    return Problem([stats.norm(np.zeros(dim))], lambda x: x.sum(1) / dim**0.5, index)


def log_error(result, index):
    return abs(math.log(result.probability / stats.norm.sf(index) + 1e-300))


@pytest.fixture(params=BUDGETS)
def route(request, monkeypatch):
    monkeypatch.setattr(loop, "first_route", lambda context: request.param)
    return request.param


def test_a_rare_event_needs_both_the_potential_and_the_moves(route, monkeypatch):
    problem, budget = plane(6.0), BUDGETS[route]
    whole = estimate(problem, budget)
    assert whole.route == route and log_error(whole, 6.0) < 4 * whole.cov < 4

    frozen = estimate(problem, budget, potential=Straight(0))
    assert log_error(frozen, 6.0) > 10 * whole.cov and frozen.cov == math.inf
    assert frozen.warnings[0].code == "potential_not_trained"

    monkeypatch.setattr(moves, "_log_uniform", lambda _, like: torch.full_like(like, math.inf))
    monkeypatch.setattr(annealing, "hamiltonian", lambda _, held, *rest: (held, 0.5, 0.0))
    still = estimate(problem, budget)
    assert log_error(still, 6.0) > 10 * whole.cov and not still.reliable


def test_the_stein_test_ends_training_sooner(route):
    problem, budget = plane(3.5, dim=2), 700 if route == "emulated" else BUDGETS[route]
    tested = [estimate(problem, budget, seed).details for seed in range(3)]
    untested = estimate(problem, budget, method=Default(ksd_level=None)).details
    assert untested["stopped_by"] == "budget" and any(d["stopped_by"] == "ksd" for d in tested)
    assert min(details["training_calls"] for details in tested) < untested["training_calls"]


def test_the_stein_test_saves_calls_toward_a_target():
    arguments = {"problem": problems.four_branch(), "budget": 100_000, "target_cov": 0.05}
    untested = estimate(**arguments, method=Default(ksd_level=None))
    assert min(estimate(**arguments, seed=seed).calls for seed in range(3)) < untested.calls


def test_the_log_shows_what_the_stein_test_waits_for(tmp_path):
    logger = CSVLogger(tmp_path)
    trace = estimate(plane(4.0, dim=2), 10_000, logger=logger).trace
    logged = np.genfromtxt(f"{logger.log_dir}/metrics.csv", delimiter=",", names=True)
    ends = (logged["testable"] == 1) & (logged["p_value"] >= 0.05)
    assert logged["testable"][0] == 0 and not ends[:-1].any()
    assert ends[-1] == (trace.stopped_by == "ksd")


@pytest.mark.parametrize("slope", [0, 1], ids=["constant", "away from the event"])
def test_a_potential_that_does_not_train_is_blamed_and_not_the_budget(slope):
    (warning,) = estimate(problems.four_branch(), potential=Straight(slope)).warnings
    assert warning.code == "potential_not_trained" and "budget" not in warning


def test_a_common_event_needs_no_potential():
    assert estimate(plane(0.3, dim=2), 2000, potential=Straight(0)).reliable
