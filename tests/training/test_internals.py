"""Each test fails if Lightning changes something private that training/internals.py relies on."""

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.utilities import rank_zero_only

from ebm_torch import RareEventModule, estimate
from ebm_torch.training.internals import as_first_rank, count_step


def test_a_counted_step_is_the_trainers_global_step(make_trainer, problem):
    trainer = make_trainer(max_epochs=1)
    trainer.fit(RareEventModule(problem, 2000))
    count_step(trainer)
    assert trainer.global_step == 2


def test_no_gpu_is_asked_for_its_random_state(make_trainer, problem, monkeypatch):
    def refuse():
        raise AssertionError("CUDA was started")

    monkeypatch.setattr("pytorch_lightning.utilities.seed._collect_rng_states", lambda *_: refuse())
    estimate(problem, 2000)
    with pytest.raises(AssertionError, match="CUDA"):  # or the patch is no longer needed
        make_trainer().fit(RareEventModule(problem, 2000))


def test_a_later_rank_writes_as_the_first(monkeypatch):
    monkeypatch.setattr(rank_zero_only, "rank", 2)
    write = rank_zero_only(lambda: "written")
    with as_first_rank():
        assert write() == "written"
    assert write() is None


def test_another_slurm_jobs_checkpoint_is_left_alone(problem, tmp_path, monkeypatch):
    alone = estimate(problem, 2000)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "1")
    torch.save({}, "hpc_ckpt_1.ckpt")
    assert estimate(problem, 2000, callbacks=[ModelCheckpoint()]) == alone
    assert list((tmp_path / "checkpoints").glob("*.ckpt"))
