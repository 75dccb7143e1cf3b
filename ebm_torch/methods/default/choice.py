"""Which route a run takes. The choice never depends on the clock, so a seed fixes it."""

from typing import Any

from ebm_torch.methods.default.route import Context


def first_route(context: Context) -> str:
    """The name of the route that a run starts on."""
    return "direct"


def handover(context: Context, route_name: str, state: Any) -> str | None:
    """A route that should take over after this round. None leaves it to the route's `successor`."""
    return None
