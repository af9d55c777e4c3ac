"""Cells as text: names that match, and the spellings of a missing value."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc

_MISSING = ("", "na", "n/a", "n.a.", "#n/a", "#na", "nan", "null", "(null)", "none", "<na>", "\\n", "nat")
_DASHES = (".", "..", "...", "…", "-", "--", "---", "–", "—", ":", "?")
MISSING_LABELS = frozenset((*_MISSING, *_DASHES))
# As labels these may mean something: ND is North Dakota.
MISSING_NUMBERS = MISSING_LABELS | {
    "nd",
    "n.d.",
    "n.a",
    "k.a.",
    "missing",
    "unknown",
    "not available",
    "-nan",
}

CURRENCY = (
    "(?:[A-Z]{0,2}[$]|[€£¥₹₩₽₺₪฿₫₦₱]|kr|zł|Kč|Ft|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|RMB|HKD|SGD|INR|KRW|"
    "SEK|NOK|DKK|PLN|CZK|HUF|RON|TRY|RUB|BRL|MXN|ZAR|THB|IDR|MYR|AED|SAR|ILS)"
)

_INVISIBLE = re.compile("[\u200b\u2060\ufeff\u200e\u200f]")


def plain_name(name: str) -> str:
    """A column's name without its case, spaces or punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


def signed_name(name: str) -> str:
    """As `plain_name`, but with the signs that tell BBB+ from BBB-, and <30 from >30."""
    return plain_name(name) + "".join(re.findall(r"[<>≤≥=+]|-$", re.sub("[−–]", "-", tidy(name))))


def with_same_signs(name: str, places: list[int], headings: list[str]) -> list[int]:
    """Those of the `places` whose headings stand for `name`, without any that differ from it by a sign."""

    def differs(heading: str) -> bool:
        return plain_name(heading) == plain_name(name) and signed_name(heading) != signed_name(name)

    return [place for place in places if not differs(headings[place])] or places


def tidy(label: str) -> str:
    """With single spaces, and one spelling of each accent and width of letter."""
    return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFKC", label)).split())


def as_text(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Each cell as trimmed text, and a missing one as ''."""
    if pa.types.is_floating(column.type):
        column = pc.if_else(pc.is_nan(column), None, column)
    text = pc.utf8_trim_whitespace(column.cast(pa.string())).fill_null("")
    if pa.types.is_decimal(column.type):
        # Its zeros are those of the column's scale, which also makes 0 into 0E-10.
        return pc.replace_substring_regex(text, r"^(-?\d+)(?:\.0+|(\.\d*[1-9])0+)$|^(0)E-\d+$", r"\1\2\3")
    return text


def is_text(column: pa.ChunkedArray) -> bool:
    """Whether a column is stored as text, of any of Arrow's kinds."""
    return column.type in (pa.string(), pa.large_string(), pa.string_view())


def is_missing(text: pa.ChunkedArray, spellings: frozenset[str] = MISSING_LABELS) -> pa.ChunkedArray:
    """Whether each cell is empty, or one of the usual spellings of a missing value."""
    return pc.is_in(pc.ascii_lower(text), pa.array(sorted(spellings)))


def is_missing_label(label: str) -> bool:
    """Whether a label is empty, or one of the usual spellings of a missing value."""
    return label.lower() in MISSING_LABELS


def shown(text: str, most: int = 60) -> str:
    """A cell as a message quotes it, cut short after `most` characters."""
    return repr(text if len(text) <= most else text[:most] + "…")


def blanked(column: pa.ChunkedArray, spellings: Sequence[str]) -> pa.ChunkedArray:
    """The column with these spellings as empty cells. -999 also stands for -999.0."""
    with suppress(pa.ArrowException):
        bare = [re.sub(r"[.,]0+$", "", each.strip().lower()) for each in spellings]
        text = pc.replace_substring_regex(pc.utf8_lower(as_text(column)), r"[.,]0+$", "")
        return pc.if_else(pc.is_in(text, pa.array(bare)), "" if is_text(column) else None, column)
    return column
