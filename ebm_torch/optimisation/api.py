"""`design`: a problem with decisions in, the cheapest design that is safe enough out."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ebm_torch.api import device_of, estimate
from ebm_torch.checks import checked_seed, whole_number
from ebm_torch.errors import CodedWarning, ReplayDiverged, RunFolderError
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.run_folder.files import CALLS_KEPT, writing
from ebm_torch.evaluation.run_folder.manifest import MANIFEST
from ebm_torch.methods.setup import check_problem
from ebm_torch.model.limits import MIN_BUDGET
from ebm_torch.model.problem import Problem
from ebm_torch.optimisation.brief import Brief
from ebm_torch.optimisation.outcome import Design, Optimum
from ebm_torch.optimisation.search import search
from ebm_torch.progress import progress_bar
from ebm_torch.results import diagnostics
from ebm_torch.results.importance import binomial_interval
from ebm_torch.results.result import Result

SEARCH_FILE, ESTIMATE_FOLDER, DESIGN_FILE = "search.npz", "estimate", "design.npz"
_SEARCH_SHARE, _MOST_SEARCH = 0.6, 3000  # of the budget; an emulator gains little from more calls
_MOST_DECISIONS = 100
_TOLERATED = 1.1  # times the target; the search aims at the target itself, and cannot be exact
_ON_BOUND = 1e-4  # of a decision's range


def design(
    problem: Problem,
    cost: Callable[..., float],
    target: float | Sequence[float],
    budget: int = 1000,
    seed: int = 0,
    constraints: Sequence[Callable[..., Any]] = (),
    *,
    accelerator: str = "cpu",
    devices: int | Sequence[int] = 1,
    workers: int = 1,
    executor: Executor | None = None,
    on_failure: str = "raise",
    run_dir: str | os.PathLike[str] | None = None,
    resume: bool = False,
    reuse: Any = None,
    progress: bool = False,
) -> Design:
    """Find the cheapest values of a problem's decisions whose risk is small enough, given its data.

    Three fifths of the calls search on an emulator. The rest go to `estimate` at the chosen design,
    so the reported risk does not rest on that emulator. The keyword arguments are `estimate`'s.

    Args:
        problem: One with a `Decision` among its inputs.
        cost: A cheap function of the decisions by name.
        target: The greatest probability allowed, below 0.5, or with system="any" one for each
            margin. That margin's risk is the result's `probability` times its `margin_shares`.
        budget: The most model calls, for the search and the estimate together; at least 60.
        constraints: Cheap functions of the decisions by name, each at least 0 where it is met.
            The model is called only at designs that meet them.

    Example:
        >>> from scipy import stats
        >>> from ebm_torch import Decision
        >>> inputs = {"height": Decision(2, 9), "flood": stats.norm(2, 1)}
        >>> dike = Problem(inputs, lambda x: x[:, 1] - x[:, 0], threshold=0)
        >>> found = design(dike, lambda height: height**2, target=1e-4, budget=60)
        >>> round(found.values["height"], 1)
        5.7
    """
    check_problem(problem, with_decisions=True)
    budget, seed = whole_number("budget", budget, 2 * MIN_BUDGET), checked_seed(seed)
    whole_number("the number of decisions", len(problem.decisions), 0, _MOST_DECISIONS)
    brief, device = Brief(problem, cost, target, constraints), device_of(accelerator, devices)
    shared: dict[str, Any] = {"workers": workers, "executor": executor, "on_failure": on_failure}
    folder = None if run_dir is None else Path(run_dir).expanduser().absolute()
    with (
        torch.inference_mode(False),
        progress_bar(_search_calls(budget), progress, "search") as advance,
        Evaluator(
            problem,
            budget,
            run_dir=folder,
            resume=resume,
            settings={"method": "design", "seed": seed, **brief.describe()},
            progress=advance,
            device=device,
            reuse=_with_estimates(reuse),
            **shared,
        ) as evaluator,
    ):
        optimum = _optimum(evaluator, brief, seed, device, folder)
        evaluator.end_workers()
        inner = folder and folder / ESTIMATE_FOLDER
        result = estimate(
            problem.at(**optimum.values),
            budget - optimum.calls,
            seed,
            accelerator=accelerator,
            devices=devices,
            run_dir=inner,
            resume=inner is not None and (inner / MANIFEST).exists(),
            progress=progress,
            **shared,
        )
        found = _concluded(problem, brief.targets, optimum, result)
        if folder is not None:
            with writing(folder / DESIGN_FILE, CALLS_KEPT):
                found.save(folder / DESIGN_FILE)
            evaluator.store_result(found.result.save)
        return found


def _search_calls(budget: int) -> int:
    return min(round(_SEARCH_SHARE * budget), budget - MIN_BUDGET, _MOST_SEARCH)


def _with_estimates(reuse: Any) -> Any:
    """A design's folder stands for the calls of both its search and its estimate."""
    items = reuse if isinstance(reuse, list) else [reuse]
    inner = [Path(one, ESTIMATE_FOLDER) for one in items if isinstance(one, str | os.PathLike)]
    inner = [one for one in inner if (one / MANIFEST).exists()]
    return [*items, *inner] if inner else reuse


def _optimum(
    evaluator: Evaluator, brief: Brief, seed: int, device: torch.device, folder: Path | None
) -> Optimum:
    """The search's outcome. Once that is stored, the design stands whatever the machine."""
    if folder is not None and (folder / SEARCH_FILE).exists():
        try:
            return Optimum.load(folder / SEARCH_FILE)
        except (ValueError, TypeError) as error:
            raise RunFolderError(f"{error}. Move it away, and resume: no call is lost") from error
    generator = torch.Generator(device).manual_seed(seed)
    try:
        evaluator.load_reused()
        spent = evaluator.spent_before
        calls = _search_calls(evaluator.stages[0] + spent) - spent
        optimum = search(evaluator, brief, calls, generator)
    except ReplayDiverged as diverged:
        evaluator.restart(diverged)
        return _optimum(evaluator, brief, seed, device, folder)
    if folder is not None:
        with writing(folder / SEARCH_FILE, CALLS_KEPT):
            optimum.save(folder / SEARCH_FILE)
    return optimum


def _concluded(problem: Problem, targets: np.ndarray, optimum: Optimum, result: Result) -> Design:
    shares = least = np.ones(1)
    if len(targets) > 1 and result.margin_shares is not None:
        shares, count = result.margin_shares, float(result.details.get("effective_size", 1))
        least = np.array([binomial_interval(share * count, count)[0] for share in shares])
    excess = result.probability * (shares / targets).max()
    warnings = []
    if not optimum.is_feasible:
        warnings.append(diagnostics.no_feasible_design(excess))
    elif result.interval and result.interval[0] * (least / targets).max() > _TOLERATED:
        warnings.append(diagnostics.design_misses_target(excess))
    details = {f"design.{name}": value for name, value in optimum.values.items()}
    result = replace(
        result,
        warnings=[*map(CodedWarning, warnings), *result.warnings],
        details={**result.details, "cost": optimum.cost, **details},
    )
    on_bounds = {
        name: end
        for name, decision in problem.decisions.items()
        for end in ("low", "high")
        if abs(optimum.values[name] - getattr(decision, end))
        < _ON_BOUND * (decision.high - decision.low)
    }
    return Design(
        optimum.values,
        optimum.cost,
        optimum.calls + result.calls,
        result,
        targets.tolist() if len(targets) > 1 else targets.item(),
        on_bounds,
        dict(optimum.curve),
    )
