"""A result as one HTML page for a client."""

import base64
import io
import math
from collections.abc import Iterable
from importlib import resources
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jinja2
import numpy as np
from matplotlib.figure import Figure

from ebm_torch.report.answer_panels import data_panels, driver_panels, exceedance_panel
from ebm_torch.report.axes import Panel
from ebm_torch.report.figures import alone
from ebm_torch.report.method_panels import method_panels
from ebm_torch.results import display
from ebm_torch.results.failures import FailureSamples, effective
from ebm_torch.results.names import columns_of
from ebm_torch.results.result import Result
from ebm_torch.results.storage import write_atomically
from ebm_torch.results.text import one_line

_ROWS, _POINTS = 12, 4  # inputs or margins in a table, and design points side by side
_LEAST_SHARE = 0.005
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@runtime_checkable
class HasDesign(Protocol):
    """What a page needs of a `Design`."""

    @property
    def result(self) -> Result: ...

    def plot(self) -> Figure: ...


class Image(NamedTuple):
    title: str
    source: str
    is_wide: bool


def write_html(
    result: Result | HasDesign, path: str | PathLike[str], *, before: Result | None = None
) -> None:
    """Write a report on a `Result` or a `Design`: one page that needs no other file, and prints.

    It has the question and its inputs, the answer, what the data changed, what drives the risk, the
    design points, any warnings and failed calls, and what repeats the run. The method's diagnostics
    come last. It makes no model call, and has no script.

    Args:
        before: The result of the same problem without its data, to set beside this one.

    Example:
        >>> from ebm_torch import estimate, problems
        >>> result = estimate(problems.four_branch(0), 2000, method="monte_carlo")
        >>> write_html(result, "report.html")
    """
    design, run = (result, result.result) if isinstance(result, HasDesign) else (None, result)
    if not isinstance(run, Result):
        raise TypeError(f"write_html takes a Result or a Design, got {type(run).__name__}")
    if before is not None:
        _check_before(before, run)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters |= {"chance": _chance, "odds": _odds, "number": _number, "line": one_line}
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    text = environment.from_string(template).render(
        result=run,
        asked=run.statement,
        before=before,
        design=design,
        cost_curve=design and [_image("The least cost for each target", design.plot(), True)],
        event=display.event_text(run).replace(" >= ", " ≥ ").replace(" <= ", " ≤ "),
        is_finite=math.isfinite,
        shares=_ranked(display.whole_importance(run)),
        margins=_margins(run),
        posterior=_posterior(run),
        posterior_size=run.posterior_samples and effective(run.posterior_samples.weights),
        points=(run._design_points or [])[:_POINTS],
        point_inputs=_point_inputs(run),
        curve=_images([exceedance_panel(run)] if run._curve else []),
        drivers=_images(driver_panels(run)),
        fit=_images(data_panels(run)),
        diagnostics=_images(method_panels(run)),
    )
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, lambda file: file.write(text.encode(errors="replace")))


def _check_before(before: object, after: Result) -> None:
    if not isinstance(before, Result):
        raise TypeError(f"before must be a Result, got {type(before).__name__}")
    if before.has_data or not after.has_data:
        raise ValueError("before must be a result without data, beside one with data")
    if (first := display.event_text(before)) != (second := display.event_text(after)):
        raise ValueError(f"before is for the event {first}, and the result for {second}")
    if before.statement.inputs != after.statement.inputs:
        raise ValueError("before is for other inputs than the result")


def _ranked(shares: dict[str, float]) -> list[tuple[str, float]]:
    ranked = sorted(shares.items(), key=lambda item: -item[1])[:_ROWS]
    return [(name, share) for name, share in ranked if share >= _LEAST_SHARE]


def _margins(result: Result) -> list[tuple[str, float]]:
    shares = [] if result.margin_shares is None else result.margin_shares.tolist()
    return _ranked({result.statement.margin(j): share for j, share in enumerate(shares)})


def _posterior(result: Result) -> dict[str, list[float]]:
    """Each input's spread after the data, in the form of `InputSummary.spread`."""
    if not (samples := result.posterior_samples):
        return {}
    names = [one.name for one in result.statement.inputs if not one.kind.startswith("constant")]
    return {name: _spread(samples, name) for name in names or samples.names[:_ROWS]}


def _spread(samples: FailureSamples, name: str) -> list[float]:
    columns = (
        [samples.names.index(name)] if name in samples.names else columns_of(samples.names, name)
    )
    x = samples.x[:, columns]
    order = x.argsort(0)
    below = samples.weights[order].cumsum(0)
    low, middle, high = (
        np.take_along_axis(x, order, 0)[(below < share).sum(0), range(x.shape[1])]
        for share in (0.05, 0.5, 0.95)
    )
    return [low.min(), np.median(middle), high.max()]


def _point_inputs(result: Result) -> list[str]:
    """The inputs that matter most, with a field as one."""
    shares = display.whole_importance(result)
    return sorted(shares, key=lambda name: -shares[name])[:_ROWS]


def _images(panels: Iterable[Panel]) -> list[Image]:
    return [_image(one.title, alone(one), one.columns > 1) for one in panels]


def _image(title: str, figure: Figure, is_wide: bool) -> Image:
    """In an img element, nothing within the drawing can run or restyle the page."""
    figure.savefig(drawing := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
    encoded = base64.b64encode(drawing.getvalue()).decode()
    return Image(title, f"data:image/svg+xml;base64,{encoded}", is_wide)


def _chance(value: float) -> str:
    if value == 0 or value >= 0.01:
        return f"{value:.3g}"
    digits, exponent = f"{value:.2e}".split("e")
    return f"{digits} × 10{str(int(exponent)).translate(_SUPERSCRIPTS)}"


def _odds(value: float) -> str:
    """For example, about 1 in 31,000. Empty where that would not help."""
    return f"about 1 in {float(f'{1 / value:.2g}'):,.0f}" if 1e-15 < value < 0.2 else ""


def _number(value: Any) -> str:
    """A number, or the range of a field's values."""
    if np.ndim(value):
        return f"{_number(value.min())} to {_number(value.max())}"
    text = f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return "−" + text[1:] if text.startswith("-") else text
