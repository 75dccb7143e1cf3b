"""Looks for switches: inputs that bring the event about by one rare value of their own.

Nothing leads the chains to such a value, and a chain that has it loses it at the low levels. Its
probability is measured apart, by giving the value v to states of the chains:

    P(event and uᵢ ≥ v) ≈ Φ(−v) · P(event | uᵢ = v).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from ebm_torch.methods.default.route import Context
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.normal_scores import NormalScores, normal_score
from ebm_torch.sampling.weights import resample

_MISSED_SHARE = 0.2  # of the estimate earns a warning: about this route's standard error
_EXTREME_SHARE = 0.3  # of the estimate lies beyond an extreme value that is tried
_MOST_RARE_VALUES = 48  # rare values, at a call each; the early calls in the event seldom have more
_LEAST_PROMISE = 0.02  # of the estimate; a rare value's own call can understate it tenfold
_MOST_SWITCHES, _TEST_CALLS = 2, 24  # values measured, and calls for each: good to about 30 %


class Switch(NamedTuple):
    """A coordinate of u, a rare value of it, and about the least probability that lies there."""

    coordinate: int
    value: float
    probability: float


def find_switches(
    context: Context, states: Chains, log_weight: Tensor, probability: float, steered: bool = False
) -> list[Switch]:
    """Tries the rare values that calls in the event had, with as many calls as are left.

    Args:
        states: The chains' states, which follow the bulk under `log_weight`.
        probability: The chains' estimate.
        steered: Whether the chains had gradients. A value whose effect they foresee is no switch.
    """
    ledger, evaluator = context.ledger, context.evaluator
    centre, first_call = log_weight.softmax(0) @ states.u, len(ledger)
    if len(extremes := _extremes(centre, probability)) <= evaluator.remaining / 2:
        ledger(extremes)
    rows, inputs = _rare_values(context, first_call)
    count = min(len(rows), _MOST_RARE_VALUES, evaluator.remaining - _TEST_CALLS)
    if count <= 0:
        return []

    # The score's fall without the value shows how far the other inputs must bring it.
    calls, inputs = ledger.points[rows[:count]], inputs[:count, None]
    values, without = calls.u.gather(1, inputs)[:, 0], calls.u.scatter(1, inputs, centre[inputs])
    if steered:
        lower, slopes = ledger.with_gradients(without)
        foreseen = (slopes.score * (calls.u - without)).sum(1)
    else:
        lower, foreseen = ledger(without), torch.zeros_like(values)
    fall = (calls.score - lower.score).nan_to_num(nan=0.0)
    rest = context.problem.level - fall.masked_fill((fall - foreseen).abs() < foreseen.abs(), 0.0)
    scale = NormalScores.fit(states.score, log_weight)
    log_rest, log_tail = (log_ndtr(-scale(score)) for score in (rest, states.score))
    log_promise = log_ndtr(-values.abs()) + log_rest - math.log(probability)
    switches = []
    for k in log_promise.argsort(descending=True)[:_MOST_SWITCHES].tolist():
        if log_promise[k] < math.log(_LEAST_PROMISE) or evaluator.remaining < _TEST_CALLS:
            break
        # As many states for each nat, up to that score.
        log_chance = (log_weight - log_tail.maximum(log_rest[k])).log_softmax(0)
        chosen = resample(log_chance, _TEST_CALLS, context.generator)
        found = ledger(states.u[chosen].index_fill(1, inputs[k], values[k]))
        fit = (found.log_likelihood - states.log_likelihood[chosen]).clamp(max=0)
        weight = ((log_weight.log_softmax(0) - log_chance)[chosen] + fit).exp() / _TEST_CALLS
        hits = (weight * (found.score >= context.problem.level)).sort().values[:-1]  # one is luck
        mass = hits.sum() * log_ndtr(-values[k].abs()).exp()
        switches.append(Switch(int(inputs[k]), float(values[k]), float(mass)))
    return switches


def is_missed(switch: Switch, in_event: Tensor, probability: float) -> bool:
    """Whether the switch matters, and the last chains' states `in_event` mostly lack it."""
    along = in_event[:, switch.coordinate] * math.copysign(1, switch.value)
    held = probability * float((along > abs(switch.value) - 1).double().mean())
    return switch.probability - held > max(held, _MISSED_SHARE * probability)


def _extremes(centre: Tensor, probability: float) -> Tensor:
    """Copies of the centre that throw every input both ways, to where a switch would still matter.

    Each throws so few that it lies no farther out than a draw of the prior.
    """
    dim, log_tail = len(centre), centre.new_tensor(_EXTREME_SHARE * probability).log()
    far = normal_score(log_tail).clamp(min=1)
    group = torch.arange(dim, device=centre.device) % min(math.ceil(far**2), dim)
    thrown = torch.nn.functional.one_hot(group).T.bool()
    return torch.cat([torch.where(thrown, sign * far, centre) for sign in (1, -1)])


def _rare_values(context: Context, first_extreme: int) -> tuple[Tensor, Tensor]:
    """Pairs of a call in the event and an input of it that is farther out than one in d would be.

    Calls at extremes come first and then the earliest, as later ones repeat what the chains hold.
    """
    calls = context.ledger.points
    in_event = (calls.score >= context.problem.level) & calls.log_likelihood.isfinite()
    rows = in_event.nonzero()[:, 0]
    rows = rows.roll(int((rows >= first_extreme).sum()))[:_MOST_RARE_VALUES]
    rare = log_ndtr(-calls.u[rows].abs()) < -math.log(2 * context.problem.dim)
    which, inputs = rare.nonzero().T
    return rows[which], inputs
