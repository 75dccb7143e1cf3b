import math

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
        assert math.log(result.probability / truth) > -5 * result.cov  # sharper on the low side
        assert result.interval[0] <= result.probability <= result.interval[1]

    return check


@pytest.fixture
def assert_warned():
    """Checks that a result is flagged, by a warning that has one of the given phrases."""

    def check(result, *phrases):
        assert not result.reliable
        assert any(words in text for words in phrases for text in result.warnings), result.warnings

    return check
