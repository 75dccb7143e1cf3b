"""The paper's tables as Markdown, with the published values beside ours."""

from __future__ import annotations

import math

import numpy as np

from ebm_torch.problems import exact_probability
from reproduction.plan import TABLES, Row, Summary, Table
from reproduction.runs import Record, Records


def exact(problem: str, **arguments: float) -> float:
    probability = exact_probability(problem, **arguments)
    assert probability is not None, "the paper's problems are built in"
    return probability


def all_tables(records: Records) -> str:
    return "\n\n".join(_table(table, records) for table in TABLES) + "\n"


def _table(table: Table, records: Records) -> str:
    truth = exact(table.problem, **table.arguments)
    unit = 10.0 ** math.floor(math.log10(truth))
    ranged = any(row.published and row.published.interval for row in table.rows)
    spread = "95 % of runs" if ranged else "COV"
    header = ["Method", "Calls", "Mean", spread, "Relative RMSE", "Unvisited"]
    lines = [header, ["---", *["---:"] * 5]]
    lines += [
        _cells(table, row, records.get(row.setting), truth, unit, ranged) for row in table.rows
    ]
    return "\n".join(
        [
            f"### {table.title}\n",
            f"The exact value is {truth / unit:.3f}, in units of {unit:.0e}.\n",
            *(f"| {' | '.join(cells)} |" for cells in lines),
        ]
    )


def _cells(
    table: Table, row: Row, record: Record | None, truth: float, unit: float, ranged: bool
) -> list[str]:
    ours, error, unvisited = ["not run", "–", "–"], "–", ""
    if record is not None:
        threshold = str(table.arguments.get("threshold"))
        estimates = np.array(record.get("at_threshold", {}).get(threshold, record["probability"]))
        ours = _figures(_summary(estimates, record["calls"]), unit, ranged)
        error = _rounded(math.sqrt(np.mean((estimates / truth - 1) ** 2)), 2)
        if "beyond_highest_state" in record:
            shares = np.minimum(np.array(record["beyond_highest_state"]) / estimates, 1)
            unvisited = f"{100 * np.median(shares):.0f} %"
    theirs = _figures(row.published, unit, ranged) if row.published else [""] * 3
    pairs = zip(ours, theirs, strict=True)
    compared = [f"{our} ({their})" if their else our for our, their in pairs]
    return [row.label, *compared, error, unvisited]


def _summary(estimates: np.ndarray, calls: list[int]) -> Summary:
    mean = float(estimates.mean())
    low, high = np.quantile(estimates, [0.025, 0.975]).tolist()
    cov = float(estimates.std(ddof=1)) / mean if mean else None
    return Summary(float(np.mean(calls)), mean, cov, (low, high))


def _figures(values: Summary, unit: float, ranged: bool) -> list[str]:
    """The calls, the mean and the spread; empty where there is no value."""
    mean = "" if values.mean is None else _rounded(values.mean / unit, 3)
    spread = "" if values.cov is None else _rounded(values.cov, 2)
    if ranged and values.interval:
        spread = " to ".join(f"{end / unit:.1f}" for end in values.interval)
    return [f"{round(values.calls, -1):,.0f}", mean, spread]


def _rounded(value: float, digits: int) -> str:
    """To so many significant digits, without an exponent."""
    if value == 0:
        return "0"
    decimals = digits - 1 - math.floor(math.log10(value))
    return f"{round(value, decimals):,.{max(decimals, 0)}f}"
