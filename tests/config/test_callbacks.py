import pytest
from pytorch_lightning.callbacks import ModelCheckpoint

from ebm_torch.config import ConfigError, compose


def test_the_ksd_patience_is_a_key_and_its_level_is_the_methods():
    assert "callbacks" not in compose([])
    (stop,) = compose(["callbacks.ksd.patience=3", "method.ksd_level=0.2"])["callbacks"]
    assert (stop.patience, stop.level) == (3, 0.2)


def test_groups_choose_a_checkpoint_and_a_gpu():
    settings = compose(["callbacks=checkpoint", "trainer=gpu"])
    assert [type(one) for one in settings["callbacks"]] == [ModelCheckpoint]
    assert settings["accelerator"] == "gpu"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["callbacks.ksd.patience=0"], "callbacks.ksd.patience"),
        (["callbacks.ksd.patience=2", "method.ksd_level=null"], "callbacks.ksd.level"),
        (["callbacks.ksd.patience=2", "method=subset"], "trains no potential"),
        (["+callbacks.mine._target_=builtins.dict"], "not a Lightning callback"),
    ],
)
def test_a_mistake_names_its_key(overrides, message):
    with pytest.raises(ConfigError, match=message):
        compose(overrides)
