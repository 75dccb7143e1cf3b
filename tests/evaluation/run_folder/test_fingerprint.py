"""Which edits to a model are noticed."""

import pytest

from ebm_torch.evaluation.run_folder.fingerprint import differences, fingerprint

SOURCE = """
import functools, threading, numpy as np, torch
STIFFNESS, TABLE, LOCK = 2.0, np.arange(3.0), threading.Lock()
weights = torch.nn.utils.skip_init(torch.nn.Linear, 1, 1, bias=False)
weights.weight.data.fill_(0.5)
loop = []
loop.append(loop)

class Solver:
    tolerance = 1e-6
    def __init__(self, cells):
        self.cells = cells
    def solve(self, x):
        return np.sin(x) * self.cells

def scaled(factor):
    return lambda x: factor * x

solver, double = Solver(10), scaled(2)

def deflection(x, power=3, *, offset):
    with LOCK:
        return double(solver.solve(x)) ** power / STIFFNESS + TABLE + weights(x) + offset, loop

quantity = functools.partial(deflection, offset=7)
"""


def changes(old, new):
    assert SOURCE.count(old) == 1
    found = []
    for source in (SOURCE, SOURCE.replace(old, new)):
        namespace = {"__name__": "__main__"}
        exec(compile(source, "beam.py", "exec"), namespace)
        found.append(fingerprint({"quantity": namespace["quantity"]}))
    return differences(*found, ignored=[])


@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("= 2.0,", "= 2.5,", "STIFFNESS"),
        ("arange(3.0)", "ones(3)", "TABLE"),
        ("fill_(0.5)", "fill_(0.6)", "weights"),
        ("1e-6", "1e-3", "tolerance"),
        ("Solver(10)", "Solver(20)", "cells"),
        ("np.sin", "np.cos", "solve"),
        ("scaled(2)", "scaled(3)", "factor"),
        ("power=3", "power=4", "code"),
        ("offset=7", "offset=8", "keywords"),
    ],
)
def test_an_edit_to_anything_that_the_model_reaches_is_named(old, new, named):
    (path,) = changes(old, new)
    assert named in path.split(".")


def test_comments_and_code_that_the_model_does_not_use_may_change():
    assert changes("class Solver:", "unused = 1\n\n# a comment\nclass Solver:") == []


def test_an_object_that_resists_inspection_hides_nothing_else():
    class Remote:
        def __getattribute__(self, name):
            raise ConnectionError

    def model(scale):
        handle = Remote()
        return {"quantity": lambda x: handle.solve(x) * scale}

    assert differences(fingerprint(model(1)), fingerprint(model(2)), []) == ["quantity.scale"]
