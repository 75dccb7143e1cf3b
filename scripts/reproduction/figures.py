"""The paper's four studies, drawn from the runs of its method."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from ebm_torch.methods.paper import Paper
from ebm_torch.problems import four_branch
from ebm_torch.report.axes import BLUE, GREY, ORANGE, RED
from reproduction import plan
from reproduction.runs import Records
from reproduction.tables import exact

_COLOURS = (BLUE, ORANGE, RED)
_SAMPLES = 10_000
_REACH = 12.0  # of the four-branch grid, in standard deviations


def draw_all(records: Records, folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    studies = {
        "widths": _widths,
        "traces": _traces,
        "four_branch": _four_branch,
        "load_capacity": _load_capacity,
    }
    for name, draw in studies.items():
        draw(records).savefig(folder / f"paper_{name}.png", dpi=80)


def _panels(rows: int, columns: int, height: float) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(11, height), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False)
    for axes in panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _widths(records: Records) -> Figure:
    figure, ((estimates, calls),) = _panels(1, 2, 3.8)
    for kind, shift, colour in [("grid", -0.08, BLUE), ("RBF", 0.08, ORANGE)]:
        scales = [scale for other, scale in plan.WIDTHS if other == kind]
        for axes, key in [(estimates, "probability"), (calls, "calls")]:
            values = np.array([records[plan.WIDTHS[kind, scale]][key] for scale in scales])
            where = np.array(scales) + shift
            axes.vlines(where, values.min(1), values.max(1), colour, linewidth=3, label=kind)
            axes.plot(where, values.mean(1), "k.")
            axes.set(xticks=scales, xlabel="standard deviation of p_ref")
    estimates.axhline(exact("contamination"), color=GREY, linestyle="--", label="exact")
    estimates.set_title("Estimates: range and mean", loc="left")
    calls.set_title("Model calls: range and mean", loc="left")
    estimates.legend(frameon=False, ncols=3, loc="upper right")
    for axes in (estimates, calls):
        axes.set_ylim(bottom=0)
    return figure


def _traces(records: Records) -> Figure:
    figure, panels = _panels(2, 3, 6)
    titles = {"kl": "KL", "ksd": "KSD", "estimate": "Estimate"}
    for row, choices in zip(panels, (plan.RATES, plan.MOMENTA), strict=True):
        for (rate, momentum), colour in zip(choices, _COLOURS, strict=True):
            history = records[plan.TRACES[rate, momentum]]["history"]
            stop = _stopping_round(history["p_value"])
            for axes, key in zip(row, titles, strict=True):
                label = f"rate {rate}, momentum {momentum:g}"
                rounds = np.arange(len(history[key])) + 1
                axes.plot(rounds, history[key], color=colour, linewidth=0.9, label=label)
                if stop is not None:
                    axes.axvline(stop, color=colour, linestyle=":")
                axes.set(yscale="log", xlabel="round")
                axes.set_title(titles[key], loc="left")
        row[2].axhline(exact("contamination"), color=GREY, linestyle="--", label="exact")
        row[2].set_ylim(1e-9, 1)  # a run that has collapsed leaves the panel
        row[2].legend(loc="upper right", fontsize=9, framealpha=1)
    return figure


def _stopping_round(p_values: Sequence[float]) -> int | None:
    level = Paper().ksd_level or 0  # the contamination preset's too
    return next((n for n, p_value in enumerate(p_values, 1) if p_value >= level), None)


def _four_branch(records: Records) -> Figure:
    """Exact draws from p_V for each p_ref's first run, which a fine grid allows in two inputs."""
    figure, ((densities, *panels),) = _panels(1, 4, 3.1)
    side = np.linspace(-_REACH, _REACH, 601)
    points = np.stack(np.meshgrid(side, side), -1).reshape(-1, 2)
    quantity = np.asarray(four_branch().quantity(torch.from_numpy(points)))
    log_prior = -0.5 * (points**2).sum(1)
    generator = np.random.default_rng(0)

    edges = np.linspace(-6, 12, 91)
    prior = np.exp(log_prior)
    densities.hist(quantity, edges, weights=prior, density=True, color="0.85", label="R")
    for axes, (label, setting), colour in zip(
        panels, plan.FOUR_BRANCH.items(), _COLOURS, strict=True
    ):
        record = records[setting]
        densities.plot(record["grid"], record["reference_density"], color=colour)
        log_density = log_prior - np.interp(quantity, record["grid"], record["potentials"][0])
        weights = np.exp(log_density - log_density.max())
        drawn = generator.choice(points, _SAMPLES, p=weights / weights.sum())
        axes.plot(*drawn.T, ".", color=colour, markersize=1, alpha=0.4)
        axes.contour(side, side, quantity.reshape(len(side), -1), [0], colors="k", linewidths=1)
        axes.set(xlabel="x1", ylabel="x2", aspect="equal", xlim=(-8, 8), ylim=(-8, 8))
        axes.set_title(label, loc="left")
    for threshold in (0, 2):
        densities.axvline(threshold, color=GREY, linestyle="--", linewidth=0.8)
    densities.set(xlim=(edges[0], edges[-1]), xlabel="R")
    densities.set_title("R (grey) and each p_ref", loc="left")
    return figure


def _load_capacity(records: Records) -> Figure:
    """V matters only up to a constant, so every curve is shifted to 0 at the quantity's mode."""
    figure, (panels,) = _panels(1, 2, 3.8)
    edges = np.linspace(-12, 24, 121)
    r = (edges[:-1] + edges[1:]) / 2
    mass = -np.diff([exact("load_capacity", components=100, threshold=edge) for edge in edges])
    mode = mass.argmax()
    for axes, (kind, setting) in zip(panels, plan.LOAD_CAPACITY[100].items(), strict=True):
        record = records[setting]
        for potential in record["potentials"]:
            values = np.interp(r, record["grid"], potential)
            axes.plot(r, values - values[mode], color=BLUE, linewidth=0.7, alpha=0.6)
        optimum = np.log(mass / np.interp(r, record["grid"], record["reference_density"]))
        axes.plot(r, optimum - optimum[mode], "k--", label="exact optimum")
        axes.axvline(0, color=GREY, linewidth=0.8, label="threshold")
        axes.set(xlabel="load − capacity", ylabel="V", ylim=(-30, 5))
        axes.set_title(f"Learned potentials: {kind}", loc="left")
    panels[0].legend(frameon=False)
    return figure
