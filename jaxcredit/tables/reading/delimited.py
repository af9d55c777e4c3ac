"""CSV and its kin. The cells stay text, so that no value is guessed at."""

import csv
import re
from collections.abc import Collection
from itertools import groupby, islice
from statistics import mode
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxcredit.errors import InputError
from jaxcredit.tables.reading import limits
from jaxcredit.tables.reading.audit import cell_error, current, note
from jaxcredit.tables.reading.footer import without_empty_rows, without_footer
from jaxcredit.tables.reading.grid import Grid
from jaxcredit.tables.reading.header import (
    HEAD_ROWS,
    Profile,
    count_filled,
    find_header,
    is_value,
    profile_of,
)
from jaxcredit.tables.reading.source import NO_SEPARATOR, SEPARATORS, Source, how_to_give
from jaxcredit.tables.reading.text import shown

_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+")
_MOST_RAGGED, _HEAD_BYTES = 10_000, 4 * limits.MAX_LINE_BYTES


def read_delimited(name: str, data: bytes, source: Source, known: Collection[str]) -> Grid:
    """The cells of a text file, below its header and without its notes and totals.

    Args:
        name: How messages refer to the table.
        data: Its text, as UTF-8.
        source: The options for reading it.
        known: The names that its columns may have, which help to find the header.
    """
    if source.last_row is not None:
        data = data[: _line_start(data, source.last_row)]
    _check_lines(name, data)
    skipped = max((source.header_row or 1) - 1, 0)
    data = data[_line_start(data, skipped) :] if skipped else data
    separator = source.separator or _separator(_head_lines(data))
    if separator != " " and re.search(padded := re.escape(separator).encode() + b' +"', data[: 2**16]):
        data = re.sub(padded, separator.encode() + b'"', data)
    lines = _head_lines(data)
    records = _records(lines, separator)[:HEAD_ROWS]
    rows = [[cell.strip() for cell in cells] for cells, _ in records]
    limits.check_shape(name, 1, max(map(len, rows), default=0))
    head = find_header(name, rows, known, None if source.header_row is None else 0, "line")
    header_line, body_line = records[head.header][1], records[head.body - 1][1]
    names, widths = rows[head.header], [len(row) for row in rows[head.body :] if any(row)]
    while not names[-1]:
        names.pop()
    width = max(mode(widths or [0]), len(names))

    body = memoryview(data)[sum(map(len, lines[:body_line])) :]
    count = _count_lines(body, b"\n" if b"\n" in data else b"\r")
    limits.check_shape(name, count, width)
    quoted = b'"' in data
    table, ragged = _parse(name, body, separator, width, quoted=quoted)
    first = body_line - header_line + 1
    rows_found = range(first, first + table.num_rows)
    grid = Grid(name, source, table, rows_found, skipped + header_line, separator, quoted, head.units)
    grid = grid._replace(titles=head.titles)
    if grid.has_breaks and (count != table.num_rows or _has_break(table.slice(max(table.num_rows - 1, 0)))):
        _refuse_open_quote(grid)
    if b'="' in data[: 2**16]:
        # How exports keep a spreadsheet from dropping leading zeros.
        cells = [pc.replace_substring_regex(column, '^="(.*)"$', r"\1") for column in table.columns]
        grid = grid._replace(data=pa.table(cells, names=table.column_names))
    words = {mark: f"has {word}s between its columns" for word, mark in SEPARATORS.items()}
    shape = "has one column" if width == 1 else words.get(separator, f"has {separator!r} between its columns")
    note(name, f"It {shape}, and its header on line {grid.header}.")
    odd = {
        first + at: cells
        for at, cells in ragged.items()
        if len(cells) < len(names) or any(map(str.strip, cells[width:]))
    }
    grid = without_empty_rows(
        grid._replace(data=grid.data.rename_columns(names + [""] * (width - len(names))))
    )
    grid = without_footer(grid, odd) if source.last_row is None else grid
    _refuse_ragged(grid, odd, len(names), len(records[head.header][0]))
    return grid


def _line_start(data: bytes, lines: int) -> int:
    return next((line.start() for line in islice(_LINE.finditer(data), lines, None)), len(data))


def _check_lines(name: str, data: bytes) -> None:
    """A line over the limit covers a whole stretch of half that size, so only such stretches are measured."""
    half = limits.MAX_LINE_BYTES // 2
    for at in range(0, len(data) - half + 1, half):
        if data.find(b"\n", at, at + half) < 0 and data.find(b"\r", at, at + half) < 0:
            start = 1 + max(data.rfind(end, max(at - half - 1, 0), at) for end in (b"\n", b"\r"))
            line = _LINE.match(data, start, start + limits.MAX_LINE_BYTES + 1)
            if line and len(line[0].rstrip(b"\r\n")) > limits.MAX_LINE_BYTES:
                number = 1 + max(data.count(end, 0, start) for end in (b"\n", b"\r"))
                raise _too_long(f"{name}, line {number},")


def _head_lines(data: bytes) -> list[bytes]:
    lines = [line[0] for line in islice(_LINE.finditer(data, 0, _HEAD_BYTES), 2 * HEAD_ROWS)]
    return lines[:-1] if sum(map(len, lines)) == _HEAD_BYTES else lines


def _too_long(name: str) -> InputError:
    return InputError(
        f"{name} has text over the limit of {limits.MAX_LINE_BYTES:,} bytes a line or a cell. Shorten it, or "
        "look for a quote that is not closed."
    )


def _records(lines: list[bytes], separator: str) -> list[tuple[list[str], int]]:
    """The cells of each, and the number of its last line."""
    reader = csv.reader((line.decode(errors="replace") for line in lines), delimiter=separator)
    usual = csv.field_size_limit(sum(map(len, lines)) + csv.field_size_limit())
    try:
        return [(cells, reader.line_num) for cells in reader]
    finally:
        csv.field_size_limit(usual)


def _separator(lines: list[bytes]) -> str:
    """The one that cuts the longest run of lines into equally many cells. The comma loses a tie."""
    if declared := re.fullmatch(rb'"?sep=([\t,;|])"?[,;]*\s*', lines[0] if lines else b"", re.IGNORECASE):
        return declared[1].decode()
    texts = [text for line in lines[:HEAD_ROWS] if (text := line.decode(errors="replace").strip())]

    def run(separator: str) -> int:
        if not any(separator in text for text in texts):
            return 0
        rows = (cells for cells, _ in _records(lines[:HEAD_ROWS], separator))
        widths = (len(cells) for cells in rows if "".join(cells).strip())
        return max((len(list(same)) for width, same in groupby(widths) if width > 1), default=0)

    best = max(SEPARATORS.values(), key=run)
    whole = [is_value(text.strip('"')) and ", " not in text for text in texts]
    if best == "," and any(whole) and whole.index(True) and 2 * sum(whole) >= len(whole) - 1:
        # One column, whose commas are in its numbers.
        return "," if "," in texts[whole.index(True) - 1] else NO_SEPARATOR
    return best if run(best) else NO_SEPARATOR


def _count_lines(body: memoryview, end: bytes) -> int:
    text, step = np.frombuffer(body, np.uint8), 2**18
    ends = sum(np.count_nonzero(text[at : at + step] == end[0]) for at in range(0, len(text), step))
    return int(ends) + (len(text) > 0 and body[-1:] != end)


def _parse(
    name: str, body: memoryview, separator: str, width: int, *, quoted: bool
) -> tuple[pa.Table, dict[int, list[str]]]:
    """A row for each record, cut or padded to `width`; and the cells of those that were, by their place."""
    names, ragged = [str(place) for place in range(width)], list[Any]()
    if not len(body):
        return pa.table({each: pa.array([], pa.string()) for each in names}), {}

    def set_aside(row: Any) -> str:
        ragged.append(row)
        return "skip" if len(ragged) <= _MOST_RAGGED else "error"

    def read(handler: Any) -> pa.Table:
        return pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(body)),
            pyarrow.csv.ReadOptions(use_threads=not handler, block_size=_HEAD_BYTES, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                ignore_empty_lines=False,
                newlines_in_values=quoted,
                invalid_row_handler=handler,
            ),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        )

    try:
        return read(None), {}
    except pa.ArrowInvalid:
        try:
            # Only on one thread does the parser know the place of a ragged row.
            table = read(set_aside)
        except pa.ArrowInvalid:
            if len(ragged) <= _MOST_RAGGED:
                raise _too_long(name) from None
            raise InputError(
                f"{name}: over {_MOST_RAGGED:,} rows do not have {width} cells, such as "
                f"{shown(ragged[0].text, 80)}. Give every row as many as the header has."
            ) from None
    found = {
        row.number - 1: [*_records(row.text.encode().splitlines(True), separator), ([], 0)][0][0]
        for row in ragged
    }
    padded = [[*cells, *[""] * width][:width] for cells in found.values()]
    extra = pa.table(
        [pa.array(column, pa.string()) for column in zip(*padded, strict=True)] or table.slice(0, 0).columns,
        names=names,
    )
    pieces, done = [], 0
    for count, at in enumerate(found):
        pieces += [table.slice(done, at - count - done), extra.slice(count, 1)]
        done = at - count
    return pa.concat_tables([*pieces, table.slice(done)]), found


def _has_break(table: pa.Table) -> bool:
    return any(pc.any(pc.match_substring_regex(column, r"[\r\n]")).as_py() for column in table.columns)


def _refuse_open_quote(grid: Grid) -> None:
    """It would swallow the rows that follow into one cell."""
    between, separator = grid.data.num_columns - 1, str(grid.separator)
    profile = profile_of(grid.texts(0, HEAD_ROWS))
    for column in grid.data.columns:
        rows = np.flatnonzero(pc.match_substring_regex(column, r"[\r\n]").to_numpy())
        for at, cell in zip(rows, column.take(rows).to_pylist(), strict=True):
            if len(cell.encode()) > limits.MAX_LINE_BYTES:
                raise _too_long(f"{grid.name}, {grid.place(int(at))},")
            lines = [line.split(separator) for line in re.split(r"\r\n?|\n", cell)]
            counts = [len(line) - 1 for line in lines]
            valued = any(is_value(part.strip()) for part in re.split(f"[\r\n{re.escape(separator)}]", cell))
            is_address = not valued and len(counts) == 2  # two lines of words may well hold separators
            holds_a_row = max(counts[1:]) >= (between + 1 if is_address else between)
            joins_rows = valued and sum(counts) == between * (len(counts) - 1)
            if (holds_a_row or joins_rows) and not _is_prose(grid, int(at), lines, profile):
                raise InputError(
                    f"{grid.name}, {grid.place(int(at))}: the cell {shown(cell)} runs on into other rows. "
                    "Close or remove its quote."
                )


def _is_prose(grid: Grid, at: int, lines: list[list[str]], profile: Profile) -> bool:
    """Whether a cell's lines are sentences, whose commas only happen to be as many as a row's."""
    rows = [[part.strip() for part in line] for line in lines]
    fitting = [row for row in rows if len(row) <= grid.data.num_columns]
    if not profile.valued or any(map(profile.is_record, fitting)):
        return False
    has_values = any(is_value(part) for row in rows for part in row)
    return not has_values or count_filled(grid.texts(at, 1)[0]) == 1


def _refuse_ragged(grid: Grid, odd: dict[int, list[str]], named: int, cells: int) -> None:
    """The header has `cells` cells, of which the last with a name is number `named`."""
    bad = np.isin(grid.numbers, list(odd)) if odd else np.zeros(len(grid.rows), bool)
    for column in grid.data.columns[max(cells, named) :]:
        bad |= pc.not_equal(pc.utf8_trim_whitespace(column), "").to_numpy()
    for column in grid.data.columns[named:cells]:
        # Under no name, a remark is harmless; but a few numbers are the ends of others.
        stray = pc.match_substring_regex(column, r"^\s*[0-9.]+\s*$").to_numpy()
        bad |= stray & ~stray.all()
    if len(known := current().rows_at_fault(grid.name)):
        bad &= np.isin(grid.numbers, known, invert=True)
    if bad.any():
        at = int(bad.argmax())
        row = odd.get(int(grid.rows[at])) or [column[at].as_py() for column in grid.data.columns]
        more = f" ({bad.sum() - 1:,} more are like it)" if bad.sum() > 1 else ""
        count = "1 cell" if len(row) == 1 else f"{len(row)} cells"
        text = str(grid.separator).join(row).replace(NO_SEPARATOR, "")
        raise cell_error(
            f"{grid.name}, {grid.place(at)}: {count} where the header has {named}: {shown(text, 80)}{more}. "
            "Put quotes round a value that holds the separator. If the table ends above it, give "
            f"{how_to_give('last_row', 'N')}.",
            table=grid.name,
            rows=grid.numbers[bad],
            others=[grid.place(place) for place in np.flatnonzero(bad)[1:21]],
        )
