import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import Problem
from ebm_torch.methods.default.direct.proposals.table_fit import fit_tables
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.proposals.tables import Tables, cell_edges
from ebm_torch.sampling.moves import log_prior

CPU = torch.device("cpu")
INPUTS = [stats.bernoulli(1e-9), 3.0, stats.binom(2, 0.8), stats.norm()]


def test_the_cells_of_a_discrete_input_are_its_states():
    edges = cell_edges(Problem(INPUTS, lambda x: x.sum(1), 1), CPU)
    finite = [row[row.isfinite()].tolist() for row in edges]
    assert finite[0] == pytest.approx([stats.norm.isf(1e-9)], abs=1e-6)
    assert finite[1] == pytest.approx(stats.norm.ppf([0.04, 0.36]), abs=1e-9)
    assert len(finite[2]) > 90


def test_draws_follow_the_density_into_a_rare_state():
    problem = Problem(INPUTS, lambda x: x.sum(1), 1)
    proposal = Proposal.guarded(Tables.scouts(cell_edges(problem, CPU), [0, 1], 0.5))
    with torch.device("meta"):  # so that a tensor made without a device raises
        u, _ = proposal.draw(40_000, torch.Generator().manual_seed(0))
        weight = (log_prior(u) - proposal.log_prob(u)).exp()
    x = problem.to_physical(u)
    for chosen, truth in [
        (x[:, 0] == 1, 1e-9),
        (x[:, 2] == 0, 0.04),
        (u[:, 0] > 6.2, stats.norm.sf(6.2)),
    ]:
        terms = weight * chosen
        assert float(terms.mean()) == pytest.approx(truth, abs=5 * float(terms.std()) / 200)


def test_a_fit_gives_each_cut_set_a_part():
    problem = Problem([stats.bernoulli(0.02)] * 12, lambda x: x.sum(1), 1)
    generator = torch.Generator().manual_seed(0)
    u = torch.randn(400, 12, generator=generator, dtype=torch.float64)
    for cut in range(4):
        u[cut::4, 3 * cut : 3 * cut + 3] = 2.5
    weight, edges = torch.full_like(u[:, 0], 1 / 200)[:200], cell_edges(problem, CPU)
    with torch.device("meta"):
        tables = fit_tables(u[:200], weight, weight > 0, edges, generator)
    gain = float((tables.log_prob(u[200:]) - log_prior(u[200:])).mean())
    best = -np.log(4 * 0.02**3)
    assert best - 0.7 < gain < best + 0.05
