"""Mixture parts for discrete inputs, counts and sharp edges, which Gaussians fit badly.

A part leaves most inputs at their prior, and gives a few a table of their own over cells of u:

    q(u) = Σₖ shareₖ Πᵢ φ(uᵢ) · ratioₖᵢ[cell of uᵢ].

It is close to the categorical mixture of Chan, Papaioannou and Straub's Bayesian cross-entropy
method, with cells that are merged unless the points tell them apart.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ebm_torch.model.problem import Problem
from ebm_torch.proposals.mixture import log_sum
from ebm_torch.sampling.moves import LOG_ROOT_TWO_PI, log_prior
from ebm_torch.sampling.sums import running_sum

TINY = 1e-12  # keeps a draw inside its cell, and a logarithm finite
LAST_EDGE = 7.0  # beyond it a cell's mass is lost in the rounding of a running sum
_CELLS = 96  # for a continuous input: 0.1 wide at the median, and 0.2 at five sigma
_BISECTIONS = 34  # place a discrete input's step to 1e-11
_RESET = 0.17  # the chance that an input of a wider copy goes back to its prior
_BORROWED = 4  # inputs of a wider copy's draw that join its mode
_CHUNK = 4096  # points at a time, which keeps temporaries in the processor's cache


@dataclass(frozen=True)
class Tables:
    """Parts that differ from the prior by a factor that is constant on each cell of an input."""

    share: Tensor  # (parts,)
    edges: Tensor  # (dim, cells + 1), from −inf to inf; unused cells lie at inf
    log_ratio: Tensor  # (parts, dim, cells)
    tilted: Tensor  # (dim, cells): the ratio that an input would have if a mode involved it

    @classmethod
    def scouts(cls, edges: Tensor, inputs: list[int], chance: float) -> "Tables":
        """One part in which each of the inputs, with that chance, takes any of its cells alike."""
        mass = cell_mass(edges)
        even = 1 / (mass * (mass > 0).sum(1, keepdim=True))
        log_ratio = torch.zeros_like(mass)
        log_ratio[inputs] = (1 - chance + chance * even).log().masked_fill(mass == 0, 0.0)[inputs]
        return cls(mass.new_ones(1), edges, log_ratio[None], log_ratio.exp())

    @property
    def dim(self) -> int:
        return len(self.edges)

    def centres(self) -> Tensor:
        """The parts' means in u."""
        return (self.log_ratio.exp() * cell_moment(self.edges)).sum(2)

    def widened(self) -> "Tables":
        """Copies in which any input may go back to its prior, or join the mode.

        They reach modes that differ from a known one in an input or two, as a network's cuts do.
        """
        chance = min(_BORROWED / self.dim, _RESET)
        ratio = (1 - _RESET - chance) * self.log_ratio.exp() + _RESET + chance * self.tilted
        return replace(self, log_ratio=ratio.log())

    def log_prob(self, u: Tensor) -> Tensor:
        blocks = (summed(self.log_ratio, cells_of(self.edges, rows)) for rows in u.split(_CHUNK))
        return log_prior(u) + torch.cat([log_sum(x + self.share.log()[:, None]) for x in blocks])

    def transform(self, part: Tensor, noise: Tensor) -> Tensor:
        """Turns standard normal rows into draws from the given parts, by their quantiles."""
        prior, u = cell_mass(self.edges), torch.empty_like(noise)
        mass = self.log_ratio.exp() * prior
        upper = running_sum(mass, 2)
        # Each side of the median is measured from its own tail, which does not round to 1.
        side = torch.where(self.edges[:, :-1] > 0, -1.0, 1.0)
        at_top = _tail(-side * self.edges[:, 1:])
        for k in part.unique().tolist():
            rows = (part == k).nonzero()[:, 0]
            level = (_tail(-noise[rows]).T * upper[k, :, -1:]).contiguous()
            cell = torch.searchsorted(upper[k], level)
            depth = (upper[k].gather(1, cell) - level) / mass[k].gather(1, cell)
            sign, size = side.gather(1, cell), prior.gather(1, cell)
            tail = at_top.gather(1, cell) - sign * size * depth.clamp(TINY, 1 - TINY)
            u[rows] = (sign * torch.special.ndtri(tail)).T
        return u


def stepped_inputs(problem: Problem) -> list[int]:
    """The coordinates that each decide one discrete input."""
    flags = zip(problem.prior.discrete, problem.prior.independent, strict=True)
    return [i for i, both in enumerate(flags) if all(both)]


def cell_edges(problem: Problem, device: torch.device) -> Tensor:
    """(dim, cells + 1): a discrete input's steps in u, and a fine grid for any other input."""
    spacing = torch.linspace(-1, 1, _CELLS - 1, dtype=torch.float64, device=device)
    grid = LAST_EDGE * (1.5 * spacing).sinh() / math.sinh(1.5)
    edges = grid[:, None].repeat(1, problem.dim)
    if stepped := stepped_inputs(problem):
        columns = [problem.names.index(problem.random_names[i]) for i in stepped]

        def values(at: Tensor) -> Tensor:
            u = at.new_zeros(len(at), problem.dim)
            u[:, stepped] = at
            return problem.to_physical(u)[:, columns]

        low, high = edges[:-1, stepped], edges[1:, stepped]
        left = values(low)
        has_step = values(high) != left
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            before = values(middle) == left
            low, high = middle.where(before, low), high.where(before, middle)
        edges[:-1, stepped], edges[-1, stepped] = low.where(has_step, math.inf), math.inf
    edges = edges.sort(0).values
    ends = edges.new_full((1, problem.dim), math.inf)
    return torch.cat([-ends, edges[edges.isfinite().any(1)], ends]).T.contiguous()


def summed(tables: Tensor, cells: Tensor) -> Tensor:
    """(parts, n): each point's entries in tables (parts, dim, cells), added over the inputs."""
    rows = cells.T + tables.shape[2] * torch.arange(len(cells), device=cells.device)
    entries = tables.flatten(1).T.float().contiguous()  # ten times faster, and good to 1e-6
    return torch.nn.functional.embedding_bag(rows.contiguous(), entries, mode="sum").T.to(tables)


def cells_of(edges: Tensor, u: Tensor) -> Tensor:
    """(dim, n): the cell that each coordinate of each point lies in."""
    return torch.searchsorted(edges[:, 1:].contiguous(), u.T.contiguous())


def cell_mass(edges: Tensor) -> Tensor:
    """The prior probability of each cell."""
    return torch.where(edges[:, :-1] > 0, -_tail(edges).diff(), _tail(-edges).diff())


def cell_moment(edges: Tensor) -> Tensor:
    """The integral of u φ(u) over each cell."""
    return -(-0.5 * edges.square() - LOG_ROOT_TWO_PI).exp().diff()


def _tail(u: Tensor) -> Tensor:
    """P(N(0, 1) > u). torch's `ndtr` rounds a far tail to zero."""
    return 0.5 * torch.special.erfc(u / math.sqrt(2))
