"""Randomised quasi-Monte Carlo points: evenly spread, and each one exactly uniform."""

import torch
from torch import Tensor

_BITS = 30  # the resolution of torch's Sobol generator
_SOBOL_DIMENSIONS = 128  # further coordinates gain nothing at our sample sizes


def stratified_uniforms(
    size: int, dim: int, replicates: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """`size` points in the unit cube, and which of the independent replicates each belongs to.

    In a replicate of m points, the first coordinate has one point in each of m equal strata. The
    others follow a Sobol sequence under that replicate's own random digital shift.
    """
    device = generator.device
    position = torch.arange(size, device=device)
    replicate, rank = position % replicates, position // replicates
    members = (size - replicate + replicates - 1) // replicates

    points = torch.rand(size, dim, generator=generator, dtype=torch.float64, device=device)
    points[:, 0] = (rank + points[:, 0]) / members
    columns = min(dim - 1, _SOBOL_DIMENSIONS)
    if columns:
        with torch.device("cpu"):  # the engine runs nowhere else
            engine = torch.quasirandom.SobolEngine(columns)
            sobol = engine.draw(-(-size // replicates), dtype=torch.float64)
        digits = (sobol * 2**_BITS).long().to(device)
        shift = torch.randint(2**_BITS, (replicates, columns), generator=generator, device=device)
        # The random fraction fills in the digits below the sequence's resolution.
        points[:, 1 : columns + 1] += digits[rank] ^ shift[replicate]
        points[:, 1 : columns + 1] /= 2**_BITS
    return points, replicate
