"""Follows up calls in the event that the proposal cannot account for, as each may mark a mode."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ebm_torch.methods.default import tuning
from ebm_torch.methods.default.direct.probe import Mode, Probe, log_peak, most_calls
from ebm_torch.methods.default.direct.proposals.table_fit import for_modes
from ebm_torch.methods.default.direct.search import Search
from ebm_torch.methods.default.route import Context
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Law, Proposal
from ebm_torch.proposals.tables import Tables
from ebm_torch.sampling.chains import Chains

_NEGLECT = math.log(10)  # a mode with so many times fewer draws than its due is a new one
_PATIENCE = 5  # leads in a row that come to nothing; a curved boundary gives any number of them
_ENDLESS = 0.2  # of the probes; so few may meet a known mode merely because that one is large
_IDLE_SHARE = 0.08  # of the budget, for leads that come to nothing
_DIFFERENCE = 0.05  # in u, for a slope: wide enough for output that was rounded
_WIDEST_DIFFERENCE = 0.5  # in u; over more, curvature would turn the slope


class Leads:
    """The modes found by following leads. Any call of the run, or a reused one, can be a lead.

    Attributes:
        added: The mass of the new modes, over that which was known when each was found.
        open_share: A guess at the share of the probability behind the leads that were left.
    """

    def __init__(self, context: Context) -> None:
        self.context = context
        self.modes: list[Mode] = []
        self.added = self.open_share = 0.0
        self._done: list[int] = []  # calls that were followed, or made by a probe
        self._followed = self._fruitless = self._repeats = self._spent = self._wasted = 0
        self._seen_again = 0  # leads that needed no probe, as another had found their mode

    def cover(self, search: Search, event: Proposal) -> tuple[float, Proposal | None]:
        """The share of the event in modes that `event` still neglects, and a proposal for them."""
        log_total = float(search.event_weight().logsumexp(0))
        if not (modes := self._major(search)):
            return 0.0, None
        mixture = _around(search, modes)
        share = (mixture.share.new_tensor([m.log_mass for m in modes]) - log_total).clamp(max=0)
        served = event.log_prob(mixture.centres()) - log_peak(search) - share
        need = share.exp() * (1 - served.clamp(max=0).exp()) + tuning.NEGLIGIBLE
        return min(float(need.sum()), 1.0), Proposal.of(replace(mixture, share=need / need.sum()))

    def slopes(self, search: Search) -> Tensor:
        """The direction in which each mode that matters faces."""
        mean, frame = _around(search, self._major(search) or self.modes).mean, search.bulk.frame
        return mean if frame is None else mean @ frame.inverse_root

    def follow(self, search: Search, event: Proposal) -> float:
        """Probes leads while that pays. Returns the share of the probability that they add."""
        ledger, log_total = self.context.ledger, float(search.event_weight().logsumexp(0))
        rows, leads, log_target, gap = self._unexplained(search, event, log_total)
        added, followed_before = 0.0, self._followed
        while True:
            if self.modes:
                log_known = _around(search, self.modes).log_prob(leads.u) + math.log1p(added)
                gap = gap.minimum(log_target - log_known)
            left = int((gap > tuning.UNEXPLAINED).sum())
            if not left or self._fruitless >= _PATIENCE or not self._can_afford():
                break
            best, first_call = int(gap.argmax()), len(ledger)
            # Each input's share of a slope falls with their number, and rounding does not.
            step = _DIFFERENCE * (1 if self.context.problem.has_data else search.dim**0.5)
            probe = Probe(
                self.context, search, leads[best : best + 1], min(step, _WIDEST_DIFFERENCE)
            )
            modes, explained = probe.modes(log_total)
            share = sum(self._record(search, mode, event, log_total) for mode in modes)
            added, self.added = added + share, self.added + share
            if not explained:
                break
            gap[best] = -math.inf
            self._done += [int(rows[best]), *range(first_call, len(ledger))]
            cost, in_vain = len(ledger) - first_call, share < tuning.NEGLIGIBLE
            self._followed, self._spent = self._followed + 1, self._spent + cost
            self._wasted += cost * in_vain
            self._fruitless = (self._fruitless + 1) * in_vain
            self._repeats += not share and any(mode.log_mass > -math.inf for mode in modes)
        self._seen_again += len(rows) - left - (self._followed - followed_before)
        self.open_share = self._share_behind(left, len(rows))
        return added / (1 + added)

    def _major(self, search: Search) -> list[Mode]:
        least = float(search.event_weight().logsumexp(0)) + math.log(tuning.NEGLIGIBLE)
        return [mode for mode in self.modes if mode.log_mass > least]

    def _unexplained(
        self, search: Search, event: Proposal, log_total: float
    ) -> tuple[Tensor, Chains, Tensor, Tensor]:
        """The leads' rows and points, their log density in the event, and its excess."""
        ledger, reused = self.context.ledger, self.context.evaluator.reused
        level, calls = self.context.problem.level, ledger.points
        rows = ((calls.score >= level) & calls.log_likelihood.isfinite()).nonzero()[:, 0]
        leads = calls[rows]
        if reused is not None:  # they get negative rows
            old = ((reused.score >= level) & reused.has_likelihood).nonzero()[:, 0]
            rows, leads = torch.cat([rows, -1 - old]), Chains.concatenate([leads, reused[old]])
        log_target = search.log_target(leads.u, leads.log_likelihood) - log_total
        fitted = event.mixtures[::2]  # not their wider copies
        # Far from the origin a wide part seems to cover everything, so only the means count.
        centres = torch.cat([parts.centres() for parts in fitted if isinstance(parts, Mixture)])
        known: list[Law] = [Mixture.around(centres, search.bulk.frame)]
        known += [for_modes(tables) for tables in fitted if isinstance(tables, Tables)]
        gap = log_target - torch.stack([parts.log_prob(leads.u) for parts in known]).amax(0)
        kept = (gap > tuning.UNEXPLAINED) & ~torch.isin(rows, rows.new_tensor(self._done))
        return rows[kept], leads[kept], log_target[kept], gap[kept]

    def _can_afford(self) -> bool:
        """Two probes are allowed on any budget, and the estimate keeps a third of the calls."""
        evaluator = self.context.evaluator
        cost, budget = most_calls(evaluator.problem.dim), evaluator.stage_budget
        return (
            self._wasted + cost <= max(_IDLE_SHARE * budget, 2 * cost)
            and self._spent + cost <= max(tuning.PROBE_SHARE * budget, 2 * cost)
            and evaluator.remaining >= max(4 * cost, self._spent / 2)
        )

    def _share_behind(self, left: int, leads: int) -> float:
        """Takes each lead that is left to be worth as much as those that the probes explained.

        While probes seldom meet a known mode there may be no end to them, as in a vibration, and
        many that are negligible add up. Each lead then counts as a mode of its own, or more do by
        Chao's (1984) bound on unseen species, and no refit of the proposal clears that warning.
        """
        if not self._followed:
            return float(left > 0)
        found = self.added / (1 + self.added)
        if self._repeats <= _ENDLESS * self._followed:
            unseen = (self._followed - 1) / 2 * (left > 0 or self._seen_again < self._followed)
            behind = found * max(leads / self._followed * (left > 0), unseen)
            return max(behind / (1 + behind), self.open_share)
        behind = found * left / max(leads - left, self._followed)
        hope = 1 - self._fruitless / _PATIENCE  # the best leads went first
        return hope * max(behind / (1 + behind), found / self._followed) * (left > 0)

    def _record(self, search: Search, mode: Mode, event: Proposal, log_total: float) -> float:
        """Keeps the mode, and returns what it adds, over the known mass."""
        log_known = event.log_prob(mode.centre[None])
        if self.modes:
            log_known = log_known.logaddexp(_around(search, self.modes).log_prob(mode.centre[None]))
        self.modes.append(mode)
        log_share = mode.log_mass - log_total
        is_new = log_known - log_peak(search) < log_share - _NEGLECT
        return min(math.exp(min(log_share, 700)), tuning.LARGEST_CHANGE) if is_new else 0.0


def _around(search: Search, modes: list[Mode]) -> Mixture:
    return Mixture.around(torch.stack([mode.centre for mode in modes]), search.bulk.frame)
