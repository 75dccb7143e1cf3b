"""Broad, smooth tilts, for chains that have the model's gradients.

With p_ref = N(level, 1) on the scale s, V is about −level · s. The way up is then as long as the
reliability index, where narrow levels make it as long as −ln P. Only gradient moves cross so broad
a tilt.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.choice import has_few_residuals
from ebm_torch.methods.default.local.blur import blurred
from ebm_torch.methods.default.route import Context
from ebm_torch.sampling.hamiltonian import gradient_moments, principal_axes
from ebm_torch.sampling.ladder.tilts import Ramp, Staircase
from ebm_torch.sampling.langevin import Sloped
from ebm_torch.sampling.moves import standard_normal
from ebm_torch.sampling.normal_scores import NormalScores

# In s, about the level. Closer or higher ones would follow the noise of the last chains' best few.
_ANCHORS = (-2.5, -1.0, 0.5)
_SPAN = _ANCHORS[2] - _ANCHORS[1]
USUAL_DISTANCE = 4.0  # in s, to the threshold; no more than twice this is planned for
_PIECES = 6  # straight lines in a span: enough for a lognormal quantity
_MOST_BEND = 10.0  # a span's width in the score over the last one's; more is a jump
_DIFFERENCE = 0.01  # in each of u: wide enough for rounded output, and narrow for a rough model
_LARGEST_MISS = 0.5  # of the change; with more, the gradient's pull does about as much harm as good
_POOLED = 128  # the most directions in a metric that all chains share, and gradients to update it
_REMEMBERED = 0.85  # of that metric, each level; a level's chains show only as many directions


def ramp_for(states: Sloped, last: Staircase | Ramp, power: float, bias: Bias | None) -> Ramp:
    """Reads V at three scores, between and beyond which the score is exponential in s.

    Args:
        states: The chains under the `last` tilt.
    """
    pooled = _shared_stiffness(states, last, power)
    if bias is None:
        return Ramp(power, pooled)
    scores = bias.scale.score
    anchors = bias.scale.score_at(bias.level + scores.new_tensor(_ANCHORS))
    low, high = -bias.energy(anchors).cummin(0).values.diff()
    falls = torch.stack([low, low, high, high.clamp(max=_SPAN * bias.level)])
    finite = scores[scores.isfinite()]
    anchors = anchors.clamp(finite[0], finite[-1]) if len(finite) else torch.zeros_like(anchors)
    low, high = anchors.diff()
    bend = (high / low).nan_to_num(1.0).clamp(1 / _MOST_BEND, _MOST_BEND)
    pieces = bend ** (torch.arange(_PIECES, device=bend.device).to(bend) / _PIECES)
    spans = torch.stack([low / bend, low, high, high * bend])
    widths = spans.outer(pieces / pieces.sum()).flatten()
    falls = falls.repeat_interleave(_PIECES) / _PIECES
    # V goes on rising below the first anchor, or the bulk would hold many of the chains.
    # Beyond the last anchor it levels off. Too steep a guess would put mass where no chain goes.
    falls[-_PIECES:] *= torch.linspace(1, 0, _PIECES, device=falls.device)
    fallen = pad(falls.cumsum(0), (1, 0))
    knots = anchors[0] - spans[0] + pad(widths.cumsum(0), (1, 0))
    return Ramp(power, pooled, knots, fallen[-1] - fallen)


def _shared_stiffness(states: Sloped, last: Staircase | Ramp, power: float) -> Tensor:
    """The mean square of a log density's gradient is its mean curvature, which grows with power."""
    if states.by_likelihood is None or states.by_residuals is not None:
        return states.u.new_zeros(1, 0, states.u.shape[1])
    gradients = states.by_likelihood[:: math.ceil(len(states) / _POOLED)]
    strength, axes = gradient_moments(power * gradients)
    if isinstance(last, Ramp):
        new = (axes * ((1 - _REMEMBERED) * strength.clamp(min=0)).sqrt()).T
        earlier = math.sqrt(_REMEMBERED * power / last.power) * last.pooled[0]
        strength, axes = principal_axes(torch.cat([earlier, new]))
    return (axes * strength.sqrt()).T[None, strength > 1 - _REMEMBERED][:, -_POOLED:]


def sloped(context: Context, u: Tensor, width: float = 0.0) -> Sloped:
    """Calls the model, and asks for its gradients. With a `width`, the likelihood is blurred."""
    if width:
        return blurred(context, width, u)
    calls, found = context.ledger.with_gradients(u, has_few_residuals(context.problem))
    by_residuals = None if found.outputs is None else found.outputs.flatten(1)
    values = calls.u, calls.score, calls.log_likelihood
    return Sloped(*values, found.score, found.log_likelihood, by_residuals)


def can_steer(context: Context, u: Tensor) -> bool:
    """Whether the gradients foresee the values a short step from most of these points.

    A ramp is of no use without them, and one that is wrong holds the chains back.
    """
    shift = _DIFFERENCE * standard_normal(context.generator, u.shape, u.device)
    here, there = sloped(context, u), context.ledger(u + shift)
    pairs = [(there.score - here.score, here.by_score)]
    if here.by_likelihood is not None:
        pairs.append((there.log_likelihood - here.log_likelihood, here.by_likelihood))
    return all(
        ((change - (slope * shift).sum(1)).abs() / change.abs()).nanmedian() < _LARGEST_MISS
        for change, slope in pairs
    )


def raised(
    context: Context, scale: NormalScores, last: Bias | None, rise: float
) -> tuple[Bias, float]:
    """V and p_ref a step above the last ones, and about how far in s the threshold lies beyond."""
    threshold, level = context.problem.level, last.level if last else 0.0
    goal = int(scale.step(threshold))
    if goal < len(scale.score) and scale.lower[goal] < level + 1.5 * rise:
        return context.bias(scale, max(float(scale.lower[goal]), level), True), 0.0
    level = min(level + rise, max(float(scale.middle[-1]), level))
    low, _, high = scale.score_at(level + scale.score.new_tensor(_ANCHORS))
    distance = _ANCHORS[2] + 2 * _SPAN * (threshold - high) / (high - low)
    distance = distance.nan_to_num(USUAL_DISTANCE).clamp(rise, 2 * USUAL_DISTANCE)
    return context.bias(scale, level, False), float(distance)
