"""Sets up the screening of candidates, and decides whether it pays."""

import math

import torch
from torch import Tensor

from ebm_torch.emulators.forecast import Forecast
from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.direct.proposals.screen import Screen, Selection, select
from ebm_torch.methods.default.direct.search import Search
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.sampling.sums import running_sum
from ebm_torch.sampling.weights import flatten, thin

_SURPLUS = (5, 24)  # candidates for each call: fewer gain little, and more cost time
_CANDIDATES = 40_000  # in a whole run, where those limits allow: about a tenth of a second
_SURPLUS_PER_MOMENT = 2.5  # times the weights' second moment, so that few are kept for certain
_MOST_VALUES = 2**24  # in one batch of candidates: 130 MB
_LEAST_SCREENED = 32  # two for each replicate
_FORECAST_POINTS, _FORECAST_PER_INPUT = 2000, 10  # three or more for each term of the regression
_WIDEST_MARGIN = 3.0  # in s; a polynomial need not follow the model farther from the threshold
_HEAVIEST, _HEADROOM = 0.95, 1.0  # a nat above this quantile, a weight is taken for a safe point's


def screened_draws(
    context: Context,
    search: Search,
    event: Proposal,
    event_weight: Tensor,
    size: int,
    replicates: int,
) -> tuple[Tensor, Tensor, Selection] | None:
    """`size` screened draws from `event`, or None if plain ones promise a smaller error."""
    archive, generator = search.archive, context.generator
    if size < _LEAST_SCREENED:
        return None
    rows, weight = thin(flatten(event_weight), _FORECAST_POINTS // 2, generator)
    points, log_target = archive.u[rows], (event_weight + archive.log_intensity)[rows]
    log_target = log_target - event_weight.logsumexp(0)

    def second_moment(log_density: Tensor) -> float:
        return float(weight @ flatten(log_target - log_density).exp())

    plain = event.log_prob(points)
    surplus = max(
        _CANDIDATES / context.evaluator.stage_budget,
        _SURPLUS_PER_MOMENT * second_moment(plain),
    )
    surplus = min(max(surplus, _SURPLUS[0]), _SURPLUS[1])
    candidates = min(round(surplus * size), _MOST_VALUES // archive.u.shape[1])
    candidates -= candidates % replicates
    if candidates < 2 * size:  # too few to choose from
        return None

    ratio, order = (log_target - plain).sort()
    typical = ratio[int((running_sum(weight[order]) < _HEAVIEST).sum())]
    heaviest = float(typical + event_weight.logsumexp(0))
    screen = Screen(event, _forecast(context, search, event), heaviest + _HEADROOM)
    u, replicate, selection = select(screen, candidates, size, replicates, generator)
    share = tuning.SCREENED_SHARE
    mixed = (selection.log_prob(points) + math.log(share)).logaddexp(plain + math.log1p(-share))
    return (u, replicate, selection) if second_moment(mixed) < second_moment(plain) else None


def _forecast(context: Context, search: Search, event: Proposal) -> Forecast:
    """A fit to the archived points that lie where candidates will."""
    archive, bias = search.archive, search.bias
    assert bias is not None
    dim = archive.u.shape[1]
    log_weight = event.log_prob(archive.u) - archive.log_intensity
    log_weight = log_weight.masked_fill(archive.log_likelihood == -math.inf, -math.inf)
    most = max(_FORECAST_POINTS, _FORECAST_PER_INPUT * dim)
    even = max(_FORECAST_PER_INPUT * dim, tuning.ELITE[1])
    log_weight = flatten(log_weight, min(even, len(archive) // 4))
    rows, weight = thin(log_weight, most, context.generator)
    goal = int(bias.scale.step(bias.threshold))
    edge = bias.scale.middle[max(goal - 1, 0) : goal + 1].mean()
    margin = (bias.scale(archive.score[rows]) - edge).clamp(-_WIDEST_MARGIN, _WIDEST_MARGIN)
    log_posterior = search.log_target(u := archive.u[rows], archive.log_likelihood[rows])
    values = torch.stack([margin, log_posterior], dim=1)[:, : 1 + context.problem.has_data]
    forecast = Forecast(event.gaussians, has_margin=True)
    forecast.fit(u, values, weight, context.generator)
    return forecast
