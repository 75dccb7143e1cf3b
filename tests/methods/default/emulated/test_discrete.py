import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Problem, estimate
from ebm_torch.emulators.states import States
from ebm_torch.methods.default.emulated.discrete import switched, with_states
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import evaluated, log_prior

CHANCE = np.array([0.4, 0.3, 0.002, 0.2, 0.098])
CLASSES = stats.rv_discrete(values=(range(5), CHANCE))
PROBLEM = Problem([CLASSES, stats.norm()], lambda x: x[:, 1], 3.0)


@pytest.fixture
def states():
    return States.of(PROBLEM, torch.device("cpu"))


def test_a_point_is_placed_in_the_state_that_the_model_sees(states, normal, generator):
    u = states.shuffled(normal(50, 2), generator)
    assert states.at(u)[:, 0].bincount().tolist() == [10] * 5
    assert torch.equal(PROBLEM.to_physical(u)[:, 0].long(), states.at(u)[:, 0])


def test_a_proposal_with_states_has_the_density_that_it_claims(states, normal, generator):
    plain = Proposal.of(Mixture.around(torch.tensor([[0, -0.5], [0, 1.0]]).double(), None))
    proposal = with_states(plain, states, states.shuffled(normal(200, 2), generator))
    u, _ = proposal.draw(20_000, generator)
    terms = (log_prior(u) - proposal.log_prob(u)).exp()[:, None] * (states.at(u) == torch.arange(5))
    assert ((terms.mean(0) - torch.tensor(CHANCE)).abs() < 4 * terms.std(0) / len(u) ** 0.5).all()
    assert (states.at(u) == 2).double().mean() > 0.1


def test_switches_reach_the_tilted_chances(states, normal, generator):
    def evaluate(u):
        return Chains(u, np.log(200) * (states.at(u)[:, 0] == 2).double(), 0 * u[:, 0])

    chains = evaluated(evaluate, normal(4000, 2))
    for _ in range(15):
        chains = switched(states, generator, chains, evaluate, torch.add)
    expected = 0.4 / 1.398
    assert (chains.score > 0).double().mean() == pytest.approx(expected, abs=4 * 0.5 / 4000**0.5)


def test_a_rare_class_among_the_others_carries_the_risk(assert_right):
    factor = np.array([1, 0.8, 2.6, 0.9, 1.1])
    problem = Problem(
        [CLASSES, stats.lognorm(0.3), stats.lognorm(0.15)],
        lambda x: factor[x[:, 0].astype(int)] * x[:, 1] / x[:, 2],
        4.0,
        backend="numpy",
    )
    truth = CHANCE @ stats.norm.sf(np.log(4 / factor) / np.hypot(0.3, 0.15))
    assert_right(estimate(problem, 200), truth, largest_cov=0.03)


def test_states_that_the_budget_cannot_visit_are_named():
    inputs = {"site": stats.randint(0, 60), "load": stats.norm()}
    seen = []
    problem = Problem(inputs, lambda x: seen.extend(x[:, 0].tolist()) or x[:, 1], 3.0)
    (warning,) = (w for w in estimate(problem, 40).warnings if w.code == "states_not_called")
    assert "input site" in warning and f"{1 - len(set(seen)) / 60:.2g}" in warning
