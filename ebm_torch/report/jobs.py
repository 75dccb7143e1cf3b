"""Read the jobs of a sweep folder and pool those that differ only in their seed."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ebm_torch.evaluation.run_folder.manifest import RESULT_FILE
from ebm_torch.report.result_json import check_against_archive, read_result_json

JSON_FILE, ERROR_FILE = "result.json", "error.txt"
NOT_SET, UNKNOWN = "(default)", "(unknown)"


@dataclass(frozen=True)
class Job:
    """One job: its folder, its overrides, and either its result.json or why there is none."""

    name: str
    overrides: dict[str, str] | None  # None if their file is damaged
    record: dict[str, Any] | None
    error: str | None


@dataclass(frozen=True)
class Group:
    """Jobs with the same settings. A figure that its finished jobs cannot give is None."""

    settings: dict[str, str]
    jobs: list[Job]

    @property
    def records(self) -> list[dict[str, Any]]:
        return [job.record for job in self.jobs if job.record is not None]

    @property
    def failed(self) -> int:
        return len(self.jobs) - len(self.records)

    @property
    def flagged(self) -> int:
        return sum(not record["reliable"] for record in self.records)

    @property
    def mean(self) -> float | None:
        return self._mean_of("probability")

    @property
    def calls(self) -> float | None:
        return self._mean_of("calls")

    @property
    def cost(self) -> float | None:
        """The mean over the jobs, if they are designs."""
        costs = [record["design"]["cost"] for record in self.records if record.get("design")]
        return float(np.mean(costs)) if costs else None

    @property
    def final_kl(self) -> float | None:
        return self._mean_of("final_kl")

    @property
    def rounds(self) -> float | None:
        return self._mean_of("rounds")

    @property
    def training_calls(self) -> float | None:
        return self._mean_of("training_calls")

    @property
    def ksd_stops(self) -> int | None:
        """How many runs the Stein test ended; the others ran out of budget, or were stopped."""
        causes = [record["stopped_by"] for record in self.records if record.get("stopped_by")]
        return causes.count("ksd") if causes else None

    @property
    def exact(self) -> float | None:
        values = {record.get("exact") for record in self.records}
        return values.pop() if len(values) == 1 else None

    @property
    def cov(self) -> float | None:
        """The spread of the estimates across seeds, over their mean."""
        if len(self.records) < 2 or not self.mean:
            return None
        return float(np.std(self._estimates() / self.mean, ddof=1))

    @property
    def reported_cov(self) -> float | None:
        """The median of the COVs that the runs gave for themselves."""
        values = [record["cov"] for record in self.records if record["cov"] is not None]
        return float(np.median(values)) if values else None

    @property
    def rmse(self) -> float | None:
        """The root mean square of the relative errors."""
        if not self.exact:
            return None
        return float(np.sqrt(np.mean((self._estimates() / self.exact - 1) ** 2)))

    @property
    def coverage(self) -> float | None:
        """The share of the 95 % intervals that hold the exact value."""
        intervals = np.array([r["interval"] for r in self.records if r["interval"]], dtype=float)
        if self.exact is None or len(intervals) == 0:
            return None
        return float(np.mean((intervals[:, 0] <= self.exact) & (self.exact <= intervals[:, 1])))

    def values(self, key: str) -> list[float]:
        """One figure of each finished job that has it."""
        found = (record.get(key) for record in self.records)
        return [value for value in found if isinstance(value, int | float)]

    def _estimates(self) -> np.ndarray:
        return np.array([record["probability"] for record in self.records])

    def _mean_of(self, key: str) -> float | None:
        return float(np.mean(values)) if (values := self.values(key)) else None


def read_jobs(folder: Path) -> list[Job]:
    """Every job below `folder`, in the order of the jobs' numbers."""
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}.")
    places = [path.parent.parent for path in folder.rglob(".hydra/overrides.yaml")]
    if not places:
        raise ValueError(f"{folder} holds no jobs: no folder in it has .hydra/overrides.yaml.")
    places.sort(key=lambda place: re.sub(r"\d+", lambda number: number[0].zfill(12), str(place)))
    return [_read_job(place, place.relative_to(folder).as_posix()) for place in places]


def group_jobs(jobs: list[Job]) -> list[Group]:
    """Group by the overrides that differ between jobs, apart from the seed."""
    known = [job.overrides for job in jobs if job.overrides is not None]
    keys = dict.fromkeys(key for overrides in known for key in overrides if key != "seed")
    swept = [key for key in keys if len({overrides.get(key) for overrides in known}) > 1]
    groups: dict[tuple[str, ...], list[Job]] = {}
    for job in jobs:
        overrides = dict.fromkeys(swept, UNKNOWN) if job.overrides is None else job.overrides
        groups.setdefault(tuple(overrides.get(key, NOT_SET) for key in swept), []).append(job)
    return [Group(dict(zip(swept, values, strict=True)), same) for values, same in groups.items()]


def _read_job(place: Path, name: str) -> Job:
    overrides = _read_overrides(place / ".hydra" / "overrides.yaml")
    if overrides is None:
        return Job(name, None, None, ".hydra/overrides.yaml is damaged: its settings are unknown")
    try:
        record = read_result_json(place / JSON_FILE)
        check_against_archive(record, place / JSON_FILE, place / RESULT_FILE)
        return Job(name, overrides, record, None)
    except FileNotFoundError:
        log = place / ERROR_FILE
        lines = log.read_text("utf-8", errors="replace").splitlines() if log.is_file() else []
        cause = lines[0] if lines else "no result.json: the job was stopped or is still running"
    except (OSError, ValueError) as error:
        cause = str(error)
    return Job(name, overrides, None, cause)


def _read_overrides(path: Path) -> dict[str, str] | None:
    try:
        lines = yaml.safe_load(path.read_bytes())
    except yaml.YAMLError:
        lines = None
    if not isinstance(lines, list):
        return None
    overrides = {}
    for line in lines:
        key, _, value = str(line).partition("=")
        overrides[key.lstrip("+~")] = "(removed)" if key.startswith("~") else value
    return overrides
