"""Which of a file's first rows names the columns, and where the data begin."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxcredit.errors import InputError
from jaxcredit.tables.reading.audit import note
from jaxcredit.tables.reading.grid import JUDGED_COLUMNS
from jaxcredit.tables.reading.numerals import LIKE_A_NUMBER
from jaxcredit.tables.reading.source import how_to_give
from jaxcredit.tables.reading.spellings import is_calendar, standard
from jaxcredit.tables.reading.text import CURRENCY, MISSING_NUMBERS, plain_name, shown

Row = Sequence[str]

HEAD_ROWS = 200
PERIOD_NAMES = ("year", "quarter", "month", "date")

_NUMBER = re.compile(LIKE_A_NUMBER)
_UNIT = re.compile(
    rf"[(\[].*[)\]]|.*(?:%|{CURRENCY}|=\s*100).*|(?i:(?:in )?(?:units?|per ?cent|pct|bps?|pp|index|ratio|"
    r"fraction|share|count|number|thousands?|millions?|billions?|mn?|bn|k|years?|months?|days?|date|text|"
    r"basis points|mths|yrs|weeks|quarters|y{2,4}[-/mdq]*):?)"
)
_NO_UNIT = re.compile("[-–—]+")
_ABOUT = re.compile(r"(?i)unit|multipl|currency|identif|cdid|source|dataset|release|note|freq|time period")
_CODES = ("transform", "transforms", "transformation", "tcode", "factors")
_REMEDY = f"Give the row of the columns' names: {how_to_give('header_row', 'N')}."


class Head(NamedTuple):
    """The places of the header and of the first row of data, among a file's first rows."""

    header: int
    body: int
    units: dict[str, str]  # by heading, what the rows between them say
    titles: list[str]  # the rows above the header


class Profile(NamedTuple):
    """What the rows of data are like: the columns that they usually fill, and those with numbers or dates."""

    filled: frozenset[int]
    valued: frozenset[int]
    dated: bool  # whether the first column holds periods

    def words(self, row: Row) -> set[str]:
        """The row's text where the data have values."""
        return {row[at] for at in self.valued if at < len(row) and is_word(row[at])}

    def is_record(self, row: Row) -> bool:
        """Whether a row is like those of data: full enough, with no words where they have values."""
        enough = count_filled(row) >= max(len(self.filled) / 2, min(2, len(self.filled)))
        return (
            enough and not self.words(row) and any(is_value(row[at]) for at in self.valued if at < len(row))
        )


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number, a period or a date."""
    return len(cell) < 50 and bool(re.search(r"\d", cell)) and bool(_NUMBER.match(cell) or is_calendar(cell))


def is_word(cell: str) -> bool:
    """Whether a cell is text: neither a value nor a spelling of a missing one."""
    return cell.lower() not in MISSING_NUMBERS and not is_value(cell)


def count_filled(row: Row) -> int:
    """How many of a row's first cells are not empty."""
    return sum(map(bool, row[:JUDGED_COLUMNS]))


def profile_of(rows: Sequence[Row]) -> Profile:
    """What the rows of data are like, judged from some rows that may begin with titles."""
    rows = [row[:JUDGED_COLUMNS] for row in rows if any(row)]
    # The later rows, since titles may hold dates and counts too.
    records = [row for row in rows if any(map(is_value, row))] or rows
    records = records[len(records) // 3 :][:40]
    columns = [[row[at] for row in records if at < len(row) and row[at]] for at in range(JUDGED_COLUMNS)]
    return Profile(
        frozenset(at for at, cells in enumerate(columns) if cells and 2 * len(cells) >= len(records)),
        frozenset(
            at for at, cells in enumerate(columns) if sum(map(is_value, cells)) > sum(map(is_word, cells))
        ),
        2 * sum(map(is_calendar, columns[0])) > len(columns[0]),
    )


def heading_names(heading: str) -> set[str]:
    """The plain names that a heading answers to: also without a currency or a percent sign after it."""
    unit = rf"(?:in )?(?:{CURRENCY}|%|percent|pct)"
    bracketed = f"(?:{unit}|decimal|fraction|years)"
    return {
        plain_name(heading),
        plain_name(re.sub(rf"[ _]*[(\[]{bracketed}[)\]]$|[ _,]+{unit}$", "", heading, flags=re.I)),
    }


def find_header(name: str, rows: Sequence[Row], known: Collection[str], given: int | None, unit: str) -> Head:
    """Find the header among a file's first rows, and the first row of data.

    Args:
        name: How messages refer to the table.
        rows: The first rows, with their cells trimmed.
        known: The names that columns may have.
        given: The header's place among the rows, if the user gave it.
        unit: What messages call a row: "line" or "row".
    """
    if not any(map(any, rows)):
        raise InputError(f"{name} is empty. It needs a header row and at least one row of data.")
    wanted = {plain_name(each) for each in (*known, "period", *PERIOD_NAMES)} - {""}
    profile = profile_of(rows[0 if given is None else given + 1 :])
    header = _likeliest(name, rows, profile, wanted) if given is None else given
    if header >= len(rows) or not any(rows[header]):
        raise InputError(f"{name}: header_row names a {unit} that is empty, or past the end. {_REMEDY}")
    body = header + 1
    while body < len(rows) and (kind := _under_header(rows[body], profile)) is not None:
        if kind:
            note(name, f"The {unit} under the header, {shown(' '.join(rows[body]), 40)}, {kind}.", doubt=True)
        body += 1
    below = rows[header + 1 : body]
    units = {
        heading: " ".join(row[at] for row in below if at < len(row))
        for at, heading in enumerate(rows[header])
    }
    return Head(header, body, units, [" ".join(filter(None, row)) for row in rows[:header]])


def refuse_time_across(name: str, row: Row, below: Sequence[Row]) -> None:
    """Raise if a header `row` has a column for each period, and the rows `below` are series."""
    cells = [cell for cell in row[:JUDGED_COLUMNS] if cell]
    periods = [standard(cell) for cell in cells if is_calendar(cell)]
    if len(set(periods)) < max(3, len(cells) / 2) or periods not in (sorted(periods), sorted(periods)[::-1]):
        return
    starts = [each[0] for each in below[:10] if each and each[0]]
    has_dated_rows = is_calendar(row[0]) or all(map(is_calendar, starts))
    if not (has_dated_rows and any(map(is_value, starts))):
        raise InputError(
            f"{name} has time across its columns ({shown(periods[0])}, {shown(periods[1])} and so on). "
            "Transpose it, so that there is a row for each period and a column for each series."
        )


def _likeliest(name: str, rows: Sequence[Row], profile: Profile, wanted: set[str]) -> int:
    filled = [at for at, row in enumerate(rows) if any(row)]
    first = next((at for at in filled if profile.is_record(rows[at])), len(rows))
    matches = {
        at: len(wanted & _names_in(rows[at]))
        for at in filled
        if at < first or not profile.is_record(rows[at])
    }
    named = {at: count for at, count in matches.items() if count >= min(2, len(profile.filled))}
    if not named:
        for at in [at for at in filled if at <= first]:
            refuse_time_across(name, rows[at], rows[at + 1 :])

    def covers(at: int) -> bool:
        return count_filled(rows[at]) >= max(len(profile.filled) - 1, min(2, len(profile.filled)))

    def merit(at: int) -> tuple:
        row = rows[at]
        lead, words = next(filter(None, row)), len(profile.words(row))
        remark = lead.endswith(":") or (lead.startswith("#") and not matches[at])
        mostly_words = words > sum(map(is_value, row[:JUDGED_COLUMNS]))
        joined = all(map(any, rows[at:first]))
        units = _under_header(row, profile, strictly=True) is not None
        return (
            named.get(at, 0),
            covers(at),
            not remark,
            matches[at] > 0,
            mostly_words,
            not units,
            joined,
            words,
            -at,
        )

    best = max((at for at in matches if at < first or at in named), key=merit, default=None)
    if best is None or not (best in named or covers(best) or first == len(rows)):
        if not rows[first][0] or plain_name(rows[first][0]) in wanted:
            return first  # Columns named by numbers, beside an index with no name, or with one of ours.
        if best is None or matches[best] == 0:
            raise InputError(
                f"{name} has no header: {shown(' '.join(rows[first]))} looks like data. Add one. Or: "
                f"{_REMEDY}"
            )
    above = [
        at
        for at in filled
        if at < best and profile.is_record(rows[at]) and count_filled(rows[at]) >= len(profile.filled)
    ]
    if len(above) > (0 if len(profile.filled) > 2 else 4):
        raise InputError(
            f"{name}: {shown(' '.join(rows[above[0]]))} looks like data, but is above the header. {_REMEDY}"
        )
    return best


def _names_in(row: Row) -> set[str]:
    return {name for cell in row[:200] if not cell[:1].isdigit() for name in heading_names(cell[:100])}


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell[:60]) or _NO_UNIT.fullmatch(cell))


def _under_header(row: Row, profile: Profile, *, strictly: bool = False) -> str | None:
    """Why a row is not data, or None if it is. An empty one needs no reason."""
    cells = [cell for cell in row[:JUDGED_COLUMNS] if cell]
    is_rule = len("".join(cells)) > 2 and all(re.fullmatch(r"[-=+:]+", cell) for cell in cells)
    if is_rule or not any(row):
        return ""
    if (
        plain_name(row[0]) in _CODES
        and 0 in profile.valued
        and all(re.fullmatch(r"\d([.,]0)?", cell) for cell in cells[1:])
    ):
        return "holds codes and is left out. They are not applied: series chooses the transformations"
    if (
        profile.dated
        and not strictly
        and re.fullmatch(r"[A-Za-z][A-Za-z .]+:?", row[0])
        and _ABOUT.search(row[0])
    ):
        return "describes the series and is left out"
    if cells and all(map(_NO_UNIT.fullmatch, cells)):
        return "holds only dashes and is left out"
    if (
        any(map(is_value, cells))
        or not profile.words(row)
        or any(re.match(r"#[A-Z]|[<>~ ]*[0-9]", cell) for cell in cells)
    ):
        return None
    units = list(map(_is_unit, cells))
    labelled = any(
        cell and at not in profile.valued and not _is_unit(cell)
        for at, cell in enumerate(row[:JUDGED_COLUMNS])
    )
    if all(units) or not (strictly or labelled or (len(cells) < 2 and row[0])):
        return "holds units or descriptions and is left out"
    return None
