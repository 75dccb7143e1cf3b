"""The choice of correcting calls, on candidates that need no emulator."""

import math
from types import SimpleNamespace

import torch

from ebm_torch.emulators.surrogate import BLOCK, Prediction
from ebm_torch.methods.default.emulated.candidates import Candidates
from ebm_torch.methods.default.emulated.correction import correct


def test_a_wrong_likelihood_in_the_fringe_does_not_upset_the_evidence():
    def log_likelihood(u):  # emulated as 0, but 50 times that on 0.05 % of the posterior
        return math.log(50) * ((u.square().sum(1) > 2 * math.log(1000)) & (u[:, 0] < 0)).double()

    generator = torch.Generator().manual_seed(0)
    u = torch.randn(8 * BLOCK, 2, generator=generator, dtype=torch.float64)
    zero = torch.zeros_like(u[:, 0])
    candidates = Candidates(u, zero - math.log(len(u)), Prediction(u[:, 0] - 3, zero + 0.01, zero))
    context = SimpleNamespace(
        problem=SimpleNamespace(has_data=True),
        generator=generator,
        ledger=lambda u: SimpleNamespace(log_likelihood=log_likelihood(u)),
    )
    ascent = SimpleNamespace(surrogate=SimpleNamespace(likelihood_variance=0.0), unit=1.0)

    batches = [correct(context, ascent, candidates, 350, as_ratio=True) for _ in range(100)]
    assert all(len(batch.u.unique(dim=0)) == 350 for batch in batches)
    evidence = torch.stack([batch.log_weight.exp().sum() for batch in batches])
    assert abs(evidence.mean() - log_likelihood(u).exp().mean()) < 5 * evidence.std() / 10
    # Even with every call spread evenly over the posterior, the spread would be this.
    assert evidence.std() < 0.5 * 49 * math.sqrt(5e-4 / 350)
