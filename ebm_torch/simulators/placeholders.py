"""The `{name}` and `{name:format}` placeholders in a command's arguments and templates."""

from __future__ import annotations

import difflib
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence

from ebm_torch.errors import ModelUnavailable

BRACES = ("{", "}")
INPUT_FILE = "input.txt"
LIKENESS = 0.75  # by difflib's ratio, which two swapped letters of four just reach


class Placeholders:
    """Finds, checks and fills in the names between two delimiters."""

    def __init__(self, delimiters: Sequence[str] = BRACES) -> None:
        if not (
            isinstance(delimiters, Sequence)
            and len(delimiters) == 2
            and all(isinstance(mark, str) and mark.strip() for mark in delimiters)
        ):
            raise ValueError(
                f'delimiters must be two pieces of text, such as ["<<", ">>"]; got {delimiters!r}'
            )
        self.delimiters = tuple(delimiters)
        self.all_inputs = self.around("inputs")
        start, end = map(re.escape, delimiters)
        first, rest = re.escape(delimiters[0][0]), re.escape(delimiters[0][1:])
        # Looking ahead lets a stray delimiter pass when both are the same, as in "a@b @load@".
        self._enclosed = re.compile(
            rf"{first}(?=({rest}((?:(?!{start}|{end}).)+){end}))", re.DOTALL
        )
        self._lone = re.compile(
            rf"(?:[\w.-]+=)?(?:{start}|\{{)[\w\[\]]+(?::[^{{}}]*)?(?:{end}|\}})"
        )

    def around(self, content: str) -> str:
        return content.join(self.delimiters)

    def fill(self, text: str, values: Mapping[str, float]) -> str:
        """Put in the values. Anything else stays, as it may mean something to the program."""
        pieces, done = list[str](), 0
        for match, name, style in self._scan(text, values):
            if name in values:
                value = values[name]
                whole = style.endswith("d") and value.is_integer()
                try:
                    pieces += (
                        text[done : match.start()],
                        format(int(value) if whole else value, style),
                    )
                except ValueError as error:
                    raise ModelUnavailable(
                        f"cannot fill in {self.around(match[2])}: {error}"
                    ) from None
                done = match.end(1)
        return "".join(pieces) + text[done:]

    def check(
        self, args: Sequence[str], templates: Mapping[str, str], names: Sequence[str]
    ) -> None:
        """Refuse or warn where an input would not reach the program, which would then run happily.

        `templates` holds each template's text by its path.
        """
        known = set(names)
        words = [word for word in args if word != self.all_inputs]
        for word in words:
            if self._lone.fullmatch(word) and not self._contents(word, known) & known:
                raise ValueError(
                    f"the command's argument {word} names no input; {self._hint(names)}"
                )
        texts = {f"the argument {word!r:.60}": word for word in words}
        texts |= {f"the template {path}": text for path, text in templates.items()}
        found = {source: self._contents(text, known) for source, text in texts.items()}
        unused = known.difference(*found.values()) if len(words) == len(args) else set()

        if not any(INPUT_FILE in text for text in texts.values()):
            for syntax in (self, Placeholders()):
                for source, text in texts.items():
                    for content in sorted(syntax._contents(text, known)):
                        is_filled = syntax.delimiters == self.delimiters and content in known
                        if not is_filled and (name := _nearly_named(content, unused)):
                            raise ValueError(
                                f"the input {name!r} has no placeholder, and "
                                f"{syntax.around(content):.60} in {source} is not filled in. Did "
                                f"you mean {self.around(name)}? A placeholder holds an input's "
                                "exact name, and no formula"
                            )
        for path, text in templates.items():
            contents = found[f"the template {path}"]
            if contents.isdisjoint(known):
                hint = "save it as UTF-8, not UTF-16" if "\0" in text else self._hint(names)
                raise ValueError(f"the template {path} has no placeholder for any input; {hint}")
            for content in sorted(contents - known):
                same = {name for name in names if name.lower() == content.strip().lower()}
                if name := _misspelt(content, same or known - contents):
                    warnings.warn(
                        f"{self.around(content)} in {path} is not filled in; did you mean "
                        f"{self.around(name)}?",
                        stacklevel=2,
                    )
        if unused and unused != known:
            warnings.warn(
                f"the command has placeholders for some inputs, but none for "
                f"{_listed([name for name in names if name in unused])}. Unless the program reads "
                f"{INPUT_FILE}, these have no effect on it",
                stacklevel=2,
            )

    def _scan(self, text: str, names: Collection[str]) -> Iterator[tuple[re.Match[str], str, str]]:
        """All that stands between delimiters, split into a name and a format."""
        done = 0
        for match in self._enclosed.finditer(text):
            if match.start() >= done:
                name, _, style = match[2].partition(":")
                yield match, name, style
                done = match.end(1) if name in names else done

    def _contents(self, text: str, names: Collection[str]) -> set[str]:
        return {name for _, name, _ in self._scan(text, names)}

    def _hint(self, names: Sequence[str]) -> str:
        marks = "" if self.delimiters == BRACES else f", each written as {self.around('name')}"
        return f"the inputs are {_listed(names)}{marks}"


def _nearly_named(content: str, names: Collection[str]) -> str | None:
    """The name that `content` misspells or uses in a formula, unless it is a program's own code."""
    if re.search(r"[\n\"'$]", content):
        return None
    words = set(re.findall(r"\w+", content.lower()))
    within = (
        name for name in names if set(re.findall(r"\w+", name.lower().partition("[")[0])) <= words
    )
    return _misspelt(content, names) or min(within, default=None)


def _misspelt(content: str, names: Collection[str]) -> str | None:
    lowered = {name.lower(): name for name in sorted(names)}
    close = difflib.get_close_matches(content.strip().lower(), lowered, 1, LIKENESS)
    return lowered[close[0]] if close else None


def _listed(names: Sequence[str]) -> str:
    return f"{', '.join(names[:10])}{', ...' if len(names) > 10 else ''}"
