"""The command line: one run, a sweep, a run taken up again, the check of a model, or a report."""

from __future__ import annotations

import io
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from ebm_torch.cli.check import check
from ebm_torch.cli.folders import STARTED_SWEEP
from ebm_torch.cli.job import CommandJob, JobFailed, record_failure
from ebm_torch.cli.report import report
from ebm_torch.cli.resume import resume, resume_folder
from ebm_torch.config.checks import ConfigError, describe
from ebm_torch.config.composition import CONF, for_hydra, hydra_mistakes, plain
from ebm_torch.evaluation.run_folder.files import writing
from ebm_torch.optimisation import Design
from ebm_torch.report import summarise_sweep
from ebm_torch.results.display import headline
from ebm_torch.results.result import Result

FAILED, MISTAKE, INTERRUPTED = 1, 2, 130


class _RunFailed(BaseException):
    """Carries a single run's error past Hydra, which would add a line of its own to it."""

    def __init__(self, error: Exception) -> None:
        self.error = error


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command with `arguments`, by default those of this process."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a summary has characters that ASCII lacks
    try:
        if arguments and arguments[0] == "check":
            check(arguments[1:])
        elif arguments and arguments[0] == "report":
            report(arguments[1:])
        elif (folder := resume_folder(arguments)) is not None:
            print(_summary(resume(folder, arguments), folder))
        else:
            _run_hydra([for_hydra(argument) for argument in arguments])
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except (ConfigError, JobFailed, OSError) as error:
        if os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(MISTAKE if isinstance(error, ConfigError) else FAILED)


def _run_hydra(arguments: list[str]) -> None:
    STARTED_SWEEP.set(None)
    try:
        record = writing("Hydra's record of the command (.hydra, multirun.yaml)", only_if_full=True)
        with _command_line(arguments), record, hydra_mistakes():
            hydra.main(str(CONF), "config", version_base="1.3")(_task)()
    except _RunFailed as failure:
        raise failure.error from failure.error.__cause__
    except Exception as error:
        # Hydra runs every job before it raises the first failure, so there is a sweep to show.
        sweep = STARTED_SWEEP.get()
        if sweep is None or not any(sweep.glob("**/.hydra")):
            raise
        _summarise(sweep)
        raise JobFailed(f"not every job finished; the first cause: {describe(error)}") from error
    if (sweep := STARTED_SWEEP.get()) is not None:
        _summarise(sweep)


@contextmanager
def _command_line(arguments: list[str]) -> Iterator[None]:
    """Hydra reads `sys.argv`, and prints errors its own way unless told to let them through."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = [argv[0], *arguments], "1"
    try:
        yield
    finally:
        sys.argv = argv
        del os.environ["HYDRA_FULL_ERROR"]
        if full_error is not None:
            os.environ["HYDRA_FULL_ERROR"] = full_error


def _task(config: DictConfig) -> None:
    """One job, in whichever process the launcher chose."""
    state = HydraConfig.get()
    folder = Path(state.runtime.output_dir)
    in_sweep = state.mode == RunMode.MULTIRUN
    try:
        with record_failure(folder):
            job = CommandJob(
                plain(config), Path(state.runtime.cwd), folder, list(state.overrides.task)
            )
            result = job.run(resume=in_sweep and job.is_requeued(), quiet=in_sweep)
    except (ConfigError, JobFailed) as error:
        if not in_sweep:
            raise _RunFailed(error) from error
        print(f"job {state.job.num} failed: {error}", file=sys.stderr)
        raise
    short = result.headline if isinstance(result, Design) else headline(result)
    print(f"job {state.job.num}: {short}" if in_sweep else _summary(result, folder))


def _summary(result: Result | Design, folder: Path) -> str:
    return f"{result}\nRun folder: {folder}"


def _summarise(folder: Path) -> None:
    with writing(f"summary.csv or summary.png in {folder}", "The jobs' calls and results are kept"):
        summary = summarise_sweep(folder)
    print(f"\n{summary}\n\nSweep folder: {folder}")
