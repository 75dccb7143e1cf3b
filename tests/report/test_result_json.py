import dataclasses
import json
import math
from pathlib import Path

import pytest
import torch

from ebm_torch import Result
from ebm_torch.report import read_result_json, write_result_json

FIXTURES = Path(__file__).parents[1] / "fixtures"


def written(result, folder, **options):
    write_result_json(result, folder / "result.json", **options)
    return json.loads((folder / "result.json").read_text(), parse_constant=pytest.fail)


def test_the_file_holds_the_answer_and_where_it_came_from(stored_result, tmp_path):
    record = written(stored_result, tmp_path, exact=0.00135)
    for key in ("probability", "cov", "calls", "reliable", "warnings", "seed"):
        assert record[key] == getattr(stored_result, key)
    assert tuple(record["interval"]) == stored_result.interval
    assert (record["format_version"], record["exact"]) == (4, 0.00135)
    assert record["versions"]["torch"].split("+")[0] == torch.__version__.split("+")[0]


@pytest.mark.parametrize("cov", [None, math.inf, math.nan])
def test_figures_that_json_cannot_hold_are_null(stored_result, tmp_path, cov):
    odd = dataclasses.replace(stored_result, cov=cov, interval=None, log_evidence=-math.inf)
    record = written(odd, tmp_path)
    assert record["cov"] is record["interval"] is record["log_evidence"] is record["exact"] is None
    assert read_result_json(tmp_path / "result.json") == record


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_each_format_still_loads_and_no_key_is_lost(version, tmp_path):
    record = read_result_json(FIXTURES / f"result_v{version}.json")
    result = Result.load(FIXTURES / f"result_v{version}.npz")
    assert (record["format_version"], record["probability"]) == (version, result.probability)
    assert record.keys() <= written(result, tmp_path).keys()


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "damaged"),
        ("[1]", "damaged"),
        ('{"format_version": 5}', "format version 5"),
        ('{"format_version": 1, "probability": "high"}', "'probability'"),
    ],
)
def test_other_files_are_refused(tmp_path, text, cause):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_result_json(tmp_path / "result.json")
