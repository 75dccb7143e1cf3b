"""The risk before and after the data: `python run.py [figure.png]`."""

import dataclasses
import sys
from pathlib import Path

import aquifer
import numpy as np
from matplotlib.figure import Figure

import ebm_torch
from ebm_torch.config import load_problem


def draw_failures(axes, result):
    """The map, coloured by the typical aquifer among those that flood the cellar."""
    samples = result.failure_samples
    field = np.exp(samples.weights @ samples.x[:, 2:]).reshape(aquifer.CELLS.shape)
    east, north = aquifer.CELL_SIZE * aquifer.COLUMNS, aquifer.CELL_SIZE * aquifer.ROWS
    image = axes.imshow(field, "YlGnBu", aspect="auto", origin="lower", extent=(0, east, 0, north))
    axes.plot(aquifer.WELL_EAST, aquifer.WELL_NORTH, "wo", mec="black", label="well")
    axes.plot(*aquifer.HOUSE, "^", color="crimson", mec="white", ms=11, label="house")
    axes.set(title="Aquifers that flood, given the data", ylabel="north (m)")
    axes.set(xlabel="east (m), from the canal to the river")
    axes.legend(loc="upper right")
    axes.figure.colorbar(image, label="geometric mean transmissivity (m²/day)")


def draw_risks(axes, results, threshold):
    heads = np.linspace(10.5, threshold + 0.5, 100)
    for label, result in results.items():
        risk = result.exceedance(heads)
        axes.semilogy(heads, risk.probability, label=label)
        axes.fill_between(heads, risk.low, risk.high, alpha=0.25)
    axes.axvline(threshold, color="grey", linestyle="--", label="cellar floor")
    axes.set(title="Risk, with 95 % intervals", xlabel="winter head at the house (m)")
    axes.set(ylabel="probability of exceeding it")
    axes.legend(loc="lower left")


def main(figure_path=None):
    problem = load_problem(Path(__file__).with_name("problem.yaml"))
    results = {
        "before the data": ebm_torch.estimate(dataclasses.replace(problem, log_likelihood=None)),
        "after the data": ebm_torch.estimate(problem),
    }
    for label, result in results.items():
        print(f"{label}: {result}")
    if figure_path:
        figure = Figure(figsize=(11, 3.4), layout="constrained")
        left, right = figure.subplots(1, 2, width_ratios=[3, 2])
        draw_failures(left, results["after the data"])
        draw_risks(right, results, problem.threshold)
        figure.savefig(figure_path, dpi=90)
    return results


if __name__ == "__main__":
    main(*sys.argv[1:])
