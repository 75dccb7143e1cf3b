"""Every problem by name, and the rows of each suite."""

from functools import cache

from benchmarking import cases, engineering, inverse

Row = tuple[str, int | None]  # a problem and its budget; None is the problem's own

BUILDERS = (
    cases.CASES
    | inverse.INVERSE
    | engineering.STRUCTURES
    | engineering.ENGINEERING
    | engineering.SYSTEMS
)


def _at(budget: int | None, *names: str) -> list[Row]:
    return [(name, budget) for name in names]


SUITES: dict[str, list[Row]] = {
    "standard": _at(None, *cases.STANDARD),
    "hard": _at(None, *cases.HARD),
    "inverse": _at(None, *inverse.INVERSE) + _at(1000, "crack", "epidemic") + _at(3000, "pumping"),
    "small": [
        *_at(60, "rp14", "rp28"),
        *_at(100, "four_branch_0"),
        *_at(200, "four_branch_0", "four_branch_2", "rp8", "rp14", "rp25", "rp28", "rp35"),
        *_at(200, "rp53", "rp107", "truss"),
        *_at(400, "rp111"),
        *_at(600, "six_modes", "diffusion", "load_capacity_10", "contamination"),
    ],
    "engineering": _at(None, *engineering.ENGINEERING),
    "systems": _at(None, *engineering.SYSTEMS),
}


@cache
def case(name: str) -> cases.Case:
    return BUILDERS[name]()


def with_budgets(rows: list[Row], budget: int | None = None) -> list[tuple[str, int]]:
    """The distinct rows, each with `budget` if there is one, and else with its own."""
    return list(dict.fromkeys((name, budget or own or case(name).budget) for name, own in rows))
