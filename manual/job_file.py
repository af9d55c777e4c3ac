"""The reference of the job file, from its schema and the docstrings of its sections and models."""

import dataclasses
import datetime
import inspect
import json
import re
from collections.abc import Mapping, Sequence
from types import NoneType, UnionType
from typing import Any, NamedTuple, Union, get_args, get_origin, get_type_hints

import jaxcredit
from jaxcredit.job.sections import SECTIONS_BY_MODEL, FileSection, Section
from jaxcredit.job.spec import Job
from jaxcredit.portfolio.options import AssetCorrelation, SimulationOptions
from jaxcredit.tables.provision_rules import ProvisionRules
from jaxcredit.tables.terms import BookOptions
from manual.markdown_text import prose, table

# The schema leaves these open, so that their own checks can word the error.
_OPEN_TYPES = {
    "correlation": AssetCorrelation,
    "as_of": str | int | datetime.date,
    "holdout_from": str | int | datetime.date,
    "replay": str | int | datetime.date,
    "drivers": dict[str, list[int]],
    "join": list[dict],
    "prior_matrix": str,
}
_TYPE_NAMES = {
    bool: "boolean",
    int: "integer",
    float: "number",
    str: "string",
    dict: "table",
    datetime.date: "date",
}


class Key(NamedTuple):
    """A key of the job file. `meaning` is empty if no docstring describes it."""

    name: str
    type: str
    default: str
    meaning: str


def sections() -> dict[str, type[Section]]:
    """The sections of a job, by name."""
    found = {}
    for name, field in Job.model_fields.items():
        for kind in (field.annotation, *get_args(field.annotation)):
            if isinstance(kind, type) and issubclass(kind, Section):
                found[name] = kind
    return found


def keys(section: type[Section]) -> list[Key]:
    """Every key that a section accepts: its own, and then its model's."""
    types = {name: field.annotation for name, field in section.model_fields.items()}
    defaults = {name: _default_of(field) for name, field in section.model_fields.items()}
    if section.options_of:
        types = get_type_hints(section.options_of) | types
        defaults = {field.name: _option_default(field) for field in _options(section)} | defaults
    open_types = get_type_hints(jaxcredit.Source) | _OPEN_TYPES
    meanings = _meanings(section)
    found = []
    for name in dict.fromkeys(section.known_keys()):
        kind = (
            open_types[name] if types[name] in (Any, dict[str, Any]) and name in open_types else types[name]
        )
        found.append(Key(name, _type_name(kind), defaults[name], meanings.get(name, "")))
    return found


def page() -> str:
    """Every section and key, as Markdown."""
    parts = [part for name, section in sections().items() for part in _section(name, section)]
    parts += [
        "## Keys for reading a file",
        "Every section that has a `file` also takes these keys. What you leave out is worked out from the "
        "file: see [Files as they come](../how-to/files.md).",
        _table(keys(FileSection)),
    ]
    return "\n\n".join(parts)


def _section(name: str, section: type[Section]) -> list[str]:
    introduction = inspect.cleandoc(section.__doc__ or "").partition("\nAttributes:")[0]
    purpose = prose(introduction.removeprefix(f"`[{name}]`: "))
    need = "Every job has this section." if Job.model_fields[name].is_required() else "It is optional."
    parts = [f"## `[{name}]`", f"{purpose[0].upper()}{purpose[1:]} {need}"]
    is_of_a_file = issubclass(section, FileSection)
    listed_apart = set(FileSection.model_fields) if is_of_a_file else set()
    if name not in SECTIONS_BY_MODEL:
        parts.append(_table([key for key in keys(section) if key.name not in listed_apart]))
    else:
        own = section.model_fields.keys()
        parts.append(_table([key for key in keys(section) if key.name in own - listed_apart]))
        for model, with_model in SECTIONS_BY_MODEL[name].items():
            parts.append(f'### With `model = "{model}"`')
            parts.append(_table([key for key in keys(with_model) if key.name not in own]))
    if is_of_a_file:
        parts.append("It also takes the [keys for reading a file](#keys-for-reading-a-file).")
    return parts


def _table(rows: list[Key]) -> str:
    cells = [(f"`{key.name}`", key.type, key.default, prose(key.meaning)) for key in rows]
    return table(("Key", "Type", "Default", "Meaning"), cells)


def _meanings(section: type[Section]) -> dict[str, str]:
    """Each key's description. The section's own words come before those of its model."""
    sources: list[Any] = list(section.__mro__)
    if section.options_of:
        sources += section.options_of.__mro__
    if section.options_of in (BookOptions, SimulationOptions):
        sources.append(jaxcredit.simulate_loss)
    if section.options_of is ProvisionRules:
        sources.append(jaxcredit.provision)
    if issubclass(section, FileSection):
        sources.append(jaxcredit.Source)
    found: dict[str, str] = {}
    for source in sources:
        if source.__module__.startswith("jaxcredit"):
            found = _entries(source) | found
    return found


def _entries(thing: Any) -> dict[str, str]:
    """The `Args` and `Attributes` of a docstring, by name."""
    text = inspect.cleandoc(thing.__doc__ or "")
    blocks = re.findall(r"(?m)^(?:Args|Attributes):\n((?:    .*\n?)+)", text)
    return dict(re.findall(r"(?m)^    (\w+): (.*(?:\n {8}.*)*)", "".join(blocks)))


def _options(section: type[Section]) -> tuple[dataclasses.Field, ...]:
    return dataclasses.fields(section.options_of)


def _default_of(field: Any) -> str:
    return "required" if field.is_required() else _as_toml(field.get_default(call_default_factory=True))


def _option_default(field: dataclasses.Field) -> str:
    if field.default_factory is not dataclasses.MISSING:
        return _as_toml(field.default_factory())
    return _as_toml(field.default)


def _as_toml(value: Any) -> str:
    """A default as a job would write it. One that is absent or empty is left blank."""
    if value in (None, (), [], {}):
        return ""
    return f"`{json.dumps(value)}`"


def _type_name(kind: Any, plural: str = "") -> str:
    """A Python type in TOML's words."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return " or ".join(_type_name(part, plural) for part in parts if part is not NoneType)
    if origin in (dict, Mapping):
        return f"table{plural} of {_type_name(parts[1], 's')}"
    if origin in (list, tuple, Sequence):
        return f"array{plural} of {_type_name(parts[0], 's')}"
    return _TYPE_NAMES[kind] + plural
