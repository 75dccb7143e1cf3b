import pytest
import torch

from ebm_torch import KernelSteinDiscrepancy
from ebm_torch.ksd import stein_test
from ebm_torch.references import Normal

REFERENCE = Normal(1e9, 2.0)  # float32 could not tell these samples apart
SAMPLES = REFERENCE.sample(200, torch.Generator().manual_seed(0))


def test_batches_add_up_to_one_test_in_float64():
    metric = KernelSteinDiscrepancy(REFERENCE, flip_probability=0.3, seed=4)
    metric.update(SAMPLES[:50].reshape(10, 5))
    metric.update(SAMPLES[50:].numpy())
    expected = stein_test(SAMPLES, REFERENCE, torch.Generator().manual_seed(4), 0.3)
    found = metric.compute()
    assert (found["ksd"].item(), found["p_value"].item()) == (expected.ksd, expected.p_value)


@pytest.mark.parametrize(
    "reference",
    [REFERENCE, torch.distributions.Normal(torch.tensor(1e9, dtype=torch.float64), 2.0)],
)
def test_it_rejects_a_shift_and_forgets_it_on_reset(reference):
    metric = KernelSteinDiscrepancy(reference)
    metric.update(SAMPLES + 2)
    assert metric.compute()["p_value"] < 0.01
    metric.reset()
    metric.update(SAMPLES)
    assert metric.compute()["p_value"] > 0.001
