"""Free draws, weighted for the emulated posterior, among which the correcting calls are chosen."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.special import log_ndtr

from ebm_torch.emulators.surrogate import BLOCK, Prediction, Surrogate, Values
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.emulated.ascent import Ascent, moves
from ebm_torch.methods.default.emulated.discrete import switched, with_states
from ebm_torch.methods.default.emulated.informed import best_shares, fit_informed, informed_frame
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.mixture import Frame, Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.hamiltonian import hamiltonian, slope_at
from ebm_torch.sampling.moves import log_prior
from ebm_torch.sampling.weights import flatten, resample

_LEAST_BLOCKS = 8  # of candidates; their spread measures the candidates' error
_MOST_CANDIDATES, _MOST_CANDIDATE_VALUES = 200_000, 20_000_000  # a few seconds, and 160 MB
# Their error is then small beside the calls', however poor they are.
_MOST_CANDIDATES_PER_CALL = 500
_LEAST_CANDIDATE_COV = 0.008  # less would take longer than all the rest of a run
_CANDIDATES_PER_CALL = 6  # so that few are called for certain
_LEAST_CANDIDATES_PER_CALL = 2  # whatever the memory, or there would be nothing to choose
_CANDIDATE_MARGIN = 1.2  # on the number that should reach it, to save another pass
_TRIAL_DRAWS = 4096  # for judging a proposal; they show a gap that holds 0.2 % of its mass
_HEAVIEST_TRIAL = 6.0  # times the mean weight; a half space gives 4, and a gap's edge 15 or more
_THIN_PLACES = 30  # heaviest trial draws that count alike, so that a repair serves several gaps
_SNAPSHOTS = 3  # of the chains, a move apart, for each fit of the proposal
_MOST_REPAIRS = 5  # refits to where the proposal is thin; chains seldom reach a curved sheet's ends
_REPAIRED_INPUTS = 60  # a refit takes time in proportion to the inputs, and above this gets one
_CALLS_PER_REPAIR = 100  # with few correcting calls, their own error hides what a refit gains
_MOST_MARGIN_PARTS = 1024  # the likeliest margins; each part slows every candidate
_MARGIN_DEPTH = 100  # nats below the likeliest margin; a smaller share could underflow
_NO_DESIGN_POINT = 1e3  # where a margin without a slope is put: finite, and of no probability
_NO_CHANCE = -1e9  # a log weight; finite, so that some state is left if all have it
# The event, the way up, the posterior, or else the prior.
_CANDIDATE_SHARES = (0.6, 0.15, 0.3, 0.05)
# An emulator's uncertainty far from the event would add noise, and foresee nothing.
_SHARPENING = 2.0

Target = Callable[[Tensor], Values]  # the density is the prior times exp(the two values' sum)


@dataclass(frozen=True)
class Candidates:
    """Draws u in independent blocks, with weights that add up to the emulated evidence."""

    u: Tensor
    log_weight: Tensor
    prediction: Prediction

    @property
    def log_event(self) -> Tensor:
        """The weights times each draw's chance of being in the event."""
        return self.log_weight + log_ndtr(self.prediction.confidence)

    def log_side(self, side: int) -> Tensor:
        """The same for the event (1) or its complement (−1), without the tails of the error."""
        return self.log_weight + log_ndtr(side * _SHARPENING * self.prediction.confidence)

    def variance(self, as_ratio: bool) -> float:
        """Of the log of the emulated probability, from the spread between the blocks."""
        influence = self.log_side(1).softmax(0) - as_ratio * self.log_weight.softmax(0)
        by_block = influence.view(-1, BLOCK).sum(1)
        return float(by_block.var()) * len(by_block)


def draw_candidates(
    context: Context,
    surrogate: Surrogate,
    proposal: Proposal,
    calls: int,
    variance: float,
    as_ratio: bool,
    hopeless: float = math.inf,
) -> Candidates:
    """Enough to choose `calls` among them, and to bring their own variance down to `variance`.

    It gives up as soon as even the most would leave a variance above `hopeless`.
    """
    most = min(_MOST_CANDIDATE_VALUES // context.dim, _MOST_CANDIDATES)
    most = min(most, _MOST_CANDIDATES_PER_CALL * calls)
    variance = max(variance, _LEAST_CANDIDATE_COV**2)
    least = _LEAST_CANDIDATES_PER_CALL * calls
    wanted = max(min(_CANDIDATES_PER_CALL * calls, most), least)
    blocks: list[tuple[Tensor, ...]] = []
    while True:
        while len(blocks) < max(wanted / BLOCK, _LEAST_BLOCKS):
            u, _ = proposal.draw(BLOCK, context.generator)
            prediction = surrogate.predict(u)
            log_weight = log_prior(u) + prediction.log_likelihood - proposal.log_prob(u)
            blocks.append((u, log_weight, *prediction))
        u, log_weight, *columns = map(torch.cat, zip(*blocks, strict=True))
        drawn = Candidates(u, log_weight - math.log(len(u)), Prediction(*columns))
        shortfall = drawn.variance(as_ratio) / variance
        if not shortfall > 1 or len(u) >= most or shortfall * variance * len(u) > hopeless * most:
            return drawn
        wanted = min(round(_CANDIDATE_MARGIN * shortfall * len(u)), most)


def mended(context: Context, ascent: Ascent, proposal: Proposal, drawn: Candidates) -> Proposal:
    """The proposal, with parts where a few of its candidates carried most of the event."""
    count, states = len(ascent.stages[0].chains), ascent.surrogate.states
    heavy = resample(2 * flatten(drawn.log_side(1), _THIN_PLACES), count // 2, context.generator)
    start = torch.cat([drawn.u[heavy], ascent.near_event(count // 2, context.generator)])
    fitted, points = _fit_to_chains(context, ascent, ascent.soft_event, start)
    return Proposal.blend((1, proposal), (1, with_states(fitted, states, points)))


def fit_proposal(context: Context, ascent: Ascent, leads: Tensor) -> Proposal:
    """Covers the emulated event, the modes behind `leads`, the way up to it, and the posterior."""
    surrogate, states, generator = ascent.surrogate, ascent.surrogate.states, context.generator
    u, (s, even), count = ascent.pooled[0].u[:, :-1], ascent.evenly, len(ascent.stages[0].chains)

    def posterior(u: Tensor) -> Values:
        return Values(torch.zeros_like(u[:, 0]), surrogate.log_likelihood(u))

    event_share, way_share, posterior_share, share = _CANDIDATE_SHARES
    bulk = Proposal.of(Mixture.spherical(u.shape[1], 1.0, u.device))
    if surrogate.data is not None:
        bulk, share = _fit_to_chains(context, ascent, posterior, u[:count])[0], posterior_share
    main = bulk.mixtures[0]
    assert isinstance(main, Mixture)
    frame = main.frame

    near = ascent.near_event(count, generator)
    informed, points = _fit_to_chains(context, ascent, ascent.soft_event, near)
    # No one family suits a curved sheet, a count and a thousand half spaces.
    families = [informed, ascent.planes(points[:: len(points) // tuning.PLANES], frame)]
    if len(leads):
        families += [ascent.planes(leads, frame), Proposal.of(Mixture.around(leads, frame))]
    if len(hits := context.known_calls().hits(context.problem)):  # the chains may have lost a mode
        families.append(Proposal.of(Mixture.around(hits[:: len(hits) // tuning.PLANES + 1], frame)))
    if not surrogate.has_units:
        families.append(_margin_parts(surrogate, main.pooled_frame()))
    families = [with_states(family, states, points) for family in families]
    way_up = even.masked_fill((s < 0) | (s > ascent.level + 1), _NO_CHANCE)
    on_the_way = u[resample(way_up, tuning.FEW_PLANES, generator)]
    return Proposal.blend(
        (event_share, _best_blend(families, ascent.soft_event, generator)),
        (way_share, with_states(ascent.planes(on_the_way, frame), states, on_the_way)),
        (share, with_states(bulk, states, u[:count])),
    )


def _margin_parts(surrogate: Surrogate, frame: Frame) -> Proposal:
    """A part at each margin's design point, with a share of Φ(−β) (Au and Beck, 2001).

    The points come from the iteration of Hasofer, Lind, Rackwitz and Fiessler.
    """
    fit, far, feet = surrogate.quantity, _NO_DESIGN_POINT, []
    for margins in torch.arange(len(fit.centre), device=fit.centre.device).split(tuning.PLANES):
        z = frame.centre.new_zeros(len(margins), len(frame.centre))
        for _ in range(tuning.DESIGN_POINT_STEPS):
            with torch.enable_grad():
                y = fit.latent(surrogate.points(frame.colour(z.requires_grad_())))
                y = y.gather(1, margins[:, None])
                slope = torch.autograd.grad(y.sum(), z)[0] if y.requires_grad else 0 * z
            reach = (slope * z).sum(1, keepdim=True) - y
            z = slope * reach.clamp(min=0) / slope.square().sum(1, keepdim=True)
            z = z.nan_to_num(far).clamp(-far, far)
        feet.append(z)
    log_share, rows = log_ndtr(-torch.cat(feet).norm(dim=1)).topk(
        min(len(fit.centre), _MOST_MARGIN_PARTS)
    )
    mixture = Mixture.around(frame.colour(torch.cat(feet)[rows]), frame if surrogate.data else None)
    share = log_share.clamp(min=log_share[0] - _MARGIN_DEPTH).softmax(0)
    return Proposal.of(replace(mixture, share=share))


def _fit_to_chains(
    context: Context, ascent: Ascent, target: Target, states: Tensor
) -> tuple[Proposal, Tensor]:
    """Moves the states under the target, and fits to them.

    With data, further chains then start where that fit is too thin, and it is made again.
    """
    generator, step, count = context.generator, ascent.stages[-1].step, len(states)
    points: list[Tensor] = []
    gradients: list[Tensor] = []
    most = min(_MOST_REPAIRS, 1 + _REPAIRED_INPUTS // context.dim)
    most = min(most, 1 + context.evaluator.remaining // _CALLS_PER_REPAIR)
    most *= ascent.surrogate.data is not None
    for repairs in range(most + 1):
        held = slope_at(states, target)
        for _ in range(_SNAPSHOTS):
            held, step, _ = hamiltonian(generator, held, target, torch.add, step, moves(context))
            moved = switched(ascent.surrogate.states, generator, held.chains, target, torch.add)
            held = held if moved is held.chains else slope_at(moved.u, target)
            points.append(moved.u)
            gradients.append(held.under(torch.add)[1])
        if not repairs:
            frame = informed_frame(torch.cat(points), torch.cat(gradients))
        proposal = fit_informed(torch.cat(points), torch.cat(gradients), frame)
        if repairs == most:
            break
        trial, _ = proposal.draw((2 + repairs) * _TRIAL_DRAWS, generator)
        log_ratio = log_prior(trial) + torch.add(*target(trial)) - proposal.log_prob(trial)
        if log_ratio.softmax(0).max() < _HEAVIEST_TRIAL / len(trial):
            break
        # Squared weights are each place's share of the variance.
        states = trial[resample(2 * flatten(log_ratio, _THIN_PLACES), count, generator)]
    return proposal, torch.cat(points[:_SNAPSHOTS])


def _best_blend(families: list[Proposal], target: Target, generator: torch.Generator) -> Proposal:
    """A trial sample shows what each is worth. Roots of those shares favour the minor ones."""
    trial, _ = Proposal.blend(*((1, one) for one in families)).draw(_TRIAL_DRAWS, generator)
    log_density = torch.stack([one.log_prob(trial) for one in families])
    log_ratio = log_prior(trial) + torch.add(*target(trial)) - log_density.logsumexp(0)
    shares = best_shares(log_density, flatten(log_ratio).softmax(0))
    shares = shares.sqrt() * (shares > 1 / tuning.PLANES)
    return Proposal.blend(*zip(shares.tolist(), families, strict=True))
