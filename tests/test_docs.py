"""The manual and the docstrings: their code runs, links lead somewhere, and the API is whole."""

import doctest
import importlib
import inspect
import os
import pkgutil
import re
import shlex
import sys
from pathlib import Path

import pytest

import ebm_torch
from ebm_torch.cli import main
from ebm_torch.config import load_problem

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHER_PAGES = [
    ROOT / "CONTRIBUTING.md",
    *ROOT.glob("benchmarks/*.md"),
    *ROOT.glob("examples/*/*.md"),
]
TUTORIALS = (ROOT / "docs" / "index.md").read_text("utf-8").split("```")[1].split("\n\n")[1].split()
FENCE = re.compile(r"(<!-- not run: [^\n]+ -->\n)?```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def blocks(page):
    """Each block that is meant to run, with the number of the line before its first."""
    text = page.read_text(encoding="utf-8")
    return [
        (text.count("\n", 0, block.start(3)), block[2], block[3])
        for block in FENCE.finditer(text)
        if not block[1]
    ]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run_page(page):
    """Runs the page's blocks in order. One that starts with a file's name is saved as that file."""
    names = {"__name__": "__main__"}
    for line, language, code in blocks(page):
        if file := re.match(r"# (\w+\.(py|yaml))\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile("\n" * line + code, page, "exec"), names)
        elif language == "bash" and page.stem in TUTORIALS:
            for command, *arguments in map(shlex.split, code.replace("\\\n", "").splitlines()):
                assert command == "ebm-torch"
                main(arguments)
    return names


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty folder, with this Python first on the path."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text("utf-8")], ids=lambda p: p.name
)
def test_the_code_runs_and_gives_a_result(page, scratch):
    results = [value for value in run_page(page).values() if isinstance(value, ebm_torch.Result)]
    results += map(ebm_torch.Result.load, Path().glob("**/result.npz"))
    results = results or [ebm_torch.estimate(load_problem(p), 2000) for p in Path().glob("*.yaml")]
    assert results and all(result.reliable or result.method == "paper" for result in results)


def test_the_manual_stays_short():
    assert sum(len(page.read_text("utf-8").split()) for page in PAGES) <= 16_000


@pytest.mark.parametrize("page", PAGES + sorted(OTHER_PAGES), ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.is_file(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    assert all(
        f"(docs/{page.name})" in prose(PAGES[0]) for page in PAGES[1:] if page.stem != "index"
    )


def listed_names():
    return re.findall(r"^   ([\w.]+)$", (ROOT / "docs" / "api.md").read_text("utf-8"), re.MULTILINE)


def test_the_reference_has_every_public_name_and_argument():
    assert set(listed_names()) >= set(ebm_torch.__all__)
    for name in inspect.signature(ebm_torch.estimate).parameters:
        assert f"{name}: " in ebm_torch.estimate.__doc__


@pytest.mark.parametrize(
    "path",
    [p for p in sorted(ROOT.glob("ebm_torch/**/*.py")) if ">>> " in p.read_text("utf-8")],
    ids=lambda path: path.relative_to(ROOT).as_posix(),
)
def test_the_examples_in_docstrings_hold(path, scratch):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    outcome = doctest.testmod(importlib.import_module(name), verbose=False, optionflags=flags)
    assert outcome.attempted and not outcome.failed


def public_names():
    for name in (f"ebm_torch.{name}" for name in listed_names()):
        yield name
        yield from (f"{name}.{one}" for one in getattr(pkgutil.resolve_name(name), "__all__", ()))


def test_every_public_name_has_an_example():
    found = {name: pkgutil.resolve_name(name) for name in public_names()}
    described = {name: one.__doc__ or "" for name, one in found.items() if callable(one)}
    missing = [name for name, text in described.items() if ">>> " not in text]
    assert not missing, " ".join(missing)
