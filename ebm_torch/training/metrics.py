"""The Stein test as a torchmetrics Metric."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from ebm_torch.ksd import stein_test
from ebm_torch.references import Reference, make_reference


class KernelSteinDiscrepancy(Metric):
    """How far one-dimensional samples are from p_ref, with a wild-bootstrap p-value.

    `update(samples)` collects samples in their chain's order. `compute()` gives
    `{"ksd": ..., "p_value": ...}`; a small p-value rejects that they come from `reference`.
    The bootstrap draws from `seed`, so the same samples give the same p-value.

    Example:
        >>> metric = KernelSteinDiscrepancy(torch.distributions.Normal(0.0, 1.0))
        >>> metric.update(torch.linspace(0, 3, 200))
        >>> bool(metric.compute()["p_value"] < 0.01)
        True
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False

    samples: list[Tensor]

    def __init__(
        self,
        reference: Reference | torch.distributions.Distribution,
        flip_probability: float = 0.5,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.reference = make_reference(reference)
        self.flip_probability, self.seed = flip_probability, seed
        self.add_state("samples", default=[], dist_reduce_fx="cat")
        self.set_dtype(torch.float64)

    def update(self, samples: Tensor) -> None:
        self.samples.append(torch.as_tensor(samples).detach().flatten().double())

    def compute(self) -> dict[str, Tensor]:
        samples = dim_zero_cat(self.samples)
        generator = torch.Generator(samples.device).manual_seed(self.seed)
        test = stein_test(samples, self.reference, generator, self.flip_probability)
        return {"ksd": samples.new_tensor(test.ksd), "p_value": samples.new_tensor(test.p_value)}
