"""What is asked of a design, in shares: 0 at a decision's low bound and 1 at its high one.

Between positive bounds, equal shares are equal ratios, since a step in a size matters by its
ratio to that size.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc

from ebm_torch.model.arrays import finite_array
from ebm_torch.model.problem import Problem

HIGHEST_TARGET = 0.5  # a likelier event is no risk to design against
_PROBES = 256  # designs that show the spread of the cost and of each constraint
_STARTS = 8  # in the search for a design that meets the constraints
_LARGEST_RATIO = 100.0  # of the bounds; a lower one may only stand for zero
_STRAIGHT = 1e-9  # a bend that is none, but can be divided by
_ROUNDING = 1e-10  # of a constraint's spread


class Brief:
    """The decisions, the cost, the constraints and the targets, checked before any model call.

    Attributes:
        bend: Each decision's log ratio over its range.
        probes: (n, decisions) designs that are spread evenly over the bounds.
        start: A design that meets the constraints.
    """

    def __init__(self, problem: Problem, cost: Any, target: Any, constraints: Any) -> None:
        if not problem.decisions:
            raise ValueError("the problem has nothing to choose: put a Decision among its inputs")
        self.names = tuple(problem.decisions)
        self._bounds = np.array([(one.low, one.high) for one in problem.decisions.values()]).T
        low, high = self._bounds
        ratio = np.divide(high, low, out=np.ones_like(low), where=low > 0)
        self.bend = np.log(ratio.clip(1 + _STRAIGHT, _LARGEST_RATIO))
        self.targets = _checked_targets(problem, target)
        if not isinstance(constraints, list | tuple):
            constraints = [constraints]
        self._cost = self._by_name("cost", cost)
        self._rules = [self._by_name(f"constraints[{i}]", f) for i, f in enumerate(constraints)]
        if self._cost(np.full(len(self.names), 0.5)).size != 1:
            raise ValueError("cost must return one number")
        self.probes = qmc.Sobol(len(self.names), seed=0).random(_PROBES)
        self.cost_spread = float(np.std([self.cost(one) for one in self.probes])) or 1.0
        spread = np.std([self._constraints(one) for one in self.probes], axis=0)
        self._spreads = np.where(spread > 0, spread, 1.0)
        self.start = self._first_allowed()
        problem.at(**self.values(self.start))

    def values(self, shares: np.ndarray) -> dict[str, float]:
        (low, high), part = self._bounds, np.expm1(self.bend * shares) / np.expm1(self.bend)
        values = (low * (1 - part) + high * part).clip(low, high)
        return dict(zip(self.names, values.tolist(), strict=True))

    def cost(self, shares: np.ndarray) -> float:
        return self._cost(shares).item()

    def slack(self, shares: np.ndarray) -> np.ndarray:
        """Each constraint over its spread: at least 0 where it is met."""
        return self._constraints(shares) / self._spreads

    @property
    def rules(self) -> list[dict[str, Any]]:
        """The constraints for SLSQP, whose variables begin with the shares."""
        count = len(self.names)
        return [{"type": "ineq", "fun": lambda v: self.slack(v[:count])}] * bool(self._rules)

    def allows(self, shares: np.ndarray) -> bool:
        return bool((self.slack(shares) >= -_ROUNDING).all())

    def nearest_allowed(self, shares: np.ndarray) -> np.ndarray | None:
        if not self.allows(shares):
            shares = minimize(
                lambda v, wanted=shares: np.square(v - wanted).sum(),
                shares,
                jac=lambda v, wanted=shares: 2 * (v - wanted),  # differences blur so short a move
                method="SLSQP",
                bounds=[(0, 1)] * len(shares),
                constraints=self.rules,
                options={"ftol": _ROUNDING / 100},
            ).x
        return shares if self.allows(shares) else None

    def describe(self) -> dict[str, Any]:
        """What a resumed run must agree on. The functions are known by their values."""
        marks = [[self.cost(one), *self._constraints(one)] for one in self.probes[:_STARTS]]
        cost, *constraints = ([f"{x:.9g}" for x in column] for column in zip(*marks, strict=True))
        return {"target": self.targets.tolist(), "cost": cost, "constraints": constraints}

    def _constraints(self, shares: np.ndarray) -> np.ndarray:
        return np.concatenate([np.empty(0), *(rule(shares) for rule in self._rules)])

    def _first_allowed(self) -> np.ndarray:
        designs = [np.full(len(self.names), 0.5), *self.probes]
        designs.sort(key=lambda one: -self.slack(one).min(initial=0))
        for one in designs[:_STARTS]:
            if (allowed := self.nearest_allowed(one)) is not None:
                return allowed
        raise ValueError(
            "no design within the bounds was found that meets the constraints, each of which must "
            f"be at least 0: at {self.values(designs[0])} they are {self._constraints(designs[0])}"
        )

    def _by_name(self, role: str, function: Any) -> Callable[[np.ndarray], np.ndarray]:
        """Gives the function those decisions that it names, or all of them for **arguments."""
        if not callable(function):
            raise TypeError(f"{role} must be a function of the decisions, got {function!r:.80}")
        arguments = inspect.signature(function).parameters
        takes_all = any(one.kind is one.VAR_KEYWORD for one in arguments.values())
        names = [name for name in self.names if takes_all or name in arguments]
        try:
            inspect.signature(function).bind(**dict.fromkeys(names))
        except TypeError as error:
            cause = f"{role} must take the decisions by name ({', '.join(self.names):.200})"
            raise TypeError(f"{cause}: {error}") from None

        def call(shares: np.ndarray) -> np.ndarray:
            values = self.values(shares)
            found = function(**{name: values[name] for name in names})
            if isinstance(found, bool | np.bool_):
                raise TypeError(f"{role} must return a number, not {found}: write a - b for a >= b")
            return finite_array(found, f"{role} at {values}").ravel()

        return call


def _checked_targets(problem: Problem, target: float | Sequence[float]) -> np.ndarray:
    targets = np.atleast_1d(finite_array(target, "target"))
    if (
        targets.ndim > 1
        or not len(targets)
        or not (0 < targets.min() <= targets.max() < HIGHEST_TARGET)
    ):
        raise ValueError(
            f"target must be a probability above 0 and below {HIGHEST_TARGET}, or a list of one "
            f"for each margin, got {target!r:.80}"
        )
    if len(targets) > 1 and problem.system != "any":
        raise ValueError(
            'a target for each margin needs system="any", so that the result covers every margin'
        )
    if len(targets) > 1 and (misfit := problem.margins_misfit(len(targets))):
        raise ValueError(f"target has {len(targets)} values: {misfit}")
    return targets
