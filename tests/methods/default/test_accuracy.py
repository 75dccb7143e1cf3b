"""Whole runs against closed forms, for each kind of difficulty and each choice of parts."""

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Default, GaussianLikelihood, estimate, problems
from ebm_torch.references import GEV, Normal

tail = stats.norm.sf
ON_THE_MODEL = Default(emulator=None)
FOUR_BRANCH = problems.exact_probability("four_branch")


def diagonal(x):
    return x.sum(1) / x.shape[1] ** 0.5


def hidden_mode(x):
    """Most of the probability lies in a mode that the quantity shows no sign of until x₁ > 3."""
    return np.maximum(x[:, 0], 4.5 + 5 * (x[:, 1] - 4))


KINDS = {
    "many inputs": (100, diagonal, 4.5, tail(4.5)),
    "twelve modes": (8, lambda x: abs(x[:, :6]).max(1), 4.2, 1 - (1 - 2 * tail(4.2)) ** 6),
    "all sides": (20, lambda x: np.linalg.norm(x, axis=1), 8, stats.chi.sf(8, 20)),
    "a corner": (5, lambda x: x.min(1), 1.5, tail(1.5) ** 5),
    "a hidden mode": (2, hidden_mode, 4.5, tail(4) + tail(4.5) - tail(4) * tail(4.5)),
    "a hidden mode, 20 inputs": (20, hidden_mode, 4.5, tail(4) + tail(4.5) - tail(4) * tail(4.5)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_without_data(normals, assert_right, kind):
    *arguments, truth = KINDS[kind]
    assert_right(estimate(normals(*arguments)), truth, largest_cov=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("rotated", [False, True])
def test_forty_modes(normals, assert_right, rotated):
    axes = stats.ortho_group.rvs(20, random_state=0) if rotated else np.eye(20)
    result = estimate(normals(20, lambda x: abs(x @ axes).max(1), 4.5))
    assert_right(result, 1 - (1 - 2 * tail(4.5)) ** 20, largest_cov=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["contamination", "load_capacity"])
def test_the_papers_problems_with_data(assert_right, name):
    result = estimate(getattr(problems, name)())
    assert_right(result, problems.exact_probability(name), largest_cov=0.03)


@pytest.mark.parametrize("bare", [False, True], ids=["Gaussian", "bare log-likelihood"])
def test_a_narrow_correlated_posterior(normals, assert_right, bare):
    random = np.random.default_rng(0)
    rays, weights, noise = random.normal(size=(6, 12)), random.uniform(size=12), 0.05
    measured = rays @ random.normal(size=12)
    covariance = np.linalg.inv(np.eye(12) + rays.T @ rays / noise**2)
    mean = covariance @ rays.T @ measured / noise**2
    threshold = weights @ mean + 4 * np.sqrt(weights @ covariance @ weights)

    def log_likelihood(x):
        return stats.norm.logpdf(measured, x @ rays.T, noise).sum(1)

    data = log_likelihood if bare else GaussianLikelihood(lambda x: x @ rays.T, measured, noise)
    assert_right(estimate(normals(12, lambda x: x @ weights, threshold, data)), tail(4), 0.03)


@pytest.mark.slow
def test_the_lighter_mode_of_a_posterior_carries_the_risk(normals, assert_right):
    shares, centres, noise = np.array([0.99, 0.01]), np.array([-2.0, 2.0]), 0.2

    def log_likelihood(x):
        return np.logaddexp(*(np.log(shares) + stats.norm.logpdf(x[:, :1], centres, noise)).T)

    variance = 1 / (1 + noise**-2)
    truth = shares @ tail(5, centres * variance / noise**2, np.sqrt(1 + variance))
    assert_right(estimate(normals(2, lambda x: x.sum(1), 5, log_likelihood)), truth)


def test_data_far_from_the_prior(normals, assert_right):
    problem = normals(3, lambda x: x[:, :2].sum(1), 12, lambda x: -50 * (x[:, 0] - 8) ** 2)
    assert_right(estimate(problem), tail(12, 8 / 1.01, np.sqrt(1 + 0.01 / 1.01)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "choice",
    [
        *({"potential": name} for name in ("rbf", "mlp", "grid")),
        *({"p_ref": name} for name in ("gumbel", "gev", "student_t", "uniform")),
        {"p_ref": Normal(0, 2)},
        {"p_ref": GEV(2, 2, 0.33)},
        {"p_ref": torch.distributions.Laplace(2.0, 0.5)},
        {"method": Default(local_move="random_walk", chains=40)},
        {"method": Default(local_move="none", ksd_level=None)},
    ],
    ids=str,
)
def test_each_choice_of_parts_gives_the_answer(assert_right, choice):
    assert_right(estimate(problems.four_branch(), 4000, **choice), FOUR_BRANCH)


def test_the_potential_learns_the_free_energy_and_sets_what_is_sampled(normals):
    trace = estimate(normals(2, diagonal, 4.5)).trace
    assert trace.stopped_by == "ksd"
    # For a standard normal R, p_V is N(4.5, 1) if V falls with a slope of 4.5.
    near = abs(trace.grid - 4.5) < 1
    assert np.polyfit(trace.grid[near], trace.potential[near], 1)[0] == pytest.approx(-4.5, abs=0.7)
    assert trace.states.mean() == pytest.approx(4.5, abs=5 / len(trace.states) ** 0.5)


@pytest.mark.parametrize("count", [10, pytest.param(30, marks=pytest.mark.study)])
@pytest.mark.parametrize(
    ("settings", "with_data"), [({"budget": 600}, False), ({"target_cov": 0.05}, True)]
)
def test_the_reported_error_is_the_real_one(normals, settings, with_data, count):
    data = (lambda x: -(x[:, 0] ** 2) / 2) if with_data else None
    truth = tail(3, scale=0.75**0.5 if with_data else 1)
    runs = [
        estimate(normals(2, diagonal, 3, data), seed=seed, method=ON_THE_MODEL, **settings)
        for seed in range(count)
    ]
    errors = np.array([(run.probability / truth - 1) / run.cov for run in runs])
    assert abs(errors.mean()) < 4 / count**0.5
    assert errors.std() == pytest.approx(1, abs=4 / (2 * count) ** 0.5)
    covered = sum(run.interval[0] <= truth <= run.interval[1] for run in runs)
    assert covered >= stats.binom.ppf(1e-3, count, 0.95)


def test_a_target_cov_ends_the_run_early(assert_right):
    loose, tight = (
        estimate(problems.four_branch(), 1_000_000, target_cov=cov) for cov in (0.05, 0.004)
    )
    assert_right(loose, FOUR_BRANCH, largest_cov=0.05)
    assert_right(tight, FOUR_BRANCH, largest_cov=0.004)
    assert loose.calls < 2500 and loose.calls < tight.calls < 100_000


@pytest.mark.slow
@pytest.mark.parametrize("budget", [30, 100, 200, 500])
@pytest.mark.parametrize("name", ["four_branch", "contamination", "load_capacity"])
def test_a_tiny_budget_gives_a_true_interval_or_a_warning(
    assert_right, assert_warned, name, budget
):
    result = estimate(getattr(problems, name)(), budget, method=ON_THE_MODEL)
    assert result.calls == budget
    if result.warnings:
        assert_warned(result, "never reached", "too late", "posterior was", "are degenerate")
        assert "budget" in result.warnings[0]
    else:
        assert_right(result, problems.exact_probability(name), largest_cov=0.2)


@pytest.mark.slow
def test_500_calls_are_enough_for_a_plane_at_five_sigma(normals):
    problem = normals(10, lambda x: x.sum(1) / 10**0.5, 5)
    runs = [estimate(problem, 500, seed, method=ON_THE_MODEL) for seed in range(12)]
    # Four runs in five end without a warning, and their typical error is 5 %.
    assert sum(run.reliable for run in runs) >= 6
    assert np.median([abs(run.probability / tail(5) - 1) for run in runs]) < 0.15
