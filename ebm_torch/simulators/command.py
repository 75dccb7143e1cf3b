"""An external program as a model."""

from __future__ import annotations

import codecs
import copy
import hashlib
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ebm_torch.errors import ModelUnavailable
from ebm_torch.signals import describe_exit, wait_if_killed
from ebm_torch.simulators.external import ExternalModel
from ebm_torch.simulators.placeholders import check_argument, check_template, fill

PathLike = str | os.PathLike[str]

INPUT_FILE, STDOUT_FILE, STDERR_FILE = "input.txt", "stdout.txt", "stderr.txt"
ALL_INPUTS = "{inputs}"
MAX_OUTPUT_BYTES = 2**26
NEARLY_FULL_BYTES = 2**20
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)")


class CommandError(RuntimeError):
    """A command failed for one input: it timed out, exited with an error or gave no numbers."""


class Command(ExternalModel):
    """Runs a program once for each point, without a shell, in a scratch folder of its own.

    The program finds the inputs in `input.txt`, one a line, or in its arguments and templates:
    `{load}` stands for the input of that name, `{load:10.4f}` for the same in a Python format, and
    an argument `{inputs}` for all of them. It prints its outputs on its last line.

    Args:
        args: The program and its arguments. Those that name a file in `folder` get its full path.
        timeout: Seconds after which the program and its children are killed and the call fails.
        output: Read all numbers in this file of the scratch folder, not the last line printed.
        parse: Read the outputs with this function of the scratch folder, for any other format.
        size: How many outputs there must be. A call that gives another number fails.
        files: Files and folders to copy into the scratch folder.
        templates: Text files to copy there with their placeholders filled in.
        env: Environment variables to add.
        folder: What relative paths are relative to. The default is the current folder.
        scratch: Where scratch folders are made. The default is the system's temporary folder.
        keep_failed: Keep the scratch folder of a failed call, and name it in the error.

    Example:
        >>> beam = Command(["./solver", "--load", "{load}", "mesh.msh"], timeout=600)
    """

    def __init__(
        self,
        args: str | Sequence[PathLike | float],
        *,
        timeout: float | None = None,
        output: str | None = None,
        parse: Callable[[Path], Any] | None = None,
        size: int | None = None,
        files: Sequence[PathLike] = (),
        templates: Sequence[PathLike] = (),
        env: Mapping[str, object] | None = None,
        folder: PathLike | None = None,
        scratch: PathLike | None = None,
        keep_failed: bool = False,
    ) -> None:
        if timeout is not None and not (isinstance(timeout, Real) and 0 < timeout < math.inf):
            raise ValueError(f"timeout must be a positive number of seconds, got {timeout!r}")
        if parse is not None and not callable(parse):
            raise TypeError(f"parse must be a function of the scratch folder, got {parse!r}")
        if output is not None and parse is not None:
            raise ValueError("give either output or parse, not both")
        if output is not None and (Path(output).is_absolute() or ".." in Path(output).parts):
            raise ValueError(f"output must be inside the call's scratch folder, got {output!r}")
        base = Path(folder or ".").expanduser().absolute()
        self.timeout = timeout
        self.output = output
        self.parse = parse
        self.size = size
        self.files = _existing(files, base)
        self.templates = _existing(templates, base)
        self.env = {name: str(value) for name, value in (env or {}).items()}
        self.scratch = None if scratch is None else base / Path(scratch).expanduser()
        self.keep_failed = keep_failed
        self.names: tuple[str, ...] = ()

        words = _split(args)
        copied = {path.name for path in (*self.files, *self.templates)}
        local = {Path(name) for name in (INPUT_FILE, output or INPUT_FILE, *copied)}
        self.args = [word if Path(word) in local else _anchored(word, base) for word in words]
        program = shutil.which(self.args[0]) or self.args[0]
        read: list[PathLike] = [program, *filter(os.path.isfile, self.args[1:])]
        self._contents = list(map(_digest, [*read, *self.files, *self.templates]))

    def with_names(self, names: Sequence[str]) -> Command:
        """Return a copy that knows the inputs' names. `Problem` calls this."""
        for word in self.args:
            if word != ALL_INPUTS:
                check_argument(word, names)
        for path in self.templates:
            check_template(_read_template(path), names, str(path))
        named = copy.copy(self)
        named.names = tuple(names)
        return named

    def identity(self) -> dict[str, object]:
        # Without their folders, so that a project can be moved. The contents of its files count.
        words = [Path(word).name if os.path.isfile(word) else word for word in self.args]
        reader = self.parse or self.output
        return {"args": words, "contents": self._contents, "env": self.env, "output": reader}

    def __repr__(self) -> str:
        return f"Command({shlex.join(self.args)!r})"

    def evaluate(self, point: list[float]) -> Any:
        try:
            folder = self._prepare(point)
        except (OSError, ValueError) as error:
            raise ModelUnavailable(
                f"cannot set up a scratch folder for {self!r}: {error}"
            ) from error
        keep = False
        try:
            self._run(folder, point)
            return self._read(folder)
        except Exception as error:
            if shutil.disk_usage(folder).free < NEARLY_FULL_BYTES:
                raise ModelUnavailable(f"the disk that holds {folder.parent} is full") from error
            if self.keep_failed and not isinstance(error, ModelUnavailable):
                keep = True
                raise CommandError(f"{error} (its files are in {folder})") from error
            raise
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def _prepare(self, point: list[float]) -> Path:
        if self.scratch is not None:
            self.scratch.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="ebm_call_", dir=self.scratch))
        try:
            (folder / INPUT_FILE).write_text("".join(f"{value!r}\n" for value in point))
            for path in self.files:
                (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
            for path in self.templates:
                text = self._fill(_read_template(path), point)
                (folder / path.name).write_bytes(text.encode(errors="surrogateescape"))
                shutil.copymode(path, folder / path.name)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        return folder

    def _fill(self, text: str, point: list[float]) -> str:
        return fill(text, dict(zip(self.names, point, strict=False)))

    def _run(self, folder: Path, point: list[float]) -> None:
        args: list[str] = []
        for word in self.args:
            args += map(repr, point) if word == ALL_INPUTS else [self._fill(word, point)]
        try:
            with (folder / STDOUT_FILE).open("wb") as out, (folder / STDERR_FILE).open("wb") as err:
                process = subprocess.Popen(
                    args,
                    cwd=folder,
                    env={**os.environ, **self.env},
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
        if code != 0:
            wait_if_killed(code)
            said = _last_lines(folder / STDERR_FILE) or _last_lines(folder / STDOUT_FILE)
            ending = f", saying: {' | '.join(said[-3:])[-500:]}" if said else ""
            raise CommandError(f"the command {describe_exit(code)}{ending}")

    def _read(self, folder: Path) -> np.ndarray:
        if self.parse is not None:
            values = np.asarray(self.parse(folder))
        elif self.output is None:
            lines = _last_lines(folder / STDOUT_FILE)
            values = _numbers("".join(lines[-1:]), "the last line that the command printed")
        else:
            path = folder / self.output
            if not path.is_file():
                raise CommandError(f"the command did not write {self.output}")
            if path.stat().st_size > MAX_OUTPUT_BYTES:
                raise CommandError(f"{self.output} is larger than {MAX_OUTPUT_BYTES >> 20} MB")
            values = _numbers(_decode(path.read_bytes()), self.output)
        if self.size is not None and values.size != self.size:
            raise CommandError(f"the command gave {values.size} outputs, not {self.size}")
        return values


def _split(args: str | Sequence[PathLike | float]) -> list[str]:
    if isinstance(args, os.PathLike):
        return [os.fspath(args)]
    words = shlex.split(args) if isinstance(args, str) else [str(word) for word in args]
    if not words:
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
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.wait()


def _last_lines(path: Path) -> list[str]:
    """The whole lines, if not blank, at the end of a log of any length."""
    with path.open("rb") as file:
        skipped = file.seek(max(0, path.stat().st_size - MAX_OUTPUT_BYTES))
        lines = file.read().rstrip().rsplit(b"\n", 4)[1 if skipped else 0 :]
    return [line.decode("utf-8-sig", errors="replace").strip() for line in lines if line.strip()]


def _decode(content: bytes) -> str:
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # from PowerShell
    return content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")


def _numbers(text: str, source: str) -> np.ndarray:
    # Commas do not separate: "1,5" could as well be one number with a decimal comma.
    try:
        values = np.array([float(word) for word in _FORTRAN_EXPONENT.sub("e", text).split()])
    except ValueError:
        values = np.empty(0)
    if values.size == 0:
        raise CommandError(f"{source} is not numbers separated by spaces: {text[:200]!r}")
    return values
