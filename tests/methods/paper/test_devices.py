import pytest
import torch
from torch._subclasses import FakeTensorMode

from ebm_torch import GridPotential, Paper, RBFPotential
from ebm_torch.methods.base import Stepper
from ebm_torch.methods.optimisers import SGDMomentum
from ebm_torch.methods.paper.chains import first_step, sample_round
from ebm_torch.methods.paper.learner import Learner, Placement
from ebm_torch.references import Normal
from ebm_torch.sampling.chains import Chains


@pytest.mark.parametrize("kind", [GridPotential, RBFPotential])
def test_a_round_and_a_step_stay_on_the_device(kind):
    """Fake tensors raise if devices are mixed, or if a value is read back to the host."""
    device, options = torch.device("meta"), Paper(chains=10, samples=1, thinning=1, burn_in=0)
    potential = kind((-5, 5)).to(device)
    learner = Learner(potential, Normal(), Placement(0, 1, -5, 5), 1, device)
    optimizer, generator = SGDMomentum(potential.parameters(), 1.0), torch.Generator()
    _, shares = first_step(options, 2, device)

    def evaluate(u):
        return Chains(u, u.sum(1), torch.zeros_like(u[:, 0]))

    with FakeTensorMode(allow_non_fake_inputs=True):
        chains = evaluate(torch.zeros(10, 2, dtype=torch.float64, device=device))
        chains, states, _ = sample_round(
            options, generator, chains, evaluate, learner.log_tilt, shares
        )
        learner.step(Stepper(optimizer), states.flatten(), generator)
    assert chains.u.device == states.device == device
    assert all(parameter.grad.device == device for parameter in potential.parameters())
