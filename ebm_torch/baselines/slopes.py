"""Finite differences with a step that the model's output resolves.

A solver that prints few digits, or computes in single precision, changes its output in grains. The
grain is measured, not read from the digits, as the quantity may be any function of what is printed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

LONGEST_STEP = 1.0  # in standard deviations of each input
_NUDGE = 2.0**-16  # of the least step; an output that answers so small a move is as good as exact
_SINGLE_REACH = 2.0**-20  # the next move, which single precision mostly answers
_FIRST_REACH = 2.0**-12  # from here on they double; a finer grain is taken for a larger one
_GRAINS = 40  # that a central step should span, which leaves the direction within 0.005
_ONE_SIDED_GRAINS = 160  # times √d, for the same from a step along each input alone
_ROUNDING = 0.2  # the standard deviation of half the difference of two rounded values, in grains


@dataclass(frozen=True)
class MeasuredSlope:
    """A gradient's length and direction.

    Attributes:
        grain: The least change of the output, or 0 if that is too small to matter.
        angle_error: The angle by which the grain may have turned the direction.
    """

    size: float
    direction: np.ndarray
    grain: float = 0.0
    angle_error: float = 0.0


class Slopes:
    """The gradients of a function of (n, d) points, along one walk."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], dim: int, step: float) -> None:
        self._function, self._step, self._reach = function, step, _FIRST_REACH
        # A fixed direction that no symmetry of a model is likely to share.
        generator = np.random.default_rng(0)
        self._signs = generator.choice([-1.0, 1.0], dim)
        self._way, self._size = self._signs * generator.uniform(0.5, 1, dim), 0.0

    def __call__(self, u: np.ndarray, value: float) -> MeasuredSlope | None:
        """The slope at u, where the function has this value; None if no step shows one."""
        grain, reach = self._grain(u, value)
        if not grain:  # that way may be level by chance, so look in all the others
            if not self._turn_to(self._central(u, LONGEST_STEP)):
                return None
            grain, reach = self._grain(u, value)
            if not grain:
                return None
        if reach < _FIRST_REACH or not self._size:
            self._size = grain / reach
        needed = grain * _ONE_SIDED_GRAINS * math.sqrt(len(u))
        if needed <= self._step * self._size:
            self._turn_to((self._function(u + self._step * np.eye(len(u))) - value) / self._step)
            if needed <= self._step * self._size:
                return MeasuredSlope(self._size, self._way)
        step = 0.0
        while step < (wanted := self._step_for(grain)) / 1.5:
            self._turn_to(self._central(u, step := wanted))
        if not self._size:
            return None
        return MeasuredSlope(self._size, self._way, grain, _ROUNDING * grain / (step * self._size))

    def _turn_to(self, gradient: np.ndarray) -> bool:
        """Keep the gradient's length, and its direction if it has one."""
        self._size = math.hypot(*gradient)
        if self._size:
            self._way = gradient / self._size
        return self._size > 0

    def _central(self, u: np.ndarray, step: float) -> np.ndarray:
        """All inputs move at once, in d orthogonal ways: one alone may not add up to a grain."""
        ways, length = fft.dct(np.diag(self._signs), norm="ortho").T, step * math.sqrt(len(u))
        ahead, behind = np.split(self._function(u + length * np.concatenate([ways, -ways])), 2)
        return (ahead - behind) @ ways / (2 * length)

    def _step_for(self, grain: float) -> float:
        wanted = _GRAINS * grain / self._size if self._size else math.inf
        return min(max(wanted, self._step), LONGEST_STEP)

    def _grain(self, u: np.ndarray, value: float) -> tuple[float, float]:
        """The first change of the output as a move from u doubles, and the length of that move."""
        reach = self._step * _NUDGE
        while reach <= 2 * LONGEST_STEP:
            if change := abs(float(self._function(u[None] + reach * self._way)[0]) - value):
                break
            reach = _SINGLE_REACH if reach < _SINGLE_REACH else max(2 * reach, self._reach)
        self._reach = max(reach / 8, _FIRST_REACH)  # the next grain is likely to be much the same
        return change, reach
