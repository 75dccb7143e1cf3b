"""The figure of one run."""

import textwrap
from os import PathLike

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

from ebm_torch.report.axes import (
    BLUE,
    GREY,
    ORANGE,
    PLAIN,
    RED,
    label_powers_of_ten,
    label_rows,
    note,
    panel,
    save,
)
from ebm_torch.results.display import event_label, headline, interval_text
from ebm_torch.results.result import Result
from ebm_torch.results.text import one_line
from ebm_torch.results.trace import Trace

INPUTS_SHOWN = 8
DECADES_BEYOND = 4  # how far below the estimate the exceedance curve is followed
LARGEST = 1e100  # matplotlib's own arithmetic overflows near the largest floats


def plot_run(result: Result, path: str | PathLike[str] | None = None) -> Figure:
    """Draw a run, and save the figure if there is a `path`, whose suffix sets the format.

    Every run gets its exceedance curve and the inputs that drive the event. A run that trained a
    potential also gets V, the chains against p_ref, and the KSD trace.
    """
    height = 4.7 if result.trace is None else 8.2
    figure = Figure(figsize=(12, height))
    _write_heading(figure, result, height)
    if result.trace is not None:
        top = [(left, 4.3, 2.9, 2.55) for left in (0.9, 4.65, 8.4)]
        _draw_potential(panel(figure, top[0], "Bias potential"), result.trace, result.threshold)
        _draw_chains(panel(figure, top[1], "Chains against p_ref"), result.trace, result.threshold)
        title = f"Stein test (stopped by: {result.trace.stopped_by})"
        _draw_ksd(panel(figure, top[2], title), result.trace)
    _draw_exceedance(panel(figure, (0.9, 0.6, 6.2, 2.75), "Exceedance curve"), result)
    _draw_importance(panel(figure, (8.9, 0.6, 2.7, 2.75), "Inputs that drive the event"), result)
    if path is not None:
        save(figure, path)
    return figure


def _write_heading(figure: Figure, result: Result, height: float) -> None:
    facts = f"{result.calls:,} model calls, method {result.method}, seed {result.seed}"
    if result.interval is not None:
        facts = f"95 % interval {interval_text(result.interval)}, {facts}"
    warning = textwrap.shorten(one_line(" ".join(result.warnings)), 150, placeholder=" …")
    lines = [(headline(result), 14, "black"), (facts, 10, GREY), (warning, 9, RED)]
    for row, (text, size, colour) in enumerate(lines):
        y = 1 - (0.38 + 0.25 * row) / height
        figure.text(0.9 / 12, y, text, fontsize=size, color=colour, **PLAIN)


def _draw_potential(axes: Axes, trace: Trace, threshold: float) -> None:
    shown = _drawable(trace.grid) & _drawable(trace.potential)
    if not shown.any():
        return note(axes, "no potential was trained")
    _set_quantity_axis(axes, trace.grid[shown], threshold)
    axes.plot(trace.grid[shown], trace.potential[shown], color=BLUE)
    axes.set_ylabel("V(R)")


def _draw_chains(axes: Axes, trace: Trace, threshold: float) -> None:
    shown = _drawable(trace.grid) & np.isfinite(trace.reference_density)
    grid, density = trace.grid[shown], trace.reference_density[shown]
    states = trace.states[_drawable(trace.states)]
    if len(grid) < 2 or len(states) == 0:
        return note(axes, "no chain states")
    mass = np.append(0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2))
    bulk = np.interp(np.linspace(0.002, 0.998, 50) * mass[-1], mass, grid)
    _set_quantity_axis(axes, np.append(bulk, states), threshold)

    # Shares of bins that are equal on the page compare fairly on any scale of the axis.
    edges = _across(axes, int(np.clip(2 * np.sqrt(len(states)), 12, 40)) + 1)
    shares = np.histogram(states, edges)[0] / len(trace.states)
    expected = np.diff(np.interp(edges, grid, mass))
    axes.stairs(shares, edges, fill=True, color=BLUE, alpha=0.45, label="chains")
    axes.stairs(expected, edges, color=ORANGE, linewidth=1.8, label="p_ref")
    axes.set(ylabel="share in each bin", ylim=(0, 1.3 * max(shares.max(), expected.max(), 0.01)))
    axes.legend(fontsize=9, loc="upper center", ncols=2, edgecolor="none", framealpha=1)


def _draw_ksd(axes: Axes, trace: Trace) -> None:
    calls, ksd, p_value = (
        np.asarray(trace.history.get(key, []), dtype=float) for key in ("calls", "ksd", "p_value")
    )
    if not np.isfinite(ksd).any():
        return note(axes, "the test was not run")
    marker = "." if len(calls) < 60 else ""
    axes.plot(calls, ksd, color=BLUE, marker=marker)
    axes.set_xlabel("model calls")
    axes.set_ylabel("KSD", color=BLUE)
    if np.nanmin(ksd) > 0 and ksd[np.isfinite(ksd)].max() > 30 * np.nanmin(ksd):
        axes.set_yscale("log")
        label_powers_of_ten(axes.yaxis)
    right = axes.twinx()
    right.plot(calls, p_value, color=ORANGE, marker=marker, linewidth=1)
    right.set_ylabel("p-value", color=ORANGE)
    right.set(ylim=(-0.03, 1.03), yticks=[0, 0.5, 1])
    right.spines["top"].set_visible(False)
    right.tick_params(labelsize=9)


def _draw_exceedance(axes: Axes, result: Result) -> None:
    curve = result._curve
    if curve is None or not _drawable(curve.score).any():
        return note(axes, "no finite values of the quantity")
    floor = max(curve.probability[len(curve.score) - 1], result.probability / 10**DECADES_BEYOND)
    floor = max(floor, 1e-250)
    scores = curve.quantile(ndtr(-np.linspace(-3, -ndtri(min(floor, 1e-3)), 60)).clip(min=floor))
    scores = scores[_drawable(scores)]
    if len(scores) == 0:
        scores = curve.score[_drawable(curve.score)]
    axes.locator_params(axis="x", nbins=9)
    in_view = _set_quantity_axis(axes, result._sign * scores, result.threshold)

    t = _across(axes, 500)
    probability, low, high = result.exceedance(t)
    bottom = min(floor, 0.1) / 3
    axes.set_yscale("log")
    axes.set(ylim=(bottom, 2), ylabel=event_label(result, "t"))
    label_powers_of_ten(axes.yaxis)
    axes.plot(t, probability.clip(min=bottom / 10), color=BLUE, label="estimate")
    if np.isfinite(high).any():
        low = low.clip(min=bottom / 10)
        axes.fill_between(t, low, high, color=BLUE, alpha=0.25, linewidth=0, label="95 % interval")
    if in_view and result.probability > 0:
        axes.plot(result.threshold, result.probability, "o", color=RED, label="at the threshold")
    axes.set_xlabel("t" if in_view else f"t (the threshold, {result.threshold:g}, is out of view)")
    axes.legend(
        frameon=False, fontsize=9, loc="lower left" if result.event == ">=" else "lower right"
    )


def _draw_importance(axes: Axes, result: Result) -> None:
    if result.failure_samples is None:
        return note(axes, "this run kept no draws")
    if not any(result.importance.values()):
        return note(axes, "no input stands out" if result.importance else "no draws in the event")
    ranked = sorted(result.importance.items(), key=lambda item: -item[1])
    names, shares = zip(*ranked[:INPUTS_SHOWN], strict=True)
    axes.barh(range(len(names)), 100 * np.array(shares), height=0.6, color=BLUE)
    label_rows(axes, list(names), longest=22)
    axes.set_ylim(max(len(names), 4) - 0.5, -0.5)
    of_all = f" (the top {len(names)} of {len(ranked):,})" if len(names) < len(ranked) else ""
    axes.set_xlabel(f"share in %{of_all}")


def _set_quantity_axis(axes: Axes, values: np.ndarray, threshold: float) -> bool:
    """Scale the x axis to show `values`, and mark the threshold if it is near enough to show."""
    low, first, third, high = np.quantile(values, [0, 0.25, 0.75, 1])
    if 0 < third - first < 0.03 * (high - low):  # a linear axis would squash most of the values
        if low > 1 / LARGEST:
            axes.set_xscale("log")
        else:
            small = max(np.quantile(abs(values[values != 0]), 0.1), 1 / LARGEST)
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(small)))
    scale = axes.xaxis.get_transform()
    low, high, mark = scale.transform(np.array([low, high, threshold]))
    span = (high - low) or max(abs(high), 1)
    in_view = bool(low - 2 * span <= mark <= high + 2 * span) and abs(threshold) < LARGEST
    if in_view:
        low, high = min(low, mark), max(high, mark)
        axes.axvline(threshold, color=GREY, linestyle="--", linewidth=1)
    limits = scale.inverted().transform(np.array([low - 0.04 * span, high + 0.04 * span]))
    axes.set(xlim=tuple(limits), xlabel="R")
    if axes.get_xscale() != "linear":
        label_powers_of_ten(axes.xaxis)
    return in_view


def _across(axes: Axes, count: int) -> np.ndarray:
    """Points evenly spaced on the page from one end of the x axis to the other."""
    scale = axes.xaxis.get_transform()
    start, end = scale.transform(np.array(axes.get_xlim()))
    return scale.inverted().transform(np.linspace(start, end, count))


def _drawable(values: np.ndarray) -> np.ndarray:
    return np.abs(values) < LARGEST
