"""The method as published: one chain, one optimiser step a round, and a tail integral.

Friedli, Ginsbourger, Doucet and Linde, "An energy-based model approach to rare event probability
estimation", arXiv 2310.04082.
"""

from ebm_torch.methods.paper.method import Paper

__all__ = ["Paper"]
