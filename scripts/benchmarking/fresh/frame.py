"""A steel frame in OpenSees, pushed sideways by wind until it drifts too far or collapses.

One bay and two storeys, with fibre sections and P-Δ effects, in newtons and metres. To compute the
truths again, run `python -m benchmarking.fresh.frame` in scripts/.
"""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from ebm_torch import Problem
from ebm_torch.distributions import gamma, gumbel, lognormal, uniform

BUDGET = 200
DRIFT_LIMIT = 0.02  # of the roof
# For each mean wind: the probability, and its relative standard error, as `truths` gives them.
TRUTHS = {150e3: (6.714e-4, 0.0014), 115e3: (2.568e-5, 0.0027), 90e3: (5.532e-7, 0.0052)}

_STOREY, _BAY, _ROOF = 4.0, 6.0, 5
_STRUCTURE = {
    "floor_weight": gamma(900e3, cov=0.15),
    "roof_weight": gamma(600e3, cov=0.15),
    "modulus": lognormal(205e9, cov=0.03),
    "lower_columns_yield": lognormal(390e6, cov=0.07),
    "upper_columns_yield": lognormal(390e6, cov=0.07),
    "floor_beam_yield": lognormal(310e6, cov=0.08),
    "roof_beam_yield": lognormal(310e6, cov=0.08),
    "column_flange": lognormal(0.018, cov=0.04),
    "roof_share_of_wind": uniform(0.45, 0.04),
}


def problem(mean_wind: float) -> Problem:
    _opensees()  # or a missing solver would pass for failed calls
    inputs = {"wind": _wind(mean_wind)} | _STRUCTURE
    return Problem(inputs, drift, DRIFT_LIMIT, backend="numpy", vectorized=False, name="frame")


def drift(x: np.ndarray) -> float:
    """The roof's drift under load control; NaN if no equilibrium is found."""
    ops, steps = _under_gravity(x[1:]), 20
    if ops is None:
        return np.nan
    ops.integrator("LoadControl", x[0] / steps)
    return np.nan if ops.analyze(steps) else abs(ops.nodeDisp(_ROOF, 1)) / (2 * _STOREY)


def critical_wind(structure: np.ndarray) -> float:
    """The least wind in the event: the most that displacement control meets up to the limit."""
    ops, steps, most = _under_gravity(structure), 25, 0.0
    reach = 2 * _STOREY * DRIFT_LIMIT - ops.nodeDisp(_ROOF, 1)
    ops.integrator("DisplacementControl", _ROOF, 1, reach / steps)
    for _ in range(steps):
        if ops.analyze(1):
            raise RuntimeError(f"displacement control did not converge at {structure}")
        most = max(most, ops.getLoadFactor(2))
    return most


def structures(count: int, seed: int) -> np.ndarray:
    """Scrambled Sobol' draws of every input but the wind."""
    shares = stats.qmc.Sobol(len(_STRUCTURE), seed=seed).random(count).T
    return np.column_stack([one.ppf(u) for one, u in zip(_STRUCTURE.values(), shares, strict=True)])


def truths(
    mean_winds: Sequence[float], count: int = 512, repeats: int = 8
) -> dict[float, tuple[float, float]]:
    """The drift grows with the wind, so the wind's tail beyond the critical one is exact."""
    critical = [[critical_wind(x) for x in structures(count, seed)] for seed in range(repeats)]
    means = {wind: _wind(wind).sf(critical).mean(1) for wind in mean_winds}
    return {wind: (p.mean(), stats.sem(p) / p.mean()) for wind, p in means.items()}


def _wind(mean: float) -> Any:
    return gumbel(mean, cov=0.3)


def _opensees() -> Any:
    try:
        import openseespy.opensees as ops
    except (ImportError, RuntimeError) as error:  # the second is for a missing shared library
        raise ImportError(
            "The frame needs OpenSeesPy: pip install -e '.[frame]'. On Linux it also needs BLAS "
            "and LAPACK, or the folder openseespylinux/lib on LD_LIBRARY_PATH."
        ) from error
    return ops


def _under_gravity(structure: np.ndarray) -> Any:
    """OpenSees with the weight applied and a unit wind ready; None if the weight is too much."""
    floor, roof, modulus, *yields, flange, roof_share = map(float, structure)
    ops = _opensees()
    ops.wipe()
    ops.logFile(os.devnull, "-noEcho")  # every collapse would print a page
    ops.model("basic", "-ndm", 2, "-ndf", 3)
    for node in range(6):
        ops.node(node + 1, _BAY * (node % 2), _STOREY * (node // 2))
    ops.fixY(0.0, 1, 1, 1)
    ops.geomTransf("PDelta", 1)
    column, beam = (0.28, 0.0105, 0.28, flange), (0.4, 0.0086, 0.18, 0.0135)  # HE 280 B, IPE 400
    for tag, shape in enumerate([column, column, beam, beam], 1):
        ops.uniaxialMaterial("Steel02", tag, yields[tag - 1], modulus, 0.002, 18.0, 0.925, 0.15)
        ops.section("WFSection2d", tag, tag, *shape, 6, 2)
        ops.beamIntegration("Lobatto", tag, tag, 4)
    members = [(1, 3, 1), (2, 4, 1), (3, 5, 2), (4, 6, 2), (3, 4, 3), (5, 6, 4)]
    for tag, (start, end, section) in enumerate(members, 1):
        ops.element("forceBeamColumn", tag, start, end, 1, section)

    ops.timeSeries("Linear", 1)
    ops.pattern("Plain", 1, 1)
    for node, weight in zip((3, 4, 5, 6), (floor, floor, roof, roof), strict=True):
        ops.load(node, 0.0, -weight / 2, 0.0)
    ops.constraints("Plain")
    ops.numberer("Plain")
    ops.system("BandGeneral")
    ops.test("NormDispIncr", 1e-9, 25)
    ops.algorithm("Newton")
    ops.integrator("LoadControl", 0.5)
    ops.analysis("Static")
    if ops.analyze(2):
        return None
    ops.loadConst("-time", 0.0)
    ops.pattern("Plain", 2, 1)
    ops.load(3, 1 - roof_share, 0.0, 0.0)
    ops.load(_ROOF, roof_share, 0.0, 0.0)
    return ops


if __name__ == "__main__":
    for wind, (truth, doubt) in truths(list(TRUTHS)).items():
        print(f"{wind:g}: ({truth:.4e}, {doubt:.2g})")
