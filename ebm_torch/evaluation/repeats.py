"""Whether the model still gives the values of earlier calls. Resuming and reuse both ask that.

Tables have a row for each call: quantity, log-likelihood, residuals or predictions, and margins.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# Of two differences between normal draws, one exceeds the other this much once in 1,600 times.
_NOISE_RATIO = 1000
_STEADY_RATIO = 1e6  # noise repeats itself this much more closely about once in a million times
_SINGLE_PRECISION = 1e-6


class Difference(NamedTuple):
    """A repeated call and its output that has changed, or no column if the model is random."""

    row: int
    column: int | None


def rows_to_repeat(table: np.ndarray) -> list[int]:
    """Rows with the highest and the lowest quantity, and the best fit to data or the middle one."""
    order, fit = table[:, 0].argsort(kind="stable"), np.nan_to_num(table[:, 1], nan=-np.inf)
    middle = fit.argmax() if fit.max() > fit.min() else order[len(order) // 2]
    return list(dict.fromkeys(map(int, (order[-1], order[0], middle))))


def agreement(then: np.ndarray, now: np.ndarray, table: np.ndarray, slack: float) -> np.ndarray:
    """Which outputs agree, within a share `slack` of their spread in `table`.

    Rounding matters more where an output is steep, as it is far from its middle.
    """
    finite = np.where(np.isfinite(table), table, np.nan)
    finite[:, np.isnan(finite).all(0)] = 0
    low, middle, high = np.nanquantile(finite, [0.25, 0.5, 0.75], axis=0)
    scale = high - low + np.abs(then - middle)
    scale[:, 1] = 1 + np.abs(np.nanmax(finite[:, 1]) - then[:, 1])
    tolerance = slack * np.nan_to_num(scale, posinf=0)
    return np.isclose(now, then, rtol=_SINGLE_PRECISION, atol=tolerance, equal_nan=True)


def difference(
    then: np.ndarray,
    now: np.ndarray,
    agrees: np.ndarray,
    table: np.ndarray,
    margins: int,
    call_again: Callable[[int], np.ndarray],
) -> Difference | None:
    """An output that differs by more than the model's own randomness explains.

    Args:
        then, now: The repeated calls' outputs, as they were and as they are.
        agrees: Marks the outputs that need no explanation.
        margins: How many of the last outputs are a system's. The quantity is judged first.
        call_again: Repeats one of these calls once more.
    """
    is_quantity = np.arange(then.shape[1]) >= then.shape[1] - margins
    differs, is_quantity[0] = ~agrees, not margins
    differs[:, 0] &= not margins  # it follows from them
    if not differs.any():
        return None
    wrong_quantity = (differs & is_quantity).any(1)
    row = int((wrong_quantity if wrong_quantity.any() else differs.any(1)).argmax())
    values = list(zip(then[row].tolist(), now[row].tolist(), call_again(row).tolist(), strict=True))
    for group in (np.flatnonzero(differs[row] & is_quantity), np.flatnonzero(differs[row])):
        is_random = any(_is_noise(*values[column]) for column in group)
        for column in group.tolist():
            old, new, newer = values[column]
            # One random output must not excuse another that is steady. But a random one with few
            # possible values, which shows in ties, may give the same twice by chance.
            is_steady = _STEADY_RATIO * abs(newer - new) <= abs(new - old)
            has_ties = len(np.unique(table[:, column])) < len(table)
            if not is_random or (is_steady and not has_ties):
                return Difference(row, column)
    return Difference(row, None)


def _is_noise(stored: float, repeated: float, again: float) -> bool:
    """Whether the model differs from itself enough to explain its difference from a stored call."""
    if math.isnan(repeated) != math.isnan(again):
        return True
    return _NOISE_RATIO * abs(again - repeated) > abs(repeated - stored)
