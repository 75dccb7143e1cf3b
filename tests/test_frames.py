"""Samples and calls as pandas tables."""

import sys

import numpy as np
import pytest
from scipy import stats

from ebm_torch import Likelihood, Problem, estimate, read_calls


def margins(x):
    return (x[:, :2] + x[:, 2:]).masked_fill(x[:, :1] < -2, np.nan)


INPUTS = {"z": stats.norm(np.zeros(2)), "weight": stats.norm()}
DATA = Likelihood(lambda x: x[:, 1:], lambda y: -y.square().sum(1) / 8)
PROBLEM = Problem(INPUTS, margins, 2, log_likelihood=DATA, system="any")


def test_samples_and_calls_become_tables(tmp_path, monkeypatch):
    result = estimate(PROBLEM, 400, method="monte_carlo", on_failure="safe", run_dir=tmp_path)
    for samples in (result.failure_samples, result.posterior_samples):
        table = samples.to_pandas()
        assert list(table) == ["z[0]", "z[1]", "weight", "quantity", "weight_"]
        np.testing.assert_equal(table[["z[0]", "z[1]"]].to_numpy(), samples["z"])
        np.testing.assert_equal(table["weight_"].to_numpy(), samples.weights)

    table = read_calls(tmp_path).to_pandas()
    assert (table["failure"].notna() == (table["z[0]"] < -2)).all()
    good = table[table["failure"].isna()]
    np.testing.assert_allclose(good["quantity[1]"], good["z[1]"] + good["weight"])
    np.testing.assert_equal(good["prediction[1]"].to_numpy(), good["weight"].to_numpy())
    assert estimate(PROBLEM, 40, reuse=table, on_failure="safe").calls == 40

    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"extra \[pandas\]"):
        samples.to_pandas()
