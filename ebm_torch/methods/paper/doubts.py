"""The warnings of the paper's method. It has no error bar, so every result carries one."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ebm_torch.methods.paper.learner import Learner
from ebm_torch.results.tail import tail_probability
from ebm_torch.results.trace import Trace

if TYPE_CHECKING:
    from ebm_torch.methods.paper.run import PaperRun

NO_ERROR_BAR = (
    "method='paper' gives no error bar. On the paper's own examples single runs are often off by "
    "a factor of two, and with other settings by orders of magnitude. Repeat it with several "
    "seeds, or use the default method."
)
_REJECTED = 0.01  # for a run with no level of its own
_REFERENCE_NODES = 1000
_MOST_OUTSIDE = 0.05
_LEAST_BESIDE_MEDIAN = 0.01  # far below a half, since one round places the median only roughly
_MOST_EXTRAPOLATED = 1.5  # the factor by which unvisited values may change the estimate


def doubts(run: PaperRun, learner: Learner, trace: Trace) -> list[str]:
    """The general warning, then one for each known cause of error that this run shows."""
    found = (
        NO_ERROR_BAR,
        _event_missed(run) or _extrapolated(run, learner, trace),
        _not_converged(run, trace),
        _bulk_uncovered(run, learner) or _bulk_contradicted(run, learner),
        _outside_range(run, learner, trace),
        _failures_uncounted(run),
    )
    return [warning for warning in found if warning]


def _event_missed(run: PaperRun) -> str | None:
    if run.seen[1] >= run.problem.level:
        return None
    return (
        "The chains never reached the event: the nearest value was "
        f"{run.problem.sign * run.seen[1]:.6g}. The probability says nothing about the model. "
        "Raise the budget or the learning rate."
    )


def _extrapolated(run: PaperRun, learner: Learner, trace: Trace) -> str | None:
    whole = trace.history["estimate"][-1]
    density = learner.log_density_within(learner.tabulate(), run.seen)
    visited = tail_probability(*density, run.problem.level)
    if max(whole, visited) <= _MOST_EXTRAPOLATED * min(whole, visited):
        return None
    return (
        "The tail integral leans on values that the chains never visited, where V was not "
        f"learned: without them it gives {visited:.3g}. Train for longer, or widen p_ref."
    )


def _not_converged(run: PaperRun, trace: Trace) -> str | None:
    level = run.options.ksd_level or _REJECTED
    if trace.stopped_by == "ksd" or (run.rounds > 1 and trace.history["p_value"][-1] >= level):
        return None
    return (
        f"Training ended after {run.rounds} rounds without passing the Stein test, so the "
        "potential may not have converged. Train for longer, or choose a p_ref that covers only "
        "values the quantity can take."
    )


def _bulk_uncovered(run: PaperRun, learner: Learner) -> str | None:
    if learner.reference.nodes(_REFERENCE_NODES)[0] <= run.bulk:
        return None
    return (
        "p_ref has next to no mass on the quantity's usual values, around "
        f"{run.problem.sign * run.bulk:.3g}, so the tail is normalised by a part of V that was "
        "not learned. Choose a p_ref that covers them as well as the threshold."
    )


def _bulk_contradicted(run: PaperRun, learner: Learner) -> str | None:
    """A spike in V can hold nearly all of the integral, and yet let the Stein test pass."""
    share = tail_probability(*learner.log_density(learner.tabulate(), run.seen), run.bulk)
    if min(share, 1 - share) >= _LEAST_BESIDE_MEDIAN:
        return None
    return (
        f"The potential gives a probability of {share:.3g} to passing "
        f"{run.problem.sign * run.bulk:.3g}, which half of the first round's unbiased states "
        "passed. It has probably overshot: lower the learning rate or the momentum."
    )


def _outside_range(run: PaperRun, learner: Learner, trace: Trace) -> str | None:
    scores = run.problem.sign * trace.states
    share = ((scores < learner.placement.low) | (scores > learner.placement.high)).mean()
    if share <= _MOST_OUTSIDE:
        return None
    return (
        f"{share:.0%} of the last states lie outside the potential's range, which the tail "
        "integral does not see. Give the potential a wider support."
    )


def _failures_uncounted(run: PaperRun) -> str | None:
    if not run.evaluator.failed_calls:
        return None
    return (
        f"{run.evaluator.failed_calls:,} model calls failed. They have no value for the tail "
        f"integral to cover, so on_failure={run.evaluator.on_failure!r} is not reflected in the "
        "probability. The default method counts them."
    )
