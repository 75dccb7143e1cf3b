"""`ebm-torch report <run folder>`: the page for a client, from a stored result."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ebm_torch.config.checks import ConfigError, blame
from ebm_torch.evaluation.run_folder.files import writing
from ebm_torch.evaluation.run_folder.manifest import MANIFEST, RESULT_FILE
from ebm_torch.optimisation import Design
from ebm_torch.optimisation.api import DESIGN_FILE
from ebm_torch.report import write_html
from ebm_torch.results.result import Result

REPORT_FILE = "report.html"


def report(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser("ebm-torch report", description="Write a run's HTML report.")
    parser.add_argument("folder", type=Path, help="of a finished run or design")
    parser.add_argument("-o", "--output", type=Path, help=f"by default {REPORT_FILE} in the folder")
    parser.add_argument("--before", type=Path, help="the folder of the same run without its data")
    given = parser.parse_args(arguments)
    result = _stored(given.folder)
    before: Any = given.before and _stored(given.before)
    path = given.output or given.folder / REPORT_FILE
    try:
        with writing(path):
            write_html(result, path, before=before)
    except (TypeError, ValueError) as error:
        if before is None:
            raise
        raise ConfigError("report", str(error)) from error
    print(f"Report: {path.absolute()}")


def _stored(folder: Path) -> Result | Design:
    with blame("report"):
        if (folder / DESIGN_FILE).is_file():
            return Design.load(folder / DESIGN_FILE)
        if (folder / RESULT_FILE).is_file():
            return Result.load(folder / RESULT_FILE)
    if (folder / MANIFEST).is_file():
        raise ConfigError("report", f"the run in {folder} has not finished: resume it first")
    raise ConfigError("report", f"{folder} holds no run; give the folder of one run or one job")
