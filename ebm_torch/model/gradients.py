"""A model with gradients: from autograd, or from functions that return (value, jacobian)."""

import math
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ebm_torch.errors import ModelUnavailable
from ebm_torch.model.data.likelihood import GaussianLikelihood
from ebm_torch.model.functions import Function, Model, is_external
from ebm_torch.model.outputs import ModelOutputError, Outputs, as_numbers, refuse_booleans
from ebm_torch.model.slopes import Map, attached, relative_steps, rowwise, through
from ebm_torch.model.system import System
from ebm_torch.signals import is_interruption

MOST_ROWS = 64  # of margins, and again of data: each row costs a backward pass
MOST_DIFFERENCED = 1000  # values that a cheap function is given; each costs two calls of it
_LEAVES_TORCH = re.compile(r"requires? grad")
_NO_BACKWARD = re.compile(r"inplace operation|not implemented|Inference tensors|a second time")


class GradientModel(Model):
    """A `Model` that can also be differentiated. A supplied Jacobian joins autograd's graph."""

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Any]],
        gaussian: GaussianLikelihood | None,
        backend: str,
        vectorized: bool,
        system: System | None,
        threshold: float | tuple[float, ...],
        sign: int,
    ) -> None:
        super().__init__(functions, gaussian, backend, vectorized, system is not None)
        self._system, self._threshold, self._sign = system, threshold, sign
        self._backend = backend
        self._external = {
            role: Function(function.with_jacobian, backend)
            for role, function in functions.items()
            if is_external(function) and hasattr(function, "with_jacobian")
        }
        self._untraced: set[str] = set()  # functions that refuse a tensor with a graph
        self._proven: set[str] = set()  # those that have had a gradient
        self._simulator_is_cut = False

    def differentiate(self, x: Tensor, outputs: bool) -> tuple[Outputs, Tensor]:
        """The values, and gradients (n, rows, columns) in physical units, which may hold NaN.

        The rows are those of the quantity (a system's deciding margin), of any log-likelihood,
        and with `outputs` of margins and then of residuals or predictions.
        """
        with torch.inference_mode(False), torch.enable_grad():
            x = x.detach().clone().requires_grad_()
            quantity, log_likelihood, data = self._outputs(x)
            rows, margins = [("quantity", quantity)], []
            if self._system is not None:
                deciding, *margins = self._margins(self._system, quantity).unbind(1)
                rows = [("quantity", deciding)]
            if data is not None or self._data is not None:
                rows.append(("log_likelihood" if data is None else "forward", log_likelihood))
            if outputs:
                rows += [("quantity", margin) for margin in margins]
            if outputs and data is not None:
                count = min(data.shape[1], MOST_ROWS)
                rows += [("forward", data[:, j * data.shape[1] // count]) for j in range(count)]
            jacobian = x.new_empty(len(x), len(rows), x.shape[1])
            for row, (role, value) in enumerate(rows):
                jacobian[:, row] = self._gradient(role, value, x)
        data = None if data is None else data.detach()
        return self._kept(Outputs(quantity.detach(), log_likelihood.detach(), data)), jacobian

    def _margins(self, system: System, quantity: Tensor) -> Tensor:
        """The deciding margin, and then in their order those nearest to their thresholds."""
        several = isinstance(self._threshold, tuple)
        thresholds, width = quantity.new_tensor(self._threshold), quantity.shape[1]
        if system.misfit(width) or (several and len(thresholds) != width):
            return quantity  # the caller refuses it
        excess = self._sign * (quantity.detach() - thresholds)
        deciding = (excess == system.combine(excess)[:, None]).byte().argmax(1, keepdim=True)
        nearest = excess.abs().argsort(dim=1, stable=True)[:, :MOST_ROWS].sort(1).values
        return quantity.gather(1, torch.cat([deciding, nearest], 1))

    def _gradient(self, role: str, value: Tensor, x: Tensor) -> Tensor | float:
        found = None
        try:
            if value.requires_grad:
                (found,) = torch.autograd.grad(value.sum(), x, retain_graph=True, allow_unused=True)
        except Exception as error:
            if is_interruption(error) or isinstance(error, ModelOutputError | ModelUnavailable):
                raise
            if _NO_BACKWARD.search(str(error)):
                raise _refused(role, error) from error
            cause = f"{type(error).__name__}: {error!s:.300}"
            warnings.warn(f"a gradient of {role} failed and is left out: {cause}", stacklevel=2)
            return math.nan
        if found is not None:
            self._proven.add(role)
            return found
        # One branch of a function may return a constant, as for a cap or a failure.
        if role in self._proven or not value.nan_to_num(0, 0, 0).any():
            return 0.0
        culprit = "simulator" if self._simulator_is_cut else role
        cause = "it must return a pair (value, jacobian), as autograd cannot follow NumPy"
        if self._backend == "torch":
            cause = (
                "its output is detached from its input, as by .detach(), .item(), .numpy(), "
                "torch.tensor(...), torch.no_grad() or a comparison. Keep to differentiable torch "
                "operations, or return a pair (value, jacobian)"
            )
        raise ModelOutputError(f"gradient=True, but {culprit} gives no gradient: {cause}")

    def _call(self, role: str, function: Callable[[Any], Any], argument: Any, x: Tensor) -> Any:
        wanted = torch.is_grad_enabled()
        returned = self._traced(role, function, argument) if wanted else function(argument)
        value = returned[0] if _is_pair(returned) else returned
        if role.startswith("log_") and (isinstance(value, bool) or hasattr(value, "dtype")):
            refuse_booleans(value, role)  # before it is made a float
        if _is_pair(returned):
            returned = self._joined(role, returned, argument, x)
        elif wanted and not _has_graph(returned) and self._is_cheap(role, argument, x):
            returned = self._by_differences(role, function, returned, argument)
        if wanted and role == "simulator":
            self._simulator_is_cut = not _has_graph(returned)
        return returned

    def _traced(self, role: str, function: Callable[[Any], Any], argument: Any) -> Any:
        """Call a function, on a graph if it takes one."""
        if role not in self._untraced:
            try:
                return self._external.get(role, function)(argument)
            except RuntimeError as error:
                if _NO_BACKWARD.search(str(error)) and "Inference" in str(error):
                    raise _refused(role, error) from error
                if not _LEAVES_TORCH.search(str(error)):
                    raise
        with torch.no_grad():
            returned = function(argument)
        if _is_pair(returned):
            self._untraced.add(role)
        return returned

    def _is_cheap(self, role: str, argument: Any, x: Tensor) -> bool:
        """Whether this is a density, or a NumPy function that picks from a simulator's output."""
        picks = self._backend == "numpy" and argument is not x and role not in self._external
        if not (isinstance(argument, Tensor) and argument.requires_grad):
            return False
        size = argument.numel() // self._points(role, argument)
        return (picks or role == "log_density") and size <= MOST_DIFFERENCED

    def _points(self, role: str, argument: Tensor) -> int:
        return len(argument) if self.vectorized or role == "log_density" else 1

    def _by_differences(self, role: str, function: Map, returned: Any, argument: Tensor) -> Tensor:
        n, values = self._points(role, argument), as_numbers(returned, role, argument.device)
        if values.numel() % n:
            return values  # the caller refuses its shape

        def flat(rows: Tensor) -> Tensor:
            with torch.no_grad():
                found = function(rows.reshape(argument.shape))
            return as_numbers(found, role, argument.device).reshape(n, -1)

        rows = argument.reshape(n, -1)
        return rowwise(flat, rows, relative_steps(rows)).reshape(values.shape)

    def _joined(self, role: str, pair: tuple[Any, Any], argument: Any, x: Tensor) -> Any:
        """The value of a pair, in the graph if there is one."""
        wanted, (value, jacobian) = torch.is_grad_enabled(), pair
        # After a simulator with no gradient of its own, a Jacobian is by the inputs.
        origin = argument if isinstance(argument, Tensor) and argument.requires_grad else x
        values, n = as_numbers(value, role, x.device), self._points(role, origin)
        if jacobian is None or callable(jacobian):
            jacobian = jacobian or (lambda _: torch.full_like(origin, math.nan))
            pull_back: Map = partial(_pulled, role, Function(jacobian, self._backend), origin)
        else:
            jacobian = as_numbers(jacobian, f"{role}, as its Jacobian,", origin.device).detach()
            shapes = [origin.shape] if wanted else [x.shape, getattr(argument, "shape", x.shape)]
            axis = int(self.vectorized or role == "log_density")
            _check_shape(role, jacobian, [(*values.shape, *shape[axis:]) for shape in shapes])
            if not wanted or values.numel() % n:  # the caller refuses such a shape
                return values if wanted else value
            pull_back = through(jacobian.reshape(n, -1, origin.numel() // n))
        return attached(values, origin, pull_back) if wanted else value


def _pulled(role: str, function: Map, origin: Tensor, weights: Tensor) -> Tensor:
    """What a user's function gives as the gradient of the sum of weights × value."""
    found = as_numbers(function(weights), f"{role}'s gradient function", origin.device)
    _check_shape(role, found, [tuple(origin.shape)], "a function that gave a gradient")
    return found


def _is_pair(returned: Any) -> bool:
    return type(returned) is tuple and len(returned) == 2


def _has_graph(value: Any) -> bool:
    if isinstance(value, Tensor):
        return value.requires_grad
    if isinstance(value, list | tuple):
        return any(map(_has_graph, value))
    parts = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    return any(isinstance(part, Tensor) and part.requires_grad for part in parts.values())


def _check_shape(
    role: str, found: Tensor, shapes: list[tuple[int, ...]], what: str = "a Jacobian"
) -> None:
    """Allow only for axes of length one added or dropped."""
    if all(list(found.squeeze().shape) != [size for size in one if size != 1] for one in shapes):
        raise ModelOutputError(
            f"{role} returned {what} of shape {tuple(found.shape)}; expected {shapes[0]}, with "
            "the inputs on the last axis. With gradient=True a tuple of two is always (value, "
            "jacobian), so return two outputs in a list"
        )


def _refused(role: str, error: Exception) -> ModelOutputError:
    return ModelOutputError(f"gradient=True, but autograd cannot follow {role}: {error!s:.500}")
