"""The parts of the search for a subspace, without a run."""

import pytest
import torch

from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.values import Calls, Gradients
from ebm_torch.methods.default.ledger import Ledger
from ebm_torch.methods.default.span.moments import Moments, left_out, scaled
from ebm_torch.methods.default.span.regression import ranked_outputs, slopes
from ebm_torch.methods.default.span.subspace import Subspace
from ebm_torch.sampling.hamiltonian import principal_axes


def calls_at(u, score):
    return Calls(u, score, 0 * score, torch.zeros(len(u), dtype=torch.bool))


def test_a_lifted_point_keeps_its_coordinates_and_takes_the_rest_from_the_prior(normal, generator):
    axes = torch.linalg.qr(normal(6, 6)).Q
    z = 3 + normal(4000, 2)
    u = Subspace(axes[:, :2]).lift(z, generator)
    torch.testing.assert_close(u @ axes[:, :2], z)
    rest = u @ axes[:, 2:]
    assert (rest.T @ rest / len(u) - torch.eye(4)).abs().max() < 5 * (2 / len(u)) ** 0.5


def test_the_ledger_keeps_whole_points_and_teaches_none_far_outside(normals, normal, generator):
    ledger = Ledger(Evaluator(normals(200, lambda x: x[:, 0], 3), 100), generator)
    ledger(normal(4, 200) * torch.tensor([1, 1, 1, 2.5])[:, None])
    ledger.work_in(Subspace(torch.eye(200, 2, dtype=torch.float64)))
    z = normal(5, 2)
    torch.testing.assert_close(ledger(z).score, z[:, 0])
    shapes = [tuple(calls.u.shape) for calls in (ledger.whole, ledger.calls, ledger.known)]
    assert shapes == [(9, 200), (9, 2), (8, 2)]


@pytest.mark.parametrize("shape", [(5, 40), (40, 5)])
def test_principal_axes_rebuild_the_second_moment(normal, shape):
    rows = normal(*shape)
    strength, axes = principal_axes(rows)
    assert axes.shape == (shape[1], 5) and (strength.diff() >= 0).all()
    torch.testing.assert_close(axes * strength @ axes.T, rows.T @ rows)


def test_gradients_of_any_size_show_their_span(normal):
    frame = torch.linalg.qr(normal(500, 4)).Q
    gradient = (normal(30, 3) @ frame[:, :3].T) * (10 * normal(30, 1)).exp()
    calls = calls_at(normal(30, 500), normal(30))
    rows = scaled(calls, Gradients(gradient), calls.score.max())
    axes = Moments(calls.u[:0], 0).added(rows[:10]).added(rows[10:20]).axes()
    assert axes.shape == (500, 3) and left_out(rows[20:], axes) < 1e-9
    assert left_out(scaled(calls, Gradients(frame.T[3:]), calls.score.max()), axes) > 1


def test_a_regression_finds_the_slope_whatever_the_skew_and_knows_when_there_is_none(normal):
    u, slope = normal(300, 100), normal(100)
    no_modes = u[:0].T, slope[:0]
    found, left = slopes(u, ranked_outputs(calls_at(u, (u @ slope).exp())), *no_modes)
    assert torch.cosine_similarity(found[:, 0], slope, 0) > 0.99 and left[0] < 0.05
    assert slopes(u, (u @ slope).abs()[:, None], *no_modes)[1][0] > 0.5
