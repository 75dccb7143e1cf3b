"""Calling a user's functions: each gets its own copy of its argument, in the form it expects."""

import copy
import itertools
import math
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ebm_torch.model.data.likelihood import GaussianLikelihood
from ebm_torch.model.outputs import (
    ModelOutputError,
    Outputs,
    as_log_density,
    as_margins,
    as_numbers,
    as_predictions,
    as_rows,
    copy_to,
    refuse_booleans,
)
from ebm_torch.signals import is_interruption

MAX_RESIDUALS = 512  # more than this a point are not worth storing
_MIXED_PRECISION = re.compile(
    r"(?=.*(double|float64))(?=.*float(32)?\b)", re.IGNORECASE | re.DOTALL
)


class Function:
    """A user's function, called with NumPy arrays or with tensors of the precision it needs."""

    def __init__(self, function: Callable[..., Any], backend: str) -> None:
        self.function = function
        self.backend = backend
        self.dtype = torch.float64

    def __call__(self, argument: Any) -> Any:
        if self.backend == "numpy":
            return self.function(_copied(argument, _to_numpy))
        try:
            return self._call_with(argument, self.dtype)
        except RuntimeError as error:
            # Weights inside a closure cannot be inspected; only torch's complaint reveals them.
            if self.dtype != torch.float64 or not _MIXED_PRECISION.match(str(error)):
                raise
        value = self._call_with(argument, torch.float32)
        self.dtype = torch.float32
        return value

    def _call_with(self, argument: Any, dtype: torch.dtype) -> Any:
        return self.function(_copied(argument, lambda array: _to_tensor(array, dtype)))


class ModuleFunction:
    """An `nn.Module`, called in evaluation mode at the precision and device of its weights."""

    def __init__(self, module: nn.Module) -> None:
        self.module = module
        self._lock = threading.Lock()
        self._callers = 0
        self._training: list[nn.Module] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return ModuleFunction, (self.module,)

    def __call__(self, argument: Any) -> Any:
        tensors = itertools.chain(self.module.parameters(), self.module.buffers())
        weight = next((tensor for tensor in tensors if tensor.is_floating_point()), None)
        with self._evaluating():
            if weight is None:
                return Function(self.module, "torch")(argument)
            return self.module(
                _copied(argument, lambda array: _to_tensor(array, weight.dtype, weight.device))
            )

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        """Switch off dropout and batch statistics until the last calling thread is done."""
        with self._lock:
            if self._callers == 0:
                self._training = [part for part in self.module.modules() if part.training]
                for part in self._training:
                    part.training = False
            self._callers += 1
        try:
            yield
        finally:
            with self._lock:
                self._callers -= 1
                if self._callers == 0:
                    for part in self._training:
                        part.training = True


class Model:
    """All of a problem's functions as one: points (n, columns) in physical units to `Outputs`."""

    def __init__(
        self,
        functions: Mapping[str, Callable[..., Any]],
        gaussian: GaussianLikelihood | None,
        backend: str,
        vectorized: bool,
        has_margins: bool = False,
    ) -> None:
        adapted = {role: _adapt(function, backend) for role, function in functions.items()}
        self.vectorized = vectorized
        self.takes_tensors = any(
            isinstance(function, nn.Module) or (backend == "torch" and not is_external(function))
            for function in functions.values()
        )
        self.residual_size: int | None = None
        if gaussian is not None and len(gaussian.observations) <= MAX_RESIDUALS:
            self.residual_size = len(gaussian.observations)
        self._quantity = adapted["quantity"]
        self._simulator = adapted.get("simulator")
        self._data = adapted.get("forward", adapted.get("log_likelihood"))
        self._density = adapted.get("log_density")
        self._gaussian = gaussian
        self._has_margins = has_margins

    def __call__(self, x: Tensor) -> Outputs:
        with torch.no_grad():
            return self._kept(self._outputs(x))

    def differentiate(self, x: Tensor, outputs: bool) -> tuple[Outputs, Tensor]:
        """The values and their gradients, which only a `GradientModel` has."""
        raise ModelOutputError("the problem has no gradients: state it with gradient=True")

    def _kept(self, outputs: Outputs) -> Outputs:
        return outputs if self.residual_size or not self._gaussian else outputs._replace(data=None)

    def _call(self, role: str, function: Callable[[Any], Any], argument: Any, x: Tensor) -> Any:
        """Call one of the user's functions with what follows from x."""
        return function(argument)

    def _outputs(self, x: Tensor) -> Outputs:
        if self.vectorized:
            quantity, data = self._run(x, len(x), x.device)
        else:
            quantities, rows = zip(*(self._run(point, 1, x.device) for point in x), strict=True)
            quantity, data = torch.cat(quantities), torch.cat(rows)
        quantity = quantity if self._has_margins else quantity[:, 0]
        if self._density is not None:
            return Outputs(quantity, self._log_density(data), data)
        if self._gaussian is None:
            return Outputs(quantity, data[:, 0], None)
        return Outputs(quantity, *self._gaussian.compare(data))

    @torch.no_grad()
    def log_density(self, predictions: Tensor) -> Tensor:
        """The density of a `Likelihood`, (n, m) -> (n,). A row with a NaN gives NaN."""
        return self._log_density(predictions)

    def _log_density(self, predictions: Tensor) -> Tensor:
        if self._density is None:
            raise TypeError("only a problem with a Likelihood has a log_density")
        # The user's function might refuse a NaN, or hide it in a comparison.
        known = ~predictions.isnan().any(1)
        given = predictions if known.all() else predictions[known]
        values = predictions.new_full((len(predictions),), math.nan, dtype=torch.float64)
        if len(given) == 0:
            return values
        try:
            returned = self._call("log_density", self._density, given, given)
        except Exception as error:
            if is_interruption(error):
                raise
            # The model has not failed, so no failure policy may count this in or out of the event.
            raise ModelOutputError(
                f"log_density failed on predictions of shape {tuple(given.shape)}, a row for each "
                f"point: {type(error).__name__}: {error!s:.500}\nIt must take all the columns that "
                "the forward model returns, and give -inf for values that are impossible"
            ) from error
        values[known] = as_log_density(returned, given)
        return values

    def _run(self, x: Tensor, n: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """The quantity, and the log-likelihood or the predicted data, a row for each point."""

        def rows(value: Any, width: int, source: str) -> Tensor:
            return as_rows(as_numbers(value, source, device), n, width, source, self.vectorized)

        state = x if self._simulator is None else self._call("simulator", self._simulator, x, x)
        if state is None:
            raise ModelOutputError("simulator returned None; is a return statement missing?")
        returned = self._call("quantity", self._quantity, state, x)
        if self._has_margins:
            quantity = as_margins(as_numbers(returned, "quantity", device), n)
        else:
            quantity = rows(returned, 1, "quantity")
        if self._gaussian is not None or self._density is not None:
            predicted = state if self._data is None else self._call("forward", self._data, state, x)
            if self._gaussian is None:
                values = as_numbers(predicted, "the forward model", device)
                return quantity, as_predictions(values, n)
            return quantity, rows(predicted, len(self._gaussian.observations), "the forward model")
        if self._data is not None:
            returned = self._call("log_likelihood", self._data, state, x)
            log_likelihood = rows(returned, 1, "log_likelihood")
            refuse_booleans(returned)
            return quantity, log_likelihood
        return quantity, quantity.new_zeros(n, 1)


def is_external(function: Any) -> bool:
    """Whether this stands for a program or a server, which takes a point at a time."""
    # A network's own attribute of this name is about its training.
    return not isinstance(function, nn.Module) and getattr(function, "batch_size", None) == 1


def _adapt(function: Callable[..., Any], backend: str) -> Callable[[Any], Any]:
    if isinstance(function, nn.Module):
        return ModuleFunction(function)
    return Function(function, backend)


def _copied(value: Any, convert: Callable[[Any], Any]) -> Any:
    """Copy the arrays in `value`, which may be any simulator's output, through `convert`."""
    if isinstance(value, Tensor) or (type(value) is np.ndarray and value.dtype.kind in "biuf"):
        return convert(value)
    if type(value) is dict:
        return {key: _copied(item, convert) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_copied(item, convert) for item in value)
    try:
        return copy.deepcopy(value)
    except (TypeError, RuntimeError):  # a handle on a solver's own state, say
        return value


def _to_numpy(array: Tensor | np.ndarray) -> np.ndarray:
    return (array.numpy(force=True) if isinstance(array, Tensor) else array).copy()


def _to_tensor(
    array: Tensor | np.ndarray, dtype: torch.dtype, device: torch.device | None = None
) -> Tensor:
    tensor = array if isinstance(array, Tensor) else torch.from_numpy(array.copy())
    dtype = dtype if tensor.is_floating_point() else tensor.dtype
    return copy_to(tensor, device or tensor.device, dtype)
