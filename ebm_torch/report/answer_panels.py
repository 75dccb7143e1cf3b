"""Panels that show what a run found."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtr, ndtri

from ebm_torch.report.axes import (
    BLUE,
    GREY,
    LEGEND,
    RED,
    Panel,
    label_powers_of_ten,
    label_rows,
    legible,
    note,
)
from ebm_torch.report.maps import field_panels
from ebm_torch.report.quantity_axis import across, drawable, set_axis
from ebm_torch.results.answers.predictions import Predictions
from ebm_torch.results.display import input_label, quantity_label, whole_importance
from ebm_torch.results.failures import resample
from ebm_torch.results.result import Result

INPUTS_SHOWN = 8
DECADES_BEYOND = 4  # how far below the estimate the exceedance curve is followed
_POINTS_SHOWN = 400
_LEAST_SHARE = 0.02  # of the importance, for an input to be an axis


def answer_panels(result: Result) -> Iterator[Panel]:
    yield exceedance_panel(result)
    yield Panel("Inputs that drive the event", partial(_draw_importance, result=result))
    yield from driver_panels(result)
    if (shares := result.margin_shares) is not None:
        draw = partial(_draw_margins, result=result, shares=shares)
        yield Panel("Margins met, given the event", draw)
    yield from data_panels(result)


def exceedance_panel(result: Result) -> Panel:
    return Panel("Exceedance curve", partial(_draw_exceedance, result=result), columns=2)


def driver_panels(result: Result) -> Iterator[Panel]:
    """Failures against the two inputs that matter most, and the maps of any field."""
    shares, samples = whole_importance(result), result.failure_samples
    names = [name for name in shares if samples and name in samples.names]
    names = [
        name for name in sorted(names, key=lambda n: -shares[n]) if shares[name] > _LEAST_SHARE
    ]
    if len(names) > 1:
        yield Panel("Where it fails", partial(_draw_failures, result=result, names=names[:2]))
    yield from field_panels(result)


def data_panels(result: Result) -> Iterator[Panel]:
    if (fit := result.predictions) is not None:
        yield Panel("Predictions against observations", partial(_draw_predictions, fit=fit))


def _draw_exceedance(axes: Axes, result: Result) -> None:
    curve = result._curve
    if curve is None or not drawable(curve.score).any():
        return note(axes, "no finite values of the quantity")
    floor = max(curve.probability[len(curve.score) - 1], result.probability / 10**DECADES_BEYOND)
    floor = max(floor, 1e-250)
    scores = curve.quantile(ndtr(-np.linspace(-3, -ndtri(min(floor, 1e-3)), 60)).clip(min=floor))
    scores = scores[drawable(scores)]
    if len(scores) == 0:
        scores = curve.score[drawable(curve.score)]
    label = quantity_label(result)
    if not (in_view := set_axis(axes.xaxis, result._sign * scores, label, result.threshold)):
        far = f"{label}; the threshold, {result.threshold:g}, is out of view"
        axes.xaxis.label.set(**legible(far))

    t = across(axes, 500)
    probability, low, high = result.exceedance(t)
    bottom = min(floor, 0.1) / 3
    axes.set_yscale("log")
    side = "more" if result.event == ">=" else "less"
    axes.set(ylim=(bottom, 2), ylabel=f"probability of this or {side}")
    label_powers_of_ten(axes.yaxis)
    axes.plot(t, probability.clip(min=bottom / 10), color=BLUE, label="estimate")
    if np.isfinite(high).any():
        low = low.clip(min=bottom / 10)
        axes.fill_between(t, low, high, color=BLUE, alpha=0.25, linewidth=0, label="95 % interval")
    if in_view and result.probability > 0:
        axes.plot(result.threshold, result.probability, "o", color=RED, label="at the threshold")
    axes.legend(
        frameon=False, fontsize=9, loc="lower left" if result.event == ">=" else "lower right"
    )


def _draw_importance(axes: Axes, result: Result) -> None:
    _make_room_for_names(axes)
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


def _draw_failures(axes: Axes, result: Result, names: list[str]) -> None:
    samples = result.failure_samples
    assert samples is not None
    rows = resample(np.log(samples.weights.clip(min=1e-300)), _POINTS_SHOWN)
    x, y = (samples[name][np.unique(rows)].clip(-1e99, 1e99) for name in names)
    axes.plot(
        x, y, ".", color=BLUE, markersize=4 if len(x) > 50 else 8, alpha=0.5, label="failures"
    )
    if points := [point.x for point in result._design_points or [] if point.located]:
        places = ([point[name] for point in points] for name in names)
        axes.plot(*places, "o", color=RED, markersize=5, label="design point")
    axes.margins(y=0.2)
    axes.xaxis.label.set(**legible(input_label(result, names[0])))
    axes.yaxis.label.set(**legible(input_label(result, names[1])))
    axes.legend(loc="upper center", ncols=2, **LEGEND)


def _draw_margins(axes: Axes, result: Result, shares: np.ndarray) -> None:
    if len(shares) <= INPUTS_SHOWN and len(result.statement.names) > 1:
        _make_room_for_names(axes)
        axes.barh(range(len(shares)), 100 * shares, height=0.6, color=BLUE)
        label_rows(axes, result.statement.names, longest=18)
        axes.set(ylim=(max(len(shares), 4) - 0.5, -0.5), xlabel="share in %")
        return
    axes.stairs(100 * shares, np.arange(len(shares) + 1) - 0.5, fill=True, color=BLUE)
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.set(xlabel="margin, counted from 0", ylabel="share in %")


def _draw_predictions(axes: Axes, fit: Predictions) -> None:
    shown = drawable(fit.low) & drawable(fit.high) & drawable(fit.mean)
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


def _make_room_for_names(axes: Axes) -> None:
    box = axes.get_position()
    axes.set_position((box.x0 + box.width / 4, box.y0, box.width * 5 / 6, box.height))
