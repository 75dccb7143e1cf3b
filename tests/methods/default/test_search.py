import numpy as np
import torch
from scipy import stats

from ebm_torch import RBFPotential
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.default.probe import most_calls, probe
from ebm_torch.methods.default.search import Search
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal
from ebm_torch.references import Normal


def search_of(problem):
    generator = torch.Generator().manual_seed(0)
    return Search(Evaluator(problem, 100_000), RBFPotential(), Normal(), generator, 40)


def draw_at(search, *point):
    """Puts one chosen point in the archive, as if a scout had found it."""
    u = torch.tensor([point], dtype=torch.float64)
    search.archive.add(u, search.evaluator(u), search.scouts())


def test_a_point_on_the_flank_of_a_narrow_mode_leads_to_its_peak(normals):
    def log_likelihood(x):
        broad, narrow = stats.norm.logpdf(x, 0, 0.3), stats.norm.logpdf(x, 3, 0.05)
        return np.logaddexp(broad.sum(1), narrow.sum(1))

    search = search_of(normals(2, lambda x: x.sum(1), 6, log_likelihood))
    for _ in range(3):
        search.sample(Proposal.of(Mixture.spherical(2, 0.5, "cpu")), 500)
        search.advance()
    assert search.bulk.power == 1 and search.climbers() is None

    draw_at(search, 3.3, 3.3)  # its likelihood is 1e-14 of the peak's
    for _ in range(4):
        search.sample(search.climbers(), 60)
    assert (search.archive.u - 3).norm(dim=1).min() < 0.05


def test_a_probe_finds_a_modes_nearest_point_and_its_probability_in_few_calls(normals):
    search = search_of(normals(100, lambda x: (x[:, 40] - x[:, 41]) / 2**0.5, 3))
    search.sample(search.bulk.proposal, 20_000)
    search.advance()
    draw_at(search, *np.ones(40), 6, -2, *np.ones(58))
    before = search.evaluator.calls
    mode = probe(search, len(search.archive) - 1, log_total=0.0)
    expected = np.r_[np.zeros(40), 3 / 2**0.5, -3 / 2**0.5, np.zeros(58)]
    assert np.allclose(mode.centre, expected)
    assert abs(mode.log_mass - stats.norm.logsf(3)) < 0.1
    assert search.evaluator.calls - before < most_calls(100) / 3


def test_the_tip_of_a_convex_region_is_not_taken_for_a_mode_larger_than_the_event(normals):
    # A plane that touches this ball has 800 times its probability.
    problem = normals(15, lambda x: -((x - 0.8) ** 2).sum(1), -5)
    log_total = stats.ncx2.logcdf(5, 15, 15 * 0.8**2)
    search = search_of(problem)
    search.sample(search.bulk.proposal, 20_000)
    search.advance()
    draw_at(search, *np.full(15, 0.5))
    assert abs(probe(search, len(search.archive) - 1, log_total).log_mass - log_total) < 1e-6
