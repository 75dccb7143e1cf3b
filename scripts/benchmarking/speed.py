"""The speed and memory figures that the project holds itself to.

Each check takes a `scale` for its budgets and repeats; the limits are meant for a scale of 1.
"""

import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import torch
from torch import Tensor

from benchmarking.cases import CASES, linear
from ebm_torch import RBFPotential, estimate, problems
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.sampling import moves
from ebm_torch.sampling.chains import Chains

_TRAIN = Path(__file__).parents[1] / "train.py"
_LIBRARIES = "import torch, pytorch_lightning, torchmetrics, hydra"
_MANY_CHAINS = 4096


class Measurement(NamedTuple):
    what: str
    value: float
    limit: float
    detail: str


def against_nais(name: str, limit: float, scale: float) -> list[Measurement]:
    from benchmarking.contenders import run_ours, run_peer, step_size

    case, budget, seeds = CASES[name](), _budget(10_000, scale), range(_repeats(25, scale))
    size = step_size(case, "ot_nais", budget) or budget
    _warm_up()
    # The two take turns, so that a slow spell of the machine falls on both.
    pairs = [
        (run_ours(case, "default", budget, seed).seconds, run.seconds)
        for seed in seeds
        if (run := run_peer(case, "ot_nais", size, budget, seed))
    ]
    if not pairs:
        raise RuntimeError(f"NAIS gave no answer on {name} at {budget:,} calls")
    ours, peer = map(median, zip(*pairs, strict=True))
    return [_ratio(f"time over NAIS's, {name}, {budget:,} calls", ours, peer, limit)]


def budget_scaling(scale: float) -> list[Measurement]:
    _warm_up()
    budget, found = _budget(10_000, scale), []
    for name in ("four_branch_2", "rp107"):
        run = partial(estimate, CASES[name]().problem)
        small, large = (
            median(_cpu_seconds(partial(run, calls, seed)) for seed in range(_repeats(3, scale)))
            for calls in (budget, 10 * budget)
        )
        what = f"time for {10 * budget:,} calls over that for {budget:,}, {name}"
        found.append(_ratio(what, large, small, 12))
    return found


def million_calls(scale: float) -> list[Measurement]:
    budget = _budget(1_000_000, scale)
    error, gigabytes, seconds = _in_fresh_process(10, budget)
    detail = f"{seconds:.0f} s, relative error {error:.2g}"
    return [Measurement(f"peak GB, 10 inputs, {budget:,} calls", gigabytes, 2, detail)]


def thousand_inputs(scale: float) -> list[Measurement]:
    dim, budget = max(round(1000 * scale), 2), _budget(50_000, scale)
    error, gigabytes, seconds = _in_fresh_process(dim, budget)
    setting = f"{dim:,} inputs, {budget:,} calls"
    return [
        Measurement(f"relative error, {setting}", error, 0.1, "one run"),
        Measurement(f"peak GB, {setting}", gigabytes, 3, f"{seconds:.0f} s"),
    ]


def batched_moves(scale: float) -> list[Measurement]:
    """Whole moves on the four-branch problem: the proposal, the model and an RBF potential."""
    problem, potential, found = problems.four_branch(), RBFPotential(), []
    generator = torch.Generator().manual_seed(0)

    def log_tilt(score: Tensor, log_likelihood: Tensor) -> Tensor:
        return log_likelihood - potential(score)

    def draws(count: int) -> Chains:
        u = moves.standard_normal(generator, (count, problem.dim), generator.device)
        return moves.evaluated(evaluator, u)

    def move(name: str, chains: Chains) -> None:
        if name == "independence":
            moves.independence(generator, chains, draws(len(chains)), log_tilt, moves.log_prior)
        else:
            moves.LOCAL_MOVES[name](generator, chains, evaluator, log_tilt, 0.5)

    with Evaluator(problem, 10**7) as evaluator:
        for name in [*moves.LOCAL_MOVES, "independence"]:
            one, many = (
                median(_cpu_seconds(step) for _ in range(_repeats(200, scale)))
                for step in (partial(move, name, draws(count)) for count in (1, _MANY_CHAINS))
            )
            what = f"cost a chain with {_MANY_CHAINS:,} chains over that with one, {name}"
            detail = f"{1e6 * many / _MANY_CHAINS:.2f} µs and {1e6 * one:.0f} µs"
            found.append(Measurement(what, many / _MANY_CHAINS / one, 0.01, detail))
    return found


def command_line(scale: float) -> list[Measurement]:
    run = [str(_TRAIN), "problem=four_branch", f"budget={_budget(10_000, scale)}"]
    pairs = [
        (_wall_seconds(run), _wall_seconds(["-c", _LIBRARIES])) for _ in range(_repeats(3, scale))
    ]
    ours, libraries = map(median, zip(*pairs, strict=True))
    return [_ratio("time of train.py over importing its four libraries", ours, libraries, 2)]


def lean_import(scale: float) -> list[Measurement]:
    code = "import sys, ebm_torch; print(*{'pytorch_lightning', 'matplotlib'} & set(sys.modules))"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    what = "how many of Lightning and matplotlib `import ebm_torch` loads"
    return [Measurement(what, len(loaded), 0, ", ".join(loaded))]


CHECKS: dict[str, Callable[[float], list[Measurement]]] = {
    "nais_four_branch": partial(against_nais, "four_branch_2", 3),
    "nais_rp107": partial(against_nais, "rp107", 1),
    "budget_scaling": budget_scaling,
    "million_calls": million_calls,
    "thousand_inputs": thousand_inputs,
    "batched_moves": batched_moves,
    "command_line": command_line,
    "lean_import": lean_import,
}


def _budget(calls: int, scale: float) -> int:
    return max(round(calls * scale), 2000)


def _repeats(count: int, scale: float) -> int:
    return max(round(count * scale), 1)


def _ratio(what: str, seconds: float, baseline: float, limit: float) -> Measurement:
    return Measurement(what, seconds / baseline, limit, f"{seconds:.2f} s and {baseline:.2f} s")


def _warm_up() -> None:
    """The first run of a process imports Lightning."""
    estimate(problems.four_branch(0.0), 1000)


def _cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _wall_seconds(arguments: list[str]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True)
        seconds = time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(f"python {' '.join(arguments)} failed:\n{done.stderr.decode()}")
    return seconds


def _in_fresh_process(dim: int, budget: int) -> tuple[float, float, float]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_linear_run, dim, budget).result()


def _linear_run(dim: int, budget: int) -> tuple[float, float, float]:
    """The relative error of one run, this process's peak resident GB, and its CPU seconds."""
    case = linear(dim, 4.5)
    error = abs(estimate(case.problem, budget).probability / case.truth - 1)
    return error, _peak_bytes() / 1e9, time.process_time()


def _peak_bytes() -> int:
    if sys.platform == "linux":  # where ru_maxrss would include the parent's peak
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in bytes on macOS
