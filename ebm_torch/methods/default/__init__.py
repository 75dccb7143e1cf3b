"""The default method: learn the potential from every point so far, then importance-sample."""

from ebm_torch.methods.default.options import Default

__all__ = ["Default"]
