"""Which rows of a table meet some conditions. Cells are compared as their file has them, in its own units."""

import operator
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.reading import audit
from jaxcredit.tables.reading.columns import Number
from jaxcredit.tables.reading.conditions import Condition, Value, parse_conditions
from jaxcredit.tables.reading.day_numbers import SPREADSHEET_DAYS
from jaxcredit.tables.reading.labels import coded, folded, look_up
from jaxcredit.tables.reading.numerals import LIKE_A_NUMBER, Context, Numbers, UnreadError, parse_numbers
from jaxcredit.tables.reading.spans import Spans, column_spans, holds_dates, value_span
from jaxcredit.tables.reading.spellings import is_calendar
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import (
    MISSING_LABELS,
    MISSING_NUMBERS,
    as_text,
    is_missing,
    is_text,
    plain_name,
    shown,
)

Rows = NDArray[np.bool_]

_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_TRUTHS = dict.fromkeys(("yes", "y", "t", "1"), "true") | dict.fromkeys(("no", "n", "f", "0"), "false")
_FLAGS = {"true", "false", "yes", "no", "y", "n"}
_NOTHING = {"null", "none", "nan"}
_BETWEEN_VALUES = re.compile(r"""[,;|/&()\[\]{}'"]|\s(?:and|or)\s""")
_TIME_OF_DAY = re.compile(r"(?<=\d)[T ]+(?![0:.]+(?:[Z+-]|$))\d\d?:\d\d", re.IGNORECASE)  # but not midnight
_CODE = re.compile(r"0\d+|\d{16,}")  # As a number it would lose its zeros, or its last digits.
_JUDGED = 200  # the labels that show what a column holds


def select_rows(table: Table, option: str, conditions: Sequence[str] | str) -> Rows:
    """Which rows meet all the conditions. None may: the caller judges that.

    Args:
        table: The table. Any of its columns may be named, by its heading or by our name for it.
        option: The key that gives the conditions, for messages.
        conditions: As the user wrote them.
    """
    selected = np.ones(len(table), bool)
    for meets in rows_meeting(table, option, parse_conditions(option, conditions)):
        selected &= meets
    return selected


def rows_meeting(table: Table, option: str, conditions: Sequence[Condition]) -> list[Rows]:
    """For each condition, the rows that meet it.

    A cell that cannot be compared, such as text among numbers, is refused only if no other condition leaves
    its row out. So the order of the conditions does not matter.
    """
    found: dict[int, Rows] = {}
    for at, condition in enumerate(conditions):
        try:
            found[at] = _Comparison(table, option, condition).rows()
        except UnreadError:
            continue
    for at, condition in enumerate(conditions):
        if at not in found:
            others = np.logical_and.reduce([np.ones(len(table), bool), *found.values()])
            found[at] = np.ones(len(table), bool)
            if others.any():
                found[at][others] = _or_refused(_Comparison(table.keep(others), option, condition))
    return [found[at] for at in range(len(conditions))]


def place_of(table: Table, option: str, condition: Condition) -> int:
    """The place of the column that a condition names."""
    return table.locate(condition.column, f"{option} {shown(condition.text, 100)}")


def count_empty(table: Table, place: int, rows: Rows) -> int:
    """How many of some rows have an empty cell in a column."""
    cells = table.stored_at(place).filter(rows)
    is_typed = not (is_text(cells) or pa.types.is_dictionary(cells.type))
    empty = pc.is_null(cells, nan_is_null=True) if is_typed else is_missing(as_text(cells), MISSING_NUMBERS)
    return pc.sum(empty).as_py() or 0


def what_it_holds(table: Table, place: int) -> str:
    """A sentence that shows some of a column's values."""
    labels = coded(table.cells_at(place))[1].unique()
    examples = [shown(label, 30) for label in labels.slice(0, 10).to_pylist()]
    more = f" and {len(labels) - 10:,} more" if len(labels) > 10 else ""
    return f"The column {table.data.field(place).name!r} has {listing(examples)}{more}."


def _or_refused(comparison: "_Comparison") -> Rows:
    try:
        return comparison.rows()
    except UnreadError as error:
        fault = comparison.table.fault_text(error.bad, comparison.place, error.problem, error.remedy)
        raise InputError(f"{fault} It is compared by {comparison.subject}.") from None


@dataclass(frozen=True)
class _Comparison:
    table: Table
    option: str
    condition: Condition

    @cached_property
    def place(self) -> int:
        return place_of(self.table, self.option, self.condition)

    @property
    def subject(self) -> str:
        return f"{self.option} {shown(self.condition.text, 100)}"

    def rows(self) -> Rows:
        """An empty cell equals only '', and is neither greater nor less than anything."""
        texts, numbers, spans = list[str](), list[Decimal](), list[Spans]()
        for value in self.condition.values:
            meant = self._meaning(value)
            if isinstance(meant, Spans):
                spans.append(meant)
            elif isinstance(meant, Decimal):
                numbers.append(meant)
            else:
                texts.append(meant)
        found = np.zeros(len(self.table), bool)
        if texts:
            found |= self._with_texts(texts)
        if numbers:
            found |= self._with_numbers(numbers)
        if spans:
            own = column_spans(self.table, self.place)
            for span in spans:
                found |= own.compared(self.condition.sign.lstrip("!"), span)
        return ~found if self.condition.sign == "!=" else found

    @cached_property
    def _cells(self) -> pa.ChunkedArray:
        return self.table.stored_at(self.place)

    @cached_property
    def _is_numeric(self) -> bool:
        kind = self._cells.type
        return pa.types.is_integer(kind) or pa.types.is_floating(kind)

    @cached_property
    def _coded(self) -> tuple[NDArray, pa.Array]:
        return coded(self._cells)

    @cached_property
    def _sample(self) -> list[str]:
        """Some of its distinct cells that are not empty."""
        filled = self._cells.drop_null() if self._cells.null_count else self._cells
        for part in (filled.slice(0, 10 * _JUDGED), filled):
            labels = coded(part)[1].slice(0, _JUDGED).to_pylist()
            if labels := [label for label in labels if label.lower() not in MISSING_NUMBERS]:
                break
        return labels

    @cached_property
    def _holds_dates(self) -> bool:
        return holds_dates(self._cells, self._sample)

    @cached_property
    def _holds_numbers(self) -> bool:
        numbers = sum(bool(re.match(LIKE_A_NUMBER, label)) for label in self._sample)
        return self._is_numeric or (numbers > len(self._sample) / 2 and not self._holds_dates)

    def _meaning(self, value: Value) -> Spans | Decimal | str:
        """A value as a period, a number or text: whichever the column can be compared with."""
        text, is_ordering = value.text.strip(), self.condition.is_ordering
        if not text or (not (value.is_quoted or is_ordering) and self._means_empty(text.lower())):
            return ""
        truth = _TRUTHS.get(text.lower(), text.lower())
        if truth in ("true", "false") and not is_ordering:
            if self._holds_flags:
                return truth
            if text.lower() in _FLAGS and self._has_only({"0", "1", "0.0", "1.0"}):
                return Decimal(truth == "true")
        span = value_span(text, self.table.grid, self.subject) if len(text) < 50 else None
        if span is not None and (self._holds_dates or self._counts_days(text)):
            if _TIME_OF_DAY.search(text):
                raise InputError(
                    f"{self.table.name}: {self.subject} has a time of day, but dates are compared by the "
                    "day. Give the date alone."
                )
            return span
        if is_ordering and self._holds_dates:
            raise InputError(
                f"{self.table.name}: {self.subject} orders dates by {shown(text)}, which is no date. Write "
                "one, such as 2025-12-31."
            )
        is_code = (value.is_quoted and not self._is_numeric) or _CODE.fullmatch(text)
        if is_ordering or self._is_numeric or not is_code:
            if (number := self._number(text)) is not None:
                return number
            if span is not None and (is_ordering or self._holds_numbers):
                return span
        if is_ordering:
            remedy = "Text has no order here: list what you want, as in rating in (A, B)."
            if self._holds_numbers and any(map(str.isdigit, text)):
                remedy = "Write the number in full, such as 1500000 or 0.03."
            raise InputError(
                f"{self.table.name}: {self.subject} orders by {shown(text)}, which is no number or date. "
                f"{remedy}"
            )
        return text

    def _means_empty(self, word: str) -> bool:
        """As in `recovery != null`. Among labels, NA may be Namibia, and None a kind of collateral."""
        if word not in MISSING_LABELS:
            return False
        if self._holds_numbers or self._holds_dates:
            return True
        return word in _NOTHING and word not in folded(self._coded[1]).to_pylist()

    @cached_property
    def _holds_flags(self) -> bool:
        """A flag is spelled by the format that it was saved in, so any spelling finds it."""
        return pa.types.is_boolean(self._cells.type) or self._has_only(_FLAGS)

    def _has_only(self, labels: set[str]) -> bool:
        """Whether these are all that its cells hold, apart from empty ones."""
        if not self._sample or not labels.issuperset(map(str.lower, self._sample)):
            return False
        return (labels | MISSING_LABELS).issuperset(folded(self._coded[1]).to_pylist())

    def _counts_days(self, text: str) -> bool:
        """Whether a year is set against dates that are written as numbers, such as 20090331 or 39903."""
        are_long = all(re.fullmatch(r"[0-9]{5,8}", label) for label in self._sample)
        amounts = (name for name, column in self.table.declared.items() if isinstance(column, Number))
        if not (len(text) == 4 and self._sample and are_long) or self.place in map(self.table.find, amounts):
            return False
        heading = self.table.data.field(self.place).name
        if "date" in plain_name(heading) or all(map(is_calendar, self._sample)):
            return True
        if text.isdecimal() and all(int(label) in SPREADSHEET_DAYS for label in self._sample):
            raise InputError(
                f"{self.table.name}: in {self.subject}, {text} may be a year or a number, since {heading!r} "
                f"may count days. Write a date, such as {text}-01-01; or the number as {text}e0."
            )
        return False

    def _number(self, text: str) -> Decimal | None:
        """In the unit of the cells, if they are percentages."""
        text = re.sub(r"(?<=\d)_(?=\d{3})", "", text)
        if len(text) > 50 or not re.match(LIKE_A_NUMBER, text):
            return None
        if re.fullmatch(r"[-+]?[0-9]+", text):
            number, has_sign = Decimal(text), False
        else:
            try:
                found = parse_numbers(pa.chunked_array([[text]]), Context())
            except UnreadError as error:
                if error.ambiguous:
                    raise InputError(
                        f"{self.table.name}: in {self.subject}, {text} may be thousands or have decimals. "
                        "Write it with a decimal point, and no mark for thousands."
                    ) from None
                return None
            number, has_sign = Decimal(repr(float(found.values[0]))), found.percent
        return self._as_percent(number, has_sign) if self._holds_numbers else number

    def _as_percent(self, number: Decimal, has_sign: bool) -> Decimal:
        heading = self.table.data.field(self.place).name
        cells_have_signs = any("%" in label for label in self._sample)
        if cells_have_signs and not has_sign and abs(number) > 1:
            raise InputError(
                f"{self.table.name}: the cells of {heading!r} have percent signs, but {self.subject} has "
                f"none. Write {number}%."
            )
        if cells_have_signs and not has_sign and number:
            text = f"In {self.subject}, {number} is a fraction: {float(100 * number):g}%."
            audit.note(self.table.name, text, doubt=True)
        if cells_have_signs or not has_sign:
            return number
        unit = self.table.unit_at(self.place, Number(heading, unit="fraction"))
        if self.table.units.get(self.place) == "percent":
            return 100 * number
        are_large = np.any(np.abs(self._numbers()) > 1.5)
        if unit == "percent" and are_large:
            return 100 * number
        if unit not in (None, "fraction") or are_large:
            raise InputError(
                f"{self.table.name}: {self.subject} has a percent sign, but the cells of {heading!r} have "
                "none, and may not be fractions. Write the number as they are written."
            )
        return number

    def _numbers(self) -> NDArray:
        """A column of labels, such as 1, 2 and NR, has NaN for the words unless it must be ordered."""
        if self._is_numeric:
            return self._cells.to_numpy()
        if self.condition.is_ordering or pa.types.is_duration(self._cells.type):
            return self._parsed(self.table.cells_at(self.place)).values
        codes, labels = self._coded
        numerals = pc.if_else(pc.match_substring_regex(labels, LIKE_A_NUMBER), labels, "")
        try:
            return look_up(self._parsed(pa.chunked_array([numerals])).values, codes)
        except UnreadError as error:
            if error.ambiguous:
                raise UnreadError(error.bad[codes], error.problem, error.remedy) from None
        plain = pc.if_else(pc.match_substring_regex(labels, r"^-?[0-9]+(\.[0-9]+)?$"), labels, None)
        return look_up(plain.cast(pa.float64()).to_numpy(zero_copy_only=False), codes)

    def _parsed(self, cells: pa.ChunkedArray) -> Numbers:
        return self.table.parsed(cells, self.place)

    def _with_numbers(self, numbers: list[Decimal]) -> Rows:
        own, filled = self._numbers(), np.True_
        are_whole = all(abs(each) < 2**63 and each == int(each) for each in numbers)
        if are_whole and pa.types.is_integer(self._cells.type):
            wanted = np.array([int(each) for each in numbers])
            if self._cells.null_count:  # As floats, long ids would run together.
                own, filled = self._cells.fill_null(0).to_numpy(), self._cells.is_valid().to_numpy()
        else:
            with np.errstate(over="ignore"):  # A float32 cell of 0.1 equals 0.1.
                wanted = np.array(
                    [float(each) for each in numbers], own.dtype if own.dtype.kind == "f" else float
                )
        if self.condition.is_ordering:
            return _ORDERS[self.condition.sign](own, wanted[0]) & filled
        return np.isin(own, wanted) & filled

    def _with_texts(self, texts: list[str]) -> Rows:
        if self._is_numeric and texts == [""]:
            return pc.is_null(self._cells, nan_is_null=True).to_numpy()
        codes, labels = self._coded
        own, wanted = folded(labels), folded(pa.array(texts, pa.string()))
        if self._holds_flags:
            own = pa.array([_TRUTHS.get(label, label) for label in own.to_pylist()], pa.string())
        chosen = pc.is_in(own, wanted)
        if "" in texts:
            chosen = pc.or_(
                chosen, is_missing(own, MISSING_NUMBERS if self._holds_numbers else MISSING_LABELS)
            )
        are_known = pc.is_in(wanted, own).to_pylist()
        absent = [text for text, is_known in zip(texts, are_known, strict=True) if text and not is_known]
        self._refuse_lists(absent, own)
        if absent and (self.condition.sign == "!=" or len(texts) > 1):
            hint = did_you_mean(absent[0][:100], own.slice(0, _JUDGED).to_pylist())
            text = f"No row has {shown(absent[0])} for {self.subject}.{hint}"
            audit.note(self.table.name, text, doubt=True)
        return look_up(chosen.to_numpy(zero_copy_only=False), codes)

    def _refuse_lists(self, absent: list[str], labels: pa.Array) -> None:
        """`status != closed or sold` would leave out nothing. `absent` are the values that no row has."""
        quoted = {value.text.strip() for value in self.condition.values if value.is_quoted}
        for text in (each for each in absent[:_JUDGED] if each not in quoted):
            pieces = [piece for piece in map(str.strip, _BETWEEN_VALUES.split(text.lower())) if piece]
            are_known = pc.is_in(folded(pa.array(pieces, pa.string())), labels).to_pylist()
            if any(are_known) and (all(are_known) or re.search(r"[,;|]|\sor\s|^[(\[{]", text.lower())):
                word = "not in" if self.condition.sign == "!=" else "in"
                raise InputError(
                    f"{self.table.name}: in {self.subject}, {shown(text)} is one value, which no row has. "
                    f"For several, write {word} ({', '.join(pieces[:5])}). If it is one, put it in quotes."
                )
