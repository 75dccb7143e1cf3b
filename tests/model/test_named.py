"""Inputs as arguments, and outputs, margins and units by name."""

import copy
import pickle
from collections import namedtuple
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import ebm_torch
from ebm_torch import GaussianLikelihood, Likelihood, Problem, by_name, estimate
from ebm_torch.model.outputs import ModelOutputError

INPUTS = {"strength": stats.norm(20, 2), "z": stats.norm(np.zeros(3)), "load": stats.norm(8, 1)}
X = torch.tensor([[20.0, 1, 2, 3, 8], [18, 0, -1, 0, 11]], dtype=torch.float64)


def bar(load, z, strength):
    return {"margin": strength - load, "sag": -0.4 * load, "gauges": 2 * z}


def built_dict(load):  # its keys cannot be read off its source
    return dict.fromkeys(["sag"], load)


def two_ways(**options):
    simulator, names = by_name(bar), ["margin", "sag"]
    return Problem(INPUTS, names, [4, -4.6], "<=", simulator=simulator, system="any", **options)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("backend", ["torch", "numpy"])
def test_inputs_arrive_by_name_and_outputs_are_picked(backend, vectorized):
    data = GaussianLikelihood(["sag", "gauges"], [0, 0, 0, 0], 1.0)
    problem = two_ways(backend=backend, vectorized=vectorized, log_likelihood=data)
    for twin in (problem, copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
        quantity, _, residuals = twin.model(X)
        np.testing.assert_allclose(quantity, [[12, -3.2], [7, -4.4]])
        np.testing.assert_allclose(residuals, [[-3.2, 2, 4, 6], [-4.4, 0, -2, 0]])


def test_the_other_functions_take_outputs_as_arguments():
    data = Likelihood("gauges", lambda y: -y.sum(1))
    quantity = by_name(lambda sag, margin: margin + sag)
    quantity, log_likelihood, _ = Problem(
        INPUTS, quantity, 0, "<=", data, simulator=by_name(bar)
    ).model(X)
    np.testing.assert_allclose(torch.stack([quantity, log_likelihood]), [[8.8, 2.6], [-12, 2]])


def test_defaults_the_rest_and_named_tuples():
    def model(load, factor=2.0, **others):
        return namedtuple("Out", "total count")(factor * load + others["strength"], len(others))

    assert Problem(INPUTS, "total", 0, simulator=by_name(model)).model(X)[0].tolist() == [36, 40]
    assert by_name(bar)(1, 2, 3)["margin"] == 2


def test_a_module_keeps_its_precision_and_is_not_in_training():
    class Net(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.weight, self.drop = torch.nn.Parameter(torch.ones(3)), torch.nn.Dropout(0.9)

        def forward(self, z, load):
            return self.drop(z @ self.weight + load)

    assert Problem(INPUTS, by_name(Net()), 0).model(X)[0].tolist() == [14, 10]


@pytest.mark.parametrize(
    ("quantity", "options", "message"),
    [
        (by_name(lambda laod: 1 / 0), {}, "'laod', which is not an input; did you mean load"),
        (by_name(lambda z, Load=8: 1 / 0), {}, "'Load', which is not an input; did you mean load"),
        (by_name(lambda wind: 1 / 0), {}, "choose from strength, z, load"),
        ("sagg", {"simulator": by_name(bar)}, "not an output of the simulator; did you mean sag"),
        (by_name(lambda margn: 0), {"simulator": by_name(bar)}, "did you mean margin"),
        ("sag", {}, "give the model as simulator="),
        (["margin", "sag"], {"simulator": by_name(bar)}, 'system="any"'),
        (["margin", "sag"], {"simulator": by_name(bar), "system": [["sagg"]]}, "did you mean sag"),
        (lambda load, strength: 0, {}, "use ebm_torch.by_name"),
        (lambda x: x, {"units": {"lode": "kN", "loda": "kN"}}, "neither an input nor the quantity"),
        (lambda x: x, {"units": ["kN"]}, "units must be text by name"),
        (lambda x: x, {"label": 3}, "label must be text"),
    ],
)
def test_a_wrong_name_is_refused_before_any_call(quantity, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Problem(INPUTS, quantity, 0, **options)


@pytest.mark.parametrize(
    ("quantity", "simulator", "message"),
    [
        ("sagg", by_name(built_dict), "did you mean sag"),
        ("sag", lambda x: x, "simulator must return a dict"),
        (["sag", "gauges"], by_name(bar), "each name is one margin"),
        (by_name(bar), None, "To pick outputs by name"),
    ],
)
def test_what_only_a_call_shows_stops_the_run_under_any_policy(quantity, simulator, message):
    problem = Problem(INPUTS, quantity, 0, simulator=simulator, system="any")
    with pytest.raises(ModelOutputError, match=message):
        estimate(problem, 100, method="monte_carlo", on_failure="safe")


def test_gradients_pass_through_names():
    def with_adjoint(load, z):
        return load * z[:, 0], {"z": load[:, None] * np.eye(3)[0], "load": z[:, 0]}

    autograd = by_name(lambda z, load: {"work": load * z[:, 0]})
    for problem in (
        Problem(INPUTS, by_name(with_adjoint), 0, backend="numpy", gradient=True),
        Problem(INPUTS, "work", 0, simulator=autograd, gradient=True),
    ):
        jacobian = problem.model.differentiate(X, False)[1][:, 0]
        assert jacobian.tolist() == [[0, 8, 0, 0, 1], [0, 11, 0, 0, 0]]


def test_names_and_units_reach_the_result_and_its_file(tmp_path):
    problem = two_ways(units={"sag": "mm", "load": "kN", "gauges": "mm"})
    result = estimate(problem, 150, workers=2, run_dir=tmp_path)
    both = stats.multivariate_normal([12, -3.2], [[5, 0.4], [0.4, 0.16]]).cdf([4, -4.6])
    truth = stats.norm.sf(8 / 5**0.5) + stats.norm.sf(3.5) - both
    assert abs(np.log(result.probability / truth)) < 4 * result.cov < 0.3

    text = str(ebm_torch.Result.load(tmp_path / "result.npz"))
    assert text == str(result) and text.startswith("P(margin <= 4 or sag <= -4.6 mm) = ")
    assert "margins met        sag " in text
    alone = estimate(replace(problem, quantity="sag", threshold=-4.6, system=None), 2000)
    assert "load 11.5 kN" in str(alone)
    assert result.failure_samples["z"].shape == (len(result.failure_samples), 3)
    with pytest.raises(ebm_torch.RunFolderError, match="quantity outputs"):
        estimate(replace(problem, quantity=["sag", "margin"]), 150, run_dir=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("options", "event"),
    [
        ({"system": "all"}, "a >= 1 and b >= 1 m and c >= 1"),
        ({"system": 2}, "at least 2 of a >= 1, b >= 1 m, c >= 1"),
        ({"system": [["a", "c"], [1]]}, "(a >= 1 and c >= 1) or (b >= 1 m)"),
        ({"system": "any", "label": "b"}, "b >= 1 m"),
    ],
)
def test_the_event_is_spelled_out(options, event):
    options = {"label": ["a", "b", "c"], "units": {"b": "m"}} | options
    problem = Problem([stats.norm()] * 3, lambda x: x, 1, **options)
    assert str(estimate(problem, 100, method="monte_carlo")).startswith(f"P({event}) = ")


def test_a_problem_file_names_the_same_things(tmp_path):
    (tmp_path / "bar.py").write_text(
        "import ebm_torch\n"
        "def bar(load, strength):\n    return {'margin': strength - load, 'sag': load}\n"
        "wrapped = ebm_torch.by_name(bar)\n"
    )
    for simulator in ("{by_name: bar.py:bar}", "bar.py:wrapped"):
        text = (
            "inputs: {strength: 5, load: {distribution: normal, mean: 0, std: 1}}\n"
            f"simulator: {simulator}\nquantity: [sag, margin]\nthreshold: 1\nsystem: any\n"
            "likelihood: {forward: sag, observations: [1], noise: 2}\nunits: {sag: mm}\n"
        )
        (tmp_path / "bar.yaml").write_text(text)
        problem = pickle.loads(pickle.dumps(ebm_torch.config.load_problem(tmp_path / "bar.yaml")))
        quantity, _, residuals = problem.model(torch.tensor([[5.0, 2.0]]))
        assert (quantity.tolist(), residuals.tolist()) == ([[2, 3]], [[0.5]])
        (tmp_path / "bar.yaml").write_text(text.replace("[sag,", "[sagg,"))
        with pytest.raises(ebm_torch.config.ConfigError, match="did you mean sag"):
            ebm_torch.config.load_problem(tmp_path / "bar.yaml")
