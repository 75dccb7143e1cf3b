from types import SimpleNamespace

import pytest
import torch

from ebm_torch.methods.default.direct.noise import is_noisy
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.normal_scores import NormalScores


@pytest.mark.parametrize(
    ("fall", "noisy"), [(0, False), (1e-12, False), (-1e-12, False), (3, True)]
)
def test_rounding_in_a_repeated_call_is_not_taken_for_randomness(fall, noisy):
    score = torch.arange(10.0).double()
    even = torch.zeros_like(score)
    search = SimpleNamespace(bias=SimpleNamespace(scale=NormalScores.fit(score, even)))
    context = SimpleNamespace(
        evaluator=SimpleNamespace(remaining=100),
        ledger=lambda u: SimpleNamespace(score=u[:, 0] - fall),
    )
    assert is_noisy(context, search, Chains(score[:, None], score, even)[-4:]) == noisy
