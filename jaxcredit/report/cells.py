"""The numbers in a cell of the report's tables, each with its format for a spreadsheet.

A cell such as "12.3m ± 0.4m (+5%)" holds three. Each has all its digits if the cell is `Shown`, and else
those that it shows. So any table of the report is a sheet of the workbook, with no code of its own.
"""

import math
import re
from typing import NamedTuple

from jaxcredit.report.numbers import NOTHING, UNITS, Shown

# What each adds to the title of its column.
ROLES = {
    "value": "",
    "error": " ±",
    "lower": ", lower",
    "upper": ", upper",
    "change": ", change",
    "change_error": ", change ±",
    "remark": ", mark",
}

_SCALES = {suffix: size for size, suffix in UNITS} | {"%": 0.01, "": 1.0}
_DIGITS = r"(?:[1-9]\d{0,2}(?:,\d{3})+|[1-9]\d*|0)(?:\.\d+)?"
_NUMBER = rf"[<>]?[-+−]?{_DIGITS}(?:e[-+]\d+)?(?:%|k|m|bn|tn)?"
_PARTS = re.compile(
    r"(?P<bound>[<>]?)(?P<sign>[-+−]?)(?P<digits>[\d,]+\.?(?P<decimals>\d*))"
    r"(?:e(?P<power>[-+]\d+))?(?P<suffix>.*)"
)
_FORMS = [
    re.compile(re.sub(r"<(\w+)>", lambda role: f"(?P<{role[1]}>{_NUMBER})", form) + r" ?(?P<remark>[*†‡]+)?")
    for form in (
        r"<value>(?: ± <error>)?(?: \(<change>(?: ± <change_error>)?\))?",
        r"± <error>",
        r"<lower> to <upper>",
        r"<value> \(<lower> to <upper>\)",
    )
]
_YEARS = re.compile(r"(?:1[89]|2[01])\d\d(?: to \d{4})?")


class Number(NamedTuple):
    """A number, and the spreadsheet's format that shows it as the report does, but in whole units."""

    value: float
    format: str


def parts_of(cell: str) -> dict[str, Number | str]:
    """A cell's numbers by their roles. One that is not made of numbers has its text as its value."""
    text, exact = cell.strip(), cell.exact if isinstance(cell, Shown) else ()
    if text in ("", NOTHING):
        return {}
    match = next((found for form in _FORMS if (found := form.fullmatch(text))), None)
    if match is None or (_YEARS.fullmatch(text) and not exact):
        return {"value": str(cell)}
    written = {role: part for role, part in match.groupdict().items() if part and role != "remark"}
    if "lower" in written and written.get("value", "").endswith("%"):
        written = {role: part.removesuffix("%") + "%" for role, part in written.items()}
    known = exact if len(exact) == len(written) else [math.nan] * len(written)
    parts = {role: _number(part, value) for (role, part), value in zip(written.items(), known, strict=True)}
    return parts | ({"remark": match["remark"]} if match["remark"] else {})


def _number(text: str, exact: float) -> Number | str:
    match = _PARTS.fullmatch(text)
    assert match is not None
    scale = _SCALES[match["suffix"]] * 10.0 ** int(match["power"] or 0)
    shown = float(match["digits"].replace(",", "")) * scale * (-1 if match["sign"] in ("-", "−") else 1)
    decimals = len(match["decimals"])
    if match["bound"] and not math.isfinite(exact):
        return text
    is_same = match["bound"] or abs(exact - shown) <= scale * 10.0**-decimals
    value = exact if is_same else float(f"{shown:.15g}")
    if match["power"]:
        return Number(value, "0.00E+00")
    if match["suffix"] == "%":
        form = fixed_format(decimals, "0") + "%"
    else:
        form = fixed_format(decimals - round(math.log10(scale)))
    return Number(value, f"+{form};-{form};{form}" if match["sign"] == "+" else form)


def fixed_format(decimals: int, whole: str = "#,##0") -> str:
    """The format for so many decimals."""
    return f"{whole}.{'0' * decimals}" if decimals > 0 else whole
