"""OpenTURNS distributions keep their law, whatever space their transformation starts from."""

import pickle

import numpy as np
import pytest
import torch
from scipy import special, stats

from ebm_torch import Problem
from ebm_torch.model.inputs.prior import Inputs

ot = pytest.importorskip("openturns")

LINKED = ot.CorrelationMatrix(2, [1, 0.6, 0.6, 1])
MARGINALS = [ot.LogNormal(0, 0.5), ot.Gamma(2, 1)]
JOINTS = {
    "independent": ot.JointDistribution([ot.Poisson(3), ot.Normal()]),
    "normal": ot.JointDistribution(MARGINALS, ot.NormalCopula(LINKED)),
    "student copula": ot.JointDistribution(MARGINALS, ot.StudentCopula(3, LINKED)),
    "student": ot.Student(3, [0, 1], [1, 2], ot.CorrelationMatrix(2)),
    "gumbel": ot.JointDistribution(MARGINALS, ot.GumbelCopula(2)),
    "clayton, discrete": ot.JointDistribution(
        [ot.Bernoulli(0.4), ot.Normal()], ot.ClaytonCopula(3)
    ),
    "multinomial": ot.Multinomial(5, [0.2, 0.3]),
}


def normals(n):
    return torch.from_numpy(np.random.default_rng(0).normal(size=(n, 2)))


@pytest.mark.parametrize(
    ("theirs", "law"),
    [
        (ot.Normal(1, 2), stats.norm(1, 2)),
        (ot.Distribution(ot.Gamma(2, 1)), stats.gamma(2)),
        (ot.WeibullMin(1, 2), stats.weibull_min(2)),
        (ot.Student(4), stats.t(4)),
        (ot.Poisson(3), stats.poisson(3)),
        (ot.Binomial(9, 0.01), stats.binom(9, 0.01)),
    ],
)
def test_one_variable_has_the_tails_of_scipys(theirs, law):
    u = torch.tensor([[-9.3], [-6], [-1], [0.3], [4], [7], [9.3]])
    np.testing.assert_allclose(
        Inputs([theirs]).to_physical(u), Inputs([law]).to_physical(u), rtol=1e-6
    )


@pytest.mark.parametrize("kind", JOINTS)
def test_the_joint_law_is_kept(kind):
    n = 10_000
    x = Inputs(JOINTS[kind]).to_physical(normals(n)).numpy()
    for corner in np.quantile(x, [0.05, 0.5, 0.95], axis=0, method="lower"):
        truth = JOINTS[kind].computeCDF(corner)
        assert abs((x <= corner).all(1).mean() - truth) < 5 * np.sqrt(truth * (1 - truth) / n)


@pytest.mark.parametrize("kind", JOINTS)
def test_points_come_back_and_the_problem_pickles(kind):
    problem, inputs = Problem(JOINTS[kind], abs, 0), Inputs(JOINTS[kind])
    x = pickle.loads(pickle.dumps(problem)).to_physical(2 * normals(10))
    np.testing.assert_allclose(inputs.to_physical(inputs.to_standard(x)), x, rtol=1e-6)
    assert inputs.independent == (kind == "independent",) * 2
    assert inputs.discrete[0] == (not JOINTS[kind].isContinuous())
    if kind in ("normal", "student copula", "gumbel", "multinomial"):
        assert inputs.to_standard(torch.tensor([[-1.0, 1.0]])).isnan().all()


def test_descriptions_tell_them_apart():
    described = [str(Inputs(joint).describe()) for joint in [*JOINTS.values()] * 2]
    assert len(set(described)) == len(JOINTS)


def test_a_copula_is_accurate_to_its_limit_and_warns_beyond():
    inputs = Inputs(JOINTS["gumbel"])
    first = inputs.to_physical(torch.tensor([[6.5, 0.0]]))[0, 0]
    assert stats.lognorm(0.5).sf(first) / special.ndtr(-6.5) == pytest.approx(1, abs=1e-5)
    with pytest.warns(RuntimeWarning, match="cut off"):
        assert inputs.to_physical(torch.tensor([[9.0, 9.0]])).isfinite().all()
