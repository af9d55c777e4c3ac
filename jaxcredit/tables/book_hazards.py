"""The columns of a book from which a hazard model gives each loan its PDs and its prepayment."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jaxcredit.tables.book_terms import PREPAYMENT, Schedule
from jaxcredit.tables.covariate_encoding import Encoding
from jaxcredit.tables.loan_records import AGE, MAX_AGE, START, ages_today, with_headings
from jaxcredit.tables.reading.columns import Column
from jaxcredit.tables.reading.periods import Timeline
from jaxcredit.tables.reading.table import Table
from jaxcredit.warning import CodedWarning


class HazardColumns(NamedTuple):
    """What a hazard model needs of a book. It is known before the fit.

    Attributes:
        encoding: Its covariates.
        age_step: How much a column `age` grows in a period; None if it has no baseline in age.
        timeline: That of its records, at whose end the book stands.
        has_prepayment: Whether it has a hazard of prepayment.
    """

    encoding: Encoding
    age_step: float | None
    timeline: Timeline
    has_prepayment: bool

    @property
    def columns(self) -> tuple[str | Column, ...]:
        """Those that the book may map."""
        return (*(() if self.age_step is None else (AGE, START)), *self.encoding.names)


class BookHazards(NamedTuple):
    """The performing loans that have no PD of their own.

    Attributes:
        rows: [loan] Their rows in the book.
        design: [term, loan] Their standardised covariates.
        age: [loan] Their ages today, in periods.
        prepays: [loan] Whether the model gives its prepayment too.
    """

    rows: NDArray[np.intp]
    design: NDArray[np.float32]
    age: NDArray[np.int16]
    prepays: NDArray[np.bool_]


def read_hazards(
    table: Table, wanted: HazardColumns, modelled: NDArray[np.bool_], schedule: Schedule | None
) -> BookHazards:
    """Read the `modelled` rows alone, so that the others need no covariates."""
    rows, encoding = np.flatnonzero(modelled), wanted.encoding
    age, prepays = np.zeros(len(rows), np.int16), np.zeros(len(rows), bool)
    if not len(rows):
        if table.has("pd") or table.has("rating"):
            text = (
                "The hazard model gives no loan its PD, since each has its own or is in default. It supplies "
                "only the cycle. To use the covariates, drop the column 'pd' and any master scale."
            )
            table.warn(CodedWarning("idle_hazard", text, headline=True))
        return BookHazards(rows, np.zeros((len(encoding.terms), 0), np.float32), age, prepays)
    own = with_headings(table if modelled.all() else table.keep(modelled), encoding.names)
    design = encoding.design(own, np.float32)
    table.warn(*encoding.extrapolations(design))
    if wanted.age_step is not None:
        age = ages_today(own, wanted.timeline, wanted.age_step).clip(0, MAX_AGE).astype(np.int16)
    if wanted.has_prepayment and schedule is None:
        text = (
            "The hazard of prepayment is not used, since exposures stay as they are without a schedule. Add "
            "[schedule] to let loans prepay."
        )
        table.warn(CodedWarning("prepayment_unused", text))
    elif wanted.has_prepayment and schedule and not schedule.prepayment:
        given = own.optional(PREPAYMENT)
        prepays = ~prepays if given is None else np.isnan(given)
    return BookHazards(rows, design, age, prepays)
