from dataclasses import replace

import pytest

from ebm_torch import estimate
from ebm_torch.config import compose
from reproduction import command, plan, runs, tables
from reproduction.plan import Batch, Setting

SHORT_ROUNDS = "sampler.samples=20 sampler.thinning=2 sampler.burn_in=10"


@pytest.mark.parametrize(
    ("preset", "moves", "rounds", "rate"),
    [
        ("contamination", 1350, 500, 15),
        ("contamination_rbf", 1350, 500, 1.2),
        ("four_branch", 405, 200, 6.5),
        ("load_capacity", 310, 25, 19),
        ("load_capacity_rbf", 310, 25, 0.5),
        ("load_capacity_100", 310, 27, 22),
        ("load_capacity_100_rbf", 310, 27, 0.5),
    ],
)
def test_the_presets_hold_the_papers_settings(preset, moves, rounds, rate):
    arguments = compose([f"experiment=paper_{preset}"])
    assert arguments["method"].moves_per_round == moves
    assert arguments["budget"] == 1 + moves * rounds
    assert arguments["method"].learning_rate == rate
    assert arguments["problem"].has_data == (preset != "four_branch")


def test_one_pooled_lane_is_the_run_that_estimate_makes():
    setting = Setting(f"experiment=paper_load_capacity {SHORT_ROUNDS} budget=301")
    record = runs.compute(Batch("one", "paper", (setting,)), 1)[setting]
    result = estimate(**compose(setting.overrides.split()))
    assert record["calls"] == [result.calls]
    for name, values in record["history"].items():
        assert values == pytest.approx(result.trace.history[name], rel=1e-6)


def test_lanes_keep_their_own_potential_and_end_on_their_own():
    common = f"experiment=paper_four_branch {SHORT_ROUNDS} method.ksd_level=null"
    idle = Setting(f"{common} optimizer.lr=1e-12 budget=151")
    trained = Setting(f"{common} budget=401")
    records = runs.compute(Batch("two", "paper", (idle, trained)), 2)
    assert (records[idle]["calls"], records[trained]["calls"]) == ([151] * 2, [401] * 2)
    # With V = 0 the estimate is p_ref's own tail, 1 − 1/e at the Gumbel's mode.
    assert records[idle]["probability"] == pytest.approx([0.63212] * 2, rel=1e-3)
    assert max(records[trained]["probability"]) < 0.3


def test_lanes_of_different_problems_are_refused():
    settings = Setting("experiment=paper_four_branch"), Setting("experiment=paper_load_capacity")
    with pytest.raises(ValueError, match="same problem"):
        runs.compute(Batch("mixed", "paper", settings), 1)


def test_a_table_row_by_hand():
    setting = plan.FOUR_BRANCH["GEV(2, 3, 0)"]
    record = {
        "probability": [1e-5, 3e-5],
        "at_threshold": {"0": [4.4573e-3 * 0.5, 4.4573e-3 * 1.5]},
        "beyond_highest_state": [1e-6, 9e-6],
        "calls": [9000, 12_000],
    }
    text = tables.all_tables({setting: record})
    assert "GEV(2, 3, 0) | 10,500 (10,000) | 4.46 (4.97) | 0.71 (0.31) | 0.50 | 0 % |" in text
    assert "GEV(2, 3, 0) | 10,500 (10,000) | 2.00 (1.56) | 0.71 (0.53) | 1.3 | 20 % |" in text
    assert "| BUS | not run (7,700) | – | – (2.1 to 35.0) | – |" in text


def test_the_store_forgets_what_is_stale_or_damaged(tmp_path):
    store, batch = runs.Store(tmp_path, 2), Batch("a", "default", (Setting("seed=0"),))
    records = {batch.settings[0]: {"probability": [0.1, 0.2]}}
    store.write(batch, records)
    assert store.read(batch) == records
    assert store.read(replace(batch, settings=(Setting("seed=1"),))) is None
    assert runs.Store(tmp_path, 3).read(batch) is None
    next(tmp_path.rglob("a.json")).write_text("[")
    assert store.read(batch) is None


@pytest.mark.slow
def test_the_command_writes_a_page_and_redoes_only_what_is_asked(tmp_path, monkeypatch):
    def shortened(batch, count):
        """The real runs for the batch's first setting, cut short, stand in for all of them."""
        computed.append(batch.group)
        key = batch.name if batch.group == "paper" else None
        if key not in real:
            more = f"{SHORT_ROUNDS} budget=101" if key else "budget=500"
            short = replace(batch.settings[0], overrides=f"{batch.settings[0].overrides} {more}")
            real[key] = runs.compute(replace(batch, settings=(short,)), count)[short]
        return dict.fromkeys(batch.settings, real[key])

    computed, real = [], {}
    monkeypatch.setattr(command, "compute", shortened)
    page = tmp_path / "page.md"
    page.write_text(f"before\n{command.TABLES_BEGIN}old\n{command.TABLES_END}after\n")
    arguments = ["--runs", "2", "--output", str(tmp_path / "out"), "--page", str(page)]
    command.main(arguments)
    text = page.read_text(encoding="utf-8")
    assert (text[:7], text[-6:]) == ("before\n", "after\n")
    assert text.count("**Default method**") == 5
    assert "not run" not in text
    assert len(list(tmp_path.glob("figures/*.png"))) == 4

    computed.clear()
    monkeypatch.setattr(command.figures, "draw_all", lambda *_: None)
    command.main([*arguments, "--redo", "default"])
    assert computed == ["default"] * 5


def test_a_page_without_markers_is_refused_before_any_run(tmp_path, capsys):
    (tmp_path / "page.md").write_text("mine")
    with pytest.raises(SystemExit):
        command.main(["--output", str(tmp_path), "--page", str(tmp_path / "page.md")])
    assert "lacks the lines" in capsys.readouterr().err
