import csv
from pathlib import Path

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import EarlyStopping, LearningRateMonitor
from pytorch_lightning.loggers import CSVLogger, Logger
from pytorch_lightning.strategies import SingleDeviceStrategy
from scipy import stats

from ebm_torch import RareEventModule, estimate

METRICS = {"kl", "ksd", "p_value", "acceptance", "calls", "estimate", "testable"}


class ListLogger(Logger):
    name, version = "list", 0

    def __init__(self):
        super().__init__()
        self.rows = []

    def log_metrics(self, metrics, step=None):
        self.rows.append((step, metrics))

    def log_hyperparams(self, params):
        pass


def test_a_users_trainer_gives_the_result_of_estimate(problem, method, make_trainer):
    module = RareEventModule(problem, 2000, 3, method=method)
    make_trainer().fit(module)
    assert module.stopped_by == "budget"
    assert module.result() == estimate(problem, 2000, 3, method=method)
    assert module.result() is module.result()


def test_a_trainer_with_lightnings_defaults_works(problem, tmp_path, capsys):
    module = RareEventModule(problem, 2000)
    pl.Trainer(accelerator="cpu", max_epochs=-1, default_root_dir=tmp_path).fit(module)
    assert "p_value" in capsys.readouterr().out  # in the progress bar
    assert len(list(tmp_path.rglob("*.ckpt"))) == 1
    assert module.result().calls <= 2000


@pytest.mark.parametrize("limit", ["max_epochs", "max_steps"])
def test_trainer_limits_count_rounds(problem, method, make_trainer, limit):
    module = RareEventModule(problem, 2000, method=method)
    trainer = make_trainer(**{limit: 2})
    trainer.fit(module)
    assert module.rounds == trainer.global_step == 2
    assert module.result().trace.stopped_by == "trainer"


def test_a_second_fit_goes_on_where_the_first_ended(problem, method, make_trainer):
    module = RareEventModule(problem, 2000, method=method)
    make_trainer(max_epochs=3).fit(module)
    make_trainer().fit(module)
    assert module.result() == estimate(problem, 2000, method=method)


def test_min_epochs_cannot_overspend(problem, method, make_trainer):
    module = RareEventModule(problem, 2000, method=method)
    make_trainer(min_epochs=40, max_epochs=50).fit(module)
    assert module.rounds < 40
    assert module.result().calls <= 2000


def test_every_round_reaches_every_logger(problem, method, tmp_path):
    own, table = ListLogger(), CSVLogger(tmp_path)
    history = estimate(problem, 2000, method=method, logger=[own, table]).trace.history
    assert set(history) == METRICS
    assert [step for step, _ in own.rows] == list(range(len(history["calls"])))
    with (Path(table.log_dir) / "metrics.csv").open() as file:
        rows = list(csv.DictReader(file))
    for name, values in history.items():
        assert [metrics[name] for _, metrics in own.rows] == values
        assert [float(row[name]) for row in rows] == values


def test_lightnings_callbacks_see_the_metrics_and_the_rate(problem, method):
    logger = ListLogger()
    stop = EarlyStopping("calls", mode="max", stopping_threshold=300)
    callbacks = [stop, LearningRateMonitor("epoch")]
    trace = estimate(problem, 2000, method=method, callbacks=callbacks, logger=logger).trace
    assert trace.stopped_by == "trainer"
    assert trace.history["calls"][-2] <= 300 < trace.history["calls"][-1]
    assert any("lr-SGDMomentum" in metrics for _, metrics in logger.rows)


def test_a_result_needs_training_and_ends_it(problem, make_trainer, tmp_path):
    module = RareEventModule(problem, 1000)
    with pytest.raises(RuntimeError, match="before training"):
        module.result()
    trainer = make_trainer(max_epochs=2)
    trainer.fit(module)
    module.result()
    with pytest.raises(RuntimeError, match="too late to save"):
        trainer.save_checkpoint(tmp_path / "late.ckpt")
    with pytest.raises(RuntimeError, match="too late to train"):
        make_trainer().fit(module)


def test_several_devices_are_refused(problem, make_trainer):
    strategy = SingleDeviceStrategy("cpu")
    strategy.world_size = 2
    with pytest.raises(ValueError, match="one device"):
        make_trainer(strategy=strategy).fit(RareEventModule(problem))


def test_low_precision_is_refused(problem, make_trainer):
    with pytest.raises(ValueError, match="float64"):
        make_trainer(precision="bf16-true").fit(RareEventModule(problem))


def test_a_baseline_is_refused(problem):
    with pytest.raises(ValueError, match="trains a potential"):
        RareEventModule(problem, method="subset")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_a_gpu_run_stays_on_the_gpu(problem, method):
    result = estimate(problem, 5000, method=method, accelerator="gpu")
    assert all(parameter.is_cuda for parameter in result.potential.parameters())
    if result.cov is not None:
        assert result.probability == pytest.approx(stats.norm.sf(8**0.5), rel=5 * result.cov)


def test_loggers_get_the_hyperparameters(problem, tmp_path):
    logger = pl.loggers.CSVLogger(tmp_path)
    estimate(problem, 2000, seed=3, potential="grid", logger=logger)
    logged = logger.experiment.hparams
    assert (logged["budget"], logged["seed"], logged["potential"]) == (2000, 3, "GridPotential")
    assert logged["options"]["momentum"] == 0.5
    assert "GridPotential" in next(tmp_path.rglob("hparams.yaml")).read_text()
