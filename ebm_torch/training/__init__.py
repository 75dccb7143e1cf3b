"""The training loop as a LightningModule, with its callback and its metric."""

from ebm_torch.training.metrics import KernelSteinDiscrepancy
from ebm_torch.training.module import RareEventModule
from ebm_torch.training.stopping import KSDStopping

__all__ = ["KSDStopping", "KernelSteinDiscrepancy", "RareEventModule"]
