"""Derivatives of log p, against finite differences of exact probabilities."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from ebm_torch import Problem, distributions, estimate

NORMAL = stats.norm()


def check(found, log_p, mean, std):
    """`log_p` is exact, as a function of the input's mean and standard deviation."""
    step = 1e-5 * std
    for key, (by_mean, by_std) in {"mean": (step, 0), "std": (0, step)}.items():
        rise = log_p(mean + by_mean, std + by_std) - log_p(mean - by_mean, std - by_std)
        truth, error = rise / (2 * step), found[key].standard_error
        assert found[key] == pytest.approx(truth, abs=4.5 * error)
        assert error < 0.15 * max(abs(truth), 2 / std)


def lognormal(mean, std):
    variance = np.log1p((std / mean) ** 2)
    return stats.lognorm(variance**0.5, scale=mean * np.exp(-variance / 2))


def weibull(mean, std):
    def misfit(c):
        return special.gamma(1 + 2 / c) / special.gamma(1 + 1 / c) ** 2 - 1 - (std / mean) ** 2

    shape = optimize.brentq(misfit, 0.5, 50, xtol=1e-14)
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def beta(mean, std):
    mean, std = mean / 25, std / 25
    size = mean * (1 - mean) / std**2 - 1
    return stats.beta(mean * size, (1 - mean) * size, scale=25)


FAMILIES = {
    "normal": stats.norm,
    "lognormal": lognormal,
    "weibull": weibull,
    "beta": beta,
    "gamma": lambda mean, std: stats.gamma((mean / std) ** 2, scale=std**2 / mean),
    "gumbel": lambda mean, std: stats.gumbel_r(mean - 0.450053 * std, 0.779697 * std),
    "student": lambda mean, std: stats.t(8, mean, std * 0.75**0.5),
    "tabulated": lambda mean, std: stats.Normal(mu=mean, sigma=std),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_each_family_keeps_its_kind(importance_run, name):
    family = FAMILIES[name]

    def log_p(mean, std):
        law = family(mean, std)
        return law.logccdf(19.0) if name == "tabulated" else law.logsf(19)

    problem = Problem({"load": family(10, 3)}, lambda x: x[:, 0], 19)
    check(importance_run(problem, [0, 3], n=4000).sensitivities["load"], log_p, 10, 3)


def test_a_correlated_input_keeps_its_correlation(importance_run):
    inputs = {"a": stats.norm(1, 2), "b": NORMAL, "unused": NORMAL}
    problem = Problem(inputs, lambda x: x[:, 0] + x[:, 1], 11, correlation={("a", "b"): 0.6})
    found = importance_run(problem, [[0, 0], [3, 2.2]]).sensitivities
    check(found["a"], lambda m, s: NORMAL.logsf((11 - m) / np.sqrt(s**2 + 1 + 1.2 * s)), 1, 2)
    check(found["unused"], lambda m, s: 0, 0, 1)


def test_with_data_the_evidence_changes_too(importance_run):
    def log_p(mean, std):
        variance = 1 / (std**-2 + 4)
        return NORMAL.logsf((5 - variance * (mean / std**2 + 8)) / np.sqrt(variance + 1))

    problem = Problem([NORMAL] * 2, lambda x: x.sum(1), 5, ">=", lambda x: -2 * (x[:, 0] - 2) ** 2)
    check(importance_run(problem, [[1.6, 0], [2.2, 2.9]]).sensitivities["x0"], log_p, 0, 1)


def test_the_parent_of_a_conditional_input(importance_run):
    period = distributions.conditional(lambda height: stats.norm(4 + height, 1))
    problem = Problem({"height": NORMAL, "period": period}, lambda x: x[:, 1], 9)
    found = importance_run(problem, [[0, 0], [2.5, 2.5]]).sensitivities
    check(found["height"], lambda m, s: NORMAL.logsf((5 - m) / np.hypot(s, 1)), 0, 1)
    assert np.isnan(found["period"]["mean"]) and "tied" in found["period"]["mean"].reason


@pytest.mark.parametrize(
    "law, reason",
    [
        (stats.uniform(), "end of its range"),
        (stats.expon(), "end of its range"),
        (stats.truncnorm(-1, 2), "end of its range"),
        (stats.poisson(3), "discrete"),
        (stats.cauchy(), "too heavy"),
        (stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True), "tied"),
    ],
)
def test_a_missing_derivative_says_why(importance_run, law, reason):
    run = importance_run(Problem([law, NORMAL], lambda x: x[:, -1], 1), [0], n=500)
    *missing, last = run.sensitivities.values()
    for slope in missing[0].values():
        assert np.isnan(slope) and np.isnan(slope.standard_error) and reason in repr(slope)
    assert last["mean"].reason is None


@pytest.mark.slow
@pytest.mark.parametrize("chains", [False, True])
def test_errors_hold_for_few_draws_and_for_chains(importance_run, chains):
    problem = Problem([NORMAL] * 2, lambda x: 0.8 * x[:, 0] + 0.6 * x[:, 1], 3)
    truth, misses = 0.6 * NORMAL.pdf(3) / NORMAL.sf(3), []
    for seed in range(25):
        if chains:
            run = estimate(problem, 2000, seed, method="subset")
        else:
            run = importance_run(problem, [[0, 0], *[[2.4, 1.8]] * 4], n=60, seed=seed)
        slope = run.sensitivities["x1"]["mean"]
        misses.append((slope - truth) / slope.standard_error)
    assert 0.4 < np.sqrt(np.nanmean(np.square(misses))) < 1.5  # 1 ± 0.14 if the errors are exact
