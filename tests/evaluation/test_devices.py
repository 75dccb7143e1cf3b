"""The evaluator on an emulated device, which like a GPU refuses NumPy and the host's tensors.

Registering a device changes torch for good, so each test runs in a forked process.
"""

import dataclasses
import functools
import json
import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from scipy import stats
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

from ebm_torch import GaussianLikelihood, ModelFailure, Problem, estimate
from ebm_torch.evaluation.evaluator import Evaluator

register = getattr(backend_registration, "_setup_privateuseone_for_python_backend", None)
if sys.platform != "linux" or register is None:
    pytest.skip("needs fork, and a torch that takes a backend in Python", allow_module_level=True)

DEVICE = "privateuseone:0"
U = torch.linspace(-2, 2, 400, dtype=torch.float64).reshape(200, 2)
aten, to_host = torch.ops.aten, []


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = {"strides": values.stride(), "dtype": values.dtype, "device": DEVICE}
        tensor = cls._make_wrapper_subclass(cls, values.shape, **layout)
        tensor.values = values
        return tensor

    def tolist(self):
        return self.cpu().tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        leaves = kwargs.pop("device", None) == torch.device("cpu")
        if leaves or (op is aten.copy_.default and args[0].is_cpu):
            to_host.append(op)
        elif op not in (aten.copy_.default, aten.index.Tensor, aten.index_put_.default):
            on_host = [type(one) is torch.Tensor and one.ndim for one in tree_leaves(args)]
            assert not any(on_host), f"{op} mixes devices"
        plain = tree_map(lambda one: one.values if type(one) is cls else one, (args, kwargs))
        result = op(*plain[0], **plain[1])
        if op._schema.is_mutable:
            return kwargs.get("out", args[0])
        return tree_map(lambda r: cls(r) if torch.is_tensor(r) and not leaves else r, result)


def on_device(test):
    def child(arguments):
        register()
        library = torch.library.Library("aten", "IMPL")
        for op in (aten.empty.memory_format, aten.empty_strided.default, aten.arange.start_step):
            library.impl(op, functools.partial(made_by, op), "PrivateUse1")
        library.impl("_copy_from", lambda a, b, _=False: b.values.copy_(a), "PrivateUse1")
        test(**arguments)

    def made_by(op, *args, **kwargs):
        return OnDevice(op(*args, **kwargs | {"device": "cpu"}))

    @functools.wraps(test)
    def forked(**arguments):
        process = multiprocessing.get_context("fork").Process(target=child, args=(arguments,))
        process.start()
        process.join()
        assert process.exitcode == 0

    return forked


def needs_the_device(x):
    return x @ torch.ones(2, dtype=torch.float64, device=DEVICE)


PROBLEM = Problem([stats.norm()] * 2, needs_the_device, 3.0)


@on_device
def test_a_nan_stops_the_run_in_its_own_batch():
    evaluator = Evaluator(dataclasses.replace(PROBLEM, quantity=lambda x: x[:, 0].sqrt()), 1000)
    with pytest.raises(ModelFailure, match=r"x0=-2\.0.*the quantity is NaN"):
        evaluator(U.to(DEVICE))


@pytest.mark.parametrize("policy", ["raise", "event"])
@on_device
def test_a_batch_stays_whole_and_on_the_device(policy):
    sizes = []
    problem = dataclasses.replace(PROBLEM, quantity=lambda x: sizes.append(len(x)) or x.sum(1))
    found = Evaluator(problem, 1000, on_failure=policy)(U.to(DEVICE))
    assert sizes == [200] and not to_host and not found.score.is_cpu


@on_device
def test_a_numpy_model_gets_its_batch_in_one_copy():
    problem = dataclasses.replace(PROBLEM, quantity=lambda x: x.sum(1), backend="numpy")
    found = Evaluator(problem, 1000, on_failure="event")(U.to(DEVICE))
    assert len(to_host) == 1 and not found.score.is_cpu
    assert torch.equal(found.score.cpu(), U.sum(1))


@on_device
def test_workers_and_executors_hand_the_model_tensors_on_the_device():
    with ThreadPoolExecutor(2) as pool:
        for options in ({"workers": 2}, {"executor": pool}):
            with Evaluator(PROBLEM, 1000, **options) as evaluator:
                assert torch.equal(evaluator(U.to(DEVICE)).score.cpu(), U.sum(1))


@on_device
def test_replay_reuse_and_margins_stay_on_the_device(tmp_path):
    data = GaussianLikelihood(needs_the_device, [0.0], 1.0)
    problem = Problem(PROBLEM.inputs, lambda x: x, [1, 1.5], ">=", data, system=[[0, 1]])
    run = functools.partial(Evaluator, budget=1000, device=DEVICE)
    with run(problem, run_dir=tmp_path) as evaluator:
        first = evaluator(U.to(DEVICE))
    assert json.loads((tmp_path / "run.json").read_text())["device"] == "privateuseone"
    edited = dataclasses.replace(problem, quantity=lambda x: x + 0)
    with pytest.warns(UserWarning, match="It reproduced"):
        evaluator = run(edited, run_dir=tmp_path, resume=True)
    with evaluator:
        assert torch.equal(evaluator((U + 1e-12).to(DEVICE)).margins, first.margins)
        assert (first.margins.cpu()[-1] >= 0).all()
    evaluator = run(problem, reuse=tmp_path)
    evaluator.load_reused()
    assert torch.equal(evaluator.reused.score, first.score)


def test_a_run_on_the_cpu_does_not_start_cuda(monkeypatch):
    started = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: False)
    monkeypatch.setattr(torch.cuda, "get_rng_state_all", lambda: started.append(True) or [])
    monkeypatch.setattr(torch.cuda, "_lazy_init", lambda: started.append(True))
    estimate(dataclasses.replace(PROBLEM, quantity=lambda x: x.sum(1)), 2000)
    assert not started
