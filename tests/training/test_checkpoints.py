"""Running this file writes the newest fixtures again, which only a new format version calls for."""

import json
import math
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from scipy import stats

from ebm_torch import (
    BiasPotential,
    Default,
    GaussianLikelihood,
    Likelihood,
    Paper,
    Problem,
    RareEventModule,
    RBFPotential,
    estimate,
)
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.methods.default.cache import stored_calls
from ebm_torch.references import GEV, Normal

FIXTURE = Path(__file__).parents[1] / "fixtures" / "checkpoint_v1.ckpt"
DEFAULT_FIXTURE = FIXTURE.with_name("checkpoint_v1_default.ckpt")


class Line(BiasPotential):
    def __init__(self):
        super().__init__(support=(-8, 12))
        self.slope = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x):
        return self.slope * x


def fixture_arguments():
    return {
        "problem": Problem([stats.norm()], lambda x: x[:, 0], 3.0),
        "budget": 2020,
        "method": Paper(20, 2, 2, 1, learning_rate=0.3, ksd_level=None),
        "potential": Line(),
        "p_ref": Normal(3, 1),
    }


def default_fixture_arguments():
    data = GaussianLikelihood(None, [0.0], 1.0)
    problem = Problem([stats.norm()], lambda x: x[:, 0], 3.0, log_likelihood=data)
    return {"problem": problem, "budget": 2000}


@pytest.fixture
def interrupted(make_trainer, tmp_path):
    """Trains a module for three rounds, and gives its checkpoint."""

    def train(module):
        trainer = make_trainer(max_epochs=3)
        trainer.fit(module)
        trainer.save_checkpoint(tmp_path / "three.ckpt")
        return tmp_path / "three.ckpt"

    return train


@pytest.mark.parametrize(
    "choices",
    [{}, {"potential": "mlp", "optimizer": partial(torch.optim.Adam, lr=0.1)}],
    ids=["sgd", "adam"],
)
def test_a_resumed_run_equals_an_unbroken_one(problem, method, choices, interrupted, make_trainer):
    arguments = {"problem": problem, "budget": 2000, "method": method, **choices}
    path = interrupted(RareEventModule(**arguments))
    assert torch.load(path, weights_only=True)["ebm_torch"]["format_version"] == 3

    module = RareEventModule(**arguments)
    make_trainer().fit(module, ckpt_path=path)
    unbroken = estimate(**arguments)
    assert module.rounds > 3
    assert module.result() == unbroken
    assert module.history == unbroken.trace.history


def test_load_from_checkpoint_resumes_with_data_and_a_users_potential(
    method, interrupted, make_trainer
):
    problem = Problem([stats.norm()], lambda x: x[:, 0], 2.0, log_likelihood=lambda x: -x[:, 0])
    budget = 17_000 if method.name == "paper" else 2000  # its warm-up takes 15,000
    arguments = {"problem": problem, "budget": budget, "method": method, "potential": Line()}
    path = interrupted(RareEventModule(**arguments))
    module = RareEventModule.load_from_checkpoint(path, **arguments)
    make_trainer().fit(module)
    assert module.result() == estimate(**arguments)


def test_a_likelihoods_predictions_are_kept(interrupted, make_trainer):
    data = Likelihood(lambda x: x[:, [0, 0]], lambda y: -y.abs().sum(1))
    problem = Problem([stats.norm()], lambda x: x[:, 0], 2.0, log_likelihood=data)
    arguments = {"problem": problem, "budget": 2000}
    path = interrupted(RareEventModule(**arguments))
    calls = stored_calls(torch.load(path, weights_only=True)["ebm_torch"]["run"])
    torch.testing.assert_close(calls.predictions, calls.score[:, None].expand(-1, 2))
    module = RareEventModule(**arguments)
    make_trainer().fit(module, ckpt_path=path)
    assert module.result() == estimate(**arguments)


def test_failed_calls_are_remembered(interrupted):
    problem = Problem([stats.norm()], lambda x: (x[:, 0] + 1).sqrt(), 2.0, batch_size=100)
    arguments = {"problem": problem, "method": Paper(10, 1, 1, 3), "on_failure": "safe"}
    module = RareEventModule(**arguments)
    loaded = RareEventModule.load_from_checkpoint(interrupted(module), **arguments).result()
    assert loaded.failed_calls == module.result().failed_calls > 0
    assert loaded.first_failure == module.result().first_failure


def test_the_last_checkpoint_of_estimate_gives_its_result(problem, make_trainer, tmp_path):
    saver = ModelCheckpoint(tmp_path)
    result = estimate(problem, 2000, callbacks=[saver])
    module = RareEventModule(problem, 2000)
    make_trainer().fit(module, ckpt_path=saver.best_model_path)
    assert module.result() == result


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"problem": Problem([stats.norm()] * 2, lambda x: x.sum(1), 5.0)}, "different problem"),
        ({"budget": 3000}, "different budget"),
        ({"seed": 1}, "different seed"),
        ({"method": "default"}, "different method"),
        ({"method": Paper(10, 1, 1, 0, decay=0.1)}, "different option decay"),
        ({"p_ref": GEV(shape=0.2)}, "different p_ref"),
        ({"optimizer": torch.optim.Adam}, "different optimizer"),
        ({"potential": "grid"}, "different potential"),
        ({"potential": RBFPotential(centres=7)}, "weights do not fit"),
        ({"potential": RBFPotential(kappa=3.0)}, "different V"),
    ],
)
def test_another_runs_checkpoint_is_refused(problem, interrupted, change, message):
    arguments = {"problem": problem, "budget": 2000, "method": Paper(10, 1, 1, 0), "p_ref": GEV()}
    path = interrupted(RareEventModule(**arguments))
    with pytest.raises(ValueError, match=message):
        RareEventModule.load_from_checkpoint(path, **arguments | change)


@pytest.mark.parametrize(
    ("entry", "message"), [(None, "not written by"), ({"format_version": 4}, "format version 4")]
)
def test_a_foreign_or_newer_checkpoint_is_refused(entry, message, tmp_path):
    torch.save(torch.load(FIXTURE, weights_only=True) | {"ebm_torch": entry}, tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match=message):
        RareEventModule.load_from_checkpoint(tmp_path / "a.ckpt", **fixture_arguments())


def test_format_version_1_opens_and_trains_on(make_trainer):
    module = RareEventModule.load_from_checkpoint(FIXTURE, **fixture_arguments())
    slope = module.potential.slope.item()
    assert slope < -1
    # p_ref · exp(V) is N(3 + slope, 1).
    assert module.result().probability == pytest.approx(stats.norm.sf(-slope), rel=1e-3)
    assert module.result().calls == 520

    module = RareEventModule(**fixture_arguments())
    make_trainer().fit(module, ckpt_path=FIXTURE)
    assert module.history["calls"] == list(range(120, 2021, 100))


def test_format_version_1_of_the_default_method_opens_and_trains_on(make_trainer):
    finished = RareEventModule.load_from_checkpoint(DEFAULT_FIXTURE, **default_fixture_arguments())
    trained_on = RareEventModule(**default_fixture_arguments())
    make_trainer().fit(trained_on, ckpt_path=DEFAULT_FIXTURE)
    assert trained_on.rounds > finished.rounds == 2
    for result in (finished.result(), trained_on.result()):
        assert result.calls == 2000 and result.cov < 0.05
        truth = stats.norm.sf(3, scale=0.5**0.5)
        assert result.probability == pytest.approx(truth, rel=5 * result.cov)


def direct_fixture_arguments():
    problem = Problem([stats.bernoulli(0.05)] * 6, lambda x: x.sum(1), 4)
    return {"problem": problem, "budget": 2000}


def emulated_fixture_arguments():
    data = GaussianLikelihood(None, [0.0], 1.0)
    problem = Problem([stats.norm()], lambda x: x[:, 0], 1.0, log_likelihood=data)
    return {"problem": problem, "budget": 100}


def local_fixture_arguments():
    problem = Problem([stats.norm()], lambda x: x[:, 0], 3.0)
    return {"problem": problem, "budget": 2000, "method": Default(emulator=None)}


# For each route: the run's arguments, its true answer, and the largest COV that is still sound.
ROUTES = {
    "direct": (direct_fixture_arguments, stats.binom.sf(3, 6, 0.05), 0.1),
    "emulated": (emulated_fixture_arguments, stats.norm.sf(2**0.5), 0.1),
    "local": (local_fixture_arguments, stats.norm.sf(3), 0.4),
}


def stored(version, route):
    return FIXTURE.with_name(f"checkpoint_v{version}_{route}.ckpt")


def assert_right(result, route):
    _, truth, largest_cov = ROUTES[route]
    assert result.reliable and result.cov < largest_cov
    assert abs(math.log(result.probability / truth)) < 4 * result.cov


@pytest.mark.parametrize(("version", "route"), [*((2, route) for route in ROUTES), (3, "direct")])
def test_stored_checkpoints_open_and_train_on(make_trainer, version, route):
    module = RareEventModule(**ROUTES[route][0]())
    make_trainer().fit(module, ckpt_path=stored(version, route))
    # A route whose state has gained fields since goes on from the calls, on the first route.
    assert module.rounds > 2 and module.result().route in (route, "direct")
    assert_right(module.result(), route)


@pytest.mark.parametrize(
    ("path", "arguments", "truth"),
    [
        (DEFAULT_FIXTURE, default_fixture_arguments, stats.norm.sf(3, scale=0.5**0.5)),
        *((stored(2, route), *ROUTES[route][:2]) for route in ROUTES),
        (stored(3, "direct"), *ROUTES["direct"][:2]),
    ],
)
def test_code_with_other_fields_goes_on_from_the_calls(path, arguments, truth, tmp_path):
    checkpoint = torch.load(path, weights_only=True)
    run, made = checkpoint["ebm_torch"]["run"], []
    if "state" in run:
        run["state"] = {f"{name}_renamed": value for name, value in run["state"].items()}
    torch.save(checkpoint, tmp_path / "a.ckpt")
    old = stored_calls(run).u

    def counted(self, u, call=Evaluator.__call__):
        made.append(u)
        return call(self, u)

    module = RareEventModule.load_from_checkpoint(tmp_path / "a.ckpt", **arguments())
    for name, weights in module.state_dict().items():
        assert weights.equal(checkpoint["state_dict"][name])
    with mock.patch.object(Evaluator, "__call__", counted):
        result = module.result()
    new = torch.cat(made)
    assert len(old) + len(new) == result.calls == arguments()["budget"]
    assert not (new[:, None] == old).all(2).any()
    assert result.reliable and result.cov < 0.1
    assert abs(math.log(result.probability / truth)) < 4 * result.cov


@pytest.mark.skipif(torch.cuda.is_available(), reason="the checkpoint would load onto the GPU")
def test_a_gpus_checkpoint_goes_on_here_with_other_random_numbers(problem, interrupted):
    path = interrupted(RareEventModule(problem, 2000))
    checkpoint = torch.load(path, weights_only=True)
    ours = checkpoint["ebm_torch"]
    ours["identity"] = json.dumps(json.loads(ours["identity"]) | {"device": "cuda"})
    ours["run"]["generator"] = torch.arange(16, dtype=torch.uint8)  # CUDA's is a seed and an offset
    torch.save(checkpoint, path)
    with pytest.warns(UserWarning, match="from a run on cuda"):
        result = RareEventModule.load_from_checkpoint(path, problem=problem, budget=2000).result()
    assert result.cov < 0.05
    assert result.probability == pytest.approx(stats.norm.sf(4 / 2**0.5), rel=5 * result.cov)


if __name__ == "__main__":
    trainer = pl.Trainer(accelerator="cpu", max_epochs=2, logger=False, enable_checkpointing=False)
    trainer.fit(RareEventModule(**direct_fixture_arguments()))
    trainer.save_checkpoint(stored(3, "direct"))
