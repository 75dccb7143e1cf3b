"""The problem of problem.yaml, stated in Python. It needs ngspice: `python run.py`."""

from pathlib import Path

import ebm_torch
from ebm_torch.distributions import lognormal

parts = {"R": lognormal(20, cov=0.08), "L": lognormal(1e-3, cov=0.1), "C": lognormal(1e-6, cov=0.1)}
peak = ebm_torch.Command(
    ["ngspice", "-b", "filter.cir"],
    templates=["filter.cir"],
    delimiters=("<<", ">>"),
    pattern=r"^peak\s*=\s*(\S+)",
    timeout=60,
    folder=Path(__file__).parent,
)
problem = ebm_torch.Problem(parts, peak, threshold=1.5)

if __name__ == "__main__":
    print(ebm_torch.estimate(problem, budget=1000, workers=2))
