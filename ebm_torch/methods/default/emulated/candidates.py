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
from ebm_torch.methods.default.emulated.leads import followed_leads
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.mixture import Frame, Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.hamiltonian import hamiltonian, slope_at
from ebm_torch.sampling.moves import log_prior
from ebm_torch.sampling.weights import flatten, resample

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
        return self.log_weight + log_ndtr(side * tuning.SHARPENING * self.prediction.confidence)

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
    most = min(tuning.MOST_CANDIDATE_VALUES // context.dim, tuning.MOST_CANDIDATES)
    most = min(most, tuning.MOST_CANDIDATES_PER_CALL * calls)
    variance = max(variance, tuning.LEAST_CANDIDATE_COV**2)
    least = tuning.LEAST_CANDIDATES_PER_CALL * calls
    wanted = max(min(tuning.CANDIDATES_PER_CALL * calls, most), least)
    blocks: list[tuple[Tensor, ...]] = []
    while True:
        while len(blocks) < max(wanted / BLOCK, tuning.LEAST_BLOCKS):
            u, _ = proposal.draw(BLOCK, context.generator)
            prediction = surrogate.predict(u)
            log_weight = log_prior(u) + prediction.log_likelihood - proposal.log_prob(u)
            blocks.append((u, log_weight, *prediction))
        u, log_weight, *columns = map(torch.cat, zip(*blocks, strict=True))
        drawn = Candidates(u, log_weight - math.log(len(u)), Prediction(*columns))
        shortfall = drawn.variance(as_ratio) / variance
        if not shortfall > 1 or len(u) >= most or shortfall * variance * len(u) > hopeless * most:
            return drawn
        wanted = min(round(tuning.CANDIDATE_MARGIN * shortfall * len(u)), most)


def mended(context: Context, ascent: Ascent, proposal: Proposal, drawn: Candidates) -> Proposal:
    """The proposal, with parts where a few of its candidates carried most of the event."""
    count, states = len(ascent.stages[0].chains), ascent.surrogate.states
    heavy = resample(
        2 * flatten(drawn.log_side(1), tuning.THIN_PLACES), count // 2, context.generator
    )
    start = torch.cat([drawn.u[heavy], ascent.near_event(count // 2, context.generator)])
    fitted, points = _fit_to_chains(context, ascent, ascent.soft_event, start)
    return Proposal.blend((1, proposal), (1, with_states(fitted, states, points)))


def fit_proposal(context: Context, ascent: Ascent) -> Proposal:
    """Covers the emulated event, the way up to it, and the posterior."""
    surrogate, states, generator = ascent.surrogate, ascent.surrogate.states, context.generator
    u, (s, even), count = ascent.pooled[0].u[:, :-1], ascent.evenly, len(ascent.stages[0].chains)

    def posterior(u: Tensor) -> Values:
        return Values(torch.zeros_like(u[:, 0]), surrogate.log_likelihood(u))

    event_share, way_share, posterior_share, share = tuning.CANDIDATE_SHARES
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
    if len(leads := followed_leads(context, ascent)):
        families += [ascent.planes(leads, frame), Proposal.of(Mixture.around(leads, frame))]
    if len(hits := context.known_calls().hits(context.problem)):  # the chains may have lost a mode
        families.append(Proposal.of(Mixture.around(hits[:: len(hits) // tuning.PLANES + 1], frame)))
    if not surrogate.has_units:
        families.append(_margin_parts(surrogate, main.pooled_frame()))
    families = [with_states(family, states, points) for family in families]
    way_up = even.masked_fill((s < 0) | (s > ascent.level + 1), tuning.NO_CHANCE)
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
    fit, far, feet = surrogate.quantity, tuning.NO_DESIGN_POINT, []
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
        min(len(fit.centre), tuning.MOST_MARGIN_PARTS)
    )
    mixture = Mixture.around(frame.colour(torch.cat(feet)[rows]), frame if surrogate.data else None)
    share = log_share.clamp(min=log_share[0] - tuning.MARGIN_DEPTH).softmax(0)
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
    most = min(tuning.MOST_REPAIRS, 1 + tuning.REPAIRED_INPUTS // context.dim)
    most = min(most, 1 + context.evaluator.remaining // tuning.CALLS_PER_REPAIR)
    most *= ascent.surrogate.data is not None
    for repairs in range(most + 1):
        held = slope_at(states, target)
        for _ in range(tuning.SNAPSHOTS):
            held, step, _ = hamiltonian(generator, held, target, torch.add, step, moves(context))
            moved = switched(ascent.surrogate.states, generator, held.chains, target, torch.add)
            held = held if moved is held.chains else slope_at(moved.u, target)
            points.append(moved.u)
            gradients.append(held.under(torch.add)[1])
        if not repairs:
            frame = informed_frame(torch.cat(points), torch.cat(gradients))
        proposal = fit_informed(torch.cat(points), torch.cat(gradients), frame, generator)
        if repairs == most:
            break
        trial, _ = proposal.draw((2 + repairs) * tuning.TRIAL_DRAWS, generator)
        log_ratio = log_prior(trial) + torch.add(*target(trial)) - proposal.log_prob(trial)
        if log_ratio.softmax(0).max() < tuning.HEAVIEST_TRIAL / len(trial):
            break
        # Squared weights are each place's share of the variance.
        states = trial[resample(2 * flatten(log_ratio, tuning.THIN_PLACES), count, generator)]
    return proposal, torch.cat(points[: tuning.SNAPSHOTS])


def _best_blend(families: list[Proposal], target: Target, generator: torch.Generator) -> Proposal:
    """A trial sample shows what each is worth. Roots of those shares favour the minor ones."""
    trial, _ = Proposal.blend(*((1, one) for one in families)).draw(tuning.TRIAL_DRAWS, generator)
    log_density = torch.stack([one.log_prob(trial) for one in families])
    log_ratio = log_prior(trial) + torch.add(*target(trial)) - log_density.logsumexp(0)
    shares = best_shares(log_density, flatten(log_ratio).softmax(0))
    shares = shares.sqrt() * (shares > 1 / tuning.PLANES)
    return Proposal.blend(*zip(shares.tolist(), families, strict=True))
