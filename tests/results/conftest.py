import math

import pytest
import torch

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.results.draws import Draws
from ebm_torch.results.summary import summarise


def _importance_run(problem, centres, n=10_000, seed=0, on_failure="raise"):
    """Self-normalised importance sampling from an even mixture of unit normals, written by hand.

    A centre gives the first coordinates; the others are 0.
    """
    generator = torch.Generator().manual_seed(seed)
    given = torch.tensor(centres, dtype=torch.float64).reshape(len(centres), -1)
    means = torch.nn.functional.pad(given, (0, problem.dim - given.shape[1]))
    u = torch.randn(n, problem.dim, generator=generator, dtype=torch.float64)
    u += means[torch.randint(len(means), (n,), generator=generator)]
    with Evaluator(problem, n, on_failure=on_failure) as evaluator:
        found = evaluator(u)
    log_ratio = (u @ means.T - means.square().sum(1) / 2).logsumexp(1) - math.log(len(means))
    log_weight = found.log_likelihood - log_ratio
    log_total = log_weight.logsumexp(0)
    weight, hit = (log_weight - log_total).exp(), (found.score >= problem.level).double()
    probability = min(float(weight @ hit), 1.0)
    cov = float((weight * (hit / probability - 1)).norm()) if probability else math.inf
    interval = (0.0, 3.7 / n)
    if probability:
        interval = probability * math.exp(-1.96 * cov), min(probability * math.exp(1.96 * cov), 1)
    return summarise(
        evaluator,
        method="by hand",
        seed=seed,
        probability=probability,
        cov=cov,
        interval=interval,
        warnings=[] if probability else ["The event was never reached."],
        draws=Draws.of(found, log_weight - log_total),
        log_evidence=float(log_total) - math.log(n) if problem.has_data else None,
    )


@pytest.fixture(scope="session")
def importance_run():
    return _importance_run
