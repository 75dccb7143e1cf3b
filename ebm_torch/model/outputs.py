"""What a model returns, and the checks that turn a user's return value into it."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ebm_torch.model.limits import MAX_PREDICTIONS


class Outputs(NamedTuple):
    """The model's values at n points. NaNs are left for the caller to deal with."""

    quantity: Tensor  # (n,), or (n, margins) for a system
    log_likelihood: Tensor  # (n,), zeros without data
    data: Tensor | None  # (n, m): a Gaussian's whitened residuals, or a Likelihood's predictions


class ModelOutputError(ValueError):
    """A user's function returned the wrong shape or type: a mistake, not a failed call."""


def as_numbers(value: Any, source: str, device: torch.device) -> Tensor:
    """Copy what `source` returned into a float64 tensor, since it may reuse its buffer."""
    if isinstance(value, list | tuple) and value and all(isinstance(v, Tensor) for v in value):
        with suppress(RuntimeError):  # shapes that differ are refused below
            value = torch.stack(list(value))
    if isinstance(value, Tensor):
        if value.is_complex():
            raise ModelOutputError(f"{source} returned complex numbers; it must return real ones")
        return copy_to(value, device, torch.float64)
    if value is None:
        raise ModelOutputError(f"{source} returned None; is a return statement missing?")
    if isinstance(value, dict):
        raise ModelOutputError(
            f"{source} must return numbers, but returned a dict. To pick outputs by name, give the "
            f"model as simulator= and names as the quantity, such as {next(iter(value), '')!r:.40}"
        )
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


def copy_to(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Move and cast in two steps: from Apple's MPS, which has no float64, one may give zeros."""
    if tensor.is_mps:
        tensor = tensor.to(device)
    stays_single = tensor.is_mps and dtype == torch.float64
    return tensor.to(tensor.dtype if stays_single else dtype, copy=True).to(device)


def refuse_booleans(log_likelihood: Any, source: str = "log_likelihood") -> None:
    """True and False would be read as the logarithms 1 and 0, which rule nothing out."""
    kind = log_likelihood if isinstance(log_likelihood, Tensor) else np.asarray(log_likelihood)
    if kind.dtype in (torch.bool, bool):
        raise ModelOutputError(
            f"{source} returned True or False, but it must return logarithms. For something "
            "that is known to hold, return 0 where it does and -inf where it does not: "
            "np.where(holds, 0.0, -np.inf), or torch.where(holds, 0.0, -torch.inf)"
        )


def as_margins(values: Tensor, n: int) -> Tensor:
    """Shape a system's quantity as (n, m)."""
    return _as_columns(values, n, "quantity", "with system= it", "margin")


def as_predictions(values: Tensor, n: int) -> Tensor:
    """Shape what the forward model of a `Likelihood` returned as (n, m)."""
    values = _as_columns(values, n, "the forward model", "it", "prediction")
    if not 1 <= values.shape[1] <= MAX_PREDICTIONS:
        raise ModelOutputError(
            f"the forward model returned {values.shape[1]:,} predictions for a point; a Likelihood "
            f"takes 1 to {MAX_PREDICTIONS:,}. For more, give log_likelihood as one function"
        )
    return values


def check_same_width(source: str, columns: str, now: int, before: int) -> None:
    """Refuse another number of columns than before. Zero stands for no call so far."""
    if before not in (0, now):
        raise ModelOutputError(
            f"{source} returned {now} {columns} for a point, and {before} before: it "
            "must return a row for each point, always with the same columns"
        )


def as_log_density(returned: Any, predictions: Tensor) -> Tensor:
    """Shape what `log_density` returned as (n,)."""
    values, n = as_numbers(returned, "log_density", predictions.device), len(predictions)
    refuse_booleans(returned, "log_density")
    # One number for one row is refused too: such a function would add up the rows of a batch.
    if values.shape not in ((n,), (n, 1)):
        raise ModelOutputError(
            f"log_density returned shape {tuple(values.shape)} for predictions of shape "
            f"{tuple(predictions.shape)}; expected ({n},). It always receives a row for each "
            "point, even with vectorized=False, so add up its terms with .sum(1)"
        )
    return values.reshape(n)


def _as_columns(values: Tensor, n: int, source: str, subject: str, column: str) -> Tensor:
    if values.ndim == 2 and len(values) == n:
        return values
    if values.ndim < 2 and (n == 1 or values.numel() == n):
        return values.reshape(n, -1)
    raise ModelOutputError(
        f"{source} returned shape {tuple(values.shape)} for {n} points; {subject} must "
        f"return ({n}, m), a row for each point and a column for each {column}"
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
