import re
from pathlib import Path

import pytest

PROGRAM = """\
inputs:
  wind: {distribution: normal, mean: 2, std: 1}
  snow: {distribution: normal, mean: 5, std: 1}
simulator:
  command: [cat, deck.txt]
  templates: [deck.txt]
  pattern: ['wind (\\S+)', 'snow (\\S+)']
quantity: 1
threshold: 9
"""


@pytest.mark.parametrize("padding", [0, 100])
def test_it_shows_the_files_the_outputs_and_the_time(command, padding):
    Path("deck.txt").write_text("title\n" + "*\n" * padding + "wind {wind:.2f}\nsnow {snow:.2f}\n")
    Path("my roof.yaml").write_text(PROGRAM)
    outcome = command("check", "my roof.yaml", "budget=7200", "workers=2")
    assert (outcome.code, outcome.err) == (0, "")
    assert "  wind 2.00\n  snow 5.00\n" in outcome.out
    assert ("title" in outcome.out) == (padding == 0)
    assert re.search(r"wind=2, snow=5\n +outputs +2, 5\n +quantity +5\n", outcome.out)
    far = [float(value) for value in re.findall(r"quantity +(\S+)", outcome.out)[1:]]
    assert len(far) == 4 and all(2.5 < abs(value - 5) < 4 for value in far)
    seconds, hours = re.search(r"(\S+) seconds a call.* (\S+) hours", outcome.out).groups()
    assert float(hours) == pytest.approx(float(seconds), rel=0.02)  # 3,600 calls for each worker
    assert {path.name for path in Path().iterdir()} == {"deck.txt", "my roof.yaml"}


def test_a_failure_far_out_is_shown_and_the_rest_are_tried(command, roof):
    overrides = "problem.quantity=model.py:nan_above_3", "problem.inputs.wind.mean=1"
    outcome = command("check", str(roof), *overrides)
    assert outcome.code == 1 and "2 of 4 far points" in outcome.err
    assert outcome.out.count("failed:") == 2 and "seconds a call" in outcome.out


def test_a_failure_at_the_median_ends_it(command, roof):
    outcome = command("check", str(roof), "problem.quantity=math.sqrt")
    assert outcome.code == 1 and "set-up" in outcome.err
    assert "All inputs high" not in outcome.out


def test_a_model_that_ignores_its_inputs_is_pointed_out(command, roof):
    roof.write_text(roof.read_text().replace("model.py:total", "{command: [echo, 1]}"))
    assert "do the inputs reach the model?" in command("check", str(roof)).out


def test_a_built_in_problem_with_data(command):
    outcome = command("check", "problem=pumping")
    assert outcome.code == 0 and outcome.out.count("log-likelihood") == 5


@pytest.mark.parametrize(
    ("density", "complaint"),
    [("-y.abs().sum(1)", ""), ("y[:1, 0]", "expected (5,)"), ("y[:, 0] - y.mean()", "each alone")],
)
def test_it_shows_predictions_and_tries_the_density_on_a_batch(command, density, complaint):
    Path("deck.txt").write_text("wind {wind:.2f}\nsnow {snow:.2f}\n")
    Path("data.py").write_text(f"def density(y):\n    return {density}\n")
    Path("roof.yaml").write_text(PROGRAM + "likelihood: {log_density: data.py:density}")
    outcome = command("check", "roof.yaml")
    assert re.search(r"predictions +2, 5\n", outcome.out)
    assert outcome.code == bool(complaint) and complaint in outcome.err


@pytest.mark.parametrize(
    ("returned", "code", "message"),
    [
        ("x.sum(1), 0 * x + 1", 0, "No difference quotient contradicts them"),
        ("x.sum(1), 0 * x - 1", 1, "The gradient of quantity has the wrong sign"),
        ("x.sum(1)", 1, "quantity gives no gradient"),
    ],
)
def test_it_compares_gradients_with_quotients(command, roof, returned, code, message):
    roof.with_name("paired.py").write_text(f"def total(x):\n    return {returned}\n")
    text = roof.read_text().replace("model.py", "paired.py")
    roof.write_text(f"{text}backend: numpy\ngradient: true\n")
    outcome = command("check", str(roof))
    assert outcome.code == code and message in outcome.out + outcome.err
