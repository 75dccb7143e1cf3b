"""The manual and the docstrings: their code runs, links lead somewhere, and the API is whole."""

import doctest
import importlib
import inspect
import pkgutil
import re
import shutil
from pathlib import Path

import pytest

import ebm_torch
from ebm_torch.config import load_problem

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"(<!-- not run: [^\n]+ -->\n)?```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def blocks(page, language):
    """Each block that is meant to run, with the number of the line before its first."""
    text = page.read_text(encoding="utf-8")
    return [
        (text.count("\n", 0, block.start(3)), block[3])
        for block in FENCE.finditer(text)
        if block[2] == language and not block[1]
    ]


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def run_page(page):
    """Runs the page's blocks in order. One that starts with a file's name is saved as that file."""
    names = {"__name__": "__main__"}
    for line, code in blocks(page, "yaml") + blocks(page, "python"):
        if file := re.match(r"# (\w+\.(py|yaml))\n", code):
            Path(file[1]).write_text(code, encoding="utf-8")
        elif (line, code) in blocks(page, "python"):
            exec(compile("\n" * line + code, page, "exec"), names)
    return names


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_the_code_runs_and_gives_a_result(page, scratch):
    names = run_page(page)
    results = [value for value in names.values() if isinstance(value, ebm_torch.Result)]
    assert results and all(result.reliable or result.method == "paper" for result in results)
    for path in Path().glob("*.yaml"):
        problem = load_problem(path)
        problem = problem.at(**{name: one.low for name, one in problem.decisions.items()})
        assert ebm_torch.estimate(problem, 2000).reliable


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_a_heading(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.is_file(), link
        assert not anchor or anchor in anchors(target), link


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in prose(PAGES[0]) for page in PAGES[1:])


def test_the_api_page_has_every_public_name_and_argument():
    listed = set(re.findall(r"`(\w+)", prose(ROOT / "docs" / "api.md")))
    assert listed >= {*ebm_torch.__all__, *inspect.signature(ebm_torch.estimate).parameters}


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
    """The names in the API page's tables. A module stands for the members that its row lists."""
    yield from (f"ebm_torch.{name}" for name in ebm_torch.__all__ if name[0] != "_")
    for first, rest in re.findall(r"^\| (`[^|]*)\|(.*)", prose(ROOT / "docs" / "api.md"), re.M):
        yield from re.findall(r"`(ebm_torch\.[\w.]+)", first)
        if inspect.ismodule(module := getattr(ebm_torch, first.strip("` "), None)):
            members = (name for name in re.findall(r"`(\w+)", rest) if hasattr(module, name))
            yield from (f"{module.__name__}.{name}" for name in members)


def test_every_public_name_has_an_example():
    found = {name: pkgutil.resolve_name(name) for name in public_names()}
    described = {name: one.__doc__ or "" for name, one in found.items() if callable(one)}
    missing = [name for name, text in described.items() if ">>> " not in text]
    assert not missing, " ".join(missing)
