"""OpenTURNS distributions as inputs. The package is imported only by someone who has one."""

import sys
from typing import Any

import numpy as np

from ebm_torch.model.inputs.discrete import DiscreteTable, Lattice
from ebm_torch.model.inputs.marginals import Marginal
from ebm_torch.model.inputs.quantiles import Continuous, Mixed

WIDENING = 1e3  # of a distribution's numerical range, which ends at a tail of 1e-14


def as_distribution(value: Any) -> Any | None:
    """A copy of `value` as an `ot.Distribution`, or None if it is no such thing."""
    ot = sys.modules.get("openturns")
    if ot and isinstance(
        value, ot.Distribution | ot.DistributionImplementation | ot.PythonDistribution
    ):
        return ot.Distribution(value)
    return None


def class_of(distribution: Any) -> str:
    return distribution.getImplementation().getClassName()


def marginals(distribution: Any) -> list[Marginal]:
    """The transform of each of its variables alone."""
    found: list[Marginal] = []
    for i in range(distribution.getDimension()):
        part = distribution.getMarginal(i)
        methods = SciPyNames(part)
        if part.isContinuous():
            found.append(Continuous(methods))
        elif not part.isDiscrete():
            low, high = part.getRange().getLowerBound()[0], part.getRange().getUpperBound()[0]
            room = WIDENING * (high - low)
            found.append(Mixed(methods, (low - room, high + room)))
        elif part.isIntegral() and np.isinf(methods.support()).any():
            found.append(Lattice(methods))  # its own list of values stops at a mass of 1e-14
        else:
            values = np.unique(part.getSupport())
            found.append(DiscreteTable(values, methods.pmf(values)))
    return found


class SciPyNames:
    """A distribution of one variable, under the names that `Continuous` and `Lattice` use."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    def _at(self, method: str, x: Any) -> np.ndarray:
        points = np.reshape(x, (-1, 1)).astype(float)
        values = getattr(self.distribution, method)(points) if len(points) else []
        return np.reshape(values, np.shape(x))

    def cdf(self, x: Any) -> np.ndarray:
        return self._at("computeCDF", x)

    def sf(self, x: Any) -> np.ndarray:
        return self._at("computeComplementaryCDF", x)

    def pmf(self, x: Any) -> np.ndarray:
        return self._at("computePDF", x)

    def logpdf(self, x: Any) -> np.ndarray:
        return self._at("computeLogPDF", x)

    def ppf(self, q: np.ndarray) -> np.ndarray:
        return np.ravel(self.distribution.computeQuantile(q.tolist(), False)).copy()

    def isf(self, q: np.ndarray) -> np.ndarray:
        return np.ravel(self.distribution.computeQuantile(q.tolist(), True)).copy()

    def median(self) -> float:
        return self.distribution.computeScalarQuantile(0.5)

    def support(self) -> tuple[float, float]:
        ends = self.distribution.getRange()
        return (
            ends.getLowerBound()[0] if ends.getFiniteLowerBound()[0] else -np.inf,
            ends.getUpperBound()[0] if ends.getFiniteUpperBound()[0] else np.inf,
        )
