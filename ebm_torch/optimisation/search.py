"""The search's rounds: call the model, refit the emulator, and move to its cheapest design."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.values import Calls
from ebm_torch.methods.default.span.moments import Moments, scaled
from ebm_torch.methods.default.span.subspace import MOST_AXES
from ebm_torch.optimisation.brief import HIGHEST_TARGET, Brief
from ebm_torch.optimisation.learner import DesignEmulators
from ebm_torch.optimisation.outcome import Optimum
from ebm_torch.optimisation.risk import RatedDesign, Risk
from ebm_torch.optimisation.space import Space
from ebm_torch.results import diagnostics
from ebm_torch.sampling.moves import standard_normal
from ebm_torch.sampling.stratified import stratified_uniforms
from ebm_torch.sampling.weights import resample

_FIRST_SHARE = (0.3, 0.5)  # of the calls; the second where a plane needs more than the first
_ROUNDS, _EXPLORING_ROUNDS = 10, 6  # the last ones only sharpen the design that has been chosen
_ELSEWHERE = 0.3  # of an exploring round, at other designs that may be cheaper
_SCOUTS = 0.15  # of a round: with data in the posterior, and else far out in all directions
_JITTERS = np.geomspace(0.15, 0.035, _ROUNDS + 1)  # of a range; they show the decisions' slopes
_REACH = 2.5  # jitters: how far a round moves, and how far the last ones look for calls
_HOPE = 2.0  # errors by which the emulator may be wrong at another design
_RESTARTS, _RESTART_THINNING = 3, 4  # searches from such designs, on one in so many draws
_APART = 0.15  # of a range; a design that differs by less from another leads to the same optimum
_SCREENED_STATES = 16  # for each target, at which the other designs are compared
# How far each step may go, as a share of the range. Draws hold only near where they were made.
_STEPS, _FINAL_STEPS, _CURVE_STEPS = (1.0, 0.1), (0.05, 0.01), (0.2, 0.1)
_FINAL_DRAWS = 2**15  # they measure the surrogate's risk to about 1 %
_MISSED = 0.02  # in the reliability index: a shortfall that is more than the optimiser's own
_FACTORS = ((10**0.5, 10.0), (0.1**0.5, 0.1))  # on the targets, each from the design before


@torch.no_grad()
def search(evaluator: Evaluator, brief: Brief, calls: int, generator: torch.Generator) -> Optimum:
    """Spends so many calls, counting those made already, on finding the cheapest design."""
    problem, index = evaluator.problem, -float(special.ndtri(brief.targets.min()))
    space, known = _first_calls(evaluator, brief, calls, index, generator)
    risk, shares, fresh = Risk(brief, space, generator), brief.start, len(known)
    learner = DesignEmulators(problem, space, index, generator)
    for done, jitter in enumerate(_JITTERS):
        is_exploring, reach = done <= _EXPLORING_ROUNDS, _REACH * jitter
        risk.space, risk.surrogate = learner.near(
            shares, 1.0 if is_exploring else reach, known, fresh, risk.unit if done else 1.0
        )
        best = risk.improved(shares, [reach])
        others: list[np.ndarray] = []
        if is_exploring:
            best, others = _with_restarts(risk, best)
        shares = best.shares
        if fresh := math.ceil(max(calls - evaluator.calls, 0) / max(_ROUNDS - done, 1)):
            others = others if done < _EXPLORING_ROUNDS else []
            points = _next_points(risk, shares, others, fresh, jitter)
            known = evaluator(space.to_call(*points, generator)).after(known)
    if problem.has_data and risk.surrogate.data is None:
        raise diagnostics.zero_likelihood(evaluator.calls)

    best = risk.improved(shares, _FINAL_STEPS, _FINAL_DRAWS)
    curve = {1.0: best}
    for factors in _FACTORS:
        trial = best
        for factor in (one for one in factors if one * brief.targets.max() < HIGHEST_TARGET):
            risk.targets = factor * brief.targets
            trial = curve[factor] = risk.improved(trial.shares, _CURVE_STEPS)
    costs = [(f, brief.cost(t.shares)) for f, t in sorted(curve.items()) if t.shortfall < _MISSED]
    values, cost = brief.values(best.shares), brief.cost(best.shares)
    spent = evaluator.spent_before + evaluator.calls
    return Optimum(values, cost, best.shortfall < _MISSED, costs, spent)


def _first_calls(
    evaluator: Evaluator, brief: Brief, calls: int, index: float, generator: torch.Generator
) -> tuple[Space, Calls]:
    """Designs all over the bounds, at inputs out to the target. Gradients may give a subspace."""
    problem, space = evaluator.problem, Space.of(evaluator.problem, brief.bend, generator.device)
    count = min(max(_FIRST_SHARE[0] * calls, 2 * problem.dim), _FIRST_SHARE[1] * calls)
    count = max(round(count) - len(evaluator.reused or ()), round(count / 4), 2)
    uniform = stratified_uniforms(count, problem.dim, 1, generator)[0]
    uniform = uniform[torch.randperm(count, generator=generator, device=uniform.device)]
    widest = math.sqrt(1 + index**2 / (len(space.free) + 2))
    spread = torch.linspace(1, widest, count, device=uniform.device).double()[:, None]
    z = torch.special.ndtri(uniform[:, space.free].clamp(1e-9, 1 - 1e-9)) * spread
    designs = uniform[:, space.decided].numpy(force=True)
    shares = z.new_tensor(np.array([_allowed(brief, one) for one in designs]))
    u = space.to_call(shares, space.free_states.shuffled(z, generator), generator)
    if problem.gradient and len(space.free) > MOST_AXES and not any(problem.prior.discrete):
        found, gradients = evaluator.with_gradients(u, outputs=True)
        for part in (part for part in gradients if part is not None):
            part[..., space.decided] = 0  # the decisions get axes of their own
        rows = scaled(found, gradients, found.log_likelihood.max())
        if (axes := Moments(u[:0], 0).added(rows).axes()[:, :MOST_AXES]).shape[1]:
            space = space.along(problem, axes)
    else:
        found = evaluator(u)
    margins = 0 if found.margins is None else found.margins.shape[1]
    if len(brief.targets) > 1 and margins != len(brief.targets):
        raise ValueError(f"target has {len(brief.targets)} values, and the model {margins} margins")
    return space, found.after(evaluator.reused)


def _allowed(brief: Brief, shares: np.ndarray) -> np.ndarray:
    """The model need not work where a constraint is broken."""
    nearest = brief.nearest_allowed(shares)
    return brief.start if nearest is None else nearest


def _with_restarts(risk: Risk, best: RatedDesign) -> tuple[RatedDesign, list[np.ndarray]]:
    """Looks for a better local optimum. Also gives other designs that may yet prove cheaper."""
    brief = risk.brief
    designs = np.array([*filter(risk.brief.allows, risk.brief.probes), best.shares])
    z = torch.cat([states[:: len(states) // _SCREENED_STATES] for states in risk.states])
    shares = z.new_tensor(designs).repeat_interleave(len(z), 0)
    margins, errors = risk.predict(shares, z.repeat(len(designs), 1))
    levels = (margins - _HOPE * errors).unflatten(0, (-1, len(z))).mean(1).numpy(force=True)
    levels += risk.levels - margins[-len(z) :].mean(0).numpy(force=True)
    lacking = (levels / risk.units).max(1).clip(min=0)
    hope = np.array([brief.cost(one) for one in designs]) / brief.cost_spread + lacking
    others: list[np.ndarray] = []
    for one in designs[hope.argsort()]:
        if len(others) < _RESTARTS and all(
            abs(one - x).max() > _APART for x in (best.shares, *others)
        ):
            others.append(one)
    optima = [risk.solved(one, every=_RESTART_THINNING) for one in others]
    optima = [one for one in optima if abs(one.shares - best.shares).max() > _APART]
    if (rival := min(optima, key=lambda one: one.merit, default=best)).merit < best.merit:
        # The draws may only have missed its way of failing, or the emulator be wrong there.
        rival = risk.improved(rival.shares, _STEPS, caution=_HOPE)
        if rival.merit < best.merit:
            return rival, [best.shares, *others]
        best = replace(best, shares=risk.improved(best.shares, _STEPS[1:]).shares)
    return best, [*(one.shares for one in optima), *others]


def _next_points(
    risk: Risk, best: np.ndarray, others: list[np.ndarray], count: int, jitter: float
) -> tuple[Tensor, Tensor]:
    """Designs near the best or elsewhere, each at a point on a target's quantile."""
    generator, states = risk.generator, torch.cat(risk.states)
    # A margin that has reliability to spare needs few calls.
    log_chance = states.new_tensor((risk.levels / risk.units).clip(-3, 0))
    rows = resample(log_chance.repeat_interleave(len(risk.posterior)), count, generator)
    z = states[rows[torch.randperm(count, generator=generator, device=rows.device)]]
    if scouts := round(_SCOUTS * count):
        z[:scouts] = risk.posterior[rows[:scouts] % len(risk.posterior)]
        if risk.surrogate.data is None:
            far = standard_normal(generator, z[:scouts].shape, z.device)
            far = far * max(1.0, -special.ndtri(risk.targets.min()) / 2)
            z[:scouts] = risk.space.free_states.shuffled(far, generator)

    centres = np.tile(best, (count, 1))
    for row in range(round(_ELSEWHERE * count) if others else 0):
        centres[-1 - row] = others[row % len(others)]
    noise = standard_normal(generator, centres.shape, z.device).numpy(force=True)
    designs = 1 - abs(1 - abs(centres + jitter * noise))  # reflected at the bounds
    return z.new_tensor(np.array([_allowed(risk.brief, one) for one in designs])), z
