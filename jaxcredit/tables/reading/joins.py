"""Columns from other tables, matched to a table's rows by a key."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.identifiers import earlier_rows, trimmed_ids
from jaxcredit.tables.reading.labels import folded
from jaxcredit.tables.reading.lost_digits import whole_ids
from jaxcredit.tables.reading.named import Joined, matches_of
from jaxcredit.tables.reading.numerals import UnreadError
from jaxcredit.tables.reading.source import Join
from jaxcredit.tables.reading.spans import column_spans, holds_dates
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import as_text, is_missing, is_text, shown

_BETWEEN = "\x1f"  # the parts of a key of several columns
_NULLS = frozenset(("null", "(null)", "nan", "<na>", "#n/a", "\\n"))  # as programs write an empty cell
_NAMED = 5  # the keys that a message names


def with_headings(table: Table, other: Table, join: Join) -> Table:
    """The table with an empty column for each of the other's but its key, until `matched` fills them."""
    for own, theirs in join.on.items():
        if not other.may_locate(theirs) and other.may_locate(own) and table.may_locate(theirs):
            raise InputError(
                f"{other.name} has no column {theirs!r}. In a join's on, the column of {table.name} comes "
                f'first: on = {{ "{theirs}" = "{own}" }}.'
            )
    keys = [other.locate(name, "its join") for name in join.on.values()]
    data, places = table.data, {}
    for place, heading in enumerate(other.data.column_names):
        if place not in (*keys, *other.dropped):
            places[data.num_columns] = place
            data = data.append_column(heading, pa.nulls(len(table)))
    ours = {theirs: place for place, theirs in places.items()}
    return replace(
        table,
        grid=table.grid.with_lines()._replace(data=data),
        renamed=table.renamed | {name: ours[at] for name, at in other.renamed.items() if at in ours},
        units=table.units | {ours[at]: unit for at, unit in other.units.items() if at in ours},
        joins=(*table.joins, Joined(other, join, places)),
    )


def matched(table: Table, number: int) -> Table:
    """The table with each row matched to that of its join of this `number`, if it has one with its key."""
    joined = table.joins[number]
    other, on = joined.table, joined.join.on
    subject = f"the join with {other.name}"
    own_places = [table.locate(name, subject, before=number) for name in on]
    their_places = [other.locate(name, subject) for name in on.values()]
    table, other = table.fetch(own_places), other.fetch(their_places)
    pairs = [
        _comparable(table, own, other, theirs) for own, theirs in zip(own_places, their_places, strict=True)
    ]
    own_parts, their_parts = zip(*pairs, strict=True)
    own, theirs = _key(own_parts), _key(their_parts).combine_chunks()
    _refuse_repeats(other, theirs, their_places, table.name)
    rows = pc.index_in(own, theirs, skip_nulls=True).fill_null(-1).to_numpy()
    left_over = np.flatnonzero(rows < 0)
    if len(left_over) and not pa.types.is_integer(own.type):
        rows = rows.copy()
        rows[left_over] = _loosely(table, other, own.filter(rows < 0), theirs)
    is_loose = bool(np.any(rows[left_over] >= 0))
    if rows.max() < 0:
        raise InputError(
            f"{table.name}: no row has a match in {other.name}. Its {listing(map(repr, on))} has "
            f"{listing(_examples(own))}, and the other's {listing(map(repr, on.values()))} has "
            f"{listing(_examples(theirs))}. Name the columns that hold the same keys in the join's on."
        )
    by_number = np.full(int(table.grid.rows[-1]) + 1, -1, np.int32)
    by_number[table.grid.numbers] = rows
    unread = {place: partial(_taken, other, theirs, by_number) for place, theirs in joined.places.items()}
    joins = list(table.joins)
    joins[number] = joined._replace(table=other, rows=by_number, keys=tuple(own_places), is_loose=is_loose)
    return replace(
        table, grid=table.grid._replace(unread={**table.grid.unread, **unread}), joins=tuple(joins)
    )


def as_matched(table: Table, column: str, ids: pa.ChunkedArray) -> pa.ChunkedArray:
    """A column's ids, with one spelling for those that a join on it took for the same, as ACME and Acme."""
    for joined in table.joins:
        if joined.is_loose and joined.keys == (table.find(column),):
            (name,) = joined.join.on.values()
            keys = as_text(joined.table.cells_at(joined.table.locate(name, "its join")))
            rows = matches_of(joined.rows, table.grid.rows)
            return pc.coalesce(keys.take(pa.array(rows, mask=rows < 0)), as_text(ids))
    return ids


def keys_named(table: Table, joined: Joined, rows: NDArray[np.bool_]) -> str:
    """The first distinct keys of these rows, each with the place of its first row."""
    places = np.flatnonzero(rows)
    parts = [as_text(table.stored_at(place).filter(rows)) for place in joined.keys]
    keys = pc.binary_join_element_wise(*parts, ", ").combine_chunks().dictionary_encode()
    firsts = np.unique(keys.indices.to_numpy(), return_index=True)[1][:_NAMED]
    labels = keys.dictionary.slice(0, _NAMED).to_pylist()
    named = (f"{shown(key)} in {table.row(places[at])}" for key, at in zip(labels, firsts, strict=True))
    more = len(keys.dictionary) - _NAMED
    return listing(named) + (f" and {more:,} more" if more > 0 else "")


def _taken(
    other: Table, place: int, by_number: NDArray, numbers: NDArray | range, is_coded: bool
) -> pa.ChunkedArray:
    """Coded, a label costs each row a small number and not its text."""
    cells, rows = other.grid.column(place), matches_of(by_number, numbers)
    if is_coded and is_text(cells):
        cells = cells.dictionary_encode()
    if pa.types.is_dictionary(cells.type):
        cells = pa.chunked_array([cells.unify_dictionaries().combine_chunks()])
    return cells.take(pa.array(rows, mask=rows < 0 if rows.min(initial=0) < 0 else None))


def _comparable(table: Table, own: int, other: Table, theirs: int) -> tuple[pa.ChunkedArray, ...]:
    """A column of the key in both tables, as whole numbers or else as text. An empty cell is null."""
    sides = ((table, own), (other, theirs))
    cells = [each.cells_at(place) for each, place in sides]
    are_dates = all(holds_dates(each, as_text(each.slice(0, 50)).unique().to_pylist()) for each in cells)
    for at, (each, place) in enumerate(sides):
        try:
            cells[at] = _as_days(each, place) if are_dates else whole_ids(cells[at])
        except UnreadError as error:
            raise InputError(each.fault_text(error.bad, place, error.problem, error.remedy)) from None
    if all(pa.types.is_signed_integer(each.type) for each in cells):
        return tuple(each.cast(pa.int64()) for each in cells)
    own_keys, their_keys = map(_as_key_text, cells)
    # What matches nothing on one side needs no search on the other, which is the longer.
    is_null = is_missing(their_keys, _NULLS)
    return own_keys, pc.if_else(is_null, None, their_keys) if pc.any(is_null).as_py() else their_keys


def _as_days(table: Table, place: int) -> pa.ChunkedArray:
    return as_text(pa.chunked_array([column_spans(table, place).last]))


def _as_key_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """NA is left as a key, since it may be Namibia."""
    text = trimmed_ids(cells).cast(pa.string())
    is_empty = pc.equal(pc.binary_length(text), 0)
    return pc.if_else(is_empty, None, text) if pc.any(is_empty).as_py() else text


def _key(parts: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    if len(parts) == 1:
        return parts[0]
    return pc.binary_join_element_wise(*(part.cast(pa.string()) for part in parts), _BETWEEN)


def _refuse_repeats(other: Table, keys: pa.Array, places: Sequence[int], name: str) -> None:
    given = np.flatnonzero(keys.is_valid())
    if not len(given):
        return
    earlier = earlier_rows(pa.chunked_array([keys.drop_null()]))
    if len(rows := np.flatnonzero(earlier)):
        row, first = given[rows[0]], given[earlier[rows[0]] - 1]
        headings = listing(repr(other.data.field(place).name) for place in places)
        more = f" ({len(rows) - 1:,} more rows repeat a key)" if len(rows) > 1 else ""
        raise InputError(
            f"{other.name}, {other.row(row)}: {headings} has {_examples(keys.slice(row, 1))[0]}, as "
            f"{other.row(first)} does{more}. The join would multiply the rows of {name}. Keep one row for "
            "each key, with a where in the join; or add a column to its on."
        )


def _loosely(table: Table, other: Table, own: pa.ChunkedArray, theirs: pa.Array) -> NDArray:
    """The row of each key that has just one match but for its case, its spaces or a number's zeros; or -1."""
    own_loose, their_loose = loose_keys(own.combine_chunks()), loose_keys(theirs)
    wanted = np.flatnonzero(pc.and_(pc.is_in(their_loose, own_loose), their_loose.is_valid()))
    candidates = their_loose.take(wanted).dictionary_encode()
    codes = candidates.indices.to_numpy()
    sole = wanted[np.bincount(codes)[codes] == 1]
    found = pa.array(sole).take(pc.index_in(own_loose, their_loose.take(sole))).fill_null(-1).to_numpy()
    if len(hits := np.flatnonzero(found >= 0)):
        ours, match = _examples(own.slice(hits[0], 1))[0], _examples(theirs.slice(found[hits[0]], 1))[0]
        file = Path(other.name).name  # The report shows no path.
        text = f"{ours} is taken for {match} of {file}. Rows that are matched so: {len(hits):,}."
        audit.note(table.name, text, doubt=True)
    return found


def loose_keys(keys: pa.Array) -> pa.Array:
    """Without case or extra spaces. A spreadsheet drops a number's leading zeros, and a program adds .0."""
    first = keys.drop_null()[:1].to_pylist()
    if first and _BETWEEN in first[0]:
        parts = pc.split_pattern(keys.fill_null(""), _BETWEEN)
        loose = pc.binary_join(pa.ListArray.from_arrays(parts.offsets, _loose(parts.values)), _BETWEEN)
    else:
        loose = _loose(keys.fill_null(""))
    return pc.if_else(keys.is_valid(), loose, None)


def _loose(texts: pa.Array) -> pa.Array:
    loose = folded(texts)
    if pc.any(pc.or_(pc.starts_with(loose, "0"), pc.match_substring(loose, ".0"))).as_py():
        return pc.replace_substring_regex(loose, r"^0*([0-9]+?)(?:\.0+)?$", r"\1")
    return loose


def _examples(keys: pa.Array | pa.ChunkedArray) -> list[str]:
    distinct = as_text(keys.slice(0, 100)).unique().slice(0, 3).to_pylist()
    return [shown(key.replace(_BETWEEN, ", ")) for key in distinct]
