"""An axis for values that may be skewed by many orders of magnitude."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, NullLocator

from ebm_torch.report.axes import GREY, label_powers_of_ten, legible

LARGEST = 1e100  # matplotlib's own arithmetic overflows near the largest floats
_CROWDED = 0.3  # of the axis, by which a value may lie from where an even spread would put it
_TICKS, _WIDTHS = 5, 6


def drawable(values: np.ndarray) -> np.ndarray:
    return np.abs(values) < LARGEST


def set_axis(axis: Axis, values: np.ndarray, label: str, mark: float = np.inf) -> bool:
    """Scales and labels an axis to show `values`. Draws `mark` if it is near, and says if it is."""
    axes, name = axis.axes, "x" if axis is axis.axes.xaxis else "y"
    kind, options = _scale(values)
    getattr(axes, f"set_{name}scale")(kind, **options)
    scale = axis.get_transform()
    with np.errstate(invalid="ignore", divide="ignore"):
        low, high, place = scale.transform(np.array([values.min(), values.max(), mark]))
    span = (high - low) or max(abs(high), 1)
    in_view = bool(low - 2 * span <= place <= high + 2 * span) and abs(mark) < LARGEST
    if in_view:
        low, high = min(low, place), max(high, place)
        (axes.axvline if name == "x" else axes.axhline)(mark, color=GREY, ls="--", linewidth=1)
    ends = np.array([low - 0.04 * span, high + 0.04 * span])
    getattr(axes, f"set_{name}lim")(*scale.inverted().transform(ends))
    axis.label.set(**legible(label + ", uneven scale" * (kind == "function")))
    if kind == "log":
        label_powers_of_ten(axis)
    elif kind == "function":
        edges = scale.inverted().transform(np.linspace(low, high, 2 * _TICKS))
        axis.set_ticks([_roundest(*pair) for pair in edges.reshape(-1, 2)])
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.6g}".replace("-", "−")))
        axis.set_minor_locator(NullLocator())
    return in_view


def across(axes: Axes, count: int) -> np.ndarray:
    """Points evenly spaced on the page from one end of the x axis to the other."""
    scale = axes.xaxis.get_transform()
    start, end = scale.transform(np.array(axes.get_xlim()))
    return scale.inverted().transform(np.linspace(start, end, count))


def _scale(values: np.ndarray) -> tuple[str, dict]:
    """The plainest scale on which the values do not crowd, or else that with the least crowding."""
    values = np.unique(values)
    if len(values) < 2 * _TICKS or _crowding(values) < _CROWDED:
        return "linear", {}
    if values[0] > 1 / LARGEST and _crowding(np.log(values)) < _CROWDED:
        return "log", {}
    # Logarithmic on both sides of the place where they lie closest.
    gaps = values[2:] - values[:-2]
    centre, width = values[gaps.argmin() + 1], max(2 * gaps.min(), 1 / LARGEST)
    widths = width * 4.0 ** np.arange(_WIDTHS)
    width = min(widths, key=lambda one: _crowding(np.arcsinh((values - centre) / one)))
    functions = lambda x: np.arcsinh((x - centre) / width), lambda y: centre + width * np.sinh(y)
    return "function", {"functions": functions}


def _crowding(places: np.ndarray) -> float:
    even = np.linspace(0, 1, len(places))
    return float(np.abs((places - places[0]) / (places[-1] - places[0]) - even).max())


def _roundest(low: float, high: float) -> float:
    """The number between the two that has the fewest digits."""
    if low <= 0 <= high:
        return 0.0
    middle = low / 2 + high / 2
    candidates = (float(f"{middle:.{digits}e}") for digits in range(15))
    return next((one for one in candidates if low <= one <= high), middle)
