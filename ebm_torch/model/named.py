"""Models that take their inputs by name, and outputs that are picked by name."""

import ast
import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ebm_torch.checks import nearest, suggest
from ebm_torch.model.outputs import ModelOutputError, as_numbers

Places = Mapping[str, int | slice]  # the column, or the columns, of each input


def by_name(function: Callable[..., Any]) -> "ByName":
    """Let a function of a `Problem` take its inputs as arguments with their names, in any order.

    A single input arrives as (n,), and a vector or a field as (n, k). With `vectorized=False` there
    is no n. The function need not name every input, and `**others` takes the rest. After a
    `simulator` that returns a dict, the other functions take its outputs in the same way.

    An argument that matches no input is refused when the problem is stated. With `gradient=True`,
    the Jacobian in a pair `(value, jacobian)` may be a dict by input, in which one that is left out
    has none.

    Example:
        >>> from scipy import stats
        >>> from ebm_torch import Problem
        >>> def bar(load, strength):
        ...     return {"margin": strength - load, "sag": -0.4 * load}
        >>> inputs = {"strength": stats.norm(20, 2), "load": stats.norm(8, 1)}
        >>> Problem(inputs, ["margin", "sag"], [0, -5], "<=", simulator=by_name(bar), system="any")
        Problem(quantity(strength, load) <= 2 thresholds, system='any')
        >>> Problem(inputs, by_name(lambda laod: laod), 12)
        Traceback (most recent call last):
        ValueError: quantity takes 'laod', which is not an input; did you mean load?
    """
    return function if isinstance(function, ByName) else ByName(function)


class Delegate:
    """A wrapper that returns just what its `function` does."""

    function: Any


class ByName(Delegate):
    """What `by_name` returns. Called directly, it is the function itself."""

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"by_name needs a function, got {function!r:.80}")
        self.function = function
        _parameters(function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    def __repr__(self) -> str:
        return f"by_name({getattr(self.function, '__name__', self.function)!s:.60})"

    def bound(self, role: str, places: Places | None) -> Callable[[Any], Any]:
        """A function of x or, with no `places`, of a simulator's outputs."""
        call = _Arguments(role, _parameters(self.function), places)
        if isinstance(self.function, nn.Module):
            return _NamedModule(self.function, call)
        return _NamedFunction(self.function, call)


@dataclass(frozen=True)
class Pick:
    """Takes outputs of a simulator by name. Several are joined as columns."""

    role: str
    names: tuple[str, ...]
    vectorized: bool

    def __call__(self, state: Any) -> Any:
        outputs = _as_mapping(state, self.role)
        if error := self.mismatch(outputs):
            raise ModelOutputError(error)
        if len(self.names) == 1:
            return outputs[self.names[0]]
        given = [outputs[name] for name in self.names]
        device = next((one.device for one in given if isinstance(one, Tensor)), torch.device("cpu"))
        columns: list[Tensor] = []
        for name, value in zip(self.names, given, strict=True):
            values = torch.atleast_1d(as_numbers(value, f"simulator, as {name!r},", device))
            columns.append(values.reshape(len(values) if self.vectorized else 1, -1))
            if len(columns[-1]) != len(columns[0]):
                raise ModelOutputError(
                    f"simulator returned {len(columns[-1])} rows of {name!r} and "
                    f"{len(columns[0])} of {self.names[0]!r}; each needs a row for each point"
                )
            if self.role == "quantity" and columns[-1].shape[1] != 1:
                raise ModelOutputError(
                    f"quantity lists {name!r}, which has {columns[-1].shape[1]} values for a "
                    "point. In a list, each name is one margin: give that name alone"
                )
        table = torch.cat(columns, 1)
        return table if self.vectorized else table[0]

    def mismatch(self, outputs: Collection[str]) -> str | None:
        for name in (name for name in self.names if name not in outputs):
            hint = suggest(name, map(str, outputs))
            return f"{self.role} names {name!r}, which is not an output of the simulator; {hint}"
        return None


def output_names(value: Any) -> tuple[str, ...] | None:
    """The names, if that is what was given in the place of a function."""
    if isinstance(value, str):
        return (value,)
    is_list = isinstance(value, list | tuple) and value and all(isinstance(v, str) for v in value)
    return tuple(value) if is_list else None


def unwrapped(function: Any) -> Any:
    """The function in `by_name`, in a `partial`, or at an address in a file."""
    while True:
        if isinstance(function, partial):
            function = function.func
        elif isinstance(function, Delegate):
            function = function.function
        else:
            return function


def connected(functions: Mapping[str, Any], places: Places, vectorized: bool) -> dict[str, Any]:
    """A problem's functions by role, with all that goes by name made a function of one argument."""
    simulator, found = functions.get("simulator"), dict(functions)
    outputs = _stated_outputs(simulator)
    for role, function in functions.items():
        of_inputs = simulator is None or role == "simulator"
        if isinstance(function, ByName) and role != "log_density":
            found[role] = function.bound(role, places if of_inputs else None)
            if outputs is not None and not of_inputs:
                _Arguments(role, _parameters(function.function), None).names(outputs, ValueError)
        elif (names := output_names(function)) and role not in ("simulator", "log_density"):
            if simulator is None:
                raise TypeError(
                    f"{role} must be a function, got {function!r:.80}. Names pick outputs of a "
                    "simulator, so give the model as simulator="
                )
            found[role] = Pick(role, names, vectorized)
            if outputs is not None and (error := found[role].mismatch(outputs)):
                raise ValueError(error)
    return found


class _Arguments:
    """Makes a function's arguments from x, or from a simulator's outputs."""

    def __init__(self, role: str, wanted: list[inspect.Parameter], places: Places | None) -> None:
        self.role, self.places = role, places and dict(places)
        self.required = {p.name for p in wanted if p.default is p.empty and p.kind < p.VAR_KEYWORD}
        self.named = [p.name for p in wanted if p.kind < p.VAR_KEYWORD]
        self.takes_all = any(p.kind is p.VAR_KEYWORD for p in wanted)
        self.taken = places and self.names(places, ValueError)

    def names(self, offered: Collection[str], error: type[ValueError]) -> list[str]:
        """Those to pass. A default must not hide a slip in the name of one that is left over."""
        kind = "an output of the simulator" if self.places is None else "an input"
        left = [name for name in offered if name not in self.named]
        for name in (name for name in self.named if name not in offered):
            if name in self.required or nearest(name, left):
                hint = suggest(name, left if nearest(name, left) else offered)
                raise error(f"{self.role} takes {name!r}, which is not {kind}; {hint}")
        if not (names := [name for name in offered if self.takes_all or name in self.named]):
            raise error(f"no argument of {self.role} is {kind}; {suggest('', offered)}")
        return names

    def call(self, function: Callable[..., Any], given: Any) -> Any:
        if not (self.places and self.taken):
            outputs = _as_mapping(given, self.role)
            return function(**{key: outputs[key] for key in self.names(outputs, ModelOutputError)})
        # A copy each, or autograd would refuse a change in place.
        returned = function(**{name: 1 * given[..., self.places[name]] for name in self.taken})
        if type(returned) is tuple and len(returned) == 2 and isinstance(returned[1], Mapping):
            return returned[0], self._jacobian(*returned, given.shape[-1])
        return returned

    def _jacobian(self, value: Any, by_input: Mapping[str, Any], columns: int) -> Tensor:
        assert self.places is not None
        host = torch.device("cpu")
        jacobian = torch.zeros(*as_numbers(value, self.role, host).shape, columns).double()
        for name, slope in by_input.items():
            source = f"{self.role}, as its derivative by {name!r},"
            if name not in self.places:
                raise ModelOutputError(f"{source} names no input; {suggest(name, self.places)}")
            target, slope = jacobian[..., self.places[name]], as_numbers(slope, source, host)
            if slope.ndim and slope.squeeze().shape != target.squeeze().shape:
                raise ModelOutputError(
                    f"{source} returned shape {tuple(slope.shape)}; expected {tuple(target.shape)}"
                )
            target.copy_(slope.reshape(target.shape) if slope.ndim else slope)
        return jacobian


@dataclass(frozen=True)
class _NamedFunction:
    function: Callable[..., Any]
    arguments: _Arguments

    def __call__(self, given: Any) -> Any:
        return self.arguments.call(self.function, given)


class _NamedModule(nn.Module):
    """Still a module, so that it is called at its own precision and in evaluation mode."""

    def __init__(self, module: nn.Module, arguments: _Arguments) -> None:
        super().__init__()
        self.module, self.arguments = module, arguments

    def forward(self, given: Any) -> Any:
        return self.arguments.call(self.module, given)


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        signature = inspect.signature(
            function.forward if isinstance(function, nn.Module) else function
        )
    except ValueError:
        raise TypeError(f"by_name cannot see the arguments of {function!r:.80}: wrap it") from None
    found = list(signature.parameters.values())
    if any(p.kind in (p.POSITIONAL_ONLY, p.VAR_POSITIONAL) for p in found):
        raise TypeError(f"by_name needs arguments that can be given by name, not {signature}")
    return found


def _as_mapping(state: Any, role: str) -> Mapping[str, Any]:
    if hasattr(state, "_asdict"):  # a named tuple
        return state._asdict()
    if hasattr(state, "keys"):  # a dict or a data frame
        return dict(state)
    if hasattr(state, "__dataclass_fields__"):
        return vars(state)
    raise ModelOutputError(
        f"{role} takes outputs by name, so simulator must return a dict, not {type(state).__name__}"
    )


def _stated_outputs(simulator: Any) -> list[str] | None:
    """The outputs' names, if the source writes them out in every return. That saves a call."""
    simulator = unwrapped(simulator)
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(simulator.__code__))).body
    except (AttributeError, OSError, SyntaxError, TypeError, ValueError):
        return None
    if getattr(definition, "name", None) != simulator.__code__.co_name:  # a lambda's line
        return None
    names: list[Any] = []
    for node in (node for node in ast.walk(definition) if isinstance(node, ast.Return)):
        if not isinstance(node.value, ast.Dict):
            return None
        names += [key.value if isinstance(key, ast.Constant) else None for key in node.value.keys]
    known = names and all(isinstance(name, str) for name in names)
    return list(dict.fromkeys(names)) if known else None
