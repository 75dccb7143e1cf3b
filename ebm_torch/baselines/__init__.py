"""The established methods that the paper compares itself with."""

from ebm_torch.baselines.monte_carlo import MonteCarlo
from ebm_torch.baselines.subset import Bus, Subset

__all__ = ["Bus", "MonteCarlo", "Subset"]
