"""The weighted points that a sampling method hands over when it ends."""

from dataclasses import dataclass

from torch import Tensor

from ebm_torch.evaluation.values import Calls


@dataclass(frozen=True, eq=False)
class Draws:
    """Evaluated points, weighted so that they represent the prior or, with data, the posterior.

    Attributes:
        u: (n, d) points in standard normal space.
        score: (n,) sign × quantity. Ties and infinities are allowed.
        log_weight: (n,) normalised log weights, which may be −inf. The weight of the points with
            `score >= problem.level` is the estimated probability.
        failed: (n,) true where the model call failed.
        residuals: (n, m) the whitened residuals of a `GaussianLikelihood`, if there is one.
        margins: (n, k) how far each margin of a system lies beyond its threshold.
    """

    u: Tensor
    score: Tensor
    log_weight: Tensor
    failed: Tensor
    residuals: Tensor | None = None
    margins: Tensor | None = None

    @classmethod
    def of(cls, calls: Calls, log_weight: Tensor) -> "Draws":
        return cls(calls.u, calls.score, log_weight, calls.failed, calls.residuals, calls.margins)

    def __post_init__(self) -> None:
        columns = (self.score, self.log_weight, self.failed)
        if self.u.ndim != 2 or any(column.shape != self.u.shape[:1] for column in columns):
            shapes = [tuple(tensor.shape) for tensor in (self.u, *columns)]
            raise ValueError(f"Draws need shapes (n, d), (n,), (n,) and (n,), but got {shapes}.")
        if self.residuals is not None and self.residuals.shape[:-1] != self.u.shape[:1]:
            raise ValueError(f"Draws need (n, m) residuals, but got {tuple(self.residuals.shape)}.")
