"""Bias potentials: the function V that tilts sampling by exp(−V)."""

from ebm_torch.potentials.base import BiasPotential, Weighted
from ebm_torch.potentials.grid import GridPotential
from ebm_torch.potentials.mlp import MLPPotential
from ebm_torch.potentials.rbf import RBFPotential

__all__ = [
    "BiasPotential",
    "GridPotential",
    "MLPPotential",
    "RBFPotential",
    "Weighted",
    "make_potential",
]

_BY_NAME = {"rbf": RBFPotential, "mlp": MLPPotential, "grid": GridPotential}


def make_potential(potential: str | BiasPotential | None) -> BiasPotential:
    """Turn a name into a new potential. None means "rbf"; a potential is returned as it is."""
    if potential is None:
        return RBFPotential()
    if isinstance(potential, BiasPotential):
        return potential
    expected = f"potential must be one of {', '.join(_BY_NAME)} or a BiasPotential instance"
    if not isinstance(potential, str):
        raise TypeError(f"{expected}, got {potential!r}")
    if potential not in _BY_NAME:
        raise ValueError(f"{expected}, got {potential!r}")
    return _BY_NAME[potential]()
