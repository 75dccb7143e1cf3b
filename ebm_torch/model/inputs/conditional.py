"""An input whose distribution depends on earlier inputs."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor
from torch import distributions as td

from ebm_torch.model.arrays import digest
from ebm_torch.model.inputs import torch_distributions
from ebm_torch.model.inputs.entries import (
    ClassicNames,
    Entry,
    is_builtin,
    is_discrete_variable,
    marginal_of,
    parameters_of,
)
from ebm_torch.model.inputs.inversion import invert
from ebm_torch.model.inputs.joint import Given, Joint
from ebm_torch.model.inputs.marginals import MAX_Z, STANDARD_FORMS, Marginal, closed_form
from ebm_torch.model.inputs.quantiles import TAIL_Z, Continuous, quiet, warn_of_cut_tail
from ebm_torch.model.slopes import elementwise, relative_steps, rowwise

TAIL_ERROR = 1e-6  # the relative error of a tail probability beyond which a quantile is mended


@dataclass(frozen=True)
class Conditional:
    """A function from earlier inputs, named by its arguments, to a distribution."""

    function: Callable[..., Any]

    def __post_init__(self) -> None:
        if not callable(self.function) or hasattr(self.function, "rvs"):
            raise TypeError(
                "conditional needs a function that returns a distribution, as in "
                f"lambda height: stats.norm(height, 1); got {self.function!r:.80}"
            )

    def needs(self, earlier: Collection[str], later: Collection[str]) -> tuple[str, ...]:
        """The inputs that the function names. An argument with a default need not be one."""
        found = []
        for name, argument in inspect.signature(self.function).parameters.items():
            if name in earlier:
                found.append(name)
            elif name in later:
                raise ValueError(f"it depends on {name!r}, which must come before it in inputs")
            elif argument.default is argument.empty:
                raise ValueError(
                    f"its function's argument {name!r} is not an input; the earlier ones are "
                    f"{', '.join(earlier) or 'none':.200}"
                )
        if not found:
            raise ValueError("its function names no earlier input; give the distribution itself")
        return tuple(found)


class ConditionalJoint(Joint):
    """x = F⁻¹(Φ(z) | earlier inputs), Rosenblatt's (1952) transformation."""

    def __init__(self, function: Callable[..., Any], medians: Given, name: str) -> None:
        self._function, self.needs, self._name = function, tuple(medians), name
        self.width = 0  # not known yet
        for n in (2, 3):  # two sizes tell the axis of the points from that of a vector
            law = self._law(
                {key: value.expand(n, *value.shape[1:]) for key, value in medians.items()}
            )
            self.width = law.shape[1]
        self.discrete = (law.discrete,) * self.width

    def forward(self, z: Tensor, given: Given) -> Tensor:
        law = self._law(given)
        x = law(z)
        if law.cut_off_at:
            warn_of_cut_tail(self._name, law.cut_off_at)
        return x

    def traced(self, z: Tensor, given: Given) -> Tensor:
        fixed = {name: values.detach() for name, values in given.items()}
        x = elementwise(self._law(fixed), z)

        def moved(name: str, values: Tensor) -> Tensor:
            return self._law(fixed | {name: values.reshape(fixed[name].shape)})(z.detach())

        for name, values in given.items():
            parent = values.reshape(len(z), -1)
            by_parent = rowwise(partial(moved, name), parent, relative_steps(parent))
            x = x + (by_parent - by_parent.detach())
        return x

    def inverse(self, x: Tensor, given: Given) -> Tensor:
        return invert(self._law(given), x, self.discrete[0])

    def describe(self, given: Given) -> str:
        law = self._law(given)
        marks = [law(torch.full(law.shape, z, dtype=torch.float64)).numpy() for z in (-2.1, 0.3, 3)]
        if law.discrete:
            marks += [law.methods.sf(x) for x in marks]
        return f"conditional({', '.join(self.needs)}: {digest(*marks)})"

    def at(self, point: Given) -> tuple[Any, Entry]:
        """Its distribution at one point of the earlier inputs, and the map that it gets there."""

        def column(i: int, z: Tensor) -> Tensor:
            given = {key: x.expand(len(z), *x.shape[1:]) for key, x in point.items()}
            return self._law(given)(z[:, None].expand(-1, self.width))[:, i]

        distribution = self._function(**{key: x.numpy().copy() for key, x in point.items()})
        return distribution, Entry([partial(column, i) for i in range(self.width)], self._name)

    def _law(self, given: Given) -> "_Laws":
        n = len(given[self.needs[0]])
        try:
            law = _Laws(self._function(**{key: x.numpy().copy() for key, x in given.items()}), n)
        except Exception as error:
            raise ValueError(
                f"its function, given arrays of {n} points, failed with "
                f"{type(error).__name__}: {error}"
            ) from error
        if self.width not in (0, law.shape[1]):
            raise ValueError(
                f"its parameters have shape {law.shape} for {n} points, but had {self.width} "
                "columns before; was an (n,) array combined with an (n, 1) array?"
            )
        if len(rows := np.flatnonzero(law.invalid.any(1))):
            where = ", ".join(f"{key}={x[rows[0]].tolist()}" for key, x in given.items())
            raise ValueError(f"its distribution has invalid parameters at {where:.300}")
        return law


class _Laws:
    """A transform of (n, k) points, each element with its own parameters of one family."""

    def __init__(self, distribution: Any, n: int) -> None:
        if isinstance(distribution, td.Distribution):
            distribution = torch_distributions.equivalent(distribution) or distribution
        self.family: Any = getattr(distribution, "dist", None)
        self.parameters: dict[str, np.ndarray] = {}
        if isinstance(self.family, stats.rv_continuous | stats.rv_discrete):
            self.discrete = isinstance(self.family, stats.rv_discrete)
            self.parameters = parameters_of(distribution)
        elif hasattr(distribution, "iccdf"):
            self.discrete = is_discrete_variable(distribution)
            distribution = ClassicNames(distribution)
        else:
            raise TypeError(
                f"it must return a frozen SciPy distribution of one variable, "
                f"not {distribution!r:.80}"
            )
        with quiet():
            low = np.asarray(distribution.support()[0], dtype=np.float64)
        low = low + sum(0 * self.parameters.get(key, np.zeros(())) for key in ("loc", "scale"))
        if low.ndim > 2 or (low.ndim and len(low) not in (1, n)) or not low.size:
            raise ValueError(f"the parameters have shape {low.shape}, and need ({n},) or ({n}, k)")
        self.shape = n, low.shape[1] if low.ndim == 2 else 1
        self.methods = distribution if low.ndim == 2 else _AsColumn(distribution)
        self.invalid = np.isnan(self._spread(low, low.ndim))
        self.parameters = {key: self._spread(x, low.ndim) for key, x in self.parameters.items()}
        self.cut_off_at = 0.0
        self._mended: dict[tuple[float, ...], Marginal] = {}

    def _spread(self, values: np.ndarray, axes: int) -> np.ndarray:
        return np.broadcast_to(values if axes == 2 else values[..., None], self.shape).copy()

    def __call__(self, z: Tensor) -> Tensor:
        if self.parameters and self.family.name in STANDARD_FORMS and is_builtin(self.family):
            keys = "loc", "scale", self.family.shapes or "scale"  # a shape, if the family has one
            return closed_form(
                self.family.name, z, *(torch.from_numpy(self.parameters[key]) for key in keys)
            )
        scores = z.numpy().clip(-MAX_Z, MAX_Z)
        upper, q = scores > 0, special.ndtr(-np.abs(scores))
        with quiet():
            x = np.where(
                upper,
                self.methods.isf(np.where(upper, q, 0.5)),
                self.methods.ppf(np.where(upper, 0.5, q)),
            )
            if self.parameters and (doubtful := (np.abs(scores) > TAIL_Z) | np.isnan(x)).any():
                for index in zip(*np.nonzero(doubtful & ~self._holds(x, q, upper)), strict=True):
                    x[index] = self._mend(index, z[index][None])
        if np.isnan(x).any():
            raise ValueError(f"its quantile function gives NaN at z = {scores[np.isnan(x)][0]:.3g}")
        return torch.from_numpy(x)

    def _holds(self, x: np.ndarray, q: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Whether q lies between the tail's mass at x and at the next value down."""
        before = x - 1 if self.discrete else np.nextafter(x, -np.inf)
        least = np.where(upper, self.methods.sf(x), self.methods.cdf(before))
        most = np.where(upper, self.methods.sf(before), self.methods.cdf(x))
        return (least <= q * (1 + TAIL_ERROR)) & (q * (1 - TAIL_ERROR) <= most) & np.isfinite(x)

    def _mend(self, index: tuple[Any, ...], z: Tensor) -> float:
        """One element's quantile as an ordinary input would have it, which is slow but accurate."""
        parameters = {key: float(values[index]) for key, values in self.parameters.items()}
        key = tuple(parameters.values())
        marginal = self._mended[key] = self._mended.get(key) or marginal_of(self.family, parameters)
        if isinstance(marginal, Continuous):
            self.cut_off_at = max(self.cut_off_at, marginal.cut_off_at(z) or 0.0)
        return float(marginal(z))


class _AsColumn:
    """Lets a distribution with (n,) parameters take and give (n, 1) arrays."""

    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution

    def __getattr__(self, method: str) -> Callable[[np.ndarray], np.ndarray]:
        return lambda x: getattr(self.distribution, method)(x[:, 0])[:, None]
