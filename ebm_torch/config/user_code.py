"""Find the object that `model.py:name` or `package.module.name` refers to."""

from __future__ import annotations

import hashlib
import importlib
import inspect
import pkgutil
import sys
import threading
from dataclasses import dataclass
from functools import cached_property, reduce
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
from torch import nn

from ebm_torch.checks import suggest
from ebm_torch.config.checks import ConfigError, blame
from ebm_torch.model.named import ByName, Delegate
from ebm_torch.simulators.external import ExternalModel

_MODULE_PREFIX = "_ebm_torch_file_"
# The threads of one worker may all ask for a file while it is still being imported.
_IMPORT_LOCK = threading.RLock()


@dataclass(frozen=True)
class FileFunction(Delegate):
    """A function in a Python file. It pickles as its address, so each worker imports the file."""

    path: Path
    name: str

    @cached_property
    def function(self) -> Any:
        return reduce(getattr, self.name.split("."), import_file(self.path))

    @property
    def __signature__(self) -> inspect.Signature:
        return inspect.signature(self.function)

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.function(*arguments, **keywords)

    def __reduce__(self) -> tuple[type[FileFunction], tuple[Path, str]]:
        return FileFunction, (self.path, self.name)

    def __repr__(self) -> str:
        return f"{self.path.name}:{self.name}"


def find_file(key: str, name: str, folder: Path) -> Path:
    """The absolute path of an existing file, named relative to `folder`."""
    path = (folder / Path(name).expanduser()).resolve()
    if not path.is_file():
        raise ConfigError(key, f"there is no file {path}")
    return path


def split_file_address(address: str) -> tuple[str, str] | None:
    """The two parts of `file.py:name`, or None for any other text."""
    file, _, name = address.rpartition(":")
    return (file.strip(), name.strip()) if file.strip().endswith(".py") else None


def locate(key: str, address: str, folder: Path) -> Any:
    """The object at `address`. Files and modules are looked for in `folder` too."""
    if parts := split_file_address(address):
        path = find_file(key, parts[0], folder)
        try:
            found: Any = import_file(path)
        except (Exception, SystemExit) as error:
            cause = f"importing {path} failed with {type(error).__name__}: {error}"
            raise ConfigError(key, cause) from error
        for name in parts[1].split("."):
            if not hasattr(found, name):
                public = [known for known in dir(found) if not known.startswith("_")]
                raise ConfigError(key, f"{path.name} has no {name!r}; {suggest(name, public)}")
            found = getattr(found, name)
        return found

    if address.endswith(".py") or not ("." in address or ":" in address):
        raise ConfigError(key, f"expected file.py:name or package.module.name, found {address!r}")
    # An installed command, unlike `python -m`, does not have the current folder on its path.
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    importlib.invalidate_caches()
    with blame(key):
        return pkgutil.resolve_name(address)


def find_function(key: str, address: str, folder: Path) -> Any:
    """The function at `address`, in a form that can travel to workers."""
    found = locate(key, address, folder)
    if not callable(found) or isinstance(found, type):
        raise ConfigError(key, f"{address} is neither a function nor an object to call")
    parts = split_file_address(address)
    # Problem must see a module or an external model for what it is.
    if parts is None or isinstance(found, nn.Module | ExternalModel):
        return found
    path, name = find_file(key, parts[0], folder), parts[1]
    if isinstance(found, ByName):
        is_module = isinstance(found.function, nn.Module)
        return found if is_module else ByName(FileFunction(path, f"{name}.function"))
    return FileFunction(path, name)


def import_file(path: Path) -> ModuleType:
    """Import a file once. As in a script, it can import the files beside it."""
    source = path.read_bytes()
    name = _MODULE_PREFIX + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    with _IMPORT_LOCK:
        if name in sys.modules:
            return sys.modules[name]
        _prefer_neighbours(path.parent)
        module = ModuleType(name)
        module.__file__ = str(path)
        sys.modules[name] = module
        try:
            # Compiled afresh: cached bytecode misses an edit made within the same second.
            exec(compile(source, path, "exec", dont_inherit=True), module.__dict__)
        except BaseException:
            del sys.modules[name]
            raise
        # No worker can import this name, so whatever is not a FileFunction travels as code.
        cloudpickle.register_pickle_by_value(module)
        return module


def _prefer_neighbours(folder: Path) -> None:
    """Make `import solver` find this folder's solver, even if another problem has one too."""
    earlier_folders = {
        Path(str(module.__file__)).parent
        for name, module in list(sys.modules.items())
        if name.startswith(_MODULE_PREFIX)
    } - {folder}
    for neighbour in pkgutil.iter_modules([str(folder)]):
        file = getattr(sys.modules.get(neighbour.name), "__file__", None)
        if file and Path(file).parents[neighbour.ispkg] in earlier_folders:
            for name in [n for n in sys.modules if n.partition(".")[0] == neighbour.name]:
                del sys.modules[name]
    sys.path[:] = [str(folder), *(entry for entry in sys.path if entry != str(folder))]
    importlib.invalidate_caches()
