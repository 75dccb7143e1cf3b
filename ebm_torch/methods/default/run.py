"""The default method's loop: rounds on one route, perhaps a hand-over, then the estimate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch

from ebm_torch.errors import CodedWarning
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.base import AlternatingRun, Descent
from ebm_torch.methods.default import cache, tuning
from ebm_torch.methods.default.choice import first_route
from ebm_torch.methods.default.descent import restart, untrained
from ebm_torch.methods.default.direct import route as direct
from ebm_torch.methods.default.emulated import route as emulated
from ebm_torch.methods.default.ledger import Ledger, reach
from ebm_torch.methods.default.local import route as local
from ebm_torch.methods.default.options import Options
from ebm_torch.methods.default.route import Context, Finding, Handover, Route
from ebm_torch.methods.default.span import from_calls, from_gradients
from ebm_torch.methods.default.span.moments import Moments
from ebm_torch.methods.default.span.subspace import Subspace
from ebm_torch.potentials import BiasPotential
from ebm_torch.references import Reference
from ebm_torch.results import diagnostics
from ebm_torch.results.result import Result
from ebm_torch.results.summary import summarise

_S_RANGE = (-5.0, 15.0)  # of V's features; 15 is a probability of 1e-51, and a trend goes on
_ESCAPED_SHARE = 1e-3  # of the estimate beyond the farthest call earns a warning; less cannot show

ROUTES: dict[str, Route[Any]] = {
    "direct": direct,
    "emulated": emulated,
    "local": local,
}
# Of a potential that did not train. Their advice, a larger budget, would not help.
_SYMPTOMS = {
    "never_reached",
    "reached_too_late",
    "estimates_disagree",
    "degenerate_weights",
    "emulator_too_rough",
    "few_families",
    "large_cov",
}


@dataclass(frozen=True)
class Default(Options):
    __doc__ = Options.__doc__

    def start(
        self,
        evaluator: Evaluator,
        potential: BiasPotential,
        reference: Reference,
        seed: int,
        device: torch.device,
        target_cov: float | None,
    ) -> "DefaultRun":
        problem = evaluator.problem
        potential.prepare(*_S_RANGE)
        generator = torch.Generator(device).manual_seed(seed)
        ledger = Ledger(evaluator, generator)
        family = reference.on_score(problem.sign)
        context = Context(self, evaluator, ledger, potential, family, generator, target_cov)
        return DefaultRun(context, seed)


class DefaultRun(AlternatingRun):
    """The route that a run is on, and its state."""

    route: str
    state: Any

    def __init__(self, context: Context, seed: int) -> None:
        self.context, self.seed = context, seed
        self.has_searched = False
        self.moments: Moments | None = None  # of the model's gradients, if it has right ones
        self.gradient_warning: str | None = None  # the warning that they are wrong
        self._take(Handover(first_route(context)))

    @property
    def exhausted(self) -> bool:
        return ROUTES[self.route].exhausted(self.context, self.state)

    def move(self) -> Iterator[Descent]:
        if not self.has_searched:
            self._search()
        context, ledger, route = self.context, self.context.ledger, ROUTES[self.route]
        ledger.is_watched = ledger.has_gradients and ledger.subspace is not None
        self.state, self.last_round = yield from route.move(context, self.state)
        ledger.is_watched = False
        change: Handover | Subspace | None = route.successor(context, self.state)
        if change is None and self.moments is not None and ledger.latest is not None:
            is_rough = emulated.is_rough(context, self.state)
            self.moments, change = from_gradients.revised(context, self.moments, is_rough)
        if change is not None:
            self.last_round = replace(self.last_round, testable=False)
        if isinstance(change, Subspace):
            self.state = emulated.turned(context, self.state, change)
        elif change is not None:
            ledger.work_in(None)
            self._take(change)
            yield restart
        self.catching_up &= not self.last_round.testable

    def _search(self) -> None:
        """Looks for a subspace. That makes calls, and so waits for the first round."""
        context, self.has_searched = self.context, True
        found = from_gradients.search(context, self.route)
        if isinstance(found, tuple):
            self.moments, handover = found
        else:
            self.gradient_warning, handover = found, from_calls.search(context, self.route)
        context.ledger.has_gradients = self.moments is not None
        if handover.route != self.route or len(context.ledger):
            self._take(handover)

    def _take(self, handover: Handover) -> None:
        self.route = handover.route
        self.state = ROUTES[self.route].start(self.context, handover)

    def finish(self, history: dict[str, list[float]], stopped_by: str) -> Result:
        context, training_calls = self.context, self.context.evaluator.calls
        found = ROUTES[self.route].finish(context, self.state, history, stopped_by)
        warnings = list(found.warnings)
        if context.target_cov is not None and context.target_cov < found.cov < torch.inf:
            warnings.append(diagnostics.target_missed(found.cov, context.target_cov))
        if cause := untrained(self.state.bias, history.get("kl", [])):
            warnings = [
                cause,
                *(text for text in warnings if CodedWarning(text).code not in _SYMPTOMS),
            ]
        details: dict[str, Any] = {
            "route": self.route,
            "training_calls": training_calls,
            "stopped_by": stopped_by,
        }
        if context.ledger.subspace is not None:
            details["directions"] = context.dim
        return summarise(
            context.evaluator,
            method="default",
            seed=self.seed,
            route=self.route,
            probability=min(found.probability, 1.0),
            cov=found.cov,
            interval=found.interval,
            warnings=[*filter(None, [self.gradient_warning]), *warnings, *_escaped(context, found)],
            draws=found.draws,
            log_evidence=found.log_evidence if context.problem.has_data else None,
            trace=found.trace,
            potential=context.potential,
            details={**details, **found.details},
            **found.extras,
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "generator": self.context.generator.get_state(),
            "calls": self.context.ledger.whole.columns,
            "span": cache.pack((self.moments, self.context.ledger.subspace)),
            "has_searched": self.has_searched,
            "doubt": self.gradient_warning
            and [str(self.gradient_warning), CodedWarning(self.gradient_warning).code],
            "route": self.route,
            "state": ROUTES[self.route].save(self.context, self.state),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Every release reads the calls and the generator. The route's state is only a cache."""
        context = self.context
        calls = cache.stored_calls(state)
        context.ledger.whole = replace(calls, u=context.problem.prior.upgraded(calls.u))
        try:
            if calls.u.shape[1] != context.problem.dim:
                raise ValueError("the route's state is in other coordinates")
            span = state.get("span", [None, None])
            self.moments, subspace = cache.unpack(context, tuple[Moments, Subspace], span)
            context.ledger.work_in(subspace)
            context.ledger.has_gradients = self.moments is not None
            self.has_searched = state.get("has_searched", True)
            self.gradient_warning = CodedWarning(*state["doubt"]) if state.get("doubt") else None
            self.state = ROUTES[state["route"]].load(context, state["state"])
            self.route, self.catching_up = state["route"], False
        except cache.STALE:
            self.moments, self.has_searched, self.catching_up = None, False, True
            context.ledger.work_in(None)
        context.generator.set_state(state["generator"].cpu())
        if self.catching_up:
            self._take(Handover(first_route(context)))


def _escaped(context: Context, found: Finding) -> list[str]:
    """A warning if the bulk or the event lies where the model may not be called."""
    if (draws := found.draws) is None or not (beyond := reach(draws.u) > 1).any():
        return []
    in_event = draws.score >= context.problem.level
    parts = (draws.log_weight, draws.log_weight.masked_fill(~in_event, -torch.inf))
    escaped = any(part.softmax(0)[beyond].sum() > _ESCAPED_SHARE for part in parts)
    return [diagnostics.out_of_reach(tuning.FARTHEST)] if escaped else []
