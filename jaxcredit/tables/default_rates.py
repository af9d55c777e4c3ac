"""Published rates of default, long or wide: which columns hold them, in what unit, and for how long."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, check_whole, listing
from jaxcredit.tables.ratings import is_agency_grade, rating_order
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Number
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.tables.reading.numerals import UnreadError
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import tidy
from jaxcredit.tables.reading.units import how_to_give_unit
from jaxcredit.tables.series import without_text
from jaxcredit.warning import CodedWarning

RATE = Number("rate", unit="fraction", blank=True, most=1, small=True, stand_in=0.01)
MOST_AT_RISK = 10**10

# The Federal Reserve's codes begin with DR for delinquency, and COR for charge-offs, which it annualises.
_STOCKS = r"delinq|arrear|past.?due|overdue|non.?perf|(?<![a-z])(npl|npe|dpd)|^dr\w+(acb|t100|ob)[sn]$"
_YEARLY = r"annual|yearly|per.?(year|annum)|(?<![a-z\d])(p\.?a|saar|12.?m|1.?y)(?![a-z])|^cor\w+acb[sn]$"
_FLOWS = r"default|charge.?off|write.?off|^cor\w+acb[sn]$"
_RATES = (
    rf"(?<![a-z])(rates?|ratio|pd|o?dr|pct|percent)(?![a-z])|defaultrate|%|{_STOCKS}|charge.?off|^cor\w+acb"
)
_TOTALS = r"(grand )?total|all( rated| ratings| issuers)?|(inv(estment)?|spec(ulative)?)[-. ]*grade|ig|sg"
_UNIT_IN_HEADING = r"\s*[(\[]?\s*(in )?(%|percent|pct)\s*[)\]]?$"
_STRAY_SHARE = 0.05  # of rates above 1, which may be slips among fractions
_HIGH_RATE = 0.15  # Few pools usually default so often, but many have rates of 0.15%.
_ROUNDING = 0.1


class RateOptions(NamedTuple):
    """What the user says of a history of rates. None leaves it to the table."""

    at_risk: int | Mapping[str, int] | None = None
    annualised: bool | None = None
    delinquency: bool | None = None


class Rates(NamedTuple):
    """The rates of a table as fractions, with the rows that have none left out.

    Attributes:
        table: The rows that have a rate.
        columns: Our name for each column of rates.
        values: [row, column] NaN where a cell is empty.
        ratings: If each column is a rating, their labels.
    """

    table: Table
    columns: tuple[str, ...]
    values: NDArray
    ratings: Labels | None

    def headings_match(self, pattern: str) -> list[bool]:
        """Whether each column's heading has this pattern in it."""
        return [_says(self.table.heading(name), pattern) for name in self.columns]


def as_sizes(value: Any) -> int | dict[str, int] | None:
    """The option `at_risk`, checked: one number of obligors, or one for each rating."""
    if not isinstance(value, Mapping):
        if value is not None:
            check_whole("at_risk", value, 1, MOST_AT_RISK)
        return value
    for rating, size in value.items():
        check_whole(f"In at_risk, the number for {rating!r}", size, 1, MOST_AT_RISK)
    return {str(rating): size for rating, size in value.items()}


def rate_places(table: Table, reserved: Sequence[str]) -> list[int]:
    """The columns that hold rates. There are none if the table may as well hold counts under other names."""
    if (place := table.find("rate")) is not None:
        return [place]
    taken, headings = {table.find(name) for name in reserved}, table.data.column_names
    with audit.auditing(audit.Audit(keeps=True)):
        numbers = {at: _as_written(table, at) for at in without_text(table).free_places if at not in taken}
    numbers = {at: values for at, values in numbers.items() if values is None or len(values)}
    named = [at for at in numbers if _says(headings[at], _RATES) or at in table.units]
    if table.has("at_risk") or (table.has("rating") and len(numbers) > 1):
        return named if len(named) == 1 else []
    # None stands for a column with a cell that cannot be read, which is reported when the rates are.
    whole = [at for at, values in numbers.items() if values is not None and not np.any(values % 1)]
    counts = [at for at in whole if at not in named and np.any(numbers[at])]
    if counts and (len(whole) == len(numbers) or not all(is_agency_grade(headings[at]) for at in counts)):
        return []
    return list(numbers)


def names_default_rates(heading: str) -> bool:
    """Whether a heading, or a file's name, speaks of defaults, charge-offs or delinquency."""
    return _says(heading, _FLOWS) or _says(heading, _STOCKS)


def names_stock(heading: str) -> bool:
    """Whether it speaks of delinquency."""
    return _says(heading, _STOCKS)


def looks_annualised(heading: str) -> bool:
    """Whether it says so, or speaks of charge-offs, which are quoted by the year by custom."""
    return _says(heading, rf"{_YEARLY}|charge.?off")


def read_rates(table: Table, places: Sequence[int], unit: str | None) -> Rates:
    """Read the columns at these places. `unit` is any that the user gave for 'rate'."""
    headings, ratings = table.data.column_names, None
    if len(places) > 1 or not (table.has("rating") or not is_agency_grade(headings[places[0]])):
        places, ratings = _by_rating(table, places)
        columns = {headings[at]: at for at in places}
    else:
        if table.find("rate") is None:
            is_plain = _says(headings[places[0]], _RATES)
            audit.note(table.name, f"{headings[places[0]]!r} is read as the rate.", doubt=not is_plain)
        columns = {"rate": places[0]}
    table = replace(table, renamed=table.renamed | columns, units=dict(table.units))
    _settle_units(table, columns, unit)
    values = np.column_stack([table.read(replace(RATE, name=name)) for name in columns])
    has_rate: NDArray = np.isfinite(values).sum(axis=1) > 0
    if not has_rate.any():
        raise InputError(f"{table.name}: every rate is missing. Check the column {headings[places[0]]!r}.")
    return Rates(table.keep(has_rate), tuple(columns), values[has_rate], ratings)


def is_stock(rates: Rates, options: RateOptions) -> bool:
    """Whether the rates are of loans in arrears at a date, and not of those that default in a period."""
    if options.delinquency is not None:
        return options.delinquency
    stocks, flows = rates.headings_match(_STOCKS), rates.headings_match(_FLOWS)
    if any(stocks) and any(flows) and not all(stocks):
        stock, flow = (rates.table.heading(rates.columns[each.index(True)]) for each in (stocks, flows))
        raise InputError(
            f"{rates.table.name} has rates of delinquency, such as {stock!r}, beside rates of default, such "
            f'as {flow!r}. Choose one: --column rate={flow}, or columns = {{ rate = "{flow}" }} in a job. '
            "Or keep several of one kind, and name the others in drop."
        )
    return any(stocks)


def periods_quoted(rates: Rates, options: RateOptions, timeline: Timeline, are_stocks: bool) -> int:
    """How many of the history's periods a rate is quoted for: one, or a year of them."""
    annualised, table, unit = options.annualised, rates.table, timeline.unit
    if timeline.per_year == 1:
        return 1
    if annualised is None and all(rates.headings_match(_YEARLY)):
        annualised = True
    if annualised:
        audit.note(table.name, f"Its rates are annualised, so each is divided by {timeline.per_year}.")
        return timeline.per_year
    if annualised is None and not (are_stocks or all(rates.headings_match(unit))):
        text = (
            f"Are the rates annualised? Each is taken to be for one {unit}. If they are quoted by the year, "
            f"as charge-off rates are, the PDs are {timeline.per_year} times too high: give annualised = "
            "true (--annualised). If not, give annualised = false (--not-annualised)."
        )
        table.warn(CodedWarning("rates_may_be_annualised", text, headline=True))
    return 1


def sizes_by_rating(table: Table, at_risk: int | Mapping[str, int], ratings: Labels) -> NDArray:
    """The number at risk that the option gives each entry of `ratings`."""
    if not isinstance(at_risk, Mapping):
        return np.full(len(ratings.codes), float(at_risk))
    given = {tidy(rating).casefold(): size for rating, size in at_risk.items()}
    if lacking := [name for name in ratings.names if name.casefold() not in given]:
        raise InputError(
            f"{table.name}: at_risk has no number for the rating {listing(lacking)}. It names "
            f"{listing(at_risk) or 'none'}. Give one for each rating, or one number for all."
        )
    return np.array([given[name.casefold()] for name in ratings.names], float)[ratings.codes]


def rounded_defaults(table: Table, exact: NDArray, ratings: Labels) -> NDArray:
    """Whole numbers of defaults, with a warning if rounding moves a rating's total."""
    whole = np.round(exact)
    before, after = (np.bincount(ratings.codes, each, len(ratings.names)) for each in (exact, whole))
    moved = [
        f"{ratings.names[at]} ({after[at]:,.0f} for {before[at]:,.1f})"
        for at in np.flatnonzero(np.abs(after - before) > np.maximum(_ROUNDING * before, 0.5))
    ]
    if moved:
        text = (
            f"Rounding the rates to whole defaults changes the total of {listing(moved)}, and so the PD. "
            "at_risk is probably smaller than the pool behind the rates: raise it."
        )
        table.warn(CodedWarning("rates_rounded", text, headline=True))
    return whole


def refuse_certain_rates(rates: Rates, fitted: NDArray[np.bool_]) -> None:
    """A rate of 0 or 1 has no logit. `fitted` marks the entries of `rates.values` that count."""
    remedy = (
        "The table is read as rates, and such a rate can be fitted only as a count. Give at_risk, the rough "
        "number of obligors behind each rate: --at-risk 500, or at_risk = 500 in a job."
    )
    for name, values, used in zip(rates.columns, rates.values.T, fitted.T, strict=True):
        rates.table.refuse(used & (values == 0), name, "is a rate of 0", remedy)
        rates.table.refuse(used & (values == 1), name, "is a rate of 100%", remedy)


def _says(heading: str, pattern: str) -> bool:
    return bool(re.search(pattern, heading.strip().casefold()))


def _as_written(table: Table, place: int) -> NDArray | None:
    with suppress(UnreadError):
        values = table.parsed(table.cells_at(place), place).values
        return values[np.isfinite(values)]
    return None


def _by_rating(table: Table, places: Sequence[int]) -> tuple[list[int], Labels]:
    """The columns of a wide table without its totals, and the rating of each."""
    headings = table.data.column_names
    labels = {at: tidy(re.sub(_UNIT_IN_HEADING, "", headings[at], flags=re.IGNORECASE)) for at in places}
    totals = [at for at in places if re.fullmatch(_TOTALS, labels[at].casefold())]
    if totals and any(map(is_agency_grade, labels.values())):
        names = listing(repr(headings[at]) for at in totals)
        audit.note(table.name, f"{names} counts other columns twice, and is left out.", doubt=True)
        labels = {at: label for at, label in labels.items() if at not in totals}
    if len({label.casefold() for label in labels.values()}) < len(labels):
        raise InputError(f"{table.name} has several columns of rates for one rating. Rename or drop one.")
    order = rating_order(labels.values())
    audit.note(table.name, f"It has a column of rates for each rating: {listing(order)}.")
    return list(labels), Labels(np.array([order.index(label) for label in labels.values()]), tuple(order))


def _settle_units(table: Table, columns: Mapping[str, int], given: str | None) -> None:
    """The columns share a unit, so that the best grade's percentages do not pass for fractions."""
    given = given or next((table.units[at] for at in columns.values() if at in table.units), None)
    if given:
        table.units.update({at: table.units.get(at, given) for at in columns.values()})
        return
    written = {at: table.amounts(name, blank=True) for name, at in columns.items()}
    bare = [at for at in written if at not in table.in_percent]
    positive = np.concatenate([np.zeros(0), *(written[at][written[at] > 0] for at in bare)])
    if not len(positive):
        return
    stated = next(filter(None, (table.unit_at(at, RATE) for at in bare)), None)
    heading = table.data.column_names[bare[0]]
    in_file = np.concatenate([table.numbers_in_file(at) for at in bare])
    is_large = any(np.sum(each > 1) > _STRAY_SHARE * np.sum(each > 0) for each in (positive, in_file))
    if (stated and max(positive.max(), in_file.max(initial=0)) > 1) or (is_large and positive.max() <= 100):
        unit = stated or "percent"
        table.units.update(dict.fromkeys(bare, unit))
        text = f"Its rates are taken to be in {unit.replace('_', ' ')}. If that is wrong, give units."
        audit.note(table.name, text, doubt=not stated)
    elif not stated and positive.max() <= 1 and np.median(positive) > _HIGH_RATE:
        text = (
            f"Are the rates in percent? They are read as fractions, so half are above "
            f"{np.median(positive):.0%}. If they are, give {how_to_give_unit(heading, 'percent')}. If not, "
            "give the unit fraction."
        )
        table.warn(CodedWarning("default_rates_look_like_percent", text, headline=True))
