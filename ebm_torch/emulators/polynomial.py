"""Weighted polynomial regression, with as many terms as the points can bear."""

from typing import NamedTuple

import torch
from torch import Tensor

_MOST_TERMS = 1500  # a fit takes the cube of this
_POINTS_PER_TERM = 1.3  # with fewer, every point is a law to itself
_SETTLED_PER_TERM = 2.0  # points; a full quadratic that loses with so many is not tried again
_RIDGE = 1e-11  # of a term's own square; it only guards against terms that are copies


class Polynomial(NamedTuple):
    """constant + u · linear + u² · square + uᵀ product u, for each of k outputs.

    Terms that are not used have no rows.
    """

    constant: Tensor  # (k,)
    linear: Tensor  # (d, k)
    square: Tensor  # (d, k) or (0, k)
    product: Tensor  # (d, d) or (0, d), for a single output

    def __call__(self, u: Tensor) -> Tensor:
        values = torch.addmm(self.constant, u, self.linear)
        if len(self.square):
            values = values.addmm(u.square(), self.square)
        if len(self.product):
            values = values + ((u @ self.product) * u).sum(1, keepdim=True)
        return values


def terms(u: Tensor, products: bool) -> tuple[Tensor, list[int]]:
    """The columns 1, u, u² and uᵢuⱼ as far as the points allow, and where each kind ends."""
    count, dim = u.shape
    ends = [1 + dim, 1 + 2 * dim, *[1 + dim * (dim + 3) // 2] * (products and dim > 1)]
    ends = ends[:1] + [n for n in ends[1:] if n <= min(count / _POINTS_PER_TERM, _MOST_TERMS)]
    columns = [torch.ones_like(u[:, :1]), u]
    if len(ends) > 1:
        columns.append(u.square())
    if len(ends) > 2:
        left, right = torch.triu_indices(dim, dim, 1, device=u.device)
        columns.append(u[:, left] * u[:, right])
    return torch.cat(columns, dim=1), ends


def regress(
    table: Tensor, ends: list[int], values: Tensor, weight: Tensor
) -> tuple[Tensor, Tensor]:
    """Least squares on each leading set of columns, of which the first is all ones.

    Returns:
        The coefficients (len(ends), columns, k), and (len(ends), k) mean squared leave-one-out
        errors.
    """
    weight = weight / weight.sum()
    mean = weight @ values  # a log-likelihood may carry a constant that would swamp the residuals
    table, values = (block * weight.sqrt()[:, None] for block in (table, values - mean))
    gram = table.T @ table
    # With fewer points than terms, a real ridge picks the smallest solution.
    ridge = _RIDGE if len(table) > table.shape[1] else 1e-3
    root = torch.linalg.cholesky_ex(gram + (ridge * gram.diagonal() + 1e-200).diag()).L
    # One orthonormal basis serves every leading set.
    basis = torch.linalg.solve_triangular(root.T, table, upper=True, left=False)
    used = torch.arange(len(gram), device=gram.device) < gram.new_tensor(ends)[:, None]
    gains = used[:, :, None] * (basis.T @ values)
    spare = (1 - used.to(basis) @ basis.square().T).clamp(min=1e-6)
    errors = ((values - basis @ gains) / spare[:, :, None]).square().sum(1)
    solutions = torch.linalg.solve_triangular(root.T, gains, upper=True).nan_to_num(0.0, 0.0, 0.0)
    solutions[:, 0] += mean
    return solutions, errors.nan_to_num(torch.inf)


def fit_polynomial(
    u: Tensor, values: Tensor, weight: Tensor, lost_at: int = 0
) -> tuple[Polynomial, float]:
    """The linear, separable or full quadratic that predicts left-out points best, and its error.

    Args:
        lost_at: The number of points with which the full one last lost.
    """
    dim = u.shape[1]
    products = values.shape[1] == 1 and lost_at < _SETTLED_PER_TERM * dim * (dim + 3) / 2
    table, ends = terms(u, products)
    solutions, errors = regress(table, ends, values, weight)
    # A larger family must earn its place, since its errors grow faster away from the points.
    best = int((errors.sum(1) * 2 ** torch.arange(len(errors), device=u.device)).argmin())
    solution, product = solutions[best, : ends[best]], u.new_zeros(dim * (best == 2), dim)
    if best == 2:
        left, right = torch.triu_indices(dim, dim, 1, device=u.device)
        product[left, right] = solution[1 + 2 * dim :, 0]
    linear, square = solution[1 : 1 + dim], solution[1 + dim : 1 + 2 * dim]
    return Polynomial(solution[0], linear, square, product), float(errors[best].sum().sqrt())
