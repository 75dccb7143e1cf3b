import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import estimate
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.default.direct.leads import Leads
from ebm_torch.methods.default.direct.probe import Probe, most_calls
from ebm_torch.methods.default.direct.scouts import around_outliers, scouts
from ebm_torch.methods.setup import make_setup
from ebm_torch.proposals.mixture import Mixture
from ebm_torch.proposals.proposal import Proposal


def start(problem):
    setup = make_setup("default", None, "auto", None, 0, None)
    run = setup.start(Evaluator(problem, 10_000), torch.device("cpu"))
    run.context.evaluator.budget = 100_000  # rounds stay sized for the smaller one
    return run.context, run.state.search


def sampled(context, search, proposal, size):
    return search.evaluated(context, proposal.draw(size, context.generator)[0], proposal)[0]


def draw_at(context, search, *point):
    """Puts one chosen point in the archive, as if a scout had found it."""
    u = torch.tensor([point], dtype=torch.float64)
    return search.evaluated(context, u, scouts(context, search))[0]


def probe_last(context, search, log_total):
    modes, explained = Probe(context, search, search.archive.points[-1:], 0.05).modes(log_total)
    assert explained
    return modes


def test_a_point_on_the_flank_of_a_narrow_mode_leads_to_its_peak(normals):
    def log_likelihood(x):
        broad, narrow = stats.norm.logpdf(x, 0, 0.3), stats.norm.logpdf(x, 3, 0.05)
        return np.logaddexp(broad.sum(1), narrow.sum(1))

    context, search = start(normals(2, lambda x: x.sum(1), 6, log_likelihood))
    for _ in range(3):
        search = sampled(context, search, Proposal.of(Mixture.spherical(2, 0.5, "cpu")), 500)
        search = search.advanced(context, np.inf)
    assert search.bulk.power == 1 and around_outliers(search) is None

    search = draw_at(context, search, 3.3, 3.3)  # its likelihood is 1e-14 of the peak's
    for _ in range(4):
        search = sampled(context, search, around_outliers(search), 60)
    assert (search.archive.u - 3).norm(dim=1).min() < 0.05


def test_a_probe_finds_a_modes_nearest_point_and_its_probability(normals):
    context, search = start(normals(100, lambda x: (x[:, 40] - x[:, 41]) / 2**0.5, 3))
    search = sampled(context, search, search.bulk.proposal, 20_000)
    search = search.advanced(context, np.inf)
    search = draw_at(context, search, *np.ones(40), 6, -2, *np.ones(58))
    before = context.evaluator.calls
    (mode,) = probe_last(context, search, log_total=-5.0)
    expected = np.r_[np.zeros(40), 3 / 2**0.5, -3 / 2**0.5, np.zeros(58)]
    assert np.allclose(mode.centre, expected)
    assert abs(mode.log_mass - stats.norm.logsf(3)) < 0.1
    assert context.evaluator.calls - before <= most_calls(100)


def test_a_curved_mode_that_is_seen_from_the_side_is_not_taken_for_a_small_one(normals):
    context, search = start(normals(10, lambda x: x[:, 0] - 0.08 * x[:, 1] ** 2, 3))
    search = sampled(context, search, search.bulk.proposal, 20_000).advanced(context, np.inf)
    search = draw_at(context, search, 7, 6, *np.zeros(8))
    truth = np.log(stats.norm.expect(lambda z: stats.norm.sf(3 + 0.08 * z**2)))
    first, *others = probe_last(context, search, truth)
    assert first.log_mass < truth - 3 < others[-1].log_mass < truth


def test_the_tip_of_a_convex_region_is_not_taken_for_a_mode_larger_than_the_event(normals):
    # A plane that touches this ball has 800 times its probability.
    problem = normals(15, lambda x: -((x - 0.8) ** 2).sum(1), -5)
    log_total = stats.ncx2.logcdf(5, 15, 15 * 0.8**2)
    context, search = start(problem)
    search = sampled(context, search, search.bulk.proposal, 20_000)
    search = search.advanced(context, np.inf)
    search = draw_at(context, search, *np.full(15, 0.5))
    assert abs(probe_last(context, search, log_total)[0].log_mass - log_total) < 1e-6


OUTPUTS = {
    "capped": (20, lambda value: np.minimum(value, 3)),
    "flagged": (20, lambda value: np.where(value >= 3, 999, value)),
    "rounded": (50, lambda value: np.floor(20 * value) / 20),
}


def two_planes(normals, output):
    """x₀ ≥ 3, or a steeper plane as far out that faces all other inputs. Also gives its normal."""
    dim, report = OUTPUTS[output]
    facing = np.r_[0, np.linspace(1, 2, dim - 1)]
    facing /= np.linalg.norm(facing)
    return normals(dim, lambda x: report(np.maximum(x[:, 0], 2 * x @ facing - 3)), 3), facing


@pytest.mark.parametrize("output", OUTPUTS)
def test_a_probe_finds_a_mode_where_the_output_shows_no_slope(normals, output):
    problem, facing = two_planes(normals, output)
    context, search = start(problem)
    search = sampled(context, search, search.bulk.proposal, 20_000).advanced(context, np.inf)
    first_mode = 3 * torch.eye(problem.dim, dtype=torch.float64)[:1]
    leads = Leads(context)
    assert leads.follow(search, Proposal.of(Mixture.around(first_mode, None))) > 0

    mode = max(leads.modes, key=lambda mode: mode.centre.numpy() @ facing)
    distance = float(mode.centre.norm())
    # Rounding to 0.05 moves each change, of about 0.1, by 0.02 or so: that is a cosine of 0.98.
    assert mode.centre.numpy() @ facing / distance > (0.95 if output == "rounded" else 1 - 1e-9)
    # Such output cannot be interpolated, so the edge is known to one of the line's steps of 0.5.
    assert stats.norm.logsf(3.5) <= mode.log_mass <= stats.norm.logsf(2.5)
    assert mode.log_mass == pytest.approx(stats.norm.logsf(distance), abs=0.1)


@pytest.mark.parametrize("output", OUTPUTS)
def test_such_a_mode_has_its_probability_in_the_estimate(normals, assert_right, output):
    problem, _ = two_planes(normals, output)
    # An error of five times this COV is half of what a lost mode would make.
    assert_right(estimate(problem, 6000), 1 - stats.norm.cdf(3) ** 2, largest_cov=0.05)
