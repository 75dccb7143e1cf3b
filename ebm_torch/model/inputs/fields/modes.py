"""The Karhunen-Loève modes of a covariance matrix, the same on every machine.

An eigenvector's sign is arbitrary, and so is the basis among equal eigenvalues, of which a square
grid has many. Both change with the processor and the number of threads, and a resumed run would
then ask for other points. Only the span of each group of nearly equal eigenvalues is well defined,
so each group is turned to face a fixed set of directions.
"""

from itertools import pairwise

import numpy as np

GAP = 1e-5  # between groups' spreads, over the largest; rounding then moves a field by under 1e-10
LEAST_SPREAD = 1e-6  # over the largest; a mode below this is a singular matrix's rounding


class Modes:
    """The modes of a symmetric matrix, largest first.

    Attributes:
        variances: (k,) the eigenvalues.
        vectors: (k, k) the eigenvectors, in rows, as this machine found them.
        rank: How many of them are more than rounding.
        ends: The numbers of modes that split no group, ascending.
    """

    def __init__(self, covariance: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(covariance)
        self.variances, self.vectors = values[::-1], vectors.T[::-1]
        self._spreads = spreads = np.sqrt(self.variances.clip(min=0))
        self.rank = int((spreads > LEAST_SPREAD * spreads[0]).sum())
        # Groups are narrower near the rank, where their span is least sure.
        gaps = np.clip(spreads / 100, LEAST_SPREAD * spreads[0], GAP * spreads[0])
        self.ends = 1 + np.flatnonzero(-np.diff(spreads, append=-np.inf) > gaps)

    def directions(self, count: int) -> np.ndarray:
        """(count, k) the leading modes, orthonormal."""
        whole = self.ends[np.searchsorted(self.ends, count)]
        return self._turned(self.vectors[:whole])[:count]

    def factor(self, count: int) -> np.ndarray:
        """(count, k) F, such that FᵀF is the covariance of the leading modes."""
        return self._turned(self._spreads[:count, None] * self.vectors[:count])

    def _turned(self, rows: np.ndarray) -> np.ndarray:
        edges = [0, *self.ends[self.ends < len(rows)], len(rows)]
        # Unlike Generator's, RandomState's stream is the same in every release of NumPy.
        fixed = np.random.RandomState(0).standard_normal((np.diff(edges).max(), rows.shape[1]))
        turned = np.empty(rows.shape)
        for start, end in pairwise(edges):
            turn, triangle = np.linalg.qr(self.vectors[start:end] @ fixed[: end - start].T)
            turned[start:end] = (turn * np.copysign(1, triangle.diagonal())).T @ rows[start:end]
        return turned
