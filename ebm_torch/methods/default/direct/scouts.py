"""Draws that look for what the climb does not lead to."""

import math
from dataclasses import replace

import torch

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.direct.search import Search
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.proposals.tables import Tables, stepped_inputs
from ebm_torch.sampling.moves import standard_normal

_STALL_REACH = 1.5  # in s, added to the scouts' reach for each round on a plateau
_RARE_STATES = 2  # discrete inputs of one scout that take any state alike; more blur the weights
_EXTREME_CHANCE = 0.3  # for each input; more would drown a switch in the other extreme values
_OUTLIER_SPREADS = (0.3, 0.1)  # of the draws around an outlier, whose mode has unknown width


def scouts(context: Context, search: Search) -> Proposal:
    """A widened prior, which finds other modes and ends plateaus.

    Its variance, 1 + reach² / (d + 2), is the best for a plane at that distance. With discrete
    inputs, half of the scouts try the rare states of a few of them instead.
    """
    reach = tuning.FIRST_REACH if search.bias is None else search.bias.level
    if not search.arrived:
        reach = max(reach + 1, tuning.FIRST_REACH) + _STALL_REACH * search.stalls
    spread = math.sqrt(1 + min(reach, tuning.FARTHEST_REACH) ** 2 / (search.dim + 2))
    wide = Proposal.of(Mixture.spherical(search.dim, spread, context.device))
    if search.edges is None or not (stepped := stepped_inputs(context.problem)):
        return wide
    states = Tables.scouts(search.edges, stepped, min(_RARE_STATES / len(stepped), 1.0))
    return Proposal.blend((1, wide), (1, Proposal.of(states)))


def surveyed(context: Context, search: Search, size: int) -> Search:
    """Calls the model far out on all sides, where it may show other ways of failing.

    Half of the points come from a normal so wide that one draw in 25 crosses any plane as far out
    as the event. In the others some inputs lie that far out, which finds switches. With many
    inputs their weights are of no use, but they give leads.
    """
    assert search.bias is not None
    level, frame, generator = search.bias.level, search.bulk.frame, context.generator
    z = standard_normal(generator, (size // 2, search.dim), context.device)
    is_extreme = torch.rand(z.shape, generator=generator, device=z.device) < _EXTREME_CHANCE
    z = torch.where(is_extreme, z.sign() * (level + tuning.SURVEY_BEYOND) + z / 2, z)
    spread = max(level / 2 + tuning.SURVEY_BEYOND, 1.0)
    wide = Proposal.of(Mixture.spherical(search.dim, spread, context.device, frame))
    search, _ = search.evaluated(context, wide.draw(size - len(z), generator)[0], wide)
    if len(z := z[: context.evaluator.remaining]):
        context.ledger(z if frame is None else frame.colour(z))
    return search


def around_outliers(search: Search) -> Proposal | None:
    """Draws around points that fit the data far better than the bulk's proposal expects.

    Such a point may lie on the flank of a narrow mode of the posterior, with no weight yet.
    """
    archive, bulk, log_weight = search.archive, search.bulk, search.log_weight()
    if bulk.frame is None:
        return None
    log_target = log_weight + archive.log_intensity - log_weight.logsumexp(0)
    gap = log_target - bulk.proposal.log_prob(archive.u)
    if not (outlying := gap > tuning.OUTLIER).any():
        return None
    best = torch.stack([gap.argmax(), log_target.masked_fill(~outlying, -math.inf).argmax()])
    around = Mixture.around(archive.u[best].repeat(len(_OUTLIER_SPREADS), 1), None)
    spreads = gap.new_tensor(_OUTLIER_SPREADS).repeat_interleave(len(best))
    return Proposal.of(replace(around, scale=around.scale * spreads[:, None]))
