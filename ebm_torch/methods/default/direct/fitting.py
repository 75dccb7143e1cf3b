"""Fits the direct route's proposals, and judges them on draws that they were not fitted to."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.direct.proposals.fit import (
    Responses,
    capped,
    fit_in_subspace,
    fit_mixture,
)
from ebm_torch.methods.default.direct.proposals.table_fit import fit_tables
from ebm_torch.methods.default.direct.search import Fitness, Search, elite_size
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.proposals.tables import Tables, stepped_inputs
from ebm_torch.sampling.normal_scores import NormalScores
from ebm_torch.sampling.weights import effective_size, flatten, thin

_POOR_SIZE = 0.2  # effective share of a batch, above which tables cost time for little
_TABLE_SHARES = (0.05, 0.95, 19)  # a grid, on which either kind of part can still prove itself
_TRIAL_TABLE_SHARE = 0.3  # when they are first tried: enough draws to be judged by
_DISCRETE_TABLE_SHARE = 0.8  # at least, if all inputs are discrete; a network loses cuts with less
_TABLE_RETRY = 0.5  # nats by which the fit must worsen before tables that lost are tried again
_TABLE_POINTS = 3000  # fifty for each of the most parts
_NEAR_POINTS = (16, 10)  # times the elite, for 32 Gaussians; fewer where tables lead, which blur
_NEAR_NATS = 6.0  # points that came close are at most this much likelier than the event
_SUBSPACE_SHARE = 0.7  # of the Gaussian parts; the rest guard against a direction left out


def fit(context: Context, search: Search, log_weight: Tensor, elite: Tensor) -> Proposal:
    """A proposal for the archive under these weights. `elite` marks the points past the level."""
    u, responses, frame = search.archive.u, search.responses(), search.bulk.frame
    generator, share = context.generator, search.fitness.table_share
    proposal = Proposal.guarded(fit_mixture(u, log_weight, responses, generator, frame))
    if search.slopes is not None:
        within = fit_in_subspace(u, log_weight, responses, generator, frame, search.slopes)
        inside = _SUBSPACE_SHARE
        proposal = Proposal.blend((inside, Proposal.guarded(within)), (1 - inside, proposal))
    if not share or search.edges is None:
        return proposal
    rows, weight = thin(capped(log_weight), _TABLE_POINTS, generator)
    tables = fit_tables(u[rows], weight, elite[rows], search.edges, generator)
    return Proposal.blend((1 - share, proposal), (share, Proposal.guarded(tables)))


def fit_biased(context: Context, search: Search) -> Proposal:
    """A proposal for p_V."""
    assert search.bias is not None
    responses = search.responses()
    return fit(context, search, responses.log_weight, responses.value >= search.bias.level)


def fit_event(context: Context, search: Search) -> Proposal:
    """A proposal for the event. While its points are too few, those that came close count too."""
    score, level, log_weight = search.archive.score, context.problem.level, search.event_weight()
    size, elite = effective_size(log_weight), elite_size(context)
    wanted = _NEAR_POINTS[search.fitness.table_share > 0.5] * elite
    if size < (wanted if search.fitness.misfit > tuning.POOR_FIT else elite):
        everywhere = search.log_weight()
        scale = NormalScores.fit(score, everywhere)
        log_probability = float(log_weight.logsumexp(0) - everywhere.logsumexp(0))
        is_close = scale.log_tail <= min(log_probability + _NEAR_NATS, -1.0)
        step = max(int((scale.tail_size >= wanted).nonzero()[-1:].sum()), int((~is_close).sum()))
        floor = min(float(scale.score[min(step, len(scale.score) - 1)]), level)
        near = everywhere.masked_fill(score < floor, -math.inf)
        log_weight = _by_size(log_weight).logaddexp(_by_size(near))
    return fit(context, search, log_weight, score >= level)


def fit_reused(context: Context) -> Proposal | None:
    """A proposal near the earlier calls that came closest to the event, if there are enough.

    They have no density, so they only shape a proposal and never count in an estimate.
    """
    if context.problem.has_data:
        return None
    reused = context.ledger.known
    score, count = reused.score.contiguous(), round(tuning.ELITE_SHARE * len(reused.u))
    if count < tuning.ELITE[0]:
        return None
    even = torch.zeros_like(score)
    floor = min(float(score.topk(count).values[-1]), context.problem.level)
    responses = Responses(reused.u, NormalScores.fit(score, even)(score), even)
    log_weight = even.masked_fill(score < floor, -math.inf)
    return Proposal.guarded(fit_mixture(reused.u, log_weight, responses, context.generator))


def judged(
    context: Context, search: Search, proposal: Proposal, log_tilt: Tensor, log_law: Tensor
) -> Search:
    """Rates a proposal on the archive's latest batch, and sets the tables' share by stacking.

    Args:
        log_tilt: At those draws, the log of the proposal's target over the prior.
        log_law: The log density with which they were drawn.
    """
    archive, old, count = search.archive, search.fitness, len(log_law)
    gaussians, tables = proposal.only(Mixture), proposal.only(Tables)
    if gaussians is None or not log_tilt.isfinite().any():
        return search
    u, log_prior = archive.u[-count:], archive.log_prior[-count:]

    def sample(log_target: Tensor) -> tuple[Tensor, Tensor, float]:
        """The points that a target weights, their weights, and its mean log density."""
        rows = log_target.isfinite().nonzero()[:, 0]
        log_weight = (log_target - log_law)[rows]
        weight = flatten(log_weight).softmax(0)
        log_density = log_weight.log_softmax(0) + log_law[rows] + math.log(count)
        return u[rows], weight, float(weight @ log_density)

    bulk_misfit = 0.0
    if context.problem.has_data:
        points, weight, best = sample(search.log_target(u, archive.log_likelihood[-count:]))
        bulk_misfit = best - float(weight @ search.bulk.proposal.log_prob(points))
    points, weight, best = sample(log_prior + log_tilt)
    log_gaussians, bar = gaussians.log_prob(points), old.table_bar
    misfit = best - float(weight @ log_gaussians)
    size = float(effective_size(log_prior + log_tilt - log_law)) / count
    share = _TRIAL_TABLE_SHARE if misfit > bar and size < _POOR_SIZE else 0.0
    if tables is not None:
        shares = torch.linspace(*_TABLE_SHARES, device=u.device).to(u)[:, None]
        blends = (tables.log_prob(points) + shares.log()).logaddexp(
            log_gaussians + (-shares).log1p()
        )
        fits = blends @ weight
        share = float(shares[fits.argmax()])
        if least := least_table_share(context):
            share = max(share, least)
        elif fits.argmax() == 0:
            share, bar = 0.0, max(bar, misfit) + _TABLE_RETRY
        misfit = best - float(fits.max())
    unaided = best - float(weight @ search.bulk.proposal.log_prob(points))
    gain = 1 - misfit / max(unaided, tuning.GOOD_ENOUGH)
    fitness = Fitness(misfit, bulk_misfit, gain, (old.sizes[1], size), share, bar)
    return replace(search, fitness=fitness)


def least_table_share(context: Context) -> float:
    """What tables get in any case, as discrete inputs may show their need only at the event."""
    stepped = len(stepped_inputs(context.problem)) / context.problem.dim
    return stepped and max(_DISCRETE_TABLE_SHARE * stepped, _TRIAL_TABLE_SHARE)


def _by_size(log_weight: Tensor) -> Tensor:
    """The weights, scaled to add up to their effective number, so that samples can be joined."""
    return log_weight.log_softmax(0) + effective_size(log_weight).log()
