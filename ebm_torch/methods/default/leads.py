"""Follows up event points that the proposal cannot account for, in case they mark a new mode.

With many inputs one such point says little: its weight is mostly noise, and so is its direction.
The model's slope there, at one call an input, shows which way the mode faces, and a line of points
in that direction shows where it begins.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ebm_torch.methods.default.search import Search
from ebm_torch.sampling.mixture import Mixture, log_prior
from ebm_torch.sampling.proposal import Proposal

_PROBE_SHARE = 0.08  # of the budget, for all leads together
_UNEXPLAINED = math.log(50)  # how much denser than the proposal the target is at a lead
_NEGLECT = 10  # times fewer draws than its due make a mode a new one
_DIFFERENCE = 0.05
_LINE_POINTS = 12
_LINE_REACH = 1.5  # on either side of the reliability index
_NEGLIGIBLE = 1e-3  # of the probability
_PATIENCE = 3  # leads in a row that come to nothing


@dataclass(frozen=True)
class Mode:
    """Where a failure mode begins, and a rough guess at its probability times the evidence."""

    centre: Tensor
    log_mass: float


class Leads:
    """The modes found by following leads.

    Attributes:
        open_share: If the calls for leads ran out while there were still some, the share of the
            probability that the last one brought, or 1 if none could be followed.
    """

    def __init__(self, search: Search) -> None:
        self.search = search
        self.modes: list[Mode] = []
        self.open_share = 0.0
        self._followed: list[int] = []
        self._spent = 0
        self._fruitless = 0
        self._last_share = 1.0

    def cover(self, event: Proposal, log_total: float) -> tuple[float, Proposal | None]:
        """A proposal for the modes that `event` still neglects, and their share of the event.

        Args:
            log_total: The log of the sum of the archive's weights in the event.
        """
        modes = [mode for mode in self.modes if mode.log_mass > log_total + math.log(_NEGLIGIBLE)]
        if not modes:
            return 0.0, None
        mixture = self._mixture(modes)
        centres = torch.stack([mode.centre for mode in modes])
        share = (centres.new_tensor([mode.log_mass for mode in modes]) - log_total).clamp(max=0)
        served = event.log_prob(centres) - self._log_peak() - share
        need = share.exp() * (1 - served.clamp(max=0).exp()) + _NEGLIGIBLE
        return min(float(need.sum()), 1.0), Proposal.of(replace(mixture, share=need / need.sum()))

    def follow(self, event: Proposal, event_weight: Tensor) -> float:
        """Probes leads while that pays. Returns the share of the probability that they add."""
        archive, evaluator = self.search.archive, self.search.evaluator
        log_total = float(event_weight.logsumexp(0))
        rows = (event_weight > -math.inf).nonzero()[:, 0]
        log_target = (event_weight + archive.log_intensity)[rows] - log_total
        # Far from the origin a wide part seems to cover everything, so only the means count.
        known = Mixture.around(event.mixtures[0].centres(), self.search.bulk.frame)
        gap = log_target - known.log_prob(archive.u[rows])
        leads = (gap > _UNEXPLAINED) & ~torch.isin(rows, rows.new_tensor(self._followed))
        rows, log_target, gap = rows[leads], log_target[leads], gap[leads]

        cost = archive.u.shape[1] + _LINE_POINTS
        allowance = max(_PROBE_SHARE * evaluator.stage_budget, 2 * cost)
        added, self.open_share = 0.0, 0.0
        while len(rows) and self._fruitless < _PATIENCE:
            if self.modes:
                gap = gap.minimum(log_target - self._log_cover(archive.u[rows]))
            best = int(gap.argmax())
            if gap[best] <= _UNEXPLAINED:
                break
            if self._spent + cost > allowance or 4 * cost > evaluator.remaining:
                self.open_share = self._last_share
                break
            gap[best] = -math.inf
            self._spent += cost
            self._followed.append(int(rows[best]))
            share = self._probe(int(rows[best]), event, log_total)
            self._last_share = share / (1 + added + share)
            self._fruitless = self._fruitless + 1 if share < _NEGLIGIBLE else 0
            added += share
        return added / (1 + added)

    def _probe(self, row: int, event: Proposal, log_total: float) -> float:
        """Records the mode behind an archived point; returns what it adds, over the known mass."""
        search, frame = self.search, self.search.bulk.frame
        archive, evaluator, power = search.archive, search.evaluator, search.bulk.power
        assert search.bias is not None
        lead = archive.u[row]
        axes = torch.ones_like(lead).diag() if frame is None else frame.root
        nearby = lead + _DIFFERENCE * axes
        found = evaluator(nearby)
        slope = (found.score - archive.score[row]).nan_to_num(nan=0.0, posinf=0.0, neginf=0.0)
        if not slope.any():
            return 0.0
        direction = torch.nn.functional.normalize(slope / slope.abs().max(), dim=0)

        # One Newton step toward the peak of the posterior, whose covariance the frame knows.
        rise = log_prior(nearby) - archive.log_prior[row] + _DIFFERENCE**2 / 2
        rise = rise + power * (found.log_likelihood - archive.log_likelihood[row])
        to_peak = (rise / _DIFFERENCE).nan_to_num(nan=0.0, neginf=0.0)
        offsets = torch.linspace(
            -_LINE_REACH, _LINE_REACH, _LINE_POINTS, device=lead.device
        ).double()
        distance = max(search.bias.level, _LINE_REACH) + offsets
        line = lead + (to_peak + distance[:, None] * direction) @ axes
        found = evaluator(line)
        log_target = log_prior(line) + power * found.log_likelihood
        inside = (found.score >= evaluator.problem.level) & log_target.isfinite()
        if not inside.any():  # it begins farther out; noting it keeps others from leading here
            centre = lead + (to_peak - (to_peak @ direction) * direction) @ axes
            self.modes.append(Mode(centre, -math.inf))
            return 0.0

        first = int(inside.nonzero()[0])
        centre = line[first : first + 1]
        log_known = event.log_prob(centre)
        if self.modes:
            log_known = log_known.logaddexp(self._log_cover(centre))
        # The mass beyond a plane, from the density at its nearest point and Mills's ratio.
        log_flat = float(log_target[first]) - self._log_peak()
        log_mass = log_flat - math.log(1 + 2.5 * float(distance[first]))
        self.modes.append(Mode(centre[0], log_mass))
        is_new = log_known - self._log_peak() < log_mass - log_total - math.log(_NEGLECT)
        return math.exp(min(log_mass - log_total, 100.0)) if is_new else 0.0

    def _log_peak(self) -> float:
        """The log density at the centre of a Gaussian with the frame's covariance."""
        frame, dim = self.search.bulk.frame, self.search.evaluator.problem.dim
        return -0.5 * dim * math.log(2 * math.pi) - (float(frame.log_volume) if frame else 0.0)

    def _log_cover(self, u: Tensor) -> Tensor:
        return self._mixture(self.modes).log_prob(u)

    def _mixture(self, modes: list[Mode]) -> Mixture:
        return Mixture.around(torch.stack([mode.centre for mode in modes]), self.search.bulk.frame)
