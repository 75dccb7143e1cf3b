"""The statement of a rare-event problem."""

import copy
import inspect
import math
import numbers
import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import cloudpickle
import torch
from torch import Tensor

from ebm_torch.model.arrays import finite_array, finite_number
from ebm_torch.model.data.likelihood import ForwardLikelihood, GaussianLikelihood, Likelihood
from ebm_torch.model.decision import Decision
from ebm_torch.model.functions import Model, is_external
from ebm_torch.model.gradients import GradientModel
from ebm_torch.model.inputs.prior import Inputs
from ebm_torch.model.labels import checked_units, quantity_names
from ebm_torch.model.named import connected, output_names
from ebm_torch.model.system import System


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """The question "what is P(quantity(x) >= threshold | data)?" for uncertain inputs x.

    A problem does not change; `dataclasses.replace(problem, threshold=3.0)` makes a variant.
    Stating one calls none of its functions.

    Args:
        inputs: A list, or a dict by name, of SciPy or torch distributions, constants and
            decisions. Each takes a column of x, in order; a multivariate normal, or a
            distribution with a vector of parameters, takes several.
        quantity: A function or `nn.Module`, (n, d) in physical units -> (n,), or (n, m) margins
            with `system`. With `simulator` it may be the name of an output, or a list of names.
            Wrapped in `by_name`, any function takes the inputs as arguments.
        threshold: Where the event begins, in the quantity's units; with `system`, one number or m.
        event: ">=" or "<=". Both include equality.
        log_likelihood: A function (n, d) -> (n,), up to a constant, a `GaussianLikelihood` or a
            `Likelihood`.
        backend: What the functions receive: "torch" tensors or "numpy" arrays.
        vectorized: False if the functions take one point (d,) at a time.
        correlation: A correlation matrix of the random inputs, or {(name, name): value} for the
            pairs that are correlated. The inputs are joined by a Gaussian copula.
        correlation_kind: What `correlation` measures: "copula" (the correlation of the underlying
            normal variables), "pearson" (of the inputs in physical units), "spearman" or "kendall".
        simulator: Runs once for each point; `quantity` and the likelihood then receive its output
            in place of x.
        batch_size: The most points that a vectorized model is given at once. By default a run cuts
            each of its batches into up to 16 pieces, to share among workers and save as they end.
        system: Which margins must reach their threshold for the event: "any", "all", at least a
            whole number k, or all those of one cut set in a list such as [[0, 1], [2]], by
            column or by name.
        name: A title for figures and reports. Like `label` and `units`, it changes no result.
        gradient: Whether the functions have gradients: from autograd, or because they return a
            pair (value, jacobian). A point with its gradient counts as one call.
        label: What results call the quantity, or a list with a name for each margin. By default
            that is the name of the output or the function, and else "R".
        units: Text such as "kN", by the name of an input, the quantity or a margin.

    Example:
        >>> from scipy import stats
        >>> inputs = {"resistance": stats.norm(10, 1), "load": stats.gumbel_r(2, 0.5)}
        >>> Problem(inputs, lambda x: x[:, 0] - x[:, 1], threshold=0, event="<=").names
        ('resistance', 'load')
        >>> Problem([stats.norm()] * 3, lambda x: x, threshold=[3, 3, 4], system=2)
        Problem(quantity(x0, x1, x2) >= 3 thresholds, system=2)
    """

    inputs: Any
    quantity: Callable[..., Any] | str | Sequence[str]
    threshold: Any
    event: str = ">="
    log_likelihood: Callable[..., Any] | str | GaussianLikelihood | Likelihood | None = None
    backend: str = "torch"
    _: KW_ONLY
    vectorized: bool = True
    correlation: Any = None
    correlation_kind: str = "copula"
    simulator: Callable[..., Any] | None = None
    batch_size: int | None = None
    system: Any = None
    name: str | None = None
    gradient: bool = False
    label: str | Sequence[str] | None = None
    units: Mapping[str, str] | None = None
    quantity_names: tuple[str, ...] = field(init=False)
    model: Model = field(init=False)
    prior: Inputs = field(init=False)
    _system: System | None = field(init=False)

    @torch.inference_mode(False)  # or autograd could not use the inputs' parameters
    def __post_init__(self) -> None:
        if self.event not in (">=", "<="):
            raise ValueError(f'event must be ">=" or "<=", got {self.event!r}')
        if self.backend not in ("torch", "numpy"):
            raise ValueError(f'backend must be "torch" or "numpy", got {self.backend!r}')
        for flag, value in (("vectorized", self.vectorized), ("gradient", self.gradient)):
            if value not in (True, False):
                raise TypeError(f"{flag} must be True or False, got {value!r}")
        if self.batch_size is not None and not (
            isinstance(self.batch_size, numbers.Integral) and self.batch_size >= 1
        ):
            raise ValueError(f"batch_size must be a whole number from 1, got {self.batch_size!r}")
        if not isinstance(self.name, str | None):
            raise TypeError(f"name must be text, got {self.name!r:.80}")
        names = quantity_names(self.quantity, self.label, self.system is not None)
        system = None if self.system is None else System(self.system, names)
        threshold = _checked_threshold(self.threshold, system, names)
        prior = Inputs(self.inputs, self.correlation, self.correlation_kind)
        units = checked_units(self.units, [*names, *prior.places], self.simulator is not None)
        functions = connected(self._functions(), prior.places, self.vectorized)
        for role, function in functions.items():
            _check_function(function, role)

        # An external model takes a point at a time, and may refer to the inputs by name.
        serial = any(is_external(function) for function in functions.values())
        for role in ["simulator"] if self.simulator is not None else list(functions):
            if hasattr(functions[role], "with_names"):
                functions[role] = functions[role].with_names(prior.names)
        parts = functions, self._gaussian, self.backend, self.vectorized
        model = Model(*parts, bool(system))
        if self.gradient:
            model = GradientModel(*parts, system, threshold, self.sign)
        vars(self).update(
            threshold=threshold,
            units=units,
            quantity_names=names,
            batch_size=1 if serial or not self.vectorized else self.batch_size,
            model=model,
            _system=system,
            prior=prior,
        )

    @property
    def names(self) -> tuple[str, ...]:
        """The name of each column of x."""
        return self.prior.names

    @property
    def random_names(self) -> tuple[str, ...]:
        """The name of each standard normal coordinate: `names` without the constants."""
        return self.prior.random_names

    @property
    def dim(self) -> int:
        """The number of standard normal coordinates."""
        return len(self.prior.random_names)

    @property
    def decisions(self) -> dict[str, Decision]:
        """The inputs that are left to choose, by name."""
        return dict(self.prior.decisions)

    def at(self, /, **values: float) -> "Problem":
        """The problem with these decisions as constants."""
        if unknown := sorted(values.keys() - self.decisions.keys()):
            known = ", ".join(self.decisions) or "none"
            raise ValueError(f"{unknown[0]!r} is not a decision; the problem has {known:.200}")
        inputs: Any = (dict if isinstance(self.inputs, Mapping) else list)(self.inputs)
        for name, value in values.items():
            inputs[self.prior.keys[name]] = finite_number(value, name)
        return replace(self, inputs=inputs)

    @property
    def sign(self) -> int:
        """+1 or -1, such that the event is `sign * quantity >= level`."""
        return 1 if self.event == ">=" else -1

    @property
    def level(self) -> float:
        """The threshold times `sign`; zero if each margin has its own."""
        return self.sign * (0.0 if isinstance(self.threshold, tuple) else self.threshold)

    @property
    def least_margins(self) -> int:
        """The fewest columns that a system's quantity can have; zero without `system`."""
        if self._system is None:
            return 0
        return len(self.threshold) if isinstance(self.threshold, tuple) else self._system.least

    def margins_misfit(self, margins: int) -> str | None:
        """Say why a system's quantity cannot have this many columns."""
        if isinstance(self.threshold, tuple) and margins != len(self.threshold):
            return f"threshold has {len(self.threshold)} values, not {margins}"
        if len(self.quantity_names) not in (1, margins):
            return f"{len(self.quantity_names)} margins have names, not {margins}"
        return self._system.misfit(margins) if self._system else "the problem has no system="

    def excess(self, quantity: Tensor) -> Tensor:
        """sign × (quantity − threshold), which is >= 0 where a margin is met."""
        return self.sign * (quantity - quantity.new_tensor(self.threshold))

    def combine(self, excess: Tensor) -> Tensor:
        """The system's excess (n,) from those of its margins (n, m). It is differentiable."""
        return self._system.combine(excess) if self._system else excess.squeeze(1)

    def score(self, quantity: Tensor) -> Tensor:
        """One number (n,) for each row of a system's quantity, which is >= `level` in the event."""
        several = isinstance(self.threshold, tuple)
        score = self.combine(self.excess(quantity) if several else self.sign * quantity)
        return score.masked_fill(quantity.isnan().any(1), math.nan)

    @property
    def has_data(self) -> bool:
        """Whether there is a likelihood."""
        return self.log_likelihood is not None

    @property
    def residual_size(self) -> int | None:
        """The number of residuals that `model` returns for each point, if any."""
        return self.model.residual_size

    @property
    def has_predictions(self) -> bool:
        """Whether the data are a `Likelihood`, whose calls keep the forward model's predictions."""
        return isinstance(self.log_likelihood, Likelihood)

    def log_density(self, predictions: Tensor) -> Tensor:
        """The log-likelihood (n,) of a `Likelihood`'s predictions (n, m). It is no model call.

        It has no gradient, and is NaN for a row with a NaN.
        """
        return self.model.log_density(predictions)

    @property
    def _gaussian(self) -> GaussianLikelihood | None:
        return self.log_likelihood if isinstance(self.log_likelihood, GaussianLikelihood) else None

    def to_physical(self, u: Tensor) -> Tensor:
        """Map independent standard normal points (n, dim) to the inputs (n, len(names))."""
        return self.prior.to_physical(u)

    def to_standard(self, x: Tensor) -> Tensor:
        """The inverse of `to_physical`. A row outside the inputs' support becomes NaN."""
        return self.prior.to_standard(x)

    def to_normal_scores(self, u: Tensor) -> Tensor:
        """The correlated standard normal variable behind each random input, (n, dim)."""
        return self.prior.to_normal_scores(u)

    def describe(self) -> dict[str, Any]:
        """The problem apart from its functions' code, as plain values that JSON can hold.

        Run folders store this and compare it on resuming, so its form must not change.
        """
        description = {**self.prior.describe(), "threshold": self.threshold, "event": self.event}
        description["functions"] = list(self._functions())
        if self._gaussian:
            description |= self._gaussian.describe()
        if self._system:
            description["system"] = self._system.rule
        if isinstance(self.threshold, tuple):
            description["threshold"] = list(self.threshold)
        if self.gradient:
            description["gradient"] = True
        for role, function in self._functions().items():
            if picked := output_names(function):
                description[f"{role} outputs"] = list(picked)
        return description

    def _functions(self) -> dict[str, Any]:
        """The user's functions, by the name of the argument that each was given as."""
        optional: dict[str, Any] = {"simulator": self.simulator}
        if isinstance(self.log_likelihood, ForwardLikelihood):
            optional |= self.log_likelihood.functions()
        else:
            optional["log_likelihood"] = self.log_likelihood
        given = {role: function for role, function in optional.items() if function is not None}
        return {"quantity": self.quantity, **given}

    def __repr__(self) -> str:
        names = self.names if len(self.names) <= 6 else (*self.names[:3], "...", self.names[-1])
        data = " | data" if self.has_data else ""
        several = isinstance(self.threshold, tuple)
        limit = f"{len(self.threshold)} thresholds" if several else f"{self.threshold:g}"
        system = f", system={self._system.rule!r:.40}" if self._system else ""
        return f"Problem(quantity({', '.join(names)}) {self.event} {limit}{data}{system})"

    # Plain pickle refuses lambdas and notebook functions, so the state goes through cloudpickle.
    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        duplicate = memo[id(self)] = object.__new__(type(self))
        vars(duplicate).update(copy.deepcopy(vars(self), memo))
        return duplicate


def _checked_threshold(
    threshold: Any, system: System | None, names: tuple[str, ...]
) -> float | tuple[float, ...]:
    if isinstance(threshold, str | bytes) or not hasattr(threshold, "__len__"):
        return finite_number(threshold, "threshold")
    values = finite_array(threshold, "threshold")
    if values.size == 1:
        return values.item()
    if system is None or values.ndim > 1:
        raise TypeError(
            "threshold must be a number, or with system= a list of one for each margin, "
            f"got {threshold!r:.80}"
        )
    if len(names) not in (1, len(values)):
        raise ValueError(f"threshold has {len(values):,} values for {len(names)} named margins")
    if misfit := system.misfit(len(values)):
        raise ValueError(f"threshold has {len(values):,} values: {misfit}")
    return tuple(values.tolist())


def _check_function(function: Any, role: str) -> None:
    if not callable(function):
        raise TypeError(f"{role} must be a function, got {function!r:.80}")
    if role == "log_density" and is_external(function):
        raise TypeError(
            "log_density is called on many predictions outside the budget, so it cannot be a "
            "program or a server: give that as forward"
        )
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may not have one
        return
    try:
        signature.bind(None)
    except TypeError:
        content = "predictions" if role == "log_density" else "inputs"
        raise TypeError(
            f"{role} must take one argument, an array with all the {content}, "
            f"but its signature is {signature}. For an argument each, use ebm_torch.by_name"
        ) from None
