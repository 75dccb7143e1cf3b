"""Each warning, from a run that deserves it, and what is refused before a run."""

import numpy as np
import pytest
import pytorch_lightning as pl
from scipy import stats

from ebm_torch import Default, estimate, problems

ON_THE_MODEL = Default(emulator=None)


def test_training_that_is_stopped_before_the_event(normals, assert_warned):
    class StopAtOnce(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            trainer.should_stop = True

    result = estimate(normals(1, lambda x: x, 15), callbacks=[StopAtOnce()])
    assert_warned(result, "Training was stopped early")
    assert result.probability == 0 and result.interval == (0, 1)


def test_a_posterior_out_of_reach(normals, assert_warned):
    def rugged(x):
        return -1e4 * np.square(np.sin(5 * x).cumsum(1)).sum(1)

    assert_warned(
        estimate(normals(20, lambda x: x[:, 0], 1, rugged), 1000, method=ON_THE_MODEL),
        "posterior was not",
    )


def test_more_modes_than_the_budget_can_find(normals, assert_warned):
    axes = stats.ortho_group.rvs(30, random_state=0)
    result = estimate(normals(30, lambda x: abs(x @ axes).max(1), 4.5), 1000, method=ON_THE_MODEL)
    assert_warned(result, "modes were still turning up")
    assert_warned(result, "The weights are degenerate")


def test_a_target_that_the_budget_cannot_reach(assert_warned):
    result = estimate(problems.four_branch(), 2000, target_cov=1e-4)
    assert_warned(result, "above target_cov=0.0001")
    assert result.calls == 2000


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 3},
        {"chains": 8.5},
        {"local_move": "hmc"},
        {"step": 2},
        {"learning_rate": 0},
        {"momentum": 1},
        {"sgd_steps": 0},
        {"ksd_level": 1},
        {"ksd_flip": 0.7},
        {"training_share": float("nan")},
    ],
    ids=str,
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        Default(**options)


def test_sizes_that_cannot_work_are_refused_before_any_call(normals):
    with pytest.raises(ValueError, match="use at most 12,500 calls"):
        estimate(normals(20_000, pytest.fail, 0), 20_000)
    with pytest.raises(ValueError, match="budget of at least 400"):
        estimate(normals(1, pytest.fail, 0), 300, method=Default(chains=100, emulator=None))
