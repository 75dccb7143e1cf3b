"""Sets up the screening of candidates, and decides whether it pays."""

import math

from torch import Tensor

from ebm_torch.methods.default.direct.search import Search
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.forecast import Forecast
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.proposals.screen import Screen, Selection, select
from ebm_torch.sampling.weights import flatten, thin

_LEAST_SURPLUS, _MOST_SURPLUS = 5, 24  # candidates for each call
_CANDIDATES = 40_000  # in a whole run, where those limits allow
_MOST_VALUES = 2**24  # in one batch of candidates
_LEAST_SIZE = 32
_WIDEST_MARGIN = 3.0  # in s; a polynomial need not follow the model farther from the threshold
_HEADROOM = 1.0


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
    if size < _LEAST_SIZE:
        return None
    rows, weight = thin(flatten(event_weight, 3), 1000, generator)
    points, log_target = archive.u[rows], (event_weight + archive.log_intensity)[rows]
    log_target = log_target - event_weight.logsumexp(0)

    def second_moment(log_density: Tensor) -> float:
        return float(weight @ flatten(log_target - log_density, 3).exp())

    plain = event.log_prob(points)
    surplus = max(_CANDIDATES / context.evaluator.stage_budget, 2.5 * second_moment(plain))
    surplus = min(max(surplus, _LEAST_SURPLUS), _MOST_SURPLUS)
    candidates = min(round(surplus * size), _MOST_VALUES // archive.u.shape[1])
    candidates -= candidates % replicates
    if candidates < 1.5 * size:
        return None

    ratio, order = (log_target - plain).sort()
    heaviest = float(ratio[int((weight[order].cumsum(0) < 0.95).sum())] + event_weight.logsumexp(0))
    screen = Screen(event, *_forecasts(context, search, event), heaviest + _HEADROOM)
    u, replicate, selection = select(screen, candidates, size, replicates, generator)
    mixed = (selection.log_prob(points) + math.log(0.75)).logaddexp(plain + math.log(0.25))
    return (u, replicate, selection) if second_moment(mixed) < second_moment(plain) else None


def _forecasts(
    context: Context, search: Search, event: Proposal
) -> tuple[Forecast, Forecast | None]:
    """Fits to the archived points that lie where candidates will."""
    archive, bias = search.archive, search.bias
    assert bias is not None
    dim = archive.u.shape[1]
    log_weight = event.log_prob(archive.u) - archive.log_intensity
    log_weight = log_weight.masked_fill(archive.log_likelihood == -math.inf, -math.inf)
    log_weight = flatten(log_weight, min(max(8 * dim, 200), len(archive) // 4))
    rows, weight = thin(log_weight, max(2000, 10 * dim), context.generator)
    u, mixture = archive.u[rows], event.mixtures[0]
    goal = int(bias.warp.step(bias.threshold))
    edge = bias.warp.middle[max(goal - 1, 0) : goal + 1].mean()
    margin = (bias.warp(archive.score[rows]) - edge).clamp(-_WIDEST_MARGIN, _WIDEST_MARGIN)
    forecast = Forecast.fit(mixture, u, margin, weight, sign_only=True)
    if not context.evaluator.problem.has_data:
        return forecast, None
    log_posterior = archive.log_prior + search.bulk.power * archive.log_likelihood
    return forecast, Forecast.fit(mixture, u, log_posterior[rows], weight)
