"""Finds the failure mode behind one event point, with a few model calls.

With many inputs one point says little: its weight is mostly noise, and so is its direction. The
model's slope there shows which way the mode faces, and a line of points in that direction shows
where it begins. A slope is blind to switches and steps. Those are found by resetting inputs to
their typical values for as long as the point stays in the event.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.direct.search import Search
from ebm_torch.methods.default.route import Context
from ebm_torch.sampling.chains import Chains
from ebm_torch.sampling.moves import standard_normal

_RETREAT = (0.95, 0.9, 0.84, 0.77, 0.69, 0.6, 0.5)  # of a lead's distance; scouts overshoot by less
_LINE = (-1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0)  # past the level; farther on is negligible
_MINOR = 0.03  # of the probability; the draws find the rest of a mode that seems larger
_TURNS, _ALIGNED = 3, 0.99  # slopes for one lead, and the cosine at which two of them agree
_FLAT = 0.1  # in u; a plane that foresees the line this well needs no second slope
_TRUST_RADIUS = 4.0  # how much farther than the frame's centre a Newton step may lead
_RESETS = 3  # passes over the inputs; the second removes those that stood in for one another
_JUMP = 2.0  # times what its slope predicts, an input's effect is taken for a step
_MOST_STEPS = 8  # with more stepped inputs the event is a count, which tables serve
_STEP_SEARCH = (0.3, 0.4, 0.5, 0.6, 0.68, 0.76, 0.84, 0.92)  # shares of a value: 0.4 apart at five
_MODE_DRAWS = 16  # half of them hit a real mode, and fewer than two do so one time in 4,000


@dataclass(frozen=True)
class Mode:
    """Where a mode's mass begins, and a rough guess at its probability times the evidence."""

    centre: Tensor
    log_mass: float


def most_calls(dim: int) -> int:
    """What a probe along the slope can cost."""
    return dim + len(_LINE)


def log_peak(search: Search) -> float:
    """The log density at the centre of a Gaussian with the covariance of the bulk's frame."""
    frame = search.bulk.frame
    return -0.5 * search.dim * math.log(2 * math.pi) - (float(frame.log_volume) if frame else 0.0)


class Probe:
    """The slope at one evaluated point, and the searches that start from it.

    Points z are in the bulk's frame, measured from the peak of the density near the lead.

    Attributes:
        slope: The score's change for a unit step along each axis.
        lead: The point itself, as z.
    """

    def __init__(self, context: Context, search: Search, lead: Chains, step: float) -> None:
        self.context, self.search, self.score = context, search, lead.score[0]
        u, frame = lead.u[0], search.bulk.frame
        self.axes = torch.ones_like(u).diag() if frame is None else frame.root
        if context.problem.has_data:
            change, self.lead = self._changes_with_data(lead, step)
        else:
            start = self._off_the_top(lead)
            nearby = context.ledger(start.u + step * self.axes)
            change, self.lead = self._change(nearby.score, start.score), u
        self.slope, self.step = change / step, step
        self.peak = u - self.lead @ self.axes

    def gradient(self) -> Tensor:
        """The slope in u."""
        frame = self.search.bulk.frame
        return self.slope if frame is None else self.slope @ frame.inverse_root

    def modes(self, log_total: float) -> tuple[list[Mode], bool]:
        """The modes behind the lead, and whether the calls sufficed to account for it.

        Args:
            log_total: The log of the event's mass, as far as it is known.
        """
        modes, begins = self._along_slope(log_total)
        if self.lead @ _unit(self.slope) >= begins:
            return modes, True
        # The lead is in the event though it lies short of the slope's plane.
        if self.context.evaluator.remaining < (_RESETS + 2) * most_calls(len(self.lead)):
            return modes, False
        z, stepped = self._stepped_inputs()
        return [*modes, self._across_steps(z, stepped)] if len(stepped) else modes, True

    def _along_slope(self, log_total: float) -> tuple[list[Mode], float]:
        """The modes that the slope points to, and the least distance at which the first may begin.

        A curved mode seems small from the side. So where it does, the slope is measured again on
        the line, as in the Hasofer-Lind iteration.
        """
        assert self.search.bias is not None
        direction, begins = _unit(self.slope), math.inf
        modes: list[Mode] = []
        distance = max(self.search.bias.level, -_LINE[0]) + direction.new_tensor(_LINE)
        while direction.any():
            scores, log_target = self._evaluate(line := distance[:, None] * direction)
            last = int(((scores >= self.context.problem.level).cumsum(0) == 0).sum()) - 1
            if not modes:
                begins = float(distance[last]) if last >= 0 else 0.0
            modes.append(self._on_line(line, scores, log_target, log_total))
            affordable = self.context.evaluator.remaining > 2 * most_calls(len(direction))
            is_minor = modes[-1].log_mass <= log_total + math.log(_MINOR)
            z, score = line[max(last, 0)], scores[max(last, 0)]
            miss = score - self.score - self.slope @ (z - self.lead)
            is_flat = miss.abs() < _FLAT * self.slope.norm()
            if is_flat or not (is_minor and affordable and len(modes) < _TURNS):
                break
            nearby = z + self.step * torch.ones_like(z).diag()
            turned = _unit(self._change(self._evaluate(nearby)[0], score))
            direction = turned * (turned @ direction <= _ALIGNED)
        return modes, begins

    def _on_line(self, line: Tensor, score: Tensor, log_target: Tensor, log_total: float) -> Mode:
        """The mode that an evaluated line of points runs into."""
        distance, direction = line.norm(dim=1), _unit(line[-1])
        if not (inside := score >= self.context.problem.level).any():
            # It begins farther out; noting it keeps other points from leading here.
            return Mode(self._to_u((self.lead @ direction) * direction), -math.inf)

        log_mass = log_target - log_peak(self.search) + _log_mills(distance)
        # A convex region begins at a tip that holds little of it. A plane there would hold more
        # than the whole event, so the mode is placed where it no longer does.
        plausible = inside & (log_mass <= log_total)
        first = int(plausible.nonzero()[0] if plausible.any() else inside.nonzero()[-1])
        before = max(first - 1, 0)
        if inside[before]:
            back = (log_total - log_mass[first]) / (log_mass[before] - log_mass[first])
        else:
            back = (score[first] - self.context.problem.level) / (score[first] - score[before])
        back = back.nan_to_num(nan=0.0).clamp(0, 1) * log_target[before].isfinite()
        centre, log_mass = (x[first].lerp(x[before].nan_to_num(), back) for x in (line, log_mass))
        return Mode(self._to_u(centre), float(log_mass))

    def _stepped_inputs(self) -> tuple[Tensor, Tensor]:
        """The lead without the inputs that it can spare, and those left that act by a jump."""
        z, score = self.lead, self.score
        for resets_left in reversed(range(_RESETS)):
            kept = z.nonzero()[:, 0]
            loss = self._change(self._evaluate(_scaled(z, kept, 0.0))[0], score).neg()
            if not (resets_left and (fewer := self._fewer_inputs(z, kept, loss))):
                break
            z, score = fewer
        return z, kept[loss > _JUMP * (self.slope * z)[kept].clamp(min=0)]

    def _across_steps(self, z: Tensor, stepped: Tensor) -> Mode:
        """The mode in which those inputs have just taken their steps."""
        level, shares = self.context.problem.level, z.new_tensor(_STEP_SEARCH)
        base, rest = torch.zeros_like(z), z.index_fill(0, stepped, 0.0)
        base[stepped] = z[stepped]
        if len(stepped) <= _MOST_STEPS:
            trials = torch.cat([_scaled(z, stepped, share) for share in _STEP_SEARCH])
            holds = self._evaluate(trials)[0].view(len(shares), -1) >= level
            base[stepped] *= torch.where(holds, shares[:, None], 1.0).amin(0)

        # The other inputs go along their slope as far as they must.
        direction = _unit(self.slope.index_fill(0, stepped, 0.0))
        count = len(_LINE) if direction.any() else 1
        distance = torch.linspace(0, float(rest.norm()) + 1, count, device=z.device).to(z)
        line = torch.cat([base + distance[:, None] * direction, z[None]])
        inside = self._evaluate(line)[0] >= level
        centre = line[inside.byte().argmax() if inside.any() else -1]

        # Their share of the mass is measured by a few draws. One lucky hit does not count.
        noise = standard_normal(self.context.generator, (_MODE_DRAWS, len(z)), z.device)
        noise = noise.index_fill(1, stepped, 0.0)
        score, log_target = self._evaluate(centre + noise)
        log_weight = (log_target + noise.square().sum(1) / 2).masked_fill(score < level, -math.inf)
        log_mass = log_weight.sort().values[:-1].logsumexp(0) - math.log(len(noise))
        log_mass = log_mass - log_peak(self.search) + _log_mills(centre[stepped].abs()).sum()
        return Mode(self._to_u(centre), float(log_mass))

    def _fewer_inputs(self, z: Tensor, kept: Tensor, loss: Tensor) -> tuple[Tensor, Tensor] | None:
        """The point with as many inputs reset as the event allows, and its score."""
        by_size = z[kept].abs().argsort()
        order = kept[by_size[(loss / z[kept].square())[by_size].argsort(stable=True)]]
        left = {round(1.5**power) for power in range(20)} | {len(kept) - 1, len(kept) - 2}
        if not (counts := sorted(count for count in left if 0 < count < len(kept))):
            return None
        trials = torch.stack([z.index_fill(0, order[:-count], 0.0) for count in counts])
        score, _ = self._evaluate(trials)
        rows = (score >= self.context.problem.level).nonzero()[:, 0]
        return (trials[rows[0]], score[rows[0]]) if len(rows) else None

    def _to_u(self, z: Tensor) -> Tensor:
        return self.peak + z @ self.axes

    def _evaluate(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's score, which is −inf where the data rule it out, and its log density."""
        u = self._to_u(z)
        score, log_target = (torch.full_like(u[:, 0], -math.inf) for _ in range(2))
        if count := min(len(u), self.context.evaluator.remaining):
            found = self.context.ledger(u[:count])
            score[:count] = found.score
            log_target[:count] = self.search.log_target(u[:count], found.log_likelihood)
        return score.masked_fill(log_target == -math.inf, -math.inf), log_target

    @staticmethod
    def _change(score: Tensor, start: Tensor) -> Tensor:
        huge = tuning.LARGEST_CHANGE
        return (score - start).nan_to_num(nan=0.0).clamp(-huge, huge)

    def _off_the_top(self, lead: Chains) -> Chains:
        """The lead or, if its value is a cap or a flag, a point on its ray just outside."""
        ledger, score = self.context.ledger, lead.score[0]
        scores = ledger.calls.score
        if score < scores.max() or (scores == score).sum() < 2:
            return lead
        ray = lead.u * lead.u.new_tensor(_RETREAT)[:, None]
        found = ledger(ray[: max(self.context.evaluator.remaining - most_calls(ray.shape[1]), 0)])
        below = found[found.score < self.context.problem.level]
        return below[:1] if len(below) else lead

    def _changes_with_data(self, lead: Chains, step: float) -> tuple[Tensor, Tensor]:
        """Also the point's offset from the density's peak, by one Newton step."""
        ledger, search, u = self.context.ledger, self.search, lead.u[0]
        here = search.log_target(lead.u, lead.log_likelihood)
        nearby = u + step * self.axes
        found = ledger(nearby)
        offset = (here - search.log_target(nearby, found.log_likelihood)) / step - step / 2
        # At a cliff in the likelihood, or where it is far from quadratic, that step would fly off.
        plain = u if search.bulk.frame is None else search.bulk.frame.whiten(u)
        trusted = offset.abs() <= plain.abs() + _TRUST_RADIUS
        return self._change(found.score, self.score), offset.where(trusted, plain)


def _scaled(z: Tensor, inputs: Tensor, factor: float) -> Tensor:
    """A copy of z for each of the inputs, in which that one is multiplied by `factor`."""
    chosen = inputs[:, None] == torch.arange(len(z), device=z.device)
    return torch.where(chosen, factor * z, z)


def _unit(slope: Tensor) -> Tensor:
    scaled = (slope / slope.abs().max()).nan_to_num(nan=0.0)
    return torch.nn.functional.normalize(scaled, dim=0)


def _log_mills(distance: Tensor) -> Tensor:
    """log of Φ(−d) · exp(d² / 2): the mass beyond a plane, over the density's fall up to it."""
    return (0.5 * torch.special.erfcx(distance / math.sqrt(2))).log()
