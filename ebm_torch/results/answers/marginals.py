"""An input's distribution in a form that can be stored: a SciPy family's name, or a table."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from scipy.interpolate import PchipInterpolator

from ebm_torch.model.inputs.discrete import DiscreteTable, Lattice
from ebm_torch.model.inputs.entries import read_entry
from ebm_torch.model.inputs.marginals import MAX_Z, ClosedForm
from ebm_torch.model.inputs.quantiles import Continuous, Frozen, Mixed, quiet

STEP = 0.05  # between the normal scores at which quantiles are computed
REFINEMENT = 5  # a spline fills in this many cells a step
REACH = 8.5  # of a stored table, unless draws lie further out; 1e-17 is left beyond it
MOST_VALUES = 2000  # of a discrete input; with more, neighbours share a cell


@dataclass(frozen=True, eq=False)
class StoredMarginal:
    """The distribution function F of one input, by `family` and `parameters` or by knots.

    Attributes:
        z, x: Knots with Φ(z) = F(x).
        discrete: Whether the input takes separate values.
        coarse: Whether some of those lie between the knots.
    """

    family: str | None = None
    parameters: dict[str, float] = field(default_factory=dict)
    z: list[float] = field(default_factory=list)
    x: list[float] = field(default_factory=list)
    discrete: bool = False
    coarse: bool = False

    @classmethod
    def of(
        cls, transform: Any, reach: float = REACH, most: float = MOST_VALUES
    ) -> "StoredMarginal":
        """Record one of the `columns` that `read_entry` gives."""
        if isinstance(transform, float):
            return cls(z=[np.inf], x=[transform], discrete=True)
        if isinstance(transform, Mixed):  # knots would spread a single value's mass around it
            raise ValueError("The distribution is partly discrete and partly continuous.")
        if isinstance(transform, ClosedForm):
            parameters = {"loc": transform.loc, "scale": transform.scale}
            if shape := getattr(stats, transform.family).shapes:
                parameters[shape] = transform.shape
            return cls(transform.family, parameters)
        if isinstance(transform, Continuous) and isinstance(transform.distribution, Frozen):
            family, given = transform.distribution.family, transform.distribution.parameters
            if getattr(stats, name := family.name, None) is family:
                return cls(name, {key: float(value) for key, value in given.items()})
        if not isinstance(transform, DiscreteTable | Lattice):
            z, x = _quantiles(transform, reach)
            return cls(z=z.tolist(), x=x.tolist())

        table = transform if isinstance(transform, DiscreteTable) else transform.table
        rows = np.flatnonzero((table.steps[1:] > -reach) & (table.steps[:-1] < reach))
        if coarse := len(rows) > most:
            marks = np.searchsorted(table.steps[1:-1], np.linspace(-reach, reach, int(most)))
            rows = np.unique(marks)
        x = table.values[rows] + getattr(transform, "shift", 0.0)
        return cls(z=table.steps[1:][rows].tolist(), x=x.tolist(), discrete=True, coarse=coarse)

    @property
    def scipy_family(self) -> Any:
        family = getattr(stats, str(self.family), None)
        if not isinstance(family, stats.rv_continuous):  # the name may come from a file
            raise ValueError(f"SciPy has no continuous distribution {self.family!r}.")
        return family

    def knots(self, reach: float = MAX_Z) -> tuple[np.ndarray, np.ndarray]:
        """The normal scores z and ascending values x, out to `reach` if the family is known."""
        if self.family is None:
            return np.array(self.z), np.array(self.x)
        return _quantiles(read_entry(self.scipy_family(**self.parameters)).columns[0], reach)

    def fine_knots(self) -> tuple[np.ndarray, np.ndarray]:
        """Knots so close together that straight lines may join them."""
        z, x = self.knots()
        if self.discrete:
            return z, x
        fine = np.interp(np.arange(0, len(z) - 1, 1 / REFINEMENT), np.arange(len(z)), z)
        return _rising(fine, PchipInterpolator(z, x)(fine))


def log_masses(edges: np.ndarray) -> np.ndarray:
    """The standard normal's log probability between neighbouring edges, also far in the tails."""
    low, high = edges[:-1], edges[1:]
    near, far = np.where(low > 0, -low, high), np.where(low > 0, -high, low)
    log_near = special.log_ndtr(near)
    with quiet():
        logs = log_near + np.log1p(-np.exp(special.log_ndtr(far) - log_near))
    return np.where(high > low, logs, -np.inf)


def _quantiles(transform: Any, reach: float) -> tuple[np.ndarray, np.ndarray]:
    steps = int(min(reach, MAX_Z) / STEP)
    z = STEP * np.arange(-steps, steps + 1)
    with quiet():
        return _rising(z, transform(torch.from_numpy(z)).numpy())


def _rising(z: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the knots at which x has overflowed, or has come to rest at the support's end."""
    z, x = z[abs(x) < 1e150], x[abs(x) < 1e150]
    x = np.maximum.accumulate(x)
    rises = np.diff(x) > 0
    kept = np.where(z < 0, np.append(rises, True), np.append(True, rises))
    _, first = np.unique(x[kept], return_index=True)
    if len(first) < 2:
        raise ValueError("The distribution is too narrow to be told from a constant.")
    return z[kept][first], x[kept][first]
