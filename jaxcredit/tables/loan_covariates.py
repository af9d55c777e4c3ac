"""The covariates of loan records: a column each, from which any block of the design is made when needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import InputError
from jaxcredit.tables.covariate_encoding import (
    Covariate,
    Encoding,
    check_not_constant,
    is_numeric,
    read_categories,
    require_covariate,
)
from jaxcredit.tables.covariate_terms import Term, read_terms, term_name
from jaxcredit.tables.covariates import choose_products, standardise
from jaxcredit.tables.loan_records import LoanRecords, with_headings
from jaxcredit.tables.loan_spells import chunks
from jaxcredit.tables.reading.missing_codes import CODES
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import plain_name

_SAMPLE = 2**15  # the rows that set each term's centre and spread, on which no result depends
_MOST_BYTES = 2**31  # of covariates in double precision
_SPREAD_IN_SINGLE = 1e-3  # of a column's size: with less, single precision would lose too many digits
_CODES = np.array(list(CODES), np.float32)


class _Read(NamedTuple):
    """A covariate, with each row's number or level, and the rows of its extremes or of one of each level."""

    covariate: Covariate
    values: NDArray
    examples: list[int]


@dataclass(frozen=True, eq=False)
class LoanCovariates:
    """The covariates of a table's rows.

    Attributes:
        covariates: What they are.
        columns: By name, each row's number, or its place among the levels.
        products: The factors of each term that has several.
        sample: Some rows from all over the table, with every level and every extreme among them.
    """

    covariates: tuple[Covariate, ...]
    columns: dict[str, NDArray]
    products: tuple[Term, ...]
    sample: NDArray[np.intp]

    def raw_terms(self, factors: Sequence[Term], rows: NDArray | slice) -> Iterator[NDArray]:
        """Each of these terms in these rows, in the covariates' own units."""
        own = {name: column[rows] for name, column in self.columns.items()}
        places = {name: (each, at) for each in self.covariates for at, name in enumerate(each.factors)}

        def factor(name: str) -> NDArray:
            covariate, level = places[name]
            values = own[covariate.name]
            return (values == level if covariate.levels else values).astype(float, copy=False)

        return (reduce(np.multiply, map(factor, term)) for term in factors)

    def encoding(self, products: tuple[Term, ...]) -> tuple[Encoding, NDArray]:
        """That of the covariates with these products, and the sample's standardised terms."""
        draft = Encoding(self.covariates, np.zeros(0), np.zeros(0), products=products, model="hazard")
        encoding, design = standardise(draft, self.raw_terms(draft.factors, self.sample), len(self.sample))
        terms = design[1:]
        return replace(encoding, extent=np.array([terms.min(axis=1), terms.max(axis=1)])), terms


def is_age(entry: str) -> bool:
    """Whether an entry of the covariates asks for the baseline in the loan's age."""
    return entry.strip().casefold() == "age"


def read_covariates(
    records: LoanRecords, entries: Sequence[str], categorical: Sequence[str]
) -> LoanCovariates:
    """Read and check the columns that the entries name, one at a time.

    Args:
        records: The rows.
        entries: Columns, and their powers and products, without `age`.
        categorical: The columns that are categories even if they look like numbers.
    """
    table = with_headings(records.table, entries)
    terms, forced = read_terms(table, entries), set(map(plain_name, categorical))
    names = list(dict.fromkeys(chain(*sorted(terms, key=len))))
    _check_names(table, terms, records.answers)
    is_large = 8 * len(table) * len(names) > _MOST_BYTES
    found = {name: _read(table, name, plain_name(name) in forced, is_large) for name in names}
    covariates = {name: replace(each.covariate, alone=(name,) in terms) for name, each in found.items()}
    spread_out = np.random.default_rng(0).choice(len(table), min(len(table), _SAMPLE), replace=False)
    examples = np.array([row for each in found.values() for row in each.examples], np.intp)
    return LoanCovariates(
        tuple(covariates.values()),
        {name: each.values for name, each in found.items()},
        choose_products(table, terms, covariates),
        np.union1d(spread_out, examples),
    )


def _check_names(table: Table, terms: Sequence[Term], answers: Sequence[str]) -> None:
    places = {table.find(name) for name in answers}
    for term in terms:
        for name in term:
            if is_age(name):
                raise InputError(
                    f"{table.name}: the covariate {term_name(term)!r} has 'age' in it, which is the baseline "
                    "in the loan's age. That is a spline already, and the same for all loans: name it alone."
                )
            require_covariate(table, name, "hazard")
            if table.find(name) in places:
                raise InputError(
                    f"{table.name}: the covariate {name!r} gives the outcome away: it is the column that "
                    "says how or when a loan ended. Leave it out."
                )


def _read(table: Table, name: str, categorical: bool, is_large: bool) -> _Read:
    place = table.find(name)
    assert place is not None
    is_unread, table = place in table.grid.unread, table.fetch([place])
    if categorical or not is_numeric(table, name):
        covariate, codes = read_categories(table, name)
        levels = range(min(len(covariate.levels), 1000))  # More are refused later, with the other terms.
        return _Read(covariate, codes, [int(np.argmax(codes == level)) for level in levels])
    cells, values = table.cells(name), None
    is_plain = (pa.types.is_floating(cells.type) or pa.types.is_integer(cells.type)) and not cells.null_count
    if not is_plain or place in table.units:
        cells, is_unread = pa.chunked_array([table.numbers(name)]), True
    if is_large and (is_unread or cells.num_chunks > 1) and cells.type.byte_width > 4:
        pa.default_memory_pool().release_unused()
        values = _in_single_precision(cells)
    values = cells.to_numpy() if values is None else values
    extremes = _extremes(values)
    least, most = values[extremes].astype(float)
    # Single precision may have rounded a code for a missing value.
    if (
        not np.isfinite(most - least)
        or np.isin(np.clip([least, most], -1e30, 1e30).astype(np.float32), _CODES).any()
    ):
        table.numbers(name)  # Only then have the reader's checks anything to find.
    check_not_constant(table, name, least, most)
    some = values[:: len(values) // _SAMPLE + 1].astype(float)
    covariate = Covariate(name, (), moments=(float(some.mean()), float(some.std())))
    return _Read(covariate, values, extremes)


def _in_single_precision(cells: pa.ChunkedArray) -> NDArray | None:
    """Chunk by chunk, so that no whole copy is ever wider. None if too many digits would go."""
    least, most = (each.as_py() for each in pc.min_max(cells).values())
    size = max(abs(least), abs(most))
    if not (most - least > _SPREAD_IN_SINGLE * size and 1e-30 < size < 1e30):
        return None
    return np.concatenate([chunk.to_numpy() for chunk in cells.chunks], dtype=np.float32)


def _extremes(values: NDArray) -> list[int]:
    """The rows of the least and the greatest, or of a NaN. Each run is still in the cache for the second."""
    runs = chunks(len(values), _SAMPLE)
    lows, highs = np.array(
        [run.start + np.array([values[run].argmin(), values[run].argmax()]) for run in runs]
    ).T
    return [int(lows[values[lows].argmin()]), int(highs[values[highs].argmax()])]
