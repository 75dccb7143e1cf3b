from types import SimpleNamespace

import pytest

from ebm_torch import KSDStopping, RareEventModule, estimate


def stopping_round(callback, p_values, untestable=0, min_epochs=None):
    trainer = SimpleNamespace(min_epochs=min_epochs, min_steps=None, should_stop=False)
    module = SimpleNamespace(rounds=0, stopped_by=None)
    callback.on_train_start(trainer, module)
    for module.rounds, p_value in enumerate(p_values, 1):
        outputs = {"p_value": p_value, "testable": module.rounds > untestable}
        callback.on_train_batch_end(trainer, module, outputs, None, 0)
        if trainer.should_stop:
            assert module.stopped_by == "ksd"
            return module.rounds
    return None


def test_it_stops_at_the_first_p_value_that_reaches_the_level():
    assert stopping_round(KSDStopping(0.05), [0, 0.049, 0.05, 0.9]) == 3
    assert stopping_round(KSDStopping(0.05), [0, float("nan"), 0.01]) is None


def test_patience_counts_rounds_in_a_row_and_starts_again_with_each_run():
    callback = KSDStopping(patience=2)
    assert stopping_round(callback, [0.5, 0, 0.5, 0.5]) == 4
    assert stopping_round(callback, [0.5, 0.5]) == 2


def test_it_waits_for_the_method_and_for_min_epochs():
    assert stopping_round(KSDStopping(), [0.5] * 9, untestable=2) == 3
    assert stopping_round(KSDStopping(), [0.5] * 9, min_epochs=5) == 5


def test_it_ends_the_default_methods_training(problem):
    trace = estimate(problem, 10_000).trace
    assert trace.stopped_by == "ksd"
    assert trace.history["p_value"][-1] >= 0.05


def test_a_users_own_replaces_the_methods(problem, make_trainer):
    own = KSDStopping(patience=1000)
    module, trainer = RareEventModule(problem, 2000), make_trainer(callbacks=[own])
    trainer.fit(module)
    assert [one for one in trainer.callbacks if isinstance(one, KSDStopping)] == [own]
    assert module.stopped_by == "budget"


@pytest.mark.parametrize("arguments", [{"level": 0}, {"level": 95}, {"patience": 0}])
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        KSDStopping(**arguments)
