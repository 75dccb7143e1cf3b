"""What training did, in a form that can be plotted and stored."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Trace:
    """The course and the end state of training, in the quantity's own units.

    Attributes:
        history: One value a round for kl, ksd, p_value, acceptance, calls, estimate and testable.
        stopped_by: What ended training: "ksd", "budget" or "trainer".
        grid: (m,) ascending values of the quantity.
        potential: (m,) the learned V on the grid.
        reference_density: (m,) p_ref on the grid, per unit of the quantity.
        states: (n,) the quantity at the chains' last states.
        ksd_level: The p-value at which the Stein test ends training, if there is one.
    """

    history: dict[str, list[float]]
    stopped_by: str
    grid: np.ndarray
    potential: np.ndarray
    reference_density: np.ndarray
    states: np.ndarray
    ksd_level: float | None = None


@dataclass(frozen=True, eq=False)
class EmulatorCheck:
    """The emulator against the model, at calls that it had not been fitted to.

    Attributes:
        kind: The emulator's name, such as "gp".
        predicted, actual: (n,) the quantity as the emulator and as the model gave it.

    Example:
        >>> EmulatorCheck("gp", np.array([1.5, 2.5]), np.array([1.0, 3.0])).error
        0.5
    """

    kind: str
    predicted: np.ndarray
    actual: np.ndarray

    @property
    def error(self) -> float:
        """The root mean square error in the quantity's units, without the calls that failed."""
        known = np.isfinite(self.predicted) & np.isfinite(self.actual)
        misses = self.predicted[known] - self.actual[known]
        return float(np.hypot.reduce(abs(misses)) / len(misses) ** 0.5) if known.any() else np.nan
