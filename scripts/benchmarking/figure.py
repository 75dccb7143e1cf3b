"""Scores as one picture: error, coverage and time, with a row for each problem."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from benchmarking.comparison import Score
from benchmarking.contenders import LABELS

# Colours from Okabe and Ito's palette, which stay apart for colour-blind readers.
_MARKS = {
    "default": ("o", "#0072B2"),
    "subset": ("s", "#999999"),
    "bus": ("D", "#999999"),
    "ot_subset": ("s", "#E69F00"),
    "ot_cross_entropy": ("^", "#009E73"),
    "ot_nais": ("v", "#CC79A7"),
    "kriging": ("P", "#D55E00"),
}
_PANELS = {
    "error": "Relative RMSE at equal calls",
    "coverage": "Coverage of the 95 % interval",
    "seconds": "Seconds a run",
}


def draw(scores: Sequence[Score], path: Path) -> None:
    cases = list(dict.fromkeys((score.case, score.budget) for score in scores))
    figure = Figure(figsize=(9.5, 1.3 + 0.3 * len(cases)), layout="constrained")
    panels = figure.subplots(1, 3, sharey=True, width_ratios=[1.5, 1, 1])
    for axes, (measure, title) in zip(panels, _PANELS.items(), strict=True):
        for method, (marker, colour) in _MARKS.items():
            if own := [score for score in scores if score.method == method]:
                axes.plot(
                    [getattr(score, measure) for score in own],
                    [cases.index((score.case, score.budget)) for score in own],
                    marker,
                    color=colour,
                    markerfacecolor=colour if method == "default" else "none",
                    markeredgewidth=1.3,
                    zorder=3 if method == "default" else 2,
                    label=LABELS[method],
                )
        if measure == "coverage":
            axes.axvline(0.95, color="0.3", linewidth=0.8, linestyle="--")
            axes.set_xlim(-0.04, 1.04)
        else:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")
            axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_title(title, fontsize=10)
        axes.grid(color="0.92")
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(range(len(cases)), [f"{case}, {budget:,}" for case, budget in cases])
    panels[0].set_ylim(len(cases) - 0.5, -0.5)
    handles, labels = panels[0].get_legend_handles_labels()
    compact = {"fontsize": 9, "handletextpad": 0.1, "columnspacing": 1.0, "frameon": False}
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), **compact)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)
