"""What a search found, and the design that the user gets."""

import math
from dataclasses import asdict, dataclass, field, fields
from os import PathLike
from typing import TYPE_CHECKING, Any

from ebm_torch.errors import CodedWarning
from ebm_torch.results import storage
from ebm_torch.results.result import Result
from ebm_torch.results.text import one_line

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, FORMAT_VERSION = "ebm_torch.Design", 1
_SEARCH_FORMAT = "ebm_torch design search"


@dataclass(frozen=True)
class Optimum:
    """The emulator's cheapest design, or else its safest. A run folder keeps it.

    Attributes:
        curve: Factors on the targets that are within reach, each with the least cost.
    """

    values: dict[str, float]
    cost: float
    is_feasible: bool
    curve: list[tuple[float, float]]
    calls: int

    def save(self, path: str | PathLike[str]) -> None:
        storage.write_fields(path, asdict(self), _SEARCH_FORMAT, FORMAT_VERSION)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Optimum":
        return cls(**storage.read_fields(path, _SEARCH_FORMAT, FORMAT_VERSION))


@dataclass(frozen=True, repr=False)
class Design:
    """The cheapest design that meets a target, and its risk from model calls made there.

    Attributes:
        values: Each decision's value, by name.
        cost: The cost of those values.
        calls: All model calls, for the search and for `result`.
        result: An ordinary estimate at this design. It also warns if the target is not met.
        target: The greatest probability allowed, or a list of one for each margin.
        on_bounds: "low" or "high", for each decision that lies on a bound.
        curve: The least cost, by a factor from 0.1 to 10 on the targets, as the emulator has it.
            A factor that is out of reach is left out.

    Example:
        >>> from scipy import stats
        >>> from ebm_torch import Decision, Problem, design
        >>> dike = Problem([Decision(2, 5), stats.norm(2, 1)], lambda x: x[:, 1] - x[:, 0], 0)
        >>> found = design(dike, lambda x0: x0, target=1e-4, budget=60)
        >>> found.on_bounds, found.warnings[0].code
        ({'x0': 'high'}, 'no_feasible_design')
    """

    values: dict[str, float]
    cost: float
    calls: int
    result: Result
    target: float | list[float]
    on_bounds: dict[str, str] = field(default_factory=dict)
    curve: dict[float, float] = field(default_factory=dict)

    @property
    def warnings(self) -> list[CodedWarning]:
        return self.result.warnings

    @property
    def reliable(self) -> bool:
        """Whether the design meets its target, and the estimate has no warning."""
        return not self.warnings

    @property
    def cost_if_safer(self) -> float:
        """The least cost for a tenth of the target; inf if no design within the bounds has it."""
        return self.curve.get(0.1, math.inf)

    @property
    def cost_if_looser(self) -> float:
        """The same for ten times the target, or NaN if that is 0.5 or more."""
        return self.curve.get(10.0, math.nan if 1.0 in self.curve else math.inf)

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draws the least cost against the target, and saves that if given a path."""
        from ebm_torch.report.cost_curve import plot_cost_curve

        return plot_cost_curve(self.curve, self.target, self.cost, path)

    def save(self, path: str | PathLike[str]) -> None:
        """Write everything to one .npz file, without pickle."""
        stored: dict[str, Any] = {item.name: getattr(self, item.name) for item in fields(self)}
        stored["result"], stored["curve"] = self.result._stored(), list(self.curve.items())
        storage.write_fields(path, stored, FORMAT, FORMAT_VERSION)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Design":
        """Read a file that `save` wrote. No code in the file can run."""
        stored = storage.read_fields(path, FORMAT, FORMAT_VERSION)
        try:
            stored["result"], stored["curve"] = Result._of(stored["result"]), dict(stored["curve"])
            return cls(**stored)
        except storage.DAMAGE as error:
            raise ValueError(f"{path} is damaged: {error!r}") from error

    @property
    def headline(self) -> str:
        """The target and the cost, in one line."""
        target = " and ".join(
            f"{p:g}" for p in (self.target if isinstance(self.target, list) else [self.target])
        )
        verdict = "" if self.reliable else "  (NOT RELIABLE)"
        return f"Design for a target of {target}: cost {self.cost:.6g}{verdict}"

    def __repr__(self) -> str:
        rows = [
            (
                one_line(name),
                f"{value:.6g}"
                + f", on its {self.on_bounds.get(name)} bound" * (name in self.on_bounds),
            )
            for name, value in self.values.items()
        ]
        for label, cost in (
            ("tenfold safer", self.cost_if_safer),
            ("tenfold looser", self.cost_if_looser),
        ):
            if not math.isnan(cost):
                rows.append((label, f"cost {cost:.6g}" if cost < math.inf else "out of reach"))
        lines = [self.headline, *(f"  {label:18} {text}" for label, text in rows)]
        lines.append(f"  {'all model calls':18} {self.calls:,}")
        return "\n".join([*lines, f"At this design, {self.result!r}"])
