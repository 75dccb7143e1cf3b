"""The figure of one run: first what it found, and then how well the method worked."""

import textwrap
from os import PathLike

from matplotlib.figure import Figure

from ebm_torch.report.answer_panels import answer_panels
from ebm_torch.report.axes import GREY, RED, Panel, legible, panel, save
from ebm_torch.report.method_panels import method_panels
from ebm_torch.results.display import headline, how_run, interval_text
from ebm_torch.results.result import Result
from ebm_torch.results.text import one_line

# In inches
_WIDTH, _HEADING, _LEFT, _BOTTOM, _RIGHT = 12.0, 1.2, 0.9, 0.6, 0.5
_GAPS = (0.9, 0.85)  # between columns, and between rows
_ANSWER_ROW, _METHOD_ROW, _METHOD_HEADING = 3.5, 2.7, 0.5
_COLUMNS = 3


def plot_run(result: Result, path: str | PathLike[str] | None = None) -> Figure:
    """Draw a run, and save the figure if there is a `path`, whose suffix sets the format.

    A dashed line is the threshold, and a band is a 95 % interval. The panels, as far as a run has
    what they need:

    - Exceedance curve: the probability at other thresholds. A steep one means a sensitive answer.
    - Inputs that drive the event: the largest shares of `importance`.
    - Where it fails: failures and design points, against the two inputs that matter most.
    - Maps of up to three fields: the importance by cell, and the mean in the event.
    - Margins met: `margin_shares`.
    - Predictions against observations: the two bars of each should overlap.

    Below those come the method's diagnostics:

    - Bias potential: V should fall toward the event. Its level means nothing.
    - Chains against p_ref: they should agree within the whiskers of two standard errors.
    - Stein test: their discrepancy and its p-value in each round, and the rounds that decide.
    - Emulator: new calls should lie on the diagonal, above all near the threshold.

    Names are drawn in any installed font that has their letters. If there is none, an input is
    labelled by its position, and other text by letter codes.

    Example:
        >>> from ebm_torch import estimate, problems
        >>> result = estimate(problems.four_branch(0), 2000, method="monte_carlo")
        >>> figure = plot_run(result, "run.png")
    """
    answers, checks = list(answer_panels(result)), list(method_panels(result))
    if len(answers) % _COLUMNS == 0:  # they fill whole rows if none is wide
        answers = [one._replace(columns=1) for one in answers]
    below = (_METHOD_ROW + _METHOD_HEADING) * bool(checks)
    rows = -(-sum(one.columns for one in answers) // _COLUMNS)
    height = _HEADING + rows * _ANSWER_ROW + below
    figure = Figure(figsize=(_WIDTH, height))
    _write_heading(figure, result, height)
    _lay_out(figure, answers, _COLUMNS, height - _HEADING, _ANSWER_ROW)
    if checks:
        place = _LEFT / _WIDTH, (_METHOD_ROW + 0.15) / height
        figure.text(*place, "Diagnostics of the method", fontsize=10, color=GREY)
        _lay_out(figure, checks, max(len(checks), _COLUMNS), _METHOD_ROW, _METHOD_ROW)
    if path is not None:
        save(figure, path)
    return figure


def alone(one: Panel) -> Figure:
    """A figure of one panel."""
    width = one.columns * _WIDTH / _COLUMNS
    figure = Figure(figsize=(width, _ANSWER_ROW + 0.1))
    box = _LEFT, _BOTTOM, width - _LEFT - _RIGHT / 2, _ANSWER_ROW - _GAPS[1]
    one.draw(panel(figure, box, one.title))
    return figure


def _lay_out(figure: Figure, panels: list[Panel], columns: int, top: float, step: float) -> None:
    width, place = (_WIDTH - _LEFT - _RIGHT + _GAPS[0]) / columns, 0
    for one in panels:
        row, column = divmod(place, columns)
        left, bottom = _LEFT + column * width, top - (row + 1) * step + _BOTTOM
        box = left, bottom, one.columns * width - _GAPS[0], step - _GAPS[1]
        one.draw(panel(figure, box, one.title))
        place += one.columns


def _write_heading(figure: Figure, result: Result, height: float) -> None:
    facts = f"{result.calls:,} model calls, {how_run(result)}"
    if result.interval is not None:
        facts = f"95 % interval {interval_text(result.interval)}, {facts}"
    warning = textwrap.shorten(one_line(" ".join(result.warnings)), 150, placeholder=" …")
    name = f"{result.problem_name[:50]}:  " if result.problem_name else ""
    lines = [(name + headline(result), 14, "black"), (facts, 10, GREY), (warning, 9, RED)]
    for row, (text, size, colour) in enumerate(lines):
        y = 1 - (0.38 + 0.25 * row) / height
        figure.text(_LEFT / _WIDTH, y, "", fontsize=size, color=colour).set(**legible(text))
