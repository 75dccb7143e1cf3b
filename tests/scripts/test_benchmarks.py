import importlib
import math
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("openturns")


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts")
    return importlib.import_module


def test_the_comparison_prints_its_tables_and_draws_its_figure(load, tmp_path, capsys):
    arguments = "--cases four_branch_0 load_capacity_10 --runs 1 --budget 2000 --jobs 1"
    load("benchmark").main([*arguments.split(), "--figure", str(tmp_path / "figure.png")])
    lines = capsys.readouterr().out.splitlines()
    plain, with_data = (
        [cell.strip(" *") for cell in next(row for row in lines if name in row).split("|")[3:-1]]
        for name in ("four_branch_0", "load_capacity_10")
    )
    # The columns are our three methods, of which BUS needs data, and OpenTURNS's, which take none.
    assert [bool(cell) for cell in plain] == [True, True, False, True, True, True]
    assert [bool(cell) for cell in with_data] == [True, True, True, False, False, False]
    assert float(plain[0]) < 0.5
    assert (tmp_path / "figure.png").read_bytes().startswith(b"\x89PNG")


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
    "name", ["four_branch_2", "rp25", "rp28", "rp53", "rp77", "rp111", "thin_ring"]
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
