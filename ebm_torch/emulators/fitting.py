"""Fits several emulators to the same calls, and keeps the one that predicts unseen calls best."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ebm_torch.emulators import kinks
from ebm_torch.emulators.base import Emulator, effort
from ebm_torch.emulators.bounds import Readings
from ebm_torch.emulators.gaussian_process import EVALUATIONS, GPEmulator
from ebm_torch.emulators.kernel import Shape
from ebm_torch.emulators.network import MLPEmulator
from ebm_torch.emulators.process import Process
from ebm_torch.emulators.scales import Basis, Scale

LEAST_ERROR = 1e-6  # of values of order one; below that lies rounding
_ERROR_QUANTILE, _ERROR_SCORE = 0.85, 1.44  # of absolute errors, and its value for a normal one
_ABSURD = 1e12  # a miss that stands for infinity
_LARGEST_FACTOR = 4.0  # on a process's own error; a refit has learned from any worse surprise
_CHECKED_POINTS = 16  # at which an emulator's output is checked; a fault shows at any point
_TUNED_ROWS = 160  # at least, or four for each input, choose the kernel; more take far longer
_TUNED_COLUMNS, _CHUNK = 8, 64  # columns that choose the kernel, and that are fitted at once
_PRECISE = 0.005  # of the values' spread: an error that no rival could usefully beat
_ROUGH = 0.03  # above this a network may do better
_NATS = 20.0  # of error in the log-likelihood weigh as much as one spread in the quantity
_MOST_TAUGHT = 30.0  # times as likely to be kept as a call that was predicted well
_BEYOND_TABLE = 3.0  # spreads; an old scale may be very steep at its ends
_MOST_HANDICAP = 2.5  # by which a full process must beat the network
_SURPRISE = 0.03  # a precise fit that misses no new call by more is kept as it is
_GROWTH = 1.4  # of the calls, after which smooth and kinked fits compete again
_FRESH_WEIGHT = 4.0  # of a new call in that contest, since the others have shaped the kernels
_CHEAP = 80  # calls; with fewer they compete every time
_NETWORK_FROM = 450  # calls; with fewer, a network's thousands of weights are a guess
_FAR_BEHIND = 2.0  # times the best error, at which a rival rests


@dataclass(frozen=True)
class Fit:
    """An emulator of y − centre, where y = scale(x) for k outputs x of the model.

    Attributes:
        error: (k,) in y, or a factor on the emulator's own standard deviation; `miss` is in x.
            Both are measured at calls that the emulator had not seen.
        sign: 1 or −1 if y is the largest or least of the emulator's outputs, and else 0.
        seen: The number of calls that it has learned from.
        rivals: The other fits that are kept in the running, of which the first is a smooth process.
    """

    emulator: Emulator
    scale: Scale
    centre: Tensor
    error: Tensor
    miss: Tensor
    sign: int = 0
    seen: int = 0
    role: str = "process"
    rivals: tuple["Fit", ...] = ()

    def pieces(self, points: "Points") -> tuple[Tensor, Tensor]:
        """The emulator's outputs, and their standard errors."""
        mean, spread = self.emulator.predict(points.seen_by(self.emulator))
        return mean + self.centre, self.error if spread is None else self.error * spread

    def joined(self, pieces: Tensor) -> Tensor:
        return self.sign * (self.sign * pieces).amax(1, keepdim=True) if self.sign else pieces

    def latent(self, points: "Points") -> Tensor:
        return self.joined(self.emulator(points.seen_by(self.emulator)) + self.centre)

    def values(self, points: "Points") -> Tensor:
        return self.scale.invert(self.latent(points))


class Points(NamedTuple):
    """Points u, and the same with each discrete input's state in place of its coordinate."""

    u: Tensor
    features: Tensor

    def seen_by(self, emulator: Emulator) -> Tensor:
        return self.features if emulator.sees_states else self.u

    def take(self, rows: Tensor | slice) -> "Points":
        return Points(self.u[rows], self.features[rows])


class Lesson(NamedTuple):
    """What a fit learns from.

    Attributes:
        weight: (n,) at most 1, and smaller where the fit need only be roughly right.
        fresh: (n,) the calls that no earlier fit has seen.
        template: The kind of emulator to use, or None for whichever errs least.
        may_kink: Whether the one output may be the largest or least of several.
        unit: The size of y beside which errors count. None if they count in x, as nats.
    """

    points: Points
    readings: Readings
    weight: Tensor
    fresh: Tensor
    template: Emulator | None
    generator: torch.Generator
    may_kink: bool = True
    unit: float | None = 1.0


def best_fit(lesson: Lesson, old: Fit | None) -> Fit:
    """A Gaussian process always finds the scale, and stands in for the bounds, for any rival."""
    tests = {fit.role: _tested(fit, lesson) for fit in (old, *old.rivals)} if old else {}
    earlier = {role: test.fit for role, test in tests.items()}
    if old and tests[old.role].error < _PRECISE and tests[old.role].worst < _SURPRISE:
        return replace(earlier[old.role], rivals=old.rivals)
    template, rival, count = lesson.template, earlier.get("other"), len(lesson.weight)
    processes = [fit for role, fit in earlier.items() if role != "other"]
    lead = processes[0] if processes else None
    behind = 0.0
    if rival and lead and template is None:
        behind = tests["other"].error / tests[lead.role].error
        # A process that is full has left calls out, and its rare large errors are the worse.
        behind /= min(max(count / GPEmulator.capacity / 2, 1), _MOST_HANDICAP)
    if rival and lead and behind < 1 and count < _GROWTH * max(fit.seen for fit in processes):
        # It goes on from its last weights, which a change of scale would spoil.
        return replace(_other(lesson, rival.emulator, rival, rival), rivals=tuple(processes))

    fits, error = _processes(lesson, earlier, lead)
    if rival:
        # It can learn from all the calls, and so may catch up with a process that is full.
        if behind < _FAR_BEHIND or (count > 2 * GPEmulator.capacity and error > _PRECISE):
            rival = _other(lesson, rival.emulator, rival, fits[0])
        fits.insert(0 if behind < 1 else len(fits), rival)
    elif template is not None and type(template) is not GPEmulator:
        fits.insert(0, _other(lesson, template, None, fits[0]))
    elif template is None and error > _ROUGH and count >= _NETWORK_FROM:
        fits.append(_other(lesson, MLPEmulator(), None, fits[0]))
    return replace(fits[0], rivals=tuple(fits[1:]))


def built(template: Emulator, inputs: int, outputs: int, generator: torch.Generator) -> Emulator:
    """A copy of the emulator, with parameters that are drawn from the run's seed."""
    seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
    return template.prepared(inputs, outputs, seed).to(generator.device, torch.float64)


def _processes(
    lesson: Lesson, earlier: dict[str, Fit], lead: Fit | None
) -> tuple[list[Fit], float]:
    """The smooth process and any in pieces, with the better first. Also gives that one's error."""
    points, readings, weight, fresh, _, generator, may_kink, _ = lesson
    u, count = points.features, len(weight)
    rows = torch.arange(count, device=u.device)
    if count > GPEmulator.capacity:
        told = (readings.side == 0).double().mean(1) + 0.1
        if lead:  # a call that was predicted badly has the most to teach
            guess = lead.latent(points)
            missed = (_kept(guess, lead.scale(readings.x), readings.side) - guess).norm(dim=1)
            told = told * (1 + missed / missed.median().clamp(min=LEAST_ERROR)).clamp(
                max=_MOST_TAUGHT
            )
        rows = torch.multinomial(weight.sqrt() * told, GPEmulator.capacity, generator=generator)

    def process(columns: Tensor | slice, shape: Shape, rows: Tensor = rows) -> Process:
        own = readings.take((slice(None), columns))
        return Process(u[rows], own.take(rows), weight[rows], shape, Basis(own, u.shape[1]))

    def chunk(columns: slice, shape: Shape) -> Process:
        """Learning hundreds of scales is slow, and needless if straight ones fit."""
        if width > _CHUNK:
            own = readings.take((rows, columns))
            straight = Process(u[rows], own, weight[rows], shape, Basis(own, None)).fit(0)
            missed = (straight.left_out()[0] - straight.latent) * (own.side == 0)
            if (missed.std(0) < _PRECISE * straight.latent.std(0)).all():
                return straight
        return process(columns, shape).fit(0)

    def start(role: str) -> tuple[Shape, int]:
        """What a fit starts from, and its evaluations."""
        if (fit := earlier.get(role)) and isinstance(fit.emulator, GPEmulator):
            return fit.emulator.shape, round(EVALUATIONS * effort(count, fit.seen))
        return Shape.first(u.shape[1], u.device), EVALUATIONS

    width = readings.x.shape[1]
    varied = (readings.x.amax(0) > readings.x.amin(0)).nonzero()[:, 0]
    tuned = varied[:: max(-(-len(varied) // _TUNED_COLUMNS), 1)]
    smooth, pieces = earlier.get("process"), earlier.get("pieces")
    surprised = lead is None or float(lead.error.max()) == _LARGEST_FACTOR
    contest = (
        surprised
        or count < _CHEAP
        or count > _GROWTH * min(fit.seen for fit in (smooth, pieces) if fit)
        or pieces is None
    )
    emphasis = 1 + (_FRESH_WEIGHT - 1) * fresh[rows].double()
    tried: list[tuple[float, int, list[Process]]] = []
    if contest or lead is smooth:
        shape, evaluations = start("process")
        some = rows[:: max(len(rows) // max(_TUNED_ROWS, 4 * u.shape[1]), 1)]
        parts = [process(tuned, shape, some).fit(evaluations)] if len(tuned) else []
        if len(tuned) < width or len(some) < len(rows):
            shape = shape._replace(settings=parts[0].settings) if parts else shape
            parts = [chunk(slice(i, i + _CHUNK), shape) for i in range(0, width, _CHUNK)]
        smooth, error = _adopted(lesson, parts, 0, lead)
        if width > 1 or not may_kink or not len(varied) or error < _PRECISE or not contest:
            return [smooth, pieces] if pieces else [smooth], error
        tried.append((kinks.smooth_score(parts[0], emphasis), 0, parts))

    def attempt(sign: int, piece: Tensor, shape: Shape, evaluations: int) -> None:
        fitted, score = kinks.fit_pieces(process(tuned, shape), sign, piece, evaluations, emphasis)
        tried.append((score, sign, [fitted]))

    if pieces:
        latent, predicted = pieces.scale(readings.x[rows]), pieces.pieces(points.take(rows))
        piece = kinks.assigned(readings.side[rows, 0], pieces.sign, latent, *predicted)
        attempt(pieces.sign, piece, *start("pieces"))
    if contest:
        best = max(tried, key=lambda one: one[0])[2][0]
        shape, evaluations = start("pieces")
        for sign, piece in kinks.planes(best, generator)[: 1 + (count < _CHEAP)]:
            attempt(sign, piece, shape, min(evaluations, EVALUATIONS // 2))
    score, sign, parts = max((one for one in tried if one[1]), key=lambda one: one[0])
    pieces, pieces_error = _adopted(lesson, parts, sign, lead)
    assert smooth is not None
    if tried[0][1] or (score > tried[0][0] and parts[0].side.shape[1] > 1):
        return [pieces, smooth], pieces_error
    return [smooth, pieces], error


def _adopted(
    lesson: Lesson, parts: list[Process], sign: int, lead: Fit | None
) -> tuple[Fit, float]:
    """The processes as a fit whose values have unit spread, and its left-out error."""
    weight = parts[0].weight
    means = [part.left_out()[0] for part in parts]
    mean = torch.cat(means, 1)
    mean = sign * (sign * mean).amax(1, keepdim=True) if sign else mean
    latent, centre, side = (
        torch.cat(column, -1)
        for column in zip(*((p.latent, p.centre, p.readings.side) for p in parts), strict=True)
    )
    unit = spread_of(_kept(mean, latent, side), weight)
    x, y = map(torch.cat, zip(*(part.scale() for part in parts), strict=True))
    scale, emulator = Scale(x, y / unit[:, None]), GPEmulator()
    emulator.prepare(len(parts[0].directions), len(unit))
    emulator.adopt(parts, unit)
    mean, latent = (mean + centre) / unit, (latent + centre) / unit
    error = typical(_kept(mean, latent, side) - mean, weight, side)
    miss = typical(scale.invert(_kept(mean, latent, side)) - scale.invert(mean), weight, side)
    factor = lead.error if lead else torch.ones_like(unit)
    role = "pieces" if sign else "process"
    fit = Fit(
        emulator,
        scale,
        0 * unit,
        factor,
        lead.miss if lead else miss,
        sign,
        len(lesson.weight),
        role,
    )
    return fit, _size(lesson, error, miss)


def _other(lesson: Lesson, template: Emulator, old: Fit | None, guide: Fit) -> Fit:
    """Any emulator, trained on the guide's scale. A bound that the guide keeps takes its value."""
    points, readings, weight, _, _, generator, *_ = lesson
    u, scale = points.seen_by(template), guide.scale
    if (
        lesson.unit is None and guide is not old
    ):  # one unit for all, as each is in that of its noise
        size = (
            scale(torch.ones_like(guide.miss[None])) - scale(-torch.ones_like(guide.miss[None]))
        ).T
        scale = Scale(scale.x, scale.y / size * size.pow(-2).mean().rsqrt())
    y = scale(readings.x).clamp(scale.y[:, 1] - _BEYOND_TABLE, scale.y[:, -2] + _BEYOND_TABLE)
    if (readings.side != 0).any():
        y = _kept(scale(guide.values(points)), y, readings.side)
    emulator = old.emulator if old else built(template, u.shape[1], y.shape[1], generator)
    centre = weight @ y / weight.sum()
    with torch.enable_grad():
        emulator.fit(u, y - centre, weight, generator)
    emulator.check(u[:_CHECKED_POINTS], y.shape[1])
    fit = Fit(emulator, scale, centre, torch.ones_like(centre), guide.miss, 0, len(u), "other")
    if old:
        return replace(fit, error=old.error, miss=old.miss)
    # Until calls have tested it, it is taken to be no better than the guide.
    fit = _tested(fit, lesson._replace(fresh=torch.ones_like(lesson.fresh))).fit
    if emulator.predict(u[:1])[1] is None:
        doubt = (guide.scale(guide.miss[None])[0]).abs().clamp(max=1)
        fit = replace(fit, error=fit.error.maximum(doubt))
    return replace(fit, miss=fit.miss.maximum(guide.miss))


class _Test(NamedTuple):
    """A fit with its errors at the fresh calls, and their typical and worst size in y."""

    fit: Fit
    error: float
    worst: float


def _tested(fit: Fit, lesson: Lesson) -> _Test:
    if not (fresh := lesson.fresh).any():
        return _Test(fit, float(fit.error.max()) if fit.role == "other" else _PRECISE, math.inf)
    points, readings, weight = (
        lesson.points.take(fresh),
        lesson.readings.take(fresh),
        lesson.weight[fresh],
    )
    pieces, spread = fit.emulator.predict(points.seen_by(fit.emulator))
    mean = fit.joined(pieces + fit.centre)
    missed = _kept(mean, fit.scale(readings.x), readings.side) - mean
    error = size = typical(missed, weight, readings.side).clamp(min=LEAST_ERROR)
    if spread is not None:
        spread = (fit.joined(pieces + fit.centre + spread) - mean).clamp(min=LEAST_ERROR**2)
        error = typical(missed / spread, weight, readings.side).clamp(1, _LARGEST_FACTOR)
    values = fit.scale.invert(mean)
    miss = typical(_kept(values, readings.x, readings.side) - values, weight, readings.side)
    worst = float((missed.abs() * weight[:, None].sqrt()).max()) / (lesson.unit or 1)
    return _Test(replace(fit, error=error, miss=miss), _size(lesson, size, miss), worst)


def _size(lesson: Lesson, error: Tensor, miss: Tensor) -> float:
    """One figure for a fit's errors, in y and in x."""
    return float(
        miss.norm() / _NATS if lesson.unit is None else error.square().mean().sqrt() / lesson.unit
    )


def _kept(guess: Tensor, value: Tensor, side: Tensor) -> Tensor:
    """The value where it is exact, and else the nearest to the guess that is allowed."""
    return value.where((side == 0) | (side * (value - guess) > 0), guess)


def spread_of(x: Tensor, weight: Tensor) -> Tensor:
    """Each column's weighted standard deviation, or 1 if that is 0."""
    x = x - weight @ x / weight.sum()
    size = (weight @ x.square() / weight.sum()).sqrt()
    return torch.where(size > 1e-9, size, 1.0)


def typical(missed: Tensor, weight: Tensor, side: Tensor) -> Tensor:
    """Each column's standard error, from a weighted quantile that a wild point cannot move.

    A bound that is kept says nothing of the error's size.
    """
    weight = weight[:, None] * ((side == 0) | (missed != 0)) + 1e-300
    size, order = missed.abs().nan_to_num(_ABSURD).clamp(max=_ABSURD).sort(0)
    share = (weight.gather(0, order) / weight.sum(0)).log().logcumsumexp(0)
    row = (share < math.log(_ERROR_QUANTILE)).sum(0, keepdim=True)
    return size.gather(0, row)[0] / _ERROR_SCORE
