"""One run of a method of ebm_torch, OpenTURNS or pystra, recorded in the same way."""

import json
import subprocess
import time
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarking.cases import Case
from ebm_torch import estimate

OURS = {"default": "ebm_torch", "subset": "our subset", "bus": "our BUS"}
PEERS = {
    "ot_subset": "OpenTURNS subset",
    "ot_cross_entropy": "OpenTURNS cross-entropy",
    "ot_nais": "OpenTURNS NAIS",
}
LABELS = OURS | PEERS | {"kriging": "pystra Kriging"}

_SAMPLERS = {
    "ot_subset": "SubsetSampling",
    "ot_cross_entropy": "StandardSpaceCrossEntropyImportanceSampling",
    "ot_nais": "NAIS",
}
# Subset sampling's chains are 10 long. Its blocks then advance every chain by one move, which is
# the most that can be evaluated at once without changing the algorithm.
_BLOCKS = 10
_GIVE_UP = 3  # budgets; a sampler that has lost its way would go on for ever
_PILOT_SEEDS = range(10**6, 10**6 + 3)


class Run(NamedTuple):
    """The estimate and its 95 % interval are divided by the truth. Seconds are of CPU time."""

    ratio: float
    low: float
    high: float
    calls: int
    seconds: float
    flagged: bool
    doubt: float = 0.0  # the truth's own relative standard error


def run_ours(case: Case, method: str, budget: int, seed: int) -> Run:
    if method == "default":
        import_module("ebm_torch.training")  # or the first run would be charged for Lightning
    start = time.process_time()
    result = estimate(case.problem, budget, seed, method=method)
    seconds = time.process_time() - start
    ratios = np.array([result.probability, *result.interval]) / case.truth
    return Run(*ratios.tolist(), result.calls, seconds, not result.reliable, case.doubt)


def run_kriging(case: Case, python: str, budget: int, seed: int) -> Run:
    """A run of pystra in the interpreter `python`. The interval is from its sampling COV."""
    problem, peer = case.problem, _kriging_program(python)

    def ask(message: object) -> dict:
        print(json.dumps(message), file=peer.stdin, flush=True)
        if not (line := peer.stdout.readline()):
            raise ChildProcessError(f"pystra stopped. Does {python} have 'pystra[al]>=2'?")
        return json.loads(line)

    reply = ask({"dim": problem.dim, "budget": budget, "seed": seed})
    while "points" in reply:
        x = problem.to_physical(torch.tensor(reply["points"], dtype=torch.float64)).numpy()
        reply = ask((problem.level - problem.sign * problem.quantity(x)).tolist())
    if "refusal" in reply:
        raise ValueError(reply["refusal"])
    ratio = reply["probability"] / case.truth
    half = 1.96 * reply["cov"] * ratio if ratio else 0.0
    spent = reply["calls"], reply["seconds"]
    return Run(ratio, ratio - half, ratio + half, *spent, not reply["converged"], case.doubt)


@cache
def _kriging_program(python: str) -> subprocess.Popen:
    """It serves every run of this process, and ends with it. -I keeps our modules off its path."""
    command = [python, "-I", str(Path(__file__).with_name("kriging.py"))]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def run_peer(case: Case, method: str, size: int, budget: int, seed: int) -> Run | None:
    """A run with `size` points a step and default settings otherwise; None if it gave no answer."""
    import openturns as ot

    problem, calls = case.problem, 0

    def margin(u: ot.Sample) -> np.ndarray:
        nonlocal calls
        calls += len(u)
        if calls > _GIVE_UP * budget:
            raise RuntimeError("far over budget")
        return problem.quantity(np.asarray(u))[:, None]

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    start = time.process_time()
    function = ot.PythonFunction(problem.dim, 1, func_sample=margin)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(problem.dim)))
    event = ot.ThresholdEvent(output, ot.LessOrEqual(), problem.threshold)
    sampler = getattr(ot, _SAMPLERS[method])(event)
    sampler.setMaximumOuterSampling(_BLOCKS)
    sampler.setBlockSize(max(size // _BLOCKS, 1))
    sampler.setMaximumCoefficientOfVariation(0.0)  # or it would stop short of the budget
    try:
        sampler.run()
    except (RuntimeError, TypeError, ValueError):  # what OpenTURNS's own exceptions become
        return None
    result = sampler.getResult()
    probability, half_width = result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
    seconds = time.process_time() - start
    ratios = (probability + np.array([0, -half_width, half_width])) / case.truth
    return Run(*ratios.tolist(), calls, seconds, False) if np.isfinite(probability) else None


@cache
def step_size(case: Case, method: str, budget: int) -> int | None:
    """The points a step with which a sampler spends the budget; None if it never finishes.

    OpenTURNS takes no budget, so pilot runs count its steps. Their calls are not held against it.
    """
    size = budget // 5
    for seed in _PILOT_SEEDS:
        if pilot := run_peer(case, method, size, budget, seed):
            return round(size * budget / pilot.calls)
    return None
