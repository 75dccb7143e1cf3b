"""The direct route's rounds: propose, move the chains, train V, and refit the proposal."""

import builtins
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ebm_torch.methods.base import Round
from ebm_torch.methods.default.descent import descend
from ebm_torch.methods.default.direct.conclusion import conclude
from ebm_torch.methods.default.direct.estimation import sample_event
from ebm_torch.methods.default.direct.search import Search, round_size
from ebm_torch.methods.default.ledger import taken
from ebm_torch.methods.default.route import Context, Finding, pack, unpack
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.references import Normal
from ebm_torch.sampling.adaptation import adapt_step
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import LOCAL_MOVES, independence
from ebm_torch.sampling.weights import effective_size

_ROUND_SHARE = 0.04
_LATE_SHARE = 0.8  # a run that has not arrived by then makes the best of the event points it has
_CLIMBER_SHARE = 0.1
_POOR_ACCEPTANCE = 0.1
_BLIND_ROUNDS = 3  # tries at finding any point with a likelihood
_CALLED = ("score", "log_likelihood", "failed", "residuals")  # the ledger has these columns too


@dataclass(frozen=True)
class State:
    """What the search knows, the chains, and the step size of their local move."""

    search: Search
    chains: Chains | None
    step: float


def start(context: Context) -> State:
    _, chains = round_size(context)
    if 4 * chains > context.evaluator.stages[0]:
        raise ValueError(f"{chains} chains need a budget of at least {4 * chains}")
    return State(Search.start(context), None, context.options.step or 0.5)


def exhausted(context: Context, state: State) -> bool:
    evaluator, search = context.evaluator, state.search
    if evaluator.remaining == 0 or search.hopeless:
        return True
    share = context.options.training_share
    if not search.arrived:
        share = max(share, _LATE_SHARE) if search.found_event else 1.0
    planned = evaluator.stage_budget
    if context.target_cov is not None and search.arrived:
        planned = min(planned, builtins.round(round_size(context)[0] / _ROUND_SHARE))
    return evaluator.calls >= share * planned


def successor(context: Context, state: State) -> str | None:
    return None


def round(context: Context, state: State, optimizer: torch.optim.Optimizer) -> tuple[State, Round]:
    before = state.search
    state, acceptance, moved_locally = _move(context, state)
    chains = state.chains
    assert chains is not None
    held = before.log_tilt(chains.score, chains.log_likelihood)

    search = state.search.advanced(context)
    if (bias := search.bias) is None:
        if search.stalls >= _BLIND_ROUNDS:
            raise _no_likelihood(context)
        blank = Round(math.nan, acceptance, 0.0, torch.zeros_like(held), Normal(0.0, 1.0), False)
        return replace(state, search=search), blank
    kl = descend(bias.potential, optimizer, *bias.histogram(), context.options.sgd_steps)
    search = _refitted(context, search, chains, held if moved_locally else None)

    # The chains are tested against the p_ref that they moved under, which was set before this
    # round's points were seen.
    tested = before.bias or bias
    return replace(state, search=search), Round(
        kl=kl,
        acceptance=acceptance,
        estimate=bias.tail_estimate(),
        states=tested.coordinate(chains.score),
        reference=tested.reference,
        testable=before.arrived and search.arrived,
    )


def finish(
    context: Context, state: State, history: dict[str, list[float]], stopped_by: str
) -> Finding:
    if state.chains is None:
        raise RuntimeError("There is no result before training: call trainer.fit first.")
    if (bias := state.search.bias) is None:
        raise _no_likelihood(context)
    search, batches = sample_event(context, state.search)
    return conclude(context, search, batches, bias.trace(history, stopped_by, state.chains.score))


def _move(context: Context, state: State) -> tuple[State, float, bool]:
    """Global moves, and a local one if few were accepted. Also gives their acceptance rate."""
    evaluator, generator = context.evaluator, context.generator
    size, count = round_size(context)
    size *= 2 if state.chains is None else 1
    size = min(size - size % count, evaluator.remaining)
    proposal = _proposal(context, state.search)
    search = state.search.sampled(context, proposal, size)
    # Stratified draws come in order, and a chain must be offered them in none.
    order = torch.randperm(size, generator=generator, device=context.device)
    archive = search.archive
    offered = Chains(archive.u, archive.score, archive.log_likelihood)[-size:][order]
    chains = offered[:count] if state.chains is None else state.chains
    if size < len(chains):
        return State(search, chains, state.step), 0.0, False
    offered = offered[: size - size % len(chains)]
    chains, info = independence(generator, chains, offered, search.log_tilt, proposal.log_prob)
    acceptance = float(info.accepted.double().mean())
    move = LOCAL_MOVES.get(context.options.local_move)
    if move is None or acceptance >= _POOR_ACCEPTANCE or evaluator.remaining < 4 * size:
        return State(search, chains, state.step), acceptance, False
    chains, info = move(generator, chains, context.ledger, search.log_tilt, state.step)
    step = adapt_step(state.step, float(info.accepted.double().mean()), move)
    return State(search, chains, step), acceptance, True


def _proposal(context: Context, search: Search) -> Proposal:
    scouts = 0.25 if search.bias is None else 0.1
    if search.stalls:
        scouts = 0.6
    bulk = 0.0
    if context.problem.has_data and search.bias is not None:
        bulk = 0.55 if search.bulk.power < 1 else 0.2
    return Proposal.blend(
        ((1 - scouts) * (1 - bulk), search.biased),
        ((1 - scouts) * bulk, search.bulk.proposal),
        (scouts, search.scouts()),
        (_CLIMBER_SHARE, search.climbers()),
    )


def _refitted(context: Context, search: Search, chains: Chains, held: Tensor | None) -> Search:
    """Fits the proposal to the new p_V. `held` is the chains' log tilt, if they are to count.

    Locally moved states have no proposal density, so they cannot join the archive. They are
    a second sample of p_V, and the two count by their effective sizes.
    """
    guide = search.guide()
    u, log_weight = guide.u, guide.log_weight
    if held is not None and held.isfinite().all():
        change = search.log_tilt(chains.score, chains.log_likelihood) - held
        distinct = len(chains.u[:, 0].unique()) / len(chains)
        u = torch.cat([u, chains.u])
        log_weight = torch.cat(
            [
                log_weight.log_softmax(0) + effective_size(log_weight).log(),
                change.log_softmax(0) + (0.5 * distinct * effective_size(change)).log(),
            ]
        )
    return replace(search, biased=search.fit(context, u, log_weight, guide))


def _no_likelihood(context: Context) -> ValueError:
    return ValueError(
        f"The likelihood is zero (log_likelihood is -inf, or could not be computed) at all "
        f"{context.evaluator.calls:,} points tried, which include some far out in the prior's "
        "tails. Check the data's units and the noise, and compute the logarithm directly, "
        "not as the log of a density that underflows."
    )


def save(context: Context, state: State) -> dict[str, Any]:
    saved = pack(state)
    for name in ("u", *_CALLED):
        del saved["search"]["archive"][name]
    return saved


def load(context: Context, saved: dict[str, Any]) -> State:
    archive = saved["search"]["archive"]
    values = taken(context.ledger.values, archive["calls"])
    called = {name: getattr(values, name) for name in _CALLED}
    archive = archive | called | {"u": context.ledger.u[archive["calls"]]}
    return unpack(context, State, saved | {"search": saved["search"] | {"archive": archive}})


def from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """A run's state in checkpoint format 1, which knew one route and kept only its archive."""
    old = saved["search"]["archive"]
    archive = {name: old[name] for name in ("log_prior", "log_intensity", "batches")}
    archive["calls"] = torch.arange(len(old["u"]), device=old["u"].device)
    search = saved["search"] | {"archive": archive}
    return {
        "generator": saved["generator"],
        "ledger": {"u": old["u"], "values": {name: old[name] for name in _CALLED}},
        "route": "direct",
        "state": {"search": search, "chains": saved["chains"], "step": saved["step"]},
    }
