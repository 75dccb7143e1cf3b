"""The figure of one run."""

import textwrap
from collections.abc import Callable
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

from ebm_torch.report.axes import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    label_powers_of_ten,
    label_rows,
    legible,
    note,
    panel,
    save,
)
from ebm_torch.report.maps import field_panels
from ebm_torch.results.answers.predictions import Predictions
from ebm_torch.results.display import (
    event_label,
    headline,
    how_run,
    interval_text,
    whole_importance,
)
from ebm_torch.results.result import Result
from ebm_torch.results.text import one_line
from ebm_torch.results.trace import EmulatorCheck, Trace

COLUMNS, COLUMN_WIDTH, ROW_HEIGHT = 3, 3.8, 3.5  # inches
LEGEND: dict[str, Any] = {
    "fontsize": 9,
    "edgecolor": "none",
    "handlelength": 1.2,
    "columnspacing": 1,
}
INPUTS_SHOWN = 8
DECADES_BEYOND = 4  # how far below the estimate the exceedance curve is followed
LARGEST = 1e100  # matplotlib's own arithmetic overflows near the largest floats


def plot_run(result: Result, path: str | PathLike[str] | None = None) -> Figure:
    """Draw a run, and save the figure if there is a `path`, whose suffix sets the format.

    Every run gets its exceedance curve and the inputs that drive the event. A run that trained a
    potential also gets V, the chains against p_ref, and the KSD trace. An emulator, observations
    and a system's margins get a panel each, and a field gets maps.

    Example:
        >>> from ebm_torch import estimate, problems
        >>> result = estimate(problems.four_branch(0), 2000, method="monte_carlo")
        >>> figure = plot_run(result, "run.png")
    """
    panels = _panels(result)
    rows = -(-sum(columns for _, _, columns in panels) // COLUMNS)
    height = 1.2 + rows * ROW_HEIGHT
    figure = Figure(figsize=(12, height))
    _write_heading(figure, result, height)
    place = 0
    for title, draw, columns in panels:
        row, column = divmod(place, COLUMNS)
        bottom = 0.6 + (rows - 1 - row) * ROW_HEIGHT
        box = (0.9 + column * COLUMN_WIDTH, bottom, columns * COLUMN_WIDTH - 0.95, 2.65)
        draw(panel(figure, box, title))
        place += columns
    if path is not None:
        save(figure, path)
    return figure


def _panels(result: Result) -> list[tuple[str, Callable[[Axes], None], int]]:
    """Each panel's title, what draws it, and its width in columns."""
    panels: list[tuple[str, Callable[[Axes], None], int]] = []
    if (trace := result.trace) is not None:
        panels += [
            ("Bias potential", lambda axes: _draw_potential(axes, trace, result.threshold), 1),
            ("Chains against p_ref", lambda axes: _draw_chains(axes, trace, result.threshold), 1),
            (f"Stein test (stopped by: {trace.stopped_by})", partial(_draw_ksd, trace=trace), 1),
        ]
    panels += [
        ("Exceedance curve", partial(_draw_exceedance, result=result), 2),
        ("Inputs that drive the event", partial(_draw_importance, result=result), 1),
    ]
    if (check := result.emulator_check) is not None:
        title = f"Emulator ({check.kind}) on new calls"
        panels.append((title, lambda axes: _draw_emulator(axes, check, result.threshold), 1))
    if (fit := result.predictions) is not None:
        panels.append(("Predictions against observations", partial(_draw_predictions, fit=fit), 1))
    if (shares := result.margin_shares) is not None:
        panels.append(("Margins met, given the event", partial(_draw_margins, shares=shares), 1))
    return panels + [(title, draw, 1) for title, draw in field_panels(result)]


def _write_heading(figure: Figure, result: Result, height: float) -> None:
    facts = f"{result.calls:,} model calls, {how_run(result)}"
    if result.interval is not None:
        facts = f"95 % interval {interval_text(result.interval)}, {facts}"
    warning = textwrap.shorten(one_line(" ".join(result.warnings)), 150, placeholder=" …")
    name = f"{result.problem_name[:50]}:  " if result.problem_name else ""
    lines = [(name + headline(result), 14, "black"), (facts, 10, GREY), (warning, 9, RED)]
    for row, (text, size, colour) in enumerate(lines):
        y = 1 - (0.38 + 0.25 * row) / height
        figure.text(0.9 / 12, y, "", fontsize=size, color=colour).set(**legible(text))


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
    edges = _across(axes, int(np.clip(2 * np.cbrt(len(states)), 8, 30)) + 1)  # Rice's rule
    shares = np.histogram(states, edges)[0] / len(trace.states)
    expected = np.diff(np.interp(edges, grid, mass))
    axes.stairs(shares, edges, fill=True, color=BLUE, alpha=0.45, label="chains")
    axes.stairs(expected, edges, color=ORANGE, linewidth=1.8, label="p_ref ± noise")
    axes.vlines(edges[1:-1], 0, np.minimum(shares[1:], shares[:-1]), color="white", linewidth=1)
    noise = 2 * np.sqrt((expected * (1 - expected)).clip(min=0) / len(trace.states))
    middles = _across(axes, 2 * len(edges) - 1)[1::2]
    axes.vlines(middles, expected - noise, expected + noise, color=ORANGE, linewidth=0.8)
    top = 1.25 * max(shares.max(), (expected + noise).max(), 0.01)
    axes.set(ylabel=f"share of {len(trace.states):,} states", ylim=(0, top))
    axes.legend(loc="upper center", ncols=2, framealpha=1, **LEGEND)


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
    if trace.ksd_level is not None:
        label = f"level {trace.ksd_level:g}"
        right.axhline(trace.ksd_level, color=ORANGE, linestyle=":", linewidth=1.2, label=label)
        right.legend(loc="upper center", **LEGEND)
    right.set_ylabel("p-value", color=ORANGE)
    right.set(ylim=(-0.03, 1.03), yticks=[0, 0.5, 1])
    right.spines["top"].set_visible(False)
    right.tick_params(labelsize=9)


def _draw_emulator(axes: Axes, check: EmulatorCheck, threshold: float) -> None:
    shown = _drawable(check.actual) & _drawable(check.predicted)
    if not shown.any():
        return note(axes, "no calls to compare with")
    actual, predicted = check.actual[shown], check.predicted[shown]
    if _set_quantity_axis(axes, np.append(actual, predicted), threshold):
        axes.axhline(threshold, color=GREY, linestyle="--", linewidth=1)
    if axes.get_xscale() != "linear":
        linear = getattr(axes.xaxis.get_transform(), "linthresh", None)
        axes.set_yscale(axes.get_xscale(), **({"linthresh": linear} if linear else {}))
    axes.set(ylim=axes.get_xlim(), xlabel="R from the model", ylabel="R from the emulator")
    if axes.get_yscale() != "linear":
        label_powers_of_ten(axes.yaxis)
    axes.plot(axes.get_xlim(), axes.get_xlim(), color=ORANGE, linewidth=1)
    axes.plot(actual, predicted, ".", color=BLUE, markersize=4, alpha=0.6)
    axes.text(0.04, 0.93, f"RMS error {check.error:.3g}", fontsize=9, transform=axes.transAxes)


def _draw_predictions(axes: Axes, fit: Predictions) -> None:
    shown = _drawable(fit.low) & _drawable(fit.high) & _drawable(fit.mean)
    number = np.flatnonzero(shown) + 1
    size = 4 if len(number) < 50 else 1
    observed, noise = fit.observed[shown], 2 * fit.noise[shown]
    style: dict[str, Any] = {"fmt": "o", "markersize": size, "linewidth": size / 4}
    axes.errorbar(number - 0.1, observed, noise, color=GREY, label="observed", **style)
    axes.vlines(number + 0.1, fit.low[shown], fit.high[shown], color=BLUE, linewidth=size / 2)
    axes.plot(number + 0.1, fit.mean[shown], "s", color=BLUE, markersize=size, label="posterior")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(xlabel="observation (bars hold 95 %)", xlim=(0.4, len(shown) + 0.6))
    low, high = axes.get_ylim()
    axes.set_ylim(top=high + 0.15 * (high - low))  # room for the legend
    axes.legend(loc="upper center", ncols=2, **LEGEND)


def _draw_margins(axes: Axes, shares: np.ndarray) -> None:
    axes.stairs(100 * shares, np.arange(len(shares) + 1) - 0.5, fill=True, color=BLUE)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(xlabel="margin", ylabel="share in %")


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
    box = axes.get_position()
    axes.set_position((box.x0 + 0.06, box.y0, box.width - 0.04, box.height))  # room for names
    if result.failure_samples is None and not (result._sample or result._design_points):
        return note(axes, "this run kept no draws")
    if not any(result.importance.values()):
        return note(axes, "no input stands out" if result.importance else "no draws in the event")
    importance = whole_importance(result)
    ranked = sorted(importance.items(), key=lambda item: -item[1])
    names, shares = zip(*ranked[:INPUTS_SHOWN], strict=True)
    axes.barh(range(len(names)), 100 * np.array(shares), height=0.6, color=BLUE)
    numbers = [f"input {list(importance).index(name) + 1}" for name in names]
    label_rows(axes, list(names), longest=18, instead=numbers)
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
