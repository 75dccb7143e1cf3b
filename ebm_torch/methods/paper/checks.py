"""The warnings of the paper's method. It has no error bar, so every result carries one."""

from __future__ import annotations

from collections.abc import Iterator

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.paper.learner import Learner
from ebm_torch.methods.paper.options import PaperOptions
from ebm_torch.methods.paper.tail import tail_probability
from ebm_torch.results import diagnostics
from ebm_torch.results.trace import Trace

_CAVEAT = (
    "On the paper's own examples single runs are often off by a factor of two, and with other "
    "settings by orders of magnitude. Repeat it with several seeds, or use the default method."
)
_UNREACHED = "The probability says nothing about the model. A higher learning rate may help too."
_REJECTED = 0.01  # for a run with no level of its own
_REFERENCE_NODES = 1000
_MOST_OUTSIDE = 0.05
_LEAST_BESIDE_MEDIAN = 0.01  # far below a half, since one round places the median only roughly
_MOST_EXTRAPOLATED = 1.5  # the factor by which unvisited values may change the estimate


def training_warnings(
    options: PaperOptions,
    evaluator: Evaluator,
    learner: Learner,
    trace: Trace,
    seen: tuple[float, float],
    median: float,
) -> Iterator[str]:
    """The general warning, then one for each known cause of error that this run shows.

    `seen` is the range of all kept scores, and `median` is from the first, unbiased round.
    """
    yield diagnostics.with_advice(diagnostics.no_error_bar("paper"), _CAVEAT)
    sign, level, table = evaluator.problem.sign, evaluator.problem.level, learner.tabulate()

    whole = trace.history["estimate"][-1]
    visited = tail_probability(*learner.log_density_within(table, seen), level)
    if seen[1] < level:
        unreached = diagnostics.never_reached(sign * seen[1], sign * level, evaluator.calls)
        yield diagnostics.with_advice(unreached, _UNREACHED)
    elif not max(whole, visited) <= _MOST_EXTRAPOLATED * min(whole, visited):
        yield diagnostics.tail_extrapolated(visited)

    p_values = trace.history["p_value"]
    passed = len(p_values) > 1 and p_values[-1] >= (options.ksd_level or _REJECTED)
    if trace.stopped_by != "ksd" and not passed:
        yield diagnostics.not_converged(len(p_values))

    # A spike in V can hold nearly all of the integral, and yet let the Stein test pass.
    above = tail_probability(*learner.log_density(table, seen), median)
    if learner.reference.nodes(_REFERENCE_NODES)[0] > median:
        yield diagnostics.reference_misses_bulk(sign * median)
    elif not min(above, 1 - above) >= _LEAST_BESIDE_MEDIAN:
        yield diagnostics.potential_overshot(above, sign * median)

    scores = sign * trace.states
    outside = ((scores < learner.placement.low) | (scores > learner.placement.high)).mean()
    if outside > _MOST_OUTSIDE:
        yield diagnostics.outside_support(outside)

    if evaluator.failed_calls:
        yield diagnostics.failed_calls_ignored(evaluator.failed_calls, evaluator.on_failure)
