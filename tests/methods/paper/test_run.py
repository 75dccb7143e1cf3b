import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

from ebm_torch import BiasPotential, GridPotential, Paper, Problem, estimate
from ebm_torch.references import Normal, Uniform

MANY_CHAINS = Paper(chains=200, samples=1, thinning=1, burn_in=11)
QUICK = Paper(chains=50, samples=2, thinning=1, burn_in=2)


def first_input(x):
    return x[:, 0]


def normal_tail(threshold=3.0, **more):
    return Problem([stats.norm()], first_input, threshold, **more)


def causes(result):
    return " ".join(result.warnings[1:])


class Line(BiasPotential):
    def __init__(self, support=(-8, 12)):
        super().__init__(support)
        self.slope = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return self.slope * x


def assert_close(result, truth):
    # With 200 states a round, log(estimate / truth) has a root mean square of at most 0.25 over
    # seeds. An untrained potential would be off by a factor of 300.
    assert abs(math.log(result.probability / truth)) < 4 * 0.25


@pytest.mark.parametrize("potential", ["rbf", "grid", "mlp"])
def test_each_potential_finds_a_lower_tail_in_large_units(potential):
    problem = Problem([stats.norm(5e6, 1e3)], first_input, 5e6 - 3e3, event="<=")
    result = estimate(problem, 200_000, method=MANY_CHAINS, potential=potential)
    assert_close(result, stats.norm.sf(3))
    assert result.trace.stopped_by == "ksd"
    assert len(result.warnings) == 1  # the general one
    assert np.all(np.diff(result.trace.grid) > 0)
    assert abs(np.median(result.trace.states) - problem.threshold) < 1.5e3


@pytest.mark.slow
@pytest.mark.parametrize("potential", ["rbf", "grid", "mlp"])
def test_each_potential_finds_a_posterior_tail(potential):
    # One observation of −1 with unit noise: the posterior is N(−1/2, 1/2). The prior gives 0.05.
    problem = normal_tail(-0.5 + 3 * 0.5**0.5, log_likelihood=lambda x: -((x[:, 0] + 1) ** 2) / 2)
    result = estimate(problem, 260_000, method=MANY_CHAINS, potential=potential)
    assert_close(result, stats.norm.sf(3))


def test_a_users_potential_reaches_its_known_optimum():
    # N(0, 1) tilted by exp(3 r) is N(3, 1). Over seeds the last slope scatters by 0.1.
    method = replace(MANY_CHAINS, learning_rate=0.5, ksd_level=None)
    result = estimate(normal_tail(), 50_000, method=method, potential=Line(), p_ref=Normal(3, 1))
    assert result.potential.slope.item() == pytest.approx(-3, abs=0.4)
    assert result.probability == pytest.approx(
        stats.norm.sf(-result.potential.slope.item()), rel=1e-3
    )


def test_any_torch_optimiser_trains():
    adam = partial(torch.optim.Adam, lr=0.1)
    result = estimate(normal_tail(), 200_000, method=MANY_CHAINS, optimizer=adam)
    assert_close(result, stats.norm.sf(3))


def test_rounds_follow_the_momentum_recursion_with_decay():
    class ConstantGradient(Line):
        def loss(self, reference, sample, density=None):
            return self.slope

    method = replace(QUICK, learning_rate=1.0, momentum=0.5, decay=0.1, ksd_level=None)
    result = estimate(
        normal_tail(), 50 + 4 * 200, method=method, potential=ConstantGradient(), p_ref=Normal(3, 1)
    )
    # Four rounds have three steps between them.
    expected = -(0.5 + 0.75 * math.exp(-0.1) + 0.875 * math.exp(-0.1 - 0.2))
    assert result.potential.slope.item() == pytest.approx(expected)
    assert result.calls == 850


def test_one_chain_keeps_to_the_budget_and_is_never_called_reliable():
    sizes = []

    def counted(x):
        sizes.append(len(x))
        return x[:, 0]

    result = estimate(Problem([stats.norm()], counted, 1.0), 1000, method="paper")
    assert sizes == [1] * result.calls
    assert result.calls == 1 + 2 * 405
    assert (result.interval, result.cov, result.reliable) == (None, None, False)
    assert "no error bar" in result.warnings[0]


def test_a_continued_run_equals_one_with_the_larger_budget(tmp_path):
    estimate(normal_tail(), 700, method=QUICK, run_dir=tmp_path)
    continued = estimate(normal_tail(), 1500, method=QUICK, run_dir=tmp_path, resume=True)
    assert continued == estimate(normal_tail(), 1500, method=QUICK)


def test_an_event_out_of_reach_is_named():
    result = estimate(normal_tail(30.0), 500, method=QUICK)
    assert "event was never reached" in causes(result)
    assert "without passing the Stein test" in causes(result)


def test_a_fixed_number_of_rounds_is_still_judged_by_the_stein_test():
    result = estimate(normal_tail(), 500, method=replace(QUICK, ksd_level=None))
    assert "without passing the Stein test" in causes(result)


def test_a_p_ref_that_misses_the_bulk_is_named():
    result = estimate(normal_tail(), 500, method=QUICK, p_ref=Uniform(3, 1))
    assert "usual values" in causes(result)


def test_a_potential_that_has_overshot_is_named():
    method = replace(QUICK, learning_rate=10.0)
    result = estimate(normal_tail(), 450, method=method, potential=Line(), p_ref=Normal(2, 1))
    assert "overshot" in causes(result)


def test_an_estimate_from_unvisited_values_is_named():
    potential = GridPotential((-8, 30))
    result = estimate(normal_tail(1.0), 500, method=QUICK, potential=potential, p_ref=Normal(9, 5))
    assert "never visited" in causes(result)


def test_a_support_that_misses_the_states_is_named():
    result = estimate(normal_tail(), 500, method=QUICK, potential=GridPotential((1, 9)))
    assert "outside the potential's range" in causes(result)


@pytest.mark.parametrize("on_failure", ["event", "safe"])
@pytest.mark.parametrize("potential", ["rbf", "grid"])
def test_failed_calls_are_named(on_failure, potential):
    problem = Problem(
        [stats.norm()], lambda x: x[:, 0].where(x[:, 0] > -1, math.nan), 2.0, batch_size=50
    )
    result = estimate(problem, 1000, method=QUICK, potential=potential, on_failure=on_failure)
    assert 0 <= result.probability <= 1
    assert "model calls failed" in causes(result)


@pytest.mark.parametrize("quantity", [lambda x: 0 * x[:, 0], lambda x: (x[:, 0] > 2).double()])
def test_a_quantity_without_a_density_never_passes(quantity):
    result = estimate(Problem([stats.norm()], quantity, 0.5), 2000, method=QUICK)
    assert "without passing the Stein test" in causes(result)


def test_data_that_rule_out_every_point_are_an_error():
    problem = normal_tail(log_likelihood=lambda x: torch.full_like(x[:, 0], -math.inf))
    with pytest.raises(ValueError, match="nowhere to start"):
        estimate(problem, 1000, method=replace(QUICK, step=1.0))


def test_a_diverging_potential_is_an_error():
    method = replace(QUICK, learning_rate=1e308)
    with pytest.raises(FloatingPointError, match="lower the learning rate"):
        estimate(normal_tail(), 1000, method=method, potential=Line(), p_ref=Normal(3, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"budget": 500}, "take 811 calls"),
        ({"target_cov": 0.1}, "has none"),
        ({"potential": GridPotential((-3, 2))}, "must have the threshold"),
        ({"p_ref": Uniform(0, 1)}, "both sides of the threshold"),
        ({"method": Paper(step=[1, 1])}, "step has 2 values"),
        ({"method": Paper(momentum=0.9), "optimizer": torch.optim.Adam}, "would ignore it"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_any_call(arguments, message):
    problem = Problem([stats.norm()], lambda x: pytest.fail("the model was called"), 3.0)
    with pytest.raises(ValueError, match=message):
        estimate(problem, **{"method": "paper"} | arguments)


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 0},
        {"samples": 2.5},
        {"thinning": True},
        {"move": "gibbs"},
        {"step": []},
        {"step": 2, "move": "pcn"},
        {"learning_rate": -1},
        {"momentum": 1},
        {"decay": -0.005},
        {"ksd_level": 95},
        {"ksd_flip": 0.6},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        Paper(**options)
