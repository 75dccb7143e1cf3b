"""The warnings of the paper's method. It has no error bar, so every result carries one."""

from __future__ import annotations

from collections.abc import Iterator

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.paper.learner import Learner
from ebm_torch.methods.paper.options import Options
from ebm_torch.methods.paper.tail import tail_probability
from ebm_torch.results.trace import Trace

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


def doubts(
    options: Options,
    evaluator: Evaluator,
    learner: Learner,
    trace: Trace,
    seen: tuple[float, float],
    median: float,
) -> Iterator[str]:
    """The general warning, then one for each known cause of error that this run shows.

    `seen` is the range of all kept scores, and `median` is from the first, unbiased round.
    """
    yield NO_ERROR_BAR
    sign, level, table = evaluator.problem.sign, evaluator.problem.level, learner.tabulate()

    whole = trace.history["estimate"][-1]
    visited = tail_probability(*learner.log_density_within(table, seen), level)
    if seen[1] < level:
        yield (
            f"The chains never reached the event: the nearest value was {sign * seen[1]:.6g}. The "
            "probability says nothing about the model. Raise the budget or the learning rate."
        )
    elif not max(whole, visited) <= _MOST_EXTRAPOLATED * min(whole, visited):
        yield (
            "The tail integral leans on values that the chains never visited, where V was not "
            f"learned: without them it gives {visited:.3g}. Train for longer, or widen p_ref."
        )

    p_values = trace.history["p_value"]
    passed = len(p_values) > 1 and p_values[-1] >= (options.ksd_level or _REJECTED)
    if trace.stopped_by != "ksd" and not passed:
        yield (
            f"Training ended after {len(p_values)} rounds without passing the Stein test, so the "
            "potential may not have converged. Train for longer, or choose a p_ref that covers "
            "only values the quantity can take."
        )

    # A spike in V can hold nearly all of the integral, and yet let the Stein test pass.
    above = tail_probability(*learner.log_density(table, seen), median)
    if learner.reference.nodes(_REFERENCE_NODES)[0] > median:
        yield (
            "p_ref has next to no mass on the quantity's usual values, around "
            f"{sign * median:.3g}, so the tail is normalised by a part of V that was "
            "not learned. Choose a p_ref that covers them as well as the threshold."
        )
    elif not min(above, 1 - above) >= _LEAST_BESIDE_MEDIAN:
        yield (
            f"The potential gives a probability of {above:.3g} to passing "
            f"{sign * median:.3g}, which half of the first round's unbiased states "
            "passed. It has probably overshot: lower the learning rate or the momentum."
        )

    scores = sign * trace.states
    outside = ((scores < learner.placement.low) | (scores > learner.placement.high)).mean()
    if outside > _MOST_OUTSIDE:
        yield (
            f"{outside:.0%} of the last states lie outside the potential's range, which the tail "
            "integral does not see. Give the potential a wider support."
        )

    if evaluator.failed_calls:
        yield (
            f"{evaluator.failed_calls:,} model calls failed. They have no value for the tail "
            f"integral to cover, so on_failure={evaluator.on_failure!r} is not reflected in the "
            "probability. The default method counts them."
        )
