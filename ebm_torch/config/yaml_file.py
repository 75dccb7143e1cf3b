"""Read a YAML file that a person typed."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any, ClassVar

import yaml

from ebm_torch.config.yaml_limits import TOO_DEEP, check_expansion, check_nesting, fault
from ebm_torch.model.data.csv_text import decode

MAX_FILE_BYTES = 1_000_000
_TAG = "tag:yaml.org,2002:"
# libyaml's parser is there in every wheel of PyYAML, and is over ten times as fast.
_SafeLoader: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_SafeLoader):
    """Reads values as YAML 1.2 does, and refuses a repeated key.

    PyYAML follows YAML 1.1, where 1e-3 is text, 010 is eight and `no` is false.
    """

    yaml_implicit_resolvers: ClassVar[dict[Any, Any]] = {}

    def construct_document(self, node: yaml.Node) -> Any:
        check_expansion(node)
        return super().construct_document(node)

    def construct_scalar(self, node: Any) -> Any:
        value = super().construct_scalar(node)
        if "\ufffd" in str(value):
            problem = f"{value} has a character in an unknown encoding; save the file as UTF-8"
            raise fault(problem, node)
        return value

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        names = set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.tag == _TAG + "merge":
                continue
            if key.value in names:
                raise fault(f"{key.value} is given twice", key)
            names.add(key.value)
            key.tag = _TAG + "str"
            if key.value == "command" and isinstance(value, yaml.SequenceNode):
                # A program gets its arguments as they were typed: 1.10 is not 1.1.
                for argument in value.value:
                    if isinstance(argument, yaml.ScalarNode):
                        argument.tag = _TAG + "str"
        return super().construct_mapping(node, deep)


for _kind, _pattern in {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"[-+]?[0-9]+(_[0-9]+)*",
    "float": r"[-+]?((\.[0-9]+|[0-9]+(\.[0-9]*)?)([eE][-+]?[0-9]+)?|\.(inf|Inf|INF))|\.(nan|NaN)",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(_TAG + _kind, re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor(_TAG + "int", lambda loader, node: int(node.value))


def read_yaml(path: Path) -> Any:
    """The file's content as plain data. A ValueError names the line that cannot be read."""
    if path.stat().st_size > MAX_FILE_BYTES:
        raise ValueError(
            f"{path} is larger than the limit of {MAX_FILE_BYTES // 10**6} MB; "
            "put long lists of numbers in files of their own"
        )
    try:
        # Text pasted from a web page or a word processor brings no-break spaces.
        text = _unicode(path.read_bytes()).replace("\u00a0", " ")
    except ValueError as error:
        raise ValueError(f"{path} is not a text file: {error}") from error
    try:
        check_nesting(yaml.parse(text, _Loader))
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        number = mark.line if mark else 0
        line = [*text.splitlines(), ""][number]
        raise ValueError(
            f"{path}, line {number + 1}: {_hint(line, error) or error.problem}"
        ) from error
    except yaml.reader.ReaderError as error:
        number = text.count("\n", 0, text.find(chr(error.character)))
        raise ValueError(f"{path}, line {number + 1}: {error.reason}") from error


def _unicode(data: bytes) -> str:
    """A guessed code page could garble a name or a command, so other bytes are only marked."""
    if b"\0" not in data:  # not UTF-16
        data = data.decode("utf-8", errors="replace").encode()
    return decode(data)


def _hint(line: str, error: yaml.MarkedYAMLError) -> str | None:
    if type(error) is yaml.MarkedYAMLError:  # one of ours, which knows its cause
        return None
    if "nesting" in str(error.problem):  # libyaml looks ahead, and may reach its own limit first
        return TOO_DEEP
    if re.search(r":\s*>=", line):
        return 'put ">=" in quotes, since YAML gives > a meaning of its own'
    if "\t" in line:
        return "YAML takes spaces where this line has a tab"
    if re.search(r'"[^"]*\\', line):
        return "a backslash in double quotes is an escape; use single quotes or forward slashes"
    return None
