"""OpenTURNS distributions as inputs. The package is imported only by someone who has one."""

import sys
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ebm_torch.model.arrays import digest
from ebm_torch.model.inputs.discrete import Lattice, Table
from ebm_torch.model.inputs.inversion import invert
from ebm_torch.model.inputs.joint import Given, Joint, StudentT, probes
from ebm_torch.model.inputs.marginals import MAX_Z, Marginal
from ebm_torch.model.inputs.quantiles import Continuous, warn_of_cut_tail

# A copula's transformation passes through probabilities, and 1 - q is lost below this.
LEAST_TAIL = 2.0**-52


def as_distribution(value: Any) -> Any | None:
    """A copy of `value` as an `ot.Distribution`, or None if it is no such thing."""
    ot = sys.modules.get("openturns")
    if ot and isinstance(
        value, ot.Distribution | ot.DistributionImplementation | ot.PythonDistribution
    ):
        return ot.Distribution(value)
    return None


def marginals(distribution: Any) -> list[Marginal]:
    """The transform of each of its variables alone."""
    found: list[Marginal] = []
    for i in range(distribution.getDimension()):
        part = distribution.getMarginal(i)
        methods = _SciPyNames(part)
        if not part.isDiscrete():
            found.append(Continuous(methods))
        elif part.isIntegral() and np.isinf(methods.support()).any():
            found.append(Lattice(methods))  # its own list of values stops at a mass of 1e-14
        else:
            values = np.unique(part.getSupport())
            found.append(Table(values, methods.pmf(values)))
    return found


def joint(distribution: Any) -> Joint:
    """The map of a distribution whose variables depend on each other."""
    is_composed = distribution.getImplementation().getClassName() in (
        "JointDistribution",
        "ComposedDistribution",
    )
    return (_Copula if is_composed and not distribution.isContinuous() else _Transformation)(
        distribution
    )


class _SciPyNames:
    """A distribution of one variable, under the names that `Continuous` and `Lattice` use."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    def _at(self, method: str, x: Any) -> np.ndarray:
        return np.reshape(
            getattr(self.distribution, method)(np.reshape(x, (-1, 1)).astype(float)), np.shape(x)
        )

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


class _Transformation(Joint):
    """The distribution's own isoprobabilistic transformation.

    For a Student copula that starts from a spherical Student variable, not from a normal one.
    """

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self.width = dim = distribution.getDimension()
        continuous = distribution.isContinuous()
        self.discrete = tuple(
            not continuous and distribution.getMarginal(i).isDiscrete() for i in range(dim)
        )
        self._name = distribution.getImplementation().getClassName()
        self._student: StudentT | None = None
        standard = distribution.getStandardDistribution()
        if (kind := standard.getImplementation().getClassName()) == "Student":
            self._student = StudentT(np.zeros(dim), np.eye(dim), standard.getParameter()[0])
        elif kind != "Normal":
            raise TypeError(f"a transformation that starts from a {kind} is not supported")

    def forward(self, z: Tensor, given: Given) -> Tensor:
        x = self._transformed(z)
        saturated = not self.distribution.hasEllipticalCopula() and z.max() > -special.ndtri(
            LEAST_TAIL
        )
        if saturated or not x.isfinite().all():
            warn_of_cut_tail(f"the OpenTURNS {self._name}", LEAST_TAIL, "use conditional inputs")
        for i in x.isinf().any(0).nonzero()[:, 0].tolist():
            quantile = self.distribution.getMarginal(i).computeScalarQuantile
            x[:, i] = x[:, i].nan_to_num(np.nan, quantile(LEAST_TAIL, True), quantile(LEAST_TAIL))
        if x.isnan().any():
            raise ValueError(f"its transformation gives NaN at {z[x.isnan().any(1)][0].tolist()}")
        return x

    def _transformed(self, z: Tensor) -> Tensor:
        z = z.clamp(-MAX_Z, MAX_Z)
        standard = self._student.forward(z, {}) if self._student else z
        return _call(self.distribution.getInverseIsoProbabilisticTransformation(), standard)

    def inverse(self, x: Tensor, given: Given) -> Tensor:
        if self.distribution.isContinuous():
            standard = _call(self.distribution.getIsoProbabilisticTransformation(), x)
            return self._student.inverse(standard, {}) if self._student else standard
        z = torch.zeros_like(x)
        for i in range(self.dim):  # column i depends on the coordinates up to i alone

            def column(values: Tensor, i: int = i) -> Tensor:
                z[:, i] = values
                return self._transformed(z)[:, i]

            z[:, i] = invert(column, x[:, i], self.discrete[i]).nan_to_num(0.0)
        return z

    def describe(self, given: Given) -> str:
        x = self._transformed(probes(9, self.dim)).numpy()
        masses = self.distribution.computePDF(x) if any(self.discrete) else 0.0
        return f"openturns.{self._name}({digest(x, masses)})"


class _Copula(Joint):
    """The copula, then the marginals. Conditioning on a discrete value would change the law."""

    def __init__(self, distribution: Any) -> None:
        self._copula, self._marginals = (
            _Transformation(distribution.getCopula()),
            marginals(distribution),
        )
        self.width = len(self._marginals)
        self.discrete = tuple(getattr(marginal, "discrete", False) for marginal in self._marginals)

    def _quantiles(self, scores: Tensor) -> Tensor:
        return torch.stack([f(z) for f, z in zip(self._marginals, scores.T, strict=True)], 1)

    def forward(self, z: Tensor, given: Given) -> Tensor:
        return self._quantiles(
            torch.special.ndtri(self._copula.forward(z, {}).clamp(0, 1 - LEAST_TAIL))
        )

    def inverse(self, x: Tensor, given: Given) -> Tensor:
        scores = invert(self._quantiles, x, torch.tensor(self.discrete)).nan_to_num(0.0)
        return self._copula.inverse(torch.from_numpy(special.ndtr(scores.numpy())), {})

    def describe(self, given: Given) -> str:
        steps = [
            digest(marginal.masses) for marginal in self._marginals if isinstance(marginal, Table)
        ]
        marks = digest(self._quantiles(2 * probes(33, self.dim)))
        return f"{self._copula.describe(given)} of {' '.join([marks, *steps])}"


def _call(function: Any, points: Tensor) -> Tensor:
    return torch.from_numpy(np.array(function(points.contiguous().numpy())))
