"""Fits several emulators to the same calls, and keeps the one that predicts unseen calls best."""

from dataclasses import replace

import torch

from ebm_torch.emulators.base import Emulator
from ebm_torch.emulators.fit import LARGEST_FACTOR, PRECISE, Fit, FitTask, Tested, allowed, tested
from ebm_torch.emulators.gaussian_process import GPEmulator
from ebm_torch.emulators.kriging.fitting import ProcessFitter
from ebm_torch.emulators.network import MLPEmulator
from ebm_torch.emulators.scales import Scale

_SURPRISE = 0.03  # a precise fit that misses no new call by more is kept as it is
_ROUGH = 0.03  # a process's error above which a network may do better
_NETWORK_FROM = 450  # exact calls; with fewer, a network's thousands of weights are a guess
_LIKELIHOOD_STEPS = 750  # for a bare log-likelihood: it spans hundreds of nats, and one counts
_RIVAL_GROWTH = 2.0  # of the calls, after which a process may challenge the leading network
_FAR_BEHIND = 2.0  # times the process's error, at which the network is trained no further
_MOST_HANDICAP = 2.5  # by which a process that is full must beat the network
_BEYOND_TABLE = 3.0  # spreads that a new value may lie beyond an old scale, whose ends can be steep
_CHECKED_POINTS = 16  # at which an emulator's output is checked; a fault shows at any point


def best_fit(task: FitTask, old: Fit | None) -> Fit:
    """A Gaussian process always finds the scale, and stands in for the bounds, for any rival."""
    tests = {fit.role: tested(fit, task) for fit in (old, *old.rivals)} if old else {}
    if old:
        kept, error, worst = tests[old.role]
        knows_its_error = kept.error.max() < LARGEST_FACTOR
        if error < PRECISE and worst < _SURPRISE and knows_its_error:
            return replace(kept, rivals=old.rivals)
    template, count = task.template, len(task.weight)
    processes = [test.fit for role, test in tests.items() if role != "other"]
    other = tests["other"].fit if "other" in tests else None
    behind = _behind(task, old, tests) if old and other and template is None else 0.0
    if other and behind < 1 and count < _RIVAL_GROWTH * max(fit.seen for fit in processes):
        # It goes on from its last weights, which a change of scale would spoil.
        return replace(_trained(task, other.emulator, other, other), rivals=tuple(processes))

    proven = min((fit.role for fit in processes), key=lambda r: tests[r].error, default="process")
    fitter = ProcessFitter(task, processes, proven)
    fits, error = fitter.fits(for_scale_only=other is not None and behind == 0)
    if other:
        # It can learn from all the calls, and so may catch up with a process that is full.
        if behind < _FAR_BEHIND or (count > 2 * GPEmulator.capacity and error > PRECISE):
            other = _trained(task, other.emulator, other, fits[0])
        fits.insert(0 if behind < 1 else len(fits), other)
    elif template is not None and type(template) is not GPEmulator:
        fits.insert(0, _trained(task, template, None, fits[0]))
    elif template is None and error > _ROUGH and task.exact_calls >= _NETWORK_FROM:
        fits.append(_trained(task, MLPEmulator(), None, fits[0]))
    return replace(fits[0], rivals=tuple(fits[1:]))


def _behind(task: FitTask, old: Fit, tests: dict[str, Tested]) -> float:
    """The network's error over the better process's. It leads if that is below 1."""
    process = next(test for role, test in tests.items() if role != "other")
    if not task.fresh.any():
        return float(old.role != "other")
    # A process that is full has left calls out, and its rare large errors are the worse.
    handicap = min(max(task.exact_calls / GPEmulator.capacity / 2, 1), _MOST_HANDICAP)
    # New calls go where the leader is wrong, so a rough rival can win one round and ruin the next.
    if old.role == "other" and handicap > 1 and process.error > PRECISE:
        return 0.0
    return tests["other"].error / process.error / handicap


def built(template: Emulator, inputs: int, outputs: int, generator: torch.Generator) -> Emulator:
    """A copy of the emulator, with parameters that are drawn from the run's seed."""
    seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    return template.prepared(inputs, outputs, seed).to(generator.device, torch.float64)


def _trained(task: FitTask, kind: Emulator, old: Fit | None, guide: Fit) -> Fit:
    """Any emulator, trained on the guide's scale. A bound that the guide keeps takes its value."""
    points, (x, side, _), weight = task.points, task.readings, task.weight
    u, scale = points.seen_by(kind), guide.scale
    if task.unit is None and guide is not old:  # each x is in units of its noise, so one serves
        one = torch.ones_like(x[:1])
        slope = (scale(one) - scale(-one)).T
        scale = Scale(scale.x, scale.y / slope * slope.pow(-2).mean().rsqrt())
    y = scale(x).clamp(scale.y[:, 1] - _BEYOND_TABLE, scale.y[:, -2] + _BEYOND_TABLE)
    if (side != 0).any():
        y = allowed(scale(guide.values(points)), y, side)
    emulator = old.emulator if old else built(kind, u.shape[1], y.shape[1], task.generator)
    is_bare_likelihood = task.unit is None and task.may_kink
    if is_bare_likelihood and task.template is None and isinstance(emulator, MLPEmulator):
        emulator.steps = _LIKELIHOOD_STEPS
    centre = weight @ y / weight.sum()
    with torch.enable_grad():
        emulator.fit(u, y - centre, weight, task.generator)
    emulator.check(u[:_CHECKED_POINTS], y.shape[1])
    errors = old or guide
    fit = Fit(emulator, scale, centre, errors.error, errors.miss, seen=len(u), role="other")
    if old:
        return fit
    # Until new calls have tested it, it is taken to be no better than the guide.
    fit = tested(fit, task._replace(fresh=torch.ones_like(task.fresh))).fit
    if emulator.predict(u[:1])[1] is None:
        fit = replace(fit, error=fit.error.maximum(scale(guide.miss[None])[0].abs().clamp(max=1)))
    return replace(fit, miss=fit.miss.maximum(guide.miss))
