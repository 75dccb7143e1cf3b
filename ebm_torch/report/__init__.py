"""Files that describe a run or a sweep. Only `figures` and `sweeps` load matplotlib."""

from ebm_torch.report.result_json import read_result_json, write_result_json

__all__ = ["read_result_json", "write_result_json"]
