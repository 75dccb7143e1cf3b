"""What training did, in a form that can be plotted and stored."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Trace:
    """The course and the end state of training, in the quantity's own units.

    Attributes:
        history: One value a round for kl, ksd, p_value, acceptance, calls and estimate.
        stopped_by: What ended training: "ksd", "budget" or "trainer".
        grid: (m,) ascending values of the quantity.
        potential: (m,) the learned V on the grid.
        reference_density: (m,) p_ref on the grid, per unit of the quantity.
        states: (n,) the quantity at the chains' last states.
    """

    history: dict[str, list[float]]
    stopped_by: str
    grid: np.ndarray
    potential: np.ndarray
    reference_density: np.ndarray
    states: np.ndarray
