"""Checks on the numbers and matrices that a problem is stated with."""

import hashlib
import math
from typing import Any

import numpy as np
import torch


def finite_number(value: Any, name: str) -> float:
    """`value` as a float, or an error that names it."""
    try:
        if isinstance(value, str | bytes):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a number, got {value!r:.80}") from None
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, got {number}")
    return number


def finite_array(value: Any, name: str) -> np.ndarray:
    """A float64 copy of `value`, or an error that names it."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu().double().numpy()
    try:
        if np.iscomplexobj(value):  # NumPy would drop the imaginary part
            raise TypeError
        if np.ma.isMaskedArray(value):
            value = np.ma.filled(value.astype(np.float64), np.nan)
        array = np.array(value, dtype=np.float64, order="C")
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be real numbers in a regular array, got {value!r:.80}"
        ) from None
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        where = f" at index {index}" if array.ndim else ""
        raise ValueError(f"{name} must be finite, but holds NaN or infinity{where}")
    return array


def symmetric(matrix: np.ndarray, name: str) -> np.ndarray:
    """The matrix with its rounding errors evened out, or an error if it is not symmetric."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    uneven = np.abs(matrix - matrix.T) > 1e-6 * np.outer(size, size)
    if uneven.any():
        i, j = np.argwhere(uneven)[0]
        raise ValueError(
            f"{name} is not symmetric: entry [{i}, {j}] is {matrix[i, j]:g} "
            f"but entry [{j}, {i}] is {matrix[j, i]:g}"
        )
    return (matrix + matrix.T) / 2


def digest(*arrays: Any) -> str:
    """A short fingerprint of some numbers, for telling one problem from another."""
    checksum = hashlib.sha256()
    for array in arrays:
        # Single precision, so that the last bits of another machine's arithmetic do not count.
        mantissa, exponent = np.frexp(np.asarray(array, dtype=np.float64) + 0.0)
        mantissa, carry = np.frexp(mantissa.astype(np.float32))  # it may have rounded up to one
        checksum.update(repr(mantissa.shape).encode())
        checksum.update(mantissa.astype("<f4").tobytes())
        checksum.update((exponent + carry).astype("<i4").tobytes())
    return checksum.hexdigest()[:16]
