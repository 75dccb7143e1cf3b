"""The direct route's rounds: propose, move the chains, train V, and refit the proposal."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ebm_torch.methods.base import Round
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.cache import pack, unpack
from ebm_torch.methods.default.choice import may_emulate
from ebm_torch.methods.default.descent import train
from ebm_torch.methods.default.direct.conclusion import conclude
from ebm_torch.methods.default.direct.estimation import sample_event
from ebm_torch.methods.default.direct.fitting import (
    fit_biased,
    fit_reused,
    judged,
    least_table_share,
)
from ebm_torch.methods.default.direct.noise import is_noisy
from ebm_torch.methods.default.direct.proposals.archive import Archive
from ebm_torch.methods.default.direct.proposals.posterior import Bulk
from ebm_torch.methods.default.direct.scouts import around_outliers, scouts
from ebm_torch.methods.default.direct.search import (
    Fitness,
    Search,
    chain_count,
    elite_size,
    round_size,
)
from ebm_torch.methods.default.direct.trial import Trial, is_due, is_lost, tried
from ebm_torch.methods.default.route import Context, Finding, Handover, Moves
from ebm_torch.potentials import Weighted
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.proposals.tables import cell_edges
from ebm_torch.references import Normal
from ebm_torch.results import diagnostics
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.ladder.populations import WeightedRows
from ebm_torch.sampling.moves import independence
from ebm_torch.sampling.tempering import tempered
from ebm_torch.sampling.weights import effective_size

_NEW_MODES = 0.02  # of the probability, about the estimate's error; so much was unknown to training
_LATE_SHARE = 0.8  # of the budget: a run that has not arrived makes the best of its event points
_BLIND_ROUNDS = 3  # tries at finding any likelihood; the scouts have then reached seven sigma
_BULK_SHARES = (0.55, 0.2)  # of a round, with data: until the posterior is reached, and after
_SCOUT_SHARES = (0.25, 0.1, 0.6)  # of the first round, of a later one, and on a plateau
_OUTLIER_SHARE = 0.1  # of a round, if a point fits the data far better than expected
_REUSED_SHARE = 0.5  # added to the first round, near reused calls; they may be about another event
_LINEAR_BY = 2  # direct rounds; a quadratic has then had the points to fit, if it ever will
# In log-likelihood; a quadratic that misses by more misleads the direct route.
_NONLINEAR_ERROR = 0.5


@dataclass(frozen=True)
class DirectState:
    """What the search knows, the chains, and any trial."""

    search: Search
    chains: Chains | None
    trial: Trial | None = None

    @property
    def bias(self) -> Bias | None:
        return self.search.bias


class Visits(NamedTuple):
    """A round's acceptance rate, highest state, and states with their log weights for the prior."""

    acceptance: float
    highest: float
    states: Chains
    log_weight: Tensor


def start(context: Context, handover: Handover) -> DirectState:
    problem, chains = context.problem, chain_count(context)
    if tuning.LEAST_ROUNDS * chains > context.evaluator.stages[0]:
        raise ValueError(
            f"{chains} chains need a budget of at least {tuning.LEAST_ROUNDS * chains}"
        )
    bulk = Bulk.prior(problem.dim, context.device, 0.0 if problem.has_data else 1.0)
    search = Search(
        Archive.empty(problem.dim, context.device),
        bulk,
        bulk.proposal,
        fitness=Fitness(table_share=least_table_share(context)),
        edges=cell_edges(problem, context.device),
    )
    return DirectState(search, None)


def exhausted(context: Context, state: DirectState) -> bool:
    evaluator, search = context.evaluator, state.search
    if evaluator.remaining == 0 or search.hopeless:
        return True
    share = context.options.training_share
    if not search.arrived:
        share = max(share, _LATE_SHARE) if search.found_event else 1.0
    planned: float = evaluator.stage_budget
    if context.target_cov is not None and search.arrived:
        planned = min(planned, round_size(context) / tuning.ROUND_SHARE)
    return evaluator.calls >= share * planned


def successor(context: Context, state: DirectState) -> Handover | None:
    """An emulator for data that are far from linear, or local chains for too many modes."""
    search, model = state.search, state.search.bulk.model
    in_time = len(search.archive.batches) == _LINEAR_BY and may_emulate(context)
    if in_time and model is not None and model.error > _NONLINEAR_ERROR:
        return Handover("emulated", first_design=len(search.archive))
    too_many = state.trial is not None and not state.trial.few_modes
    leaves = too_many and is_lost(search) and _may_leave(context, search)
    return _to_local(search) if leaves else None


def _to_local(search: Search) -> Handover:
    archive, bulk, event_weight = search.archive, search.bulk, search.event_weight()
    rows = event_weight.isfinite().nonzero()[:, 0]
    log_share = event_weight[rows] - search.log_weight().logsumexp(0)
    hits = WeightedRows(archive.calls[rows], log_share) if bulk.power == 1 else None
    if bulk.frame is not None and bulk.power == 1 and search.fitness.bulk_misfit < tuning.POOR_FIT:
        return Handover("local", bulk.proposal, bulk.frame, hits=hits)
    # Only the first batch was drawn without regard to the others, and so has unbiased weights.
    size, law = archive.batches[0]
    assert isinstance(law, Proposal)
    return Handover("local", first_draws=(law, archive.calls[:size]), hits=hits)


def _may_leave(context: Context, search: Search) -> bool:
    """Whether the user allows local moves, and enough calls are left for them."""
    evaluator = context.evaluator
    least = max(tuning.LEAST_LOCAL_CALLS, evaluator.stages[0] / 2)
    possible = context.options.local_move != "none" and evaluator.remaining >= least
    return possible and search.bias is not None and not search.arrived and not search.stalls


def move(context: Context, state: DirectState) -> Moves[DirectState]:
    before = state.search
    state, (acceptance, highest, visited, log_weight) = _move_chains(context, state)
    search, chains, trial = state.search.advanced(context, highest), state.chains, state.trial
    assert chains is not None
    if (bias := search.bias) is None:
        if search.stalls >= _BLIND_ROUNDS:
            raise diagnostics.zero_likelihood(context.evaluator.calls)
        states = torch.zeros_like(chains.score)
        blank = Round(math.nan, acceptance, 0.0, states, Normal(0.0, 1.0), testable=False)
        return replace(state, search=search), blank
    log_weight = log_weight + tempered(visited.log_likelihood, search.bulk.power)
    sample = Weighted(visited.score, log_weight.nan_to_num(-1e300).softmax(0))
    kl = yield from train(bias, context.options.sgd_steps, sample)
    if trial is None and before.bulk.power == 1 and is_due(search) and _may_leave(context, search):
        trial = tried(context, search)
    if trial and len(trial.span) and (trial.closed or is_lost(search)):
        search = search.with_slopes(trial.span)
    state = replace(state, search=search, trial=trial)
    if successor(context, state) is None:
        state = replace(state, search=replace(search, biased=fit_biased(context, search)))

    # The chains are tested against the p_ref that they moved under, which was set before this
    # round's points were seen.
    tested = before.bias or bias
    return state, Round(
        kl=kl,
        acceptance=acceptance,
        estimate=bias.tail_estimate(),
        states=tested.coordinate(chains.score),
        reference=tested.reference,
        testable=before.arrived and search.arrived,
    )


def finish(
    context: Context, state: DirectState, history: dict[str, list[float]], stopped_by: str
) -> Finding:
    search, archive = state.search, state.search.archive
    if state.chains is None:
        return Finding(0.0, math.inf, (0.0, 1.0), [diagnostics.no_calls_left()])
    if (bias := search.bias) is None:
        raise diagnostics.zero_likelihood(context.evaluator.calls)
    noisy = False
    if effective_size(search.event_weight()) < elite_size(context):
        noisy = is_noisy(context, search, archive.points[archive.score.argsort(descending=True)])
    search, batches, leads = sample_event(context, search)
    trace = bias.trace(history, stopped_by, state.chains.score)
    return conclude(context, search, batches, trace, leads.added > _NEW_MODES, noisy)


def _move_chains(context: Context, state: DirectState) -> tuple[DirectState, Visits]:
    """A round of independence moves."""
    evaluator, generator, count = context.evaluator, context.generator, chain_count(context)
    size = round_size(context) * (2 if state.chains is None else 1)
    size = min(size - size % count, evaluator.remaining)
    proposal = _proposal(context, state.search)
    search, log_law = state.search.evaluated(context, proposal.draw(size, generator)[0], proposal)
    offered = search.archive.points[-size:]
    if search.bias is not None:
        log_tilt = search.log_tilt(offered.score, offered.log_likelihood)
        search = judged(context, search, search.biased, log_tilt, log_law)
    # Stratified draws come in order, and a chain must be offered them in none.
    offered = offered[torch.randperm(size, generator=generator, device=context.device)]
    chains = offered[:count] if state.chains is None else state.chains
    chains, idle = chains[:size], chains[size:]  # the last round may have too few calls for all
    offered = offered[: size - size % len(chains)]
    pool = Chains.concatenate([chains, offered])
    chains, info = independence(generator, chains, offered, search.log_tilt, proposal.log_prob)
    assert info.visits is not None
    highest = float(torch.cat([chains.score, offered.score[info.accepted.flatten()]]).max())
    log_weight = info.visits.log() - search.log_tilt(pool.score, pool.log_likelihood)
    visits = Visits(float(info.accepted.double().mean()), highest, pool, log_weight)
    return replace(state, search=search, chains=Chains.concatenate([chains, idle])), visits


def _proposal(context: Context, search: Search) -> Proposal:
    first, later, stalled = _SCOUT_SHARES
    share = stalled if search.stalls else first if search.bias is None else later
    bulk = 0.0
    if context.problem.has_data and search.bias is not None:
        bulk = _BULK_SHARES[search.bulk.power == 1]
    return Proposal.blend(
        ((1 - share) * (1 - bulk), search.biased),
        ((1 - share) * bulk, search.bulk.proposal),
        (share, scouts(context, search)),
        (_OUTLIER_SHARE, around_outliers(search)),
        (_REUSED_SHARE, None if len(search.archive) else fit_reused(context)),
    )


def save(context: Context, state: DirectState) -> dict[str, Any]:
    saved = pack(state)
    del saved["search"]["archive"]["table"]  # the ledger has these rows
    return saved


def load(context: Context, saved: dict[str, Any]) -> DirectState:
    archive = saved["search"]["archive"]
    archive = archive | {"table": context.ledger.calls[archive["calls"]]}
    return unpack(context, DirectState, saved | {"search": saved["search"] | {"archive": archive}})
