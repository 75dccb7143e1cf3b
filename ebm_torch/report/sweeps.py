"""The table and the figure across the jobs of a sweep."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ebm_torch.evaluation.run_folder.files import replacing
from ebm_torch.report.axes import (
    BLUE,
    GREY,
    RED,
    label_powers_of_ten,
    label_rows,
    legible,
    note,
    panel,
    save,
)
from ebm_torch.report.jobs import Group, group_jobs, read_jobs
from ebm_torch.results.text import one_line, write_csv

# The attributes of a Group that make up the table after the number of jobs, and their formats.
COLUMNS = {
    "failed": "d",
    "flagged": "d",
    "mean": ".3e",
    "exact": ".3e",
    "cov": ".4f",
    "reported_cov": ".4f",
    "rmse": ".4f",
    "coverage": ".2f",
    "calls": ",.0f",
}
# These follow if any job trained a potential, and all but the last get a panel.
TRAINING_COLUMNS = {"final_kl": ".4f", "rounds": ".1f", "training_calls": ",.0f", "ksd_stops": "d"}
TRAINING_TITLES = ("Final KL", "Rounds to the stop", "Calls to the stop")
GROUPS_DRAWN = 100


@dataclass(frozen=True)
class SweepSummary:
    """One group for each combination of the swept settings. `str()` gives the table."""

    groups: list[Group]

    def __str__(self) -> str:
        swept, columns = list(self.groups[0].settings), _columns(self.groups)
        rows = [[*swept, "jobs", *columns]]
        for group in self.groups:
            figures = [_format(getattr(group, name), spec) for name, spec in columns.items()]
            rows.append([*group.settings.values(), str(len(group.jobs)), *figures])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        sides = "<" * len(swept) + ">" * (1 + len(columns))
        lines = ["  ".join(map("{:{}{}}".format, row, sides, widths)) for row in rows]
        lines += [
            f"job {job.name} failed: {job.error}"
            for group in self.groups
            for job in group.jobs
            if job.error is not None
        ]
        return "\n".join(map(one_line, lines))


def summarise_sweep(folder: str | PathLike[str]) -> SweepSummary:
    """Summarise the jobs below `folder`, and write summary.csv and summary.png into it.

    Example:
        >>> from ebm_torch import estimate, problems
        >>> from ebm_torch.report import write_result_json
        >>> Path("sweep/0/.hydra").mkdir(parents=True)  # as `ebm-torch -m` leaves a job
        >>> _ = Path("sweep/0/.hydra/overrides.yaml").write_text("[seed=0]")
        >>> result = estimate(problems.four_branch(0), 2000, method="monte_carlo")
        >>> write_result_json(result, "sweep/0/result.json")
        >>> summarise_sweep("sweep").groups[0].calls
        2000.0
    """
    folder = Path(folder)
    groups = group_jobs(read_jobs(folder))
    columns = _columns(groups)
    rows = [
        [*group.settings.values(), len(group.jobs), *(getattr(group, name) for name in columns)]
        for group in groups
    ]
    with replacing(folder / "summary.csv") as draft:
        write_csv(draft, [[*groups[0].settings, "jobs", *columns], *rows])
    with replacing(folder / "summary.png") as draft:
        save(plot_sweep(groups), draft)
    return SweepSummary(groups)


def plot_sweep(groups: list[Group]) -> Figure:
    """One row for each group: its runs with their intervals, its error, and how it trained."""
    shown = groups[:GROUPS_DRAWN]
    labels = [_label(group) for group in shown]
    left = 0.4 + 0.08 * min(max(map(len, labels)), 60)
    height = max(0.45 * len(shown), 1.5)
    trained = "rounds" in _columns(shown)
    lift = height + 0.95 if trained else 0.0  # the panels on training lie below the others
    figure = Figure(figsize=(left + 9, height + lift + 1.7))
    title = "Sweep over " + (", ".join(groups[0].settings) or "seeds")
    if len(shown) < len(groups):
        title += f" (the first {len(shown)} of {len(groups)} groups)"
    figure.text(0.015, 1 - 0.35 / (height + lift + 1.7), "", fontsize=13).set(**legible(title))

    estimates = panel(figure, (left, 0.9 + lift, 5.4, height), "Estimates with 95 % intervals")
    errors = panel(figure, (left + 6.1, 0.9 + lift, 2.6, height), "Relative error")
    _draw_estimates(estimates, shown)
    _draw_errors(errors, shown)
    label_rows(estimates, labels, longest=60)
    errors.set(ylim=estimates.get_ylim(), yticks=[])
    for k, (key, name) in enumerate(zip(TRAINING_COLUMNS, TRAINING_TITLES * trained, strict=False)):
        axes = panel(figure, (left + 3.05 * k, 0.9, 2.6, height), name)
        _draw_seeds(axes, [group.values(key) for group in shown])
        label_rows(axes, labels if k == 0 else [""] * len(labels), longest=60)
    keys = {
        "run": Line2D([], [], color=BLUE, marker="o", markersize=4),
        "flagged run": Line2D([], [], color=RED, marker="o", markersize=4),
        "exact": Line2D([], [], color="black", marker="|", markersize=12, linestyle=""),
        "RMSE": Line2D([], [], color=BLUE, linewidth=6),
        "COV across seeds": Line2D([], [], color=GREY, linewidth=6),
    }
    figure.legend(keys.values(), keys, loc="lower center", ncols=5, frameon=False, fontsize=9)
    return figure


def _draw_estimates(axes: Axes, groups: list[Group]) -> None:
    rows, values, colours = [], [], []
    for row, group in enumerate(groups):
        offsets = np.linspace(-0.4, 0.4, len(group.records) + 2)[1:-1]
        for offset, record in zip(offsets, group.records, strict=True):
            rows.append(row + offset)
            values.append([record["probability"], *(record["interval"] or [None, None])])
            colours.append(BLUE if record["reliable"] else RED)
    table = np.array(values, dtype=float).reshape(-1, 3)
    exact = np.array([group.exact for group in groups], dtype=float)
    positive = np.append(table[table > 0], exact[exact > 0])
    if len(positive) == 0:
        return note(axes, "no estimate above 0")

    start, end = positive.min(), positive.max()
    margin = max(np.exp(0.05 * (np.log(end) - np.log(start))), 1.005)
    axes.set_xscale("log")
    axes.set(xlim=(start / margin, end * margin), xlabel="probability")
    label_powers_of_ten(axes.xaxis)
    if np.any(table[:, 0] == 0):
        axes.set_xlabel("probability (0 is drawn at the left edge)")
    probability, low, high = table.clip(min=start / margin).T
    axes.hlines(rows, low, high, colors=colours, linewidth=1, alpha=0.6)
    axes.scatter(probability, rows, s=14, c=colours, clip_on=False, zorder=3)
    middles = np.arange(len(groups))
    axes.vlines(exact, middles - 0.45, middles + 0.45, color="black", linewidth=1.2)


def _draw_errors(axes: Axes, groups: list[Group]) -> None:
    errors = np.array([[group.rmse, group.cov] for group in groups], dtype=float)
    if np.isnan(errors).all():
        return note(axes, "needs several seeds\nor an exact value")
    rows = np.arange(len(groups))
    axes.barh(rows - 0.16, errors[:, 0], height=0.3, color=BLUE)
    axes.barh(rows + 0.16, errors[:, 1], height=0.3, color=GREY)
    axes.set_xlim(left=0)


def _draw_seeds(axes: Axes, rows: list[list[float]]) -> None:
    """A pale bar for each row's mean, and a dot for each of its runs."""
    for row, values in enumerate(rows):
        if values:
            axes.barh(row, np.mean(values), height=0.7, color=BLUE, alpha=0.2)
            offsets = np.linspace(-0.35, 0.35, len(values) + 2)[1:-1]
            axes.plot(values, row + offsets, "o", color=BLUE, markersize=3)


def _columns(groups: list[Group]) -> dict[str, str]:
    trained = any(group.rounds is not None for group in groups)
    cost = {"cost": ".6g"} if any(group.cost is not None for group in groups) else {}
    return cost | COLUMNS | (TRAINING_COLUMNS if trained else {})


def _label(group: Group) -> str:
    label = ", ".join(group.settings.values()) or "all jobs"
    return f"{label} ({group.failed} of {len(group.jobs)} failed)" if group.failed else label


def _format(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)
