"""Rows that are not data: empty ones, totals, and notes below the table."""

import re
from collections.abc import Collection
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.audit import note
from jaxcredit.tables.grid import Grid
from jaxcredit.tables.header import Profile, Row, count_filled, is_value, profile_of
from jaxcredit.tables.numerals import Context, UnreadError, parse_numbers
from jaxcredit.tables.source import how_to_give
from jaxcredit.tables.text import as_text, is_text, shown

_TAIL, _COLUMNS, _MOST_TOTALS = 60, 40, 5000
_WORDS = (
    r"(?:grand |sub-? ?)?totals?|sum|summe|gesamt(?:summe|ergebnis)?|totaa?le?|total général|合计|合計|итого"
)
_TOTAL = re.compile(rf"\W*(?:{_WORDS}|average|mean)\W*", re.IGNORECASE)
_TOTAL_OF = re.compile(rf"\W*(?:{_WORDS})\b.*|.*\b(?:sub)?total\W*", re.IGNORECASE)
_REMARK = re.compile(
    r"(?:sources?|notes?|quelle|remarks?|legend|copyright|generated|exported|printed|created|end of|"
    r"page \d)\b|[*†©]|# |```|\(\d+ rows?|\(?\d[)/] |.*:$",
    re.IGNORECASE,
)


def without_empty_rows(grid: Grid) -> Grid:
    empty = np.ones(len(grid.rows), bool)
    for column in grid.data.columns:
        if is_text(column):
            blank = pc.or_(pc.equal(pc.binary_length(column), 0), pc.utf8_is_space(column)).fill_null(True)
        elif column.null_count:
            blank = column.is_null()
        else:
            return grid
        if not pc.any(blank).as_py():
            return grid
        empty &= blank.to_numpy()
    return grid.keep(~empty) if empty.any() else grid


def without_footer(grid: Grid, ragged: Collection[int] = ()) -> Grid:
    """`ragged` are the rows with more or fewer cells than the header."""
    size = len(grid.rows)
    if size < 2 or not (any(map(is_text, grid.data.columns[:_COLUMNS])) or grid.data.column(0).null_count):
        return grid
    head, start = _rows(grid.data.slice(0, min(size - 1, _TAIL))), max(size - _TAIL, 1)
    profile, tail = profile_of(head[: max(1, 2 * len(head) // 3)]), _rows(grid.data.slice(start))
    spaced = any(" " in row[0] for row in head[: len(head) // 2 + 1])
    gaps = np.flatnonzero(np.diff(grid.rows[start - 1 :]) > 1)
    end, notes = size, list[int]()
    for at in range(size - 1, start - 1, -1):
        row, apart = tail[at - start], bool(len(gaps) and gaps[0] <= at - start)
        if _is_total(grid, at, row, profile):
            note(
                grid.name,
                f"{grid.place(at).capitalize()}, {_quote(row)}, is a total and is left out.",
                doubt=True,
            )
        elif _is_note(row, profile, apart, spaced, grid.rows[at] in ragged):
            notes.append(at)
        else:
            break
        end = at
    if notes:
        more = f" So are {len(notes) - 1} more below it." * (len(notes) > 1)
        place, text = grid.place(notes[-1]).capitalize(), _quote(tail[notes[-1] - start])
        note(grid.name, f"{place}, {text}, is a note and is left out.{more}", doubt=True)
    return _without_subtotals(grid._replace(data=grid.data.slice(0, end), rows=grid.rows[:end]), profile)


def _rows(data: pa.Table) -> list[Row]:
    def cells(column: pa.ChunkedArray) -> list[str]:
        try:
            return as_text(column).to_pylist()
        except pa.ArrowException:
            return [""] * len(column)

    return list(zip(*map(cells, data.columns[:_COLUMNS]), strict=True))


def _quote(row: Row) -> str:
    return shown(" ".join(filter(None, row)), 40)


def _is_note(row: Row, profile: Profile, apart: bool, spaced: bool, ragged: bool) -> bool:
    """A record that is cut short or incomplete is no note: it must be refused, not lost."""
    lead = next(filter(None, row), "")
    if not lead or is_value(lead):
        return False
    values, sparse = any(map(is_value, row)), ragged or count_filled(row) < len(profile.filled)
    if _REMARK.match(lead) and (":" in lead or (sparse and not spaced) or not values or (apart and sparse)):
        return True
    if values:
        return len(lead.split()) > 3 and not spaced and (sparse or apart)
    prose = " " in lead and not spaced and lead == row[0]
    return (prose and (sparse or apart or len(row) == 1)) or (
        apart and (" " in lead or (lead.isalpha() and sparse))
    )


def _is_total(grid: Grid, at: int, row: Row, profile: Profile) -> bool:
    """Total is also the name of a company, so the word alone is not enough."""
    label = next(
        (place for place, cell in enumerate(row) if _TOTAL.fullmatch(cell) or _TOTAL_OF.fullmatch(cell[:80])),
        None,
    )
    others = [row[place] for place in profile.filled - profile.valued - {label}]
    if label is None:
        bare = not any(others) and (bool(others) or (0 in profile.filled and not row[0]))
        return bare and _adds_up(grid, at, [slice(0, at)], row, 3)
    if label in profile.valued or (not any(others) and (others or _TOTAL.fullmatch(row[label]))):
        return True
    return _adds_up(grid, at, [slice(0, at)], row, 2)


def _adds_up(grid: Grid, at: int, spans: list[slice], row: Row, fewest: int) -> bool:
    """Whether one of the row's numbers is the sum of its column over one of the spans."""
    for place in (place for place, cell in enumerate(row) if is_value(cell)):
        for span in spans:
            column = grid.data.column(place)
            cells = pa.chunked_array([*column[span].chunks, *column[at : at + 1].chunks], column.type)
            with suppress(UnreadError, pa.ArrowException), np.errstate(all="ignore"):
                values = np.nan_to_num(
                    parse_numbers(as_text(cells), Context(grid.source.decimal, ",")).values
                )
                if (
                    np.count_nonzero(values[:-1]) >= fewest
                    and values[-1]
                    and np.isclose(values[:-1].sum(), values[-1], 1e-6, 0)
                ):
                    return True
    return False


def _without_subtotals(grid: Grid, profile: Profile) -> Grid:
    """Those that add up the rows just before or after them. Any other is refused."""
    found: dict[int, int] = {}
    for place, column in enumerate(grid.data.columns[:3]):
        if column.type in (pa.string(), pa.large_string()) and _mentions_total(column):
            hits = np.flatnonzero(
                pc.match_substring(column, "total", ignore_case=True).fill_null(False).to_numpy()
            )
            labels = as_text(column.take(hits)).to_pylist()
            found |= {
                int(at): place
                for at, label in zip(hits, labels, strict=True)
                if _TOTAL_OF.fullmatch(label[:80])
            }
    if not 0 < len(found) <= min(_MOST_TOTALS, len(grid.rows) / 2):
        return grid
    edges, totals = [-1, *sorted(found), len(grid.rows)], list[int]()
    for before, at, after in zip(edges, edges[1:], edges[2:], strict=False):
        row = _rows(grid.data.slice(at, 1))[0]
        label, others = (
            row[found[at]],
            [row[place] for place in profile.filled - profile.valued - {found[at]}],
        )
        certain = not all(others) or found[at] in profile.valued or re.search("(?i)(sub|grand).?total", label)
        if _adds_up(grid, at, [slice(before + 1, at), slice(at + 1, after)], row, 1 if certain else 2):
            totals.append(at)
        elif certain and _TOTAL.fullmatch(label):
            raise InputError(
                f"{grid.name}, {grid.place(at)}: {_quote(row)} looks like a total, but is not the sum of the "
                f"rows beside it. Remove it; or, if it is data, give {how_to_give('last_row', 'N')}."
            )
    if not totals:
        return grid
    note(
        grid.name,
        f"These are subtotals, and are left out: {listing(map(grid.place, totals), 4)}.",
        doubt=True,
    )
    return grid.keep(np.isin(np.arange(len(grid.rows)), totals, invert=True))


def _mentions_total(column: pa.ChunkedArray) -> bool:
    """A search of the bytes, which is many times as fast as one of the cells."""

    def holds(text: NDArray) -> bool:
        starts = np.flatnonzero((text[:-3] | 32) == ord("o"))
        return bool(
            np.any(
                np.all(
                    [(text[starts + step] | 32) == letter for step, letter in enumerate(b"tal", 1)], axis=0
                )
            )
        )

    buffers = {buffer.address: buffer for chunk in column.chunks if (buffer := chunk.buffers()[2])}
    texts = (np.frombuffer(buffer, np.uint8) for buffer in buffers.values())
    return any(holds(text) for text in texts if text.max() >= ord("T"))
