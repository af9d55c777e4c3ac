"""What a run read and how it was set, as the report's last sections show it."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import PureWindowsPath
from typing import Any, NamedTuple

from jaxcredit.report.numbers import Grid

_PATH_KEYS = ("file", "fit", "pds", "cumulative_pds")


class RatingMatch(NamedTuple):
    """A rating of the book that was taken as another.

    Attributes:
        label: As the book has it; "" for none.
        rating: What it was taken as; None for default.
        is_mapped: Whether the job's map names it.
        loans: How many loans have it.
        exposure: Their exposure at default.
    """

    label: str
    rating: str | None
    is_mapped: bool
    loans: int
    exposure: float


@dataclass(frozen=True)
class Provenance:
    """Where a result came from.

    Attributes:
        inputs: Each file's name and its SHA-256, or None where it could not be read twice.
        guesses: What the readers had to guess, each led by the name of its file.
        reading: Every note on how a file was read, by the file's name.
        settings: The value of every key, by section.
        given: The (section, key) pairs that a job file sets.
        variants: Each variant's changes, by section and key, as written.
        ratings: The book's ratings that were mapped or folded, or that mean default.
    """

    inputs: Sequence[tuple[str, str | None]] = ()
    guesses: Sequence[str] = ()
    reading: Sequence[tuple[str, str]] = ()
    settings: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    given: Collection[tuple[str, str]] = ()
    variants: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    ratings: Sequence[RatingMatch] = ()

    def settings_grid(self) -> Grid:
        """A row for each setting that has a value, bold if it was given, and one for a section's others."""
        rows: list[list[str]] = []
        strong = []
        for section, keys in self.settings.items():
            texts = {key: setting_text(key, value) for key, value in keys.items()}
            for key in filter(texts.get, texts):
                if (section, key) in self.given:
                    strong.append(len(rows))
                rows.append([section, key, texts[key]])
            if unset := [key for key, text in texts.items() if not text and (section, key) not in self.given]:
                rows.append([section, "Not set", ", ".join(unset)])
            rows += [[section, key, "none"] for key in texts if not texts[key] and key not in unset]
        return Grid(["Section", "Setting", "Value"], rows, labels=3, strong=strong)

    def changes(self, variant: str) -> Iterator[tuple[str, Any]]:
        """Each key that a variant sets, as "section.key", with its value. An empty schedule counts too."""
        for section, keys in self.variants.get(variant, {}).items():
            if section == "schedule" and not keys:
                yield section, "on"
            yield from ((f"{section}.{key}", value) for key, value in keys.items())

    def reading_grid(self) -> Grid:
        """How each file was read."""
        return Grid(["File", "How it was read"], [list(row) for row in self.reading], labels=2)


def setting_text(key: str, value: Any) -> str:
    """A setting's value for a reader, and "" if it has none. A path gives only the name of its file."""
    if value is None:
        return ""
    if key.rpartition(".")[2] in _PATH_KEYS and isinstance(value, str):
        return PureWindowsPath(value).name  # It knows both kinds of separator.
    if isinstance(value, Mapping):
        texts = {name: setting_text(name if name == "file" else "", each) for name, each in value.items()}
        return ", ".join(f"{_item(name)} → {_nested(value[name], text)}" for name, text in texts.items())
    if isinstance(value, list | tuple):
        if key.endswith(("where", "join", "short")):
            return "; ".join(setting_text("", each) for each in value)
        return ", ".join(map(_item, value))
    return _item(value)


def _nested(value: Any, text: str) -> str:
    return f"({text})" if isinstance(value, Mapping | list | tuple) else text


def _item(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) and value >= 10_000:
        return f"{value:,}"
    return "(blank)" if value == "" else str(value)
