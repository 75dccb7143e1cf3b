"""Built-in problems.

`pumping` is from Friedli and Linde (arXiv 2401.13572), and the other three are from Friedli,
Ginsbourger, Doucet and Linde (arXiv 2310.04082).
"""

from collections.abc import Callable
from typing import Any

from ebm_torch.problems import _contamination, _four_branch, _load_capacity
from ebm_torch.problems._contamination import contamination
from ebm_torch.problems._four_branch import four_branch
from ebm_torch.problems._load_capacity import load_capacity
from ebm_torch.problems._pumping import pumping

__all__ = ["contamination", "exact_probability", "four_branch", "load_capacity", "pumping"]

_ANSWERS: dict[str, Callable[..., float]] = {
    "contamination": _contamination.probability,
    "four_branch": _four_branch.probability,
    "load_capacity": _load_capacity.probability,
}


def exact_probability(name: str, **arguments: Any) -> float | None:
    """The answer to a built-in problem, by quadrature.

    It is None for `pumping`, which has no exact answer, and for any name that is not built in.

    Args:
        name: That of the function which makes the problem. `arguments` are that function's.

    Example:
        >>> print(f"{exact_probability('four_branch', threshold=0):.4e}")
        4.4573e-03
    """
    if not isinstance(name, str):
        raise TypeError(
            "exact_probability takes the name of a built-in problem and its arguments, as in "
            f'exact_probability("four_branch", threshold=0), not {name!r:.80}. It knows '
            f"{', '.join(_ANSWERS)}"
        )
    return _ANSWERS[name](**arguments) if name in _ANSWERS else None
