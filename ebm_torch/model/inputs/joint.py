"""Inputs whose dependence is not a Gaussian copula, so that they are mapped together."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from ebm_torch.model.arrays import digest, finite_array, finite_number, symmetric
from ebm_torch.model.inputs.correlation import check_correlated_count, symmetric_root
from ebm_torch.model.inputs.inversion import invert, solve_root
from ebm_torch.model.inputs.quantiles import (
    Continuous,
    ContinuousFamily,
    Frozen,
    normal_score,
    quiet,
)
from ebm_torch.model.slopes import rowwise

JOINT_MISFIT = 1e-6  # shares that were stored with seven digits still add up to one within this

Given = Mapping[str, Tensor]
"""The values of earlier inputs by name: (n,), or (n, k) for a vector."""


class Joint(ABC):
    """A map from independent standard normals (n, dim) to inputs (n, width), on the CPU.

    Coordinate i is named after column i. Any columns beyond `dim` follow from the others.
    """

    width: int
    discrete: tuple[bool, ...]  # one for each coordinate
    needs: tuple[str, ...] = ()  # the names of the earlier inputs that it is given

    @property
    def dim(self) -> int:
        return len(self.discrete)

    @abstractmethod
    def forward(self, z: Tensor, given: Given) -> Tensor: ...

    def traced(self, z: Tensor, given: Given) -> Tensor:
        """`forward`, such that autograd can follow it."""
        return rowwise(lambda at: self.forward(at, given), z)

    @abstractmethod
    def inverse(self, x: Tensor, given: Given) -> Tensor:
        """The z that gives x. Outside the support any value will do, as the caller checks it."""

    @abstractmethod
    def describe(self, given: Given) -> str:
        """A fingerprint, given the earlier inputs at a few fixed points."""

    def scores(self, z: Tensor) -> Tensor:
        """Φ⁻¹(F(x)) of each column, (n, width), which unlike z does not depend on their order.

        For a conditional input, F is its distribution given the earlier ones.
        """
        return z


def probes(rows: int, dim: int) -> Tensor:
    """Fixed, scattered points within ±2, at which distributions are told apart."""
    counts = torch.arange(1, max(rows, dim) + 1, dtype=torch.float64)
    return 2 * torch.outer(counts[:rows], counts[:dim] + 0.3).sin()


class JointStudentT(Joint):
    """x = loc + t √shape, where t has the direction of z and the same quantile of its length.

    |z|² is χ²(d) and |t|² / d is F(d, df). Unlike conditioning in turn, this favours no order.
    """

    def __init__(self, loc: np.ndarray, shape: np.ndarray, df: float) -> None:
        self.width = dim = len(loc)
        check_correlated_count(dim)
        self.discrete = (False,) * dim
        shape = symmetric(finite_array(shape, "the shape matrix"), "the shape matrix")
        spread = np.sqrt(np.diag(shape).clip(min=0))
        if not spread.all():
            raise ValueError(
                "the shape matrix has a zero on its diagonal; give that input as a constant"
            )
        root = symmetric_root(shape / np.outer(spread, spread), "the shape matrix", singular=True)
        self._loc, self._spread, self._root = map(
            torch.from_numpy, (finite_array(loc, "loc"), spread, root)
        )
        self.df = df = finite_number(df, "df")
        self._normal_square = Continuous(Frozen(stats.chi2, {"df": dim}))
        self._student_square = Continuous(Frozen(stats.f, {"dfn": dim, "dfd": df, "scale": dim}))
        self._description = f"multivariate_t({df:.12g}, {digest(loc, shape)})"

    def forward(self, z: Tensor, given: Given) -> Tensor:
        square = z.square().sum(1, keepdim=True)
        half = self.dim / 2, square.numpy() / 2
        score = normal_score(special.gammainc(*half), special.gammaincc(*half))
        t = _with_square(z, self._student_square(torch.from_numpy(score)))
        return self._loc + self._spread * (t @ self._root)

    def inverse(self, x: Tensor, given: Given) -> Tensor:
        t = solve_root((x - self._loc) / self._spread, self._root)
        score = invert(self._student_square, t.square().sum(1, keepdim=True))
        return _with_square(t, self._normal_square(score.nan_to_num(0.0)))

    def describe(self, given: Given) -> str:
        return self._description

    def scores(self, z: Tensor) -> Tensor:
        return student_scores((self.forward(z, {}) - self._loc) / self._spread, self.df)


def student_scores(t: Tensor, df: float) -> Tensor:
    """The normal scores of standard Student variables."""
    return torch.from_numpy(normal_score(*(special.stdtr(df, side.numpy()) for side in (t, -t))))


def _with_square(points: Tensor, square: Tensor) -> Tensor:
    """The points stretched to these squared lengths. The origin stays."""
    length = points.norm(dim=1, keepdim=True)
    return torch.where(length > 0, points / length * square.sqrt(), 0.0)


class Dirichlet(Joint):
    """Breaks a stick: column i takes a Beta(αᵢ, αᵢ₊₁ + … + αₖ) share of what is left."""

    def __init__(self, alpha: np.ndarray) -> None:
        self._alpha = alpha = finite_array(alpha, "alpha")
        if len(alpha) < 2:
            raise ValueError("a Dirichlet distribution needs at least two shares")
        self.width, self.discrete = len(alpha), (False,) * (len(alpha) - 1)
        later = np.cumsum(alpha[::-1])[::-1][1:]
        # What is left has its own quantiles, since one minus the share would lose a small rest.
        self._share, self._rest = (
            ContinuousFamily(
                [
                    Continuous(Frozen(stats.beta, {"a": a, "b": b}))
                    for a, b in zip(*pair, strict=True)
                ]
            )
            for pair in ((alpha[:-1], later), (later, alpha[:-1]))
        )

    def forward(self, z: Tensor, given: Given) -> Tensor:
        ones = z.new_ones(len(z), 1)
        left = torch.cat([ones, self._rest(-z).cumprod(1)], 1)
        return left * torch.cat([self._share(z), ones], 1)

    def inverse(self, x: Tensor, given: Given) -> Tensor:
        later = x.flip(1).cumsum(1).flip(1)[:, 1:]
        return invert(lambda z: self._share(z) / self._rest(-z), x[:, :-1] / later)

    def describe(self, given: Given) -> str:
        return f"dirichlet({digest(self._alpha)})"

    def scores(self, z: Tensor) -> Tensor:
        x, own, others = self.forward(z, {}).numpy(), self._alpha, self._alpha.sum() - self._alpha
        below, above = special.betainc(own, others, x), special.betaincc(own, others, x)
        return torch.from_numpy(normal_score(below, above))


@dataclass(frozen=True)
class Placed:
    """A joint map with its place among the inputs."""

    name: str
    joint: Joint
    coordinates: slice
    columns: slice
    parents: dict[str, int | slice]

    def given(self, x: Tensor) -> Given:
        return {name: x[:, where].cpu() for name, where in self.parents.items()}

    def fill(self, x: Tensor) -> None:
        """Replace the standard normal values in its columns of x by the inputs."""
        z = x[:, self.columns][:, : self.joint.dim].cpu()
        forward = self.joint.traced if x.requires_grad else self.joint.forward
        try:
            x[:, self.columns] = forward(z, self.given(x)).to(x.device)
        except ValueError as error:
            raise ValueError(f"the input {self.name!r} cannot be used: {error}") from error

    def invert(self, x: Tensor) -> Tensor:
        """Its coordinates for the points x, which are NaN unless they lead back to x."""
        given, values = self.given(x), x[:, self.columns].cpu()
        with quiet():
            z = self.joint.inverse(values, given)
            again, nearby = (
                self.joint.forward(z.nan_to_num(0, 0, 0) + step, given) for step in (0, 0.01)
            )
        size = values.abs() + (nearby - again).abs()
        found = ((again - values).abs() <= JOINT_MISFIT * size).all(1, keepdim=True)
        return z.where(found, torch.nan).to(x.device)
