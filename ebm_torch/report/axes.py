"""Figures and axes that draw quickly, leave matplotlib's global state alone and keep text plain.

Nothing here goes through mathtext: it would misread users' names, and its start-up is slow.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from itertools import zip_longest
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from ebm_torch.results.text import one_line

BLUE, ORANGE, RED, GREY = "#1f6fb2", "#e08214", "#c0392b", "#555555"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
LEGEND: dict[str, Any] = {
    "fontsize": 9,
    "edgecolor": "none",
    "handlelength": 1.2,
    "columnspacing": 1,
}


class Panel(NamedTuple):
    """A title, what draws under it, and a width."""

    title: str
    draw: Callable[[Axes], None]
    columns: int = 1


def panel(figure: Figure, box: tuple[float, float, float, float], title: str) -> Axes:
    """Add axes at (left, bottom, width, height) in inches; automatic layout would draw twice."""
    width, height = figure.get_size_inches()
    axes = figure.add_axes((box[0] / width, box[1] / height, box[2] / width, box[3] / height))
    axes.set_title("", loc="left", fontsize=11, y=1.0).set(**legible(title))
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=5)
    axes.tick_params(labelsize=9)
    return axes


def note(axes: Axes, text: str) -> None:
    """Say why a panel is empty."""
    axes.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def label_powers_of_ten(axis: Axis) -> None:
    """Label a logarithmic axis, whose limits are already set."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: _power_of_ten(value)))
    axis.set_minor_locator(NullLocator())
    low, high = axis.get_view_interval()
    if low > 0 and high < 30 * low:  # too few powers of ten in view
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.4g}"))
    else:
        axis.get_major_locator().set_params(numticks=8)  # type: ignore[call-arg]


def legible(text: str, instead: str | None = None) -> dict[str, Any]:
    """Properties of a matplotlib Text that show `text` with whichever installed fonts it needs.

    If no font has some letter, it shows `instead`, or else that letter's code, as in \\u98ce.
    """
    fonts = {letter: _font_with(letter) for letter in one_line(text)}
    if not all(fonts.values()) and instead is not None:
        return legible(instead)
    shown = "".join(c if fonts[c] else ascii(c)[1:-1] for c in one_line(text))
    families = dict.fromkeys([_font_with("a"), *filter(None, fonts.values())])
    return {"text": shown, "fontfamily": list(families), **PLAIN}


@cache
def _font_with(letter: str) -> str | None:
    usual = findfont(FontProperties())
    others = (
        font.fname for font in fontManager.ttflist if font.style == "normal" and font.weight == 400
    )
    for path in (usual, *others):
        with suppress(OSError, RuntimeError):  # a font that was removed, or is damaged
            font = get_font(path)
            if font.get_char_index(ord(letter)) and not font.family_name.startswith("Last Resort"):
                return font.family_name
    return None


def label_rows(axes: Axes, names: list[str], longest: int, instead: Sequence[str] = ()) -> None:
    """Name the rows 0, 1, ... from the top down, shortening long names in the middle."""
    half = longest // 2
    names = [name if len(name) <= longest else f"{name[:half]}…{name[-half:]}" for name in names]
    labels = [legible(*pair) for pair in zip_longest(names, instead)]
    axes.set_yticks(range(len(names)), [label["text"] for label in labels], **PLAIN)
    for text, label in zip(axes.get_yticklabels(), labels, strict=True):
        text.set(**label)
    axes.set_ylim(len(names) - 0.5, -0.5)


def save(figure: Figure, path: str | PathLike[str]) -> None:
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)


def _power_of_ten(value: float) -> str:
    if value == 0:
        return "0"
    exponent = round(np.log10(abs(value)))
    size = "1" if exponent == 0 else "10" + str(exponent).translate(_SUPERSCRIPTS)
    return size if value > 0 else f"−{size}"
