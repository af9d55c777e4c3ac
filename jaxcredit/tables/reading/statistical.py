"""The files of SAS and Stata, with their dates and value labels.

They are read by ReadStat. pandas reads no transport file of version 8, and in version 5 it gives 5.4e-79
for 0.
"""

import io
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxcredit.errors import InputError, listing
from jaxcredit.tables.reading import limits
from jaxcredit.tables.reading.audit import note
from jaxcredit.tables.reading.encodings import recoded
from jaxcredit.tables.reading.source import how_to_give


class Format(NamedTuple):
    """A kind of file: its name in messages, how it starts, and pyreadstat's function for it."""

    title: str
    start: bytes
    reader: str
    states_encoding: bool


_TRANSPORT = Format("a SAS transport file", rb"HEADER RECORD\*{7}LIB(RARY|V8  ) HEADER", "read_xport", False)
_FORMATS = (
    Format("a SAS data set", rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf", "read_sas7bdat", True),
    _TRANSPORT,
    Format("a Stata file", rb"<stata_dta><header><release>117", "read_dta", False),
    Format("a Stata file", rb"<stata_dta>", "read_dta", True),
    Format("a Stata file", rb"[\x68\x69\x6c\x6e-\x73][\x01\x02]\x01[\0\x01]", "read_dta", False),
)
_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER")
_RECORD_BYTES = 80

_DAY_ZERO = np.datetime64("1960-01-01")
_DAYS_IN_REACH = (-715_000, 2_936_550)  # the years 3 to 9999
_SAS_MOMENT = r"DATETIME|DATEAMPM|MDYAMPM|DT\w+|[BE]8601D[NTXZ]|[BE]8601LX|IS8601D[NTZ]|NLDATM\w*|EURDFDT"
_SAS_DAY = (
    r"DATE|DAY|DOWNAME|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|MONNAME|MONTH|QTRR?|YEAR|"
    r"JULIAN|WEEKDAT[EX]|WORDDAT[EX]|[BE]8601DA|IS8601DA|NLDATE\w*|EURDF(DD|DE|MY|WDX|WKX)|MINGUO|NENGO"
)
# For each format that shows a day, how many of the stored units make one.
_PER_DAY = {
    rf"(?i:{_SAS_MOMENT})[\d.]*": 86_400,
    rf"(?i:{_SAS_DAY})[\d.]*": 1,
    r"%-?t[cC].*": 86_400_000,
    r"%-?t?d.*": 1,
}
_STATA_PERIODS = {"h": (2, "{}H{}"), "q": (4, "{}Q{}"), "m": (12, "{}-{:02}")}


def format_of(data: bytes) -> Format | None:
    """The kind of file that starts with these bytes, if it is one of these."""
    return next((each for each in _FORMATS if re.match(each.start, data)), None)


def read_statistical(name: str, data: bytes, kind: Format, encoding: str | None) -> pa.Table:
    """A file's columns, with dates as dates, labels for labelled codes, and every missing code as empty.

    Args:
        name: How messages refer to the file.
        data: Its bytes.
        kind: Its format.
        encoding: That of its text, in place of any that it states.
    """
    if kind is _TRANSPORT:
        _check_transport(name, data)
    # Latin-1 hands the bytes over as they are.
    is_raw = encoding is not None or not kind.states_encoding
    stored, about = _parsed(name, data, kind, "ISO-8859-1" if is_raw else None)
    note(name, f"It is {kind.title}.")
    headings = list(stored)
    columns = [
        _typed(name, heading, stored.pop(heading), about.original_variable_types.get(heading) or "")
        for heading in headings
    ]
    for place, heading in enumerate(headings):
        # Widened, Stata's usual type would make 0.07 greater than 0.07.
        if about.readstat_variable_types.get(heading) == "float" and columns[place].type == pa.float64():
            columns[place] = columns[place].cast(pa.float32())
    for heading, labels in about.variable_value_labels.items():
        place = headings.index(heading)
        columns[place] = _labelled(name, heading, columns[place], labels)
    if is_raw:
        names, *columns = _decoded(name, [pa.array(headings, pa.string()), *columns], encoding)
        headings = names.to_pylist()
    return pa.table(columns, names=headings)


def _check_transport(name: str, data: bytes) -> None:
    """It states no number of rows, so its reader would take whatever follows for more of them."""
    if len(data) % _RECORD_BYTES:
        raise InputError(f"{name} is a SAS transport file that is cut short. Copy it again, in binary mode.")
    if (members := len(_MEMBER.findall(data))) > 1:
        raise InputError(f"{name} holds {members} data sets. Export the one that is needed on its own.")


def _parsed(name: str, data: bytes, kind: Format, encoding: str | None) -> tuple[dict[str, Any], Any]:
    import pyreadstat

    def read(**options: bool) -> tuple[dict[str, Any], Any]:
        reader = getattr(pyreadstat, kind.reader)
        try:
            with warnings.catch_warnings(action="ignore"):
                return reader(io.BytesIO(data), encoding=encoding, output_format="dict", **options)
        except Exception as error:  # A damaged file can raise anything.
            is_text = isinstance(error, UnicodeError) or re.search("encoding|character set", str(error))
            remedy = f"Give {how_to_give('encoding', 'cp1252')}." if is_text else "Copy it again."
            raise InputError(
                f"{name} cannot be read as {kind.title}: {str(error)[:200]!r}. It may be cut short, damaged, "
                f"or have a password. {remedy}"
            ) from None

    about = read(metadataonly=True)[1]
    limits.check_shape(name, about.number_rows or 0, about.number_columns)
    if (about.number_rows or 0) * about.number_columns > limits.MAX_PACKING * len(data):
        raise InputError(f"{name} states {about.number_rows:,} rows, more than it can hold. Copy it again.")
    return read(disable_datetime_conversion=True)


def _typed(name: str, heading: str, values: Any, shown_as: str) -> pa.Array:
    cells = pa.array(values, from_pandas=True)
    if not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
        return cells.cast(pa.string())
    numbers = cells.to_numpy(zero_copy_only=False).astype(float)
    missing, numbers = np.isnan(numbers), np.nan_to_num(numbers)
    if match := re.match(r"%-?t([hqm])", shown_as):
        per_year, form = _STATA_PERIODS[match[1]]
        distinct, codes = np.unique(np.floor(numbers), return_inverse=True)
        labels = [form.format(1960 + count // per_year, count % per_year + 1) for count in map(int, distinct)]
        return pa.array(labels).take(pa.array(codes, mask=missing))
    if (days := _days(numbers, shown_as)) is not None:
        if _DAYS_IN_REACH[0] <= days.min() and days.max() < _DAYS_IN_REACH[1]:
            return pa.array(_DAY_ZERO + days.astype("timedelta64[D]"), mask=missing)
        note(name, f"{heading!r} has the format {shown_as}, but holds no such dates.", doubt=True)
    # SAS has no integers, so ids and counts come as floats.
    is_whole = np.all(np.abs(numbers) <= 2**53) and np.all(numbers % 1 == 0)
    return cells.cast(pa.int64()) if is_whole else cells


def _days(numbers: np.ndarray, shown_as: str) -> np.ndarray | None:
    """The days since 1960, if the format is that of a day, a moment or one of Stata's 52 weeks."""
    if re.match(r"%-?tw", shown_as):
        years, weeks = np.divmod(np.clip(numbers, -1e9, 1e9).astype(int), 52)
        starts = np.datetime64("1960") + years.astype("timedelta64[Y]")
        return (starts - _DAY_ZERO).astype(int) + 7 * weeks
    per_day = next((size for form, size in _PER_DAY.items() if re.fullmatch(form, shown_as)), None)
    return None if per_day is None else np.floor(numbers / per_day)


def _labelled(name: str, heading: str, cells: pa.Array, labels: Mapping[Any, str]) -> pa.Array:
    """Labels in the order of their codes. If only a few numbers have one, it is a column of numbers."""
    if not (pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type)):
        return cells
    codes = sorted(cells.drop_null().unique().to_pylist())
    named = {code: labels[code] for code in codes if code in labels}
    if not named:
        return cells
    meanings = listing((f"{code} is {label!a}" for code, label in named.items()), 4)
    if 2 * len(named) <= len(codes):
        remedy = f"If one stands for a missing value, give {how_to_give('missing', str(next(iter(named))))}."
        note(name, f"{heading!r} is read as numbers, though {meanings}. {remedy}", doubt=True)
        return cells
    note(name, f"{heading!r} is read by its value labels: {meanings}.")
    texts = pa.array([named.get(code, str(code)) for code in codes]).dictionary_encode()
    places = texts.indices.take(pc.index_in(cells, pa.array(codes, cells.type)))
    return pa.DictionaryArray.from_arrays(places, texts.dictionary, ordered=True)


def _decoded(name: str, columns: list[pa.Array], encoding: str | None) -> list[pa.Array]:
    """With the text that was read as Latin-1 in its own code page."""
    raw = {}
    for place, cells in enumerate(columns):
        text = cells.dictionary if pa.types.is_dictionary(cells.type) else cells
        if text.type == pa.string() and pc.all(pc.string_is_ascii(text)).as_py() is False:
            raw[place] = pa.chunked_array([[each and each.encode("latin-1") for each in text.to_pylist()]])
    columns = list(columns)
    for place, text in zip(raw, recoded(name, list(raw.values()), encoding), strict=True):
        cells, text = columns[place], text.combine_chunks()
        is_labelled = pa.types.is_dictionary(cells.type)
        columns[place] = (
            pa.DictionaryArray.from_arrays(cells.indices, text, ordered=True) if is_labelled else text
        )
    return columns
