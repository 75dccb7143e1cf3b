"""result.json: the headline figures of a run, for other programs to read."""

import json
import math
import platform
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any

from ebm_torch.errors import CodedWarning
from ebm_torch.results.diagnostics import stored_code
from ebm_torch.results.result import Result
from ebm_torch.results.storage import write_atomically
from ebm_torch.results.trace import Trace

FORMAT_VERSION = 4  # each adds keys to the one before
PACKAGES = (
    "ebm_torch",
    "torch",
    "pytorch-lightning",
    "torchmetrics",
    "hydra-core",
    "numpy",
    "scipy",
)
_NUMBER, _NULL = (int, float), type(None)
_MAIN_KEYS: dict[str, Any] = {
    "probability": _NUMBER,
    "interval": (list, _NULL),
    "cov": (*_NUMBER, _NULL),
    "calls": int,
    "reliable": bool,
    "warnings": list,
}


def write_result_json(
    result: Result, path: str | PathLike[str], exact: float | None = None
) -> None:
    """Write strict JSON, in which a figure that is missing, infinite or NaN is null.

    Args:
        exact: The true probability, where it is known. Sweep summaries measure errors against it.

    Example:
        >>> from ebm_torch import estimate, problems
        >>> result = estimate(problems.four_branch(0), 2000, method="monte_carlo")
        >>> write_result_json(result, "result.json")
    """
    record = {
        "format_version": FORMAT_VERSION,
        **_main_figures(result),
        "warning_codes": [CodedWarning(text).code for text in result.warnings],
        "seed": result.seed,
        "method": result.method,
        "route": result.route,
        "threshold": _finite(result.threshold),
        "event": result.event,
        "log_evidence": _finite(result.log_evidence),
        "failed_calls": result.failed_calls,
        "failed_probability": _finite(result.failed_probability),
        "problem": result.problem_name,
        "quantity": result.statement.names,
        "units": result.statement.units,
        "margin_shares": None if result.margin_shares is None else result.margin_shares.tolist(),
        "design": _design(result.details),
        **_training(result.trace),
        "exact": _finite(exact),
        "versions": {"python": platform.python_version()} | {p: _version(p) for p in PACKAGES},
    }
    text = json.dumps(record, indent=2, allow_nan=False) + "\n"
    write_atomically(path, lambda file: file.write(text.encode()))


def read_result_json(path: str | PathLike[str]) -> dict[str, Any]:
    """Read a result.json, refusing one that is damaged or of another format version.

    Example:
        >>> from ebm_torch import estimate, problems
        >>> result = estimate(problems.four_branch(0), 2000, method="monte_carlo")
        >>> write_result_json(result, "result.json")
        >>> read_result_json("result.json")["calls"]
        2000
    """
    try:
        record = json.loads(Path(path).read_bytes(), parse_constant=lambda name: None)
        version = record["format_version"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged or is not a result file: {error!r}") from error
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{path} has format version {version!r}; this release reads up to {FORMAT_VERSION}."
        )
    for key, kind in _MAIN_KEYS.items():
        if key not in record or not isinstance(record[key], kind):
            raise ValueError(f"{path} is damaged: {key!r} is missing or of the wrong type.")
    record.setdefault("warning_codes", [stored_code(str(text)) for text in record["warnings"]])
    return record


def check_against_archive(record: dict[str, Any], path: Path, archive: Path) -> None:
    """result.json has no checksum, so a changed digit shows only beside the result.npz."""
    try:
        figures = _main_figures(Result.load(archive))
    except (OSError, ValueError):
        return  # which says nothing against the record
    if key := next((key for key in figures if figures[key] != record[key]), None):
        raise ValueError(
            f"{path} is damaged or out of date: its {key!r} is not that of {archive.name}. "
            "Resume the job to write it again."
        )


def _main_figures(result: Result) -> dict[str, Any]:
    return {
        "probability": _finite(result.probability),
        "interval": result.interval and [_finite(end) for end in result.interval],
        "cov": _finite(result.cov),
        "calls": result.calls,
        "reliable": result.reliable,
        "warnings": result.warnings,
    }


def _design(details: dict[str, Any]) -> dict[str, Any] | None:
    """The cost and the decisions' values, if the result is that of a design."""
    values = {k.removeprefix("design."): x for k, x in details.items() if k.startswith("design.")}
    return {"cost": details["cost"], "values": values} if values else None


def _training(trace: Trace | None) -> dict[str, Any]:
    """How training ended. Every value is None for a method that does not train."""
    kl, calls = (trace.history.get(key, []) if trace else [] for key in ("kl", "calls"))
    return {
        "stopped_by": trace and trace.stopped_by,
        "rounds": trace and len(calls),
        "training_calls": int(calls[-1]) if calls else None,
        "final_kl": _finite(kl[-1]) if kl else None,
    }


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def _version(package: str) -> str | None:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:  # a checkout that is on the path but not installed
        return None
