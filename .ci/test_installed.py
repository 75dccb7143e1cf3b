"""A short pass through every dependency of the installed package. `.ci/versions` runs it."""

import math

import pytest
from scipy import stats

import ebm_torch
from ebm_torch.cli import main

PROBLEM = """\
inputs:
  wind: {distribution: normal, mean: 0, std: 1}
  snow: {distribution: normal, mean: 0, std: 1e0}
quantity: model.py:total
threshold: 4
"""
PRIOR = stats.norm.sf(4 / math.sqrt(2))
POSTERIOR = stats.norm.sf(4, 0.5, math.sqrt(1.5))  # once wind + standard noise is seen to be 1


def total(x):
    return x[:, 0] + x[:, 1]


def assert_near(result, truth):
    """Other versions draw other numbers, so this has to hold for almost any seed."""
    assert result.cov < 0.5
    assert abs(math.log(result.probability / truth)) < 6 * result.cov


def test_the_command_runs_a_problem_file_and_continues_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "roof.yaml").write_text(PROBLEM)
    (tmp_path / "model.py").write_text("def total(x):\n    return x.sum(1)")
    main(["problem=roof.yaml", "budget=2000", "workers=2", "hydra.run.dir=run"])
    main(["resume=run", "budget=3000", "workers=1"])
    main(["report", "run"])
    assert "total ≥ 4" in (tmp_path / "run" / "report.html").read_text("utf-8")
    assert_near(ebm_torch.Result.load("run/result.npz"), PRIOR)
    assert (tmp_path / "run" / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("method, budget", [("default", 200), ("default", 3000), ("bus", 10_000)])
def test_a_problem_with_data(method, budget):
    likelihood = ebm_torch.GaussianLikelihood(lambda x: x[:, :1], [1.0], 1.0)
    inputs = {"wind": stats.Normal(), "snow": stats.norm()}
    problem = ebm_torch.Problem(inputs, total, 4, log_likelihood=likelihood)
    assert_near(ebm_torch.estimate(problem, budget, method=method), POSTERIOR)
