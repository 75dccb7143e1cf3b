"""`ebm-torch check problem.yaml`: a few model calls that show whether it is connected rightly."""

from __future__ import annotations

import math
import shlex
import statistics
import textwrap
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ebm_torch.cli.job import JobFailed
from ebm_torch.config.checks import ConfigError, describe
from ebm_torch.config.composition import compose
from ebm_torch.errors import ModelUnavailable
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.gradient_check import CHECK_CALLS, check_gradients
from ebm_torch.model.limits import MIN_BUDGET
from ebm_torch.model.outputs import ModelOutputError, check_same_width
from ebm_torch.model.problem import Problem
from ebm_torch.simulators.command import Command
from ebm_torch.simulators.external import ExternalModel

_FAR = 3.0  # standard deviations beyond a typical draw, which is where rare events lie
_MOST_VALUES = 12  # on one line
_MOST_LINES = 60  # of one file


def check(arguments: Sequence[str]) -> None:
    """Call the model at the median and at far points, and print what goes in and comes out."""
    if not arguments or any(argument.startswith("-") for argument in arguments):
        raise ConfigError("check", "write ebm-torch check problem.yaml, then any key=value")
    first, *overrides = arguments
    if "=" not in first or first.lower().endswith((".yaml", ".yml")):
        first = f"problem={first.removeprefix('problem=')}"
    settings = compose([first, *overrides])
    problem = settings["problem"]
    points = {label: problem.to_physical(u[None]) for label, u in _points(problem.dim).items()}
    _show_commands(problem, *(x[0].tolist() for x in list(points.values())[:2]))

    seconds, quantities, failed = [], set(), 0
    simulated: list[Any] = []
    predicted: list[Tensor] = []
    model = _recording(problem, simulated).model
    for label, x in points.items():
        print(f"{label}\n  inputs          {_listed(x[0], problem.names)}", flush=True)
        start = time.perf_counter()
        try:
            quantity, log_likelihood, data = model(x)
            seconds.append(time.perf_counter() - start)
            if simulated:
                print(f"  outputs         {_listed(simulated.pop())}")
            print(f"  quantity        {_listed(quantity)}")
            if problem.has_predictions and data is not None:
                print(f"  predictions     {_listed(data)}")
                before = predicted[0].shape[1] if predicted else 0
                check_same_width("the forward model", "predictions", data.shape[1], before)
                predicted.append(data)
            if problem.has_data:
                print(f"  log-likelihood  {_listed(log_likelihood)}")
            if quantity.isnan().any() or not log_likelihood < math.inf:
                raise ValueError("that is not a number that a run can use")
            quantities.add(tuple(quantity.flatten().tolist()))
        except (Exception, SystemExit) as error:
            if not quantities:
                cause = f"the model fails at the median, so look at its set-up: {describe(error)}"
                raise JobFailed(cause) from error
            print(f"  failed: {describe(error)}")
            failed += 1

    if predicted:
        _check_density(problem, predicted)
    each, budget, workers = statistics.median(seconds), settings["budget"], settings["workers"]
    print(
        f"\n{each:.3g} seconds a call. One point at a time, budget={budget} with workers={workers} "
        f"would take {budget * each / workers / 3600:.3g} hours."
    )
    if len(quantities) == 1 and not failed:
        print("warning: the quantity is the same at every point; do the inputs reach the model?")
    if problem.gradient:
        _check_gradients(problem)
    if failed:
        raise JobFailed(
            f"the model failed at {failed} of {len(points) - 1} far points; a run stops at such a "
            "call, unless on_failure says what it means"
        )


def _check_density(problem: Problem, rows: list[Tensor]) -> None:
    """A run gives `log_density` many rows at once, even if the model takes one at a time."""
    try:
        together = problem.log_density(torch.cat(rows))
    except ModelOutputError as error:
        raise JobFailed(str(error)) from error
    alone = torch.cat([problem.log_density(row) for row in rows])
    if not torch.allclose(together, alone, rtol=1e-4, atol=1e-4, equal_nan=True):
        raise JobFailed(
            "log_density gives other values for several rows of predictions than for each alone: "
            "a row's value must depend on that row only"
        )


def _check_gradients(problem: Problem) -> None:
    generator = torch.Generator().manual_seed(0)
    u = torch.randn(CHECK_CALLS // 2, problem.dim, generator=generator, dtype=torch.float64)
    try:
        with Evaluator(problem, MIN_BUDGET, on_failure="safe") as evaluator:
            start = time.perf_counter()
            calls, gradients = evaluator.with_gradients(u)
            seconds = (time.perf_counter() - start) / len(u)
            warning = check_gradients(problem, evaluator, calls, gradients, generator)
    except (ModelOutputError, ModelUnavailable) as error:
        raise JobFailed(str(error)) from error
    if calls.failed.all():
        raise JobFailed(f"the model fails when asked for gradients: {evaluator.first_failure}")
    if warning:
        raise JobFailed(warning)
    print(f"{seconds:.3g} seconds a call with gradients. No difference quotient contradicts them.")


def _points(dim: int) -> dict[str, Tensor]:
    """In standard normal space. Along the diagonal, a typical draw goes one standard deviation."""
    diagonal = torch.full((dim,), (1 + _FAR) / math.sqrt(dim), dtype=torch.float64)
    points = {"Median": 0 * diagonal, "All inputs high": diagonal, "All inputs low": -diagonal}
    if dim > 1:
        mixed = torch.randn(dim, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        mixed -= mixed.mean()
        mixed *= (math.sqrt(dim) + _FAR) / mixed.norm()
        points |= {"Some high, some low": mixed, "The other way round": -mixed}
    return points


def _show_commands(problem: Problem, median: list[float], far: list[float]) -> None:
    data = getattr(problem.log_likelihood, "forward", problem.log_likelihood)
    functions = [problem.quantity, data] if problem.simulator is None else [problem.simulator]
    for command in (f.with_names(problem.names) for f in functions if isinstance(f, Command)):
        args, files = command.filled(median)
        print(f"Command at the median\n  {shlex.join(args)}\n")
        for name, elsewhere in command.filled(far).files.items():
            lines = files[name].splitlines()
            if len(lines) > _MOST_LINES:
                pairs = zip(lines, elsewhere.splitlines(), strict=True)
                lines = [line for line, other in pairs if line != other]
                name += f" (of the {len(lines):,} lines that change, at most {_MOST_LINES})"
            print(name, textwrap.indent("\n".join(lines[:_MOST_LINES]), "  "), "", sep="\n")


def _recording(problem: Problem, outputs: list[Any]) -> Problem:
    """The problem, with whatever an external simulator returns added to `outputs`."""
    simulator = problem.simulator
    if not isinstance(simulator, ExternalModel):
        return problem
    named = simulator.with_names(problem.names) if isinstance(simulator, Command) else simulator

    def record(x: Any) -> Any:
        outputs.append(named(x))
        return outputs[-1]

    return replace(problem, simulator=record)


def _listed(values: Any, names: Iterable[str] | None = None) -> str:
    texts = [f"{value:.6g}" for value in values.reshape(-1).tolist()]
    if names is not None:
        texts = [f"{name}={text}" for name, text in zip(names, texts, strict=True)]
    more = f", ... ({len(texts):,} in all)" if len(texts) > _MOST_VALUES else ""
    return ", ".join(texts[:_MOST_VALUES]) + more
