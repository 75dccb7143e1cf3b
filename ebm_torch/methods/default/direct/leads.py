"""Follows up event points that the proposal cannot account for, in case they mark a new mode."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.methods.default.direct.probe import Mode, log_peak, most_calls, probe
from ebm_torch.methods.default.direct.search import Search
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal

# Shares of the budget: for leads that come to nothing, and for all of them together.
_IDLE_SHARE, _PROBE_SHARE = 0.08, 0.4
_UNEXPLAINED = math.log(50)  # how much denser than the proposal the target is at a lead
_NEGLECT = 10  # times fewer draws than its due make a mode a new one
_NEGLIGIBLE = 1e-3  # of the probability
_PATIENCE = 3  # leads in a row that come to nothing


class Leads:
    """The modes found by following leads.

    Attributes:
        open_share: If the calls for leads ran out while there were still some, a guess at the
            share of the probability that lies behind those.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self.modes: list[Mode] = []
        self.open_share = 0.0
        self._followed: list[int] = []
        self._spent = 0
        self._wasted = 0
        self._fruitless = 0
        self._added = 0.0

    def cover(
        self, search: Search, event: Proposal, log_total: float
    ) -> tuple[float, Proposal | None]:
        """A proposal for the modes that `event` still neglects, and their share of the event.

        Args:
            log_total: The log of the sum of the archive's weights in the event.
        """
        modes = [mode for mode in self.modes if mode.log_mass > log_total + math.log(_NEGLIGIBLE)]
        if not modes:
            return 0.0, None
        mixture = self._mixture(search, modes)
        centres = torch.stack([mode.centre for mode in modes])
        share = (centres.new_tensor([mode.log_mass for mode in modes]) - log_total).clamp(max=0)
        served = event.log_prob(centres) - log_peak(search) - share
        need = share.exp() * (1 - served.clamp(max=0).exp()) + _NEGLIGIBLE
        return min(float(need.sum()), 1.0), Proposal.of(replace(mixture, share=need / need.sum()))

    def follow(self, search: Search, event: Proposal) -> float:
        """Probes leads while that pays. Returns the share of the probability that they add."""
        archive, evaluator = search.archive, self.context.evaluator
        event_weight = search.event_weight()
        log_total = float(event_weight.logsumexp(0))
        rows = (event_weight > -math.inf).nonzero()[:, 0]
        log_target = (event_weight + archive.log_intensity)[rows] - log_total
        # Far from the origin a wide part seems to cover everything, so only the means count.
        known = Mixture.around(event.mixtures[0].centres(), search.bulk.frame)
        gap = log_target - known.log_prob(archive.u[rows])
        leads = (gap > _UNEXPLAINED) & ~torch.isin(rows, rows.new_tensor(self._followed))
        rows, log_target, gap = rows[leads], log_target[leads], gap[leads]

        added, self.open_share = 0.0, 0.0
        while len(rows) and self._fruitless < _PATIENCE:
            if self.modes:
                gap = gap.minimum(log_target - self._log_cover(search, archive.u[rows]))
            best = int(gap.argmax())
            if gap[best] <= _UNEXPLAINED:
                break
            if not self._can_afford():
                self.open_share = self._share_behind(int((gap > _UNEXPLAINED).sum()), len(rows))
                break
            gap[best] = -math.inf
            self._followed.append(int(rows[best]))
            before = evaluator.calls
            mode = probe(self.context, search, int(rows[best]), log_total)
            share = self._record(search, mode, event, log_total)
            self._spent += evaluator.calls - before
            self._wasted += (evaluator.calls - before) * (share < _NEGLIGIBLE)
            self._fruitless = self._fruitless + 1 if share < _NEGLIGIBLE else 0
            added += share
            self._added += share
        return added / (1 + added)

    def _can_afford(self) -> bool:
        evaluator = self.context.evaluator
        cost, budget = most_calls(evaluator.problem.dim), evaluator.stage_budget
        return (
            self._wasted + cost <= max(_IDLE_SHARE * budget, 2 * cost)
            and self._spent + cost <= max(_PROBE_SHARE * budget, 2 * cost)
            and evaluator.remaining >= max(4 * cost, self._spent / 2)
        )

    def _share_behind(self, unexplained: int, leads: int) -> float:
        """Takes each open lead to be worth as much as those that the probes have explained."""
        if not self._followed:
            return 1.0
        found = self._added / (1 + self._added)
        behind = found * unexplained / max(leads - unexplained, len(self._followed))
        return max(behind / (1 + behind), found / len(self._followed))

    def _record(
        self, search: Search, mode: Mode | None, event: Proposal, log_total: float
    ) -> float:
        """Keeps the mode, and returns what it adds, over the known mass."""
        if mode is None:
            return 0.0
        log_known = event.log_prob(mode.centre[None])
        if self.modes:
            log_known = log_known.logaddexp(self._log_cover(search, mode.centre[None]))
        self.modes.append(mode)
        log_share = mode.log_mass - log_total
        is_new = log_known - log_peak(search) < log_share - math.log(_NEGLECT)
        return math.exp(min(log_share, 100.0)) if is_new else 0.0

    def _log_cover(self, search: Search, u: Tensor) -> Tensor:
        return self._mixture(search, self.modes).log_prob(u)

    def _mixture(self, search: Search, modes: list[Mode]) -> Mixture:
        return Mixture.around(torch.stack([mode.centre for mode in modes]), search.bulk.frame)
