import math
import pickle
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Problem
from ebm_torch.config import ConfigError, load_problem
from ebm_torch.evaluation.evaluator import Evaluator

MODEL = """\
import numpy as np
from scipy import stats
from helper import GAIN

COVARIANCE = [[4, 1], [1, 1]]

def first(x):
    return GAIN * x[:, 0]

def period(x):
    return stats.norm(4 + x, 0.5)

def misfit(y):
    return -np.abs(y - [1.5, 2]).sum(1)

def both(x):
    return np.stack([x[:, 0] + x[:, 1], x[:, 0], x[:, 1]], axis=1)
"""
INPUTS = """\
inputs:
  a: {distribution: normal, mean: 0, std: 1}
  b: {distribution: normal, mean: 0, std: 1}
"""
BASIC = INPUTS + "quantity: model.py:first\nthreshold: 3\nbackend: numpy\n"
CONDITIONAL = "{distribution: conditional, function: model.py:period}"
SERVER = """\
import sys, aiohttp.web, functools, umbridge

class Scaled(umbridge.Model):
    def get_input_sizes(self, config): return [2]
    def get_output_sizes(self, config): return [1]
    def supports_evaluate(self): return True
    def __call__(self, x, config): return [[config["gain"] * sum(x[0])]]

aiohttp.web.run_app = functools.partial(aiohttp.web.run_app, host="127.0.0.1")
umbridge.serve_models([Scaled("scaled")], int(sys.argv[1]))
"""


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "my model"
    folder.mkdir()
    (folder / "model.py").write_text(MODEL)
    (folder / "helper.py").write_text("GAIN = 2")
    return folder


@pytest.fixture
def load(folder):
    def write_and_load(text, encoding="utf-8"):
        (folder / "problem.yaml").write_bytes(text.encode(encoding))
        return load_problem(folder / "problem.yaml")

    return write_and_load


def at(problem, *u):
    """The quantity and the log-likelihood at one point of standard normal space."""
    with Evaluator(problem, 100) as evaluator:
        found = evaluator(torch.tensor([u], dtype=torch.float64))
    return problem.sign * found.score.item(), found.log_likelihood.item()


def with_input(entry):
    return f"inputs:\n  x: {entry}\nquantity: model.py:first\nthreshold: 3\n"


def test_each_folder_has_its_own_helpers(load, folder, tmp_path):
    assert at(load(BASIC), 1.5, 0)[0] == 3
    other = tmp_path / "other"
    other.mkdir()
    for name, text in {"model.py": MODEL, "helper.py": "GAIN = 10", "p.yml": BASIC}.items():
        (other / name).write_text(text)
    assert at(pickle.loads(pickle.dumps(load_problem(other / "p.yml"))), 1.5, 0)[0] == 15


@pytest.mark.parametrize(
    "entry, law",
    [
        ("{distribution: Normal, mean: 1e-3, cov: 2}", stats.norm(1e-3, 2e-3)),
        (
            "{distribution: lognormal, mean: 2, std: 2}",
            stats.lognorm(math.log(2) ** 0.5, 0, 2**0.5),
        ),
        ("{distribution: gamma, mean: 6, cov: 0.5}", stats.gamma(4, scale=1.5)),
        ("{distribution: gamma, a: 4, scale: 1.5}", stats.gamma(4, scale=1.5)),
        ("{distribution: uniform, low: 010, high: 12}", stats.uniform(10, 2)),
        ("{distribution: normal, mean: '5', std: '1.5e3'}", stats.norm(5, 1500)),
        ("{distribution: poisson, mu: 3}", stats.poisson(3)),
        ("{distribution: expon, size: 3}", stats.expon()),
        ("{_target_: torch.distributions.Laplace, loc: 1.0, scale: 2.0}", stats.laplace(1, 2)),
    ],
)
def test_the_ways_to_state_a_distribution(load, entry, law):
    problem = load(with_input(entry))
    assert problem.dim == (3 if "size" in entry else 1)
    u = torch.tensor([-1.0, 2.0], dtype=torch.float64)
    x = problem.to_physical(u[:, None].expand(2, problem.dim))
    assert x[:, -1].numpy() == pytest.approx(law.ppf(stats.norm.cdf(u)))


@pytest.mark.parametrize(
    "entry, law",
    [
        (
            "multivariate_t, loc: 1, shape: [[4, 1], [1, 1]], df: 3",
            stats.multivariate_t([1, 1], [[4, 1], [1, 1]], 3),
        ),
        ("dirichlet, alpha: [2, 3, 5]", stats.dirichlet([2, 3, 5])),
        ("gaussian_kde, values: [1, 2, 4.5]", stats.gaussian_kde([1, 2, 4.5])),
        (
            "gaussian_kde, values: {file: gusts.csv, column: speed}, bw_method: 0.3",
            stats.gaussian_kde([1, 2, 4.5], 0.3),
        ),
    ],
)
def test_joint_and_empirical_inputs_are_those_of_python(load, folder, entry, law, normal):
    (folder / "gusts.csv").write_text("day,speed\n7,1\n8,2\n9,4.5\n")
    problem = load(with_input(f"{{distribution: {entry}}}"))
    twin, u = Problem({"x": law}, sum, 3), normal(5, problem.dim)
    assert torch.equal(problem.to_physical(u), twin.to_physical(u))


def test_a_conditional_input_comes_from_the_users_file(load):
    problem = load(with_input(f"{{distribution: normal, mean: 2, std: 1}}\n  y: {CONDITIONAL}"))
    u = torch.tensor([[1.0, 2.0]], dtype=torch.float64)
    assert pickle.loads(pickle.dumps(problem)).to_physical(u).tolist() == [[3, 8]]


def covariance_of(problem):
    rows = problem.to_physical(torch.eye(2, dtype=torch.float64)).numpy()
    return rows.T @ rows


@pytest.mark.parametrize("source", ["[[4, 1], [1, 1]]", "model.py:COVARIANCE", "c.npy", "c.csv"])
def test_the_ways_to_give_a_matrix(load, folder, source):
    np.save(folder / "c.npy", [[4, 1], [1, 1]])
    (folder / "c.csv").write_text("4.0,1.0\n1.0,1.0\n")
    entry = f"{{distribution: multivariate_normal, mean: 0, covariance: {source}}}"
    np.testing.assert_allclose(covariance_of(load(with_input(entry))), [[4, 1], [1, 1]])


@pytest.mark.parametrize("correlation", ["[[b, a, 0.3]]", "[[1, 0.3], [0.3, 1]]"])
def test_correlation(load, correlation):
    problem = load(f"{BASIC}correlation: {correlation}")
    np.testing.assert_allclose(covariance_of(problem), [[1, 0.3], [0.3, 1]])


def test_names_and_constants_are_kept_as_typed(load):
    problem = load(BASIC.replace("  a:", "  no: 7\n  1.10:").replace("  b:", "  Höhe $h$:"))
    assert problem.names == ("no", "1.10", "Höhe $h$")
    assert at(problem, 0, 0)[0] == 14


@pytest.mark.parametrize("observations", ["[1.5, 2]", "{file: the data.csv, column: sag}"])
def test_one_simulator_serves_the_quantity_and_the_data(load, folder, observations):
    (folder / "the data.csv").write_text("Gauge;Sag\nA;1,5\nB;2\n", encoding="utf-16")
    problem = load(
        f"{INPUTS}backend: numpy\nsimulator: model.py:both\nquantity: 0\nthreshold: 3\n"
        f"likelihood: {{forward: [1, 2], observations: {observations}, noise: 0.5}}"
    )
    assert at(problem, 1, 3) == pytest.approx((4, stats.norm([1, 3], 0.5).logpdf([1.5, 2]).sum()))


def test_a_likelihood_takes_any_density(load):
    start = f"{INPUTS}backend: numpy\nsimulator: model.py:both\nquantity: 0\nthreshold: 3\n"
    problem = load(start + "likelihood: {forward: [1, 2], log_density: model.py:misfit}")
    assert problem.has_predictions and at(problem, 1, 3) == pytest.approx((4, -1.5))
    for keys, cause in (("model.py:misfit, noise: 1", "not both"), ("0", "file.py:name")):
        with pytest.raises(ConfigError, match=f"problem.likelihood.log_density: .*{cause}"):
            load(f"{start}likelihood: {{log_density: {keys}}}")
    with pytest.raises(ConfigError, match="observations and noise, or log_density"):
        load(start + "likelihood: {forward: [1, 2]}")


def test_a_command_gets_its_arguments_as_typed(load, folder):
    (folder / "my solver.py").write_text(
        "import sys\nassert sys.argv[1:3] == ['1.10', 'true']\n"
        "print(float(sys.argv[3]) - float(sys.argv[4]))"
    )
    words = f"['{sys.executable}', my solver.py, 1.10, true, {{b}}, '{{a}}']"
    problem = load(f"{INPUTS}threshold: 0\nevent: <=\nquantity:\n  command: {words}\n  timeout: 60")
    assert at(problem, 1, 3)[0] == 2


@pytest.mark.parametrize("opening, closing", [("<<", ">>"), ("${", "}")])
def test_a_commands_delimiters_and_patterns(load, opening, closing):
    problem = load(
        f"{INPUTS}threshold: 0\nquantity:\n  delimiters: ['{opening}', '{closing}']\n"
        f"  command: [echo, 'a is {opening}a{closing} b is {opening}b{closing} of 7']\n"
        r"  pattern: 'b is (\S+)'"
    )
    assert at(problem, 1, 3)[0] == 3


def test_a_servers_time_limit(load):
    pytest.importorskip("umbridge")
    text = f"{INPUTS}threshold: 0\nquantity: {{umbridge: 'http://127.0.0.1:1', timeout: 90}}"
    assert load(text).quantity.timeout == 90  # it is never called
    with pytest.raises(ConfigError, match=r"^problem\.quantity\.timeout: "):
        load(text.replace("90", "-1"))


@pytest.mark.parametrize(
    "system, thresholds, excess",
    [
        ("any", "[3, 2, 1]", 2),
        ("all", "{file: limits.csv}", -1),
        ("2", "3", 0),
        ("[[0, 1], [0, 2]]", "[3, 2, 1]", 1),
    ],
)
def test_a_system_of_margins(load, folder, system, thresholds, excess):
    (folder / "limits.csv").write_text("limit\n3\n2\n1\n")
    text = BASIC.replace(":first", ":both").replace(": 3", f": {thresholds}")
    problem = load(f"{text}system: {system}")
    assert at(problem, 1, 3)[0] - problem.level == excess  # the margins are 4, 1 and 3


def test_a_problem_is_named_after_its_file(load):
    assert (load(BASIC).name, load(BASIC + "name: 2024").name) == ("problem", "2024")


def test_a_umbridge_server(load):
    pytest.importorskip("umbridge")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    model = f"{{umbridge: 'http://127.0.0.1:{port}', model: scaled, config: {{gain: 10}}}}"
    with subprocess.Popen([sys.executable, "-c", SERVER, str(port)]) as server:
        try:
            while server.poll() is None:
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.05)
            assert at(load(f"{INPUTS}threshold: 0\nquantity: {model}"), 1, 3)[0] == 40
        finally:
            server.kill()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_as_windows_saves_them(load, encoding):
    text = BASIC.replace("  a:", "\u00a0\u00a0Höhe:").replace("\n", "\r\n")
    assert load(text, encoding).names == ("Höhe", "b")


def test_a_code_page_is_not_guessed(load):
    assert load("# Höhe\n" + BASIC, "cp1252").names == ("a", "b")
    with pytest.raises(ConfigError, match=r"line 2: .*UTF-8"):
        load(BASIC.replace("  a:", "  вес:"), "cp1251")


@pytest.mark.parametrize(
    "text, key, hint",
    [
        ("", "problem", "must hold the keys"),
        (BASIC + "threshold: 4", "problem", "line 7: threshold is given twice"),
        (BASIC + "# é\nevent: \x07", "problem", "line 8"),
        (BASIC + "event: >=", "problem", "in quotes"),
        (BASIC.replace("  a", "\ta"), "problem", "tab"),
        (BASIC + "event: !!python/object/apply:os.getcwd []", "problem", "line 7"),
        (BASIC + "event: above", "problem.event", '">="'),
        (BASIC + "system: some", "problem.system", '"any"'),
        (BASIC.replace(": 3", ": [3, 4]"), "problem.threshold", "system"),
        (BASIC + "budget: 500", "problem.budget", "command line"),
        (BASIC.replace("threshold", "treshold"), "problem.treshold", "did you mean threshold?"),
        (BASIC.replace(": 3", ": 3,5"), "problem.threshold", "a number"),
        (BASIC.replace(":first", ":frist"), "problem.quantity", "did you mean first?"),
        (BASIC.replace("model.py", "gone.py"), "problem.quantity", "no file"),
        (BASIC.replace("model.py:first", "0"), "problem.quantity", "simulator"),
        (BASIC + "correlation: [[a, c, 0.3]]", "problem.correlation", "'c'"),
        (BASIC + "correlation: [[1, 2], [2, 1]]", "problem.correlation", ""),
        (BASIC + "likelihood: {observations: [1], noise: 1}", "problem.likelihood.forward", ""),
        (with_input(CONDITIONAL), "problem.inputs", "must come before"),
        (with_input("{distribution: dirichlet, alpha: [1, -1]}"), "problem.inputs.x.alpha", "0"),
        (with_input("{distribution: gaussian_kde, values: []}"), "problem.inputs.x.values", "one"),
        (with_input("{distribution: multivariate_t, mean: 0}"), "problem.inputs.x.mean", "loc"),
        (with_input("normal"), "problem.inputs.x", "{distribution: normal"),
        (with_input("{distribution: gumble}"), "problem.inputs.x.distribution", "gumbel?"),
        (with_input("{distribution: normal, mean: 1, sd: 1}"), "problem.inputs.x.sd", "std?"),
        (with_input("{distribution: normal, mean: 1, std: -1}"), "problem.inputs.x.std", "-1"),
        (with_input("{distribution: normal, mean: 1,5, std: 1}"), "problem.inputs.x.5", "key"),
        (with_input("{distribution: uniform, low: 2, high: 1}"), "problem.inputs.x.high", "low"),
        (with_input("{distribution: beta, a: -1, b: 1}"), "problem.inputs.x", "beta"),
    ],
    ids=lambda value: value if "\n" not in value else "file",
)
def test_mistakes_are_traced_to_their_key(load, text, key, hint):
    with pytest.raises(ConfigError) as caught:
        load(text)
    assert caught.value.key == key and hint in caught.value.cause


def tower(first, step):
    """Ten lines, each of which names the one before it ten times."""
    lines = [f"l{n}: " + step.replace("N", str(n)).replace("M", str(n - 1)) for n in range(1, 11)]
    return "_target_: builtins.dict\n" + "\n".join([f"l0: {first}", *lines])


@pytest.mark.parametrize(
    "text, limit",
    [
        (tower("&l0 [1]", "&lN [" + "*lM, " * 10 + "]"), "100,000 values"),
        (tower("&l0 {a: 1}", "&lN {<<: [" + "*lM, " * 10 + "]}"), "100,000 values"),
        (tower("x", "${problem.lM}" * 10), "100,000 values"),
        (tower("[1]", "[" + "'${..lM}', " * 10 + "]"), "100,000 values"),
        (f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 1000}]", "100,000 values"),
        ("inputs: &a [*a]", "32 levels"),
        ("inputs: " + "[" * 3000 + "]" * 3000, "32 levels"),
        ("inputs: " + "{a: " * 200_000, "32 levels"),
        ("inputs:\n  " + "- " * 3000 + "1", "32 levels"),
        ("threshold: " + "${" * 3000 + "a" + "}" * 3000, "32 levels"),
        ("#" * 1_000_001, "1 MB"),
    ],
    ids=lambda value: value if len(value) < 15 else "file",
)
def test_a_file_beyond_a_limit_is_refused_within_a_second(load, text, limit):
    start = time.process_time()
    with pytest.raises(ConfigError, match=f"limit of {limit}"):
        load(text)
    assert time.process_time() - start < 1


def test_aliases_and_merges_within_the_limits_are_followed(load):
    entries = "&x {distribution: normal, mean: 5, std: 1}\n  y: *x\n  z: {<<: *x, mean: 7}"
    problem = load(with_input(entries))
    assert problem.to_physical(torch.zeros(1, 3, dtype=torch.float64)).tolist() == [[5, 5, 7]]


def test_a_column_with_decimal_commas_is_not_taken_for_a_matrix(load, folder):
    (folder / "noise.csv").write_text("1,5\n2,5\n")
    likelihood = "likelihood: {forward: model.py:both, observations: [1, 2], noise: noise.csv}"
    with pytest.raises(ConfigError, match=r"likelihood.noise: .*\{file: noise.csv\}"):
        load(BASIC + likelihood)


def test_an_error_in_the_users_file_is_named(load, folder):
    (folder / "model.py").write_text("import numpy\n1 / 0")
    with pytest.raises(ConfigError, match=r"problem.quantity: .*model.py.*ZeroDivisionError"):
        load(BASIC)


def test_the_manuals_example(load, folder):
    manual = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text("utf-8")
    files = dict(re.findall(r"```\w+\n# (beam\.\w+)\n(.*?)```", manual, re.DOTALL))
    (folder / "beam.py").write_text(files["beam.py"])
    problem = load(files["beam.yaml"])
    x = problem.to_physical(torch.zeros(1, 2, dtype=torch.float64))[0].tolist()
    sag = 1.2**3 / x[1]
    fit = stats.norm([sag, 2 * sag], 0.03).logpdf([0.36, 0.71]).sum()
    assert at(problem, 0, 0) == pytest.approx((x[0] * sag, fit))


def test_a_key_can_refer_to_another(load):
    assert load(BASIC.replace(": 3", ": ${problem.inputs.a.std}")).threshold == 1


def test_a_problem_made_in_python(load, folder):
    (folder / "make.py").write_text("from ebm_torch.problems import four_branch as make")
    assert load("_target_: make.py:make\nthreshold: 1.5").threshold == 1.5


def test_a_random_field(load, folder):
    (folder / "cells.csv").write_text("north;east\n0;0\n4;1,5\n")
    entry = (
        "{distribution: random_field, points: {file: cells.csv, column: [east, north]}, mean: 0, "
        "std: 2, length: [0.5, 1], kernel: exponential}"
    )
    expected = 4 * np.exp([[0, -5], [-5, 0]])
    np.testing.assert_allclose(covariance_of(load(with_input(entry))), expected)
    with pytest.raises(ConfigError, match="kernel: must be one of"):
        load(with_input(entry.replace("exponential", "spherical")))
