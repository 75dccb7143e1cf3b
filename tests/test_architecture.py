"""Imports point one way: down the table in docs/architecture.md."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "ebm_torch"
TABLE = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("## Packages")[1]
LAYERS = [
    name
    for cell in re.findall(r"^\| (`\w+`[^|]*)\|", TABLE.split("## ")[0], re.MULTILINE)
    for name in re.findall(r"\w+", cell)
]
LOWEST_USER = {"hydra": "config", "matplotlib": "report", "pytorch_lightning": "training"}


def imports_of(layer):
    """The libraries and the sibling layers that a layer imports, at any depth."""
    for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for alias in node.names:
                    yield (prefix + alias.name).removeprefix("ebm_torch.").partition(".")[0]


def test_the_table_has_every_package():
    found = {path.stem for path in PACKAGE.iterdir() if not path.name.startswith(("_", "py."))}
    assert found == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_nothing_above_it(layer):
    above = set(LAYERS[: LAYERS.index(layer)])
    above |= {library for library, user in LOWEST_USER.items() if user in above}
    assert not above & set(imports_of(layer))
