import dataclasses
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib import _pylab_helpers
from scipy import stats

import ebm_torch
from ebm_torch.report.figures import plot_run
from ebm_torch.results.trace import EmulatorCheck, Trace

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


def panels(figure):
    return {axes.get_title("left").split(" (")[0]: axes for axes in figure.axes}


def test_the_figure_shows_the_run(stored_result, tmp_path):
    settings, windows = matplotlib.rcParams.copy(), _pylab_helpers.Gcf.get_num_fig_managers()
    shown = panels(plot_run(stored_result, tmp_path / "run.png"))
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")
    assert dict.__eq__(matplotlib.rcParams, settings)
    assert _pylab_helpers.Gcf.get_num_fig_managers() == windows

    trace = stored_result.trace
    np.testing.assert_equal(shown["Bias potential"].lines[-1].get_ydata(), trace.potential)
    np.testing.assert_equal(shown["Stein test"].lines[0].get_ydata(), trace.history["ksd"])
    chains, reference = (bars.get_data() for bars in shown["Chains against p_ref"].patches)
    assert chains.values.sum() == pytest.approx(1)
    assert reference.values == pytest.approx(np.diff(stats.norm(3).cdf(chains.edges)), abs=0.005)
    t, probability = shown["Exceedance curve"].lines[1].get_data()
    assert np.interp(3, t, probability) == pytest.approx(stored_result.probability, rel=0.1)


@pytest.mark.parametrize("bend", [np.positive, np.exp, np.sinh])
def test_the_figure_shows_the_route_and_the_emulator(stored_result, tmp_path, bend):
    actual = bend(np.linspace(-9, 9, 30))
    check = EmulatorCheck("gp", np.append(1.1 * actual, 0), np.append(actual, np.inf))
    result = dataclasses.replace(stored_result, route="emulated", emulator_check=check, trace=None)
    figure = plot_run(result, tmp_path / "run.png")
    assert any("emulated route" in text.get_text() for text in figure.texts)
    np.testing.assert_equal(panels(figure)["Emulator"].lines[-1].get_data(), (actual, 1.1 * actual))


def test_the_figure_shows_the_data_the_margins_and_the_tests_level(stored_result, tmp_path):
    result = ebm_torch.Result.load(Path(__file__).parents[1] / "fixtures" / "result_v2.npz")
    trace = dataclasses.replace(stored_result.trace, ksd_level=0.2)
    figure = plot_run(dataclasses.replace(result, trace=trace), tmp_path / "run.png")
    shown = panels(figure)
    assert figure.texts[0].get_text().startswith("roof: ")
    assert list(shown[""].lines[-1].get_ydata()) == [0.2, 0.2]  # the axes of the p-value
    lines = shown["Predictions against observations"].lines
    assert [lines[0].get_ydata()[0], lines[-1].get_ydata()[0]] == [1, result.predictions.mean[0]]
    assert list(shown)[:2] == ["Exceedance curve", "Inputs that drive the event"]
    bars = shown["Margins met, given the event"].patches[0].get_data()
    assert bars.values == pytest.approx(100 * result.margin_shares)


def test_names_in_other_scripts_never_show_as_boxes(stored_result, tmp_path):
    # The first is in the usual font, the second in another that matplotlib ships, the last is rare.
    names = ["ветер", "の", "\U0001b170"]
    named = dataclasses.replace(
        stored_result, importance=dict.fromkeys(names, 1 / 3), problem_name=names[2], trace=None
    )
    figure = plot_run(named, tmp_path / "run.png")  # a missing glyph would warn
    labels = panels(figure)["Inputs that drive the event"].get_yticklabels()
    assert [label.get_text() for label in labels[:2]] == names[:2]
    assert labels[2].get_text() in ("input 3", names[2])


def test_names_are_not_read_as_mathematics(stored_result, tmp_path):
    name = r"$\nonsense_{$"  # mathtext would raise on this
    named = dataclasses.replace(stored_result, importance={name: 1.0}, warnings=[name], trace=None)
    shown = panels(plot_run(named, tmp_path / "run.svg"))
    assert shown["Inputs that drive the event"].get_yticklabels()[0].get_text() == name


@pytest.mark.parametrize(
    "function, threshold, event, scale",
    [
        (lambda x: 1e-12 * x, -2e-12, "<=", "linear"),
        (lambda x: 1e9 + x, 1e9 + 2, ">=", "linear"),
        (lambda x: (5 * x).exp(), 2e4, ">=", "log"),
        (lambda x: (5 * x).sinh(), 2e4, ">=", "function"),
        (lambda x: (300 * x).exp(), 1e200, ">=", "function"),
        (torch.tanh, 2, ">=", "linear"),
        (torch.zeros_like, 1, ">=", "linear"),
        (lambda x: (x > 2).double(), 1, ">=", "linear"),
        (lambda x: x, -5000, ">=", "linear"),
        (lambda x: x * np.inf, 0, ">=", "linear"),
    ],
)
def test_odd_quantities_can_be_drawn(function, threshold, event, scale, tmp_path):
    problem = ebm_torch.Problem([stats.norm()], lambda x: function(x[:, 0]), threshold, event)
    result = ebm_torch.estimate(problem, 2000, method="monte_carlo")
    shown = panels(plot_run(result, tmp_path / "run.png"))
    assert "Bias potential" not in shown
    assert shown["Exceedance curve"].get_xscale() == scale


@pytest.mark.parametrize("shape", [torch.exp, lambda z: 1000 - (2 * z).exp(), lambda z: z**5])
def test_a_skewed_quantity_is_spread_along_an_axis_with_its_name(shape):
    labels = {"label": "head", "units": {"head": "m"}}
    problem = ebm_torch.Problem([stats.norm()], shape, float(shape(torch.tensor(2.0))), **labels)
    axes = panels(plot_run(ebm_torch.estimate(problem, 4000, method="monte_carlo")))
    axes = axes["Exceedance curve"]
    quartiles = shape(torch.tensor([-0.67, 0.67])).numpy()
    first, third = (axes.transScale + axes.transLimits).transform(np.c_[quartiles, [1, 1]])[:, 0]
    assert abs(third - first) > 0.06  # on a straight axis it is below 0.04
    assert axes.get_xlabel().startswith("head (m)")


def test_a_run_that_never_trained_can_be_drawn(stored_result, tmp_path):
    empty = Trace({}, "trainer", *[np.empty(0)] * 4)
    result = dataclasses.replace(stored_result, trace=empty, _curve=None, failure_samples=None)
    figure = plot_run(result, tmp_path / "run.png")
    assert [len(axes.texts) for axes in figure.axes] == [1] * 5  # each says why it is empty
