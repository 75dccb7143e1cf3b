import inspect
import pkgutil
import re
from pathlib import Path

import pytest
import torch
import yaml

import ebm_torch
from ebm_torch.config import ConfigError, compose
from ebm_torch.config.composition import CONF
from ebm_torch.config.settings import METHOD_OPTIONS

BUILT = [
    path
    for group in ("method", "potential", "p_ref", "problem")
    for path in sorted((CONF / group).glob("*.yaml"))
]


def label(path):
    return f"{path.parent.name}={path.stem}"


@pytest.mark.parametrize("path", BUILT, ids=label)
def test_each_config_file_offers_exactly_the_options_of_its_class(path):
    node = yaml.safe_load(path.read_bytes())
    options = set(inspect.signature(pkgutil.resolve_name(node.pop("_target_"))).parameters)
    if label(path) in ("method=default", "method=paper"):  # set in sampler and optimizer
        options -= {name for names in METHOD_OPTIONS.values() for name in names}
    assert set(node) == options


def test_the_manual_names_every_choice_and_key():
    manual = (Path(__file__).parents[2] / "docs" / "configuration.md").read_text("utf-8")
    in_code = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`\n]+)`", manual))))
    names = set(yaml.safe_load((CONF / "config.yaml").read_bytes()))
    for path in CONF.glob("*/*.yaml"):
        if path.parent.name != "experiment":
            names |= {path.parent.name, path.stem, *yaml.safe_load(path.read_bytes())}
    assert names - in_code - {"defaults", "hydra"} == set()


@pytest.mark.parametrize("name", ["default", "paper", "monte_carlo", "subset", "bus", "form"])
def test_an_untouched_method_has_the_defaults_that_it_has_in_python(name):
    method = compose([f"method={name}"])["method"]
    assert method.name == name and method == type(method)()


def test_the_groups_reach_the_method():
    shared = "sampler=random_walk sampler.chains=16 optimizer.lr=0.3 method.ksd_level=null"
    options = {"chains": 16, "learning_rate": 0.3, "ksd_level": None}
    default = compose(shared.split())["method"]
    assert default == ebm_torch.Default(local_move="random_walk", **options)
    paper = compose([*shared.split(), "method=paper", "sampler.step=[0.1,1]"])["method"]
    assert paper == ebm_torch.Paper(move="random_walk", step=(0.1, 1), **options)


@pytest.mark.parametrize(
    "value, paths",
    [
        ("7", ["7"]),
        ("Ann's run (1)", ["Ann's run (1)"]),
        ("[old run, 'a,b.csv',/data/ü.csv]", ["old run", "a,b.csv", "/data/ü.csv"]),
        ("null", []),
    ],
)
def test_reuse_takes_paths_as_people_type_them(value, paths):
    assert compose([f"reuse={value}"]).get("reuse", []) == [Path.cwd() / path for path in paths]


@pytest.mark.parametrize("choice", ["auto", "none", "gp", "mlp"])
def test_the_emulator_reaches_the_method(choice):
    expected = ebm_torch.Default(emulator=None if choice == "none" else choice)
    assert compose([f"emulator={choice}"])["method"] == expected


def test_values_reach_their_objects():
    settings = compose(
        [
            *("budget=2e4", "seed=0", "target_cov=0.05", "problem=load_capacity"),
            *("potential=mlp", "potential.support=[-1,4]", "potential.hidden=[3]"),
            *("p_ref=gev", "p_ref.shape=0.2", "optimizer=adam", "+optimizer.betas=[0.8,0.9]"),
        ]
    )
    assert (settings["budget"], settings["seed"], settings["target_cov"]) == (20_000, 0, 0.05)
    assert settings["problem"].has_data
    assert isinstance(settings["potential"], ebm_torch.MLPPotential)
    assert settings["potential"].support == (-1, 4)
    assert settings["p_ref"].shape == 0.2
    optimizer = settings["optimizer"](settings["potential"].parameters())
    assert isinstance(optimizer, torch.optim.Adam) and optimizer.defaults["betas"] == (0.8, 0.9)


@pytest.mark.parametrize(
    "overrides, key, hint",
    [
        ("+foo=1", "foo", "no such key"),
        ("~budget", "budget", "required"),
        ("budget=10", "budget", "too small"),
        ("budget=150.5", "budget", "whole number"),
        ("seed=-1", "seed", "from 0"),
        ("workers=0", "workers", "at least 1"),
        ("on_failure=ignore", "on_failure", "'safe'"),
        ("problem.threshold=nan", "problem.threshold", "finite"),
        ("+problem.foo=1", "problem.foo", "threshold"),
        ("p_ref.scale=-1", "p_ref.scale", "positive"),
        ("potential.support=[3,1]", "potential.support", "low < high"),
        ("potential._target_=missing.Potential", "potential._target_", "missing"),
        ("potential._target_=torch.nn.ReLU", "potential._target_", "BiasPotential"),
        ("method.ksd_level=2", "method.ksd_level", "2"),
        ("optimizer.lr=-1", "optimizer.lr", "-1"),
        ("optimizer=adam optimizer.lr=-1", "optimizer.lr", "-1"),
        # A setting that would do nothing is a mistake too.
        ("sampler.samples=10", "sampler.samples", "ignore"),
        ("method=subset potential=mlp", "potential", "ignore"),
        ("method=paper target_cov=0.1", "target_cov", "ignore"),
        ("method=paper emulator=gp", "emulator", "method=paper would ignore"),
        ("method=subset emulator=none", "emulator", "method=subset would ignore"),
        ("emulator._target_=torch.nn.ReLU", "emulator", "Emulator"),
        ("+emulator.width=3", "emulator.width", "ignore"),
        ("method=paper reuse=old", "reuse", "earlier calls"),
        ("executor=dask workers=2", "workers", "ignore"),
    ],
)
def test_mistakes_are_traced_to_their_key(overrides, key, hint):
    with pytest.raises(ConfigError) as caught:
        compose(overrides.split())
    assert caught.value.key == key and hint in caught.value.cause
