"""`estimate`: a problem in, a probability out."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

from ebm_torch.checks import checked_seed, whole_number
from ebm_torch.errors import AlreadyFinished, ReplayDiverged, RunFolderError
from ebm_torch.evaluation.evaluator import Evaluator
from ebm_torch.evaluation.reuse.readers import names_any
from ebm_torch.evaluation.run_folder.files import CALLS_KEPT, writing
from ebm_torch.evaluation.run_folder.manifest import RESULT_FILE
from ebm_torch.methods.base import Baseline, Method
from ebm_torch.methods.optimisers import OptimizerFactory
from ebm_torch.methods.setup import PRef, check_problem, checked_target, describe_method
from ebm_torch.model.problem import Problem
from ebm_torch.potentials import BiasPotential
from ebm_torch.progress import progress_bar
from ebm_torch.results.result import Result

_TRAINED = ("default", "paper")
_BASELINES = {"monte_carlo": "MonteCarlo", "subset": "Subset", "bus": "Bus", "form": "Form"}


def estimate(
    problem: Problem,
    budget: int = 10_000,
    seed: int = 0,
    *,
    method: str | Method | Baseline = "default",
    potential: str | BiasPotential | None = None,
    p_ref: PRef = "auto",
    optimizer: OptimizerFactory | None = None,
    callbacks: Sequence[Any] = (),
    logger: Any = None,
    target_cov: float | None = None,
    accelerator: str = "cpu",
    devices: int | Sequence[int] = 1,
    workers: int = 1,
    executor: Executor | None = None,
    on_failure: str = "raise",
    run_dir: str | os.PathLike[str] | None = None,
    resume: bool = False,
    reuse: Any = None,
    progress: bool = False,
) -> Result:
    """Estimate the probability of the problem's event, given its data if it has any.

    The same seed gives the same result. Nothing is printed or written unless asked for, and the
    global random states of torch and NumPy are not used.

    Args:
        problem: The inputs, the quantity, the event and the data.
        budget: The most model calls to make. A point counts once, whether its quantity, its
            likelihood or both are evaluated.
        seed: A whole number from 0 up.
        method: "default", "paper", "monte_carlo", "subset", "bus" or "form", or that method's
            options, such as `Default(...)`, `Paper(...)` or `Subset(...)`.
        potential: "rbf" (the default), "mlp", "grid" or a `BiasPotential`. A copy is trained, and
            it comes back as `result.potential`.
        p_ref: A family's name, a `Reference` or a torch distribution, in the quantity's units.
        optimizer: A function from parameters to a torch optimiser, such as
            `functools.partial(torch.optim.Adam, lr=0.1)`. The default is SGD with momentum.
        callbacks: Lightning callbacks. Each round of training is one epoch.
        logger: A Lightning logger or a list of them, which gets every round's metrics.
        target_cov: Stop once the estimate's coefficient of variation is this small.
        accelerator: "cpu", or "gpu" for a CUDA device.
        devices: 1, or a list with one GPU's index. Several devices are refused.
        workers: The number of processes that evaluate the model.
        executor: A `concurrent.futures` executor that evaluates the model instead.
        on_failure: What a failed model call means: "raise", "event" or "safe".
        run_dir: A folder that gets every finished model call, and the result.
        resume: Go on with the run in `run_dir`, or continue it with a larger budget.
        progress: Show progress on standard error: a bar, or a few lines if that is no terminal.
        reuse: Earlier calls of the same model for the default method to learn from: a run folder,
            a CSV file, arrays `(x, quantity)`, or a list of these. They cost no budget, apart from
            a few that are repeated as a check.

    Example:
        >>> from scipy import stats
        >>> problem = Problem([stats.norm()] * 2, lambda x: x.sum(1), threshold=1.0)
        >>> result = estimate(problem, budget=20_000, method="monte_carlo")
        >>> round(result.probability, 1), result.calls
        (0.2, 20000)
    """
    check_problem(problem)
    budget, seed = whole_number("budget", budget, 1), checked_seed(seed)
    target_cov = checked_target(target_cov)
    device = device_of(accelerator, devices)
    if not isinstance(callbacks, list | tuple):
        callbacks = [] if callbacks is None else [callbacks]

    run: Callable[[Evaluator], Result]
    # The caller may be under no_grad or inference_mode, and the potential has to be trained.
    with torch.inference_mode(False), torch.enable_grad():
        if (baseline := _baseline(method)) is not None:
            _refuse_training_arguments(baseline, potential, p_ref, optimizer, callbacks, logger)
            settings = describe_method(baseline, seed, target_cov)
            run = partial(baseline.run, seed=seed, device=device, target_cov=target_cov)
        else:
            choices: dict[str, Any] = {"method": method, "potential": potential, "p_ref": p_ref}
            choices |= {"optimizer": optimizer, "target_cov": target_cov}
            settings, run = _training(problem, budget, seed, choices, device, callbacks, logger)
        if settings["method"] == "default":
            run = partial(_with_reused, run)
        elif names_any(reuse):
            raise ValueError(
                f"method={settings['method']!r} cannot learn from earlier calls, so it has no use "
                "for reuse: only the default method can"
            )

        with (
            progress_bar(budget, progress) as advance,
            Evaluator(
                problem,
                budget,
                workers=workers,
                executor=executor,
                on_failure=on_failure,
                run_dir=run_dir,
                resume=resume,
                settings=settings,
                progress=advance,
                device=device,
                reuse=reuse,
            ) as evaluator,
        ):
            if run_dir is None:
                return run(evaluator)
            folder = Path(run_dir).expanduser().absolute()  # the model may change directory
            return _run_and_save(run, evaluator, folder / RESULT_FILE)


def _with_reused(run: Callable[[Evaluator], Result], evaluator: Evaluator) -> Result:
    evaluator.load_reused()
    return run(evaluator)


def _run_and_save(run: Callable[[Evaluator], Result], evaluator: Evaluator, path: Path) -> Result:
    try:
        with writing("a file of a logger or callback", CALLS_KEPT, only_if_full=True):
            result = run(evaluator)
    except AlreadyFinished:
        try:
            return Result.load(path)
        except ValueError as error:
            advice = "The calls are kept: move that file away, and resume to get a new result"
            raise RunFolderError(f"{error}. {advice}") from error
    except ReplayDiverged as diverged:
        evaluator.restart(diverged)
    except ValueError as refusal:
        if evaluator.calls or not evaluator.spent_before:
            raise
        raise RunFolderError(
            f"the {evaluator.spent_before:,} calls in {path.parent} leave {evaluator.budget:,} of "
            f"the budget, and nothing is lost if the run is resumed with a larger one: {refusal}"
        ) from refusal
    else:
        result = replace(result, calls=evaluator.spent_before + result.calls)
        evaluator.store_result(result.save)
        return result
    return _run_and_save(run, evaluator, path)


def _training(
    problem: Problem,
    budget: int,
    seed: int,
    choices: dict[str, Any],
    device: torch.device,
    callbacks: Sequence[Any],
    logger: Any,
) -> tuple[dict[str, Any], Callable[[Evaluator], Result]]:
    """The settings of a trained method, and the function that runs it."""
    with _import_side_effects_undone():
        from ebm_torch.training import RareEventModule, fit

    fit.check_trainer_arguments(callbacks, logger)

    def new_module() -> RareEventModule:
        with warnings.catch_warnings():  # the Trainer is ours, whatever the caller has imported
            warnings.filterwarnings("ignore", "for RareEventModule's Trainer")
            return RareEventModule(problem, budget, seed, **choices)

    unused = [new_module()]

    def run(evaluator: Evaluator) -> Result:  # a module trains once, and a run may restart
        module = unused.pop() if unused else new_module()
        return fit.fit(module, evaluator, device, callbacks, logger)

    return unused[0]._setup.describe(), run


def _baseline(method: object) -> Baseline | None:
    """The baseline that `method` stands for, or None if it trains a potential."""
    if isinstance(method, str) and method in _BASELINES:
        home = "ebm_torch.baselines.form" if method == "form" else "ebm_torch.baselines"
        return getattr(import_module(home), _BASELINES[method])()
    if not isinstance(method, type):
        if isinstance(method, Baseline):
            return method
        if isinstance(method, Method) or (isinstance(method, str) and method in _TRAINED):
            return None
    names = ", ".join(map(repr, [*_TRAINED, *_BASELINES]))
    raise ValueError(f"method must be one of {names}, or options such as Paper(), got {method!r}")


def _refuse_training_arguments(
    baseline: Baseline,
    potential: object,
    p_ref: object,
    optimizer: object,
    callbacks: Sequence[Any],
    logger: object,
) -> None:
    given = {
        "potential": potential is not None,
        "p_ref": p_ref not in (None, "auto"),
        "optimizer": optimizer is not None,
        "callbacks": bool(callbacks),
        "logger": bool(logger),
    }
    if unused := [name for name, is_given in given.items() if is_given]:
        raise ValueError(
            f"method={baseline.name!r} trains nothing, so it has no use for {', '.join(unused)}"
        )


def device_of(accelerator: str, devices: int | Sequence[int]) -> torch.device:
    if accelerator not in ("cpu", "gpu", "cuda"):
        raise ValueError(f"accelerator must be 'cpu' or 'gpu', got {accelerator!r}")
    indices = list(devices) if isinstance(devices, list | tuple) else [0] if devices == 1 else []
    if len(indices) != 1:
        raise ValueError(
            f"devices must be 1 or a list with one index, got {devices!r}: a run uses one device. "
            "To evaluate the model in parallel, set workers"
        )
    if accelerator == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise ValueError(f"accelerator={accelerator!r} needs a CUDA device, and torch finds none")
    last = torch.cuda.device_count() - 1
    return torch.device("cuda", whole_number("the index in devices", indices[0], 0, last))


@contextmanager
def _import_side_effects_undone() -> Iterator[None]:
    """Importing Lightning sets environment variables and adds warning filters."""
    before = set(os.environ)
    with warnings.catch_warnings():
        yield
    for name in set(os.environ) - before:
        del os.environ[name]
