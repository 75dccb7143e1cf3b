import numpy as np
import pytest
from scipy import stats
from scipy.spatial import distance

from ebm_torch.model.inputs.fields.modes import Modes
from ebm_torch.model.inputs.prior import Inputs

GRID = np.indices((6, 6)).reshape(2, -1).T
COVARIANCE = np.exp(-distance.cdist(GRID, GRID) / 3)


def test_modes_do_not_depend_on_rounding():
    noise = 1e-15 * np.random.default_rng(0).standard_normal(COVARIANCE.shape)
    one, other = Modes(COVARIANCE), Modes(COVARIANCE + noise + noise.T)
    assert abs(abs(one.vectors) - abs(other.vectors)).max() > 0.01  # a square has equal eigenvalues
    assert one.factor(36) == pytest.approx(other.factor(36), abs=1e-10)
    assert one.directions(2) == pytest.approx(other.directions(2), abs=1e-10)
    assert one.factor(36).T @ one.factor(36) == pytest.approx(COVARIANCE)


def test_leading_modes_of_mixed_inputs():
    spread = np.linspace(1, 2, 36)
    covariance = COVARIANCE * np.outer(spread, spread)
    field = stats.multivariate_normal(np.zeros(36), covariance)
    inputs = Inputs({"v": stats.norm(np.zeros(4)), "c": 2.0, "k": field, "a": stats.expon()})
    directions, shares = inputs.leading_modes(7)
    variances = np.linalg.eigvalsh(covariance)[::-1]
    expected = [1, variances[0] / variances.sum(), *[0.25] * 4, variances[1] / variances.sum()]
    assert shares.tolist() == pytest.approx(expected)
    assert (directions.T @ directions).numpy() == pytest.approx(np.eye(7))
    assert directions[40, 0] == directions[0, 2] == 1
    moved = inputs.to_physical(directions.T)[[1, 6], 5:41].numpy()
    assert moved @ covariance == pytest.approx(variances[:2, None] * moved)
    assert inputs.leading_modes(100)[0].shape == (41, 41)
