import json
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import benchmark_fresh
import ebm_torch
from benchmarking.fresh import frame, parts, runs
from benchmarking.fresh.families import FAMILIES, governing
from benchmarking.fresh.generator import DIMENSIONS, family_of, generate
from benchmarking.fresh.habits import HABITS


def draws(problem, count):
    rng = np.random.default_rng(0)
    return np.column_stack([one.rvs(size=count, random_state=rng) for one in problem.inputs])


def in_event(fresh, x):
    problem = fresh.problem
    values = problem.quantity(x)
    failed = np.isnan(values).reshape(len(x), -1).any(1)
    assert fresh.on_failure == "event" or not failed.any()
    return failed | (governing(problem.sign * (values - problem.threshold), problem.system) >= 0)


def log_likelihood(problem, x):
    data = problem.log_likelihood
    if data is None:
        return np.zeros(len(x))
    if isinstance(data, ebm_torch.GaussianLikelihood):
        return stats.norm.logpdf(data.observations, data.forward(x), data.noise).sum(1)
    return data.log_density(data.forward(x))


@pytest.mark.parametrize("number", [1, 4])
@pytest.mark.parametrize("family", FAMILIES)
def test_the_truth_agrees_with_monte_carlo(family, number):
    fresh = generate(family, number, probability=0.05, habit="plain")
    x = draws(fresh.problem, 60_000)
    logs = log_likelihood(fresh.problem, x)
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    misfit = in_event(fresh, x) - fresh.truth
    error = np.linalg.norm(weights * misfit)
    assert error < 0.08 * fresh.truth
    assert abs(weights @ misfit) < 3.5 * error


def test_convolution_matches_closed_forms_far_in_the_tails():
    summed = parts.total([stats.gamma(12)] * 20, np.full(20, 0.5))
    multiplied = parts.product([stats.lognorm(0.1)] * 2, [3, -4])
    for part, exact in (summed, stats.gamma(240, scale=0.5)), (multiplied, stats.lognorm(0.5)):
        assert part.sf(exact.isf(1e-7)) == pytest.approx(1e-7, rel=1e-3)
        assert part.cdf(exact.ppf(1e-7)) == pytest.approx(1e-7, rel=1e-3)


@pytest.mark.parametrize("habit", sorted(set(HABITS) - {"plain"}))
@pytest.mark.parametrize(("family", "number"), [("fatigue", 0), ("margins", 4)])
def test_a_habit_changes_the_values_and_keeps_the_event(family, number, habit):
    plain, fresh = (generate(family, number, 0.05, name) for name in ("plain", habit))
    x = draws(plain.problem, 5000)
    assert np.array_equal(in_event(fresh, x), in_event(plain, x))
    utilisation = plain.problem.quantity(x) / plain.problem.threshold
    assert not np.allclose(fresh.problem.quantity(x) / fresh.problem.threshold, utilisation)


@pytest.mark.parametrize("count", range(1, 10))
def test_each_family_meets_each_budget_equally_often(count):
    names, budgets = "abcdefghi"[:count], len(DIMENSIONS)
    pairs = Counter((family_of(n, names), n % budgets) for n in range(count * budgets))
    assert len(pairs) == count * budgets


def test_a_release_without_likelihood_gets_the_same_data_bare(monkeypatch):
    problem = generate("wells", 0).problem
    monkeypatch.setattr("benchmarking.fresh.families.ebm_torch", object())
    bare, x = generate("wells", 0).problem.log_likelihood, draws(problem, 10)
    assert bare(x) == pytest.approx(log_likelihood(problem, x))


def test_the_table_sorts_runs_by_what_they_would_tell_a_user():
    known = "plain", 100, 3, 1e-5, 0.0, 2.0
    outcomes = [
        runs.Run(*known, 1.05, 0.9, 1.2),
        runs.Run(*known, 0.88, 0.86, 0.9),
        runs.Run(*known, 0.5, 0.4, 0.6),
        runs.Run(*known, 1.5, 1.4, 1.6),
        runs.Run(*known, 0.1, 0.05, 0.2, ["rough"]),
        runs.Run(*known, lost="ValueError()"),
    ]
    table = runs.report({runs.Task("wells", n, "default"): run for n, run in enumerate(outcomes)})
    assert "| all |  | 6 | 1 | 1 | 3 | 2 | 1 | 0.500 | 2.0 |" in table


def test_the_command_prints_its_table_and_resumes(tmp_path, capsys):
    results = tmp_path / "runs.jsonl"
    options = ["--method", "monte_carlo", "--jobs", "1", "--results", str(results)]
    benchmark_fresh.main(["0", "2", *options])
    results.write_text(results.read_text() + '{"family": "cut sh')
    capsys.readouterr()
    benchmark_fresh.main(["0", "3", *options])
    printed = capsys.readouterr()
    for row in "| all |  | 3 |", "| family | fatigue | 1 |", "| habit |", "| budget | 1000 | 1 |":
        assert row in printed.out
    assert "1/1 weakest_link 2" in printed.err
    assert json.loads(results.read_text().splitlines()[-1])["number"] == 2
    assert not any(run.lost for run in runs.read(results).values())


def test_the_frames_event_begins_at_the_critical_wind_and_its_truths_hold():
    try:
        generate("frame", 0)
    except ImportError:
        pytest.skip("needs OpenSeesPy")
    for structure in frame.structures(4, seed=99):
        wind = frame.critical_wind(structure)
        below, above, far = (frame.drift(np.r_[f * wind, structure]) for f in (0.998, 1.002, 1.3))
        assert below < frame.DRIFT_LIMIT
        assert not above < frame.DRIFT_LIMIT
        assert np.isnan(far)
    for wind, (truth, _) in frame.truths(list(frame.TRUTHS), count=16, repeats=2).items():
        assert truth == pytest.approx(frame.TRUTHS[wind][0], rel=0.25)
