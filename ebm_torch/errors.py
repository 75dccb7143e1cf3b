"""What can go wrong between a run, its model and its folder."""

from __future__ import annotations

from collections.abc import Sequence

# In the cause of a failed call that may have been an infinite value. It earns a warning.
NAN_OR_INFINITE = "null, which a C++ server writes for NaN and for infinity alike"


class CodedWarning(str):
    """A warning of a result: a string, with a `code` for its cause that no release changes.

    Example:
        >>> warning = CodedWarning("The event was never reached.", "never_reached")
        >>> warning.code, warning == "The event was never reached."
        ('never_reached', True)
    """

    code: str

    def __new__(cls, text: str, code: str | None = None) -> CodedWarning:
        warning = super().__new__(cls, text)
        warning.code = code or (text.code if isinstance(text, CodedWarning) else "unknown")
        return warning


class ModelFailure(RuntimeError):
    """A model call failed and the run cannot, or was told not to, go on.

    Attributes:
        inputs: The input that caused it, by name and in physical units. There are several only
            if the failure could not be traced to one of them.

    Example:
        >>> ModelFailure("no convergence", [{"load": 12.5}]).inputs
        [{'load': 12.5}]
    """

    def __init__(self, message: str, inputs: Sequence[dict[str, float]] = ()) -> None:
        super().__init__(message)
        self.inputs = list(inputs)


class ModelUnavailable(RuntimeError):
    """The model cannot run at all: a missing program, a server that is down, a full disk.

    This says nothing about the input, so it stops the run whatever `on_failure` is. A model may
    raise it too, for instance when a licence server does not answer.

    Example:
        >>> def solver(x):
        ...     raise ModelUnavailable("the licence server does not answer")
    """


class RunFolderError(ValueError):
    """A run folder is missing, damaged, in use, or holds a different run.

    Example:
        >>> from ebm_torch import read_calls
        >>> read_calls("no/such/folder")
        Traceback (most recent call last):
        ebm_torch.errors.RunFolderError: ...
    """


class ReplayDiverged(Exception):
    """Ends the replay of a run that asks for other points than those stored."""


class AlreadyFinished(Exception):
    """Ends the replay of a finished run that cannot be followed here. Its stored result stands."""
