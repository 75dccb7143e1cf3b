"""What a Lightning user expects of the module."""

import sys
from types import ModuleType

import pytest
import pytorch_lightning as pl
import torch
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from ebm_torch import RareEventModule, RBFPotential, estimate


@pytest.mark.parametrize(
    "form", [lambda o, s: ([o], [s]), lambda o, s: {"optimizer": o, "lr_scheduler": s}]
)
def test_a_scheduler_steps_once_a_round_and_resumes(problem, make_trainer, tmp_path, form):
    class Scheduled(RareEventModule):
        def configure_optimizers(self):
            optimizer = torch.optim.Adam(self.potential.parameters(), lr=0.1)
            return form(optimizer, LambdaLR(optimizer, lambda rounds: 0.5**rounds))

    trainer = make_trainer(max_epochs=2)
    trainer.fit(Scheduled(problem, 2000))
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0.025
    trainer.save_checkpoint(tmp_path / "two.ckpt")
    trainer = make_trainer(max_epochs=3)
    trainer.fit(Scheduled(problem, 2000), ckpt_path=tmp_path / "two.ckpt")
    assert trainer.optimizers[0].param_groups[0]["lr"] == 0.0125


def test_a_plateau_scheduler_watches_the_loss(problem, make_trainer):
    class Scheduled(RareEventModule):
        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            return [optimizer], [ReduceLROnPlateau(optimizer, threshold=0)]

    module = Scheduled(problem, 2000)
    make_trainer(max_epochs=3).fit(module)
    assert module.lr_schedulers().best == min(module.history["kl"])


def test_the_gradient_hooks_fire_at_each_step(problem, method):
    seen = []

    class Watcher(pl.Callback):
        def on_after_backward(self, trainer, module):
            seen.append(any(p.grad is not None for p in module.potential.parameters()))

        def on_before_optimizer_step(self, trainer, module, optimizer):
            seen.append("step")

    watched = estimate(problem, 2000, method=method, callbacks=[Watcher()])
    assert seen and seen == [True, "step"] * (len(seen) // 2)
    assert watched == estimate(problem, 2000, method=method)


def test_hparams_have_the_potentials_settings(problem):
    hparams = RareEventModule(problem, seed=3, potential=RBFPotential(kappa=2.5)).hparams
    assert (hparams.seed, hparams.potential) == (3, "RBFPotential")
    assert hparams.potential_settings["kappa"] == 2.5


def test_the_other_lightning_package_is_named(problem, monkeypatch, recwarn):
    monkeypatch.setitem(sys.modules, "lightning.pytorch", ModuleType("lightning.pytorch"))
    theirs = type("Callback", (), {"__module__": "lightning.pytorch.callbacks"})
    with pytest.raises(TypeError, match="import pytorch_lightning as L"):
        estimate(problem, 2000, callbacks=[theirs()])
    estimate(problem, 2000)
    assert not recwarn
    with pytest.warns(UserWarning, match="import pytorch_lightning as L"):
        RareEventModule(problem)
