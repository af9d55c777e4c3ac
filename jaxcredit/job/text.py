"""A job file's text, however it was saved or pasted, as tables with our spelling of each key."""

import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxcredit.errors import InputError
from jaxcredit.job.sections import SECTIONS, SECTIONS_BY_MODEL
from jaxcredit.tables.reading.encodings import as_utf8
from jaxcredit.tables.reading.limits import MAX_JOB_BYTES, MAX_VARIANTS, check_limit
from jaxcredit.tables.reading.text import plain_name

_TYPESET = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0\u202f\u2212", '"""\'\'  -', "\u200b\ufeff")
_PATH = re.compile(r'(?im)(\b(?:file|fit|pds)\s*=\s*)"([^"\'\n]*)"')
_CODE_FENCE = re.compile(r"(?m)^```\w*[ \t]*$")

_DEEPEST = 16
# Closing quotes are optional and nothing backtracks, so that the scan is linear even in broken text.
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"?+|'[^'\n]*+'?+)"""
_DOT = r"[ \t]*+\.[ \t]*+"
_TOKEN = re.compile(
    "|".join(
        [
            r"#.*",
            r'"""(?:[^"\\]|\\[\s\S]|"(?!""))*+"{0,5}',
            r"'''(?:[^']|'(?!''))*+'{0,5}",
            rf"{_PART}(?:{_DOT}{_PART}){{0,{_DEEPEST - 1}}}+(?P<more>{_DOT}{_PART})?",
            r"(?P<opens>[\[{])",
            r"(?P<closes>[\]}])",
        ]
    )
)


def read_toml(path: Path) -> dict[str, Any]:
    """Read a job file into its tables, with each known key in our spelling. No value is checked here."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_JOB_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: {cause}. Name a job file; `jaxcredit demo` writes an example.") from None
    check_limit(path, len(data), MAX_JOB_BYTES, "bytes or more", "Name a job file, not a table.")
    return parse_toml(str(path), data)


def parse_toml(name: str, data: bytes) -> dict[str, Any]:
    """As `read_toml`, from the bytes of a file that messages call `name`."""
    text = re.sub(r"\r+\n?", "\n", as_utf8(name, data).decode())
    text = _CODE_FENCE.sub("", text)
    faults = []
    # A word processor or a web page changes quotes and spaces.
    for attempt in dict.fromkeys([text, text.translate(_TYPESET)]):
        toml = _PATH.sub(_literal_path, attempt)
        _check_depth(name, toml)
        try:
            written = tomllib.loads(toml)
        except (ValueError, RecursionError) as error:
            faults.append(error)
        else:
            return _with_our_keys(name, written)
    raise InputError(f"{name} is not valid TOML: {faults[0]}. Text needs quotes, and a number a point.")


def _check_depth(name: str, toml: str) -> None:
    """The parser's time and memory grow with the square of the number of a key's parts."""
    depth = 0
    for token in _TOKEN.finditer(toml):
        fault = None
        if token["opens"]:
            depth += 1
            if depth > _DEEPEST:
                fault = f"lists or tables lie more than {_DEEPEST} deep within each other"
        elif token["closes"]:
            depth = max(depth - 1, 0)
        elif token["more"]:
            fault = f"a key has more than {_DEEPEST} parts"
        if fault:
            line = toml.count("\n", 0, token.start()) + 1
            raise InputError(
                f"{name}, line {line:,}: {fault}, which is over the limit. No job needs so many. Put quotes "
                "around a name that has points or brackets in it."
            )


def _literal_path(match: re.Match) -> str:
    """In "data\\book.csv", TOML would read a backspace."""
    single = "\\" in re.sub(r"\\\\|\\u[0-9a-fA-F]{4}", "", match[2])
    return f"{match[1]}'{match[2]}'" if single else match[0]


def _with_our_keys(name: str, written: dict[str, Any], top: bool = True) -> dict[str, Any]:
    written = _respelled(name, written, [*SECTIONS, "variants"])
    for key, section in written.items():
        if key in SECTIONS and isinstance(section, dict):
            kinds = SECTIONS_BY_MODEL[key].values() if key in SECTIONS_BY_MODEL else [SECTIONS[key]]
            known = [name for kind in kinds for name in kind.known_keys()]
            written[key] = _respelled(name, section, known)
    if top and isinstance(variants := written.get("variants"), dict):
        check_limit(name, len(variants), MAX_VARIANTS, "variants", "Split it into several jobs.")
        for label, changes in variants.items():
            variants[label] = _with_our_keys(name, changes, False) if isinstance(changes, dict) else changes
    return written


def _respelled(name: str, table: dict[str, Any], known: Iterable[str]) -> dict[str, Any]:
    ours = {plain_name(key): key for key in known}
    found: dict[str, Any] = {}
    for spelling, value in table.items():
        key = ours.get(plain_name(spelling), spelling)
        if key in found:
            raise InputError(f"{name} has {key!r} twice, in different spellings. Keep one.")
        found[key] = value
    return found
