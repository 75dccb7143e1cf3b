"""The default method: learn the potential from every point so far, then importance-sample."""

from ebm_torch.methods.default.run import Default

__all__ = ["Default"]
