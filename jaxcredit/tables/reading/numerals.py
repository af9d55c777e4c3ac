"""Numbers as people write them: grouped digits, decimal commas, currencies, percentages and brackets."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.tables.reading.source import NO_SEPARATOR, how_to_give
from jaxcredit.tables.reading.text import CURRENCY, MISSING_NUMBERS, as_text, is_missing, plain_name

_SPACES = " \u00a0\u202f"
LIKE_A_NUMBER = (
    rf"^[-+−( ]*{CURRENCY}?[-+−({_SPACES}]*[.,]?[0-9][0-9.,'’{_SPACES}]*(?:[eE][-+]?[0-9]+)?"
    rf"[-%){_SPACES}]*{CURRENCY}?[-) ]*$"
)

_CORE = r"[.,]?\d(?:[\d.,' ]*[\d.,])?(?:[eE][-+]?\d+)?"
_EXPONENT = r"^(?:\d+[.,]?\d*|[.,]\d+)[eE][-+]?\d{1,4}$"
_FITS = {
    ".": r"^(?:\d*|[1-9]\d{0,2}(?:(?:,\d{3})+|(?: \d{3})+|(?:'\d{3})+)|[1-9]\d?(?:,\d\d)+,\d{3})(?:\.\d*)?$",
    ",": r"^(?:\d*|[1-9]\d{0,2}(?:(?:\.\d{3})+|(?: \d{3})+|(?:'\d{3})+))(?:,\d*)?$",
}
_SIGNS = {"#": 1, "+#": 1, "-#": -1, "#-": -1, "(#)": -1}
_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
SAMPLE = 1000


class UnreadError(Exception):
    """The cells that cannot be read, what is wrong with them, and the remedy."""

    def __init__(self, bad: NDArray[np.bool_], problem: str, remedy: str, *, ambiguous: bool = False) -> None:
        self.bad, self.problem, self.remedy, self.ambiguous = bad, problem, remedy, ambiguous


class Context(NamedTuple):
    """What is known beside the column itself."""

    decimal: str | None = None  # as the user gave it
    separator: str | None = None
    elsewhere: Callable[[], set[str]] = set  # the decimal marks that the table's columns show
    whole: bool = False


class Numbers(NamedTuple):
    """A missing value is NaN. `percent` says that the cells had percent signs, and so were divided by 100."""

    values: NDArray[np.float64]
    percent: bool = False
    remark: str = ""
    guessed: bool = False
    are_days: bool = False  # as durations are, whatever their heading says


def parse_numbers(cells: pa.ChunkedArray, context: Context) -> Numbers:
    """Read a column of text as numbers. The column is judged as a whole, and then by its context.

    Args:
        cells: The text.
        context: What the options and the rest of the table say of the decimal mark.

    Returns:
        The numbers, and a remark on how they were written.

    Raises:
        UnreadError: If a cell is not a number, the cells disagree, or the decimal mark is in doubt.
    """
    if context.decimal != "," and (plain := _plain(cells, context)) is not None:
        return Numbers(plain)
    text = _normalised(cells)
    missing = _mask(is_missing(text, MISSING_NUMBERS))
    core, sign, unit = _split(pc.if_else(missing, "0", text))
    fits = {mark: _matches(core, pattern) for mark, pattern in _FITS.items()}
    exponent = _matches(core, _EXPONENT)
    _refuse(
        ~(fits["."] | fits[","] | exponent) | (sign == 0), "is not a number", "Write one, such as 1234.5."
    )
    mark, guessed = _decimal_mark(core, fits, ~missing, context)
    reason = "the option decimal gives" if context.decimal else "the other numbers have"
    problem = f"does not have the decimal {_NAMES[mark]} that {reason}"
    _refuse(~(fits[mark] | exponent), problem, "Write all the numbers of a column in one way.")

    digits = pc.if_else(exponent, core, pc.replace_substring(core, _OTHER[mark], ""))
    for old, new in ((" ", ""), ("'", ""), (",", ".")):
        digits = pc.replace_substring(digits, old, new)
    values, percent = digits.cast(pa.float64()).to_numpy(), unit == "%"
    if percent.any():
        remedy = "Give every number its percent sign, or write all as fractions."
        _refuse(~percent & (values != 0), "has no percent sign, though others in its column have", remedy)
        values = hundredth(values)
    currencies = [str(each) for each in np.unique(unit[unit != ""]) if each != "%"]
    if len(currencies) > 1:
        first = unit[unit != ""][0]
        _refuse(
            (unit != "") & (unit != first),
            f"is not in {first}, as others are",
            "Convert all to one currency.",
        )
    remarks = [f"a decimal {_NAMES[mark]}"] if _matches(core, "[.,]").any() else []
    if percent.any():
        remarks.append("percent signs")
    remarks += [f"amounts in {each}" for each in currencies]
    return Numbers(
        np.where(missing, np.nan, sign * values), bool(percent.any()), " and ".join(remarks), guessed
    )


def hundredth(values: NDArray) -> NDArray:
    """A hundredth of each, by moving the decimal point, so that 45.3% is the very number that 0.453 is."""
    text = pa.array(values).cast(pa.string())
    simple = _matches(text, r"^-?[\d.]+$")
    moved = pc.binary_join_element_wise(pc.if_else(simple, text, "0"), "e-2", "").cast(pa.float64())
    return np.where(simple, moved.to_numpy(), values / 100)


def mixed_as_text(heading: str, cells: Sequence[object], texts: list[str]) -> list[str]:
    """The `texts` of numbers and text. An exponent keeps a number's point from passing for thousands."""
    others = [cell for cell in cells if isinstance(cell, str)]
    if plain_name(heading) in ("id", "obligor", "rating") or not any(
        re.match(LIKE_A_NUMBER, cell) for cell in others
    ):
        return texts
    pattern = r"-?\d+\.\d+" if any("," in cell for cell in others) else r"-?[1-9]\d{0,2}\.\d{3}"
    return [
        f"{text}e0" if not isinstance(cell, str) and re.fullmatch(pattern, text) else text
        for cell, text in zip(cells, texts, strict=True)
    ]


def marks_shown(cells: pa.ChunkedArray, wary: bool) -> set[str]:
    """The decimal marks that the first cells prove, if they are numbers.

    If `wary`, points prove nothing in what may be codes, such as 47.11.
    """
    text = _normalised(cells.slice(0, SAMPLE))
    core, sign, _ = _split(text.filter(pc.invert(is_missing(text, MISSING_NUMBERS))))
    point, comma = (_matches(core, pattern) for pattern in _FITS.values())
    if not np.all((point | comma | _matches(core, _EXPONENT)) & (sign != 0)):
        return set()
    if wary and not (np.any(sign < 0) or _matches(core, r"^0\.|,\d{3}\.").any()):
        point = point & comma
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def _plain(cells: pa.ChunkedArray, context: Context) -> NDArray | None:
    """The quick way, for numbers as a program writes them."""
    try:
        values = cells.cast(pa.float64()).to_numpy()
    except pa.ArrowException:
        try:
            text = as_text(cells)
            values = pc.if_else(is_missing(text, MISSING_NUMBERS), None, text).cast(pa.float64()).to_numpy()
        except pa.ArrowException:
            return None
    head = as_text(cells.slice(0, SAMPLE))
    if context.decimal or _matches(head, r"(?:^|[^\d])(?:0|\d{4,})\.|\.(?:\d{1,2}|\d{4,})(?:$|[^\d])").any():
        return values
    has_points = pc.any(pc.match_substring(cells.cast(pa.string()), ".")).as_py()
    return None if has_points and np.isfinite(values).any() else values


def _normalised(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    text = as_text(cells)
    if pc.all(pc.string_is_ascii(text)).as_py() is not False:
        return text
    # Not NFKC, which would make a footnote's ¹ a digit.
    wide = {0xFF00 + code - 0x20: code for code in range(0x21, 0x7F)}
    table = wide | str.maketrans("−–’\u00a0\u202f\u2009￥", "--'   ¥", "\u200b\u200e\u200f\ufeff")
    return pa.chunked_array([[cell.translate(table).strip() for cell in text.to_pylist()]], pa.string())


def _split(text: pa.ChunkedArray) -> tuple[pa.ChunkedArray, NDArray, NDArray]:
    """Each cell's digits; its sign, or 0 if what surrounds them makes no sense; and its unit."""
    if _matches(text, f"^{_CORE}$").all():
        return text, np.ones(len(text), np.int8), np.full(len(text), "")
    # An accountant's zero is a dash beside the currency.
    text = pc.replace_substring_regex(text, f"^({CURRENCY}) *-$|^- *({CURRENCY})$", r"\1 0 \2")
    core = pc.struct_field(pc.extract_regex(text, f"(?P<core>{_CORE})"), "core").fill_null("x")
    shapes = (
        pc.replace_substring_regex(text, _CORE, "#", max_replacements=1).combine_chunks().dictionary_encode()
    )
    read = [_surroundings(shape) for shape in shapes.dictionary.to_pylist()]
    signs, units = np.array([sign for sign, _ in read], np.int8), np.array([unit for _, unit in read], str)
    codes = shapes.indices.to_numpy()
    return core, np.where(_matches(core, "x"), 0, signs[codes]), units[codes]


def _surroundings(shape: str) -> tuple[int, str]:
    units = re.findall(f"%|{CURRENCY}", shape) if len(shape) < 30 else ["", ""]
    if len(units) > 1:
        return 0, ""
    unit = "".join(units)
    return _SIGNS.get(shape.replace(unit, "").replace(" ", ""), 0), unit


def _decimal_mark(
    core: pa.ChunkedArray, fits: dict[str, NDArray], present: NDArray, context: Context
) -> tuple[str, bool]:
    """The mark, and whether it is a guess. Only a number like 1,234 or 1.234 leaves it open."""
    proofs = {mark: int(np.sum(fits[mark] & ~fits[_OTHER[mark]])) for mark in fits}
    if context.decimal or any(proofs.values()):
        return context.decimal or max(proofs, key=proofs.__getitem__), False
    having = {mark: fits[mark] & _matches(core, f"[{mark}]") for mark in fits}
    doubtful = having["."] | having[","]
    if not doubtful.any():
        return ".", False
    used, shown = "." if having["."].any() else ",", context.elsewhere()
    bare, separator = (present & ~doubtful).any(), context.separator
    if not (having["."].any() and having[","].any()):
        if len(shown) == 1 and (separator, used, *shown) != (",", ".", ","):
            return next(iter(shown)), False
        points_are_decimal = separator == "," or (separator in (None, NO_SEPARATOR) and not bare)
        if used == "." and "," not in shown and points_are_decimal:
            return ".", False
        if context.whole and _matches(core, r"[.,]0*[1-9]").any():
            return _OTHER[used], False
        if used == "," and not shown and separator == ",":
            return ".", not bare
    remedy = f"Say which is the decimal mark: {how_to_give('decimal', 'comma')}, or point."
    raise UnreadError(doubtful, "may be thousands or have decimals", remedy, ambiguous=True)


def _matches(text: pa.ChunkedArray, pattern: str) -> NDArray[np.bool_]:
    return _mask(pc.match_substring_regex(text, pattern))


def _mask(flags: pa.ChunkedArray) -> NDArray[np.bool_]:
    return np.asarray(flags.to_numpy(zero_copy_only=False), bool)


def _refuse(bad: NDArray[np.bool_], problem: str, remedy: str) -> None:
    if bad.any():
        raise UnreadError(bad, problem, remedy)
