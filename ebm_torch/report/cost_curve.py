"""The figure of a design: what each target costs."""

from os import PathLike

from matplotlib.figure import Figure

from ebm_torch.report.axes import BLUE, RED, label_powers_of_ten, note, panel, save


def plot_cost_curve(
    curve: dict[float, float],
    target: float | list[float],
    cost: float,
    path: str | PathLike[str] | None = None,
) -> Figure:
    """`curve` has the least cost for each factor on the target."""
    figure = Figure(figsize=(6, 4.2))
    axes = panel(figure, (1.0, 0.7, 4.7, 3.0), "The least cost for each target")
    unit, label = (1.0, "factor on all targets") if isinstance(target, list) else (target, "target")
    if not curve:
        note(axes, "no target nearby is within reach")
    else:
        axes.plot([unit * factor for factor in curve], list(curve.values()), "o-", color=BLUE)
        chosen = "this design" if 1.0 in curve else "the safest design, which misses its target"
        axes.plot(unit, cost, "o", color=RED, markersize=9, label=chosen)
        axes.set(xscale="log", xlabel=label, ylabel="cost")
        label_powers_of_ten(axes.xaxis)
        axes.legend(frameon=False)
    if path is not None:
        save(figure, path)
    return figure
