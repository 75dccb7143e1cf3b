"""A normal vector in the form in which it is drawn."""

from dataclasses import dataclass

import numpy as np

from ebm_torch.model.inputs.marginals import ClosedForm, Marginal


@dataclass(frozen=True, eq=False)
class NormalVector:
    """Cells whose values, or their logarithms, are mean + std × (u @ root).

    Attributes:
        mean, std: (k,) for each cell. One whose std is zero is a constant.
        root: (r, m) from the coordinates to the normal scores of the m random cells. It is None if
            they are independent.
    """

    mean: np.ndarray
    std: np.ndarray
    root: np.ndarray | None = None
    lognormal: bool = False

    @property
    def drawn(self) -> "NormalVector":
        return self

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean (k,) and the covariance (k, k)."""
        if self.root is None:
            return self.mean, np.diag(self.std**2)
        factor = np.zeros((len(self.root), len(self.std)))
        factor[:, self.std > 0] = self.root * self.std[self.std > 0]
        return self.mean, factor.T @ factor

    def columns(self) -> list[Marginal | float]:
        """Each cell's marginal, or its value if it is constant."""
        centres = np.exp(self.mean) if self.lognormal else self.mean

        def marginal(centre: float, std: float) -> Marginal:
            if self.lognormal:
                return ClosedForm("lognorm", 0.0, centre, std)
            return ClosedForm("norm", centre, std)

        cells = zip(centres.tolist(), self.std.tolist(), strict=True)
        return [marginal(centre, std) if std > 0 else centre for centre, std in cells]
