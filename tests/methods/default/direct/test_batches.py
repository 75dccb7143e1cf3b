"""The importance sampling estimate and its warnings, on batches that are made by hand."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch.methods.default.direct.batches import Batch, check, combine, reassess
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.moves import log_prior

TRUTH = stats.norm.sf(3)


def around(*centres):
    return Proposal.of(Mixture.around(torch.tensor(centres, dtype=torch.float64)[:, None], None))


def draw(generator, proposal, size, event=lambda u: u >= 3, start=0, bulk_share=0.0, shift=0.0):
    u, replicate = proposal.draw(size, generator, 16)
    log_weight = log_prior(u) + shift - proposal.log_prob(u)
    return u, Batch(start, proposal, log_weight, event(u[:, 0]), replicate, bulk_share)


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)


@pytest.mark.parametrize("as_ratio", [False, True])
def test_estimates_are_unbiased_and_their_intervals_hold(generator, as_ratio):
    proposal = around(0, 3) if as_ratio else around(3)
    options = {"bulk_share": 0.5, "shift": -700.0} if as_ratio else {}
    estimates = [
        combine([draw(generator, proposal, size, **options)[1] for size in (200, 400)])
        for _ in range(300)
    ]
    values = np.array([estimate.probability for estimate in estimates])
    assert values.mean() == pytest.approx(TRUTH, abs=4 * stats.sem(values))
    covered = sum(low <= TRUTH <= high for low, high in (e.interval for e in estimates))
    assert covered >= stats.binom.ppf(1e-4, 300, 0.95)
    assert np.median([estimate.cov for estimate in estimates]) < 1.5 * values.std() / TRUTH
    assert estimates[0].log_evidence == pytest.approx(options.get("shift", 0), abs=0.05)


def test_a_batch_that_missed_a_mode_counts_for_nothing(generator):
    def both_sides(u):
        return u.abs() >= 3

    early_u, early = draw(generator, around(3), 2000, both_sides)
    late_u, late = draw(generator, around(-3, 3), 2000, both_sides, start=2000)
    assert combine([early, late]).probability < 1.6 * TRUTH
    estimate = combine(reassess([early, late], torch.cat([early_u, late_u]), generator))
    assert estimate.cov < 0.07  # so that the answer without the mode is ruled out
    assert estimate.probability == pytest.approx(2 * TRUTH, rel=5 * estimate.cov)


def test_no_draw_in_the_event_says_nothing_of_its_probability(generator):
    estimate = combine([draw(generator, around(-3), 100)[1]])
    assert (estimate.probability, estimate.cov, estimate.interval) == (0, math.inf, (0, 1))


@pytest.mark.parametrize(
    ("changes", "new_share", "tail_factor", "words"),
    [
        ({}, 0.04, 4, None),
        ({}, 0, 0.1, None),  # many even weights found more than the potential knew of
        ({"event_size": 100}, 0, 0.1, "disagree"),
        ({}, 0, 10, "disagree"),
        ({}, 0.06, 1, "did not know hold about 6%"),
        ({"event_size": 20}, 0, 1, "degenerate"),
        ({"event_size": 50}, 0, 1, "degenerate"),  # too few among 4,000 draws
        ({"cov": 0.3}, 0, 1, "degenerate"),
        ({"bulk_size": 20}, 0, 1, "posterior was not reached"),
    ],
)
def test_when_each_warning_is_given(generator, changes, new_share, tail_factor, words):
    batch = replace(draw(generator, around(3), 4000)[1], new_share=new_share)
    warnings = check(replace(combine([batch]), **changes), [batch], tail_factor * TRUTH)
    assert len(warnings) == (words is not None)
    assert all(words in warning for warning in warnings)
