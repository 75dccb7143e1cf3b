"""Steady groundwater flow through a strip of land between a canal and a river.

Finite volumes for ∇·(T ∇h) + recharge = 0, with transmissivity T and head h. The head is fixed at
the canal (west) and the river (east); no water crosses the northern and southern edges.
"""

from pathlib import Path

import numpy as np

from ebm_torch import read_observations

ROWS, COLUMNS, CELL_SIZE = 4, 8, 100.0  # m
CANAL_LEVEL = 10.0  # m
SURVEY_RIVER_LEVEL, SURVEY_RECHARGE = 9.0, 1.0  # m and mm/day, when the wells were read
HOUSE = (450.0, 150.0)  # m east and north

CELLS = np.arange(ROWS * COLUMNS).reshape(ROWS, COLUMNS)
WEST, EAST = CELLS[:, 0], CELLS[:, -1]
# The two cells at each face: first the faces crossed going east, then those crossed going north.
BEHIND = np.concatenate([CELLS[:, :-1].ravel(), CELLS[:-1].ravel()])
AHEAD = np.concatenate([CELLS[:, 1:].ravel(), CELLS[1:].ravel()])


def cell_at(east, north):
    return CELLS[np.int_(north // CELL_SIZE), np.int_(east // CELL_SIZE)]


WELL_FILE = Path(__file__).with_name("wells.csv")
WELL_EAST, WELL_NORTH = read_observations(WELL_FILE, "east"), read_observations(WELL_FILE, "north")
WELLS = cell_at(WELL_EAST, WELL_NORTH)


def covariance(std=0.6, length=300.0):
    """The prior covariance of ln T between the cells: exponential in their distance."""
    north, east = CELL_SIZE * np.indices(CELLS.shape).reshape(2, -1)
    return std**2 * np.exp(-np.hypot(east - east[:, None], north - north[:, None]) / length)


def heads(transmissivity, recharge, river_level):
    """The heads (n, cells, seasons) in n aquifers (n, cells), for conditions (n, seasons)."""
    conductance = 2 / (1 / transmissivity[:, BEHIND] + 1 / transmissivity[:, AHEAD])
    matrix = np.zeros((len(transmissivity), CELLS.size, CELLS.size))
    matrix[:, BEHIND, AHEAD] = matrix[:, AHEAD, BEHIND] = -conductance
    matrix[:, CELLS.ravel(), CELLS.ravel()] = -matrix.sum(axis=2)
    inflow = np.repeat(recharge[:, None] / 1000 * CELL_SIZE**2, CELLS.size, axis=1)
    for bank, level in ((WEST, CANAL_LEVEL), (EAST, river_level[:, None])):
        to_bank = 2 * transmissivity[:, bank]  # the water is half a cell away
        matrix[:, bank, bank] += to_bank
        inflow[:, bank] += to_bank[..., None] * level
    return np.linalg.solve(matrix, inflow)


def simulate(x):
    """One solve for each row of x gives the heads during the survey and in a wet winter."""
    winter_recharge, winter_river_level, log_transmissivity = x[:, 0], x[:, 1], x[:, 2:]
    recharge = np.column_stack([np.full(len(x), SURVEY_RECHARGE), winter_recharge])
    river_level = np.column_stack([np.full(len(x), SURVEY_RIVER_LEVEL), winter_river_level])
    head = heads(np.exp(log_transmissivity), recharge, river_level)
    return {"survey": head[..., 0], "winter": head[..., 1]}


def head_at_house(solution):
    return solution["winter"][:, cell_at(*HOUSE)]


def heads_at_wells(solution):
    return solution["survey"][:, WELLS]
