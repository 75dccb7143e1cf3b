"""The catalogue of warnings, and their codes."""

import copy
import dataclasses
import json
import pickle
import re
from pathlib import Path

import pytest
from scipy import stats

from ebm_torch import Problem, Result, estimate
from ebm_torch.report import read_result_json, write_result_json
from ebm_torch.results import diagnostics, storage

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"


def codes(result):
    return [warning.code for warning in result.warnings]


def test_the_docs_have_a_row_for_each_code():
    rows = re.findall(r"^- ([^:]+):", (ROOT / "docs" / "warnings.md").read_text("utf-8"), re.M)
    assert sorted(re.findall(r"\w+", " ".join(rows))) == sorted(diagnostics.CODES)


def test_a_warning_is_a_string_that_keeps_its_code():
    warning = diagnostics.large_cov(0.7)
    text = str(warning)
    assert warning == text and {warning} == {text} and json.dumps([warning]) == json.dumps([text])
    pickled = (pickle.dumps(warning, protocol) for protocol in range(pickle.HIGHEST_PROTOCOL + 1))
    for other in (copy.deepcopy(warning), *map(pickle.loads, pickled)):
        assert (other, other.code) == (text, "large_cov")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["default", "paper", "monte_carlo", "subset"])
def test_one_cause_has_one_code_in_every_method(method):
    problem = Problem([stats.norm()], lambda x: x[:, 0].tanh(), 2)
    found = codes(estimate(problem, 5000 if method == "paper" else 300, method=method))
    assert "never_reached" in found and set(found) <= set(diagnostics.CODES) - {"unknown"}


def test_codes_are_stored_and_plain_strings_have_one_too(importance_run, tmp_path):
    run = importance_run(Problem([stats.norm()], lambda x: x[:, 0], 3), [0, 3], n=300)
    own = "The event was never reached, says my own method."
    run = dataclasses.replace(run, warnings=[diagnostics.flat_margin([1]), own])
    assert codes(run.what_if({"x0": stats.norm(9)}))[:3] == [*codes(run), "what_if_few_draws"]
    run.warnings.append("Added later.")
    run.save(tmp_path / "run.npz")
    write_result_json(run, tmp_path / "run.json")
    loaded, record = Result.load(tmp_path / "run.npz"), read_result_json(tmp_path / "run.json")
    assert loaded == run and record["warnings"] == run.warnings
    assert codes(loaded) == record["warning_codes"] == ["flat_margin", "unknown", "unknown"]


def test_the_third_format_still_loads():
    record = read_result_json(FIXTURES / "result_v3.json")
    assert codes(Result.load(FIXTURES / "result_v3.npz")) == record["warning_codes"]
    assert record["warning_codes"] == ["target_missed"]


@pytest.mark.parametrize("version", [1, 2])
def test_warnings_that_were_stored_without_codes_get_them(version, tmp_path, monkeypatch):
    old = {
        "No sample reached the event >= 3; the nearest value was 2.": "never_reached",
        "The posterior was not reached: the likelihood could be": "posterior_not_reached",
        "The posterior was not reached well enough: its draws": "few_posterior_draws",
        "Something else.": "unknown",
    }
    fields = storage.read_fields(FIXTURES / f"result_v{version}.npz")
    with monkeypatch.context() as patch:
        patch.setattr(storage, "FORMAT_VERSION", version)
        storage.write_fields(tmp_path / "old.npz", fields | {"warnings": list(old)})
    loaded = Result.load(tmp_path / "old.npz")
    assert dict(zip(loaded.warnings, codes(loaded), strict=True)) == old

    record = json.loads((FIXTURES / f"result_v{version}.json").read_text())
    (tmp_path / "old.json").write_text(json.dumps(record | {"warnings": list(old)}))
    assert read_result_json(tmp_path / "old.json")["warning_codes"] == list(old.values())


@pytest.mark.parametrize(
    "warning, words",
    [
        (diagnostics.flat_margin([2]), "margin 2 "),
        (diagnostics.flat_margin(range(20)), "margins 0, 1, 2, 3, 4, 5, 6, 7 and 12 more "),
        (diagnostics.states_not_called("valve", [2.0, 3.5], 1e-4), "valve at 2, 3.5. "),
        (diagnostics.scattered_failures(12, 3000), "12 of 3,000 model calls"),
    ],
)
def test_a_warning_names_its_figures(warning, words):
    assert words in warning
