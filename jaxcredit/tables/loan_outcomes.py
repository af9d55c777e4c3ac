"""How each row of a table of loan records ended: from flags, or from labels that the user maps."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.errors import InputError, did_you_mean, listing
from jaxcredit.tables.loan_spells import DEFAULT, OPEN, OUTCOMES, PREPAID
from jaxcredit.tables.reading.columns import Number
from jaxcredit.tables.reading.labels import look_up
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name

UNKNOWN = -1
OTHERS = "*"
"""In the option `outcomes`, every label that it does not name."""

_NO, _YES = ("0", "0.0", "false", "no", "n"), ("1", "1.0", "true", "yes", "y")
_FLAGS = dict.fromkeys(_NO, 0) | dict.fromkeys(_YES, 1)
_SYNONYMS = {"defaulted": DEFAULT, "current": OPEN, "performing": OPEN}


class Outcomes(NamedTuple):
    """Each row's place in `OUTCOMES`, or UNKNOWN; and the column of labels, if they are not from flags."""

    codes: NDArray[np.int8]
    labelled: str | None

    @property
    def columns(self) -> tuple[str, ...]:
        """Those that give the outcome."""
        return ("default", "prepaid", *([self.labelled] if self.labelled else []))

    def refuse_unknown(self, table: Table) -> None:
        """Raise if any is unknown. That is left until the rows after a loan's end have gone."""
        if self.codes.min() > UNKNOWN:
            return
        if self.labelled is None:
            for column in filter(table.has, self.columns):
                refuse_unless_flags(table, column, read_flags(table, column), self.codes == UNKNOWN)
            return
        codes, names = table.stored_labels(self.labelled)
        unknown = sorted({names[code] for code in np.unique(codes[self.codes == UNKNOWN])})
        table.refuse(
            self.codes == UNKNOWN,
            self.labelled,
            "is not an outcome" if names[codes[self.codes.argmin()]] else "is missing",
            f"Map each of {listing(map(repr, unknown), 20)} to one of {listing(OUTCOMES)}: --outcome "
            f'YOURS=default, or outcomes = {{ YOURS = "default" }} in a job. {OTHERS}=open maps all others.',
        )


def check_outcome(label: str, outcome: str) -> str:
    """Our spelling of the outcome to which the option `outcomes` maps a label."""
    if plain_name(outcome) not in OUTCOMES:
        raise InputError(
            f"outcomes maps {label!r} to {outcome!r}. Your label comes first, and then one of: "
            f"{listing(OUTCOMES)}.{did_you_mean(outcome, OUTCOMES)}"
        )
    return plain_name(outcome)


def read_outcomes(table: Table, mapped: Mapping[str, str], labelled: tuple[str, str]) -> Outcomes:
    """From `default` and `prepaid`, or from the first of the `labelled` columns that the table has."""
    column = min(filter(table.has, labelled), key=lambda name: name not in table.renamed, default=None)
    is_asked = bool(mapped) or (column in table.renamed and "default" not in table.renamed)
    if column and (is_asked or not table.has("default")):
        return Outcomes(_from_labels(table, column, mapped), column)
    if not table.has("default"):
        raise table.missing_column("default", f", nor {labelled[0]!r}")
    if mapped:
        raise InputError(
            f"{table.name}: outcomes maps the labels of a column {labelled[0]!r}, but there is none. Name "
            f"yours with --column {labelled[0]}=YOURS, or leave outcomes out."
        )
    codes = read_flags(table, "default")
    if table.has("prepaid"):
        # Only a loan that did not default can prepay.
        codes = np.where(codes == OPEN, np.maximum(read_flags(table, "prepaid") * PREPAID, UNKNOWN), codes)
    return Outcomes(codes, None)


def read_flags(table: Table, column: str) -> NDArray[np.int8]:
    """A column of 0 and 1, or of no and yes, with UNKNOWN for anything else."""
    stored = table.stored_numbers(Number(column))
    if stored is not None and stored.dtype.kind in "iu" and stored.min() >= 0 and stored.max() <= 1:
        return stored.astype(np.int8)
    codes, names = table.stored_labels(column)
    return look_up(np.array([_FLAGS.get(name.casefold(), UNKNOWN) for name in names], np.int8), codes)


def refuse_unless_flags(table: Table, column: str, flags: NDArray, rows: NDArray | bool = True) -> None:
    """Raise if any of these `rows` has no flag."""
    table.refuse((flags == UNKNOWN) & rows, column, "is not 0 or 1", "Give 1 if it happened, and else 0.")


def _from_labels(table: Table, column: str, mapped: Mapping[str, str]) -> NDArray[np.int8]:
    codes, names = table.stored_labels(column)
    ours = {name: place for place, name in enumerate(OUTCOMES)} | _SYNONYMS
    theirs = {label.strip().casefold(): ours[outcome] for label, outcome in mapped.items()}

    def place(name: str) -> int:
        others = theirs.get(OTHERS, UNKNOWN) if name else UNKNOWN
        return theirs.get(name.casefold(), ours.get(plain_name(name), others))

    if OTHERS in theirs:
        # A misspelt label would otherwise turn every default into an open loan.
        found = {name.casefold() for name in names}
        named = (label for label, outcome in mapped.items() if label != OTHERS and outcome != "open")
        if absent := [label for label in named if label.strip().casefold() not in found]:
            raise InputError(
                f"{table.name}: outcomes maps {absent[0]!r}, but {table.heading(column)!r} has no such "
                f"label.{did_you_mean(absent[0], found)} Its labels are: {listing(map(repr, names), 20)}."
            )
    return look_up(np.array([place(name) for name in names], np.int8), codes)
