"""Zero rates by rating and term: in a long table, or with a column for each rating or for each term."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.ratings import RatingScale, is_same_rating
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Category, Column, Number
from jaxcredit.tables.reading.reader import open_table
from jaxcredit.tables.reading.source import OtherTable, as_source, other_table
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import as_text, plain_name, tidy
from jaxcredit.tables.reading.units import size_of
from jaxcredit.tables.sector_matrix import numbers_by_place
from jaxcredit.warning import CodedWarning

_FORMS = (
    "Give the columns rating, years and rate; or years, and a column for each rating; or rating, and a "
    "column for each term, headed 1, 2, 3 or 6M, 1Y."
)
_LONGEST = 100  # years
_HIGH_RATE, _LOWEST_RATE, _HIGHEST_RATE = 0.25, -0.1, 20
_YEARS = Number("years", unit="years", most=_LONGEST, remedy="Give the term in years.")
_OTHER_NAMES = {
    "rating": ("grade", "class", "category", "curve"),
    "years": ("year", "term", "tenor", "maturity", "time"),
    "rate": ("zero_rate", "forward_rate", "spot_rate", "forward", "spot", "yield"),
}
_KNOWN: tuple[str | Column, ...] = (
    *(Column("rating"), _YEARS, Number("rate", unit="fraction")),
    *(replace(_YEARS, name=name) for name in _OTHER_NAMES["years"]),
    *_OTHER_NAMES["rating"],
    *_OTHER_NAMES["rate"],
)
_TERM = re.compile(r"(?i)([a-z]*)[ _]?(\d+(?:[.,]\d+)?)[ _-]?([a-z]*)")
_TERM_UNITS = {
    **dict.fromkeys(("", "y", "yr", "yrs", "year", "years"), "years"),
    **dict.fromkeys(("m", "mo", "mos", "mth", "month", "months"), "months"),
    **dict.fromkeys(("w", "wk", "week", "weeks"), "weeks"),
    **dict.fromkeys(("d", "day", "days"), "days"),
}
_PERCENT = re.compile(r"(?i)[ _]*(?:[(\[]?(?:in )?(?:%|percent)[)\]]?|_pct)$")


@dataclass(frozen=True, eq=False)
class YieldCurves:
    """A curve for each class that is not default.

    Attributes:
        classes: Their labels, best first.
        years: [point] Every term that any of the curves has, rising.
        rates: [class, point] The zero rates, as fractions.
        warnings: What is doubtful in them.
    """

    classes: tuple[str, ...]
    years: NDArray
    rates: NDArray
    warnings: tuple[CodedWarning, ...]

    @property
    def inversions(self) -> NDArray:
        """[better class, worse class] Whether the worse has the lower rate at every term."""
        return np.triu(np.all(self.rates[:, None] > self.rates[None], axis=-1))


class _Points(NamedTuple):
    """One column of rates, at a `place`, with each row's rating and term."""

    place: int
    ratings: Sequence[str]
    years: NDArray


def read_yield_curves(given: Any, classes: Sequence[str]) -> YieldCurves:
    """The curves of these classes, from a file or a frame. It may have others too."""
    table, unit = _opened(given)
    columns = _columns(table, classes)
    labels = list(dict.fromkeys(rating for column in columns for rating in column.ratings))
    chosen = _matches(table, labels, classes)
    columns = [column for column in columns if set(chosen) & set(column.ratings)]
    rates = _rates(table, columns, unit)

    curves: dict[str, dict[float, float]] = {label: {} for label in chosen}
    for column, values in zip(columns, rates, strict=True):
        for row in np.flatnonzero(np.isin(column.ratings, chosen) & ~np.isnan(values)).tolist():
            rating, term = column.ratings[row], float(column.years[row])
            if term in curves[rating]:
                raise InputError(
                    f"{table.name}, {table.row(row)}: the curve of {rating!r} has a second rate at {term:g} "
                    "years. Give one for each term; where can choose the rows."
                )
            curves[rating][term] = values[row]
    if empty := [repr(label) for label, curve in curves.items() if not curve]:
        raise InputError(f"{table.name} has no rate for the rating {listing(empty)}. Give at least one.")

    years = np.unique([term for curve in curves.values() for term in curve])
    if gappy := [label for label, curve in curves.items() if len(curve) < len(years)]:
        unused = [repr(label) for label in labels if label not in curves]
        text = (
            f"The curve of {listing(gappy)} lacks terms that others have, and is interpolated or held flat."
        )
        text += f" The rates of {listing(unused)} are not used: is a rating misspelled?" * bool(unused)
        table.warn(CodedWarning("curves_have_gaps", text))
    on_all = [np.interp(years, *np.array(sorted(curves[label].items())).T) for label in chosen]
    found = YieldCurves(tuple(classes), years, np.array(on_all), ())
    return replace(found, warnings=(*table.warnings, *_order_warnings(found)))


def _opened(given: Any) -> tuple[Table, str | None]:
    """The table with its usual headings named; and any unit of `rate`, which holds for every curve."""
    is_entry = isinstance(given, Mapping) and "file" in given
    source, mapped, drop = other_table("curves", given) if is_entry else OtherTable(as_source(given), {}, [])
    frame, units = source.table, dict(source.units)
    if isinstance(frame, pd.DataFrame) and frame.index.names == [None] and _is_labelled(frame):
        frame = frame.reset_index(names="(label)")
    unit = units.pop(next((name for name in units if plain_name(name) == "rate"), "rate"), None)
    table = open_table(replace(source, table=frame, units=units), "table of curves", _KNOWN, mapped, drop)
    for ours, others in _OTHER_NAMES.items():
        places = [place for name in (ours, *others) if (place := table.find(name)) is not None]
        if places:
            table = replace(table, renamed=table.renamed | {ours: places[0]})
    return table, unit


def _is_labelled(frame: pd.DataFrame) -> bool:
    """Whether a frame's index holds its terms or ratings, since no column does."""
    names = {plain_name(name) for ours in ("rating", "years") for name in (ours, *_OTHER_NAMES[ours])}
    is_counted = isinstance(frame.index, pd.RangeIndex) and frame.index.start == 0
    has_column = any(
        plain_name(str(heading)).startswith(tuple(names)) and _term(str(heading)) is None for heading in frame
    )
    return not (is_counted or has_column)


def _term(text: str) -> float | None:
    """The years in a label such as 2, 6M, 10 Yr or Year 3."""
    found = _TERM.fullmatch(_PERCENT.sub("", tidy(text)))
    if not found or (unit := _TERM_UNITS.get((found[1] + found[3]).lower())) is None:
        return None
    return float(found[2].replace(",", ".")) * (size_of(unit) / size_of("years"))


def _columns(table: Table, classes: Sequence[str]) -> list[_Points]:
    """Its columns of rates, in whichever of the three forms it has."""
    if table.has("rating") and table.has("years"):
        table.require("rate")
        table.heading("rate")
        return [_Points(int(table.find("rate") or 0), _ratings(table), _terms(table))]
    places = table.free_places
    if not (table.has("rating") or table.has("years")) and places:
        cells = as_text(table.cells_at(places[0])).to_pylist()
        are_ratings = any(_term(cell) is None for cell in cells) or set(classes) <= set(cells)
        ours = "rating" if are_ratings else "years"
        if plain_name(table.data.column_names[places[0]]) not in map(plain_name, classes):
            table = replace(table, renamed=table.renamed | {ours: places[0]})
    headings = {place: _PERCENT.sub("", tidy(table.data.column_names[place])) for place in table.free_places}
    if table.has("years") and headings:
        years = _terms(table)
        return [_Points(place, [name] * len(table), years) for place, name in headings.items()]
    terms = {place: term for place, name in headings.items() if (term := _term(name)) is not None}
    if not (table.has("rating") and terms):
        names = listing(map(repr, table.data.column_names), 30)
        raise InputError(f"{table.name} has no curves. {_FORMS} Its columns are: {names}.")
    if max(terms.values()) > _LONGEST:
        raise InputError(f"{table.name} has a column for {max(terms.values()):g} years. {_FORMS}")
    audit.note(
        table.name, f"Its columns are taken as the years {listing(map('{:g}'.format, terms.values()))}."
    )
    return [_Points(place, _ratings(table), np.full(len(table), term)) for place, term in terms.items()]


def _ratings(table: Table) -> list[str]:
    codes, names = table.read(Category("rating"))
    return [names[code] for code in codes]


def _terms(table: Table) -> NDArray:
    cells = as_text(table.cells("years")).to_pylist()
    if not any(_term(cell) is not None and re.search("[A-Za-z]", cell) for cell in cells):
        return table.read(_YEARS)
    years = np.array([_term(cell) for cell in cells], float)
    table.refuse(~(years <= _LONGEST), "years", "is no term", "Give years, or a label such as 6M or 10Y.")
    return years


def _matches(table: Table, labels: Sequence[str], classes: Sequence[str]) -> list[str]:
    """The label of each class's curve."""
    scale = RatingScale(labels, {}, (), classes)
    places = [scale.match(name).place for name in classes]
    if lacking := [repr(name) for name, place in zip(classes, places, strict=True) if place is None]:
        raise InputError(
            f"{table.name} has no curve for the rating {listing(lacking, 30)}, which the migration matrix "
            f"has. Add one: any loan may move there. It has curves for: {listing(labels, 30)}."
        )
    chosen = [labels[place or 0] for place in places]
    pairs = zip(classes, chosen, strict=True)
    if folded := [f"{name} on {own}" for name, own in pairs if not is_same_rating(name, own)]:
        text = f"Ratings that the curves lack are valued on the curve of another: {listing(folded, 30)}."
        table.warn(CodedWarning("folded_onto_curves", text))
    return chosen


def _rates(table: Table, columns: Sequence[_Points], unit: str | None) -> NDArray:
    """[column, row] As fractions. All are judged together, since the best curve is low in any unit."""
    places = [column.place for column in columns]
    if unit:
        table.units.update(dict.fromkeys(set(places) - set(table.units), unit))
    rates = np.array([numbers_by_place(table, place) for place in places])
    is_bare = np.array([place not in table.in_percent and place not in table.units for place in places])
    bare = np.where(is_bare[:, None], rates, np.nan)
    given = np.abs(bare[~np.isnan(bare)])
    if len(given) and (given.max() >= 1 or np.median(given) > _HIGH_RATE):
        if all(_PERCENT.search(table.data.column_names[place]) for place in np.array(places)[is_bare]):
            audit.note(table.name, "Its rates are taken to be in percent, as their headings say.")
            rates[is_bare] /= 100
        else:
            remedy = (
                "Write the rates as fractions: 4% is 0.04. If they are in percent, give units = { rate = "
                '"percent" }; and if they are fractions, the unit fraction.'
            )
            _refuse(table, places, np.abs(bare) == given.max(), "looks like a percentage", remedy)
    remedy = f"Give a yearly rate from {_LOWEST_RATE:.0%} to {_HIGHEST_RATE:.0%}."
    _refuse(table, places, (rates < _LOWEST_RATE) | (rates > _HIGHEST_RATE), "is out of range", remedy)
    return rates


def _refuse(table: Table, places: Sequence[int], bad: NDArray, problem: str, remedy: str) -> None:
    """A fault of the whole table, which leaving out a row would not mend."""
    for column in np.flatnonzero(bad.any(axis=1))[:1]:
        raise InputError(table.fault_text(bad[column], places[column], problem, remedy))


def _order_warnings(curves: YieldCurves) -> list[CodedWarning]:
    pairs = [
        f"{curves.classes[worse]} below {curves.classes[better]}"
        for better, worse in np.argwhere(curves.inversions)
    ]
    if not pairs:
        return []
    text = (
        f"The curve of a worse rating is below that of a better one at every term: {listing(pairs, 5)}. Such "
        f"a downgrade is a gain. Check the curves, and that the order {listing(curves.classes, 30)} is from "
        "best to worst."
    )
    return [CodedWarning("curves_out_of_order", text, headline=True)]
