"""Every move goes through one test of invariance, which each deliberately wrong move must fail."""

import math
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from ebm_torch.potentials import RBFPotential
from ebm_torch.sampling.adaptation import adapt_step
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import (
    accept_or_reject,
    evaluated,
    independence,
    pcn,
    random_walk,
    standard_normal,
)
from ebm_torch.sampling.preconditioner import Preconditioner

# A measurement of u₀ and a linear bias on u₁, cut off below, give independent known marginals.
MARGINALS = [stats.norm(0.8, math.sqrt(0.2)), stats.truncnorm(-1, np.inf, loc=1.5), stats.norm()]


def model(u):
    return SimpleNamespace(score=u[:, 1], log_likelihood=-0.5 * ((u[:, 0] - 1) / 0.5) ** 2)


def log_tilt(score, log_likelihood):
    return (log_likelihood + 1.5 * score).masked_fill(score < 0.5, -math.inf)


def noise(generator, like):
    return standard_normal(generator, like.shape, like.device)


def global_move(generator, chains, evaluate, log_tilt, assumed_spread=1.3):
    """Three independence moves to draws from N(0.7, 1.3²)."""
    proposed = evaluated(evaluate, 0.7 + 1.3 * noise(generator, chains.u.repeat(3, 1)))

    def log_proposal(u):
        return -0.5 * ((u - 0.7) / assumed_spread).square().sum(1)

    return independence(generator, chains, proposed, log_tilt, log_proposal)


def with_step_for_each_input(move, steps):
    def moved(generator, chains, evaluate, log_tilt):
        return move(generator, chains, evaluate, log_tilt, chains.u.new_tensor(steps))

    return moved


def framed_pcn(generator, chains, evaluate, log_tilt):
    new = chains.u.new_tensor
    frame = Preconditioner(new([0.5, 1.0, -0.2]), new([[0.8], [0.6], [0.0]]), new([0.5]))
    return frame.pcn(generator, chains, evaluate, log_tilt, 0.7)


def without_prior_ratio(generator, chains, evaluate, log_tilt, contraction):
    proposed = evaluated(evaluate, contraction * chains.u + 0.6 * noise(generator, chains.u))
    return accept_or_reject(generator, chains, proposed, log_tilt, 0.0)


def without_likelihood(generator, chains, evaluate, log_tilt):
    return pcn(generator, chains, evaluate, lambda score, _: log_tilt(score, 0.0), 0.6)


MOVES = {
    "random_walk": partial(random_walk, step=0.8),
    "pcn": partial(pcn, step=0.6),
    "pcn_step_above_one": partial(pcn, step=3.0),
    "global": global_move,
}
MOVES_WITH_TENSORS = {
    "random_walk_steps": with_step_for_each_input(random_walk, [0.3, 1.0, 2.0]),
    "pcn_steps": with_step_for_each_input(pcn, [0.3, 0.7, 2.0]),
    "framed_pcn": framed_pcn,
}
WRONG_MOVES = {
    "random_walk_without_prior": partial(without_prior_ratio, contraction=1.0),
    "pcn_with_wrong_contraction": partial(without_prior_ratio, contraction=0.85),
    "pcn_without_likelihood": without_likelihood,
    "global_with_wrong_density": partial(global_move, assumed_spread=1.1),
}
ALL_MOVES = MOVES | MOVES_WITH_TENSORS


def exact_draws(count, device="cpu"):
    rng = np.random.default_rng(0)
    u = np.column_stack([marginal.rvs(count, random_state=rng) for marginal in MARGINALS])
    return evaluated(model, torch.as_tensor(u, device=device))


def leaves_target_unchanged(move, device="cpu"):
    """Chains that start as independent draws of the target must move, and still be such draws."""
    generator = torch.Generator(device).manual_seed(0)
    chains = start = exact_draws(8000, device)
    for _ in range(25):
        chains, _ = move(generator, chains, model, log_tilt)
    assert (chains.u != start.u).all(1).double().mean() > 0.7
    assert torch.equal(chains.score, model(chains.u).score)
    assert torch.equal(chains.log_likelihood, model(chains.u).log_likelihood)
    columns = zip(chains.u.cpu().T, MARGINALS, strict=True)
    return all(stats.kstest(column, marginal.cdf).pvalue > 1e-4 for column, marginal in columns)


@pytest.mark.parametrize("name", ALL_MOVES)
def test_a_move_leaves_the_target_unchanged(name):
    assert leaves_target_unchanged(ALL_MOVES[name])


@pytest.mark.parametrize("name", WRONG_MOVES)
def test_a_wrong_move_fails_that_test(name):
    assert not leaves_target_unchanged(WRONG_MOVES[name])


@pytest.mark.parametrize("name", MOVES)
def test_chains_outside_the_support_find_it(name):
    generator = torch.Generator().manual_seed(0)
    chains = evaluated(model, torch.full((50, 3), -2.0, dtype=torch.float64))
    for _ in range(200):
        chains, _ = MOVES[name](generator, chains, model, log_tilt)
    assert (chains.score >= 0.5).all()


@pytest.mark.parametrize("name", ALL_MOVES)
def test_the_record_accounts_for_the_new_states(name):
    start, before = exact_draws(40), torch.get_rng_state()
    chains, info = ALL_MOVES[name](torch.Generator().manual_seed(0), start, model, log_tilt)
    expected, offers = start.u.clone(), info.proposed.u.reshape(-1, 40, 3)
    for accepted, offer in zip(info.accepted.reshape(-1, 40), offers, strict=True):
        expected[accepted] = offer[accepted]
    assert torch.equal(chains.u, expected)
    assert torch.equal(torch.get_rng_state(), before)


def test_pcn_accepts_every_move_on_the_prior_however_many_inputs():
    generator = torch.Generator().manual_seed(0)
    chains = evaluated(model, noise(generator, torch.empty(20, 2000)))
    _, info = pcn(generator, chains, model, lambda score, _: 0 * score, 0.9)
    assert info.accepted.all()


def test_the_expected_visits_follow_the_target():
    chains = exact_draws(4000)
    _, info = global_move(torch.Generator().manual_seed(0), chains, model, log_tilt)
    first = torch.cat([chains.u[:, 0], info.proposed.u[:, 0]])
    assert info.visits.sum() == pytest.approx(3 * 4000) and (info.visits[4000:] % 1 > 0).any()
    error = MARGINALS[0].std() / 4000**0.5
    assert info.visits @ first / (3 * 4000) == pytest.approx(MARGINALS[0].mean(), abs=4 * error)


def test_proposals_must_divide_among_the_chains():
    with pytest.raises(ValueError, match="7 proposals cannot be shared equally by 3 chains"):
        independence(torch.Generator(), exact_draws(3), exact_draws(7), log_tilt, torch.sum)


class OperationCount(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.count += 1
        return function(*args, **kwargs or {})


@pytest.mark.parametrize("name", ALL_MOVES)
def test_more_chains_take_no_more_operations(name):
    counts = []
    for chains in (exact_draws(2), exact_draws(500)):
        with OperationCount() as operations:
            ALL_MOVES[name](torch.Generator(), chains, model, log_tilt)
        counts.append(operations.count)
    assert counts[0] == counts[1] > 0


def move_without_values(move):
    """Fake tensors refuse to mix devices, as CUDA's do, and have no values for the host to read."""
    potential = RBFPotential().to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        chains = evaluated(model, torch.zeros(4, 3, dtype=torch.float64, device="meta"))
        return move(torch.Generator(), chains, model, lambda score, rest: rest - potential(score))


@pytest.mark.parametrize("name", ALL_MOVES)
def test_a_move_stays_on_the_device_and_reads_nothing_back(name):
    chains, info = move_without_values(ALL_MOVES[name])
    for tensor in (chains.u, chains.score, chains.log_likelihood, info.accepted, info.proposed.u):
        assert tensor.device.type == "meta"
    assert chains.u.dtype == torch.float64


@pytest.mark.parametrize(
    "fault",
    [
        lambda chains: chains.u + torch.ones(3),
        lambda chains: bool(chains.score.isfinite().all()),
        lambda chains: chains.u[chains.score > 0],
    ],
    ids=["mixed_devices", "reads_a_value", "shape_depends_on_values"],
)
def test_a_faulty_move_fails_that_test(fault):
    with pytest.raises(RuntimeError):
        move_without_values(lambda generator, chains, *_: fault(chains))


needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@needs_cuda
@pytest.mark.parametrize("name", ALL_MOVES)
def test_a_move_leaves_the_target_unchanged_on_a_gpu(name):
    assert leaves_target_unchanged(ALL_MOVES[name], "cuda")


@needs_cuda
@pytest.mark.parametrize("name", MOVES)
def test_a_move_never_waits_for_the_gpu(name):
    generator, chains = torch.Generator("cuda"), exact_draws(64, "cuda")
    torch.cuda.set_sync_debug_mode("error")
    try:
        chains, _ = MOVES[name](generator, chains, model, log_tilt)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert chains.u.is_cuda


def test_chains_can_be_cut_and_joined():
    chains = exact_draws(5)
    joined = Chains.concatenate([chains[3:], chains[torch.tensor([0])]])
    assert torch.equal(joined.u, chains.u[[3, 4, 0]])
    assert torch.equal(joined.log_likelihood, model(joined.u).log_likelihood)


def test_the_step_changes_by_a_tenth_toward_thirty_percent_acceptance():
    assert adapt_step(2.0, 0.29, "random_walk") == pytest.approx(2 / 1.1)
    assert adapt_step(2.0, 0.31, "random_walk") == pytest.approx(2.2)


def test_a_pcn_step_stops_at_one_and_keeps_its_ratios():
    assert adapt_step(0.95, 0.9, "pcn") == 1.0
    assert adapt_step(torch.tensor([0.95, 0.19]), 0.9, pcn).tolist() == pytest.approx([1.0, 0.2])


@pytest.mark.parametrize("first_step", [0.02, 30.0])
def test_adaptation_finds_that_acceptance(first_step):
    generator, chains, step = torch.Generator().manual_seed(0), exact_draws(1000), first_step
    for _ in range(60):
        chains, info = random_walk(generator, chains, model, log_tilt, step)
        acceptance = float(info.accepted.double().mean())
        step = adapt_step(step, acceptance, "random_walk")
    assert acceptance == pytest.approx(0.3, abs=0.08)
