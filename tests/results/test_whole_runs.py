"""All that a Result tells, from real runs of `estimate`, against closed forms."""

import copy
import math
import pickle
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import GaussianLikelihood, Problem, Result, estimate

NORMAL = stats.norm()
RARITY = 1e-5
Z = 5  # standard errors; a right answer is further off once in a million times


@dataclass
class Case:
    """Every case has four inputs, of which the last two are not used."""

    inputs: list
    quantity: object
    law: object  # of the quantity
    importance: list
    event: str = ">="
    likelihood: object = None

    def threshold(self, p):
        return self.law.isf(p) if self.event == ">=" else self.law.ppf(p)

    def problem(self):
        threshold = self.threshold(RARITY)
        return Problem(self.inputs, self.quantity, threshold, self.event, self.likelihood)


CASES = {
    "linear": Case([NORMAL] * 4, lambda x: 0.8 * x[:, 0] + 0.6 * x[:, 1], NORMAL, [0.64, 0.36]),
    "lower tail": Case(
        [stats.lognorm(0.3), stats.lognorm(0.4), NORMAL, NORMAL],
        lambda x: x[:, 0] * x[:, 1],
        stats.lognorm(0.5),
        [0.36, 0.64],
        event="<=",
    ),
    "two sides": Case([NORMAL] * 4, lambda x: x[:, 0].abs(), stats.halfnorm(), [1, 0]),
    "all sides": Case([NORMAL] * 4, lambda x: x[:, :2].norm(dim=1), stats.rayleigh(), [0.5, 0.5]),
    # Seeing x1 + noise = 1, with noise of variance 0.25, leaves x1 ~ N(0.8, 0.2).
    "data": Case(
        [NORMAL] * 4,
        lambda x: x[:, 0] + x[:, 1],
        stats.norm(0.8, math.sqrt(1.2)),
        [0.2 / 1.2, 1 / 1.2],
        likelihood=GaussianLikelihood(lambda x: x[:, :1], [1.0], 0.5),
    ),
}
PROBABILITIES = np.array([0.5, 0.1, 1e-3, 3 * RARITY, RARITY / 3, RARITY / 30])


@pytest.fixture(scope="module")
def runs():
    return {name: estimate(case.problem(), 5000) for name, case in CASES.items()}


@pytest.fixture(params=CASES)
def run(request, runs):
    return CASES[request.param], runs[request.param]


def standard_errors(result, t):
    """Of the log of the exceedance probability."""
    low, high = result.exceedance(t).interval
    return np.log(high / low) / 3.92


def test_exceedance_from_the_bulk_to_beyond_the_threshold(run):
    case, result = run
    t = case.threshold(PROBABILITIES)
    errors = standard_errors(result, t)
    assert errors.max() < 0.25
    assert np.all(abs(np.log(result.exceedance(t).probability / PROBABILITIES)) < Z * errors)


def test_quantiles(run):
    case, result = run
    low, high = result.quantile_interval(PROBABILITIES)
    assert np.all(high - low < 0.5 * case.law.std())
    error = result.quantile(PROBABILITIES) - case.threshold(PROBABILITIES)
    assert np.all(abs(error) < Z * (high - low) / 3.92)


def test_the_reliability_index(run):
    _, result = run
    beta = NORMAL.isf(RARITY)
    assert result.cov < 0.05
    assert result.reliability_index == pytest.approx(beta, abs=Z * result.cov / beta)


def test_density_and_free_energy(run):
    case, result = run
    r = case.threshold(PROBABILITIES)
    # The density rests on fewer draws than the tail beyond it does, and on a smoothing window.
    tolerance = Z * np.maximum(standard_errors(result, r), 0.07)
    assert np.all(abs(result.free_energy(r) + case.law.logpdf(r)) < tolerance)
    assert result.density(r) == pytest.approx(np.exp(-result.free_energy(r)))


def test_failure_samples_fail_and_follow_the_law_given_failure(run):
    case, result = run
    samples = result.failure_samples
    again = case.quantity(torch.from_numpy(samples.x)).numpy()
    np.testing.assert_allclose(again, samples.quantity, rtol=1e-12)
    sign = 1 if case.event == ">=" else -1
    assert np.all(sign * again >= sign * result.threshold)
    beyond_median = samples.weights @ (sign * again >= sign * case.threshold(RARITY / 2))
    assert beyond_median == pytest.approx(0.5, abs=Z * np.linalg.norm(samples.weights) / 2)


def test_importance(run):
    case, result = run
    shares = list(result.importance.values())
    assert shares[:2] == pytest.approx(case.importance, abs=0.07)
    assert sum(shares[2:]) < 0.01


def test_the_log_evidence(runs):
    assert runs["linear"].log_evidence is None
    exact = stats.norm(0, math.sqrt(1.25)).logpdf(1)
    assert runs["data"].log_evidence == pytest.approx(exact, abs=Z * 0.02)  # its spread over seeds


@pytest.mark.parametrize("method", ["default", "paper", "monte_carlo", "subset", "bus"])
def test_every_methods_result_can_be_copied_stored_and_shown(method, tmp_path):
    case = CASES["data"]
    problem = Problem(case.inputs, case.quantity, -0.5, "<=", case.likelihood)
    result = estimate(problem, 2500, method=method)
    result.save(tmp_path / "result.npz")
    t = [-0.6, 0, 0.5]
    for twin in (
        Result.load(tmp_path / "result.npz"),
        copy.deepcopy(result),
        pickle.loads(pickle.dumps(result)),
    ):
        assert twin == result and repr(twin) == repr(result)
        np.testing.assert_equal(twin.exceedance(t), result.exceedance(t))
    assert repr(result).startswith("P(R <= -0.5 | data) = ")
    assert "P(R &lt;= -0.5 | data)" in result._repr_html_()


def test_a_nearly_certain_value_keeps_a_tight_lower_bound():
    result = estimate(CASES["data"].problem(), 5000, method="subset")
    t = CASES["data"].threshold(np.linspace(0.95, 0.9999, 50))
    assert result.exceedance(t).low.min() > 0.5
