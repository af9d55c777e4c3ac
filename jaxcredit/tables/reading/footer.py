"""Rows that are not data: empty ones, totals, and notes below the table."""

import re
from collections.abc import Collection

import numpy as np
import pyarrow.compute as pc

from jaxcredit.tables.reading.audit import note
from jaxcredit.tables.reading.grid import Grid
from jaxcredit.tables.reading.header import Profile, Row, count_filled, is_value, profile_of
from jaxcredit.tables.reading.text import is_text
from jaxcredit.tables.reading.totals import is_last_total, note_unnamed_total, without_subtotals

_TAIL = 60
_REMARK = re.compile(
    r"(?:sources?|notes?|quelle|remarks?|legend|copyright|generated|exported|printed|created|end of|"
    r"page \d)\b|[*†©]|# |```|\(\d+ rows?|\(?\d[)/] |.*:$",
    re.IGNORECASE,
)
_STAMP = re.compile(
    r".*:|(?:generated|exported|printed|created)(?: on| at)?|(?:row|record) count", re.IGNORECASE
)


def without_empty_rows(grid: Grid) -> Grid:
    """The grid without the rows in which every cell is empty."""
    if any(not (is_text(column) or column.null_count) for column in grid.data.columns):
        return grid
    empty = np.ones(len(grid.rows), bool)
    for column in grid.data.columns:
        if is_text(column):
            blank = pc.or_(pc.equal(pc.binary_length(column), 0), pc.utf8_is_space(column)).fill_null(True)
        else:
            blank = column.is_null()
        if not pc.any(blank).as_py():
            return grid
        empty &= blank.to_numpy()
    return grid.keep(~empty) if empty.any() else grid


def without_footer(grid: Grid, ragged: Collection[int] = ()) -> Grid:
    """The grid without its totals and the notes below it. `ragged` rows have too many or too few cells."""
    size = len(grid.rows)
    if size < 2 or not (any(map(is_text, grid.data.columns[:_TAIL])) or grid.data.column(0).null_count):
        return grid
    head, start = grid.texts(0, min(size - 1, _TAIL)), max(size - _TAIL, 1)
    profile, tail = profile_of(head[: max(1, 2 * len(head) // 3)]), grid.texts(start, _TAIL)
    spaced = any(" " in row[0] for row in head[: len(head) // 2 + 1])
    gaps = np.flatnonzero(np.diff(grid.rows[start - 1 :]) > 1)
    end, notes = size, list[int]()
    for at in range(size - 1, start - 1, -1):
        row, apart = tail[at - start], bool(len(gaps) and gaps[0] <= at - start)
        if is_last_total(grid, at, row, profile):
            note(grid.name, f"{grid.quote(at)} is a total and is left out.", doubt=True)
        elif _is_note(row, profile, apart, spaced, grid.rows[at] in ragged):
            notes.append(at)
        else:
            break
        end = at
    if notes:
        more = f" So are {len(notes) - 1} more below it." if len(notes) > 1 else ""
        note(grid.name, f"{grid.quote(notes[-1])} is a note and is left out.{more}", doubt=True)
    grid = without_subtotals(grid._replace(data=grid.data.slice(0, end), rows=grid.rows[:end]), profile)
    note_unnamed_total(grid, profile)
    return grid


def _is_note(row: Row, profile: Profile, apart: bool, spaced: bool, ragged: bool) -> bool:
    """A record that is cut short or incomplete is no note: it must be refused, not lost."""
    lead = next(filter(None, row), "")
    if not lead or is_value(lead):
        return False
    if any(is_value(row[at]) for at in profile.valued):
        return bool(_STAMP.fullmatch(lead)) or (ragged and bool(_REMARK.match(lead)) and ": " in lead)
    sparse, alone = ragged or count_filled(row) < len(profile.filled), count_filled(row) == 1
    if alone and re.search(r"[\r\n]", lead) and len(lead.split()) > 3 and profile.valued:
        return True
    if _REMARK.match(lead) and (":" in lead or alone or ragged or len(lead.split()) > 3):
        return True
    if not (alone or ragged or len(lead.split()) > 3):
        return False
    prose = " " in lead and not spaced and lead == row[0] and not re.fullmatch(r"\w+ \d+", lead)
    if prose and (sparse or apart or len(row) == 1):
        return True
    return apart and (" " in lead or (lead.isalpha() and sparse))
