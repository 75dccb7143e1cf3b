"""Refuse YAML that is small on disk, but too deep or too large once it is built."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import accumulate, chain
from typing import Any

import yaml

MAX_DEPTH = 32  # a problem needs about five levels, and OmegaConf's recursion ends near a hundred
MAX_REPEATS = 100_000  # values that aliases and references stand for; ten for each possible input
_CHARACTERS_PER_VALUE = 100  # a long text counts as several values
_REFERENCE = re.compile(r"\$\{\s*(?:oc\.select:\s*)?(\.*)([^${}:,]+)")
TOO_DEEP = f"lists, mappings and references are nested beyond the limit of {MAX_DEPTH} levels"


def check_nesting(events: Iterable[yaml.Event]) -> None:
    """Looks at the bare syntax, since building deeply nested nodes overflows the stack."""
    depth = 0
    for event in events:
        if isinstance(event, yaml.ScalarEvent):
            if "${" in event.value and _bracket_depth(event.value) > MAX_DEPTH:
                raise fault(TOO_DEEP, event)
        elif isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        elif isinstance(event, yaml.CollectionStartEvent) and (depth := depth + 1) > MAX_DEPTH:
            raise fault(TOO_DEEP, event)


def _bracket_depth(text: str) -> int:
    return max(accumulate(1 if c in "[{" else -1 for c in re.findall(r"[][{}]", text)))


def check_expansion(root: yaml.Node) -> None:
    """Follow every alias and `${reference}`: ten lines of them can stand for a billion values."""
    seen: set[yaml.Node] = set()
    repeats = 0

    @cache
    def children(node: yaml.Node) -> dict[str, yaml.Node]:
        if isinstance(node, yaml.MappingNode):
            return {key.value: item for key, item in node.value if isinstance(key.value, str)}
        return {} if isinstance(node.value, str) else {str(n): v for n, v in enumerate(node.value)}

    def targets(text: str, parents: tuple[yaml.Node, ...]) -> Iterator[tuple[yaml.Node, ...]]:
        for dots, address in _REFERENCE.findall(text):
            names = re.findall(r"[^][.\s]+", address)
            path = list(parents[: len(parents) + 1 - len(dots)] if dots else (root,))
            for name in names if dots else names[1:]:  # the file is the config's `problem`
                if path and name in children(path[-1]):
                    path.append(children(path[-1])[name])
                else:
                    break
            else:
                if path and (dots or names[:1] == ["problem"]):
                    yield tuple(path)

    def visit(node: yaml.Node, parents: tuple[yaml.Node, ...], depth: int) -> None:
        nonlocal repeats
        if node in seen:
            repeats += 1 + len(node.value) // _CHARACTERS_PER_VALUE
        seen.add(node)
        if repeats > MAX_REPEATS:
            limit = f"the limit of {MAX_REPEATS:,} values"
            raise fault(f"aliases and references repeat more than {limit}", node)
        if depth > MAX_DEPTH:
            raise fault(f"{TOO_DEEP}, or refer to themselves", node)
        if not isinstance(node.value, str):
            path, is_mapping = (*parents, node), isinstance(node, yaml.MappingNode)
            for child in chain.from_iterable(node.value) if is_mapping else node.value:
                visit(child, path, depth + 1)
        elif "${" in node.value:
            for path in targets(node.value, parents):
                visit(path[-1], path[:-1], depth + 1)

    visit(root, (), 0)


def fault(problem: str, where: Any) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=where.start_mark)
