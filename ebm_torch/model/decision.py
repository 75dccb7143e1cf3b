"""An input that the user chooses."""

from dataclasses import dataclass

from ebm_torch.model.arrays import finite_number


@dataclass(frozen=True)
class Decision:
    """A value between two bounds, which `design` chooses. It stands among a problem's inputs.

    The model gets it as a column, and a `distributions.conditional` input may depend on it.

    Example:
        >>> from scipy import stats
        >>> from ebm_torch import Problem
        >>> inputs = {"area": Decision(1, 3), "load": stats.norm(1, 0.2)}
        >>> problem = Problem(inputs, lambda x: x[:, 1] / x[:, 0], threshold=1)
        >>> problem.decisions, problem.at(area=2).decisions
        ({'area': Decision(low=1.0, high=3.0)}, {})
    """

    low: float
    high: float

    def __post_init__(self) -> None:
        low, high = (finite_number(getattr(self, end), end) for end in ("low", "high"))
        if not low < high:
            raise ValueError(f"a Decision needs low < high, got {low:g} and {high:g}")
        vars(self).update(low=low, high=high)
