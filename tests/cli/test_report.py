"""`ebm-torch report`."""

from pathlib import Path

import pytest

QUICK = ("method=monte_carlo", "budget=500", "problem.threshold=1", "progress=false")
DATA = "+problem.likelihood={forward:model.py:total,observations:[1],noise:2}"


def test_a_run_folder_gets_a_report_without_the_model(command, roof, no_run_figure):
    assert command(f"problem={roof}", *QUICK, "hydra.run.dir=before").code == 0
    assert command(f"problem={roof}", *QUICK, DATA, "hydra.run.dir=after").code == 0
    (roof.parent / "model.py").unlink()
    assert command("report", "before").out.endswith("report.html\n")
    assert "total ≥ 1" in Path("before/report.html").read_text("utf-8")
    assert command("report", "after", "--before", "before", "-o", "out/roof.html").code == 0
    assert "<th>Before</th>" in Path("out/roof.html").read_text("utf-8")
    swapped = command("report", "before", "--before", "after")
    assert swapped.code == 2 and "without data" in swapped.err


@pytest.mark.parametrize(
    ("file", "cause"),
    [("other.txt", "holds no run"), ("run.json", "has not finished"), ("result.npz", "damaged")],
)
def test_a_folder_without_a_result_is_named(command, file, cause):
    Path(file).write_text("nothing")
    outcome = command("report", ".")
    assert outcome.code == 2 and cause in outcome.err and not Path("report.html").exists()
