"""results.xlsx: a sheet for each of the report's tables, and for each table that is written beside it."""

import datetime
import io
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xlsxwriter

import jaxcredit
from jaxcredit.errors import inert
from jaxcredit.models.results import Result
from jaxcredit.portfolio.measures.tables import LoanTable
from jaxcredit.portfolio.provisions.by_loan import LoanProvisions
from jaxcredit.report.cells import ROLES, Number, fixed_format, parts_of
from jaxcredit.report.numbers import Grid, Shown, highest
from jaxcredit.report.page_tables import PageTable
from jaxcredit.report.sheet_rows import LONGEST_TEXT, Rows, add_rows, is_number

MOST_ROWS, MOST_COLUMNS = 1_048_575, 16_384  # Excel's limits, under a header
ROWS_OF_AN_EXCERPT = 10_000

_LONGEST_NAME, _WIDEST = 31, 60
_HEADER = {"bold": True, "bottom": 1, "bg_color": "#EEF2F6", "text_wrap": True, "valign": "bottom"}


class DataSheet(NamedTuple):
    """A table of any length, with the values as they are.

    Attributes:
        title: The sheet's name.
        table: Its columns.
        file: The output that holds the same table.
        largest: If there are more rows than Excel allows, the column by which to keep the largest.
    """

    title: str
    table: pd.DataFrame | LoanTable | LoanProvisions
    file: str
    largest: str | None = None


def write_workbook(
    path: Path, result: Result, title: str, tables: Sequence[PageTable], data: Sequence[DataSheet] = ()
) -> None:
    """Write a workbook whose first sheet lists the others. It holds no formula, link or time.

    Args:
        path: Where to write it.
        result: What the report is about.
        title: The report's title.
        tables: The report's tables.
        data: The further tables.
    """
    book = _Workbook(title)
    contents = book.sheet("Contents")
    listed = [(book.add_grid(each.name, each.grid), each.heading, each.about) for each in tables]
    for each in data:
        table, name, about = _within_limits(each)
        listed.append((book.add_table(name, table), each.title, about))
    if result.warnings:
        rows = [[each.code, "yes" if each.headline else "no", str(each)] for each in result.warnings]
        grid = Grid(["Code", "Can change the figures", "Warning"], rows, labels=3)
        listed.append((book.add_grid("Warnings", grid), "Warnings", ""))
    book.write_contents(contents, [title, *_preamble(result)], listed)
    book.save(path)


def _preamble(result: Result) -> Iterator[str]:
    if result.status != "converged":
        yield "A fit did not converge. Do not rely on these figures: the warnings give the reason."
    if urgent := sum(warning.headline for warning in result.warnings):
        yield f"The sheet Warnings has {urgent} that can change these figures."
    if currency := getattr(result, "currency", None):
        yield f"Amounts are in {currency}."
    yield f"Made by jaxcredit {jaxcredit.__version__}. A column with ± holds the errors of the one before it."


def _within_limits(sheet: DataSheet) -> tuple[pd.DataFrame, str, str]:
    """What of the table goes in the workbook, the name of its sheet, and a sentence that says so."""
    size = len(sheet.table)
    rows, title, about = np.arange(min(size, MOST_ROWS)), sheet.title, f"All {size:,} rows of {sheet.file}."
    if size > MOST_ROWS:
        rows, which, kept = rows[:ROWS_OF_AN_EXCERPT], "first", f"first {ROWS_OF_AN_EXCERPT:,}"
        if sheet.largest:
            rows = highest(np.abs(np.asarray(sheet.table[sheet.largest])), ROWS_OF_AN_EXCERPT)
            which, kept = "largest", f"{ROWS_OF_AN_EXCERPT:,} largest contributors, by {sheet.largest}"
        title = f"{sheet.title}, {which} {ROWS_OF_AN_EXCERPT:,}"
        about = f"{size:,} rows are past Excel's limit, so this holds only the {kept}. {sheet.file} has all."
    table = sheet.table.take(rows)
    cut = f" Only its first {MOST_COLUMNS:,} columns fit." if table.shape[1] > MOST_COLUMNS else ""
    return table.iloc[:, :MOST_COLUMNS], title, about + cut


class _Workbook:
    """XlsxWriter's, with safe names for sheets, text that stays text, and rows that are added last."""

    def __init__(self, title: str) -> None:
        self._file = io.BytesIO()
        self._book = xlsxwriter.Workbook(self._file, {"in_memory": True})
        self._book.set_properties({"title": _plain(title), "created": datetime.datetime(2000, 1, 1)})
        self._formats: dict[str, Any] = {}
        self._names = {"history"}  # Excel keeps that one for itself.
        self._long: dict[int, tuple[pd.DataFrame, list[Any]]] = {}

    def sheet(self, title: str) -> Any:
        words = re.sub(r"[\[\]:*?/\\\s]+|[^\0-\uffff]|_(?=x[0-9A-Fa-f]{4}_)", " ", _plain(title))
        name, number = _shortened(words, _LONGEST_NAME), 1
        while name.casefold() in self._names:
            number += 1
            name = f"{_shortened(words, _LONGEST_NAME - 1 - len(str(number)))} {number}"
        self._names.add(name.casefold())
        sheet = self._book.add_worksheet(name)
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        return sheet

    def add_grid(self, title: str, grid: Grid) -> str:
        sheet = self.sheet(title)
        for place, (heading, cells) in zip(range(MOST_COLUMNS), _columns(grid), strict=False):
            has_numbers = any(isinstance(cell, Number) for cell in cells)
            self._text(sheet, 0, place, heading, **_HEADER, align="right" if has_numbers else "left")
            for row, cell in enumerate(cells):
                look = {"bold": row in grid.strong, "valign": "top"}
                if isinstance(cell, Number):
                    sheet.write_number(
                        row + 1, place, cell.value, self._format(num_format=cell.format, **look)
                    )
                elif cell:
                    side = "right" if has_numbers else "left"
                    self._text(sheet, row + 1, place, cell, text_wrap=len(cell) > _WIDEST, align=side, **look)
            sheet.set_column(place, place, _width(heading, cells))
        sheet.freeze_panes(1, 1)
        return sheet.name

    def add_table(self, title: str, table: pd.DataFrame) -> str:
        sheet, formats = self.sheet(title), []
        for place, heading in enumerate(map(str, table.columns)):
            column = table.iloc[:, place]
            form = _column_format(column)
            self._text(sheet, 0, place, heading, **_HEADER, align="left")
            formats.append(self._format(num_format=form) if form else self._format(quote_prefix=True))
            if form and column.dtype.kind != "M":
                widest: list[Any] = [Number(float(np.nan_to_num(column.abs().astype(float).max())), form)]
            else:
                widest = list(map(str, column.iloc[:100]))
            # Room for the filter's button
            sheet.set_column(place, place, _width("_" * (len(heading) + 2), widest), formats[-1])
        sheet.freeze_panes(1, 1)
        sheet.autofilter(0, 0, len(table), table.shape[1] - 1)
        self._long[sheet.index + 1] = table, formats
        return sheet.name

    def write_contents(self, sheet: Any, lines: list[str], listed: list[tuple[str, str, str]]) -> None:
        for row, line in enumerate(lines):
            self._text(sheet, row, 0, line, bold=not row, font_size=11 if row else 14)
        for place, (heading, width) in enumerate({"Sheet": 32, "Table": 45, "About": 110}.items()):
            sheet.set_column(place, place, width)
            self._text(sheet, len(lines) + 1, place, heading, **_HEADER)
            for row, entry in enumerate(listed, len(lines) + 2):
                self._text(sheet, row, place, entry[place], text_wrap=True, valign="top")
        sheet.hide_gridlines(2)

    def save(self, path: Path) -> None:
        self._book.close()  # It numbers the formats.
        rows = {at: Rows(table, [each.xf_index for each in own]) for at, (table, own) in self._long.items()}
        add_rows(self._file, path, rows)

    def _format(self, **look: Any) -> Any:
        if repr(look) not in self._formats:
            self._formats[repr(look)] = self._book.add_format(look)
        return self._formats[repr(look)]

    def _text(self, sheet: Any, row: int, column: int, text: str, **look: Any) -> None:
        """The prefix keeps it text even once its cell has been edited."""
        text, form = _plain(text), self._format(quote_prefix=True, **look)
        if text.startswith("<r>"):  # XlsxWriter would take it for markup of its own.
            sheet.write_rich_string(row, column, text[0], text[1], text[2:], form)
        elif text:
            sheet.write_string(row, column, text, form)


def _columns(grid: Grid) -> Iterator[tuple[str, list[Number | str | None]]]:
    """Each column's title and cells. One of the grid becomes as many as its cells have numbers."""
    for place, heading in enumerate(grid.head):
        cells = [row[place] for row in grid.rows[:MOST_ROWS]]
        if place < grid.labels and not (cells and all(isinstance(cell, Shown) for cell in cells)):
            yield heading, list(cells)
            continue
        parts = list(map(parts_of, cells))
        roles = [role for role in ROLES if any(role in each for each in parts)] or ["value"]
        for role in roles:
            yield heading + ROLES[role] * (len(roles) > 1), [each.get(role) for each in parts]


def _column_format(column: pd.Series) -> str | None:
    """One that shows about four digits of a typical number. None is for text."""
    if not is_number(column):
        return None
    if column.dtype.kind in "iuM":
        return "yyyy-mm-dd" if column.dtype.kind == "M" else "0"
    sizes = np.abs(column.iloc[:: 1 + len(column) // 10_000].to_numpy(float, na_value=np.nan))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    decimals = 3 - math.floor(math.log10(np.median(sizes))) if len(sizes) else 0
    return fixed_format(decimals) if decimals < 10 else "0.00E+00"


def _width(heading: str, cells: Sequence[Number | str | None]) -> int:
    """A number that does not fit its column would show as ###."""

    def length(cell: Number | str | None) -> int:
        if not isinstance(cell, Number):
            return len(cell or "")
        return len(f"{cell.value:,.0f}") + len(cell.format.partition(";")[0].partition(".")[2]) + 2

    titled = max([min(len(heading), 16), *map(len, heading.split())])
    return min(max([titled, 8, *map(length, cells)]) + 2, _WIDEST)


def _plain(text: str) -> str:
    return re.sub("[\ufffe\uffff]", "?", inert(text))[: LONGEST_TEXT // 2]


def _shortened(name: str, most: int) -> str:
    """Cut between words if it can be. A name may not start or end with an apostrophe."""
    name = name.strip("' ")
    if len(name) > most:
        name = name[: most + 1].rpartition(" ")[0] or name[:most]
    return name.strip("' ").rstrip(",' ") or "Table"
