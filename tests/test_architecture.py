"""The layout in CONTRIBUTING.md: imports point one way, and folders stay small."""

import ast
import re
from collections import Counter
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "ebm_torch"
TABLE = (ROOT / "CONTRIBUTING.md").read_text("utf-8").split("## Packages")[1]
LAYERS = [
    name
    for cell in re.findall(r"^\| (`\w+`[^|]*)\|", TABLE.split("## ")[0], re.MULTILINE)
    for name in re.findall(r"\w+", cell)
]
LOWEST_USER = {"hydra": "config", "matplotlib": "report", "pytorch_lightning": "training"}
MOST_MODULES = 15
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def imports_of(path):
    """What a file imports anywhere, also in functions and under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


IMPORTS = {module: set(imports_of(path)) for module, path in MODULES.items()}


def layer_of(module):
    return module.removeprefix("ebm_torch.").partition(".")[0]


def folders(root):
    return {path.parent.relative_to(root) for path in root.rglob("*.py")}


def test_the_table_has_every_package():
    found = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("_", "py."))}
    assert found == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_nothing_above_it(layer):
    above = set(LAYERS[: LAYERS.index(layer)])
    above |= {library for library, user in LOWEST_USER.items() if user in above}
    above.add("ebm_torch")  # which offers the names of every layer
    for module in (module for module in MODULES if layer_of(module) == layer):
        assert not above & set(map(layer_of, IMPORTS[module])), module


def test_no_modules_import_each_other_in_a_circle():
    try:
        TopologicalSorter(IMPORTS).prepare()
    except CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


@pytest.mark.parametrize("root", ["ebm_torch", "scripts", "tests"])
def test_no_folder_holds_too_many_modules(root):
    for folder in folders(ROOT / root):
        modules = {path.stem for path in (ROOT / root / folder).glob("*.py")} - {"__init__"}
        assert len(modules) <= MOST_MODULES, folder


def test_the_tests_mirror_the_package():
    tested = {
        f for f in folders(ROOT / "tests") if f.parts[:1] not in [("scripts",), ("fixtures",)]
    }
    assert tested - folders(PACKAGE) == set()
    assert {folder for folder in folders(PACKAGE) if len(folder.parts) == 1} - tested == set()


def test_no_two_classes_share_a_name():
    names = Counter(
        node.name
        for path in MODULES.values()
        for node in ast.parse(path.read_text("utf-8")).body
        if isinstance(node, ast.ClassDef)
    )
    assert not [name for name, count in names.items() if count > 1]
