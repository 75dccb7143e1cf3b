"""A route's state in a checkpoint. It is a cache, so that any class or field may be renamed.

Code with the same fields resumes from it exactly. Any other goes on from the calls.
"""

from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

from ebm_torch.evaluation.values import Calls
from ebm_torch.methods.default.bias import Bias
from ebm_torch.methods.default.route import Context
from ebm_torch.sampling.normal_scores import NormalScores

# What reading a state of another shape raises. The last is torch's, for an emulator's weights.
STALE = (LookupError, TypeError, ValueError, RuntimeError)


def stored_calls(run: dict[str, Any]) -> Calls:
    """The calls in a run's state, in any format."""
    if "calls" in run:
        return Calls(**run["calls"])
    if "ledger" in run:  # format 2
        return Calls(run["ledger"]["u"], **run["ledger"]["values"])
    archive = run["search"]["archive"]  # format 1
    return Calls(
        *(archive[name] for name in ("u", "score", "log_likelihood", "failed", "residuals"))
    )


def pack(value: Any) -> Any:
    """Nested dataclasses and tuples as dicts and lists."""
    if isinstance(value, Bias):  # its other fields are the context's
        return [pack(value.scale), value.level, value.arrived]
    if is_dataclass(value):
        return {field.name: pack(getattr(value, field.name)) for field in fields(value)}
    return [pack(item) for item in value] if isinstance(value, tuple | list) else value


def unpack(context: Context, kind: Any, saved: Any) -> Any:
    """What `pack` was given, rebuilt from the annotations of its type `kind`."""
    if saved is None:
        return None
    if isinstance(kind, UnionType):  # dataclasses are told apart by their fields
        options = [k for k in get_args(kind) if k is Bias or _has_fields(k, saved)]
        return unpack(context, (options or get_args(kind))[0], saved)
    if kind is Bias:
        return context.bias(NormalScores(**saved[0]), *saved[1:])
    if isinstance(saved, dict):
        if not _has_fields(kind, saved):
            raise KeyError(f"{kind} has other fields than {sorted(saved)}")
        hints = get_type_hints(kind)
        return kind(**{name: unpack(context, hints[name], item) for name, item in saved.items()})
    if (container := get_origin(kind)) in (tuple, list):
        kinds = [k for k in get_args(kind) if k is not Ellipsis]
        return container(unpack(context, kinds[i % len(kinds)], x) for i, x in enumerate(saved))
    return saved


def _has_fields(kind: Any, saved: Any) -> bool:
    names = {field.name for field in fields(kind)} if is_dataclass(kind) else None
    return isinstance(saved, dict) and set(saved) == names
