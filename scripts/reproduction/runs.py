"""Compute a batch of runs, and keep it on disk so that it is computed once."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ebm_torch.api import estimate
from ebm_torch.config import compose
from ebm_torch.methods.paper.tail import tail_probability
from reproduction.plan import Batch, Setting
from reproduction.pooling import Lane, run_pooled

_FORMAT_VERSION = 1
_KEPT_POTENTIALS = 20

Record = dict[str, Any]  # of one setting; most of its lists have an entry for each run
Records = dict[Setting, Record]


@dataclass(frozen=True)
class Store:
    """A folder with one JSON file for each finished batch of `runs` runs. It is only a cache."""

    folder: Path
    runs: int

    def read(self, batch: Batch) -> Records | None:
        """The batch's records, or None if they have to be computed."""
        try:
            stored = json.loads(self._path(batch).read_text(encoding="utf-8"))
            if stored["key"] == self._key(batch):
                return dict(zip(batch.settings, stored["records"], strict=True))
        except (OSError, ValueError, KeyError, TypeError):
            pass
        return None

    def write(self, batch: Batch, records: Records) -> None:
        path = self._path(batch)
        path.parent.mkdir(parents=True, exist_ok=True)
        stored = {"key": self._key(batch), "records": [records[one] for one in batch.settings]}
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(stored), encoding="utf-8")
        partial.replace(path)

    def _key(self, batch: Batch) -> list[Any]:
        return [_FORMAT_VERSION, *(setting.overrides for setting in batch.settings)]

    def _path(self, batch: Batch) -> Path:
        return self.folder / f"runs_{self.runs}" / f"{batch.name}.json"


def compute(batch: Batch, runs: int) -> Records:
    """Run each of the batch's settings `runs` times, with seeds from 0 up."""
    if batch.group != "paper":
        return {setting: _one_by_one(setting, runs) for setting in batch.settings}
    lanes = {setting: _lanes(setting, 1 if setting.once else runs) for setting in batch.settings}
    run_pooled([lane for group in lanes.values() for lane in group])
    return {setting: _paper_record(setting, group) for setting, group in lanes.items()}


def _one_by_one(setting: Setting, runs: int) -> Record:
    arguments = compose(setting.overrides.split())
    del arguments["seed"]
    results = [estimate(**arguments, seed=seed) for seed in range(runs)]
    return {
        "probability": [result.probability for result in results],
        "calls": [result.calls for result in results],
    }


def _lanes(setting: Setting, runs: int) -> list[Lane]:
    arguments = compose(setting.overrides.split())
    names = ("problem", "budget", "method", "potential", "p_ref", "optimizer")
    return [Lane(seed=seed, **{name: arguments[name] for name in names}) for seed in range(runs)]


def _paper_record(setting: Setting, lanes: list[Lane]) -> Record:
    learner, sign = lanes[0].run.learner, lanes[0].run.problem.sign

    def beyond(lane: Lane, level: float) -> float:
        return tail_probability(learner.grid, learner.log_reference + lane.table, level)

    history = lanes[0].module.history
    return {
        "probability": [lane.module.history["estimate"][-1] for lane in lanes],
        "at_threshold": {
            str(threshold): [beyond(lane, sign * threshold) for lane in lanes]
            for threshold in setting.thresholds
        },
        "beyond_highest_state": [beyond(lane, lane.run.seen[1]) for lane in lanes],
        "calls": [1 + lane.run.rounds * lane.run.options.moves_per_round for lane in lanes],
        "history": {name: history[name] for name in ("kl", "ksd", "p_value", "estimate")},
        "grid": learner.grid.tolist(),
        "reference_density": learner.log_reference.exp().tolist(),
        "potentials": [lane.table.tolist() for lane in lanes[:_KEPT_POTENTIALS]],
    }
