"""Squares and interactions of covariates, as users write them. They are parsed, and never evaluated.

x^2, x**2, x²    a power
a:b              a product
a*b              a, b and a:b
`a:b`^2          a heading that holds one of these signs
"""

import re
from collections.abc import Sequence
from itertools import chain, combinations

from jaxcredit.errors import InputError
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name

Term = tuple[str, ...]
"""The columns that are multiplied. A square names its column twice."""

MOST_FACTORS = 4

_SIGN = re.compile(r"[:*^²³`]")
_FACTOR = re.compile(
    r"\s*(?:`(?P<quoted>[^`]+)`|(?P<bare>[^:*^²³`]+))\s*"
    r"(?:(?:\^|\*\*)\s*(?P<power>[1-9])|(?P<raised>[²³]))?\s*(?P<joint>[:*](?=.)|$)"
)


def has_signs(entry: str) -> bool:
    """Whether it may be more than a column's name."""
    return bool(_SIGN.search(entry))


def possible_columns(entries: Sequence[str]) -> list[str]:
    """Every name that may be a column. The factors come first, since x^2 is spelled like the column x2."""
    factors = (name for entry in entries for group in _groups(entry) for name in group)
    return list(dict.fromkeys([*factors, *entries]))


def read_terms(table: Table, entries: Sequence[str]) -> list[Term]:
    """The distinct terms that the entries stand for. One that is a heading of the table is that column."""
    spelled: dict[str, str] = {}
    terms: dict[Term, Term] = {}
    for entry in entries:
        for written in _expanded(table, entry):
            term = tuple(spelled.setdefault(plain_name(name), name) for name in written)
            terms.setdefault(tuple(sorted(term)), term)
    return list(terms.values())


def term_name(factors: Sequence[str]) -> str:
    """Such as ltv^2:secured."""
    powers = {name: factors.count(name) for name in factors}
    return ":".join(name if power == 1 else f"{name}^{power}" for name, power in powers.items())


def _expanded(table: Table, entry: str) -> list[Term]:
    headings = {heading.strip().casefold() for heading in table.data.column_names}
    if not has_signs(entry) or entry in table.renamed or entry.strip().casefold() in headings:
        return [(entry,)]
    groups = _groups(entry)
    factors = list(chain(*groups))
    has_factors = bool(factors) and all(table.find(name) is not None for name in factors)
    if not has_factors and table.find(entry) is not None:
        return [(entry,)]
    if not 0 < len(factors) <= MOST_FACTORS:
        raise InputError(
            f"{table.name}: the covariate {entry!r} is no column, nor a product of up to {MOST_FACTORS}. "
            "Write a square as x^2, a product as a:b, or a*b for a, b and their product. Give anything else "
            "as a column of its own."
        )
    subsets = chain(*(combinations(groups, size + 1) for size in range(len(groups))))
    return [tuple(chain(*subset)) for subset in subsets]


def _groups(entry: str) -> list[list[str]]:
    """The factors between one * and the next, or nothing if the entry does not parse."""
    groups: list[list[str]] = [[]]
    at = 0
    while at < len(entry):
        found = _FACTOR.match(entry, at)
        if not found or not plain_name(name := (found["quoted"] or found["bare"]).strip()):
            return []
        power = int(found["power"] or {"²": 2, "³": 3}.get(found["raised"], 1))
        groups[-1] += [name] * power
        if found["joint"] == "*":
            groups.append([])
        at = found.end()
    return groups
