"""Excel's workbooks, xlsx and xls."""

import datetime
import io
import re
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.reading import limits
from jaxcredit.tables.reading.audit import note
from jaxcredit.tables.reading.footer import without_empty_rows, without_footer
from jaxcredit.tables.reading.grid import JUDGED_COLUMNS, UNCALCULATED, Grid
from jaxcredit.tables.reading.header import HEAD_ROWS, PERIOD_NAMES, find_header, is_value
from jaxcredit.tables.reading.numerals import mixed_as_text
from jaxcredit.tables.reading.sheet_xml import Faults, Package, Place, xls_counts_from_1904, xls_hidden_rows
from jaxcredit.tables.reading.source import Source, how_to_give
from jaxcredit.tables.reading.text import MISSING_NUMBERS, plain_name

Cells = list[list[Any]]

_LABEL_COLUMNS = ("period", "id", "obligor", "rating", *PERIOD_NAMES)


class _NoResult:
    """An uncalculated formula. It passes for a number while the header and the totals are found."""

    def __str__(self) -> str:
        return "0"


_NO_RESULT = _NoResult()


class _Sheet(NamedTuple):
    cells: Cells  # from A1 on
    merged: list[tuple[Place, Place]]  # each range's corners
    uncalculated: set[int]  # the columns that hold such a formula
    hidden: Sequence[int]  # rows, from 0


def read_workbook(name: str, data: bytes, source: Source, known: Collection[str]) -> Grid:
    """The table in a workbook: that of the source's `sheet`, or else the only one.

    Args:
        name: How messages refer to the file.
        data: Its bytes.
        source: The options for reading it.
        known: The names that its columns may have, which help to find the header.
    """
    with _unbroken(name):
        package = Package(_archive(name, data)) if data.startswith(b"PK") else None
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
        wanted = titles if source.sheet is None else [_named(name, titles, source.sheet)]
        sheets = {title: _read_sheet(name, book, title, package) for title in wanted}
    title = _only_table(name, sheets)
    grid = _as_grid(name, sheets[title], source, known)
    note(
        name,
        f"It is the sheet {title!r} of a workbook, with its header in row {grid.header}.",
        doubt=len(sheets) > 1,
    )
    _note_hidden(grid, sheets[title].hidden if package else xls_hidden_rows(data, titles.index(title)))
    from_1904 = package.counts_from_1904 if package else xls_counts_from_1904(data)
    return grid._replace(date_system="1904") if from_1904 else grid


def _as_grid(name: str, sheet: _Sheet, source: Source, known: Collection[str]) -> Grid:
    """The layout is found from the cells as text. The rows that it keeps then get their types back."""
    skipped = (source.header_row or 1) - 1
    cells = sheet.cells[skipped : source.last_row]
    top = [[_text(cell).strip() for cell in row] for row in cells[:HEAD_ROWS]]
    head = find_header(name, top, known, None if source.header_row is None else 0, "row")
    names, body = top[head.header], cells[head.body :]
    for (first, left), (last, _) in sheet.merged:
        if last > first >= skipped + head.body and first - skipped < len(cells):
            _fill_down(name, cells[first - skipped : last - skipped + 1], left, names[left], first + 1)
    columns = [[row[place] for row in body] for place in range(len(names))]
    texts = pa.table([pa.array(list(map(_text, column)), pa.string()) for column in columns], names=names)
    first = head.body - head.header
    rows = range(first, first + len(body))
    grid = without_empty_rows(
        Grid(name, source, texts, rows, skipped + head.header + 1, units=head.units, titles=head.titles)
    )
    if source.last_row is None:
        grid = without_footer(grid)
    for place in sheet.uncalculated:
        columns[place] = [UNCALCULATED if cell is _NO_RESULT else cell for cell in columns[place]]
    kept = ([column[row - first] for row in grid.rows] for column in columns)
    return grid._replace(
        data=pa.table(list(map(_typed, kept, names)), names=names),
        uncalculated={names[place] for place in sheet.uncalculated},
    )


def _note_hidden(grid: Grid, hidden: Sequence[int]) -> None:
    """Whoever saved the sheet with a filter on may take the rows that show for all of it."""
    numbers = np.intersect1d(grid.numbers + grid.header, np.array(hidden, int) + 1)
    if len(numbers):
        note(
            grid.name,
            f"The sheet hides or filters out {len(numbers):,} of its {len(grid.rows):,} rows "
            f"({listing(numbers, 5)}). They are read like the others. To leave rows out, give where.",
            doubt=True,
        )


@contextmanager
def _unbroken(name: str) -> Iterator[None]:
    """A damaged workbook can raise anything, a panic of the Rust reader included."""
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        raise InputError(
            f"{name} cannot be read as a workbook ({str(error)[:100]!r}). It may be damaged, or have a "
            "password. Save it again."
        ) from None


def _archive(name: str, data: bytes) -> zipfile.ZipFile:
    archive = zipfile.ZipFile(io.BytesIO(data))
    if "xl/workbook.xml" not in archive.namelist():
        raise InputError(
            f"{name} is a zip file, but not an xlsx workbook. Unpack it, or save it as xlsx or CSV."
        )
    limits.check_unpacked(
        name, len(data), sum(part.file_size for part in archive.infolist()), limits.MAX_WORKBOOK_BYTES
    )
    if broken := archive.testzip():
        raise zipfile.BadZipFile(f"{broken} fails its checksum")
    return archive


def _named(name: str, titles: list[str], sheet: str | int) -> str:
    found = [title for title in titles if title == sheet] or [
        title for title in titles if plain_name(title) == plain_name(str(sheet)) and isinstance(sheet, str)
    ]
    if not found and re.fullmatch("[0-9]{1,4}", str(sheet)) and 1 <= int(sheet) <= len(titles):
        return titles[int(sheet) - 1]
    if len(found) != 1:
        raise InputError(
            f"{name} has no sheet {sheet!r}.{did_you_mean(str(sheet), titles)} Its sheets are: "
            f"{listing(map(repr, titles), 30)}."
        )
    return found[0]


def _only_table(name: str, sheets: dict[str, _Sheet]) -> str:
    """A sheet of notes has no rows of numbers."""
    filled = [title for title, sheet in sheets.items() if sheet.cells]
    tables = [
        title
        for title in filled
        if any(
            is_value(_text(cell)) for row in sheets[title].cells[1:HEAD_ROWS] for cell in row[:JUDGED_COLUMNS]
        )
    ]
    if len(found := tables or filled) > 1:
        raise InputError(
            f"{name} has several sheets: {listing(map(repr, found), 30)}. Choose one: "
            f"{how_to_give('sheet', 'NAME')}."
        )
    if not found:
        raise InputError(f"{name} is empty. It needs a header row and at least one row of data.")
    return found[0]


def _read_sheet(name: str, book: Any, title: str, package: Package | None) -> _Sheet:
    subject = f"{name}, sheet {title!r},"
    faults = package.faults(subject, title) if package else Faults({}, [])
    sheet = book.get_sheet_by_name(title)
    cells = sheet.to_python(skip_empty_area=False) if sheet.start else []
    width = len(cells[0]) if cells else 0
    if marks := faults.errors | dict.fromkeys(faults.uncalculated, _NO_RESULT):
        height = max(row + 1 for row, _ in marks)
        width = max(width, *(column + 1 for _, column in marks))
        limits.check_shape(subject, height, width, limits.MAX_WORKBOOK_CELLS)
        cells += [[] for _ in range(height - len(cells))]
        for row in cells:
            row += [""] * (width - len(row))
        for (row, column), mark in marks.items():
            cells[row][column] = mark
    merged = [corners for corners in sheet.merged_cell_ranges or [] if corners[0][1] < width]
    return _Sheet(cells, merged, {column for _, column in faults.uncalculated}, faults.hidden)


def _fill_down(name: str, rows: Cells, place: int, heading: str, first: int) -> None:
    """A merged label holds for each of its rows. A merged amount may be for each, or for all."""
    if _is_number(rows[0][place]) and plain_name(heading) not in _LABEL_COLUMNS:
        raise InputError(
            f"{name}, row {first} of the sheet, column {heading!r}: a number is merged over several rows. "
            "Give each its own."
        )
    for row in rows[1:]:
        row[place] = rows[0][place]


def _is_number(cell: object) -> bool:
    return type(cell) in (int, float)


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**63:
        return str(int(cell))
    if isinstance(cell, datetime.datetime) and not any(cell.timetuple()[3:6]):
        return cell.date().isoformat()
    return str(cell)


def _typed(column: list[Any], heading: str) -> pa.Array:
    """Numbers stay numbers, whatever the decimal mark of the cells that are text."""
    texts = [
        cell for cell in column if not _is_number(cell) and str(cell).strip().lower() not in MISSING_NUMBERS
    ]
    if not texts and any(map(_is_number, column)):
        numbers = pa.array([float(cell) if _is_number(cell) else None for cell in column], pa.float64())
        whole = all(_text(cell).lstrip("-").isdigit() for cell in column if _is_number(cell))
        return numbers.cast(pa.int64(), safe=False) if whole else numbers
    return pa.array(mixed_as_text(heading, column, list(map(_text, column))), pa.string())
