import pytest
from scipy import stats

from ebm_torch import Problem


@pytest.fixture
def normals():
    """Makes a problem of NumPy functions with standard normal inputs."""

    def make(dim, quantity, threshold, log_likelihood=None):
        inputs = [stats.norm()] * dim
        return Problem(inputs, quantity, threshold, log_likelihood=log_likelihood, backend="numpy")

    return make


@pytest.fixture
def assert_right():
    """Checks a result to five of its standard errors, which must themselves be small."""

    def check(result, truth, largest_cov=0.02):
        assert result.reliable, result.warnings
        assert result.cov <= largest_cov
        assert result.probability == pytest.approx(truth, rel=5 * result.cov, abs=0)
        assert result.interval[0] <= result.probability <= result.interval[1]

    return check
