"""Where in a field the event comes about."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ebm_torch.report.axes import BLUE, Panel
from ebm_torch.results.names import columns_of
from ebm_torch.results.result import Result

FIELDS_SHOWN = 3
NAME_LENGTH = 14


def field_panels(result: Result) -> Iterator[Panel]:
    """Each field's importance by cell, and its mean in the event."""
    if not (samples := result.failure_samples):
        return
    for name, field in list(result.fields.items())[:FIELDS_SHOWN]:
        draw, label = partial(_draw_map, points=field.points), name[:NAME_LENGTH]
        cells = columns_of(samples.names, name)
        shares = np.array([result.importance.get(samples.names[i], 0.0) for i in cells])
        yield Panel(f"{label}: importance by cell, in %", partial(draw, values=100 * shares))
        mean = samples.weights @ samples.x[:, cells]
        unit = result.statement.unit(name)[:NAME_LENGTH]
        title = f"{label}: mean in the event" + f", in {unit}" * bool(unit)
        yield Panel(title, partial(draw, values=mean))


def _draw_map(axes: Axes, points: np.ndarray, values: np.ndarray) -> None:
    """A curve or a map. With more axes, a place shows the mean of the cells above it."""
    varying = points[:, np.ptp(points, axis=0) > 0]
    flat = (varying if varying.size else points)[:, :2]
    places, cell = np.unique(flat, return_inverse=True, axis=0)
    values = np.bincount(cell.ravel(), values) / np.bincount(cell.ravel())
    if places.shape[1] == 1:
        axes.plot(places[:, 0], values, color=BLUE, marker="." if len(values) < 30 else "")
        axes.set_xlabel("place, or number of the cell")
        return
    x, y = (np.unique(axis) for axis in places.T)
    if len(x) * len(y) == len(places):
        shown: Any = axes.pcolormesh(x, y, values.reshape(len(x), len(y)).T, rasterized=True)
    else:
        size = min(25_000 / len(places), 60)
        shown = axes.scatter(places[:, 0], places[:, 1], size, values, linewidths=0)
    box = axes.get_position()
    axes.set_position((box.x0, box.y0, 0.85 * box.width, box.height))  # room for the scale
    if 1 / 4 < np.ptp(x) / np.ptp(y) < 4:
        axes.set_aspect("equal", anchor="NW")
    axes.set_xlabel("the mean over the other axes" if varying.shape[1] > 2 else "")
    scale = axes.figure.colorbar(shown, cax=axes.inset_axes((1.04, 0, 0.04, 1)))
    scale.ax.tick_params(labelsize=9)
