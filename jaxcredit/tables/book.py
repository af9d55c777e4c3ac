"""A loan book, with each performing loan placed in the categories of a default history."""

from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcredit.errors import as_label_map, as_labels
from jaxcredit.tables import terms
from jaxcredit.tables.book_bonds import read_bonds, read_shorts
from jaxcredit.tables.book_hazards import BookHazards, HazardColumns, read_hazards
from jaxcredit.tables.book_maturities import MATURITY, maturity_columns, read_maturities
from jaxcredit.tables.book_pds import RatingPds
from jaxcredit.tables.book_ratings import Rated, is_pool, place_labels, place_ratings
from jaxcredit.tables.book_sectors import read_asset_correlations, read_sectors
from jaxcredit.tables.book_staging import Staging, committed, read_arrears, read_lives, read_staging
from jaxcredit.tables.book_terms import LoanTerms, TermOptions, read_terms, refuse_empty
from jaxcredit.tables.covariate_encoding import Encoding
from jaxcredit.tables.master_scale import with_scale_pds
from jaxcredit.tables.reading.columns import Category, Column, Identifier, Number
from jaxcredit.tables.reading.identifiers import count_repeats, number_owners, take_rows, trimmed_ids
from jaxcredit.tables.reading.joins import as_matched
from jaxcredit.tables.reading.labels import Labels
from jaxcredit.tables.reading.narrowing import Ledger, amounts_of
from jaxcredit.tables.reading.reader import Columns, TableLike, open_table
from jaxcredit.tables.reading.table import Table
from jaxcredit.tables.reading.text import MISSING_NUMBERS, as_text, is_missing, plain_name
from jaxcredit.tables.reconciliation import Reconciliation, reconcile
from jaxcredit.tables.sector_matrix import SectorMatrix
from jaxcredit.tables.terms import BookOptions
from jaxcredit.tables.yield_curves import YieldCurves
from jaxcredit.warning import CodedWarning

_EXPOSURE = Number("exposure", unit="money", most=1e100, stand_in=1)
_ID, _OBLIGOR = Identifier("id"), Identifier("obligor")
# Any further Number here is read, checked and kept in `Book.numbers`.
COLUMNS = (
    _EXPOSURE,
    Column("rating"),
    _ID,
    _OBLIGOR,
    Column("industry"),
    Column("age"),
    Number("lgd", unit="fraction", blank=True, most=1),
    Number("pd", unit="fraction", blank=True, most=1, small=True),
    Number("months_in_default", unit="months", blank=True),
    Number("provision", unit="money", blank=True),
    MATURITY,
    Number("undrawn", unit="money", blank=True, most=1e100, compared=True),
    Number("ccf", unit="fraction", blank=True, most=1),
    Column("basel_class"),
)

_USUAL, _NOTHING_MORE = BookOptions(), TermOptions()


@dataclass(frozen=True, eq=False)
class Book:
    """A book's columns, with an entry for each row.

    An optional number is NaN where its cell is empty, and None if no row has one. Amounts are on the scale
    of the exposures.

    Attributes:
        ids: The loans' ids, or else their rows' numbers in the file.
        exposure: The exposure at default, with what is expected to be drawn by then.
        in_default: Which loans are already in default. Their codes in `categories` mean nothing.
        categories: The labels in each of the history's dimensions, and the industries in any case.
        obligor: A number for each obligor, in order of first appearance.
        lgd: The loan's own mean LGD, as a fraction.
        provision: What a loan in default is expected to lose.
        months_in_default: How long a loan has been in default.
        workout_group: The labels by which the workouts are split.
        design: The covariates of a recovery model, standardised, as (term, loan).
        pd: The loan's own PD, as a fraction.
        maturity: The years left.
        basel_class: A place in `BASEL_CLASSES`.
        groups: The labels of each column in `group_by`.
        options: Those that it was read with.
        warnings: What is doubtful in it.
        reconciliation: Its rows and exposure, against those of its file.
        index: That of the pandas frame that it came from.
        numbers: The declared numbers that have no field of their own, by name.
        has_ids: Whether the book names its loans or its obligors.
        obligor_ids: The obligors as the book names them, if it does.
        written_ratings: The ratings as the book has them, if any was mapped or folded.
        sector: Each performing loan's sector; with weights, that of its largest.
        sector_weights: [sector, row] The weights on the sectors' factors, as they were given.
        sector_matrix: The correlations of the sectors as they were written, unless they are one number.
        asset_correlation: The loan's own, if the job asks for that.
        is_short: Which rows are short positions or bought protection, if the job names any.
        state: For a valuation, each performing loan's place among the classes of the `yield_curves`.
        coupon: For a valuation, the coupons of a year, as a fraction of the face.
        coupons_per_year: How many payments those are.
        yield_curves: One for each class of the migration matrix that is not default, best first.
        asked: The further columns that the job asked for.
        terms: What those hold.
        hazards: What a hazard model needs of the loans, until it is fitted and has given them their PDs.
        loan_age: From then on, the loan's age in periods; −1 if it does not follow that model.
        age_baseline: [age] What that model adds to the logit at each age.
        staging: What they hold for a provision. A `maturity` is then the loan's life, and `in_default`
            includes the loans that the book puts in stage 3.
        curve: For a loan whose rating has cumulative PDs, its place among them; otherwise −1.
        cumulative_pds: [curve, year] Those, if they are the user's own and not a transition matrix's.
        classes: If they are a matrix's, its classes, each with whether it means default.
    """

    ids: pa.ChunkedArray
    exposure: NDArray[np.float64]
    in_default: NDArray[np.bool_]
    categories: dict[str, Labels]
    obligor: NDArray[np.integer] | None
    lgd: NDArray[np.float64] | None
    provision: NDArray[np.float64] | None
    months_in_default: NDArray[np.float64] | None
    workout_group: Labels | None
    design: NDArray | None
    pd: NDArray[np.float64] | None
    maturity: NDArray[np.float64] | None
    basel_class: NDArray[np.int8]
    groups: dict[str, Labels]
    options: BookOptions
    warnings: tuple[CodedWarning, ...]
    reconciliation: Reconciliation
    index: Any = None
    numbers: dict[str, NDArray[np.float64] | None] = field(default_factory=dict)
    has_ids: bool = False
    obligor_ids: pa.ChunkedArray | None = None
    written_ratings: Labels | None = None
    sector: Labels | None = None
    sector_weights: NDArray[np.float64] | None = None
    sector_matrix: SectorMatrix | None = None
    asset_correlation: NDArray[np.float64] | None = None
    is_short: NDArray[np.bool_] | None = None
    state: NDArray[np.int16] | None = None
    coupon: NDArray[np.float64] | None = None
    coupons_per_year: NDArray[np.int8] | None = None
    yield_curves: YieldCurves | None = None
    asked: TermOptions = _NOTHING_MORE
    terms: LoanTerms = field(default_factory=LoanTerms)
    staging: Staging | None = None
    curve: NDArray[np.int16] | None = None
    cumulative_pds: NDArray | None = None
    classes: Mapping[str, bool] | None = None
    hazards: BookHazards | None = None
    loan_age: NDArray[np.int16] | None = None
    age_baseline: NDArray[np.float64] | None = None

    def owners(self, rows: NDArray) -> list[str]:
        """The id of each of these rows' obligor. A loan that names none is an obligor under its own id."""
        ids = as_text(take_rows(self.ids, rows))
        if self.obligor_ids is None:
            return ids.to_pylist()
        named = as_text(take_rows(self.obligor_ids, rows))
        return pc.if_else(is_missing(named), ids, named).to_pylist()


def read_book(
    source: TableLike,
    categories: Mapping[str, Sequence[str]] | None,
    *,
    columns: Columns = None,
    drop: Sequence[str] = (),
    ratings: Mapping[str, str] | None = None,
    default_ratings: Sequence[str] | None = None,
    by: str | None = None,
    encoding: Encoding | None = None,
    options: BookOptions = _USUAL,
    asked: TermOptions = _NOTHING_MORE,
    classes: Mapping[str, bool] | None = None,
    hazard: HazardColumns | None = None,
) -> Book:
    """Read and check a loan book.

    Args:
        source: A file or a frame, with the columns in `COLUMNS`.
        categories: The labels in each dimension of the default history, rating first; or None without one.
        columns: From our names to the user's headings.
        drop: The user's columns to hide.
        ratings: A map from the book's ratings to the history's.
        default_ratings: The ratings that mean default. None stands for the usual spellings.
        by: The column by which the workouts are split.
        encoding: The covariates of the recovery model.
        options: The settings for commitments, groups, dates, a master scale and Basel's formula.
        asked: The further columns to read, such as those of a schedule.
        classes: Those of a transition matrix, for PDs or a valuation, each with whether it means default.
        hazard: The columns of a hazard model, which gives a loan its PDs in place of a rating.

    Returns:
        The book. A loan with its own PD may have a rating that the history lacks, or none: those labels
        follow the history's.
    """
    chosen = [name for name in (by, *(encoding.names if encoding else ()), *options.group_by) if name]
    mapped = as_label_map("ratings", ratings)
    listed = None if default_ratings is None else as_labels("default_ratings", default_ratings)
    ledger = Ledger(_EXPOSURE, partial(_unusable, maps_blanks="" in mapped))
    maturities = maturity_columns(options.reporting_date, as_label_map("columns", columns))
    further = asked.columns(as_label_map("columns", columns))
    further = (*further, *(hazard.columns if hazard else ()))
    # A provision takes each loan by itself, and obligors are the costliest column to read.
    is_by_loan = asked.provision and "obligor" not in map(plain_name, as_label_map("columns", columns))
    unread = (MATURITY, _OBLIGOR) if is_by_loan else (MATURITY,)
    known = (*(column for column in COLUMNS if column not in unread), *maturities, *further, *chosen)
    table = open_table(source, "loan book", known, columns, drop, ledger=ledger, only_known=True)
    # The ids take longest, so they go on beside the other columns.
    pool = ThreadPoolExecutor(2)
    obligor_ids = trimmed_ids(table.read(_OBLIGOR)) if not asked.provision and table.has("obligor") else None
    owners = (
        None if obligor_ids is None else pool.submit(number_owners, as_matched(table, "obligor", obligor_ids))
    )
    loans = pool.submit(count_repeats, table.read(_ID)) if table.has("id") else None
    pool.shutdown(wait=False)

    exposure, numbers = table.read(_EXPOSURE), _optional_numbers(table)
    pd, lgd, provision = numbers.pop("pd"), numbers.pop("lgd"), numbers.pop("provision")
    maturity = read_maturities(table, options.reporting_date, are_needed=asked.valuation is not None)
    months = numbers.pop("months_in_default")
    defaulted = np.zeros(len(table), bool) if months is None else months > 0
    rules, arrears = asked.provision, read_arrears(table) if asked.provision else None
    if rules and arrears:
        defaulted |= arrears.is_impaired(rules)
        months, numbers["undrawn"] = (
            arrears.months_in_default(months, rules),
            committed(table, numbers["undrawn"], rules),
        )
    # A valuation has its matrix in any case, so that other sources of PDs come first.
    has_pds = categories is not None or options.pds is not None or options.cumulative_pds is not None
    pd_classes = None if asked.valuation and has_pds else classes
    scales = RatingPds(
        table, options, categories["rating"] if categories else None, pd_classes, mapped, listed
    )
    curve = scales.curves(~(defaulted | _is_given(pd, table)))
    if curve is not None:
        # The PDs themselves wait for the matrix to be fitted.
        pd = np.where(curve >= 0, scales.in_default(curve), np.nan if pd is None else pd)
    if options.pds is not None:
        pd = with_scale_pds(table, pd, options.pds, mapped, listed, defaulted, categories is not None)
    if pd is None and categories is None:
        raise table.missing_column("pd", " with values, which a job without a default history needs")
    if pd is None and not (table.has("rating") or is_pool(categories and categories["rating"])):
        raise table.missing_column("rating", ", nor 'pd'")

    if pd is not None:
        defaulted |= pd == 1
    rated = place_ratings(
        table,
        None if categories is None or hazard else categories["rating"],
        mapped,
        listed,
        defaulted,
        priced=_is_given(pd, table),
        are_needed=hazard is None,
    )
    performing = ~rated.in_default
    placed = {"rating": rated.ratings}
    for dimension, labels in list((categories or {}).items())[1:]:
        placed[dimension] = place_labels(table, dimension, labels, performing)
    if "industry" not in placed and table.has("industry"):
        placed["industry"] = terms.groups(table, "industry")
    sectors = read_sectors(table, asked.sectors, performing)
    drawn = terms.drawn_later(table, numbers.pop("undrawn"), numbers.pop("ccf"), options.ccf, performing)
    reconciliation = reconcile(table, exposure, rated.in_default, float(np.sum(drawn)))
    if np.ndim(drawn) or table.grid.source.path is None:  # A frame's own column may be changed later.
        exposure = exposure + drawn

    if rules:
        maturity = read_lives(table, maturity, performing)
    loan_terms = read_terms(table, asked, drawn, maturity, performing)
    staging = None
    if rules and arrears:
        staging = read_staging(table, rules, arrears, loan_terms.rate, performing, scales.at_origination)
    if asked.own_lgds:
        lacking = ~_is_given(lgd, table) & np.isnan(loan_terms.collateral)
        refuse_empty(table, lacking, "lgd", "and no other LGD is given", "Give each loan's, or [lgd] value.")

    bonds = {}
    if asked.valuation and classes:
        live = [name for name, is_default in classes.items() if not is_default]
        bonds = read_bonds(table, asked.valuation, live, mapped, maturity, performing)._asdict()

    hazards = hazard and read_hazards(table, hazard, performing & ~_is_given(pd, table), asked.schedule)

    # A provision sums the loans in default too, whose places among the history's labels mean nothing.
    own_labels = list(categories or ())[1:] if rules else []
    own_loss = None if rules else provision  # A provision never rests on the book's own.
    obligor = owners.result() if owners else None
    _warn_of_percent(table, pd if pd is None or curve is None else pd[curve < 0])
    _warn_of_loans(table, exposure, rated.in_default, obligor, provision, maturity)
    return Book(
        design=_design(table, encoding, rated, lgd, own_loss) if encoding and encoding.names else None,
        hazards=hazards,
        ids=_ids(table, loans),
        exposure=exposure,
        in_default=rated.in_default,
        categories=placed,
        obligor=obligor,
        lgd=lgd,
        provision=provision,
        months_in_default=months,
        workout_group=table.read(Category(by, blank=True)) if by and table.has(by) else None,
        pd=pd,
        maturity=maturity,
        basel_class=terms.basel_classes(table, options.basel_class),
        groups={column: terms.groups(table, column) for column in (*own_labels, *options.group_by)},
        options=options,
        reconciliation=reconciliation,
        index=table.index,
        numbers=numbers,
        has_ids=table.has("id") or table.has("obligor"),
        is_short=read_shorts(table, asked.short, performing),
        **bonds,
        obligor_ids=obligor_ids,
        sector=sectors.labels,
        sector_weights=sectors.weights,
        sector_matrix=sectors.matrix,
        asset_correlation=read_asset_correlations(table, performing) if asked.own_correlations else None,
        written_ratings=rated.written,
        asked=asked,
        terms=loan_terms,
        staging=staging,
        curve=curve,
        classes=pd_classes,
        cumulative_pds=np.array(list(scales.own_curves.values())) if scales.own_curves else None,
        warnings=tuple(table.warnings),
    )


def _unusable(unmatched: Table, lacking: Collection[int], maps_blanks: bool) -> NDArray[np.bool_]:
    """Which rows have no exposure, or nothing to give them a PD, since they lack a join's columns."""
    exposure, *sources = map(unmatched.find, ("exposure", "rating", "pd"))
    needs_join = any(place in lacking for place in sources) and not maps_blanks
    unusable = np.full(len(unmatched), exposure in lacking or needs_join)
    if exposure not in lacking:
        for place in (place for place in sources if place is not None):
            unusable &= is_missing(as_text(unmatched.cells_at(place)), MISSING_NUMBERS).to_numpy()
        if (months := amounts_of(unmatched, Number("months_in_default"))) is not None:
            unusable &= ~(months > 0)
    return unusable


def _optional_numbers(table: Table) -> dict[str, NDArray[np.float64] | None]:
    """None for a column that is absent or empty."""
    numbers = {}
    for column in COLUMNS:
        if isinstance(column, Number) and column not in (_EXPOSURE, MATURITY):
            values = table.optional(column)
            numbers[column.name] = None if values is None or np.isnan(values).all() else values
    return numbers


def _is_given(values: NDArray | None, table: Table) -> NDArray[np.bool_]:
    return np.zeros(len(table), bool) if values is None else ~np.isnan(values)


def _warn_of_percent(table: Table, pd: NDArray | None) -> None:
    if pd is not None and np.sum(pd > 0.3) > 0.5 * np.sum(pd >= 0):
        text = "Most PDs are over 30%. If they are in percent, divide them by 100: 1 means in default."
        table.warn(CodedWarning("pds_look_like_percent", text, headline=True))


def _warn_of_loans(
    table: Table,
    exposure: NDArray,
    in_default: NDArray,
    obligor: NDArray | None,
    provision: NDArray | None,
    maturity: NDArray | None,
) -> None:
    performing = ~in_default
    if obligor is not None and in_default.any():
        has_default = np.isin(obligor, obligor[in_default], kind="table")
        if related := np.sum(has_default & performing):
            text = (
                f"{related:,} performing loans belong to obligors with another loan in default. They are "
                "simulated at their own ratings."
            )
            table.warn(CodedWarning("obligor_partly_in_default", text))
    if provision is not None and (excessive := np.sum(in_default & (provision > exposure))):
        text = f"{excessive:,} loans in default have a provision above their exposure. It is used."
        table.warn(CodedWarning("provision_above_exposure", text))
    if not np.any(exposure > 0, where=performing):
        text = "The book has no performing exposure, so its loss is zero."
        table.warn(CodedWarning("no_performing_exposure", text, headline=True))
    if maturity is not None and (matured := np.sum(performing & (maturity == 0))):
        text = (
            "A loan with a maturity of 0 is not at risk, though its PD counts for its obligor and in the IRB "
            f"capital. Loans like that: {matured:,}."
        )
        table.warn(CodedWarning("zero_maturity", text))


def _design(
    table: Table, encoding: Encoding, rated: Rated, lgd: NDArray | None, provision: NDArray | None
) -> NDArray:
    """A loan in default, or with its own loss, may lack a covariate. It then takes the average."""
    has_own_loss = _is_given(lgd, table) | (rated.in_default & _is_given(provision, table))
    design = encoding.design(table, np.float32, rated.in_default | has_own_loss, rated.grades)
    if averaged := np.sum(np.isnan(design).any(axis=0) & ~has_own_loss):
        text = (
            f"{averaged:,} loans in default lack a covariate of the recovery model, or have a category that "
            "it has not seen. They take the fitted loans' average for it."
        )
        table.warn(CodedWarning("covariates_averaged", text))
    np.nan_to_num(design, copy=False)
    table.warn(*encoding.extrapolations(design))
    return design


def _ids(table: Table, counting: Future | None) -> pa.ChunkedArray:
    if counting is None:
        return pa.chunked_array([table.grid.numbers if table.left_out else np.arange(1, len(table) + 1)])
    ids, repeated = counting.result()
    if repeated:
        text = (
            f"{repeated:,} rows of the book repeat an earlier id. Each row is a loan of its own; loans "
            "default together only if they share an 'obligor'."
        )
        table.warn(CodedWarning("repeated_ids", text))
    return ids
