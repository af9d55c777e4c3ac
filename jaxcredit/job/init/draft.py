"""A job file in the making: its keys, each with the reason for it, and what is left to the user."""

import datetime
import json
import os
import re
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from jaxcredit.errors import inert

FILL_IN = "FILL IN"

Key = str | tuple[str, str]
"""A key of a section, or one within it, such as ("columns", "exposure")."""

_ORDER = (
    "report",
    "book",
    "defaults",
    "sectors",
    "macro",
    "migration",
    "valuation",
    "lgd",
    "workouts",
    "simulation",
)
_WIDTH = 110


class _Entry(NamedTuple):
    value: Any
    comment: str


@dataclass
class Draft:
    """The job so far.

    Attributes:
        folder: That of the job file, to which its paths are relative.
        guesses: What was chosen for the user, in sentences.
        missing: What the user must still do, in sentences.
    """

    folder: Path
    guesses: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)
    _sections: dict[tuple[str, ...], dict[Key, _Entry]] = field(default_factory=dict)
    _remarks: dict[tuple[str, ...], list[str]] = field(default_factory=dict)

    def section(self, *name: str) -> "Section":
        """The section of this name, such as "book", or "variants" and a variant's name."""
        return Section(self, name, self._sections.setdefault(name, {}), self._remarks.setdefault(name, []))

    def text(self, file_name: str) -> str:
        """The TOML."""
        lines = _commented(f"Read the guesses below, and then: jaxcredit check {file_name}")
        lines += _commented(f"To run it: jaxcredit run {file_name} --out results")
        for name in sorted(self._sections, key=lambda name: (*_ORDER, "variants").index(name[0])):
            if entries := self._sections[name]:
                lines += ["", f"[{_dotted(name)}]"]
            for remark in self._remarks[name]:
                lines += _commented(remark)
            for key, (value, comment) in entries.items():
                lines += [*_commented(comment), f"{_dotted(key)} = {self._toml(value)}"]
        return "\n".join(lines) + "\n"

    def _toml(self, value: Any) -> str:
        if isinstance(value, Mapping):
            pairs = (
                f"{_dotted(key)} = {self._toml(Path(each) if key == 'file' else each)}"
                for key, each in value.items()
            )
            return "{ " + ", ".join(pairs) + " }"
        if isinstance(value, list | tuple):
            return "[" + ", ".join(map(self._toml, value)) + "]"
        if isinstance(value, Path):
            return _quoted(_relative(value, self.folder).as_posix())
        if isinstance(value, datetime.date):
            return value.isoformat()
        return _quoted(value) if isinstance(value, str) else json.dumps(value)


class Section(NamedTuple):
    """One section of a draft."""

    draft: Draft
    name: tuple[str, ...]
    entries: dict[Key, _Entry]
    remarks: list[str]

    def set(self, key: Key, value: Any, comment: str = "") -> None:
        """Give a key a value that is no guess."""
        self.entries[key] = _Entry(value, comment)

    def guess(self, key: Key, value: Any, reason: str) -> None:
        """Give a key a value that the user should look at. A list keeps its earlier reasons."""
        earlier = self.entries[key].comment if key in self.entries and isinstance(value, list) else ""
        self.set(key, value, f"{earlier}\nGuess: {reason}")
        self.draft.guesses.append(reason)

    def ask(self, keys: list[Key], request: str) -> None:
        """Mark keys that only the user can fill in. Until then, the job is refused."""
        for place, key in enumerate(keys):
            self.set(key, FILL_IN, "" if place else f"{FILL_IN}: {request}")
        named = _dotted(keys[0] if len(keys) == 1 else keys[0][0])
        self.draft.missing.append(f"[{_dotted(self.name)}] {named}: {request}")

    def remark(self, sentence: str) -> None:
        """List a guess that sets no key."""
        self.remarks.append(f"Guess: {sentence}")
        self.draft.guesses.append(sentence)

    def fault(self, message: str) -> None:
        """Mark a fault that a check would find."""
        self.remarks.append(f"{FILL_IN}: {message}")
        self.draft.missing.append(f"[{_dotted(self.name)}] {message}")

    def get(self, key: str, otherwise: Any = None) -> Any:
        """A key's value. One that has keys within it is a dict."""
        inner = {at[1]: each.value for at, each in self.entries.items() if at[:1] == (key,)}
        return inner or (self.entries[key].value if key in self.entries else otherwise)


def _dotted(key: str | tuple[str, ...]) -> str:
    parts = [key] if isinstance(key, str) else key
    return ".".join(part if re.fullmatch(r"[A-Za-z0-9_-]+", part) else _quoted(part) for part in parts)


def _quoted(text: str) -> str:
    """JSON's strings are TOML's too."""
    return json.dumps(text, ensure_ascii=inert(text) != text)


def _commented(text: str) -> list[str]:
    """Users' text cannot end the comment."""
    wrapper = textwrap.TextWrapper(_WIDTH, "# ", "#   ", break_on_hyphens=False, break_long_words=False)
    return [line for paragraph in inert(text).splitlines() for line in wrapper.wrap(paragraph)]


def _relative(path: Path, folder: Path) -> Path:
    """Absolute, if the file lies so far off that the two will not be moved together."""
    path = path.parent.resolve() / path.name
    try:
        relative = Path(os.path.relpath(path, folder.resolve()))
    except ValueError:  # another drive
        return path
    return relative if relative.parts.count("..") <= 1 else path
