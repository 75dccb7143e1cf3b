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
    table: Tensor, ends: list[int], values: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Least squares on each leading set of columns, of which the first is all ones.

    Args:
        weights: (fits, n), each row adding up to 1.

    Returns:
        The coefficients (fits, len(ends), columns, k), the mean squared residuals
        (fits, len(ends), k), and Cholesky's factor of the columns' weighted products.
    """
    mean = weights.mean(0) @ values  # a log-likelihood's constant could swamp the residuals
    both, size = torch.cat([table, values - mean], dim=1), table.shape[1]
    moments = torch.stack([(both * weight[:, None]).T @ both for weight in weights])
    gram, squares = moments[:, :size, :size], moments.diagonal(dim1=1, dim2=2)
    # With fewer points than terms, a real ridge picks the smallest solution.
    ridge = (_RIDGE if len(table) > size else 1e-3) * squares[:, :size] + 1e-200
    root = torch.linalg.cholesky_ex(gram + ridge.diag_embed()).L
    # One factor gives the fit of every leading set.
    gains = torch.linalg.solve_triangular(root, moments[:, :size, size:], upper=False)
    used = torch.arange(size, device=table.device)[:, None] < table.new_tensor(ends)
    gains = gains[:, :, None] * used[:, :, None]
    solutions = torch.linalg.solve_triangular(root.mT, gains.flatten(2), upper=True)
    solutions = solutions.view_as(gains).transpose(1, 2).nan_to_num(0.0, 0.0, 0.0)
    solutions[:, :, 0] += mean
    return solutions, squares[:, None, size:] - gains.square().sum(1), root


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
    weight = weight / weight.sum()
    (solutions,), _, (root,) = regress(table, ends, values, weight[None])
    basis = torch.linalg.solve_triangular(root.T, table, upper=True, left=False)
    spare = torch.stack([1 - weight * basis[:, :end].square().sum(1) for end in ends])
    left_out = (values - table @ solutions) / spare.clamp(min=1e-6)[:, :, None]
    errors = (weight @ left_out.square()).nan_to_num(torch.inf)
    # A larger family must earn its place, since its errors grow faster away from the points.
    best = int((errors.sum(1) * 2 ** torch.arange(len(errors), device=u.device)).argmin())
    solution, product = solutions[best, : ends[best]], u.new_zeros(dim * (best == 2), dim)
    if best == 2:
        left, right = torch.triu_indices(dim, dim, 1, device=u.device)
        product[left, right] = solution[1 + 2 * dim :, 0]
    linear, square = solution[1 : 1 + dim], solution[1 + dim : 1 + 2 * dim]
    return Polynomial(solution[0], linear, square, product), float(errors[best].sum().sqrt())
