"""The correlations between sectors, as a labelled square matrix in any order."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Number
from jaxcredit.tables.reading.header import is_value
from jaxcredit.tables.reading.reader import open_table
from jaxcredit.tables.reading.source import OtherTable, as_source, other_table
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import as_text, tidy

MAX_SECTORS = 500

_FORM = "A matrix has the sectors as its headings, and again in a column that names the rows."
_SECTOR = "sector"
_ROUNDING = 0.0051  # of a number that is printed with two decimals
_FAR = 0.05  # the most by which a repair may change a correlation
_ZERO = 1e-10  # an eigenvalue that is no further below 0 is that of a singular matrix
_SWEEPS = 200


class SectorMatrix(NamedTuple):
    """A matrix as it is written, with any empty half filled in.

    Attributes:
        table: How messages refer to it.
        names: Its sectors.
        values: [sector, sector] It is a correlation matrix, but for rounding.
    """

    table: str
    names: tuple[str, ...]
    values: NDArray

    def places(self, labels: Sequence[str]) -> list[int | None]:
        """Where each label is among the names, whatever its case."""
        place = {name.casefold(): at for at, name in enumerate(self.names)}
        return [place.get(_label(label).casefold()) for label in labels]


def read_sector_matrix(given: Any) -> SectorMatrix:
    """Read a file or a frame, and refuse what is not nearly a correlation matrix."""
    table, unit = _opened(given)
    headings = {place: _label(table.data.column_names[place]) for place in table.free_places}
    table, names, places = _layout(table, headings)
    if len(names) > MAX_SECTORS:
        raise InputError(f"{table.name} has {len(names):,} sectors, over the limit of {MAX_SECTORS}.")
    if unit:
        table.units.update(dict.fromkeys(places, unit))
    values = np.column_stack([numbers_by_place(table, place) for place in places])
    values = np.where(np.isnan(values), values.T, values)
    values[np.diag_indices(len(names))] = np.nan_to_num(values.diagonal(), nan=1.0)
    matrix = SectorMatrix(table.name, names, values)
    _check_cells(matrix)
    _check_definite(matrix)
    return matrix


def numbers_by_place(table: Table, place: int) -> NDArray:
    """A column of any sign, which may have gaps. Its heading may be one of our names, or be repeated."""
    heading = table.data.field(place).name
    return replace(table, renamed={heading: place}).read(Number(heading, blank=True, signed=True))


def nearest_correlation(values: NDArray) -> NDArray:
    """The nearest correlation matrix, by Higham's (2002) alternating projections. One that is, stays."""
    matrix = (values + values.T) / 2
    np.fill_diagonal(matrix, 1)
    if np.linalg.eigvalsh(matrix)[0] >= -_ZERO:
        return matrix
    correction = np.zeros_like(matrix)
    for _ in range(_SWEEPS):
        start = matrix - correction
        sizes, vectors = np.linalg.eigh(start)
        definite = vectors * np.maximum(sizes, 0) @ vectors.T
        correction, matrix = definite - start, definite.copy()
        np.fill_diagonal(matrix, 1)
        if np.abs(definite.diagonal() - 1).max() < 1e-7:
            break
    scaled = definite / np.sqrt(np.outer(definite.diagonal(), definite.diagonal()))
    np.fill_diagonal(scaled, 1)
    return np.clip((scaled + scaled.T) / 2, -1, 1)


def largest_change(before: NDArray, after: NDArray, names: Sequence[str]) -> tuple[float, str]:
    """Its size, and words for it."""
    row, column = np.unravel_index(np.abs(after - before).argmax(), before.shape)
    old, new = before[row, column], after[row, column]
    words = f"{abs(new - old):.2g}, for {names[row]!r} with {names[column]!r}, from {old:.4g} to {new:.4g}"
    return float(abs(new - old)), words


def _opened(given: Any) -> tuple[Table, str | None]:
    """The table, and any unit that `units` gives for `correlation`, which holds for every column."""
    is_entry = isinstance(given, Mapping) and "file" in given
    source, _, drop = other_table("correlation", given) if is_entry else OtherTable(as_source(given), {}, [])
    frame = source.table
    if isinstance(frame, Mapping) and all(isinstance(column, Mapping) for column in frame.values()):
        frame = pd.DataFrame(dict(frame))
    if isinstance(frame, list | tuple) or getattr(frame, "dtype", None) == np.float64:
        raise InputError(
            "The sectors' correlations have no labels. Give a frame with the sectors as its index and "
            "its columns: pd.DataFrame(matrix, sectors, sectors)."
        )
    if isinstance(frame, pd.DataFrame) and set(map(str, frame.index)) & set(map(str, frame.columns)):
        frame = frame.rename_axis(index=None).copy()
        frame.insert(0, "(sector)", list(map(str, frame.index)))
    units = dict(source.units)
    unit = units.pop("correlation", None)
    source = replace(source, table=frame, units=units)
    return open_table(source, "matrix of sector correlations", (_SECTOR, "industry"), None, drop), unit


def _label(cell: str) -> str:
    """As a book's labels are spelled: a number loses its .0."""
    return re.sub(r"^(\d+)\.0+$", r"\1", tidy(cell))


def _layout(table: Table, headings: Mapping[int, str]) -> tuple[Table, tuple[str, ...], list[int]]:
    """The table with its column of labels named; each row's sector; and the place of that sector's column."""
    known = {name.casefold() for name in headings.values()}
    cells = {at: list(map(_label, as_text(table.cells_at(at)).to_pylist())) for at in headings}
    own = max(cells, key=lambda at: len(known & {cell.casefold() for cell in cells[at] if cell}))
    is_square = len(headings) == len(table)
    if is_square and all(headings.values()) and len(known & {cell.casefold() for cell in cells[own]}) < 2:
        # A diagonal of ones will show whether this is right.
        audit.note(table.name, "Its rows have no labels, and are taken to be in the order of its columns.")
        names = tuple(headings.values())
        _check_distinct(table, names)
        return table, names, list(headings)

    table, rows = replace(table, renamed={_SECTOR: own}), cells[own]
    # A column without a row or a number holds remarks.
    is_used = {
        at: name.casefold() in map(str.casefold, rows) or any(map(is_value, cells[at]))
        for at, name in headings.items()
    }
    columns = {at: name for at, name in headings.items() if at != own and name and is_used[at]}
    _check_distinct(table, list(columns.values()))
    place = {name.casefold(): at for at, name in columns.items()}
    keys = [row.casefold() for row in rows]
    lacking = np.array([key not in place for key in keys])
    if lacking.all():
        raise InputError(f"{table.name} is no matrix of correlations: no row is named like a column. {_FORM}")
    hint = did_you_mean(rows[int(lacking.argmax())], columns.values()).strip()
    table.refuse(lacking, _SECTOR, "has no column", f"{hint} {_FORM}".strip())
    repeated = np.array([key in keys[:at] for at, key in enumerate(keys)])
    table.refuse(repeated, _SECTOR, "is repeated", "Give one row for each sector.")
    if spare := [repr(name) for name in columns.values() if name.casefold() not in keys]:
        raise InputError(
            f"{table.name} has a column {listing(spare)}, but no row for it. Add the row; or if it is no "
            "sector, name it in drop."
        )
    return table, tuple(columns[place[key]] for key in keys), [place[key] for key in keys]


def _check_distinct(table: Table, names: Sequence[str]) -> None:
    keys = [name.casefold() for name in names]
    if twice := [name for at, name in enumerate(names) if keys[at] in keys[:at]]:
        raise InputError(f"{table.name} has two columns for the sector {twice[0]!r}. Keep one.")


def _check_cells(matrix: SectorMatrix) -> None:
    table, names, values = matrix

    def refuse(bad: NDArray, problem: str, remedy: str) -> None:
        for row, column in np.argwhere(bad)[:1]:
            other = "itself" if row == column else repr(names[column])
            words = problem.format(value=values[row, column], mirrored=values[column, row])
            raise InputError(f"{table}: the correlation of {names[row]!r} with {other} is {words}. {remedy}")

    refuse(np.isnan(values), "missing", "Give it, in either half of the matrix.")
    beyond = np.abs(values) > 1 + _ROUNDING
    if np.allclose(values.diagonal(), 100, atol=1) or beyond.sum() > values.size / 3:
        remedy = 'Write fractions: 25% is 0.25. Or give units = { correlation = "percent" }.'
        refuse(beyond, "{value:g}, so the matrix seems to be in percent", remedy)
    refuse(
        np.eye(len(names), dtype=bool) & (np.abs(values - 1) > _ROUNDING),
        "{value:g}, but must be 1",
        "Give the correlations of the sectors' factors, and not covariances. That of two obligors within a "
        "sector is the asset correlation.",
    )
    refuse(beyond, "{value:g}, but must be from -1 to 1", "Correct it.")
    refuse(
        np.abs(values - values.T) > _ROUNDING,
        "{value:g}, but {mirrored:g} the other way round",
        "Make the matrix symmetric, or leave one half of it empty.",
    )


def _check_definite(matrix: SectorMatrix) -> None:
    change, words = largest_change(matrix.values, nearest_correlation(matrix.values), matrix.names)
    if change > _FAR:
        lowest = np.linalg.eigvalsh((matrix.values + matrix.values.T) / 2)[0]
        raise InputError(
            f"{matrix.table} is far from a correlation matrix: it is not positive semidefinite, with an "
            f"eigenvalue of {lowest:.2g}, so no factors can be correlated like that. The nearest one differs "
            f"by up to {words}. Check the entries, or estimate them all from the same periods."
        )
