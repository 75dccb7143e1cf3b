"""An external program as a model."""

from __future__ import annotations

import copy
import hashlib
import os
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ebm_torch import signals
from ebm_torch.checks import real_number, whole_number
from ebm_torch.errors import ModelUnavailable
from ebm_torch.model.outputs import ModelOutputError
from ebm_torch.simulators.external import FIRST_PAUSE, ExternalModel, Outage, PullBack
from ebm_torch.simulators.patterns import compile_patterns, pick
from ebm_torch.simulators.placeholders import BRACES, INPUT_FILE, Placeholders
from ebm_torch.simulators.program_output import (
    MAX_OUTPUT_BYTES,
    CommandError,
    last_lines,
    numbers,
    read_end,
    read_jacobian,
)

PathLike = str | os.PathLike[str]

STDOUT_FILE, STDERR_FILE = "stdout.txt", "stderr.txt"
GRADIENT_FLAG = "EBM_GRADIENT"
NEARLY_FULL_BYTES = 2**20


class _Killed(Exception):
    """SIGKILL, which is an outage if a scheduler sent it, and a failure if memory ran out."""


class Filled(NamedTuple):
    """What a program is given for one point."""

    args: list[str]
    files: dict[str, str]  # the text of input.txt and of each template, by file name


class Command(ExternalModel):
    """Runs a program once for each point, without a shell, in a scratch folder of its own.

    The program finds the inputs in `input.txt`, one a line, or in its arguments and templates:
    `{load}` stands for the input of that name, `{load:10.4f}` for the same in a Python format, and
    an argument `{inputs}` for all of them. It prints its outputs on its last line.

    A command in one string is split as a POSIX shell would, but on Windows a backslash is an
    ordinary character. Windows has only been emulated in the tests. If this process is killed with
    SIGKILL, a running program goes on to its end and leaves its scratch folder behind.

    Args:
        args: The program and its arguments. Those that name a file in `folder` get its full path.
        timeout: Seconds after which the program and its children are killed and the call fails.
        output: Read all numbers in this file of the scratch folder, not the last line printed.
        pattern: A regular expression, or a list. The outputs are the groups of each one's last
            match in what the program printed, or in `output`.
        parse: Read the outputs with this function of the scratch folder, for any other format.
        size: How many outputs there must be. A call that gives another number fails.
        jacobian: For `Problem(gradient=True)`, the file in which the program writes its Jacobian,
            a row for each output. It may skip that unless the variable EBM_GRADIENT is 1.
        files: Files and folders to copy into the scratch folder.
        templates: Text files to copy there with their placeholders filled in.
        delimiters: What opens and closes a placeholder, for a program that uses braces itself.
        env: Environment variables to add.
        folder: What relative paths are relative to. The default is the current folder.
        scratch: Where scratch folders are made. The default is the system's temporary folder.
        keep_failed: Keep the scratch folder of every failed call, and name it in the error.
            Without this, one is kept as long as no call has worked.
        retries: How often a call that a signal such as SIGTERM ended is repeated, after 0.5, 1,
            2, ... seconds, before the run stops with `ModelUnavailable`.

    Example:
        >>> solver = Command(["echo", "peak = {load:.1f} kN"], pattern=r"peak = (\\S+)")
        >>> solver.with_names(["load"])([12.34]).tolist()
        [12.3]
    """

    jacobian: str | None = None
    _has_had_jacobian = False

    def __init__(
        self,
        args: str | Sequence[PathLike | float],
        *,
        timeout: float | None = None,
        output: str | None = None,
        pattern: str | Sequence[str] | None = None,
        parse: Callable[[Path], Any] | None = None,
        size: int | None = None,
        jacobian: str | None = None,
        files: Sequence[PathLike] = (),
        templates: Sequence[PathLike] = (),
        delimiters: Sequence[str] = BRACES,
        env: Mapping[str, object] | None = None,
        folder: PathLike | None = None,
        scratch: PathLike | None = None,
        keep_failed: bool = False,
        retries: int = 3,
    ) -> None:
        if parse is not None and not callable(parse):
            raise TypeError(f"parse must be a function of the scratch folder, got {parse!r}")
        if parse is not None and (output is not None or pattern is not None):
            raise ValueError(f"give either {'output' if output else 'pattern'} or parse, not both")
        for option, name in (("output", output), ("jacobian", jacobian)):
            if not isinstance(name, str | os.PathLike | None):
                raise TypeError(f"{option} must be the name of a file, got {name!r}")
            if name is not None and (Path(name).is_absolute() or ".." in Path(name).parts):
                raise ValueError(f"{option} must be inside the call's scratch folder, got {name!r}")
        base = Path(folder or ".").expanduser().absolute()
        self.timeout = None if timeout is None else real_number("timeout", timeout)
        self.output, self.jacobian = output, jacobian
        self.parse = parse
        self.size = None if size is None else whole_number("size", size, 1)
        self.files = _existing(files, base)
        self.templates = _existing(templates, base)
        self.env = {name: str(value) for name, value in (env or {}).items()}
        self.scratch = None if scratch is None else base / Path(scratch).expanduser()
        self.keep_failed = keep_failed
        self.retries = whole_number("retries", retries, 0)
        self.names: tuple[str, ...] = ()
        self._patterns = compile_patterns(pattern)
        self._placeholders = Placeholders(delimiters)
        self._has_worked = False
        # Copies in workers share this name, so that they leave one folder between them.
        self._kept_name = f"ebm_failed_{uuid.uuid4().hex[:12]}"

        words = _split(args)
        copied = {path.name for path in (*self.files, *self.templates)}
        local = {Path(name) for name in (INPUT_FILE, output, jacobian, *copied) if name}
        self.args = [word if Path(word) in local else _anchored(word, base) for word in words]
        program = shutil.which(self.args[0]) or self.args[0]
        read: list[PathLike] = [program, *filter(os.path.isfile, self.args[1:])]
        self._contents = list(map(_digest, [*read, *self.files, *self.templates]))

    def with_names(self, names: Sequence[str]) -> Command:
        """Return a copy that knows the inputs' names. `Problem` calls this."""
        templates = {str(path): _read_template(path) for path in self.templates}
        self._placeholders.check(self.args, templates, names)
        named = copy.copy(self)
        named.names = tuple(names)
        return named

    def filled(self, point: Sequence[float]) -> Filled:
        """The arguments and files for one point, without running anything.

        Example:
            >>> Command("solver --load={load}").with_names(["load"]).filled([2.5])
            Filled(args=['solver', '--load=2.5'], files={'input.txt': '2.5\\n'})
        """
        point = [float(value) for value in point]
        values = dict(zip(self.names, point, strict=False))
        fill, args = self._placeholders.fill, list[str]()
        for word in self.args:
            args += (
                map(repr, point) if word == self._placeholders.all_inputs else [fill(word, values)]
            )
        files = {path.name: fill(_read_template(path), values) for path in self.templates}
        return Filled(args, {INPUT_FILE: "".join(f"{value!r}\n" for value in point), **files})

    def identity(self) -> dict[str, object]:
        # Without their folders, so that a project can be moved. The contents of its files count.
        words = [Path(word).name if os.path.isfile(word) else word for word in self.args]
        reader = self.parse or self.output
        found = {"args": words, "contents": self._contents, "env": self.env, "output": reader}
        # Only when they are set, so that folders from before these options still match.
        if self._patterns:
            found["pattern"] = [pattern.pattern for pattern in self._patterns]
        if self._placeholders.delimiters != BRACES:
            found["delimiters"] = self._placeholders.delimiters
        if self.jacobian:
            found["jacobian"] = self.jacobian
        return dict(found)

    def __repr__(self) -> str:
        return f"Command({shlex.join(self.args)!r})"

    def evaluate(self, point: list[float]) -> Any:
        return self._results(point, wanted=False)[0]

    def differentiate(self, point: list[float]) -> tuple[np.ndarray, PullBack]:
        if self.jacobian is None:
            raise ModelOutputError(
                f"gradient=True, but {self!r} gives no gradient: name the file in which it "
                'writes its Jacobian, as in jacobian="jacobian.txt"'
            )
        values, jacobian = self._results(point, wanted=True)
        return values, lambda weights: weights[weights != 0] @ jacobian[weights != 0]

    def _results(self, point: list[float], wanted: bool) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and their Jacobian, which is empty unless it is wanted."""
        with suppress(_Killed):
            return self._attempt(point, wanted, last=False)
        time.sleep(FIRST_PAUSE)
        return self._attempt(point, wanted, last=True)  # killed twice is that point's fault

    def _attempt(
        self, point: list[float], wanted: bool, last: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        try:
            filled = self.filled(point)
            folder = self._prepare(filled.files)
        except (OSError, ValueError) as error:
            raise ModelUnavailable(
                f"cannot set up a scratch folder for {self!r}: {error}"
            ) from error
        keep = False
        try:
            self._run(folder, filled.args, wanted, last)
            values = self._read(folder)
            jacobian = self._read_jacobian(folder, values, len(point)) if wanted else np.empty(0)
        except Exception as error:
            if shutil.disk_usage(folder).free < NEARLY_FULL_BYTES:
                raise ModelUnavailable(f"the disk that holds {folder.parent} is full") from error
            if isinstance(error, ModelUnavailable | _Killed):
                raise
            kind = ModelOutputError if isinstance(error, ModelOutputError) else CommandError
            cause = str(error) if isinstance(error, kind) else f"{type(error).__name__}: {error}"
            if keep := self.keep_failed:
                raise kind(f"{cause} (its files are in {folder})") from error
            if not self._has_worked:
                kept = folder.with_name(self._kept_name)
                shutil.rmtree(kept, ignore_errors=True)
                with suppress(OSError):  # another worker has just put its own there
                    folder.rename(kept)
                raise kind(f"{cause} (a failed call's files are in {kept})") from error
            raise
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)
        self._has_worked = True
        return values, jacobian

    def _prepare(self, files: Mapping[str, str]) -> Path:
        if self.scratch is not None:
            self.scratch.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="ebm_call_", dir=self.scratch))
        try:
            (folder / INPUT_FILE).write_text(files[INPUT_FILE], errors="surrogateescape")
            for path in self.files:
                (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
            for path in self.templates:
                (folder / path.name).write_bytes(files[path.name].encode(errors="surrogateescape"))
                shutil.copymode(path, folder / path.name)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        return folder

    def _run(self, folder: Path, args: list[str], wanted: bool, last: bool) -> None:
        flag = {GRADIENT_FLAG: str(int(wanted))} if self.jacobian else {}
        try:
            with (folder / STDOUT_FILE).open("wb") as out, (folder / STDERR_FILE).open("wb") as err:
                process = subprocess.Popen(
                    args,
                    cwd=folder,
                    env={**os.environ, **self.env, **flag},
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                    start_new_session=True,  # so that its children can be killed with it
                )
        except OSError as error:
            raise ModelUnavailable(f"cannot start {args[0]}: {error.strerror}") from error
        try:
            code = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise CommandError(f"the command timed out after {self.timeout:g} s") from None
        finally:
            _kill(process)
        if code == 0:
            return
        said = last_lines(folder / STDERR_FILE, 3) or last_lines(folder / STDOUT_FILE, 3)
        ending = f", saying: {' | '.join(said)[-500:]}" if said else ""
        message = f"the command {signals.describe_exit(code)}{ending}"
        if (number := signals.ending_signal(code)) in signals.OUTSIDE_SIGNALS:
            raise Outage(f"{message}. That signal comes from outside, so no input is to blame")
        raise (_Killed if not last and number == signals.KILL_SIGNAL else CommandError)(message)

    def _read(self, folder: Path) -> np.ndarray:
        path = folder / (self.output or STDOUT_FILE)
        if self.parse is not None:
            values = np.asarray(self.parse(folder))
        elif not path.is_file():
            raise CommandError(f"the command did not write {self.output}")
        elif self._patterns:
            values = pick(self._patterns, read_end(path), self.output or "what the command printed")
        elif self.output is None:
            values = numbers("".join(last_lines(path, 1)), "the last line that the command printed")
        elif path.stat().st_size > MAX_OUTPUT_BYTES:
            raise CommandError(f"{self.output} is larger than {MAX_OUTPUT_BYTES >> 20} MB")
        else:
            values = numbers(read_end(path), self.output)
        if self.size is not None and values.size != self.size:
            raise CommandError(f"the command gave {values.size} outputs, not {self.size}")
        return values

    def _read_jacobian(self, folder: Path, values: np.ndarray, inputs: int) -> np.ndarray:
        """An adjoint solver may fail where the model does not, so that is no failed call."""
        try:
            jacobian = read_jacobian(folder / str(self.jacobian), values.size, inputs)
        except CommandError as error:
            if self._has_had_jacobian or not np.isfinite(values).all():
                return np.full((values.size, inputs), np.nan)
            raise ModelOutputError(f"gradient=True, but {error}") from None
        self._has_had_jacobian = True
        return jacobian


def _split(args: str | Sequence[PathLike | float]) -> list[str]:
    if isinstance(args, os.PathLike):
        return [os.fspath(args)]
    if isinstance(args, str):
        lexer = shlex.shlex(args, posix=True)
        lexer.whitespace_split, lexer.commenters = True, ""
        lexer.escape = "" if signals.ON_WINDOWS else "\\"  # there, it separates folders
        args = list(lexer)
    if not (words := [str(word) for word in args]):
        raise ValueError("the command is empty")
    return words


def _anchored(word: str, base: Path) -> str:
    """Give a file's full path, as the program runs elsewhere. Links, like a venv's, stay."""
    return str(base / word) if os.path.isfile(base / word) else word


def _existing(paths: Sequence[PathLike], base: Path) -> list[Path]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else paths
    found = [base / Path(path).expanduser() for path in listed]
    for path in found:
        if not path.exists():
            raise FileNotFoundError(f"{path}, which the command is to be given, does not exist")
    return found


def _read_template(path: Path) -> str:
    """Decode so that, whatever the code page and line endings, only the placeholders change."""
    return path.read_bytes().decode(errors="surrogateescape")


def _digest(path: PathLike) -> list[str]:
    if os.path.isdir(path):
        return [digest for inner in sorted(Path(path).iterdir()) for digest in _digest(inner)]
    try:
        with open(path, "rb") as file:
            return [hashlib.file_digest(file, "sha256").hexdigest()]
    except OSError:  # the program may exist only on the machines of the workers
        return []


def _kill(process: subprocess.Popen[bytes]) -> None:
    if not signals.ON_WINDOWS:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    elif process.poll() is None:
        signals.kill_windows_tree(process.pid)
    process.kill()
    process.wait()
