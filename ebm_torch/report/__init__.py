"""Files and figures that describe a run or a sweep. Importing this loads matplotlib."""

from ebm_torch.report.figures import plot_run
from ebm_torch.report.page import write_html
from ebm_torch.report.result_json import read_result_json, write_result_json
from ebm_torch.report.sweeps import summarise_sweep

__all__ = ["plot_run", "read_result_json", "summarise_sweep", "write_html", "write_result_json"]
