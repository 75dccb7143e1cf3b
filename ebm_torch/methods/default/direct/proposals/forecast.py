"""Regressions that guess a model's output near a mixture, one for each of its parts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.proposals.mixture import Mixture
from ebm_torch.sampling.sums import running_sum

_MOST_TERMS = 600  # a fit's time grows with their square
_MOST_PRODUCTS = 12  # inputs up to which all their products are tried as terms
_REFITS = 2  # toward the boundary; they cut the final error by a sixth
_SAFE_DISTANCE = 1.5  # in errors: a point so far on its right side keeps a quarter of its weight
_CHUNK_ELEMENTS = 2**19  # keeps temporaries in the processor's cache


@dataclass(frozen=True)
class Forecast:
    """Polynomials in the mixture's frame, each of which speaks for the points of one part."""

    mixture: Mixture
    coefficients: Tensor  # (parts, terms)
    error: Tensor  # (parts,), the expected root mean square error at a new point

    @classmethod
    def fit(
        cls, mixture: Mixture, u: Tensor, value: Tensor, weight: Tensor, sign_only: bool = False
    ) -> "Forecast":
        """Weighted least squares. Cross-validation gives each part as many terms as it can bear.

        With `sign_only`, points that are safely far from zero then give way to the others, if
        that helps.
        """
        counts = _term_counts(u.shape[1], len(u))
        # A log-likelihood may carry a huge constant, whose square would swamp the residuals.
        offset = 0.0 if sign_only else float(weight @ value)
        table = torch.cat([_terms(mixture, u, counts[-1]), value[:, None] - offset], dim=1)
        mass = mixture.membership(u) * weight
        coefficients, error = _solve(table, mass, counts)
        for _ in range(_REFITS if sign_only else 0):
            guess = coefficients @ table[:, :-1].T
            distance = guess.abs() * (guess * value > 0) / (_SAFE_DISTANCE * error[:, None])
            focused, focused_error = _solve(table, mass / (1 + distance.square()).square(), counts)
            better = focused_error < error
            if not better.any():
                break
            coefficients = torch.where(better[:, None], focused, coefficients)
            error = error.minimum(focused_error)
        coefficients[:, 0] += offset
        needed = max(2, int(coefficients.any(0).cumsum(0).argmax()) + 1)
        return cls(mixture, coefficients[:, :needed], error)

    def __call__(self, u: Tensor, membership: Tensor) -> tuple[Tensor, Tensor]:
        """The guess at each point and its error, given the points' membership of the parts."""
        parts, count = self.coefficients.shape
        rows = max(256, _CHUNK_ELEMENTS // (count + parts))
        guesses = [
            (self.coefficients @ _terms(self.mixture, chunk, count).T * share).sum(0)
            for chunk, share in zip(u.split(rows), membership.split(rows, dim=1), strict=True)
        ]
        return torch.cat(guesses), self.error @ membership


def _solve(table: Tensor, mass: Tensor, counts: list[int]) -> tuple[Tensor, Tensor]:
    """Regresses the last column on the best leading set of the others, for each row of weights."""
    mass = mass + 1e-100
    mass = mass / mass.sum(1, keepdim=True)
    moments = torch.stack([(table * row[:, None]).T @ table for row in mass])
    gram, cross, total = moments[:, :-1, :-1], moments[:, :-1, -1:], moments[:, -1, -1:]
    gram = gram + torch.diag_embed(1e-11 * gram.diagonal(dim1=1, dim2=2) + 1e-200)

    # One Cholesky factor gives the fit of every leading set of terms.
    root = torch.linalg.cholesky_ex(gram).L
    gains = torch.linalg.solve_triangular(root, cross, upper=False)[:, :, 0]
    used = torch.tensor(counts, device=table.device)
    missed = (total - running_sum(gains.square(), 1)[:, used - 1]).clamp(min=1e-12)
    spare = (1 - used * mass.square().sum(1, keepdim=True)).clamp(min=1e-6)
    error, best = (missed.sqrt() / spare).nan_to_num(nan=1e9).min(1)
    position = torch.arange(counts[-1], device=table.device)
    gains = torch.where(position < used[best, None], gains, 0.0)
    solution = torch.linalg.solve_triangular(root.mT, gains[:, :, None], upper=True)
    return solution[:, :, 0].nan_to_num(nan=0.0, posinf=0.0, neginf=0.0), error


def _term_counts(dim: int, points: int) -> list[int]:
    """The sizes of the nested families that are worth trying."""
    counts = [1, 2, 2 + dim, 2 + 2 * dim, 2 + 3 * dim]
    if dim <= _MOST_PRODUCTS:
        counts.append(counts[-1] + dim * (dim - 1) // 2)
    most = min(max(_MOST_TERMS, 2 + dim), points // 2)
    return [count for count in counts if count <= max(most, 1)]


def _terms(mixture: Mixture, u: Tensor, count: int) -> Tensor:
    """The first `count` of: 1, the squared radius, z, z², z³ and the products of pairs."""
    z = u if mixture.frame is None else mixture.frame.whiten(u)
    dim = z.shape[1]
    square = z.square()
    columns = [torch.ones_like(z[:, :1]), square.mean(1, keepdim=True) - 1, z]
    if count > 2 + dim:
        columns += [square, square * z]
    if count > 2 + 3 * dim:
        left, right = torch.triu_indices(dim, dim, 1, device=z.device)
        columns.append(z[:, left] * z[:, right])
    return torch.cat(columns, dim=1)[:, :count]
