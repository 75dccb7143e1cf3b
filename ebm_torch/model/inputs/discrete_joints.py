"""Discrete inputs that depend on each other, each drawn given the earlier ones."""

import numpy as np
from scipy import special

from ebm_torch.model.inputs.discrete import DiscreteTable
from ebm_torch.model.inputs.marginals import MAX_Z


class Rows:
    """A table of distinct rows, in lexicographic order, with their probabilities.

    The rows that agree up to some column are a group, which is known by its first row. Each
    coordinate chooses one of the groups into which the next column splits the present one.
    """

    def __init__(self, rows: np.ndarray, masses: np.ndarray) -> None:
        self.rows = rows
        self._splits: list[tuple[np.ndarray, np.ndarray]] = []
        begins = np.arange(len(rows)) == 0
        for column in rows.T:
            group = np.flatnonzero(begins)[begins.cumsum() - 1]
            begins = begins | np.append(True, np.diff(column) != 0)
            firsts = np.flatnonzero(begins)
            parts = np.add.reduceat(masses, firsts)
            steps = [
                DiscreteTable(part, part).steps[1:] if len(part) > 1 else [np.inf]
                for part in np.split(parts, np.flatnonzero(np.diff(group[firsts])) + 1)
            ]
            # Complex numbers sort by their real part first, so one search serves all groups.
            keys = group[firsts] + 1j * np.concatenate(steps).clip(-MAX_Z - 1, MAX_Z + 1)
            self._splits.append((keys, firsts))

    def __call__(self, z: np.ndarray) -> np.ndarray:
        group = np.zeros(len(z), dtype=int)
        for (keys, firsts), scores in zip(self._splits, z.T, strict=True):
            group = firsts[np.searchsorted(keys, group + 1j * scores)]
        return self.rows[group]


def without_replacement(z: np.ndarray, count: int) -> np.ndarray:
    """Distinct whole numbers below `count`. Each coordinate picks among those still left."""
    left = count - np.arange(z.shape[1])
    x = np.minimum(np.floor(special.ndtr(z) * left), left - 1)
    for i in reversed(range(z.shape[1])):
        x[:, i + 1 :] += x[:, i + 1 :] >= x[:, [i]]
    return x
