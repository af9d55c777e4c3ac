"""The many spellings of periods and dates, each brought to one: 2009, 2009H1, 2009Q1, 2009-03, 2009-03-31."""

import datetime
import re
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcredit.tables.reading.day_numbers import day_zero, whole_numbers
from jaxcredit.tables.reading.grid import Grid
from jaxcredit.tables.reading.numerals import UnreadError
from jaxcredit.tables.reading.source import how_to_give
from jaxcredit.tables.reading.text import is_missing_label, tidy

_MONTH_NAMES = (
    "jan january januar janv janvier ene enero",
    "feb february februar févr février febrero",
    "mar march mär märz mrz mars marzo",
    "apr april avr avril abr abril",
    "may mai mayo",
    "jun june juni juin junio",
    "jul july juli juil juillet julio",
    "aug august août ago agosto",
    "sep sept september septembre septiembre",
    "oct october okt oktober octobre octubre",
    "nov november novembre noviembre",
    "dec december dez dezember déc décembre dic diciembre",
)
_MONTHS = {name: number for number, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_PIECES = {
    "Y": r"(?P<year>1[89]\d\d|2[01]\d\d)",
    "Z": r"'?(?P<year>1[89]\d\d|2[01]\d\d|\d\d)",
    "N": r"(?P<name>[^\W\d_]{3,10})",
    "M": r"(?P<month>\d\d?)",
    "D": r"(?P<day>\d\d?)(?:st|nd|rd|th)?",
    "_": r"[-/.,: _]{0,3}",
}
_FORMS = [
    re.compile(
        re.sub("[YZNMD_]", lambda piece: _PIECES[piece[0]], form), re.UNICODE if "N" in form else re.ASCII
    )
    for form in (
        "(?:[fc]y ?)?Y年?",
        "Y[-/.] ?M[-/.] ?D[.]?",
        r"Y(?P<month>\d\d)(?P<day>\d\d)",
        "Y[年년] ?M[月월](?: ?D[日일])?",
        r"Y(?:[-/]|[- ]?m)M",
        r"Y[.:]?(?P<month>\d\d)",
        r"M[-/]Y",
        r"Z_(?P<part>[qh])(?P<number>\d)",
        r"Y_(?P<part>[qhts])0?(?P<number>\d)",
        r"(?P<part>[qh])0(?P<number>\d)_(?:fy)?Y",
        r"0(?P<number>\d)(?P<part>[qh])_Y",
        r"(?P<part>[qh])(?P<number>\d)_(?:fy)?Z",
        r"(?P<number>\d)(?P<part>[qh])_Z",
        "N_Z",
        "Y_N(?:_D)?",
        "D_N_Z",
        "N_D[-/, ]+Z",
    )
]
_NUMERIC = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(1[89]\d\d|2[01]\d\d|\d\d)", re.ASCII)
_MONTH_FIRST = re.compile(r"(?:0?[1-9]|1[0-2])(?:19|20)\d\d", re.ASCII)
_TIME = re.compile(r"(?<=\d)(?:t|,? |:(?=\d\d:\d\d:\d\d))\d\d?:\d\d.*")
_LAST_YEAR = 2049  # that two digits may mean, as in Windows


class Spelled(NamedTuple):
    """Labels in their one spelling, and remarks on the guesses behind them."""

    labels: list[str]
    remarks: list[str]


class _Parts(NamedTuple):
    year: int
    rest: str


def standard(label: str) -> str:
    """The one spelling of a label that can be read in one way alone. Any other comes back as it is."""
    bare = _bare(label)
    readings = {_parts(bare, order) for order in ("dmy", "mdy")} - {None}
    if len(readings) == 1 and (parts := readings.pop()) and parts.year > 99:
        return f"{parts.year}{parts.rest}"
    return bare


def is_calendar(label: str) -> bool:
    """Whether it is a period of the calendar in some reading."""
    return len(label) < 50 and any(_parts(_bare(label), order) for order in ("dmy", "mdy", "ymd"))


def standardise(
    labels: Sequence[str], grid: Grid, are_days: bool, elsewhere: Callable[[], Iterable[str]] = tuple
) -> Spelled:
    """Bring a column's labels to the one spelling. Together they may tell what one alone does not.

    Args:
        labels: The column's distinct labels.
        grid: Its table, whose source may settle the order, the century or the origin of days.
        are_days: Whether the column should hold dates.
        elsewhere: Gives cells of the table's other columns, which may show the order of day and month.

    Raises:
        UnreadError: If the labels have several readings, or contradict each other.
    """
    bare, source = [_bare(label) for label in labels], grid.source
    if coded := _from_numbers(bare, grid, are_days):
        return coded
    order, remarks = source.date_order or "dmy", list[str]()
    if not source.date_order and any(map(_NUMERIC.fullmatch, bare)):
        order, remarks = _order(bare, elsewhere)
    parts: Sequence[_Parts | None]
    if _wrap_round(bare):
        parts = [_Parts(int(label), "") for label in bare]
    else:
        parts = [_parts(label, order) for label in bare]
    years = dict[int, int]()
    if short := sorted({each.year for each in parts if each and each.year < 100}):
        first = source.first_year or _first_year(short)
        years = {year: first + (year - first) % 100 for year in short}
        if not source.first_year:
            remarks.append(
                f"has years of two digits, taken for {min(years.values())} to {max(years.values())}. If that "
                "is wrong, give first_year"
            )
    spelled = [
        f"{years.get(each.year, each.year)}{each.rest}" if each else label
        for label, each in zip(bare, parts, strict=True)
    ]
    return Spelled(spelled, remarks)


def _bare(label: str) -> str:
    """Without the time of day, or what a spreadsheet adds to a whole number."""
    label = _TIME.sub("", tidy(label[:100]).casefold().replace("–", "-"))
    if re.fullmatch(r"[12][,. ']\d{3}(?:[.,]0+)?", label, re.ASCII):
        return label[0] + label[2:5]
    if re.fullmatch(r"\d(?:\.\d+)?e\+?0?\d", label, re.ASCII):
        label = repr(float(label))
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", label)


def _parts(bare: str, order: str) -> _Parts | None:
    if match := _NUMERIC.fullmatch(bare):
        fields = dict(zip(order, map(int, match.group(1, 3, 4)), strict=True))
        return _date(fields["y"], fields["m"], fields["d"])
    found = next((match.groupdict() for form in _FORMS if (match := form.fullmatch(bare))), None)
    if found is None:
        return None
    year = int(found["year"])
    if "part" in found:
        letter, most = ("Q", 4) if found["part"] in "qt" else ("H", 2)
        return _Parts(year, letter + found["number"]) if 1 <= int(found["number"]) <= most else None
    if "name" not in found and "month" not in found:
        return _Parts(year, "")
    month = _MONTHS.get(found["name"], 0) if "name" in found else int(found["month"])
    if found.get("day"):
        return _date(year, month, int(found["day"]))
    return _Parts(year, f"-{month:02}") if 1 <= month <= 12 else None


def _date(year: int, month: int, day: int) -> _Parts | None:
    try:
        datetime.date(year if year > 99 else 2000 + year, month, day)
    except ValueError:
        return None
    return _Parts(year, f"-{month:02}-{day:02}")


def _order(bare: list[str], elsewhere: Callable[[], Iterable[str]]) -> tuple[str, list[str]]:
    matches = [_NUMERIC.fullmatch(label) for label in bare]
    found = [match for match in matches if match]
    firsts, seconds, lasts = ({int(match[group]) for match in found} for group in (1, 3, 4))
    remedy = f"Give the order: {how_to_give('date_order', 'dmy')}, or mdy."
    as_iso = all(match[2] == "-" and len(match[0]) == 8 for match in found) and max(firsts) <= 31
    ends_like_days = as_iso or max(lasts) >= 28 or len(lasts) == 1 < len(firsts)
    if max(lasts) <= 31 and max(seconds) <= 12 and ends_like_days:
        remedy = remedy[:-1] + ", or ymd."
        raise UnreadError(_flags(matches), "may have its year first or last", remedy, ambiguous=True)
    if max(firsts) > 31 >= max(lasts):
        return "ymd", []
    own = _proofs(bare)
    if len(own) > 1:
        rarer = min(own.values(), key=sum)
        raise UnreadError(
            np.array(rarer), "has day and month the other way round than others", "Write all one way."
        )
    if own or all(int(match[1]) == int(match[3]) for match in found):
        return next(iter(own), "dmy"), []
    if len(others := _proofs([_bare(label) for label in elsewhere()])) == 1:
        return next(iter(others)), []
    # Months that all start on one day, or else the first days of one month year after year, which no one has.
    if len(lasts) > 1 and min(len(firsts), len(seconds)) == 1 and max(len(firsts), len(seconds)) > 2:
        return "dmy" if len(firsts) == 1 else "mdy", []
    if all(match[2] == "." for match in found):
        return "dmy", [
            "has dates with points, taken to have the day first. If that is wrong, give date_order"
        ]
    differing = [match if match and int(match[1]) != int(match[3]) else None for match in matches]
    raise UnreadError(_flags(differing), "may have the day or the month first", remedy, ambiguous=True)


def _proofs(bare: list[str]) -> dict[str, list[bool]]:
    """For each order that some labels need, those labels."""
    valid = {
        order: [bool(_NUMERIC.fullmatch(label) and _parts(label, order)) for label in bare]
        for order in ("dmy", "mdy")
    }
    only = {
        order: [one and not two for one, two in zip(valid[order], valid[other], strict=True)]
        for order, other in (("dmy", "mdy"), ("mdy", "dmy"))
    }
    return {order: flags for order, flags in only.items() if any(flags)}


def _flags(matches: Sequence[object]) -> np.ndarray:
    return np.array([match is not None for match in matches])


def _wrap_round(bare: list[str]) -> bool:
    """Whether they are years such as 98, 99, 00 and 01."""
    numbers = sorted(int(label) for label in bare if re.fullmatch("[0-9]{1,2}", label))
    return (
        len(numbers) == len(bare) > 1 and (numbers[0], numbers[-1]) == (0, 99) and np.diff(numbers).max() > 20
    )


def _first_year(short: list[int]) -> int:
    """The century starts after the widest gap, so that the years lie as close together as they can."""
    widest = int(np.diff(short, append=short[0] + 100).argmax())
    return _LAST_YEAR - (_LAST_YEAR - short[widest]) % 100 - 99


def _months_first(bare: list[str]) -> list[str] | None:
    """Months such as 032009, whose 0 a spreadsheet may have dropped. A few of those may be counts of days."""
    given = {label for label in bare if not is_missing_label(label)}
    if not all(map(_MONTH_FIRST.fullmatch, given)) or (len(given) < 3 and 6 not in map(len, given)):
        return None
    months = {label: f"{label[-4:]}-{label[:-4]:0>2}" for label in given}
    return [months.get(label, label) for label in bare]


def _from_numbers(bare: list[str], grid: Grid, are_days: bool) -> Spelled | None:
    """Counts of days; quarters written as 20091; or months written as 032009."""
    if not grid.source.date_origin and (months := _months_first(bare)):
        return Spelled(months, [])
    if not (numbers := whole_numbers(bare)):
        return None
    distinct = np.unique(list(numbers.values()))
    are_quarters = set(np.diff(distinct)) == {1, 7} and set(distinct % 10) == {1, 2, 3, 4}
    if are_quarters and 18000 < distinct[0] < distinct[-1] < 22000:
        return Spelled([f"{label[:4]}Q{label[4]}" if label in numbers else label for label in bare], [])
    if not (origin := day_zero(bare, distinct, grid, are_days)):
        return None
    days = {label: origin + datetime.timedelta(number) for label, number in numbers.items()}
    labels = [str(days.get(label, label)) for label in bare]
    whose = "SAS's and Stata's" if grid.date_system == "sas" else "a spreadsheet's"
    guess = (
        f"has {whose} numbers for days, taken for {min(days.values())} to {max(days.values())}. If "
        "that is wrong, give date_origin"
    )
    return Spelled(labels, [] if grid.source.date_origin else [guess])
