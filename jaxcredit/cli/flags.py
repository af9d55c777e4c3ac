"""The groups of flags that commands share. A command takes each as one argument."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from jaxcredit.cli.options import joins, master_scale, name_map, unit_map
from jaxcredit.errors import InputError

Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the table.")]
Out = Annotated[
    Path | None,
    Option(metavar="DIR", help="Write report.html, results.json, the saved fits and a manifest here."),
]
Title = Annotated[str | None, Option(metavar="TEXT", help="The title of the report.")]
Currency = Annotated[str | None, Option(metavar="TEXT", help="What the book's amounts are in, such as EUR.")]
JobFile = Annotated[Path, Argument(metavar="JOB.toml", help="The job file.")]
Texts = list[str] | None
Where = Annotated[
    Texts,
    Option(metavar="CONDITION", help="Keep the rows that meet it, such as 'status = live'. Repeatable."),
]
Unit = Annotated[Texts, Option(metavar="COLUMN=UNIT", help="Such as percent or months. Repeatable.")]
JoinFile = Annotated[Texts, Option(metavar="FILE", help="Add the columns of this table. Repeatable.")]
JoinOn = Annotated[
    Texts,
    Option(metavar="KEY[=THEIRS]", help="The key of each --join in order, with commas between its columns."),
]


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """`command` with a group's fields in place of the group, as Typer needs it."""
    own = inspect.signature(command).parameters
    groups: dict[str, Any] = {
        name: each.annotation for name, each in own.items() if is_dataclass(each.annotation)
    }
    flags: list[inspect.Parameter] = []
    for name, parameter in own.items():
        flags += inspect.signature(groups[name]).parameters.values() if name in groups else [parameter]
    flags = [flag.replace(kind=inspect.Parameter.KEYWORD_ONLY) for flag in flags]

    @wraps(command)
    def flat(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{flag: given.pop(flag) for flag in group.__dataclass_fields__})
        command(**given)

    flat.__signature__ = inspect.Signature(flags)  # type: ignore[attr-defined]
    flat.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return flat


@dataclass(frozen=True)
class RunFlags:
    """Where a command runs, and what it prints."""

    json: Json = False
    devices: Annotated[
        int | None,
        Option(metavar="N", min=1, max=1024, help="Devices to use. By default every GPU, or every core."),
    ] = None
    quiet: Annotated[bool, Option("--quiet", help="Show no progress. Results and warnings still appear.")] = (
        False
    )


@dataclass(frozen=True)
class FitFlags:
    """The output folder, the seed and the report's title, for a command that fits one model."""

    out: Out = None
    seed: Annotated[int, Option(metavar="N", help="The seed of the random numbers.")] = 0
    title: Title = None


@dataclass(frozen=True)
class ChainFlags:
    """The length and number of a sampler's chains."""

    draws: Annotated[int, Option(metavar="N", help="The draws that each chain keeps.")] = 1000
    warmup: Annotated[int, Option(metavar="N", help="Each chain's steps of warm-up.")] = 500
    chains: Annotated[int, Option(metavar="N", help="The number of chains.")] = 4


@dataclass(frozen=True)
class BookFlags:
    """Further keys for a job's [book]."""

    where: Where = None
    join: JoinFile = None
    on: JoinOn = None
    unit: Unit = None
    reporting_date: Annotated[
        str | None, Option(metavar="DATE", help="The date of the book, whose maturities may then be dates.")
    ] = None
    pds: Annotated[
        str | None, Option(metavar="FILE|A=0.001,B=0.01", help="A master scale: the PD of each rating.")
    ] = None
    cumulative_pds: Annotated[
        Path | None, Option(metavar="FILE", help="With no history: each rating's cumulative PD by year.")
    ] = None

    @property
    def keys(self) -> dict[str, Any]:
        """Those that were given. A path is from the working folder, and not from the job's."""
        found = {
            "where": self.where,
            "join": joins([str(Path(file).absolute()) for file in self.join or ()], self.on),
            "units": unit_map(self.unit),
            "reporting_date": self.reporting_date,
            "pds": self.pds and master_scale(self.pds),
            "cumulative_pds": self.cumulative_pds and str(self.cumulative_pds.absolute()),
        }
        return {key: value for key, value in found.items() if value}


@dataclass(frozen=True)
class TableFlags:
    """How a command's files are read."""

    column: Annotated[
        Texts, Option(metavar="NAME=YOURS", help="Read our column NAME from YOURS. Repeatable.")
    ] = None
    drop: Annotated[Texts, Option(metavar="COLUMN", help="Ignore this column. Repeatable.")] = None
    unit: Unit = None
    where: Where = None
    join: JoinFile = None
    on: JoinOn = None
    missing: Annotated[
        Texts, Option(metavar="TEXT", help="Another spelling of an empty cell. Repeatable.")
    ] = None
    sheet: Annotated[
        Texts,
        Option(
            metavar="NAME",
            help="A workbook's sheet. Give this and the next nine once for all files, or once for each in "
            "order, where auto leaves one open.",
        ),
    ] = None
    encoding: Annotated[Texts, Option(metavar="NAME", help="That of a text file, such as cp1250.")] = None
    separator: Annotated[Texts, Option(metavar="MARK", help="comma, semicolon, tab, bar or a character.")] = (
        None
    )
    decimal: Annotated[Texts, Option(metavar="point|comma", help="The decimal mark.")] = None
    date_order: Annotated[Texts, Option(metavar="dmy|mdy|ymd", help="For dates such as 01/02/03.")] = None
    date_origin: Annotated[
        Texts, Option(metavar="excel|1904|sas|unix|DATE", help="Day 0, for dates that are plain numbers.")
    ] = None
    time_zone: Annotated[
        Texts, Option(metavar="ZONE", help="Where timestamps are read as dates, such as Europe/Berlin.")
    ] = None
    first_year: Annotated[Texts, Option(metavar="YEAR", help="The earliest that two digits may mean.")] = None
    header_row: Annotated[Texts, Option(metavar="N", help="The line or row of the columns' names.")] = None
    last_row: Annotated[Texts, Option(metavar="N", help="The last line or row of data.")] = None

    @property
    def columns(self) -> dict[str, Any]:
        """The flags --column and --drop, as the arguments of a model's `fit`."""
        mapped = name_map("--column", "NAME=YOURS, such as at_risk=obligors", self.column)
        return {"columns": mapped, "drop": self.drop or ()}

    def sources(self, files: list[Path]) -> list[Any]:
        """A `Source` for each file, with the options that the flags give it."""
        from jaxcredit.tables.reading.reader import with_shared_options
        from jaxcredit.tables.reading.source import READING_OPTIONS, Source

        shared = {"units": unit_map(self.unit), "where": self.where or (), "join": joins(self.join, self.on)}
        names = [name for name in READING_OPTIONS if name not in ("missing", *shared)]
        values = {name: self._for_each(name, len(files)) for name in names}
        sources = [
            Source(file, missing=self.missing or (), **{name: values[name][at] for name in names})
            for at, file in enumerate(files)
        ]
        return with_shared_options(sources, shared)

    def _for_each(self, name: str, files: int) -> list[Any]:
        given = getattr(self, name) or ["auto"]
        if len(given) not in (1, files):
            raise InputError(
                f"--{name.replace('_', '-')} is given {len(given)} times. Give it once, or once a file."
            )
        values = [_reading_option(name, text) for text in given]
        return values * (files // len(values))


def _reading_option(name: str, text: str) -> str | int | None:
    if text == "auto":
        return None
    if name.endswith(("_row", "_year")) and text.isdecimal():
        return int(text)
    return text
