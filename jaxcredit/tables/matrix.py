"""A transition matrix as it is printed: a row for each class left, and a column for each class reached."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.class_order import default_classes, order_by_labels
from jaxcredit.tables.classes import MAX_CLASSES, ClassRules, check_size
from jaxcredit.tables.matrix_units import are_chances
from jaxcredit.tables.moves import Moves
from jaxcredit.tables.ratings import is_agency_grade, parse_rating
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Number
from jaxcredit.tables.reading.header import PERIOD_NAMES, is_value
from jaxcredit.tables.reading.periods import PERIOD_MONTHS, Timeline
from jaxcredit.tables.reading.reader import TableLike
from jaxcredit.tables.reading.source import as_source, how_to_give
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import as_text, plain_name, tidy
from jaxcredit.warning import CodedWarning

MATRIX_FORM = "A matrix has the classes as its headings, and again in a column that names the rows."

_FROM = "from"
_MOST_ROWS = 20 * MAX_CLASSES  # an agency prints one block of rows for each horizon
_DECORATION = re.compile(
    r"^(?:to|from)[ _:]+|[ _]*(?:\(?(?:in )?%\)?|\(percent\)|_pct)$|[*†‡]+$", re.IGNORECASE
)
_UNRATED = re.compile("nr|notrated|unrated|(rating)?withdrawn|withdrawals?")
_SIZE = re.compile(
    r"n|(no|num|number|count)?(of)?(issuers?|obligors?|loans|firms|obs|observations)(count)?|count|number"
)
_TOTAL = re.compile("(row|grand)?(totals?|sum)|all")
_BRACKETED = re.compile(r"\(.*\)|\[.*\]|")


class Layout(NamedTuple):
    """A table whose column `from` names its rows, and the label of each of its other columns, by place."""

    table: Table
    headings: dict[int, str]


class Matrix(NamedTuple):
    """A matrix that has been read. If it holds chances, the `moves` are those times the classes' sizes."""

    moves: Moves
    are_chances: bool
    absorbing: str | None  # a class of default that has no row, or is never left
    warnings: list[CodedWarning]


def with_row_labels(given: TableLike, classes: Sequence[str]) -> TableLike:
    """A matrix in memory as a table that names its rows. A bare array has the `classes`, or numbered ones."""
    source = as_source(given)
    frame = source.table
    if isinstance(frame, list | tuple) or (hasattr(frame, "__array__") and hasattr(frame, "dtype")):
        with suppress(TypeError, ValueError):
            values = np.asarray(frame, float)
            if values.ndim == 2 and values.shape[1] - values.shape[0] in (0, 1):
                numbered = [f"class_{at + 1}" for at in range(values.shape[1])]
                names = list(classes) if len(classes) == len(numbered) else numbered
                frame = pd.DataFrame(values, names[: len(values)], names)
    if not isinstance(frame, pd.DataFrame) or len(frame) > _MOST_ROWS or frame.index.names != [None]:
        return given
    is_counted = isinstance(frame.index, pd.RangeIndex) and not isinstance(frame.columns, pd.RangeIndex)
    if is_counted or not _name_columns(list(map(str, frame.index)), list(map(str, frame.columns))):
        return given
    return replace(source, table=frame.rename_axis(_FROM))


def find_layout(table: Table) -> Layout | None:
    """Where the labels are, if the table is a matrix: most of one column's cells are headings too."""
    if len(table) > _MOST_ROWS or table.has("to_rating") or table.has("period"):
        return None
    headings = {at: name for at, name in enumerate(table.data.column_names) if at not in table.dropped}
    for place, own in headings.items():
        if plain_name(own) in PERIOD_NAMES:
            continue
        others = {at: name for at, name in headings.items() if at != place}
        with suppress(pa.ArrowException):
            cells = as_text(table.data.column(place)).to_pylist()
            if _name_columns(cells, list(others.values())):
                labels = {at: _label(name) for at, name in others.items()}
                return Layout(replace(table, renamed={_FROM: place}), labels)
    return None


def read_matrix(
    layout: Layout, rules: ClassRules, absorbing: str | None, period_length: str | None
) -> Matrix:
    """Read a matrix of fractions, percentages or counts. Its labels place the cells, in any order of rows.

    Args:
        layout: From `find_layout`.
        rules: How its labels become classes.
        absorbing: A class that needs no row, besides those of default.
        period_length: That of the matrix. By default it is a year.
    """
    table = _without_other_rows(layout, rules)
    rows = [_label(name) for name in as_text(table.cells(_FROM)).to_pylist()]
    columns, sizes = _columns(table, layout.headings, rows)
    labels = list(columns)
    cells = np.nan_to_num(np.column_stack([_numbers(table, place) for place in columns.values()]))
    row_place = _row_places(table, rows, labels)
    chances = are_chances(table, _FROM, cells, row_place)

    rated = np.array([not _is_withdrawn(label, rules) for label in labels])
    if (gone := cells[:, ~rated].sum(axis=1)).any():
        most = np.max(gone / np.maximum(cells.sum(axis=1), np.finfo(float).tiny))
        text = (
            f"The column {listing(repr(label) for label in np.array(labels)[~rated].tolist())} holds "
            f"withdrawn ratings, up to {most:.1%} of a row. It is spread over the others, in proportion."
        )
        table.warn(CodedWarning("withdrawn_spread", text))
    flows = np.zeros((len(labels), len(labels)))
    flows[row_place] = cells * rated
    if chances:
        flows /= np.maximum(flows.sum(axis=1, keepdims=True), np.finfo(float).tiny)
        flows[row_place] *= 1 if sizes is None else sizes[:, None]

    labels, flows = np.array(labels)[rated].tolist(), flows[np.ix_(rated, rated)]
    has_row = np.isin(np.arange(len(rated)), row_place)[rated]
    classes, members = _classes(table, labels, rules)
    if chances and sizes is None and np.any(has_row @ members * ~default_classes(classes) > 1):
        text = "The matrix does not give its classes' sizes, so rows that are merged count equally."
        table.warn(CodedWarning("rows_merged_equally", text))
    counts = members.T @ flows @ members
    if not counts.any():
        raise InputError(
            f"{table.name} has no move from one class to another, nor any stay: every cell is 0."
        )
    end = _absorbing(table, classes, counts, has_row @ members > 0, absorbing and rules.name(absorbing))
    timeline = Timeline(0, 1, PERIOD_MONTHS[period_length or "year"], dated=False)
    latest = np.zeros(len(classes)) if chances else counts.sum(axis=0)
    return Matrix(Moves(classes, timeline, counts, counts.sum(axis=1), latest), chances, end, table.warnings)


def _label(cell: str) -> str:
    """Without a word such as "to", a percent sign or a footnote's mark. A number loses its .0."""
    return re.sub(r"^(\d+)\.0$", r"\1", _DECORATION.sub("", tidy(cell)))


def _name_columns(cells: Sequence[str], headings: Sequence[str]) -> bool:
    """Whether half of the labels are headings too."""
    labels = {_label(cell).casefold() for cell in cells} - {""}
    shared = labels & {_label(heading).casefold() for heading in headings}
    is_numbers = all(map(is_value, labels))
    return 2 * len(shared) >= max(len(labels), 1) and (not is_numbers or len(shared) >= len(headings) / 2)


def _is_withdrawn(label: str, rules: ClassRules) -> bool:
    listed = {name.upper() for name in rules.withdrawn}
    return rules.name(label).upper() in listed or (
        "NR" in listed and bool(_UNRATED.fullmatch(plain_name(label)))
    )


def _without_other_rows(layout: Layout, rules: ClassRules) -> Table:
    """Without subheadings, totals, the row of withdrawn ratings, and standard errors in brackets."""
    table, headings = layout
    known = {name.casefold() for name in headings.values()}
    texts = zip(*(as_text(table.data.column(place)).to_pylist() for place in headings), strict=True)
    kept = np.ones(len(table), bool)
    for at, (name, cells) in enumerate(zip(as_text(table.cells(_FROM)).to_pylist(), texts, strict=True)):
        label = _label(name)
        if _TOTAL.fullmatch(plain_name(label)) or _is_withdrawn(label, rules):
            kept[at] = False
            audit.note(table.name, f"{table.grid.quote(at)} is no class, and is left out.")
        elif label.casefold() not in known and not any(map(is_value, cells)):
            kept[at] = False
            audit.note(table.name, f"{table.grid.quote(at)} is a heading, and is left out.", doubt=True)
        elif label.casefold() not in known and all(map(_BRACKETED.fullmatch, cells)):
            kept[at] = False
            audit.note(
                table.name, "Rows in brackets are taken for standard errors, and left out.", doubt=True
            )
    if not kept.any():
        raise InputError(f"{table.name} has no row for any class. {MATRIX_FORM}")
    return replace(table, grid=table.grid.keep(kept))


def _columns(
    table: Table, headings: dict[int, str], rows: Sequence[str]
) -> tuple[dict[str, int], NDArray | None]:
    """The place of each class's column; and each row's number of obligors, if a column gives that."""
    named, columns, sizes = set(map(str.casefold, rows)), dict[str, int](), None
    for place, label in headings.items():
        cells = list(filter(None, as_text(table.data.column(place)).to_pylist()))
        if label.casefold() in map(str.casefold, columns):
            raise InputError(f"{table.name} has two columns for the class {label!r}. Keep one.")
        if label.casefold() in named:
            columns[label] = place
        elif _SIZE.fullmatch(plain_name(label)) or label == "#":
            sizes = _numbers(table, place)
            audit.note(table.name, f"{label!r} is taken for the number of obligors in each row's class.")
        elif label and not _TOTAL.fullmatch(plain_name(label)) and not _is_remark(label, cells):
            columns[label] = place
        else:
            audit.note(table.name, f"The column {label!r} is no class, and is left out.", doubt=bool(label))
    return columns, sizes if sizes is not None and np.all(sizes > 0) else None


def _is_remark(label: str, cells: Sequence[str]) -> bool:
    """Whether a column that has no row holds no numbers, and is no rating."""
    return not (any(map(is_value, cells)) or parse_rating(label).is_agencys)


def _numbers(table: Table, place: int) -> NDArray:
    """By place, since headings may repeat or be blank. An empty cell or a dash is NaN."""
    heading = table.data.field(place).name
    return replace(table, renamed={heading: place}).read(Number(heading, blank=True))


def _row_places(table: Table, rows: Sequence[str], labels: Sequence[str]) -> NDArray:
    """Each row's column. The row of default may be spelled in another way than its column."""
    place = {label.casefold(): at for at, label in enumerate(labels)}
    defaults, is_default = np.flatnonzero(default_classes(labels)), default_classes(rows)
    places = np.array([place.get(row.casefold(), -1) for row in rows])
    if len(defaults) == 1:
        places[(places < 0) & is_default] = defaults[0]
    if (places < 0).any():
        hint = did_you_mean(rows[int(places.argmin())], labels).strip()
        remedy = f"{hint} Name each row by one of the headings: {listing(labels, 30)}.".strip()
        table.refuse(places < 0, _FROM, "has no column", remedy)
    repeated = np.ones(len(rows), bool)
    repeated[np.unique(places, return_index=True)[1]] = False
    remedy = (
        "Give one matrix, with one row for each class. To read only the first of several, give "
        f"{how_to_give('last_row', 'N')}."
    )
    table.refuse(repeated, _FROM, "is repeated", remedy)
    return places


def _classes(table: Table, labels: Sequence[str], rules: ClassRules) -> tuple[tuple[str, ...], NDArray]:
    """The classes in order, and which of them each label belongs to, as (label, class)."""
    class_of = rules.names(labels)
    found = {class_of[label].casefold(): class_of[label] for label in labels}
    stated = rules.in_stated_order(table, _FROM, labels)
    classes = list(rules.classes) or stated or order_by_labels(list(found.values())) or list(found.values())
    listed = [name.casefold() for name in classes]
    if found.keys() != set(listed):
        raise InputError(
            f"{table.name} has the classes {listing(found.values(), 30)}, but classes lists "
            f"{listing(classes, 30)}. List them all, or map some onto others (--rating YOURS=CLASS)."
        )
    check_size(table.name, len(classes), MAX_CLASSES)
    members = [[class_of[label].casefold() == name for name in listed] for label in labels]
    return tuple(classes), np.array(members, float)


def _absorbing(
    table: Table, classes: Sequence[str], counts: NDArray, has_row: NDArray, named: str | None
) -> str | None:
    """The last class of default that is never left. Only those, and the one `named`, may lack a row."""
    is_default = default_classes(classes)
    is_named = np.array([name.casefold() == (named or "").casefold() for name in classes])
    if not (is_default.any() or is_named.any() or has_row[-1] or is_agency_grade(classes[-1])):
        is_default[-1] = True
        text = f"{classes[-1]!r} has no row, so it is taken for default, and is never left."
        audit.note(table.name, text, doubt=True)
    if (lacking := ~(has_row | is_default | is_named)).any():
        name = classes[int(lacking.argmax())]
        raise InputError(
            f"{table.name} has a column {name!r}, but no row for it. Add the row. Or, if that class is never "
            f"left, name it as absorbing; if it means no rating, list it as withdrawn; and if it is no "
            "class, drop it."
        )
    ends = np.flatnonzero(is_default & (counts.sum(axis=1) == counts.diagonal()))
    return classes[ends[-1]] if len(ends) else None
