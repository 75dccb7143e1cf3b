"""Friedli and Linde's aquifer (arXiv 2401.13572): `python run.py [side] [budget]`."""

import sys
from functools import partial

import numpy as np
from solver import CELL, PUMP, WELLS, Aquifer, Grid

import ebm_torch

LOG_TRANSMISSIVITIES = [-11.0241, -11.7985, -7.4514, -7.9828, -10.3104]  # at the pump and wells
HEADS = [0.38985, 0.02122, 1.31304, 0.22891]  # m, at the wells during pumping


def problem(side: int = 51) -> ebm_torch.Problem:
    """Does 1 mg/l cross the aquifer within 60 days, given what was measured at five wells?"""
    grid = Grid(side)
    field = ebm_torch.distributions.random_field(
        grid.points,
        mean=np.log(5e-5),
        std=3,
        length=25,
        measured_at=CELL * np.array([PUMP, *WELLS]),
        measured=LOG_TRANSMISSIVITIES,
        noise=0.1,
    )
    return ebm_torch.Problem(
        {"log_transmissivity": field},
        simulator=partial(Aquifer, grid),
        quantity=Aquifer.contamination,
        threshold=0,  # log₁₀ of 1 mg/l
        log_likelihood=ebm_torch.GaussianLikelihood(Aquifer.heads, HEADS, noise=0.02),
        backend="numpy",
        vectorized=False,
        gradient=True,
    )


def main(side: int = 51, budget: int = 20_000) -> None:
    print(ebm_torch.estimate(problem(side), budget=budget))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
