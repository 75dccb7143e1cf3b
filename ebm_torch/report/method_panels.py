"""Panels that show how well the method worked."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ebm_torch.report.axes import BLUE, GREY, LEGEND, ORANGE, Panel, label_powers_of_ten, note
from ebm_torch.report.quantity_axis import across, drawable, set_axis
from ebm_torch.results.display import quantity_label
from ebm_torch.results.result import Result
from ebm_torch.results.trace import EmulatorCheck, Trace

_LEAST_P = 1e-3  # the bootstrap resolves no smaller p-value


def method_panels(result: Result) -> Iterator[Panel]:
    on_axis: dict[str, Any] = {"label": quantity_label(result), "threshold": result.threshold}
    if (trace := result.trace) is not None:
        yield Panel("Bias potential", partial(_draw_potential, trace=trace, **on_axis))
        yield Panel("Chains against p_ref", partial(_draw_chains, trace=trace, **on_axis))
        yield Panel(f"Stein test (stopped by: {trace.stopped_by})", partial(_draw_ksd, trace=trace))
    if (check := result.emulator_check) is not None:
        yield Panel(
            f"Emulator ({check.kind}) on new calls", partial(_draw_emulator, check=check, **on_axis)
        )


def _draw_potential(axes: Axes, trace: Trace, label: str, threshold: float) -> None:
    shown = drawable(trace.grid) & drawable(trace.potential)
    if not shown.any():
        return note(axes, "no potential was trained")
    set_axis(axes.xaxis, trace.grid[shown], label, threshold)
    axes.plot(trace.grid[shown], trace.potential[shown], color=BLUE)
    axes.set_ylabel("V")


def _draw_chains(axes: Axes, trace: Trace, label: str, threshold: float) -> None:
    shown = drawable(trace.grid) & np.isfinite(trace.reference_density)
    grid, density = trace.grid[shown], trace.reference_density[shown]
    states = trace.states[drawable(trace.states)]
    if len(grid) < 2 or len(states) == 0:
        return note(axes, "no chain states")
    mass = np.append(0, np.cumsum(np.diff(grid) * (density[1:] + density[:-1]) / 2))
    bulk = np.interp(np.linspace(0.002, 0.998, 50) * mass[-1], mass, grid)
    set_axis(axes.xaxis, np.append(bulk, states), label, threshold)

    # Shares of bins that are equal on the page compare fairly on any scale of the axis.
    edges = across(axes, int(np.clip(2 * np.cbrt(len(states)), 8, 30)) + 1)  # Rice's rule
    shares = np.histogram(states, edges)[0] / len(trace.states)
    expected = np.diff(np.interp(edges, grid, mass))
    axes.stairs(shares, edges, fill=True, color=BLUE, alpha=0.45, label="chains")
    axes.stairs(expected, edges, color=ORANGE, linewidth=1.8, label="p_ref ± noise")
    axes.vlines(edges[1:-1], 0, np.minimum(shares[1:], shares[:-1]), color="white", linewidth=1)
    noise = 2 * np.sqrt((expected * (1 - expected)).clip(min=0) / len(trace.states))
    middles = across(axes, 2 * len(edges) - 1)[1::2]
    axes.vlines(middles, expected - noise, expected + noise, color=ORANGE, linewidth=0.8)
    top = 1.25 * max(shares.max(), (expected + noise).max(), 0.01)
    axes.set(ylabel=f"share of {len(trace.states):,} states", ylim=(0, top))
    axes.legend(loc="upper center", ncols=2, framealpha=1, **LEGEND)


def _draw_ksd(axes: Axes, trace: Trace) -> None:
    calls, ksd, p_value, testable = (
        np.asarray(trace.history.get(key, []), dtype=float)
        for key in ("calls", "ksd", "p_value", "testable")
    )
    if not np.isfinite(ksd).any():
        return note(axes, "the test was not run")
    box, marker = axes.get_position(), "." if len(calls) < 60 else ""
    axes.set_position((box.x0, box.y0, 0.8 * box.width, box.height))  # room for the second axis
    axes.plot(calls, ksd, color=BLUE, marker=marker)
    axes.locator_params(axis="x", nbins=3)
    axes.set_xlabel("model calls")
    axes.set_ylabel("KSD", color=BLUE)
    if np.nanmin(ksd) > 0 and ksd[np.isfinite(ksd)].max() > 30 * np.nanmin(ksd):
        axes.set_yscale("log")
        label_powers_of_ten(axes.yaxis)
    axes.margins(y=0.25)  # room for the legend
    right, p_value = axes.twinx(), p_value.clip(min=_LEAST_P)
    right.plot(calls, p_value, color=ORANGE, marker=marker, linewidth=1)
    if (counted := np.flatnonzero(testable == 1)).size and marker:
        right.plot(calls[counted], p_value[counted], "o", color=ORANGE, label="decides")
    if trace.ksd_level is not None:
        right.axhline(trace.ksd_level, color=ORANGE, linestyle=":", linewidth=1.2, label="level")
        right.legend(loc="upper center", ncols=2, **LEGEND)
    right.set(yscale="log", ylim=(_LEAST_P / 2, 8))
    right.set_yticks([_LEAST_P, 0.01, 0.1, 1], [f"≤{_LEAST_P}", "0.01", "0.1", "1"])
    right.minorticks_off()
    right.set_ylabel("p-value", color=ORANGE, labelpad=-12)
    right.spines["top"].set_visible(False)
    right.tick_params(labelsize=9)


def _draw_emulator(axes: Axes, check: EmulatorCheck, label: str, threshold: float) -> None:
    shown = drawable(check.actual) & drawable(check.predicted)
    if not shown.any():
        return note(axes, "no calls to compare with")
    actual, predicted = check.actual[shown], check.predicted[shown]
    set_axis(axes.xaxis, np.append(actual, predicted), label, threshold)
    set_axis(axes.yaxis, np.append(actual, predicted), "emulated", threshold)
    axes.plot(axes.get_xlim(), axes.get_xlim(), color=ORANGE, linewidth=1)
    axes.plot(actual, predicted, ".", color=BLUE, markersize=4, alpha=0.6)
    text = f"RMS error {check.error:.3g}"
    axes.text(0.04, 0.93, text, fontsize=9, color=GREY, transform=axes.transAxes)
