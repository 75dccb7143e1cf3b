"""A problem in words and plain numbers, which a result keeps in place of the problem itself."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
import torch

from ebm_torch.model.inputs.conditional import Conditional
from ebm_torch.model.inputs.entries import Entry
from ebm_torch.model.inputs.fields.random_field import RandomField
from ebm_torch.model.problem import Problem

MOST_INPUTS = 60  # that are described; a page has room for no more
_SAMPLED_COLUMNS = 9  # of a vector, whose quantiles may each take a root search
_SCORES = (-1.6448536269514722, 0.0, 1.6448536269514722)  # the median and the central 90 %
# SciPy's families with a formula for their moments. Any other keeps SciPy's name.
_FAMILIES = {
    "norm": "normal",
    "lognorm": "lognormal",
    "gumbel_r": "Gumbel",
    "gumbel_l": "Gumbel of minima",
    "weibull_min": "Weibull",
    "expon": "exponential",
    "triang": "triangular",
    "truncnorm": "truncated normal",
    "t": "Student's t",
    "poisson": "Poisson",
    "binom": "binomial",
    "bernoulli": "Bernoulli",
    **{name: name for name in ("uniform", "gamma", "beta")},
}


@dataclass(frozen=True)
class InputSummary:
    """One entry of a problem's inputs, before any data.

    Attributes:
        kind: Its distribution, in words.
        size: Its number of columns.
        spread: The 5 %, 50 % and 95 % quantiles, for a vector the least, the middle and the
            greatest among some of its columns. None if it depends on other inputs.
    """

    name: str
    kind: str
    size: int
    spread: list[float] | None


@dataclass(frozen=True)
class Statement:
    """The question that a result answers.

    Attributes:
        names: The quantity's name, or one for each margin.
        thresholds: One for each margin, or none if they share the result's `threshold`.
        system: The rule that joins the margins, if there are any.
        units: By the name of an input, the quantity or a margin.
        inputs: The first 60 inputs, of `input_count`.
        dependence: The correlations that were stated, in words.
    """

    names: list[str] = field(default_factory=lambda: ["R"])
    thresholds: list[float] = field(default_factory=list)
    system: Any = None
    units: dict[str, str] = field(default_factory=dict)
    inputs: list[InputSummary] = field(default_factory=list)
    input_count: int = 0
    dependence: str = ""

    def __post_init__(self) -> None:  # a stored file gives dicts
        inputs = [InputSummary(**one) if isinstance(one, dict) else one for one in self.inputs]
        object.__setattr__(self, "inputs", inputs)

    @classmethod
    def of(cls, problem: Problem) -> "Statement":
        entries = problem.prior.entries
        return cls(
            list(problem.quantity_names),
            list(problem.threshold) if isinstance(problem.threshold, tuple) else [],
            problem.describe().get("system"),
            dict(problem.units or {}),
            [_summary(name, *entry) for name, entry in islice(entries.items(), MOST_INPUTS)],
            len(entries),
            _dependence(problem),
        )

    def changed(self, changes: Mapping[str, Any]) -> "Statement":
        """With other distributions for these inputs, or for some of their columns."""

        def described(one: InputSummary) -> InputSummary:
            if one.name in changes and not isinstance(law := changes[one.name], Mapping):
                return InputSummary(one.name, _kind(law), one.size, None)
            is_changed = any(one.name in (name, name.rpartition("[")[0]) for name in changes)
            return InputSummary(one.name, "changed", one.size, None) if is_changed else one

        return replace(self, inputs=list(map(described, self.inputs)))

    @property
    def quantity(self) -> str:
        """What to call the one number that decides the event."""
        return "combined margin" if self.thresholds or len(self.names) > 1 else self.names[0]

    @property
    def quantity_unit(self) -> str:
        units = {self.unit(name) for name in self.names}
        return units.pop() if len(units) == 1 else ""

    def unit(self, name: str) -> str:
        """That of an input, one of its columns, the quantity or a margin; "" if none was given."""
        return self.units.get(name, self.units.get(name.rpartition("[")[0], ""))

    def margin(self, column: int) -> str:
        return self.names[column] if len(self.names) > 1 else f"{self.names[0]}[{column}]"


def _summary(name: str, law: Any, entry: Entry) -> InputSummary:
    columns = entry.columns
    if entry.joint is not None:  # its columns are no marginals
        return InputSummary(name, _kind(law), len(columns), None)
    some = columns[:: math.ceil(len(columns) / _SAMPLED_COLUMNS)]
    z = torch.tensor(_SCORES, dtype=torch.float64, device="cpu")
    table = torch.stack([0 * z + one if isinstance(one, float) else one(z) for one in some])
    spread = [float(table[:, 0].min()), float(table[:, 1].median()), float(table[:, 2].max())]
    is_constant = all(isinstance(one, float) for one in columns)
    return InputSummary(name, "constant" if is_constant else _kind(law), len(columns), spread)


def _kind(law: Any) -> str:
    if isinstance(law, int | float):
        return f"constant at {law:g}"
    if isinstance(law, Conditional):
        return "depends on earlier inputs"
    if isinstance(law, RandomField):
        lengths = " × ".join(f"{length:g}" for length in dict.fromkeys(np.ravel(law.length)))
        measured = f", measured at {len(law.measured)} places" * (len(law.measured) > 0)
        moments = _moments(law.mean, law.std)
        field = "lognormal" if law.lognormal else "normal"
        kernel = law.kernel.replace("_", " ")
        return f"{field} field{moments}, {kernel} correlation over {lengths}{measured}"
    if (family := getattr(getattr(law, "dist", None), "name", None)) in _FAMILIES:
        return _FAMILIES[family] + _moments(law.mean(), law.std())
    name = family or getattr(law, "name", None) or type(law).__name__.removesuffix("_frozen")
    return "tabulated" if name == "Distribution" else str(name).replace("_", " ")


def _moments(mean: Any, std: Any) -> str:
    """Those that all columns share."""
    pairs = (("mean", np.unique(mean)), ("standard deviation", np.unique(std)))
    known = ((name, values[0]) for name, values in pairs if len(values) == 1)
    return "".join(f", {name} {value:.4g}" for name, value in known if np.isfinite(value))


def _dependence(problem: Problem) -> str:
    kind = f"({problem.correlation_kind})"
    if isinstance(problem.correlation, Mapping):
        pairs = islice(problem.correlation.items(), MOST_INPUTS)
        return "; ".join(f"{a} and {b}: {value:g}" for (a, b), value in pairs) + f" {kind}"
    return "" if problem.correlation is None else f"a matrix of all random inputs {kind}"
