"""What a problem's quantity and margins are called, and their units."""

import inspect
from collections.abc import Collection, Mapping
from typing import Any

from ebm_torch.checks import nearest, suggest
from ebm_torch.model.named import output_names, unwrapped


def function_name(function: object) -> str | None:
    """The name of a user's function, behind any wrappers, unless it is a lambda."""
    function = unwrapped(function)
    name = function.__name__.lstrip("_") if inspect.isfunction(function) else ""
    return name if name[:1].isalpha() else None


def quantity_names(quantity: Any, label: Any, has_system: bool) -> tuple[str, ...]:
    """One name for the whole quantity, or one for each margin."""
    names = output_names(quantity if label is None else label)
    if names is None and label is not None:
        raise TypeError(f"label must be text, or a list of margins' names, got {label!r:.80}")
    if names and len(names) > 1 and not has_system:
        raise ValueError(
            f'the quantity has {len(names)} names: say how they make the event, as in system="any"'
        )
    return names or (function_name(quantity) or "R",)


def checked_units(units: Any, known: Collection[str], has_outputs: bool) -> dict[str, str]:
    """With `has_outputs` a name may be a simulator's, unless it looks like a slip."""
    if units is None:
        return {}
    if not (isinstance(units, Mapping) and all(isinstance(u, str) for u in units.values())):
        raise TypeError(f'units must be text by name, as in {{"load": "kN"}}, got {units!r:.80}')
    for name in (name for name in units if name not in known):
        if not has_outputs or nearest(name, (other for other in known if other not in units)):
            raise ValueError(
                f"units names {name!r}, which is neither an input nor the quantity; "
                f"{suggest(name, known)}"
            )
    return dict(units)
