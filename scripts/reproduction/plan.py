"""Which runs make up the paper's tables and studies, and what the paper reports for them.

The paper's settings themselves are the presets in conf/experiment.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

GROUPS = ("paper", "baselines", "default")


@dataclass(frozen=True)
class Setting:
    """One configuration, which is run repeatedly.

    Attributes:
        overrides: The configuration, as on the command line.
        once: Make a single run, for a trace.
        thresholds: Other thresholds to read from each run of the paper's method.
    """

    overrides: str
    once: bool = False
    thresholds: tuple[float, ...] = ()


@dataclass(frozen=True)
class Batch:
    """Settings that are computed and stored together."""

    name: str
    group: str
    settings: tuple[Setting, ...]


@dataclass(frozen=True)
class Summary:
    calls: float
    mean: float | None = None
    cov: float | None = None
    interval: tuple[float, float] | None = None


@dataclass(frozen=True)
class Row:
    label: str
    setting: Setting
    published: Summary | None = None


@dataclass(frozen=True)
class Table:
    """One problem: rows of the paper's method, then other methods at `budget` calls.

    `baselines` names those methods, each with what the paper reports for it.
    """

    title: str
    problem: str
    arguments: dict[str, Any]
    paper_rows: tuple[Row, ...]
    budget: int
    baselines: dict[str, Summary | None]

    @property
    def rows(self) -> tuple[Row, ...]:
        compared = [
            Row(_LABELS[method], self._batch(method).settings[0], self.baselines.get(method))
            for method in (*self.baselines, "default")
        ]
        return (*self.paper_rows, *compared)

    @property
    def batches(self) -> list[Batch]:
        return [self._batch(method) for method in (*self.baselines, "default")]

    def _batch(self, method: str) -> Batch:
        overrides = [f"problem={self.problem}", f"method={method}", f"budget={self.budget}"]
        overrides += [f"problem.{key}={value}" for key, value in self.arguments.items()]
        name = "_".join([self.problem, *map(str, self.arguments.values()), method])
        group = "default" if method == "default" else "baselines"
        return Batch(name, group, (Setting(" ".join(overrides)),))


_LABELS = {"subset": "Subset simulation", "bus": "BUS", "default": "**Default method**"}

WIDTHS = {
    (kind, scale): Setting(f"experiment=paper_contamination{suffix} p_ref.scale={scale}")
    for kind, suffix in [("grid", ""), ("RBF", "_rbf")]
    for scale in (5, 6, 7, 8)
}
_200_ROUNDS = "experiment=paper_contamination method.ksd_level=null budget=270001"

# (rate, momentum). The paper's text names only the base case; the others lie to either side of it.
RATES = ((5, 0.5), (15, 0.5), (45, 0.5))
MOMENTA = ((15, 0.0), (15, 0.5), (15, 0.9))
TRACES = {
    (rate, momentum): Setting(
        f"{_200_ROUNDS} optimizer.lr={rate} optimizer.momentum={momentum}", once=True
    )
    for rate, momentum in RATES + MOMENTA
}

FOUR_BRANCH = {
    label: Setting(f"experiment=paper_four_branch {p_ref}".strip(), thresholds=(0,))
    for label, p_ref in [
        ("N(0, 2²)", "p_ref=normal p_ref.loc=0 p_ref.scale=2"),
        ("GEV(2, 2, 0.33)", "p_ref=gev p_ref.scale=2 p_ref.shape=0.33"),
        ("GEV(2, 3, 0)", ""),
    ]
}

LOAD_CAPACITY = {
    components: {
        kind: Setting(f"experiment=paper_load_capacity{size}{suffix}")
        for kind, suffix in [("grid", ""), ("RBF", "_rbf")]
    }
    for components, size in [(10, ""), (100, "_100")]
}


def _four_branch(threshold: int, *published: Summary) -> Table:
    *paper, subset = published
    rows = tuple(
        Row(f"Paper's method, {label}", setting, value)
        for (label, setting), value in zip(FOUR_BRANCH.items(), paper, strict=True)
    )
    title, arguments = f"Four-branch, T = {threshold}", {"threshold": threshold}
    return Table(title, "four_branch", arguments, rows, 10_000, {"subset": subset})


def _load_capacity(components: int, *published: Summary) -> Table:
    *paper, bus = published
    rows = tuple(
        Row(f"Paper's method, {kind}", setting, value)
        for (kind, setting), value in zip(LOAD_CAPACITY[components].items(), paper, strict=True)
    )
    title, arguments = f"Load capacity, {components} components", {"components": components}
    baselines = {"bus": bus, "subset": None}
    return Table(title, "load_capacity", arguments, rows, int(bus.calls), baselines)


# The published values are those of the three tables of arXiv 2310.04082.
TABLES = (
    Table(
        "Contamination",
        "contamination",
        {},
        (
            Row("Paper's method, Stein stop", WIDTHS["grid", 7], Summary(72e3, 1.74e-6, 0.36)),
            Row("Paper's method, 200 rounds", Setting(_200_ROUNDS), Summary(27e4, 1.79e-6, 0.35)),
        ),
        72_000,
        {"subset": Summary(72e3, 1.73e-6, 0.58)},
    ),
    _four_branch(
        0,
        Summary(5e3, 5.79e-3, 0.47),
        Summary(12e3, 82.45e-3, 1.63),
        Summary(10e3, 4.97e-3, 0.31),
        Summary(10e3, 4.91e-3, 0.36),
    ),
    _four_branch(
        2,
        Summary(5e3, 45.69e-5, 0.63),
        Summary(12e3, 31.29e-5, 1.09),
        Summary(10e3, 1.56e-5, 0.53),
        Summary(10e3, 1.36e-5, 0.80),
    ),
    _load_capacity(
        10,
        Summary(7700, 7.0e-5, interval=(2.7e-5, 12.0e-5)),
        Summary(7700, 7.1e-5, interval=(0.9e-5, 19.5e-5)),
        Summary(7700, interval=(2.1e-5, 35.0e-5)),
    ),
    _load_capacity(
        100,
        Summary(8400, 2.8e-5, interval=(1.1e-5, 5.0e-5)),
        Summary(8400, 4.0e-5, interval=(0.3e-5, 10.0e-5)),
        Summary(8400, interval=(0.2e-5, 12.0e-5)),
    ),
)

# All settings of the paper's method on one problem are one batch, because their moves are pooled.
BATCHES = (
    Batch("four_branch_paper", "paper", tuple(FOUR_BRANCH.values())),
    *(
        Batch(f"load_capacity_{components}_paper", "paper", tuple(settings.values()))
        for components, settings in LOAD_CAPACITY.items()
    ),
    Batch(
        "contamination_paper", "paper", (*WIDTHS.values(), Setting(_200_ROUNDS), *TRACES.values())
    ),
    *(batch for table in TABLES for batch in table.batches),
)
