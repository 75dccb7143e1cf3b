"""A blurred likelihood, on which chains can take long steps where data are precise and nonlinear.

Such data confine u to a thin, curved sheet, and any straight step of useful length leaves it. So
the chains move under the likelihood of a nearby point,

    u′ = √(1 − ε²) · u + ε · ξ,   with ξ standard normal,

averaged over ξ with the forward model taken as linear. That thickens the sheet to ε. Since u′
follows the prior if u does, a weighted draw of u′ turns a state back into an exact sample of the
posterior. The gradients shape that draw and the blur, and the weight corrects any fault in them.
The chains' score is the one to be expected at u′, so that V does not push them off the sheet.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import log_ndtr

from ebm_torch.methods.default.route import Context
from ebm_torch.model.data.likelihood import GaussianLikelihood
from ebm_torch.sampling.ladder.populations import WeightedRows
from ebm_torch.sampling.ladder.tilts import Ramp
from ebm_torch.sampling.langevin import Sloped
from ebm_torch.sampling.moves import standard_normal

_CALLS_PER_DRAW = 2  # one to find the sheet, and one at the draw
_WIDTH = 0.15  # ε; more makes the exact draws' weights uneven, and less the chains' steps short
# Over the root of the number of readings: the sheet's bends add this share to its thickness.
_BENDS = 0.5  # without it, a few exact draws from far off the sheet are far heavier than the rest
_LARGEST_SHARE = 0.4  # of the score's posterior spread may be ξ's; no chain can climb in that
_LONGEST_PUSH = 1.0  # in ξ, toward the threshold; the quantity's gradient is not trusted farther
# The chance that a state gets an exact draw: in the posterior, on the way up, and at the threshold.
# The estimate rests on the two ends, and only the exceedance curve on the way between.
_CHANCES = (0.25, 0.03, 1.0)


class Blur(NamedTuple):
    """ε, and whether the chains have reached the threshold, so that exact draws aim at it.

    If the score is known to `jump` there from so far below, they aim at the foot of the jump.
    """

    width: float
    toward_event: bool
    jump: float = 0.0


def calls_per_move(blurring: Blur | None) -> int:
    """The most that one chain's move can take."""
    return 1 + (_CALLS_PER_DRAW if blurring else 0)


def width_for(context: Context, u: Tensor, is_wanted: bool) -> float:
    """ε if a step of that length bends the predictions by more than their noise, or else 0.

    A blur that `is_wanted` anyway is also given, unless the data leave the score little else.
    """
    calls, residuals, jacobian = _linearised(context, u)
    moved = _nearby(context, u, _WIDTH, standard_normal(context.generator, u.shape, u.device))
    there = context.ledger(moved).residuals
    assert there is not None
    bend = (there - residuals - _times(jacobian, moved - u)).norm(dim=1)
    within, whole = (_spread(calls.by_score, jacobian, width) for width in (_WIDTH, 1.0))
    is_harmless = (within / whole).median() < _LARGEST_SHARE
    return _WIDTH if bend.median() > 1 or (is_wanted and is_harmless) else 0.0


def thickness(context: Context, blur: float) -> float:
    """Of the blurred sheet, in u."""
    return blur * (1 + _BENDS / math.sqrt(context.problem.residual_size or 1))


def blurred(context: Context, blur: float, u: Tensor) -> Sloped:
    """Calls the model. Gives the blurred likelihood, and the score that is expected at u′."""
    (calls, residuals, jacobian), data = _linearised(context, u), context.problem.log_likelihood
    assert isinstance(data, GaussianLikelihood)
    residuals = residuals + _times(jacobian, _nearby(context, u, blur, 0 * u) - u)
    width = thickness(context, blur)
    whitener, log_scale = _inverse_root(width * jacobian.mT)
    residuals, rows = _times(whitener, residuals), whitener @ jacobian
    log_likelihood = data.log_density(residuals) + log_scale
    possible = calls.log_likelihood.isfinite() & log_likelihood.isfinite()
    log_likelihood, pull = log_likelihood.where(possible, -math.inf), -_times(rows.mT, residuals)
    shift = _nearby(context, u, blur, width**2 / blur * pull) - u
    score = calls.score + (calls.by_score * shift).sum(1).nan_to_num(0.0, 0.0, 0.0)
    by_score = calls.by_score - width**2 * _times(rows.mT, _times(rows, calls.by_score))
    slopes, spread = (by_score, pull, rows.flatten(1)), _spread(calls.by_score, jacobian, blur)
    return Sloped(calls.u, score, log_likelihood, *slopes, residuals, spread)


def some_exact(
    context: Context, blur: Blur, ramp: Ramp, states: Sloped, rows: Tensor, credit: Tensor
) -> WeightedRows:
    """Adds each state's chance to its chain's `credit`, and draws wherever that passes 1.

    A state without a draw keeps its own row, and has no weight.
    """
    chance = torch.full_like(credit, _CHANCES[ramp.knots is not None] * (ramp.power == 1))
    if blur.toward_event:  # in proportion to what a state may add to the estimate
        fall = ramp.of_score(torch.full_like(credit, context.problem.level - blur.jump))
        fall -= ramp.of_score(states.score)
        states = replace(states, score=states.score + blur.jump)
        reach = log_ndtr(-_distance_to_event(context, states))
        chance = (chance + _CHANCES[2] * (fall + reach).exp()).clamp(max=1)
    due = (credit.add_(chance) >= 1).nonzero()[:, 0]
    credit.frac_()
    none = torch.full_like(chance, -math.inf)
    if not len(due):
        return WeightedRows(rows, none)
    found = sharpen(context, blur.width, states[due], blur.toward_event)
    log_weight = found.log_weight - chance[due].log()
    return WeightedRows(rows.index_copy(0, due, found.calls), none.index_copy(0, due, log_weight))


def _distance_to_event(context: Context, states: Sloped) -> Tensor:
    """How many standard deviations of ξ each state's mean u′ lies below the threshold."""
    assert states.spread is not None
    return ((context.problem.level - states.score) / states.spread).nan_to_num(0.0)


def sharpen(context: Context, blur: float, states: Sloped, toward_event: bool) -> WeightedRows:
    """Draws u′ for each state. Across the sheet, its mean is found by two Gauss-Newton steps."""
    ledger, dim = context.ledger, states.u.shape[1]
    assert states.by_residuals is not None and states.by_likelihood is not None
    assert states.spread is not None
    across = torch.linalg.qr(states.by_residuals.unflatten(1, (-1, dim)).mT.nan_to_num(0, 0, 0)).Q
    noise = standard_normal(context.generator, states.u.shape, states.u.device)
    push = torch.zeros_like(noise)
    if toward_event:
        length = _distance_to_event(context, states).clamp(0, _LONGEST_PUSH)
        push = (blur * length / states.spread)[:, None] * states.by_score
        push = push.nan_to_num(0.0, 0.0, 0.0)
    along = noise + push
    along = along - _times(across, _times(across.mT, along))

    mean = thickness(context, blur) ** 2 / blur * states.by_likelihood
    offset = _times(across.mT, mean).nan_to_num(0.0, 0.0, 0.0)
    guess = _nearby(context, states.u, blur, along + _times(across, offset))
    _, residuals, jacobian = _linearised(context, guess)
    stiffness = blur * jacobian @ across
    root, log_scale = _inverse_root(stiffness)
    force = _times(root, offset + _times(stiffness.mT, residuals))
    offset = offset + _times(root.mT, _times(across.mT, noise) - force).nan_to_num(0.0, 0.0, 0.0)

    drawn = along + _times(across, offset + _times(across.mT, push))
    found = ledger(_nearby(context, states.u, blur, drawn))
    log_ratio = (noise.square() - drawn.square()).sum(1) / 2 + log_scale
    log_weight = log_ratio + found.log_likelihood - states.log_likelihood
    rows = torch.arange(-len(found), 0, device=noise.device) + len(ledger)
    return WeightedRows(rows, log_weight.nan_to_num(-math.inf, -math.inf, -math.inf))


def _spread(by_score: Tensor, jacobian: Tensor, width: float) -> Tensor:
    """The score's standard deviation given the data, if u has that of `width` without them."""
    known = _times(_inverse_root(width * jacobian.mT)[0], width * _times(jacobian, by_score))
    return width * (by_score.square().sum(1) - known.square().sum(1)).clamp(min=0).sqrt()


def _linearised(context: Context, u: Tensor) -> tuple[Sloped, Tensor, Tensor]:
    """Calls the model. Also gives the whitened residuals (n, k) and their gradients (n, k, d)."""
    calls, slopes = context.ledger.with_gradients(u, outputs=True)
    assert calls.residuals is not None and slopes.outputs is not None
    found = Sloped(calls.u, calls.score, calls.log_likelihood, slopes.score)
    return found, calls.residuals, slopes.outputs


def _nearby(context: Context, u: Tensor, blur: float, noise: Tensor) -> Tensor:
    """u′. A discrete input has no gradient to show where its state changes, and stays as it is."""
    discrete = torch.tensor(context.problem.prior.discrete, device=u.device)
    return u.where(discrete, math.sqrt(1 - blur**2) * u + blur * noise)


def _inverse_root(rows: Tensor) -> tuple[Tensor, Tensor]:
    """(I + rowsᵀ rows)^−½ and its log determinant. Of all roots, this one is smooth in the rows."""
    values, axes = torch.linalg.eigh((rows.mT @ rows).nan_to_num(0.0, 0.0, 0.0))
    scale = (1 + values.clamp(min=0)).rsqrt()
    return (axes * scale[:, None]) @ axes.mT, scale.log().sum(1)


def _times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return (matrices @ vectors[:, :, None])[:, :, 0]
