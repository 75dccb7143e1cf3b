import math

import pytest
import torch

from ebm_torch.methods.optimisers import SGDMomentum, decay_rate


def scalar(value=0.0):
    return torch.nn.Parameter(torch.tensor(value, dtype=torch.float64))


def test_the_recursion_by_hand():
    psi = scalar(1.0)
    optimizer = SGDMomentum([psi], lr=2.0, momentum=0.75)
    # m = 1, then 0.75 − 2 = −1.25, then −0.9375 + 0.5 = −0.4375
    for gradient, expected in [(4.0, -1.0), (-8.0, 1.5), (2.0, 2.375)]:
        psi.grad = torch.full_like(psi, gradient)
        optimizer.step()
        assert psi.item() == expected


def test_a_closure_supplies_the_gradient_and_unused_parameters_stay():
    psi, unused = scalar(3.0), scalar(5.0)

    def closure():
        loss = psi**2
        loss.backward()
        return loss

    assert SGDMomentum([psi, unused], lr=0.25).step(closure).item() == 9
    assert (psi.item(), unused.item()) == (1.5, 5.0)


@pytest.mark.parametrize(
    ("floor", "expected"), [(0, 19 * math.exp(-0.005 * 325)), (5, 5), (30, 19)]
)
def test_decay_compounds_down_to_its_floor(floor, expected):
    optimizer = SGDMomentum([scalar()], lr=19.0)
    for step in range(1, 26):  # these add up to 325
        decay_rate(optimizer, step, 0.005, floor)
    assert optimizer.param_groups[0]["lr"] == pytest.approx(expected)


@pytest.mark.parametrize(("lr", "momentum"), [(0, 0.5), (math.nan, 0.5), (1, 1), (1, -0.1)])
def test_bad_settings_are_refused(lr, momentum):
    with pytest.raises(ValueError, match="must be"):
        SGDMomentum([scalar()], lr, momentum)
