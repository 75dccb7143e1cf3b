"""A cheap emulator near a mixture: a polynomial for each of its parts."""

import torch
from torch import Tensor

from ebm_torch.emulators.base import Emulator
from ebm_torch.emulators.polynomial import regress
from ebm_torch.proposals.mixture import Mixture

_MOST_TERMS = 600  # a fit's time grows with their square
_MOST_PRODUCTS = 12  # inputs up to which all their products are tried as terms
_REFITS = 2  # toward the boundary; they cut the final error by a sixth
_SAFE_DISTANCE = 1.5  # in errors: a point so far on its right side keeps a quarter of its weight
_CHUNK_ELEMENTS = 2**19  # keeps temporaries in the processor's cache


class Forecast(Emulator):
    """Polynomials in a mixture's frame, blended by each point's membership of the parts.

    Args:
        has_margin: Whether only the sign of the first output matters. Points that are safely far
            from zero then give way to the others, if that helps.
    """

    coefficients: Tensor  # (outputs, parts, terms)
    error: Tensor  # (outputs, parts), the expected root mean square error at a new point

    def __init__(self, mixture: Mixture, has_margin: bool = False) -> None:
        super().__init__()
        self.mixture, self.has_margin = mixture, has_margin

    def fit(self, u: Tensor, values: Tensor, weight: Tensor, generator: torch.Generator) -> None:
        ends = _term_counts(u.shape[1], len(u))
        table, masses = self._terms(u, ends[-1]), self.mixture.membership(u) * weight + 1e-100
        fits = [
            _fit_parts(table, ends, value, masses, _REFITS * (self.has_margin and not column))
            for column, value in enumerate(values.T)
        ]
        coefficients, self.error = (torch.stack(part) for part in zip(*fits, strict=True))
        needed = max(2, int(coefficients.flatten(0, 1).any(0).cumsum(0).argmax()) + 1)
        self.coefficients = coefficients[:, :, :needed].contiguous()

    def forward(self, u: Tensor) -> Tensor:
        return self.predict(u)[0]

    def predict(self, u: Tensor) -> tuple[Tensor, Tensor]:
        membership, (_, parts, count) = self.mixture.membership(u), self.coefficients.shape
        rows = _CHUNK_ELEMENTS // (count + parts) + 1
        guesses = [
            (self.coefficients @ self._terms(chunk, count).T * share).sum(1)
            for chunk, share in zip(u.split(rows), membership.split(rows, dim=1), strict=True)
        ]
        return torch.cat(guesses, dim=1).T, (self.error @ membership).T

    def _terms(self, u: Tensor, count: int) -> Tensor:
        """The first `count` of: 1, the squared radius, z, z², z³ and the products of pairs."""
        z, dim = self.mixture.whiten(u), u.shape[1]
        square = z.square()
        columns = [torch.ones_like(z[:, :1]), square.mean(1, keepdim=True) - 1, z]
        if count > 2 + dim:
            columns += [square, square * z]
        if count > 2 + 3 * dim:
            left, right = torch.triu_indices(dim, dim, 1, device=z.device)
            columns.append(z[:, left] * z[:, right])
        return torch.cat(columns, dim=1)[:, :count]


def _fit_parts(
    table: Tensor, ends: list[int], value: Tensor, masses: Tensor, refits: int
) -> tuple[Tensor, Tensor]:
    """Each part's best coefficients by generalised cross-validation, and their error."""

    def solved(masses: Tensor) -> tuple[Tensor, Tensor]:
        weights = masses / masses.sum(1, keepdim=True)
        solutions, missed, _ = regress(table, ends, value[:, None], weights)
        spare = 1 - table.new_tensor(ends) * weights.square().sum(1, keepdim=True)
        errors = missed[:, :, 0].clamp(min=1e-12).sqrt() / spare.clamp(min=1e-6)
        error, best = errors.nan_to_num(nan=1e9).min(1)
        return solutions[:, :, :, 0].take_along_dim(best[:, None, None], 1)[:, 0], error

    coefficients, error = solved(masses)
    for _ in range(refits):
        guess = coefficients @ table.T
        distance = guess.abs() * (guess * value > 0) / (_SAFE_DISTANCE * error[:, None])
        focused, focused_error = solved(masses / (1 + distance.square()).square())
        if not (better := focused_error < error).any():
            break
        coefficients = focused.where(better[:, None], coefficients)
        error = error.minimum(focused_error)
    return coefficients, error


def _term_counts(dim: int, points: int) -> list[int]:
    """The sizes of the nested families that are worth trying."""
    counts = [1, 2, 2 + dim, 2 + 2 * dim, 2 + 3 * dim]
    if dim <= _MOST_PRODUCTS:
        counts.append(counts[-1] + dim * (dim - 1) // 2)
    most = min(max(_MOST_TERMS, 2 + dim), points // 2)
    return [count for count in counts if count <= max(most, 1)]
