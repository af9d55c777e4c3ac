"""A table, with the options that settle how it is read."""

import codecs
import datetime
import os
import zoneinfo
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, as_label_map, as_labels, check_choice, check_whole, did_you_mean
from jaxcredit.tables.reading.conditions import parse_conditions
from jaxcredit.tables.reading.units import UNITS

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ","}
NO_SEPARATOR = "\x1f"  # that of a file with one column
DECIMALS = {"point": ".", "comma": ","}
DATE_ORIGINS = {
    **dict.fromkeys(("excel", "1900"), datetime.date(1899, 12, 30)),  # It takes 1900 for a leap year.
    "1904": datetime.date(1904, 1, 1),
    **dict.fromkeys(("sas", "stata", "1960"), datetime.date(1960, 1, 1)),
    **dict.fromkeys(("unix", "1970"), datetime.date(1970, 1, 1)),
}


@plain_numbers
@dataclass(frozen=True, eq=False)
class Source:
    """A table, and how to read it. It goes wherever a table does. What is left out is worked out.

    Attributes:
        table: The path of a file or of a folder of Parquet files, or a frame.
        sheet: A workbook's sheet: its name, or its number from 1.
        encoding: That of a text file, such as "cp1250".
        separator: Between the columns of a text file: one character, or "tab".
        decimal: The decimal mark, "." or ",".
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/03.
        first_year: The earliest year that a year of two digits may mean.
        header_row: The line, or the sheet's row, that holds the columns' names, counted from 1.
        last_row: The last one that holds data. Nothing up to it is then taken for a note or a total.
        missing: Further spellings of an empty cell, such as "-999".
        units: A unit by column, such as "percent", "fraction", "months" or "thousands".
        date_origin: The day from which dates that are plain numbers count: "excel" (or 1900), 1904, "sas" or
            "stata" (1960), "unix" (1970), or the date of day 0.
        time_zone: The zone in which timestamps are read as dates, such as "Europe/Berlin". Those that state
            no zone are then taken to be in UTC.
        where: Conditions that a row must all meet, such as `["status = live", "balance > 0"]`. Each is a
            column, one of `= != < <= > >=`, `in` and `not in`, and a value. `''` is an empty cell.
        join: Tables whose columns are added, such as `[{ file = "issuers.csv", on = { issuer = "Name" } }]`.
            `on` gives this table's key, and then the other's. Each may have its own `columns`, `drop` and
            options for reading, and say of the `unmatched` rows: "keep", "drop" or "refuse".
    """

    table: Any
    _: KW_ONLY
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    first_year: int | None = None
    header_row: int | None = None
    last_row: int | None = None
    missing: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    date_origin: str | int | datetime.date | None = None
    time_zone: str | None = None
    where: Sequence[str] = ()
    join: Sequence[Mapping[str, Any]] = ()

    def __post_init__(self) -> None:
        missing = [str(self.missing)] if isinstance(self.missing, int | float) else self.missing
        settled = {
            "separator": (SEPARATORS | {"\\t": "\t"}).get(str(self.separator), self.separator),
            "decimal": DECIMALS.get(str(self.decimal), self.decimal),
            "missing": tuple(as_labels("missing", missing)),
            "units": as_label_map("units", self.units),
            "date_origin": _as_origin(self.date_origin),
            "time_zone": _as_zone(self.time_zone),
            "where": tuple(condition.text for condition in parse_conditions("where", self.where)),
            "join": _as_joins(self.join),
        }
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        for column, unit in self.units.items():
            check_choice(f"The unit of {column!r}", unit, UNITS)
        for name, choices in (("decimal", (".", ",")), ("date_order", ("dmy", "mdy", "ymd"))):
            if getattr(self, name) is not None:
                check_choice(name, getattr(self, name), choices)
        ranges = {"first_year": (1800, 2100), "header_row": (1, 10**9), "last_row": (2, 10**9)}
        if not isinstance(self.sheet, str):
            ranges["sheet"] = (1, 10**4)
        for name, (low, high) in ranges.items():
            if getattr(self, name) is not None:
                check_whole(name, getattr(self, name), low, high)
        _check_separator(self.separator)
        _check_encoding(self.encoding)
        _ = self.joins

    @property
    def joins(self) -> list["Join"]:
        """Its `join`, checked."""
        return [_join(entry) for entry in self.join]

    @property
    def paths(self) -> list[Path]:
        """Its own path, and those of the tables that it joins."""
        joined = [path for join in self.joins for path in join.other.source.paths]
        return joined if self.path is None else [self.path, *joined]

    @property
    def path(self) -> Path | None:
        """The file's path, or None if the table is in memory."""
        return Path(os.fsdecode(self.table)) if isinstance(self.table, str | os.PathLike) else None

    @property
    def options(self) -> dict[str, Any]:
        """The options that were given, by name."""
        return {name: getattr(self, name) for name in READING_OPTIONS if getattr(self, name)}


READING_OPTIONS = tuple(part.name for part in fields(Source))[1:]


def as_source(table: Any) -> Source:
    """The table as a `Source`, if it is not one already."""
    return table if isinstance(table, Source) else Source(table)


def with_options(table: Any, options: Mapping[str, Any]) -> Any:
    """The table with further options of a `Source`, which a function took as its own arguments."""
    for name in options.keys() - {*READING_OPTIONS}:
        raise TypeError(f"There is no argument {name!r}.{did_you_mean(name, READING_OPTIONS)}")
    if not options:
        return table
    source = as_source(table)
    added = Source(None, **options)
    both = {"where": (*source.where, *added.where), "join": (*source.join, *added.join)}
    return replace(source, **{**options, **both, "units": {**source.units, **added.units}})


class OtherTable(NamedTuple):
    """A table that an option names, with the map from our column names to its own, and those to ignore."""

    source: Source
    columns: dict[str, str]
    drop: list[str]


class Join(NamedTuple):
    """A table to join. `on` maps the key's columns to that table's, and `unmatched` may be left open."""

    other: OtherTable
    on: dict[str, str]
    unmatched: str | None


def other_table(option: str, entry: Mapping[str, Any], own_keys: Sequence[str] = ()) -> OtherTable:
    """The table that an entry such as `{ file = "scale.xlsx", sheet = 2 }` describes."""
    options = [name for name in READING_OPTIONS if name != "join"]
    for key in entry:
        check_choice(f"A key of {option}", key, ("file", *own_keys, "columns", "drop", *options))
    file = entry.get("file")
    if file is None or isinstance(file, int | float):
        raise InputError(f'{option} needs the path of a table, such as file = "issuers.csv".')
    source = as_source(with_options(file, {name: entry[name] for name in options if name in entry}))
    return OtherTable(
        source, as_label_map("columns", entry.get("columns")), as_labels("drop", entry.get("drop", ()))
    )


def how_to_give(option: str, value: str) -> str:
    """An option as it is written on the command line, and in a job or `Source`."""
    written = value if value.isdigit() or value == "N" else f'"{value}"'
    return f"--{option.replace('_', '-')} {value} ({option} = {written} in a job or jc.Source)"


def _as_joins(given: object) -> tuple[dict[str, Any], ...]:
    entries = [given] if isinstance(given, Mapping) else () if given is None else given
    if not (isinstance(entries, list | tuple) and all(isinstance(entry, Mapping) for entry in entries)):
        raise InputError(
            'join must be a list of tables, such as [{ file = "issuers.csv", on = { issuer = "Name" } }].'
        )
    return tuple(map(dict, entries))


def _join(entry: Mapping[str, Any]) -> Join:
    other, on = other_table("join", entry, ("on", "unmatched")), entry.get("on")
    if isinstance(on, str | list | tuple):
        on = {name: name for name in as_labels("on", on)}
    if not (isinstance(on, Mapping) and on):
        raise InputError(
            'join needs its key: on = "issuer" if both tables call it so, or else on = { issuer = "Name" }.'
        )
    if (unmatched := entry.get("unmatched")) is not None:
        check_choice("unmatched", unmatched, ("keep", "drop", "refuse"))
    return Join(other, as_label_map("on", on), unmatched)


def _as_origin(origin: object) -> str | None:
    """The date of day 0, as text."""
    if origin is None:
        return None
    text = str(origin).strip().lower().removesuffix(" 00:00:00")
    with suppress(ValueError):
        day = DATE_ORIGINS.get(text) or datetime.date.fromisoformat(text)
        if 1500 <= day.year < 2200:
            return day.isoformat()
    raise InputError(
        f"date_origin is {origin!r}, but must be one of {', '.join(DATE_ORIGINS)}, or the date of day 0, "
        "such as 1960-01-01."
    )


def _as_zone(zone: object) -> str | None:
    if zone is None:
        return None
    known = {name.lower(): name for name in zoneinfo.available_timezones()}
    if str(zone).lower() not in known:
        raise InputError(
            f"time_zone is {zone!r}, but must name a zone, such as 'Europe/Berlin' or 'UTC'."
            f"{did_you_mean(str(zone), known.values())}"
        )
    return known[str(zone).lower()]


def _check_separator(separator: object) -> None:
    if separator is not None and not (isinstance(separator, str) and separator in set("\t ,;|:~^!")):
        raise InputError(f"separator is {separator!r}, but must be 'tab', a space or one of , ; | : ~ ^ !")


def _check_encoding(encoding: Any) -> None:
    try:
        if encoding is not None:
            "a".encode(encoding)
            codecs.getincrementaldecoder(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"encoding is {encoding!r}, but must name one, such as 'utf-8' or 'cp1252'."
        ) from None
