import importlib
import json
import math
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

pytest.importorskip("openturns")
ROOT = Path(__file__).parents[2]


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return importlib.import_module


@pytest.fixture
def benchmark_runs(load, tmp_path, capsys, monkeypatch):
    """Runs the script on one results file, and returns its table of errors and the file's runs."""
    monkeypatch.setattr(load("benchmarking.figure"), "draw", lambda scores, path: None)
    results = tmp_path / "runs.jsonl"

    def run(arguments):
        load("benchmark").main([*arguments.split(), "--jobs", "1", "--results", str(results)])
        lines = capsys.readouterr().out.split("<details>")[0].splitlines()
        rows = [[cell.strip(" *") for cell in line.split("|")[1:-1]] for line in lines]
        table = {row[0]: row[2:] for row in [row for row in rows if row][2:]}
        return table, load("benchmarking.comparison").read(results)

    return run


def test_the_table_has_the_error_of_each_method_that_applies(benchmark_runs):
    table, _ = benchmark_runs("--cases four_branch_0 --runs 1 --budget 2000")
    # Five times the default's RMSE here, and half that of the best other method.
    assert len(table["four_branch_0"]) == 5 and float(table["four_branch_0"][0]) < 0.05
    table, _ = benchmark_runs(
        "--cases four_branch_0 load_capacity_10 --runs 1 --budget 2000 --methods subset bus ot_nais"
    )
    # The columns are our three methods, of which BUS needs data, and OpenTURNS's, which take none.
    assert list(map(bool, table["four_branch_0"])) == [True, True, False, True, True, True]
    assert list(map(bool, table["load_capacity_10"])) == [False, True, True, False, False, False]


def test_suites_and_cases_add_up_and_a_refusal_is_shown(benchmark_runs, load):
    table, _ = benchmark_runs("--hard --cases rp8 --suite systems --methods subset --budget 50")
    suites = load("benchmarking.suites").SUITES
    names = [name for name, _ in suites["systems"] + suites["hard"]]
    assert table == {name: ["refused"] for name in [*names, "rp8"]}


def test_an_interrupted_benchmark_goes_on_without_repeating_a_run(benchmark_runs, tmp_path):
    arguments, path = "--cases rp53 --methods subset --budget 200 --runs", tmp_path / "runs.jsonl"
    benchmark_runs(f"{arguments} 2")
    first, second = path.read_text().splitlines()
    path.write_text(json.dumps(json.loads(first) | {"ratio": 7.0}) + "\n" + second[:30])
    table, runs = benchmark_runs(f"{arguments} 3")
    ratios = np.array([run.ratio for run in runs.values()])
    assert [task.seed for task in runs] == [0, 1, 2]
    assert list(ratios[:2]) == [7.0, json.loads(second)["ratio"]]
    assert float(table["rp53"][0]) == pytest.approx(np.mean((ratios - 1) ** 2) ** 0.5, abs=1e-3)


def test_publishing_replaces_the_cells_that_have_runs_and_keeps_the_rest(load, tmp_path):
    rewrite, page = load("benchmarking.tables").rewrite, tmp_path / "page.md"
    text = (ROOT / "benchmarks" / "suites.md").read_text("utf-8")
    page.write_text(text, "utf-8")
    run = {"case": "rp53", "budget": 10_000, "seed": 0, "low": 1.1, "high": 2, "calls": 10_000}
    run |= {"seconds": 3, "flagged": True}
    runs = [run | {"method": "default", "ratio": 1.2}, run | {"method": "subset", "ratio": 1.8}]
    (tmp_path / "runs").write_text("\n".join(map(json.dumps, runs)))
    load("benchmark").main(["--results", str(tmp_path / "runs"), "--publish", str(page)])

    errors, details = (
        line for line in page.read_text("utf-8").splitlines() if line.startswith("| rp53 | 10,000")
    )
    assert "| 0.200 | 0.800 |" in errors
    assert "| 0 %, 100 %, 3 s, 1 run |" in details and details.endswith("| 0.25 |")
    before, after = (
        {repr(s) for suite in rewrite(t, {})[1].values() for s in suite if s.case != "rp53"}
        for t in (text, page.read_text("utf-8"))
    )
    assert before == after and len(before) > 100
    assert (tmp_path / "figures" / "benchmark.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif("PYSTRA_PYTHON" not in os.environ, reason="PYSTRA_PYTHON is not set")
def test_kriging_keeps_to_the_budget(load):
    case, contenders = load("benchmarking.cases").linear(2, 2.0), load("benchmarking.contenders")
    run = contenders.run_kriging(case, os.environ["PYSTRA_PYTHON"], 31, 0)
    assert run.calls <= 31 and abs(run.ratio - 1) < run.high - run.low < 0.2


def test_every_case_builds_and_its_event_is_rare(load):
    suites = load("benchmarking.suites")
    assert {name for rows in suites.SUITES.values() for name, _ in rows} == set(suites.BUILDERS)
    for name in suites.BUILDERS:
        case = suites.case(name)
        problem = case.problem
        u = torch.from_numpy(np.random.default_rng(0).normal(size=(200, problem.dim)))
        x = problem.to_physical(u)
        values = torch.as_tensor(problem.quantity(x.numpy() if problem.backend == "numpy" else x))
        score = problem.score(values) if problem.system else problem.sign * values
        assert score.shape == (200,) and score.isfinite().all() and score.std() > 0, name
        hits = int((score >= problem.level).sum())
        assert problem.has_data or hits <= stats.binom.isf(1e-6, 200, case.truth), name


@pytest.mark.parametrize(
    ("name", "expected", "tolerance"),
    [
        ("rp35", 3.4789e-3, 1e-4),  # its reference value, to five digits
        ("ten_margins", 10 * stats.norm.sf(4.5), 1e-4),  # the modes hardly overlap
        ("rare_switch", 1e-5 / 2 + stats.norm.sf(5), 1e-4),
        # Rice's formula, which is exact to first order in the step.
        ("outcrossing", 1e-3 * stats.norm.pdf(3, scale=1.09**0.5) * stats.norm.pdf(0), 3e-3),
    ],
)
def test_a_truth_agrees_with_another_source(name, expected, tolerance, load):
    assert load("benchmarking.suites").case(name).truth == pytest.approx(expected, rel=tolerance)


def test_an_interval_may_miss_an_uncertain_truth_by_two_standard_errors(load):
    run, score_of = load("benchmarking.contenders").Run, load("benchmarking.comparison").score_of
    runs = [run(1.1, low, 1.2, 100, 1.0, False, 0.02) for low in (1.03, 1.05)]
    assert score_of("case", "default", 100, runs).coverage == 0.5


def test_a_peers_error_is_scaled_to_the_budget_and_lost_runs_are_counted(load):
    run, score_of = load("benchmarking.contenders").Run, load("benchmarking.comparison").score_of
    runs = [run(1.1, 0.9, 1.3, 4000, 1.0, False), run(0.9, 0.85, 0.95, 4000, 3.0, False), None]
    score = score_of("case", "ot_nais", 1000, runs)
    assert (score.error, score.coverage, score.lost) == pytest.approx((0.2, 0.5, 1))
    assert math.isnan(score_of("case", "ot_nais", 1000, [None]).error)


def test_a_peer_is_sized_to_spend_the_budget(load):
    contenders, case = load("benchmarking.contenders"), load("benchmarking.cases").rp53()
    size = contenders.step_size(case, "ot_subset", 5000)
    assert contenders.run_peer(case, "ot_subset", size, 5000, 0).calls == pytest.approx(5000, 0.01)


@pytest.mark.parametrize(
    "name", ["four_branch_2", "rp25", "rp28", "rp35", "rp53", "rp77", "rp111", "thin_ring"]
)
def test_a_cases_truth_belongs_to_its_function(name, load):
    case = load("benchmarking.cases").CASES[name]()
    u = 3 * np.random.default_rng(0).normal(size=(1_000_000, case.problem.dim))
    weights = 3**case.problem.dim * np.exp(-4 / 9 * (u**2).sum(1)) * (case.problem.quantity(u) <= 0)
    error = weights.std() / math.sqrt(len(u))
    assert abs(weights.mean() - case.truth) < 4 * error < 0.25 * case.truth


def test_the_speed_checks_print_a_row_for_each_figure(load, capsys):
    checks = ["nais_four_branch", "batched_moves", "lean_import"]
    status = load("benchmark_speed").main([*checks, "--scale", "0.01"])
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines()[2:]]
    assert [float(row[1]) > 0 for row in rows] == [True, True, True, True, False]
    assert status == any("no" in row[3] for row in rows)
