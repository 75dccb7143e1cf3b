"""What a model returns, and the checks that turn a user's return value into it."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Outputs(NamedTuple):
    """The model's values at n points. NaNs are left for the caller to deal with."""

    quantity: Tensor  # (n,), or (n, margins) for a system
    log_likelihood: Tensor  # (n,), zeros without data
    residuals: Tensor | None  # (n, m): predicted minus observed, in units of the noise


class ModelOutputError(ValueError):
    """A user's function returned the wrong shape or type: a mistake, not a failed call."""


def as_numbers(value: Any, source: str, device: torch.device) -> Tensor:
    """Copy what `source` returned into a float64 tensor, since it may reuse its buffer."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ModelOutputError(f"{source} returned complex numbers; it must return real ones")
        return value.detach().to(device, torch.float64, copy=True)
    if value is None:
        raise ModelOutputError(f"{source} returned None; is a return statement missing?")
    try:
        array = np.asanyarray(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ModelOutputError(
            f"{source} returned a {type(value).__name__} that is not an array of numbers: {error}"
        ) from error
    if array.dtype.kind == "c":
        raise ModelOutputError(f"{source} returned complex numbers; it must return real ones")
    if array.dtype.kind not in "biuf":
        raise ModelOutputError(
            f"{source} must return numbers, but returned a {type(value).__name__}: {value!r:.80}"
        )
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(np.float64), np.nan)
    return torch.from_numpy(np.array(array, dtype=np.float64, order="C")).to(device)


def refuse_booleans(log_likelihood: Any) -> None:
    """True and False would be read as the logarithms 1 and 0, which rule nothing out."""
    kind = log_likelihood if isinstance(log_likelihood, Tensor) else np.asarray(log_likelihood)
    if kind.dtype in (torch.bool, bool):
        raise ModelOutputError(
            "log_likelihood returned True or False, but it must return logarithms. For something "
            "that is known to hold, return 0 where it does and -inf where it does not: "
            "np.where(holds, 0.0, -np.inf), or torch.where(holds, 0.0, -torch.inf)"
        )


def as_margins(values: Tensor, n: int) -> Tensor:
    """Shape a system's quantity as (n, m)."""
    if values.ndim == 2 and len(values) == n:
        return values
    if values.ndim < 2 and (n == 1 or values.numel() == n):
        return values.reshape(n, -1)
    raise ModelOutputError(
        f"quantity returned shape {tuple(values.shape)} for {n} points; with system= it must "
        f"return ({n}, m), a row for each point and a column for each margin"
    )


def as_rows(values: Tensor, n: int, width: int, source: str, vectorized: bool) -> Tensor:
    """Shape `values` as (n, width), allowing only for axes of length one added or dropped."""
    shape = tuple(values.shape)
    if shape == (n, width):
        return values
    if (width == 1 and shape == (n,)) or (n == 1 and values.numel() == width and len(shape) < 2):
        return values.reshape(n, width)
    hint = ""
    if source == "quantity" and (n == 1 or (len(shape) > 1 and shape[0] == n)):
        hint = '. If these are several margins, say how they make the event, as in system="any"'
    if not vectorized:
        wanted = "one number" if width == 1 else f"{width} numbers, one for each observation"
        raise ModelOutputError(
            f"{source} returned shape {shape} for one point; expected {wanted}{hint}"
        )
    wanted = f"({n},)" if width == 1 else f"({n}, {width}), a column for each observation"
    raise ModelOutputError(
        f"{source} returned shape {shape} for {n} points; expected {wanted}{hint}. It receives a "
        "row for each point, so the first input is x[:, 0]; for a function of one point, pass "
        "vectorized=False"
    )
