"""OpenTURNS distributions whose variables depend on each other.

Its own transformation is used where that is right. It is not for most discrete distributions, and
for normal and Student copulas it gives out in the tails.
"""

import sys
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from ebm_torch.model.arrays import digest
from ebm_torch.model.inputs.discrete import DiscreteTable
from ebm_torch.model.inputs.discrete_joints import Rows, without_replacement
from ebm_torch.model.inputs.inversion import invert
from ebm_torch.model.inputs.joint import Given, Joint, JointStudentT, probes, student_scores
from ebm_torch.model.inputs.marginals import MAX_Z
from ebm_torch.model.inputs.openturns_distributions import SciPyNames, class_of, marginals
from ebm_torch.model.inputs.quantiles import Continuous, Frozen, normal_score, warn_of_cut_tail

# A copula's transformation passes through probabilities, and 1 - q is lost below this.
LEAST_TAIL = 2.0**-52
BULK_Z = 3.0  # a transformation that fails within this is of no use
RETREAT = 0.95  # further out, a point where it fails is drawn in by this factor until it works
MOST_ROWS = 10_000_000  # that are listed for a distribution of counts, to spare the memory
ELLIPTICAL = ("NormalCopula", "StudentCopula")
CONDITIONED_RIGHTLY = (  # discrete classes with conditional quantiles of their own
    "Multinomial",
    "MixedHistogramFiniteDiscreteDistribution",
    "MixedHistogramUserDefined",
)


def joint(distribution: Any) -> Joint:
    """The map from standard normals to all of its variables."""
    name, continuous = class_of(distribution), distribution.isContinuous()
    composed = name in ("JointDistribution", "ComposedDistribution")
    if distribution.getDimension() == 1 or distribution.hasIndependentCopula():
        return _Elliptical(distribution, None)
    if composed and class_of(distribution.getCopula()) in ELLIPTICAL:
        return _Elliptical(distribution, distribution.getCopula())
    if continuous or name in CONDITIONED_RIGHTLY:
        return _Transformation(distribution)
    if composed:
        return _Copula(distribution)
    if name == "BlockIndependentDistribution":
        return _Blocks(distribution)
    if name in ("KPermutationsDistribution", "CombinationsDistribution"):
        return _Selection(distribution)
    if distribution.isDiscrete():
        return _Listed(distribution)
    if name == "Mixture":
        raise ValueError(
            "a mixture of several variables must be all discrete or all continuous; make the "
            "choice of its part an input, and the variables conditional on that"
        )
    return _Transformation(distribution)


class _Distribution(Joint):
    """What all the maps share. Unless they say otherwise, column i rises with coordinate i."""

    def __init__(self, distribution: Any) -> None:
        self.distribution, self._name = distribution, class_of(distribution)
        self.width = dim = distribution.getDimension()
        continuous = distribution.isContinuous()
        self.discrete = tuple(
            not continuous and distribution.getMarginal(i).isDiscrete() for i in range(dim)
        )

    def inverse(self, x: Tensor, given: Given) -> Tensor:
        z = torch.zeros_like(x)
        for i in range(self.dim):  # column i depends on the coordinates up to i alone

            def column(values: Tensor, i: int = i) -> Tensor:
                z[:, i] = values
                return self.forward(z, {})[:, i]

            z[:, i] = invert(column, x[:, i], self.discrete[i]).nan_to_num(0.0)
        return z

    def describe(self, given: Given) -> str:
        x = self.forward(probes(9, self.dim), {}).numpy()
        masses = 0.0
        with suppress(TypeError):  # a block that is partly discrete has no density
            masses = self.distribution.computePDF(x) if any(self.discrete) else 0.0
        return f"openturns.{self._name}({digest(x, masses)})"

    def scores(self, z: Tensor) -> Tensor:
        # A discrete value stands for a range of scores, over which its draws are spread evenly.
        generator, columns = np.random.default_rng(0), []
        for i, x in enumerate(self.forward(z, {}).numpy().T):
            law = SciPyNames(self.distribution.getMarginal(i))
            part = law.pmf(x) * generator.random(len(x)) if self.discrete[i] else 0.0
            columns.append(normal_score(law.cdf(x) - part, law.sf(x) + part))
        return torch.from_numpy(np.stack(columns, 1))

    def _warn(self, mass: float) -> None:
        warn_of_cut_tail(f"the OpenTURNS {self._name}", mass, "use conditional inputs")


class _Transformation(_Distribution):
    """The distribution's own isoprobabilistic transformation.

    For a Student distribution that starts from a spherical Student variable, not a normal one.
    """

    def __init__(self, distribution: Any, in_turn: bool = False) -> None:
        super().__init__(distribution)
        self._in_turn, self._student = in_turn, None if in_turn else _spherical(distribution)

    def forward(self, z: Tensor, given: Given) -> Tensor:
        x = self._transformed(z.clamp(-MAX_Z, MAX_Z))
        saturated = z.max() > -special.ndtri(LEAST_TAIL)
        if (saturated and not self.distribution.hasEllipticalCopula()) or x.isinf().any():
            self._warn(LEAST_TAIL)
        for i in x.isinf().any(0).nonzero()[:, 0].tolist():
            quantile = self.distribution.getMarginal(i).computeScalarQuantile
            x[:, i] = x[:, i].nan_to_num(np.nan, quantile(LEAST_TAIL, True), quantile(LEAST_TAIL))
        return x

    def _transformed(self, z: Tensor) -> Tensor:
        """Far out, its root finders give up. The tail is then cut off there, with a warning."""
        standard = self._student.forward(z, {}) if self._student else z
        try:
            if self._in_turn:
                ot = sys.modules["openturns"]
                function = ot.Function(ot.InverseRosenblattEvaluation(self.distribution))
            else:
                function = self.distribution.getInverseIsoProbabilisticTransformation()
            x = _call(function, standard)
            if not x.isnan().any():
                return x
            fault = "it gives NaN"
        except (RuntimeError, TypeError) as error:
            fault = str(error)
        if len(z) > 1:
            return torch.cat([self._transformed(half) for half in z.chunk(2)])
        if (reach := float(z.abs().max())) < BULK_Z:
            raise ValueError(f"its transformation fails at {z[0].tolist()!s:.200}: {fault}")
        x = self._transformed(RETREAT * z)
        self._warn(special.ndtr(-np.floor(reach)))
        return x

    def inverse(self, x: Tensor, given: Given) -> Tensor:
        if self._in_turn or not self.distribution.isContinuous():
            return super().inverse(x, given)
        standard = _call(self.distribution.getIsoProbabilisticTransformation(), x)
        return self._student.inverse(standard, {}) if self._student else standard


class _Copula(_Distribution):
    """The copula, then the marginals. Conditioning on a discrete value would change the law."""

    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution)
        self._marginals = marginals(distribution)

    @property
    def _copula(self) -> Joint:
        return _Transformation(self.distribution.getCopula())

    def scores(self, z: Tensor) -> Tensor:
        return torch.special.ndtri(self._copula.forward(z, {}).clamp(0, 1 - LEAST_TAIL))

    def _from_scores(self, scores: Tensor) -> Tensor:
        return self._copula.inverse(torch.from_numpy(special.ndtr(scores.numpy())), {})

    def _quantiles(self, scores: Tensor) -> Tensor:
        return torch.stack([f(z) for f, z in zip(self._marginals, scores.T, strict=True)], 1)

    def forward(self, z: Tensor, given: Given) -> Tensor:
        scores = self.scores(z)
        for marginal, column in zip(self._marginals, scores.T, strict=True):
            if isinstance(marginal, Continuous) and (mass := marginal.cut_off_at(column)):
                warn_of_cut_tail(f"a variable of the OpenTURNS {self._name}", mass)
        return self._quantiles(scores)

    def inverse(self, x: Tensor, given: Given) -> Tensor:
        scores = invert(self._quantiles, x, torch.tensor(self.discrete))
        return self._from_scores(scores.nan_to_num(0.0))

    def describe(self, given: Given) -> str:
        if self.distribution.isContinuous():
            return super().describe(given)
        steps = [
            digest(marginal.masses)
            for marginal in self._marginals
            if isinstance(marginal, DiscreteTable)
        ]
        marks = digest(self._quantiles(2 * probes(33, self.dim)))
        return f"{self._copula.describe(given)} of {' '.join([marks, *steps])}"


class _Elliptical(_Copula):
    """A normal or Student copula, or none: OpenTURNS's map, without its probabilities near 1."""

    def __init__(self, distribution: Any, copula: Any | None) -> None:
        super().__init__(distribution)
        shape = np.eye(self.dim) if copula is None else np.array(copula.getShapeMatrix())
        self._root = torch.from_numpy(np.linalg.cholesky(shape).T)
        self._student = None if copula is None else _spherical(copula)

    def scores(self, z: Tensor) -> Tensor:
        if self._student is None:
            return z @ self._root
        return student_scores(self._student.forward(z, {}) @ self._root, self._student.df)

    def _from_scores(self, scores: Tensor) -> Tensor:
        if self._student is None:
            return scores @ self._root.inverse()
        t = Continuous(Frozen(stats.t, {"df": self._student.df}))(scores)
        return self._student.inverse(t @ self._root.inverse(), {})


class _Listed(_Distribution):
    """A discrete distribution, as the table of all its values."""

    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution)
        ends = distribution.getRange()
        size = np.prod(np.subtract(ends.getUpperBound(), ends.getLowerBound()) + 1)
        is_table = self._name in ("UserDefined", "FiniteDiscreteDistribution")
        if not is_table and distribution.isIntegral() and size > MOST_ROWS:
            raise ValueError(f"its {size:.3g} values are too many to list; use conditional inputs")
        rows, first = np.unique(distribution.getSupport(), axis=0, return_index=True)
        masses = np.array(distribution.getProbabilities())[first]
        if not abs(masses.sum() - 1) < 1e-6:
            raise ValueError(f"its probabilities add up to {masses.sum():.6g}, not to 1")
        self._rows, self._digest = Rows(rows[masses > 0], masses[masses > 0]), digest(rows, masses)
        # An endless support is listed only as far as single values have a mass of 1e-14.
        self._cut = 0.0 if all(ends.getFiniteUpperBound()) else max(1 - masses.sum(), 1e-14)

    def forward(self, z: Tensor, given: Given) -> Tensor:
        if self._cut and z.max() > -special.ndtri(self._cut):
            self._warn(self._cut)
        return torch.from_numpy(self._rows(z.numpy().clip(-MAX_Z, MAX_Z)))

    def describe(self, given: Given) -> str:
        return f"openturns.table({self._digest})"


class _Selection(_Distribution):
    """k of the whole numbers below n, as they are drawn or in ascending order."""

    def forward(self, z: Tensor, given: Given) -> Tensor:
        x = without_replacement(z.numpy(), int(self.distribution.getParameter()[1]))
        return torch.from_numpy(np.sort(x) if self._name == "CombinationsDistribution" else x)

    def inverse(self, x: Tensor, given: Given) -> Tensor:
        place = x - (x[:, None] < x[:, :, None]).tril().sum(2)  # among the numbers still left
        left = self.distribution.getParameter()[1] - torch.arange(self.dim)
        return torch.special.ndtri((place + 0.5) / left)


class _Blocks(_Distribution):
    """Independent blocks, some of them not continuous, each with the map that suits it."""

    def __init__(self, distribution: Any) -> None:
        super().__init__(distribution)
        # OpenTURNS conditions a Student block in turn, and stored runs rely on that map.
        self._parts = [
            _Transformation(block, in_turn=True)
            if block.isContinuous() and _spherical(block)
            else joint(block)
            for block in distribution.getImplementation().getDistributionCollection()
        ]

    def _split(self, points: Tensor) -> Iterator[tuple[Joint, Tensor]]:
        return zip(self._parts, points.split([part.dim for part in self._parts], 1), strict=True)

    def forward(self, z: Tensor, given: Given) -> Tensor:
        return torch.cat([part.forward(own, {}) for part, own in self._split(z)], 1)

    def inverse(self, x: Tensor, given: Given) -> Tensor:
        return torch.cat([part.inverse(own, {}) for part, own in self._split(x)], 1)

    def scores(self, z: Tensor) -> Tensor:
        return torch.cat([part.scores(own) for part, own in self._split(z)], 1)

    def describe(self, given: Given) -> str:
        tables = [part.describe(given) for part in self._parts if isinstance(part, _Listed)]
        return " ".join([super().describe(given), *tables])


def _spherical(distribution: Any) -> JointStudentT | None:
    """The map from standard normals to where its transformation starts, unless that is them."""
    standard, dim = distribution.getStandardDistribution(), distribution.getDimension()
    if (kind := class_of(standard)) == "Student":
        return JointStudentT(np.zeros(dim), np.eye(dim), standard.getParameter()[0])
    if kind != "Normal":
        raise TypeError(f"a transformation that starts from a {kind} is not supported")
    return None


def _call(function: Any, points: Tensor) -> Tensor:
    return torch.from_numpy(np.array(function(points.contiguous().numpy())))
