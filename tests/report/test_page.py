"""The HTML report, as a real browser shows and prints it."""

import json
import os
import re
import shutil
import subprocess
from dataclasses import replace
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ebm_torch
from ebm_torch import Decision, GaussianLikelihood, Problem, Result, by_name, estimate
from ebm_torch.distributions import conditional, lognormal, random_field
from ebm_torch.report import write_html

FIXTURES = Path(__file__).parents[1] / "fixtures"
BROWSER = shutil.which("chromium") or shutil.which("google-chrome")
NAME = '<b id="mine">wind & {{ 7 * 7 }}</b> $x_'
# The page may run no script, so this one looks at it from outside.
INSPECTOR = """<iframe src="report.html" width="800"></iframe><pre></pre><script>
onload = () => {
  const page = frames[0].document;
  document.querySelector("pre").textContent = JSON.stringify({
    text: page.body.innerText,
    sections: [...page.querySelectorAll("section")].map(one => one.id),
    drawn: [...page.images].map(one => one.naturalWidth > 0 && one.alt),
    foreign: page.querySelectorAll("#mine, script, link").length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
    requests: frames[0].performance.getEntriesByType("resource").length,
  });
};</script>"""


def browse(page, *flags):
    quiet = "--disable-quic --no-first-run --disable-background-networking --disable-sync"
    flags += ("--headless", "--disable-gpu", "--disable-component-update", *quiet.split())
    flags += ("--no-sandbox",) * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags, f"--user-data-dir={page.parent / 'profile'}", page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def text_of(result, folder, **options):
    write_html(result, folder / "report.html", **options)
    body = (folder / "report.html").read_text("utf-8").split("<body>")[1]
    return " ".join(unescape(re.sub(r"<[^>]+>", " ", body)).split())


def roof(snow, **others):
    if snow < 7:
        raise ArithmeticError("<script>no convergence</script>")
    return {"load": snow + others[NAME], "gauge": snow}


@pytest.fixture(scope="module")
def runs():
    inputs = {"snow": stats.norm(10, 1), NAME: lognormal(5, std=1), "g": 9.81}
    data, labels = GaussianLikelihood("gauge", [10.5], 0.5), {"snow": "kN", "load": "kN"}
    options = {"simulator": by_name(roof), "vectorized": False, "units": labels, "name": NAME}
    problem = Problem(inputs, "load", 21, log_likelihood=data, **options)
    without = replace(problem, log_likelihood=None)
    return [estimate(one, 2000, 3, on_failure="safe") for one in (problem, without)]


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
def test_a_browser_shows_all_of_it_and_names_stay_text(runs, tmp_path):
    after, before = runs
    write_html(after, tmp_path / "report.html", before=before)
    (tmp_path / "inspect.html").write_text(INSPECTOR)
    dom = browse(tmp_path / "inspect.html", "--allow-file-access-from-files", "--dump-dom")
    seen = json.loads(unescape(re.search("<pre>(.*)</pre>", dom, re.DOTALL)[1]))
    sections = "question answer data drivers points warnings repeat diagnostics"
    assert seen["sections"] == sections.split()
    assert seen["foreign"] == seen["overflow"] == seen["requests"] == 0
    assert all(seen["drawn"]) and seen["drawn"][0] == "Exceedance curve"
    assert f"Risk report: {NAME}" in seen["text"] and f"\n{NAME}\t" in seen["text"]
    assert "<script>no convergence</script>" in seen["text"]

    browse(tmp_path / "report.html", f"--print-to-pdf={tmp_path / 'report.pdf'}")
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 6


def test_it_has_the_runs_figures_also_from_a_file(runs, tmp_path):
    after, before = runs
    text = text_of(after, tmp_path, before=before)
    after.save(tmp_path / "result.npz")
    assert text_of(Result.load(tmp_path / "result.npz"), tmp_path, before=before) == text
    for label, result in (("Before", before), ("After", after)):
        assert f"{label} {result.probability:.2e}".split("e-")[0] in text
    assert "load ≥ 21 kN , given the data" in text
    assert f"Reliability index β {after.reliability_index:.2f}" in text
    assert "snow kN normal, mean 10, standard deviation 1 10 8.355 to 11.64" in text
    assert (
        f"ebm_torch {ebm_torch.__version__}" in text and "Seed 3 Budget of model runs 2000" in text
    )
    assert f"no answer in {after.failed_calls} of 2,000 runs" in text
    assert "Do not rely" in text and all(warning in text for warning in after.warnings)

    median = float(re.search(r"snow kN 10 8.355 to 11.64 (\S+)", text)[1])
    error = 1.25 * (0.2 * (after.posterior_samples.weights**2).sum()) ** 0.5
    assert median == pytest.approx(10.4, abs=5 * error)


def test_another_question_cannot_stand_for_the_one_before_the_data(runs, tmp_path):
    after, before = runs
    moved = before.what_if({"snow": stats.norm(10.1, 1)})
    for wrong in (after, replace(before, threshold=22), moved, 1e-4):
        with pytest.raises((TypeError, ValueError), match="before"):
            write_html(after, tmp_path / "report.html", before=wrong)
    assert "normal, mean 10.1" in text_of(moved, tmp_path)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_stored_format_has_one(version, tmp_path):
    result = Result.load(FIXTURES / f"result_v{version}.npz")
    assert f"Seed {result.seed}" in text_of(result, tmp_path)


def test_a_stored_result_keeps_its_names_and_inputs(tmp_path):
    text = text_of(Result.load(FIXTURES / "result_v4_named.npz"), tmp_path)
    assert "stress ≥ 6 or sag ≥ 3.5 mm" in text and "load kN normal, mean 10" in text


@pytest.mark.parametrize(
    ("method", "threshold", "words"),
    [("form", 3, "no error bar"), ("paper", 3, "no error bar"), ("subset", 1e9, "never reached")],
)
def test_runs_with_little_to_show(method, threshold, words, tmp_path):
    problem = Problem([stats.norm()] * 2, lambda x: x.sum(1), threshold)
    assert words in text_of(estimate(problem, 900, method=method), tmp_path)


def test_each_kind_of_input_is_described(tmp_path):
    inputs = {
        "a": stats.cauchy(),
        "b": stats.poisson(3),
        "c": conditional(lambda b: stats.norm(b)),
        "k": random_field(np.arange(25), 2, 0.5, 4, measured_at=[3], measured=[2.0]),
        **{f"x{i}": stats.uniform() for i in range(70)},
    }
    problem = Problem(inputs, lambda x: x[:, 3:28].mean(1), 2.3, correlation={("a", "b"): 0.3})
    text = text_of(estimate(problem, 2000, method="monte_carlo"), tmp_path)
    assert "a cauchy 0 −6.314 to 6.314" in text and "b Poisson, mean 3" in text
    assert "c depends on earlier inputs" in text and "14 more inputs" in text
    assert "25 values: normal field, mean 2, standard deviation 0.5, exponential" in text
    assert re.search(r"Design points .* k \S+ to \S+", text)
    assert "Correlation: a and b: 0.3 (copula)" in text


def test_a_design_has_one(tmp_path):
    inputs = {"height": Decision(2, 9), "flood": stats.norm(2, 1)}
    dike = Problem(inputs, by_name(lambda flood, height: flood - height), 0, units={"height": "m"})
    found = ebm_torch.design(dike, lambda height: height**2, 1e-4, 60)
    text = text_of(found, tmp_path)
    assert f"height {found.values['height']:.4g} m Cost {found.cost:.4g}" in text
    assert f"ten times safer {found.cost_if_safer:.4g}" in text and "runs 60" in text
