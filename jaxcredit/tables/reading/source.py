"""A table, with the options that settle how it is read."""

import codecs
import datetime
import os
import zoneinfo
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, fields
from pathlib import Path
from typing import Any

from jaxcredit.arguments import plain_numbers
from jaxcredit.errors import InputError, as_label_map, as_labels, check_choice, check_whole, did_you_mean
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
        table: A path, or a frame.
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

    def __post_init__(self) -> None:
        missing = [str(self.missing)] if isinstance(self.missing, int | float) else self.missing
        settled = {
            "separator": (SEPARATORS | {"\\t": "\t"}).get(str(self.separator), self.separator),
            "decimal": DECIMALS.get(str(self.decimal), self.decimal),
            "missing": tuple(as_labels("missing", missing)),
            "units": as_label_map("units", self.units),
            "date_origin": _as_origin(self.date_origin),
            "time_zone": _as_zone(self.time_zone),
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


def how_to_give(option: str, value: str) -> str:
    """An option as it is written on the command line, and in a job or `Source`."""
    written = value if value.isdigit() or value == "N" else f'"{value}"'
    return f"--{option.replace('_', '-')} {value} ({option} = {written} in a job or jc.Source)"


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
