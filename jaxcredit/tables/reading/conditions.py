"""Conditions on rows, such as `balance > 0`. They are parsed, and never run as code."""

import re
from collections.abc import Iterable
from typing import NamedTuple

from jaxcredit.errors import InputError
from jaxcredit.tables.reading.text import shown

_LONGEST = 2**20
_SPELLINGS = {"==": "=", "<>": "!=", "≠": "!=", "≤": "<=", "≥": ">="}
_CLOSING = {"'": "'", '"': '"', "`": "`", "\u2018": "’", "“": "”"}
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_SIGN = re.compile(r"=>|=<|==+|[!<>]=|<>|[=<>≠≤≥]")
_MEMBERSHIP = re.compile(r"(?<!\S)(?P<negated>not\s+)?in(?![^\s(\[{])", re.IGNORECASE)
_LIST_START = re.compile(r"\s*[(\[{'\"\u2018“]")
_SIGNS = "= != < <= > >= in, not in"


class Value(NamedTuple):
    """What a column is compared with. In quotes, it is text even if it looks like a number or a date."""

    text: str
    is_quoted: bool = False


class Condition(NamedTuple):
    """A condition, parsed.

    Attributes:
        text: As it was written.
        column: The column's name.
        sign: One of = != < <= > >=. `in` is = with several values, and `not in` is !=.
        values: One, or those of a list.
    """

    text: str
    column: str
    sign: str
    values: tuple[Value, ...]

    @property
    def is_ordering(self) -> bool:
        """Whether it asks which is greater."""
        return self.sign not in ("=", "!=")


class _MalformedError(Exception):
    """What is wrong with a condition, and the remedy."""


def parse_conditions(option: str, given: object) -> tuple[Condition, ...]:
    """The conditions that an option such as `where` gives: a list of texts, one text alone, or None."""
    texts = [given] if isinstance(given, str) else () if given is None else given
    listed: list = list(texts) if isinstance(texts, Iterable) and not hasattr(texts, "keys") else [None]
    if not all(isinstance(text, str) for text in listed):
        raise InputError(
            f'{option} is {given!r}, but must be a list of conditions, such as ["status = live", '
            '"balance > 0"].'
        )
    conditions = []
    for text in dict.fromkeys(text.strip() for text in listed):
        try:
            conditions.append(_parsed(text))
        except _MalformedError as error:
            raise InputError(f"{option} has the condition {shown(text, 100)}, which {error}") from None
    return tuple(conditions)


def _parsed(text: str) -> Condition:
    if len(text) > _LONGEST or re.search("[\ud800-\udfff]", text):
        raise _MalformedError(f"is no valid text of up to {_LONGEST:,} characters. Write it again.")
    name, start = _quoted(text, 0) if text[:1] in _CLOSING else (None, 0)
    sign = _find_sign(text, start)
    before, after = text[start : sign.start()].strip(), text[sign.end() :].strip()
    column = before if name is None else name
    if not column.strip() or (name is not None and before):
        raise _MalformedError(
            "must start with a column's name and a sign, as in balance > 0. Put a name in quotes if it has "
            "a sign in it."
        )
    if sign.re is _MEMBERSHIP:
        return Condition(text, column, "!=" if sign["negated"] else "=", _listed(after))
    spelled = _SPELLINGS.get(sign[0], sign[0])
    if spelled not in _SIGNS.split():
        raise _MalformedError(f"has the sign {shown(sign[0])}. The signs are: {_SIGNS}.")
    condition = Condition(text, column, spelled, (_single(after),))
    if condition.is_ordering and not condition.values[0].text.strip():
        raise _MalformedError("orders by an empty value. An empty cell is found by = '' and != ''.")
    return condition


def _find_sign(text: str, start: int) -> re.Match:
    """The `in` of `Months in default > 0` is no sign. Before a bracket or a quote, it always is."""
    symbol = _SIGN.search(text, start)
    words = list(_MEMBERSHIP.finditer(text, start, symbol.start() if symbol else len(text)))
    before_lists = (word for word in words if _LIST_START.match(text, word.end()))
    sign = next(before_lists, None) or symbol or next((word for word in words if word.start()), None)
    if sign is None:
        raise _MalformedError(
            f"has no sign. Write a column, one of {_SIGNS}, and a value: status = live, or rating in (A, B). "
            "An empty cell is ''."
        )
    return sign


def _quoted(text: str, start: int) -> tuple[str, int]:
    """What stands in the quotes that open at `start`, and the place after them. A doubled quote is one."""
    closing = _CLOSING[text[start]]
    found = re.compile(f"((?:[^{closing}]|{closing}{closing})*+){closing}").match(text, start + 1)
    if found is None:
        raise _MalformedError(f"opens the quote {text[start]} and never closes it. Close it.")
    return found[1].replace(2 * closing, closing), found.end()


def _single(text: str) -> Value:
    if text[:1] not in _CLOSING:
        return _bare(text)
    inner, end = _quoted(text, 0)
    if end < len(text):
        raise _more_than_one()
    return Value(inner, True)


def _bare(text: str) -> Value:
    if not text:
        raise _MalformedError("lacks a value. Write '' for an empty cell.")
    if _SIGN.search(text) or (
        re.search(r"\s(?:and|or|&+|\|+)\s", text, re.I) and re.search(r"\sin\s*[(\[]", text)
    ):
        raise _more_than_one()
    return Value(text)


def _listed(text: str) -> tuple[Value, ...]:
    if text[:1] in _BRACKETS:
        if not text.endswith(_BRACKETS[text[0]]):
            raise _MalformedError(f"must end with the bracket {_BRACKETS[text[0]]} that closes its list.")
        text = text[1:-1]
    values, item, at = [], re.compile(r"\s*+([^,]*)"), 0
    text = text.strip().removesuffix(",")
    while at <= len(text) and (found := item.match(text, at)):
        if found[1][:1] in _CLOSING:
            inner, end = _quoted(text, found.start(1))
            found = item.match(text, end)
            if found is None or found[1]:
                raise _more_than_one()
            values.append(Value(inner, True))
        else:
            values.append(_bare(found[1].strip()))
        at = found.end() + 1
    return tuple(values)


def _more_than_one() -> _MalformedError:
    return _MalformedError(
        "is more than one comparison. Give each as a condition of its own, which rows must all meet. For "
        "one of several values, write rating in (A, B). Put a value in quotes if it has a sign in it."
    )
